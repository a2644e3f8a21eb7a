// SPDX-License-Identifier: GPL-2.0

//! The end of a process.
//!
//! Others may still hold its nodes, be writing its buffers or be handling its calls. Each of those
//! stays in the dead process's tables until its holder lets go, and the last one buries it.

use core::sync::atomic::Ordering::Relaxed;

use super::{Locked, Process};
use crate::{death::Event, sys::prelude::*};

impl Process {
    pub(crate) fn release(self: &Arc<Self>) {
        debug!(
            OpenClose,
            "{} closed {}",
            self.pid,
            self.context.escaped_name()
        );
        self.context.resign(self);

        let mut process = self.lock();
        self.is_dead.store(true, Relaxed);
        process.remove_all_threads();
        if process.orphan_all_nodes() {
            debug!(DeadNode, "{} has died, and others hold its nodes", self.pid);
        }
        process.announce(Event::Death);
        process.remove_all_handles();
        process.remove_all_notices();
        process.remove_all_messages();
        process.is_released = true;
        process.unlock_and_bury();
        self.reclaim_all();
    }
}

impl Locked<'_> {
    /// For whoever has let go of something in a process that may be dead.
    #[inline]
    pub(crate) fn unlock_and_bury(self) {
        if self.is_released {
            self.bury_if_forgotten();
        }
    }

    #[cold]
    fn bury_if_forgotten(mut self) {
        self.shrink_tables();
        if self.nodes.is_empty() && self.buffers.is_empty() && self.calls.outgoing().is_empty() {
            let (process, counters) = (self.process, self.counters);
            drop(self);
            process.context.driver.retire(process, &counters);
            if let Some(mount) = &process.context.mount {
                mount.retire(process, &counters);
            }
        }
    }
}
