// SPDX-License-Identifier: GPL-2.0

//! Freeing the pages that no buffer uses.
//!
//! Reclaim takes three steps. Under the owner's lock, [`Reclaim::mark_idle`] *marks* each page that
//! no buffer touches. With that lock dropped, [`Reclaim::finish`] unmaps the marked pages from the
//! reader, and then *takes* each one that is still marked out of its slot and frees it.
//!
//! A sender or a page fault that needs a page in the meantime pins it, which clears the mark in the
//! same atomic step. Reclaim then leaves that page alone, and at worst the reader faults on it
//! again. A sender that comes after the page was taken finds the slot empty and allocates another.
//! So nobody waits for a reclaimer, which may be a task of any priority in any cgroup.
//!
//! ```text
//! reclaimer                        page fault
//!                                  pin, map the page, unpin (Release)
//! mark, if no pin (AcqRel)
//! unmap                            pin, which clears the mark (AcqRel)
//! take, if still marked: fails     map the page, unpin
//! ```
//!
//! A pinned page is never marked, and only one reclaimer at a time marks. So a page that is still
//! marked after the unmapping has had no user since before it, and cannot have been mapped again.
//!
//! The shrinker finds pages on an LRU. Keeping that list exact would take its lock twice for each
//! message, so a page stays listed while it is in use. If reclaim comes upon such a page, it takes
//! it off the LRU, and [`SharedPages::lru_add`] puts it back when a buffer in it is freed.

use core::{ops::Range, sync::atomic::Ordering::*};

use kernel::page::PAGE_SHIFT;

use super::{bindings, pages_of, SharedPages, Slot};

/// The sole right to free pages of one mapping, and the pages to look at.
pub(crate) struct Reclaim<'a> {
    pages: &'a SharedPages,
    first: usize,
    slots: &'a [Slot],
}

impl SharedPages {
    /// Begins to reclaim these pages, unless another reclaim of this mapping is under way.
    pub(crate) fn reclaim(&self, numbers: Range<usize>) -> Option<Reclaim<'_>> {
        if self.is_reclaiming.swap(true, Acquire) {
            return None;
        }
        Some(Reclaim {
            pages: self,
            first: numbers.start,
            slots: self.slots(numbers),
        })
    }

    /// Puts the pages of a buffer that is being freed back on the LRU. This does not sleep.
    #[inline]
    pub(crate) fn lru_add(&self, bytes: Range<usize>) {
        for slot in self.all_slots().get(pages_of(bytes)).unwrap_or(&[]) {
            if slot.is_off_lru() {
                self.lru_add_page(slot);
            }
        }
    }

    #[cold]
    fn lru_add_page(&self, slot: &Slot) {
        let _may_be_gone = slot.with_pinned(|page| {
            slot.clear_off_lru();
            // SAFETY: The page is pinned, and came from this `lru`.
            unsafe { bindings::rb_shim_lru_add(self.lru.raw, page) };
        });
    }
}

impl Reclaim<'_> {
    /// Marks the pages whose numbers `is_idle` accepts, and takes the others off the LRU.
    ///
    /// The caller should hold the lock under which buffers are allocated and freed. This does not
    /// sleep.
    pub(crate) fn mark_idle(&mut self, mut is_idle: impl FnMut(usize) -> bool) {
        for (number, slot) in (self.first..).zip(self.slots) {
            let Some(page) = slot.page() else {
                continue;
            };
            if is_idle(number) {
                slot.mark_reclaim();
            } else if !slot.is_off_lru() {
                // SAFETY: Nobody else can take the page, which came from this `lru`.
                unsafe { bindings::rb_shim_lru_del(self.pages.lru.raw, page) };
                slot.set_off_lru();
            }
        }
    }

    /// Frees the marked pages, and returns how many. This may sleep, but allocates nothing.
    pub(crate) fn finish(self) -> usize {
        let mut first = self.first;
        let mut freed = 0;
        for run in self.slots.split(|slot| !slot.is_marked()) {
            if !run.is_empty() {
                freed += self.free(first, run);
            }
            first += run.len() + 1;
        }
        freed
    }

    /// Unmaps a run of pages that begins at the number `first`, and frees those still marked.
    fn free(&self, first: usize, run: &[Slot]) -> usize {
        let start = (first as i64) << PAGE_SHIFT;
        let length = (run.len() as i64) << PAGE_SHIFT;
        // SAFETY: The `address_space` is initialized.
        unsafe { bindings::unmap_mapping_range(self.pages.space.get(), start, length, 1) };
        let mut freed = 0;
        for page in run.iter().filter_map(Slot::take_marked) {
            // SAFETY: Nobody has pinned the page since it was marked, so it has no user or mapping.
            unsafe { bindings::rb_shim_free_page(self.pages.lru.raw, page) };
            freed += 1;
        }
        freed
    }
}

impl Drop for Reclaim<'_> {
    fn drop(&mut self) {
        self.pages.is_reclaiming.store(false, Release);
    }
}
