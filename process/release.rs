// SPDX-License-Identifier: GPL-2.0

//! Closing a file, and the end of a process. This is C's `binder_deferred_func`.
//!
//! Whoever closes an fd may be a stranger to the process, or may hardly get a CPU. So the closer does
//! only the first two steps below, and leaves the rest to a worker unless that is very little.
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

use core::{mem, sync::atomic::Ordering::Relaxed};

use super::{Guard, Inner, Process};
use crate::{
    death::{self, Event},
    node::{self, refs},
    sys::{
        prelude::*,
        workqueue::{self, Work, WorkItem},
    },
    thread::{self, todo},
    transaction::buffer,
};

/// The closer itself deals with a process that has no more objects, watchers or pages than this. That
/// saves waking a worker, which is 5% of the instructions of the benchmark's `open` row.
const SMALL: usize = 8;

/// What the worker has to do for a process.
#[derive(Default)]
pub(super) struct Deferred {
    flush: bool,
    release: bool,
}

impl Process {
    /// Has every thread return from its read, because an fd has been closed.
    pub(crate) fn flush(self: &Arc<Self>) {
        self.remember_name();
        let mut guard = self.lock();
        if guard.threads.len() <= SMALL {
            return todo::flush(&mut guard);
        }
        guard.deferred.flush = true;
        drop(guard);
        workqueue::enqueue(self.clone());
    }

    /// Begins the release, because the file has no user left.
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
        if guard.is_small() {
            return deferred_release(guard);
        }
        guard.deferred.release = true;
        drop(guard);
        workqueue::enqueue(self.clone());
    }
}

impl Inner {
    /// Returns whether the release is sure to be short. One buffer or call can stand for much work.
    fn is_small(&self) -> bool {
        let pages = self.buffers.pages();
        self.object_count() <= SMALL
            && self.buffers.is_empty()
            && self.calls.len() == 0
            && !self.notifications.has_more_watchers_than(SMALL)
            && pages.is_none_or(|pages| pages.high_watermark() as usize <= SMALL)
    }
}

impl WorkItem for Process {
    fn work(&self) -> &Work<Self> {
        &self.deferred_work
    }

    fn run(self: Arc<Self>) {
        let mut guard = self.lock();
        let deferred = mem::take(&mut guard.deferred);
        if deferred.release {
            deferred_release(guard);
        } else if deferred.flush && !self.is_dead() {
            todo::flush(&mut guard);
        }
    }
}

fn deferred_release(mut guard: Guard<'_>) {
    let process = guard.process;
    thread::release_all(&mut guard);
    if node::release_all(&mut guard) {
        let pid = process.pid;
        debug!(DeadNode, "{pid} has died, and others hold its nodes");
    }
    death::notify_watchers(&mut guard, Event::Death);
    refs::release_all(&mut guard);
    death::release_all(&mut guard);
    buffer::release_all(&mut guard);
    guard.threads.shrink();
    guard.todo.shrink();
    guard.refs.shrink();
    guard.notifications.shrink();
    guard.is_released = true;
    free_if_unused(guard);
    process.reclaim_all();
}

/// Unlocks a process. If it is released, frees what nobody holds any more, and in the end
/// unregisters it.
pub(crate) fn free_if_unused(mut guard: Guard<'_>) {
    if !guard.is_released {
        return;
    }
    guard.calls.shrink();
    let has_buffers = !guard.buffers.is_empty();
    let pages = (!has_buffers).then(|| guard.buffers.shrink());
    let is_unused = !has_buffers && guard.nodes.is_empty() && guard.calls.outgoing().is_empty();
    let process = guard.process;
    let counters = guard.counters;
    drop(guard);
    drop(pages);
    if is_unused {
        process.context.driver.unregister(process, &counters);
        if let Some(mount) = &process.context.mount {
            mount.unregister(process, &counters);
        }
    }
}
