// SPDX-License-Identifier: GPL-2.0

//! The place of one page, and the states that the page can be in.

use core::sync::atomic::{AtomicUsize, Ordering::*};

use kernel::{ffi::c_void, page::PAGE_SIZE};

pub(super) type Page = *mut c_void;

/// 0, or the kernel address of a page that this owns, with the flags below.
#[derive(Default)]
#[repr(transparent)]
pub(super) struct Slot(AtomicUsize);

/// Without it the page is marked: reclaim will take it, unless it is rescued first.
const USABLE: usize = 1;

/// Reclaim has found the page in use, and has taken it off its list.
const OFF_LRU: usize = 2;

#[inline]
fn page_in(word: usize) -> Page {
    (word & !(PAGE_SIZE - 1)) as Page
}

impl Slot {
    pub(super) fn page(&self) -> Option<Page> {
        let word = self.0.load(Acquire);
        (word != 0).then(|| page_in(word))
    }

    #[inline]
    pub(super) fn usable(&self) -> Option<Page> {
        let word = self.0.load(Acquire);
        (word & USABLE != 0).then(|| page_in(word))
    }

    /// Fails if there is a page already.
    pub(super) fn fill(&self, page: Page) -> bool {
        self.replace(0, page as usize | USABLE)
    }

    /// Makes the page usable, if there is one.
    pub(super) fn cancel_reclaim(&self) -> Option<Page> {
        loop {
            let word = self.0.load(Acquire);
            if word == 0 {
                return None;
            }
            if word & USABLE != 0 || self.replace(word, word | USABLE) {
                return Some(page_in(word));
            }
        }
    }

    pub(super) fn mark_reclaim(&self) {
        self.0.fetch_and(!USABLE, Relaxed);
    }

    pub(super) fn is_marked(&self) -> bool {
        let word = self.0.load(Relaxed);
        word != 0 && word & USABLE == 0
    }

    /// Empties the slot, unless its page has been rescued. Also tells whether that was off the LRU.
    pub(super) fn take_marked(&self) -> Option<(Page, bool)> {
        let word = self.0.load(Relaxed);
        let is_taken = word != 0 && word & USABLE == 0 && self.replace(word, 0);
        is_taken.then(|| (page_in(word), word & OFF_LRU != 0))
    }

    pub(super) fn is_off_lru(&self) -> bool {
        self.0.load(Relaxed) & OFF_LRU != 0
    }

    /// There must be a page.
    pub(super) fn set_off_lru(&self) {
        self.0.fetch_or(OFF_LRU, Release);
    }

    /// Returns whether it was off the LRU.
    pub(super) fn clear_off_lru(&self) -> bool {
        self.0.fetch_and(!OFF_LRU, Acquire) & OFF_LRU != 0
    }

    fn replace(&self, old: usize, new: usize) -> bool {
        self.0.compare_exchange(old, new, AcqRel, Acquire).is_ok()
    }
}
