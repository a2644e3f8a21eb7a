// SPDX-License-Identifier: GPL-2.0

//! The coming and going of a process's mapping, and of its pages.

use core::ops::Range;

use super::{driver::Driver, Held, Process};
use crate::{
    defs::{limits::MAPPING_BYTES, Pid},
    sys::{
        pages::PAGE_SIZE,
        prelude::*,
        shrinker::{Owner, Shrink},
    },
    transaction::buffer::BufferId,
};

/// How many pages are looked at under the lock at one time.
const RECLAIM_STEP: usize = 64;

impl Process {
    pub(crate) fn mapped(self: &Arc<Self>, addresses: Range<usize>) {
        self.lock().buffers.mapped(addresses);
    }

    /// From now on it is dead to senders.
    pub(crate) fn unmapped(self: &Arc<Self>) {
        self.lock().unmap_buffers();
    }

    /// Frees the pages that no buffer uses, or leaves them to the shrinker if that is at work here.
    pub(crate) fn reclaim_all(self: &Arc<Self>) {
        let end = self.pages.high_watermark() as usize;
        for start in (0..end).step_by(RECLAIM_STEP) {
            self.reclaim(start..end.min(start + RECLAIM_STEP));
        }
    }

    /// Frees those of these pages that no buffer uses, and returns how many.
    fn reclaim(self: &Arc<Self>, numbers: Range<usize>) -> usize {
        let Some(mut reclaim) = self.pages.reclaim(numbers.clone()) else {
            return 0;
        };
        let process = self.lock();
        let idle = process.idle_among(numbers);
        reclaim.mark_idle(|page| idle.contains(page));
        drop(process);
        reclaim.finish()
    }
}

impl Shrink for Driver {
    fn shrink(&self, (pid, serial): Owner, numbers: Range<usize>) -> usize {
        self.find(pid as Pid, serial)
            .map_or(0, |process| process.reclaim(numbers))
    }
}

/// A set of pages of a mapping, by number.
pub(crate) struct PageSet([u64; (MAPPING_BYTES / PAGE_SIZE).div_ceil(64)]);

impl PageSet {
    pub(crate) fn contains(&self, page: usize) -> bool {
        self.0
            .get(page / 64)
            .is_some_and(|word| word & (1 << (page % 64)) != 0)
    }

    fn insert(&mut self, page: usize) {
        if let Some(word) = self.0.get_mut(page / 64) {
            *word |= 1 << (page % 64);
        }
    }
}

impl Held<'_> {
    /// Those that no buffer uses, of the pages that have ever been there.
    pub(crate) fn idle_pages(&self) -> PageSet {
        self.idle_among(0..self.process.pages.high_watermark() as usize)
    }

    fn idle_among(&self, numbers: Range<usize>) -> PageSet {
        let mut idle = PageSet(Default::default());
        for Range { start, end } in self.buffers.free_ranges(PAGE_SIZE as u32) {
            let (start, end) = (
                (start as usize).div_ceil(PAGE_SIZE),
                end as usize / PAGE_SIZE,
            );
            (start.max(numbers.start)..end.min(numbers.end)).for_each(|page| idle.insert(page));
        }
        idle
    }

    /// For a buffer that is freed before the lock is dropped.
    #[inline]
    pub(crate) fn offer_pages_of(&self, id: BufferId) {
        self.process.pages.lru_add(self.buffers[id].span());
    }
}
