// SPDX-License-Identifier: GPL-2.0

//! The word that holds one page of a mapping, with its flags and its count of pins.

use core::sync::atomic::{AtomicUsize, Ordering::*};

use kernel::{ffi::c_void, page::PAGE_SIZE};

/// The kernel address of a page.
pub(super) type Page = *mut c_void;

/// A slot is 0, or owns a page whose address leaves the low bits free for the fields below.
///
/// # Invariants
///
/// A page is [`MARKED`] only while it has no pin, and leaves its slot only while it is marked.
#[repr(transparent)]
pub(super) struct Slot(AtomicUsize);

/// Reclaim has found the page idle, and nobody has pinned it since.
const MARKED: usize = 1;

/// Reclaim has found the page in use, and has taken it off the LRU.
const OFF_LRU: usize = 2;

const ONE_PIN: usize = 4;

/// These bits count the pins. A buffer has one writer at a time and takes 8 bytes at least, so
/// writers fill half of the count at most. The rest is for the reader's own page faults.
const PINS: usize = PAGE_SIZE - ONE_PIN;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PinError {
    Empty,
    TooManyPins,
}

fn page_in(word: usize) -> Page {
    (word & !(PAGE_SIZE - 1)) as Page
}

impl Slot {
    /// Returns the page, which may be freed at any time unless the caller prevents that.
    pub(super) fn page(&self) -> Option<Page> {
        let word = self.0.load(Acquire);
        (word != 0).then(|| page_in(word))
    }

    /// Keeps the page in its slot until [`Self::unpin`], and cancels a reclaim that has marked it.
    #[inline]
    pub(super) fn pin(&self) -> Result<Page, PinError> {
        loop {
            let word = self.0.load(Relaxed);
            if word == 0 {
                return Err(PinError::Empty);
            }
            if word & PINS == PINS {
                return Err(PinError::TooManyPins);
            }
            if self.replace(word, (word & !MARKED) + ONE_PIN) {
                return Ok(page_in(word));
            }
        }
    }

    /// Pins the slot's page, which becomes `page` if the slot is empty.
    pub(super) fn fill_and_pin(&self, page: Page) -> Result<Page, PinError> {
        while !self.replace(0, page as usize + ONE_PIN) {
            match self.pin() {
                Err(PinError::Empty) => {}
                pinned => return pinned,
            }
        }
        Ok(page)
    }

    /// Gives a pin back. `Release` puts all use of the page before a later [`Self::mark_reclaim`].
    ///
    /// # Safety
    ///
    /// The caller must own a pin, and not use the page after this.
    pub(super) unsafe fn unpin(&self) {
        self.0.fetch_sub(ONE_PIN, Release);
    }

    pub(super) fn with_pinned<R>(&self, action: impl FnOnce(Page) -> R) -> Result<R, PinError> {
        let result = action(self.pin()?);
        // SAFETY: The pin was taken above, and `action` has finished with the page.
        unsafe { self.unpin() };
        Ok(result)
    }

    /// Marks the page for reclaim, unless it is pinned.
    pub(super) fn mark_reclaim(&self) {
        let word = self.0.load(Relaxed);
        if word != 0 && word & PINS == 0 {
            // If the word has changed, somebody has just pinned the page.
            self.replace(word, word | MARKED);
        }
    }

    /// Tells whether the page is marked. [`Self::take_marked`] looks again, so this is `Relaxed`.
    pub(super) fn is_marked(&self) -> bool {
        self.0.load(Relaxed) & MARKED != 0
    }

    /// Empties the slot and returns its page, if that is still marked.
    pub(super) fn take_marked(&self) -> Option<Page> {
        let word = self.0.load(Relaxed);
        (word & MARKED != 0 && self.replace(word, 0)).then(|| page_in(word))
    }

    /// Tells whether the page is off the LRU.
    ///
    /// The flag is `Relaxed` because it is set and cleared under the lock of the pages' owner.
    /// Without that lock a page could miss the LRU, but the list has its own lock and stays whole.
    pub(super) fn is_off_lru(&self) -> bool {
        self.0.load(Relaxed) & OFF_LRU != 0
    }

    /// Notes that the page, which the slot must have, is off the LRU.
    pub(super) fn set_off_lru(&self) {
        self.0.fetch_or(OFF_LRU, Relaxed);
    }

    pub(super) fn clear_off_lru(&self) {
        self.0.fetch_and(!OFF_LRU, Relaxed);
    }

    /// Changes the word if it is `old`, which may therefore come from a `Relaxed` load.
    fn replace(&self, old: usize, new: usize) -> bool {
        self.0.compare_exchange(old, new, AcqRel, Relaxed).is_ok()
    }
}
