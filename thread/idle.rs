// SPDX-License-Identifier: GPL-2.0

//! The threads that sleep until the process has work, the latest first.

use super::{Thread, ThreadId, Threads};
use crate::table::{ensure, Verdict};

/// A list through [`Links`].
#[derive(Default)]
pub(super) struct Idlers {
    latest: Option<ThreadId>,
    count: u32,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Links {
    pub(super) is_idle: bool,
    earlier: Option<ThreadId>,
    /// Means nothing for the latest, so that taking that one touches no other.
    later: ThreadId,
}

impl Threads {
    pub(crate) fn idle_count(&self) -> u32 {
        self.idlers.count
    }

    #[inline]
    pub(super) fn add_idle(&mut self, id: ThreadId) -> &mut Thread {
        let earlier = self.idlers.latest.replace(id);
        self.idlers.count = self.idlers.count.wrapping_add(1);
        if let Some(earlier) = earlier {
            self.table[earlier].idle.later = id;
        }
        let thread = &mut self.table[id];
        (thread.idle.is_idle, thread.idle.earlier) = (true, earlier);
        thread
    }

    /// Takes the thread that went idle last, whose caches are the warmest.
    #[inline]
    pub(crate) fn take_idle(&mut self) -> Option<ThreadId> {
        let id = self.idlers.latest?;
        let links = &mut self.table[id].idle;
        (links.is_idle, self.idlers.latest) = (false, links.earlier);
        self.idlers.count = self.idlers.count.wrapping_sub(1);
        Some(id)
    }

    /// If it is idle.
    #[cold]
    pub(super) fn remove_idle(&mut self, id: ThreadId) {
        let Links {
            is_idle,
            earlier,
            later,
        } = self[id].idle;
        if self.idlers.latest == Some(id) {
            self.take_idle();
        } else if is_idle {
            self.table[id].idle.is_idle = false;
            self.table[later].idle.earlier = earlier;
            if let Some(earlier) = earlier {
                self.table[earlier].idle.later = later;
            }
            self.idlers.count = self.idlers.count.wrapping_sub(1);
        }
    }

    pub(super) fn verify_idle(&self) -> Verdict {
        let listed = || {
            core::iter::successors(self.idlers.latest, |&id| self[id].idle.earlier)
                .take(self.len() + 1)
        };
        let is_free = |id| self[id].idle.is_idle && self[id].is_waiting() && self[id].top.is_none();
        ensure(listed().all(is_free), "an idle thread is free, and waits")?;
        let marked = self.ids().filter(|&id| self[id].idle.is_idle).count();
        ensure(
            [listed().count(), self.idlers.count as usize] == [marked; 2],
            "each idle thread is listed once",
        )
    }
}
