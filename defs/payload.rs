// SPDX-License-Identifier: GPL-2.0

//! Checking a payload while it is copied.
//!
//! The sender can change its memory at any moment, and the receiver can read its own. So each
//! offset and object is fetched once, and only the translated form of an object is ever stored.

use core::{fmt, mem::offset_of, ops::Range};

use crate::{
    defs::{limits::Limit, FlatBinderObject, Object, Strength, TransactionDataSg},
    sys::{array_vec::ArrayVec, heap::NoMemory},
};

mod scatter;

use scatter::Scatter;

/// The sizes of the parts of a buffer, in their order. Each starts at a multiple of 8.
#[derive(Clone, Copy, Default)]
pub(crate) struct Layout {
    pub(crate) data: u32,
    pub(crate) offsets: u32,
    /// Scatter-gather buffers.
    pub(crate) buffers: u32,
    /// The sender's security context.
    pub(crate) secctx: u32,
}

impl Layout {
    /// Returns the bytes that a buffer needs, unless that overflows. An empty one needs an address.
    pub(crate) fn size_of(request: &TransactionDataSg, secctx: usize) -> Option<u64> {
        let add = |sum: u64, part: u64| sum.checked_add(part.checked_add(7)? & !7);
        let data = &request.transaction_data;
        let size = add(add(0, data.data_size)?, data.offsets_size)?;
        let size = add(add(size, request.buffers_size)?, secctx as u64)?;
        Some(size.max(8))
    }

    /// Makes the layout for a transaction whose [`Self::size_of`] fits in a mapping.
    pub(crate) fn new(request: &TransactionDataSg, secctx: usize) -> Self {
        Self {
            data: request.transaction_data.data_size as u32,
            offsets: request.transaction_data.offsets_size as u32,
            buffers: request.buffers_size as u32,
            secctx: secctx as u32,
        }
    }

    pub(crate) fn offsets_at(&self) -> usize {
        aligned(self.data)
    }

    pub(crate) fn buffers_at(&self) -> usize {
        self.offsets_at() + aligned(self.offsets)
    }

    pub(crate) fn secctx_at(&self) -> usize {
        self.buffers_at() + aligned(self.buffers)
    }

    /// Fires one of the tracepoints that describe a buffer.
    #[inline]
    pub(crate) fn trace(&self, debug_id: u32, event: impl FnOnce(u32, usize, usize, usize)) {
        event(
            debug_id,
            self.data as usize,
            self.offsets as usize,
            self.extra(),
        );
    }

    /// Returns the size of all that follows the offsets, which is C's `extra_buffers_size`.
    pub(crate) fn extra(&self) -> usize {
        self.buffers as usize + aligned(self.secctx)
    }
}

fn aligned(size: u32) -> usize {
    (size as usize).next_multiple_of(8)
}

/// What can be wrong with a payload.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PayloadError {
    SizeOverflow,
    UnreadableOffsets,
    UnreadableData,
    UnreadableBuffer,
    MisalignedSize,
    /// An object is outside the data, or starts before the previous object ends.
    MisplacedObject,
    /// An object is misaligned, cut short, or of no known type.
    BadObject,
    /// An object's parent is not an earlier buffer that is still open to fix-ups.
    BadParent,
    /// A fix-up is misaligned, outside its parent, or before the previous fix-up.
    BadFixup,
    BuffersOverflow,
    BadHandle,
    BadCookie,
    BadFd,
    FdsNotAccepted,
}

impl fmt::Display for PayloadError {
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
    type Error: From<PayloadError> + From<Limit> + From<NoMemory>;

    /// Copies from the sender to the buffer. Returns whether all of it could be read.
    fn copy(&mut self, from: u64, to: Range<usize>) -> bool;

    /// Reads from the sender. Returns whether all of it could be read.
    fn fetch(&mut self, from: u64, into: &mut [u8]) -> bool;

    fn load(&mut self, at: usize, into: &mut [u8]);

    fn store(&mut self, at: usize, bytes: &[u8]);

    /// Rewrites each object as the receiver is to see it, up to the first that fails.
    fn translate_binders(&mut self, binders: &mut [Binder]) -> Result<(), CopyError<Self::Error>>;

    /// Takes the sender's file `fd`, whose number in the receiver is later to be stored at `at`.
    fn translate_fd(&mut self, fd: u32, at: usize, in_array: bool) -> Result<(), Self::Error>;
}

/// An object that stands for a node.
pub(crate) struct Binder {
    pub(crate) object: FlatBinderObject,
    pub(crate) strength: Strength,
    /// The object names the node by a handle, and not by the owner's pointer.
    pub(crate) is_handle: bool,
    index: u32,
    at: u32,
}

impl Binder {
    pub(crate) fn error<E>(&self, error: impl Into<E>) -> CopyError<E> {
        CopyError::at(self.index, error)
    }
}

/// Why a copy failed, and at which object if it was at one.
pub(crate) struct CopyError<E> {
    pub(crate) error: E,
    pub(crate) object: Option<u32>,
}

impl<E> CopyError<E> {
    fn at(object: u32, error: impl Into<E>) -> Self {
        Self {
            error: error.into(),
            object: Some(object),
        }
    }
}

impl<E: From<PayloadError>> From<PayloadError> for CopyError<E> {
    fn from(error: PayloadError) -> Self {
        Self {
            error: error.into(),
            object: None,
        }
    }
}

/// Fills a buffer that has `layout`, and that the receiver sees at `address`.
pub(crate) fn copy<T: Transfer>(
    transfer: &mut T,
    request: &TransactionDataSg,
    layout: &Layout,
    address: u64,
) -> Result<(), CopyError<T::Error>> {
    let offsets_at = layout.offsets_at();
    if !transfer.copy(
        request.transaction_data.offsets,
        offsets_at..offsets_at + layout.offsets as usize,
    ) {
        return Err(PayloadError::UnreadableOffsets.into());
    }
    if layout.offsets % 8 != 0 || layout.buffers % 8 != 0 {
        return Err(PayloadError::MisalignedSize.into());
    }

    let mut walk = Walk {
        transfer,
        data: request.transaction_data.buffer,
        data_size: layout.data as usize,
        copied: 0,
        objects: 0,
        scatter: Scatter::new(layout, address),
    };
    let mut binders = ArrayVec::new();
    for index in 0..layout.offsets / 8 {
        let mut offset = [0; 8];
        walk.transfer
            .load(offsets_at + index as usize * 8, &mut offset);
        let found = walk.next_object(u64::from_ne_bytes(offset));
        let binder = |object, strength, is_handle, at| Binder {
            object,
            strength,
            is_handle,
            index,
            at: at as u32,
        };
        // Objects take effect, and fail, in their order.
        if binders.is_full() || !matches!(found, Ok((Object::Binder(..) | Object::Handle(..), _))) {
            walk.translate_binders(&mut binders)?;
        }
        match found.map_err(|error| CopyError::at(index, error))? {
            (Object::Binder(object, strength), at) => {
                binders.push(binder(object, strength, false, at))
            }
            (Object::Handle(object, strength), at) => {
                binders.push(binder(object, strength, true, at))
            }
            (object, at) => walk
                .translate_other(index, object, at)
                .map_err(|error| CopyError::at(index, error))?,
        }
    }
    walk.translate_binders(&mut binders)?;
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
    /// This counts the objects so far, and the fds in their arrays.
    objects: usize,
    scatter: Scatter,
}

impl<T: Transfer> Walk<'_, T> {
    /// Copies the data before the object at `offset`, and returns that object and its offset.
    fn next_object(&mut self, offset: u64) -> Result<(Object, usize), T::Error> {
        if offset < self.copied as u64 || offset > self.data_size as u64 {
            return Err(PayloadError::MisplacedObject.into());
        }
        let at = offset as usize;
        self.copy_until(at)?;
        let (object, size) = self.fetch_object(at).ok_or(PayloadError::BadObject)?;
        self.copied = at + size;
        self.count(1)?;
        Ok((object, at))
    }

    fn translate_binders(
        &mut self,
        binders: &mut ArrayVec<Binder>,
    ) -> Result<(), CopyError<T::Error>> {
        if !binders.is_empty() {
            self.transfer.translate_binders(binders)?;
            for binder in binders.iter_mut() {
                self.transfer
                    .store(binder.at as usize, &binder.object.to_bytes());
            }
            binders.clear();
        }
        Ok(())
    }

    fn translate_other(&mut self, index: u32, object: Object, at: usize) -> Result<(), T::Error> {
        match object {
            Object::Fd(object) => {
                let fd_at = at + offset_of!(FlatBinderObject, binder);
                self.transfer
                    .translate_fd(object.handle_or_fd(), fd_at, false)?;
                let object = FlatBinderObject {
                    binder: 0,
                    ..object
                };
                self.transfer.store(at, &object.to_bytes());
            }
            Object::FdArray(array) => {
                let fds = self.scatter.reserve_array(self.transfer, &array)?;
                self.count(fds.count)?;
                fds.translate(self.transfer)?;
                self.transfer.store(at, &array.to_bytes());
            }
            Object::Buffer(buffer) => {
                let moved = self.scatter.add_buffer(self.transfer, index, buffer)?;
                self.transfer.store(at, &moved.to_bytes());
            }
            Object::Binder(..) | Object::Handle(..) => {}
        }
        Ok(())
    }

    fn count(&mut self, more: usize) -> Result<(), Limit> {
        self.objects += more;
        Limit::Objects.check(self.objects - 1)
    }

    fn fetch_object(&mut self, at: usize) -> Option<(Object, usize)> {
        let mut bytes = [0; Object::MAX_SIZE];
        let bytes = bytes.get_mut(..Object::MAX_SIZE.min(self.data_size - at))?;
        if at % 4 != 0
            || !self
                .transfer
                .fetch(self.data.wrapping_add(at as u64), bytes)
        {
            return None;
        }
        Object::decode(bytes)
    }

    fn copy_until(&mut self, end: usize) -> Result<(), PayloadError> {
        let from = self.data.wrapping_add(self.copied as u64);
        if self.copied < end && !self.transfer.copy(from, self.copied..end) {
            return Err(PayloadError::UnreadableData);
        }
        Ok(())
    }
}
