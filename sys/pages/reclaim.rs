// SPDX-License-Identifier: GPL-2.0

//! Taking idle pages away.
//!
//! A page is marked, then unmapped, then taken. Whoever needs it before the last step rescues it
//! and goes on, so a reclaimer that is preempted holds nobody up.
//!
//! A warm message leaves the shrinker's list alone. So a page is listed while it is in use, until
//! reclaim finds it so and parks it. It is listed again when it is offered.

use core::{ops::Range, sync::atomic::Ordering::*};

use kernel::page::PAGE_SHIFT;

use super::{bindings, pages_of, SharedPages, Slot};

/// The sole right to take some pages.
pub(crate) struct Reclaim<'a> {
    pages: &'a SharedPages,
    numbers: Range<usize>,
}

impl SharedPages {
    /// Fails while there is another.
    pub(crate) fn reclaim(&self, numbers: Range<usize>) -> Option<Reclaim<'_>> {
        // Lazily, since dropping one would end the other's right.
        (!self.is_reclaiming.swap(true, Acquire)).then(|| Reclaim {
            pages: self,
            numbers,
        })
    }

    /// Tells reclaim that the pages of these bytes may be idle now. Does not sleep.
    pub(crate) fn lru_add(&self, bytes: Range<usize>) {
        if self.off_lru.load(Relaxed) == 0 {
            return;
        }
        let off_lru = self
            .slots(pages_of(bytes))
            .filter(|(_, slot)| slot.is_off_lru());
        for (_, slot) in off_lru {
            let _access = self.access();
            if let Some(page) = slot.cancel_reclaim().filter(|_| slot.clear_off_lru()) {
                self.off_lru.fetch_sub(1, Relaxed);
                // SAFETY: `_access` keeps the page, which came from this `lru`.
                unsafe { bindings::rb_shim_lru_add(self.lru.raw, page) };
            }
        }
    }
}

impl Reclaim<'_> {
    /// Marks the pages of whose numbers `is_idle` approves, and takes the others off the LRU. Does not sleep.
    ///
    /// The caller should hold the lock under which pages cease to be idle before they are
    /// populated, and under which they are offered.
    pub(crate) fn mark_idle(&mut self, mut is_idle: impl FnMut(usize) -> bool) {
        for (number, slot) in self.pages.slots(self.numbers.clone()) {
            match slot.page() {
                Some(_) if is_idle(number) => slot.mark_reclaim(),
                Some(page) if !slot.is_off_lru() => {
                    // SAFETY: Nobody else can take the page, which came from this `lru`.
                    unsafe { bindings::rb_shim_lru_del(self.pages.lru.raw, page) };
                    self.pages.off_lru.fetch_add(1, Relaxed);
                    slot.set_off_lru();
                }
                _ => {}
            }
        }
    }

    /// Frees the marked pages, unless any page is being accessed. Returns how many. May sleep, but
    /// allocates nothing.
    pub(crate) fn finish(self) -> usize {
        let Range { mut start, end } = self.numbers;
        // This writes, so that each later `Access` sees which pages are marked.
        let accessors = &self.pages.accessors;
        if accessors.compare_exchange(0, 0, AcqRel, Relaxed).is_err() {
            return 0;
        }
        let mut freed = 0;
        while start < end {
            let is_marked = |&number: &usize| self.pages.slot(number).is_some_and(Slot::is_marked);
            let count = (start..end).take_while(is_marked).count();
            if count != 0 {
                freed += self.free(start..start + count);
            }
            start += count + 1;
        }
        freed
    }

    /// All of them have been marked since a moment when there was no `Access`.
    fn free(&self, numbers: Range<usize>) -> usize {
        let pages = self.pages;
        let [start, length] = [numbers.start, numbers.len()].map(|n| (n as i64) << PAGE_SHIFT);
        // SAFETY: The `address_space` is initialized.
        unsafe { bindings::unmap_mapping_range(pages.space.get(), start, length, 1) };
        let mut freed = 0;
        for (page, was_off_lru) in pages
            .slots(numbers)
            .filter_map(|(_, slot)| slot.take_marked())
        {
            if was_off_lru {
                pages.off_lru.fetch_sub(1, Relaxed);
            }
            // SAFETY: Nobody has rescued the page, so nobody is using it or has mapped it again.
            unsafe { bindings::rb_shim_free_page(pages.lru.raw, page) };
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
