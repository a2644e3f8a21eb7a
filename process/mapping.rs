// SPDX-License-Identifier: GPL-2.0

//! The coming and going of a process's mapping, and of its pages.

use core::ops::Range;

use kernel::sync::Arc;

use super::{Locked, Process};
use crate::buffer::{BufferId, Item, Stage};

impl Process {
    pub(crate) fn mapped(self: &Arc<Self>, addresses: Range<usize>) {
        let mut process = self.lock();
        process.buffers.set_size(addresses.len() as u32);
        process.mapping_address = addresses.start as u64;
        process.is_mapped = true;
    }

    /// From now on it is dead to senders.
    ///
    /// It can never read the messages that wait for it, so their files are dropped. One of them may
    /// be its own file, which would otherwise never be released.
    pub(crate) fn unmapped(self: &Arc<Self>) {
        let mut process = self.lock();
        process.is_mapped = false;
        process.for_each(
            |state, last| state.buffers.after(last),
            Locked::drop_queued_files,
        );
    }

    /// Frees up to `most` pages that no buffer uses, and returns how many.
    pub(crate) fn reclaim(self: &Arc<Self>, most: usize) -> usize {
        self.pages.reclaim(most, |page| self.lock().is_idle(page))
    }
}

impl Locked<'_> {
    pub(crate) fn is_idle(&self, bytes: Range<usize>) -> bool {
        self.buffers.is_idle(bytes.start as u32..bytes.end as u32)
    }

    /// Drops the lock now and then.
    fn drop_queued_files(&mut self, id: BufferId) {
        for number in 0.. {
            // No buffer is made any more, so the slot is this one's or free.
            let buffer = &mut self.buffers[id];
            let is_waiting = buffer.has_files && matches!(buffer.stage, Stage::Queued(_));
            match buffer.items.get_mut(number).filter(|_| is_waiting) {
                // `fput` leaves the release for later, and so needs no right to sleep.
                Some(Item::File { file, .. }) => *file = None,
                Some(_) => {}
                None => return,
            }
            self.pace();
        }
    }
}
