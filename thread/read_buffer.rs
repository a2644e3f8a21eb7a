// SPDX-License-Identifier: GPL-2.0

//! The read buffer of a `BINDER_WRITE_READ`.
//!
//! Returns are made under the process's lock, where user memory cannot be touched. So they are
//! staged on the stack, and copied out once the lock is dropped.

use crate::{
    defs::{br, name_of, TransactionData},
    record::counters::Counters,
    sys::{
        prelude::*,
        trace,
        user::{self, Staging},
    },
};

/// This is the size of libbinder's read buffer.
const STAGING_BYTES: usize = 256;

/// No piece of work makes more than `BR_TRANSACTION_SEC_CTX` and its argument.
const LONGEST_RETURN: usize = size_of::<u32>() + size_of::<TransactionData>() + size_of::<u64>();

pub(crate) struct ReadBuffer {
    address: u64,
    /// All before this offset is in the user's buffer.
    pub(crate) consumed: u64,
    /// The user's buffer has this many bytes after `consumed`.
    room: u64,
    staged: Staging<STAGING_BYTES>,
    noop: Noop,
}

/// The state of the `BR_NOOP` with which a read begins an empty buffer.
#[derive(Clone, Copy, PartialEq)]
enum Noop {
    Absent,
    Present,
    /// It has been copied out, and is still to be overwritten with `BR_SPAWN_LOOPER`.
    Outdated,
}

impl ReadBuffer {
    #[inline]
    pub(crate) fn new(address: u64, size: u64, consumed: u64) -> Self {
        let mut buffer = Self {
            address,
            consumed,
            room: size.saturating_sub(consumed),
            staged: Staging::new(),
            noop: Noop::Absent,
        };
        if consumed == 0 && size >= 4 {
            buffer.put(br::NOOP.to_ne_bytes());
            buffer.noop = Noop::Present;
        }
        buffer
    }

    /// Returns whether the buffer is worth taking work for. One that faults later loses that work.
    pub(crate) fn is_writable(&self) -> bool {
        self.room == 0 || user::is_writable(self.address.wrapping_add(self.consumed))
    }

    fn staged_len(&self) -> u64 {
        self.staged.len().into()
    }

    /// Returns whether the buffer has only its first word, which is no reason to return.
    pub(super) fn is_blank(&self) -> bool {
        self.consumed + self.staged_len() == 4
    }

    /// Returns whether the user's buffer has room for any one piece of work.
    pub(super) fn has_room(&self) -> bool {
        self.staged_len() + LONGEST_RETURN as u64 <= self.room
    }

    /// Returns whether [`Self::flush`] must come before the next piece of work.
    pub(super) fn needs_flush(&self) -> bool {
        self.staged_len() > (STAGING_BYTES - LONGEST_RETURN) as u64
    }

    /// Appends a `BR_` code, and counts it.
    #[inline]
    pub(crate) fn put_code(&mut self, code: u32, counters: &mut Counters) {
        count(code, counters);
        self.put(code.to_ne_bytes());
    }

    /// Appends the argument of a code.
    #[inline]
    pub(crate) fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.staged.push(bytes);
    }

    pub(super) fn has_noop(&self) -> bool {
        self.noop == Noop::Present
    }

    /// Replaces the buffer's `BR_NOOP` with `BR_SPAWN_LOOPER`.
    pub(super) fn put_spawn_looper(&mut self, counters: &mut Counters) {
        count(br::SPAWN_LOOPER, counters);
        if self.consumed == 0 {
            self.staged.patch(br::SPAWN_LOOPER.to_ne_bytes());
        } else {
            self.noop = Noop::Outdated;
        }
    }

    /// Copies what is staged to the user's buffer. May sleep.
    #[inline]
    pub(crate) fn flush(&mut self) -> Result {
        if self.noop == Noop::Outdated {
            user::write(self.address, &br::SPAWN_LOOPER.to_ne_bytes())?;
        }
        let next = self.address.wrapping_add(self.consumed);
        user::write(next, self.staged.bytes())?;
        self.consumed += self.staged_len();
        self.room -= self.staged_len();
        self.staged.clear();
        Ok(())
    }
}

#[inline]
fn count(code: u32, counters: &mut Counters) {
    trace::returned(code, name_of(br::NAMES, code));
    counters.returned(code);
}
