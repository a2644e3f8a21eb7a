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
        let fill = |number, slot: &Slot| self.add_page(number, slot).is_ok();
        self.pin(pages_of(bytes), fill).map_err(|_| NoMemory)
    }

    /// Pins the pages of these bytes, up to the first that is missing. This never waits.
    pub(crate) fn access(&self, bytes: Range<usize>) -> Access<'_> {
        let (Ok(access) | Err(access)) = self.pin(pages_of(bytes), |_, _| false);
        access
    }

    /// Pins pages. If one fails, the error has those before it.
    ///
    /// `fill` gets each empty slot, and tells whether it has pinned it.
    #[inline]
    fn pin(
        &self,
        numbers: Range<usize>,
        fill: impl Fn(usize, &Slot) -> bool,
    ) -> Result<Access<'_>, Access<'_>> {
        let first = numbers.start;
        let Some(slots) = self.all_slots().get(numbers) else {
            return Err(Access { first, slots: &[] });
        };
        for (count, slot) in slots.iter().enumerate() {
            match slot.pin() {
                Ok(_) => {}
                Err(PinError::Empty) if fill(first + count, slot) => {}
                Err(_) => {
                    // INVARIANT: The slots before this one have just been pinned.
                    let slots = slots.get(..count).unwrap_or(&[]);
                    return Err(Access { first, slots });
                }
            }
        }
        // INVARIANT: Each slot has just been pinned.
        Ok(Access { first, slots })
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
            let index = (at >> PAGE_SHIFT).wrapping_sub(self.first);
            let Some(page) = self.slots.get(index).and_then(Slot::page) else {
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

    #[inline]
    pub(crate) fn write(&self, at: usize, bytes: &[u8]) {
        self.pieces(at..at.saturating_add(bytes.len()), |piece, done, length| {
            // SAFETY: The piece is valid for `length` bytes, and `done + length` lies within
            // `bytes`. No reference points into a page, so the two do not overlap.
            unsafe { bindings::rb_shim_copy(piece, bytes.as_ptr().add(done), length) };
            true
        });
    }

    #[inline]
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
