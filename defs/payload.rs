// SPDX-License-Identifier: GPL-2.0

//! Checking a payload while it is copied.
//!
//! The sender can change its memory at any moment, and the receiver can read its own. So each
//! offset and object is fetched once, and only the translated form of an object is ever stored.

use core::{fmt, ops::Range};

use crate::{
    defs::{limits::Limit, FlatObject, Object, Request, Strength},
    sys::{array_vec::ArrayVec, heap::NoMemory},
};

mod scatter;

use scatter::Scatter;

/// The parts of a buffer, in order. Each starts at a multiple of 8.
#[derive(Clone, Copy, Default)]
pub(crate) struct Layout {
    pub(crate) data: u32,
    pub(crate) offsets: u32,
    /// Scatter-gather buffers.
    pub(crate) buffers: u32,
    /// The sender's security context.
    pub(crate) label: u32,
}

impl Layout {
    /// The bytes that a buffer needs, unless that wraps. Even an empty one needs an address.
    #[inline]
    pub(crate) fn size_of(request: &Request, label: usize) -> Option<u64> {
        let add = |sum: u64, part: u64| sum.checked_add(part.checked_add(7)? & !7);
        let mut size = add(0, request.data_size)?;
        let rest = [request.offsets_size, request.buffers_size, label as u64];
        if rest.iter().any(|&part| part != 0) {
            size = rest.into_iter().try_fold(size, add)?;
        }
        Some(size.max(8))
    }

    /// For a request whose [`Self::size_of`] fits in a mapping.
    pub(crate) fn new(request: &Request, label: usize) -> Self {
        Self {
            data: request.data_size as u32,
            offsets: request.offsets_size as u32,
            buffers: request.buffers_size as u32,
            label: label as u32,
        }
    }

    pub(crate) fn offsets_at(&self) -> usize {
        aligned(self.data)
    }

    pub(crate) fn buffers_at(&self) -> usize {
        self.offsets_at() + aligned(self.offsets)
    }

    pub(crate) fn label_at(&self) -> usize {
        self.buffers_at() + aligned(self.buffers)
    }

    /// All that follows the offsets, as the logs count it.
    pub(crate) fn extra(&self) -> usize {
        self.buffers as usize + aligned(self.label)
    }
}

fn aligned(size: u32) -> usize {
    (size as usize).wrapping_add(7) & !7
}

/// What can be wrong with a payload.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flaw {
    SizeOverflow,
    UnreadableOffsets,
    UnreadableData,
    UnreadableBuffer,
    MisalignedSize,
    /// It is outside the data, or starts before the previous object ends.
    MisplacedObject,
    /// It is misaligned, cut short, or of no known type.
    BadObject,
    /// Its parent is not an earlier buffer that is still open to fix-ups.
    BadParent,
    /// It is misaligned, outside its parent, or before the previous fix-up.
    BadFixup,
    BuffersOverflow,
    BadHandle,
    BadCookie,
    BadFd,
    FdsNotAccepted,
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SizeOverflow => "size-overflow",
            Self::UnreadableOffsets => "unreadable-offsets",
            Self::UnreadableData => "unreadable-data",
            Self::UnreadableBuffer => "unreadable-buffer",
            Self::MisalignedSize => "misaligned-size",
            Self::MisplacedObject => "misplaced-object",
            Self::BadObject => "bad-object",
            Self::BadParent => "bad-parent",
            Self::BadFixup => "bad-fixup",
            Self::BuffersOverflow => "buffers-overflow",
            Self::BadHandle => "bad-handle",
            Self::BadCookie => "bad-cookie",
            Self::BadFd => "bad-fd",
            Self::FdsNotAccepted => "fds-not-accepted",
        })
    }
}

/// The sender's memory, the receiver's buffer, and what it takes to carry objects between them.
///
/// A place in the buffer is an offset from its start.
pub(crate) trait Transfer {
    type Error: From<Flaw> + From<Limit> + From<NoMemory>;

    /// From the sender to the buffer. Returns whether all of it could be read.
    fn copy(&mut self, from: u64, to: Range<usize>) -> bool;

    /// From the sender. Returns whether all of it could be read.
    fn fetch(&mut self, from: u64, into: &mut [u8]) -> bool;

    fn load(&mut self, at: usize, into: &mut [u8]);

    fn store(&mut self, at: usize, bytes: &[u8]);

    /// Rewrites each object as the receiver is to see it, up to the first that fails. `are_last`
    /// says that the message has no more objects.
    fn pass_binders(
        &mut self,
        binders: &mut [Binder],
        are_last: bool,
    ) -> Result<(), Fault<Self::Error>>;

    /// The receiver is to store its number for the file at `at`.
    fn pass_fd(&mut self, fd: u32, at: usize, in_array: bool) -> Result<(), Self::Error>;
}

/// An object that stands for a node.
pub(crate) struct Binder {
    pub(crate) object: FlatObject,
    pub(crate) strength: Strength,
    /// It names the node by a handle, and not by the owner's pointer.
    pub(crate) is_handle: bool,
    number: u32,
    at: u32,
}

impl Binder {
    pub(crate) fn fault<E>(&self, error: impl Into<E>) -> Fault<E> {
        Fault::at(self.number, error)
    }
}

/// Why a copy failed, and at which object if it was at one.
pub(crate) struct Fault<E> {
    pub(crate) error: E,
    pub(crate) object: Option<u32>,
}

impl<E> Fault<E> {
    fn at(object: u32, error: impl Into<E>) -> Self {
        Self {
            error: error.into(),
            object: Some(object),
        }
    }
}

impl<E: From<Flaw>> From<Flaw> for Fault<E> {
    fn from(flaw: Flaw) -> Self {
        Self {
            error: flaw.into(),
            object: None,
        }
    }
}

/// Fills a buffer that has `layout`, and that the receiver sees at `address`.
pub(crate) fn copy<T: Transfer>(
    transfer: &mut T,
    request: &Request,
    layout: &Layout,
    address: u64,
) -> Result<(), Fault<T::Error>> {
    let offsets_at = layout.offsets_at();
    if !transfer.copy(
        request.offsets,
        offsets_at..offsets_at + layout.offsets as usize,
    ) {
        return Err(Flaw::UnreadableOffsets.into());
    }
    if layout.offsets % 8 != 0 || layout.buffers % 8 != 0 {
        return Err(Flaw::MisalignedSize.into());
    }

    let mut walk = Walk {
        transfer,
        data: request.data,
        data_size: layout.data as usize,
        copied: 0,
        passed: 0,
        scatter: Scatter::new(layout, address),
    };
    let mut binders = ArrayVec::new();
    for number in 0..layout.offsets / 8 {
        let mut offset = [0; 8];
        walk.transfer
            .load(offsets_at + number as usize * 8, &mut offset);
        let found = walk.next_object(u64::from_ne_bytes(offset));
        let binder = |object, strength, is_handle, at| Binder {
            object,
            strength,
            is_handle,
            number,
            at: at as u32,
        };
        // Objects take effect, and fail, in their order.
        if binders.is_full() || !matches!(found, Ok((Object::Binder(..) | Object::Handle(..), _))) {
            walk.pass_binders(&mut binders, false)?;
        }
        match found.map_err(|error| Fault::at(number, error))? {
            (Object::Binder(object, strength), at) => {
                binders.push(binder(object, strength, false, at))
            }
            (Object::Handle(object, strength), at) => {
                binders.push(binder(object, strength, true, at))
            }
            (object, at) => walk
                .pass_other(number, object, at)
                .map_err(|error| Fault::at(number, error))?,
        }
    }
    walk.pass_binders(&mut binders, true)?;
    walk.copy_until(walk.data_size)?;
    Ok(walk.scatter.finish(walk.transfer)?)
}

/// A pass through the data, from object to object.
struct Walk<'a, T> {
    transfer: &'a mut T,
    data: u64,
    data_size: usize,
    /// All data before this is in the buffer.
    copied: usize,
    /// Objects so far, and fds in arrays.
    passed: usize,
    scatter: Scatter,
}

impl<T: Transfer> Walk<'_, T> {
    /// Copies the data before it. Also returns where it is.
    #[inline]
    fn next_object(&mut self, offset: u64) -> Result<(Object, usize), T::Error> {
        if offset < self.copied as u64 || offset > self.data_size as u64 {
            return Err(Flaw::MisplacedObject.into());
        }
        let at = offset as usize;
        self.copy_until(at)?;
        let (object, size) = self.fetch_object(at).ok_or(Flaw::BadObject)?;
        self.copied = at + size;
        self.count(1)?;
        Ok((object, at))
    }

    #[inline]
    fn pass_binders(
        &mut self,
        binders: &mut ArrayVec<Binder>,
        are_last: bool,
    ) -> Result<(), Fault<T::Error>> {
        if !binders.is_empty() {
            self.transfer.pass_binders(binders, are_last)?;
            for binder in binders.iter_mut() {
                self.transfer.store(binder.at as usize, &binder.object.0 .0);
            }
            binders.clear();
        }
        Ok(())
    }

    fn pass_other(&mut self, number: u32, object: Object, at: usize) -> Result<(), T::Error> {
        match object {
            Object::Fd(object) => {
                let fd_at = at + FlatObject::VALUE_AT;
                self.transfer.pass_fd(object.handle_or_fd(), fd_at, false)?;
                self.transfer.store(at, &object.without_value().0 .0);
            }
            Object::FdArray(array) => {
                let fds = self.scatter.reserve_array(self.transfer, &array)?;
                self.count(fds.count)?;
                fds.pass(self.transfer)?;
                self.transfer.store(at, &array.0 .0);
            }
            Object::Buffer(buffer) => {
                let moved = self.scatter.add_buffer(self.transfer, number, buffer)?;
                self.transfer.store(at, &moved.0 .0);
            }
            Object::Binder(..) | Object::Handle(..) => {}
        }
        Ok(())
    }

    fn count(&mut self, more: usize) -> Result<(), Limit> {
        self.passed += more;
        Limit::Objects.admit(self.passed - 1)
    }

    fn fetch_object(&mut self, at: usize) -> Option<(Object, usize)> {
        let mut bytes = [0; Object::LARGEST];
        let bytes = bytes.get_mut(..Object::LARGEST.min(self.data_size - at))?;
        if at % 4 != 0
            || !self
                .transfer
                .fetch(self.data.wrapping_add(at as u64), bytes)
        {
            return None;
        }
        Object::decode(bytes)
    }

    #[inline]
    fn copy_until(&mut self, end: usize) -> Result<(), Flaw> {
        let from = self.data.wrapping_add(self.copied as u64);
        if self.copied < end && !self.transfer.copy(from, self.copied..end) {
            return Err(Flaw::UnreadableData);
        }
        Ok(())
    }
}
