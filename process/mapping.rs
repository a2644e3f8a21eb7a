// SPDX-License-Identifier: GPL-2.0

//! A process's mapping, and the coming and going of its pages.
//!
//! A page is *idle* if no buffer has any of its bytes. Buffers are allocated under the process's
//! lock, and the shrinker marks idle pages under the same lock. So a sender that has allocated a
//! buffer finds each of its pages either unmarked, or marked and still able to be taken back.
//! `sys/pages/reclaim.rs` has the rest of that protocol.

use core::ops::Range;

use super::{driver::Driver, Inner, Process};
use crate::{
    defs::Pid,
    sys::{
        pages::PAGE_SIZE,
        prelude::*,
        shrinker::{Owner, Shrink},
    },
    transaction::buffer,
};

/// One hold of the lock looks at this many pages.
const PAGES_PER_HOLD: usize = 16;

impl Process {
    pub(crate) fn mapped(self: &Arc<Self>, addresses: Range<usize>) {
        self.lock().buffers.set_mapping(addresses);
    }

    /// Makes the process dead to senders, because it can no longer read a buffer.
    pub(crate) fn unmapped(self: &Arc<Self>) {
        buffer::clear_mapping(&mut self.lock());
    }

    /// Frees all idle pages, or leaves them to the shrinker if that is at work here.
    pub(crate) fn reclaim_all(self: &Arc<Self>) {
        self.reclaim(0..usize::MAX);
    }

    /// Frees the idle ones of these pages, and returns how many.
    fn reclaim(self: &Arc<Self>, pages: Range<usize>) -> usize {
        let Some(shared) = self.lock().buffers.pages().cloned() else {
            return 0;
        };
        let pages = pages.start..pages.end.min(shared.high_watermark() as usize);
        let mut freed = 0;
        for start in pages.clone().step_by(PAGES_PER_HOLD) {
            let end = pages.end.min(start + PAGES_PER_HOLD);
            let Some(mut reclaim) = shared.reclaim(start..end) else {
                continue;
            };
            let guard = self.lock();
            reclaim.mark_idle(|page| guard.is_page_idle(page));
            drop(guard);
            freed += reclaim.finish();
        }
        freed
    }
}

impl Shrink for Driver {
    fn shrink(&self, (pid, serial): Owner, pages: Range<usize>) -> usize {
        self.find(pid as Pid, serial)
            .map_or(0, |process| process.reclaim(pages))
    }
}

impl Inner {
    pub(crate) fn is_page_idle(&self, page: usize) -> bool {
        let start = (page * PAGE_SIZE) as u32;
        !self.buffers.is_in_use(start..start + PAGE_SIZE as u32)
    }
}
