// SPDX-License-Identifier: GPL-2.0

//! Scatter-gather buffers, and the pointers and fd arrays inside them.
//!
//! Buffers form trees, and must be listed depth first with ascending fix-ups. So those that can
//! still be fixed up are a stack, and each is copied lazily, up to its next fix-up. The bytes that
//! a fix-up replaces never reach the receiver.

use core::ops::Range;

use super::{Layout, PayloadError, Transfer};
use crate::{
    collections::SmallVec,
    defs::{BufferObject, FdArrayObject},
};

pub(super) struct Scatter {
    /// The newest buffer, preceded by its ancestors.
    open: SmallVec<OpenBuffer, 4>,
    unused: Range<usize>,
    /// Where the receiver sees the whole transaction.
    address: u64,
}

/// A buffer that can still get fix-ups.
struct OpenBuffer {
    /// Which of the transaction's objects describes it.
    index: u32,
    source: u64,
    at: usize,
    length: u64,
    /// Where the last fix-up ended. An empty array can put this beyond `length`.
    done: u64,
}

/// An fd array, in the sender's memory and in the buffer.
pub(super) struct Fds {
    source: u64,
    at: usize,
    pub(super) count: usize,
}

impl Scatter {
    pub(super) fn new(layout: &Layout, address: u64) -> Self {
        Self {
            open: SmallVec::default(),
            unused: layout.buffers_at()..layout.secctx_at(),
            address,
        }
    }

    /// Returns the object as the receiver is to see it.
    pub(super) fn add_buffer<T: Transfer>(
        &mut self,
        transfer: &mut T,
        index: u32,
        object: BufferObject,
    ) -> Result<BufferObject, T::Error> {
        let at = self.unused.start;
        let length = object.length;
        if length > self.unused.len() as u64 {
            return Err(PayloadError::BuffersOverflow.into());
        }
        self.unused.start += (length as usize).next_multiple_of(8);
        let address = self.address.wrapping_add(at as u64);

        match object.parent() {
            Some(parent) => {
                let (_, pointer_at) = self.fix_up(transfer, parent, 8)?;
                transfer.store(pointer_at, &address.to_ne_bytes());
            }
            None => self.finish(transfer)?,
        }
        self.open.push(OpenBuffer {
            index,
            source: object.buffer,
            at,
            length,
            done: 0,
        })?;
        Ok(BufferObject {
            buffer: address,
            ..object
        })
    }

    pub(super) fn reserve_array(
        &mut self,
        transfer: &mut impl Transfer,
        array: &FdArrayObject,
    ) -> Result<Fds, PayloadError> {
        let size = array.num_fds.checked_mul(4).ok_or(PayloadError::BadFixup)?;
        let (source, at) = self.fix_up(transfer, (array.parent, array.parent_offset), size)?;
        if size != 0 && source % 4 != 0 {
            return Err(PayloadError::BadFixup);
        }
        let count = array.num_fds as usize;
        Ok(Fds { source, at, count })
    }

    /// Sets `size` bytes of a parent aside. Returns where they are, for the sender and here.
    fn fix_up(
        &mut self,
        transfer: &mut impl Transfer,
        (parent, offset): (u64, u64),
        size: u64,
    ) -> Result<(u64, usize), PayloadError> {
        let mut open = self.open.iter().rev();
        if !open.any(|open| u64::from(open.index) == parent) {
            return Err(PayloadError::BadParent);
        }
        drop(open);
        self.close_from(transfer, parent + 1)?;
        let parent = self
            .open
            .iter_mut()
            .next_back()
            .ok_or(PayloadError::BadParent)?;
        let end = offset.checked_add(size).ok_or(PayloadError::BadFixup)?;
        // An empty array touches nothing, so it may be anywhere.
        if offset < parent.done || (size != 0 && (end > parent.length || offset % 4 != 0)) {
            return Err(PayloadError::BadFixup);
        }
        parent.copy_until(transfer, offset)?;
        parent.done = end;
        let at = parent.at.wrapping_add(offset as usize);
        Ok((parent.source.wrapping_add(offset), at))
    }

    /// Copies all that is left of the open buffers.
    pub(super) fn finish(&mut self, transfer: &mut impl Transfer) -> Result<(), PayloadError> {
        self.close_from(transfer, 0)
    }

    /// Closes the buffers whose objects have the index `first` or a later one.
    fn close_from(&mut self, transfer: &mut impl Transfer, first: u64) -> Result<(), PayloadError> {
        while let Some(open) = self.open.pop() {
            if u64::from(open.index) < first {
                let _takes_its_place_again = self.open.push(open);
                break;
            }
            open.copy_until(transfer, open.length)?;
        }
        Ok(())
    }
}

impl OpenBuffer {
    fn copy_until(&self, transfer: &mut impl Transfer, end: u64) -> Result<(), PayloadError> {
        let end = end.min(self.length);
        if self.done >= end {
            return Ok(());
        }
        let to = self.at + self.done as usize..self.at + end as usize;
        let was_read = transfer.copy(self.source.wrapping_add(self.done), to);
        was_read.then_some(()).ok_or(PayloadError::UnreadableBuffer)
    }
}

impl Fds {
    pub(super) fn translate<T: Transfer>(&self, transfer: &mut T) -> Result<(), T::Error> {
        for offset in (0..self.count * 4).step_by(4) {
            let mut fd = [0; 4];
            if !transfer.fetch(self.source.wrapping_add(offset as u64), &mut fd) {
                return Err(PayloadError::UnreadableBuffer.into());
            }
            transfer.translate_fd(u32::from_ne_bytes(fd), self.at + offset, true)?;
        }
        Ok(())
    }
}
