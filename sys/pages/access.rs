// SPDX-License-Identifier: GPL-2.0

//! Writing and reading the bytes of the pages.

use core::ops::Range;

use kernel::page::{PAGE_SHIFT, PAGE_SIZE};

use super::{pages_of, PinError, SharedPages, Slot};
use crate::sys::{bindings, heap::NoMemory, user};

/// A run of pinned pages, which can be read and written by their offsets in the mapping.
///
/// A copy stops at the first byte outside the run. Reclaim can take any other page meanwhile.
///
/// Copies need not be kept apart. No Rust code loads from a page or stores to it, and no reference
/// points into one: every copy is made by C, as for any memory that is shared with userspace. Two
/// that race can mix their bytes, and do nothing worse.
///
/// # Invariants
///
/// It owns a pin in each of `slots`, the first of which is that of the page `first`.
pub(crate) struct Access<'a> {
    first: usize,
    slots: &'a [Slot],
}

impl SharedPages {
    /// Pins the pages of these bytes, and allocates those that are missing. This may sleep.
    ///
    /// A new page holds zeroes. Each page stays until reclaim is told that it is idle.
    #[inline]
    pub(crate) fn populate(&self, bytes: Range<usize>) -> Result<Access<'_>, NoMemory> {
        let numbers = pages_of(bytes);
        let count = numbers.len();
        let access = self.pin(numbers, |number, slot| self.add_page(number, slot).is_ok());
        if access.slots.len() < count {
            return Err(NoMemory);
        }
        Ok(access)
    }

    /// Pins the pages of these bytes, up to the first that is missing. This never waits.
    pub(crate) fn access(&self, bytes: Range<usize>) -> Access<'_> {
        self.pin(pages_of(bytes), |_, _| false)
    }

    /// Pins pages until one fails. `fill` gets each empty slot, and tells whether it has pinned it.
    #[inline]
    fn pin(&self, numbers: Range<usize>, fill: impl Fn(usize, &Slot) -> bool) -> Access<'_> {
        let first = numbers.start;
        let slots = self.slots(numbers);
        let mut count = 0;
        for slot in slots {
            match slot.pin() {
                Ok(_) => {}
                Err(PinError::Empty) if fill(first + count, slot) => {}
                Err(_) => break,
            }
            count += 1;
        }
        // INVARIANT: Each of those slots has just been pinned.
        Access {
            first,
            slots: slots.get(..count).unwrap_or(&[]),
        }
    }
}

impl Access<'_> {
    /// Splits `bytes` at page boundaries, and tells whether `visit` accepted them all.
    ///
    /// `visit` gets the address of a piece, how many of `bytes` come before it, and its length.
    #[inline]
    fn pieces(
        &self,
        bytes: Range<usize>,
        mut visit: impl FnMut(*mut u8, usize, usize) -> bool,
    ) -> bool {
        let mut at = bytes.start;
        while at < bytes.end {
            let index = (at >> PAGE_SHIFT).checked_sub(self.first);
            let Some(page) = index.and_then(|index| self.slots.get(index)?.page()) else {
                return false;
            };
            let offset = at % PAGE_SIZE;
            let length = (PAGE_SIZE - offset).min(bytes.end - at);
            // SAFETY: The page is pinned, and the offset lies within it.
            let piece = unsafe { page.cast::<u8>().add(offset) };
            if !visit(piece, at - bytes.start, length) {
                return false;
            }
            at += length;
        }
        true
    }

    /// Copies from the current process's memory, and tells whether all was copied. This may sleep.
    #[inline]
    pub(crate) fn copy_from_user(&self, from: u64, to: Range<usize>) -> bool {
        self.pieces(to, |piece, done, length| {
            // SAFETY: The piece is valid for `length` bytes while `self` exists.
            unsafe { user::copy_in(piece, from.saturating_add(done as u64), length) == 0 }
        })
    }

    pub(crate) fn write(&self, at: usize, bytes: &[u8]) {
        self.pieces(at..at.saturating_add(bytes.len()), |piece, done, length| {
            // SAFETY: The piece is valid for `length` bytes, and `done + length` lies within
            // `bytes`. No reference points into a page, so the two do not overlap.
            unsafe { bindings::rb_shim_copy(piece, bytes.as_ptr().add(done), length) };
            true
        });
    }

    pub(crate) fn read(&self, at: usize, bytes: &mut [u8]) {
        self.pieces(at..at.saturating_add(bytes.len()), |piece, done, length| {
            // SAFETY: As in `write`. Every byte of a page is initialized.
            unsafe { bindings::rb_shim_copy(bytes.as_mut_ptr().add(done), piece, length) };
            true
        });
    }

    pub(crate) fn zero(&self, bytes: Range<usize>) {
        self.pieces(bytes, |piece, _, length| {
            // SAFETY: The piece is valid for `length` bytes while `self` exists.
            unsafe { bindings::rb_shim_zero(piece, length) };
            true
        });
    }
}

impl Drop for Access<'_> {
    #[inline]
    fn drop(&mut self) {
        for slot in self.slots {
            // SAFETY: By the invariant, and this is the end of the access.
            unsafe { slot.unpin() };
        }
    }
}
