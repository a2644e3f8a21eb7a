// SPDX-License-Identifier: GPL-2.0

//! Waiting until there is something to read. This is C's `binder_wait_for_work`.

use core::iter;

use super::{priority, stack::timeout, Thread, ThreadId, Threads};
use crate::{
    collections::{ensure, Links, Lists, Verified},
    process::{Guard, Inner},
    sys::{self, poll::PollTable, prelude::*, trace},
};

/// The threads that sleep until the process has work. In its links, `None` is the head.
#[derive(Default)]
pub(super) struct WaitingThreads {
    head: Links<Option<ThreadId>>,
    len: u32,
}

/// Says why a wait has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Woken {
    /// The thread is to read its own `todo`, and then the process's if `do_proc_work` is set.
    Work {
        do_proc_work: bool,
    },
    /// The thread has been idle for too long, and is to read `BR_FINISHED`.
    IdleTimeout,
    WouldBlock,
    Signal,
}

impl Lists<Option<ThreadId>> for Threads {
    fn links(&self, link: Option<ThreadId>) -> &Links<Option<ThreadId>> {
        match link {
            Some(id) => &self.table[id].waiting_thread_node,
            None => &self.waiting_threads.head,
        }
    }

    fn links_mut(&mut self, link: Option<ThreadId>) -> &mut Links<Option<ThreadId>> {
        match link {
            Some(id) => &mut self.table[id].waiting_thread_node,
            None => &mut self.waiting_threads.head,
        }
    }
}

impl Threads {
    /// Returns the length of `waiting_threads`.
    pub(crate) fn waiting_count(&self) -> u32 {
        self.waiting_threads.len
    }

    /// Takes a thread off `waiting_threads`. This is C's `binder_select_thread_ilocked`.
    ///
    /// It is the thread that began to wait last, whose caches are the warmest.
    pub(crate) fn select_thread(&mut self) -> Option<ThreadId> {
        let thread = self.waiting_threads.head.previous()??;
        self.remove_waiting(thread);
        Some(thread)
    }

    /// Adds a thread to `waiting_threads`, unless it is there already.
    #[inline(always)]
    fn add_waiting(&mut self, thread: ThreadId) {
        if !self[thread].is_in_waiting_threads() {
            self.link_before(None, Some(thread));
            self.waiting_threads.len += 1;
        }
    }

    /// Takes a thread off `waiting_threads`, if it is there.
    #[inline(always)]
    fn remove_waiting(&mut self, thread: ThreadId) {
        if self.unlink(Some(thread)) {
            self.waiting_threads.len -= 1;
        }
    }

    pub(super) fn verify_waiting_threads(&self) -> Verified {
        let next = |link| self.links(link).next().flatten();
        let listed = || iter::successors(next(None), |&id| next(Some(id))).take(self.len() + 1);
        let is_idle = |id| self[id].is_waiting && self[id].transaction_stack.is_none();
        ensure(listed().all(is_idle), "a waiting thread has no call")?;
        let linked = self.ids().filter(|&id| self[id].is_in_waiting_threads());
        ensure(
            [listed().count(), linked.count()] == [self.waiting_count() as usize; 2],
            "each waiting thread is listed once",
        )
    }
}

impl Thread {
    pub(super) fn is_in_waiting_threads(&self) -> bool {
        self.waiting_thread_node.is_linked()
    }
}

impl Inner {
    /// Returns whether a thread has a reason not to sleep. This is C's `binder_has_work`.
    fn has_work(&self, thread: &Thread, do_proc_work: bool) -> bool {
        thread.process_todo
            || thread.looper_need_return
            || (do_proc_work && self.todo.has_process_work())
    }
}

/// Returns whether the current thread has something to read. This is C's `binder_poll`.
pub(crate) fn poll(guard: &mut Guard<'_>, id: ThreadId, table: &PollTable<'_>) -> Result<bool> {
    guard.unlocked(|| {
        table.register();
        table.register_thread(id.index())
    })?;
    guard.threads.is_polled = true;
    guard.threads.note_wait(id);
    let thread = &mut guard.threads.table[id];
    thread.looper.start_polling();
    thread.put_task_if_unneeded();
    notify_pollers_at_deadline(guard, id);

    let thread = &guard.threads[id];
    let deadline = guard.call_deadline(thread);
    Ok(thread.has_deferred_complete
        || guard.has_work(thread, thread.available_for_proc_work())
        || deadline.is_some_and(|(_, deadline)| deadline <= sys::now()))
}

/// Makes sure that the process's pollers are woken by the time that the thread's call times out.
///
/// They share one timer, for the earliest deadline. Each sets it again when it polls after that.
pub(super) fn notify_pollers_at_deadline(guard: &Guard<'_>, id: ThreadId) {
    if let Some((_, deadline)) = guard.call_deadline(&guard.threads[id]) {
        guard.process.pollers.notify_at(deadline);
    }
}

/// Waits until the current thread has something to read.
///
/// `has_room` says whether the read buffer could take a deferred `BR_TRANSACTION_COMPLETE`.
#[inline]
pub(super) fn wait_for_work(
    guard: &mut Guard<'_>,
    id: ThreadId,
    may_block: bool,
    has_room: bool,
) -> Woken {
    let call_deadline = timeout::expire(guard, id);
    guard.threads.note_wait(id);
    let thread = &guard.threads[id];
    let do_proc_work = thread.available_for_proc_work();
    let has_deferred_complete = thread.has_deferred_complete;
    trace::binder_wait_for_work(
        do_proc_work,
        thread.transaction_stack.is_some(),
        thread.todo.is_linked(),
    );
    if do_proc_work {
        if !thread.looper.is_looper() {
            user_error!("waits for the work of its process, but is not a looper");
        }
        priority::restore_default(guard, id);
    }

    let woken = if guard.has_work(&guard.threads[id], do_proc_work) {
        Woken::Work { do_proc_work }
    } else if !may_block || (has_deferred_complete && !has_room) {
        Woken::WouldBlock
    } else {
        sleep_until_work(guard, id, do_proc_work, call_deadline)
    };
    match woken {
        // A deferred completion is what the thread reads when there is nothing better.
        Woken::WouldBlock | Woken::Signal if has_deferred_complete => Woken::Work { do_proc_work },
        _ => woken,
    }
}

/// Sleeps at least once. A thread that is woken for nothing keeps its place in `waiting_threads`.
#[inline]
fn sleep_until_work(
    guard: &mut Guard<'_>,
    id: ThreadId,
    do_proc_work: bool,
    mut deadline: Option<u64>,
) -> Woken {
    let mut idle_since = None;
    let woken = loop {
        if do_proc_work {
            match guard.idle_deadline(id, &mut idle_since) {
                Ok(until) => deadline = until,
                Err(super::pool::TimedOut) => break Woken::IdleTimeout,
            }
            guard.threads.add_waiting(id);
        }
        guard.threads.table[id].is_waiting = true;
        guard.sleep(deadline);
        guard.threads.table[id].is_waiting = false;

        deadline = timeout::expire(guard, id);
        if guard.has_work(&guard.threads[id], do_proc_work) {
            break Woken::Work { do_proc_work };
        } else if current!().signal_pending() {
            break Woken::Signal;
        }
    };
    if do_proc_work {
        guard.threads.remove_waiting(id);
    }
    woken
}
