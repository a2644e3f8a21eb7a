// SPDX-License-Identifier: GPL-2.0

//! A sender's memory and a receiver's buffer that note all that is done to them.

use std::ops::Range;

use super::{readable, Refusal};
use crate::defs::{
    payload::{Binder, CopyError, PayloadError, Transfer},
    FlatBinderObject, Strength,
};

/// The pointer, handle or fd that the sender does not have.
pub const MISSING: u32 = 0xff;

/// The handle that names a node of the receiver, and that node's pointer and cookie.
pub const HOMECOMING: (u32, u64, u64) = (7, 0x1111_2222_3333_4444, 0x5555_6666_7777_8888);

/// The receiver's number for any other node.
pub fn receivers_handle(value: u64) -> u32 {
    !(value as u32)
}

#[derive(Debug, PartialEq)]
pub enum Passed {
    Node { ptr: u64, cookie: u64, flags: u32, is_strong: bool },
    Handle { number: u32, is_strong: bool },
    Fd { fd: u32, at: usize, in_array: bool },
}

#[derive(Default)]
pub struct Recorder {
    pub memory: Vec<u8>,
    /// The sender changes each part of its memory as soon as that has been used.
    pub is_fickle: bool,
    /// Up to the security context. `None` is a byte that has not been written.
    pub buffer: Vec<Option<u8>>,
    pub passed: Vec<Passed>,
}

impl Recorder {
    pub fn new(memory: &[u8]) -> Self {
        Self { memory: memory.to_vec(), ..Self::default() }
    }

    fn spoil(&mut self, address: u64, length: usize) {
        if self.is_fickle && length != 0 {
            self.memory[address as usize..][..length].iter_mut().for_each(|byte| *byte ^= 0xa5);
        }
    }

    fn translate_node(
        &mut self,
        object: FlatBinderObject,
        strength: Strength,
    ) -> Result<FlatBinderObject, Refusal> {
        let (ptr, cookie, flags) = (object.binder, object.cookie, object.flags);
        if ptr == MISSING.into() {
            return Err(PayloadError::BadCookie.into());
        }
        self.passed.push(Passed::Node {
            ptr,
            cookie,
            flags,
            is_strong: strength == Strength::Strong,
        });
        Ok(object.into_handle(receivers_handle(ptr), strength))
    }

    fn translate_handle(
        &mut self,
        object: FlatBinderObject,
        strength: Strength,
    ) -> Result<FlatBinderObject, Refusal> {
        let number = object.handle_or_fd();
        let translated = match number {
            MISSING => return Err(PayloadError::BadHandle.into()),
            _ if number == HOMECOMING.0 => object.into_binder(HOMECOMING.1, HOMECOMING.2, strength),
            _ => object.into_handle(receivers_handle(number.into()), strength),
        };
        self.passed.push(Passed::Handle { number, is_strong: strength == Strength::Strong });
        Ok(translated)
    }
}

impl Transfer for Recorder {
    type Error = Refusal;

    fn copy(&mut self, from: u64, to: Range<usize>) -> bool {
        assert!(to.start <= to.end && to.end <= self.buffer.len(), "{to:?} is outside the buffer");
        let Some(bytes) = readable(&self.memory, from, to.len()).map(<[u8]>::to_vec) else {
            return false;
        };
        self.store(to.start, &bytes);
        self.spoil(from, to.len());
        true
    }

    fn fetch(&mut self, from: u64, into: &mut [u8]) -> bool {
        let Some(bytes) = readable(&self.memory, from, into.len()) else {
            return false;
        };
        into.copy_from_slice(bytes);
        // An object's size is not known until it is fetched, so what follows it may come along.
        self.spoil(from, into.len().min(24));
        true
    }

    fn load(&mut self, at: usize, into: &mut [u8]) {
        for (index, byte) in into.iter_mut().enumerate() {
            *byte =
                self.buffer[at + index].expect("loaded a byte that is left from an old message");
        }
    }

    /// The receiver can watch, so the first value of each byte has to be its last.
    fn store(&mut self, at: usize, bytes: &[u8]) {
        for (place, &byte) in self.buffer[at..][..bytes.len()].iter_mut().zip(bytes) {
            assert_eq!(place.replace(byte), None, "a byte from {at} on is written twice");
        }
    }

    fn translate_binders(&mut self, binders: &mut [Binder]) -> Result<(), CopyError<Refusal>> {
        binders.iter_mut().try_for_each(|binder| {
            let pass = if binder.is_handle { Self::translate_handle } else { Self::translate_node };
            binder.object =
                pass(self, binder.object, binder.strength).map_err(|error| binder.error(error))?;
            Ok(())
        })
    }

    fn translate_fd(&mut self, fd: u32, at: usize, in_array: bool) -> Result<(), Refusal> {
        assert!(at % 4 == 0 && at + 4 <= self.buffer.len(), "no fd can be stored at {at}");
        if fd == MISSING {
            return Err(PayloadError::BadFd.into());
        }
        self.passed.push(Passed::Fd { fd, at, in_array });
        Ok(())
    }
}
