// SPDX-License-Identifier: GPL-2.0

//! The end of a process. This is C's `binder_deferred_release`.
//!
//! A release drops the lock often, and other processes go on using this one meanwhile. The order of
//! its steps makes that safe:
//!
//! 1. The process stops being the context manager, so that a new one can take over as soon as
//!    anybody hears of the death.
//! 2. It is marked as dead. Every sender looks at that under the lock before it queues a transaction
//!    or adds a ref, so the steps below cannot miss an object that comes later.
//! 3. Its threads go. That fails the calls that they were handling, and moves the work that they
//!    had not read to the process's `todo`, where step 7 finds it.
//! 4. Its nodes forget what they have told userspace, since nobody is left to tell. A node that
//!    nothing holds is freed.
//! 5. The watchers get their death notifications.
//! 6. Its refs go, and with them its own notifications, which need a ref to name their node.
//! 7. Its buffers go, which fails the calls that are still queued. This comes after step 5, so a
//!    caller that reads `BR_DEAD_REPLY` for such a call has its `BR_DEAD_BINDER` queued already.
//!
//! Other processes may still hold refs to its nodes, be filling its buffers, or be handling its
//! calls. The `Process` stays registered until the last of these is gone, and whoever lets go of
//! one calls [`free_if_unused`].

use core::sync::atomic::Ordering::Relaxed;

use super::{Guard, Process};
use crate::{
    death::{self, Event},
    node::{self, refs},
    sys::prelude::*,
    thread,
    transaction::buffer,
};

impl Process {
    pub(crate) fn release(self: &Arc<Self>) {
        debug!(
            OpenClose,
            "{} closed {}",
            self.pid,
            self.context.escaped_name()
        );
        self.context.clear_context_mgr(self);

        let mut guard = self.lock();
        self.is_dead.store(true, Relaxed);
        thread::release_all(&mut guard);
        if node::release_all(&mut guard) {
            debug!(DeadNode, "{} has died, and others hold its nodes", self.pid);
        }
        death::notify_watchers(&mut guard, Event::Death);
        refs::release_all(&mut guard);
        death::release_all(&mut guard);
        buffer::release_all(&mut guard);
        guard.is_released = true;
        free_if_unused(guard);
        self.reclaim_all();
    }
}

/// Unlocks a process, and unregisters it if it is released and nothing of it is held any more.
pub(crate) fn free_if_unused(guard: Guard<'_>) {
    let is_unused = guard.is_released
        && guard.nodes.is_empty()
        && guard.buffers.is_empty()
        && guard.calls.outgoing().is_empty();
    if !is_unused {
        return;
    }
    let process = guard.process;
    let counters = guard.counters;
    drop(guard);
    process.context.driver.unregister(process, &counters);
    if let Some(mount) = &process.context.mount {
        mount.unregister(process, &counters);
    }
}
