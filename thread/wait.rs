// SPDX-License-Identifier: GPL-2.0

//! Waiting until there is something to read. This is C's `binder_wait_for_work`.

use core::iter;

use super::{priority, stack::timeout, todo::Todo, ReadBuffer, Thread, ThreadId, Threads};
use crate::{
    collections::{ensure, Links, Lists, Verified},
    process::{Guard, Inner},
    sys::{self, poll::PollTable, prelude::*, trace},
};

/// This stands for the head in the links of `waiting_threads`.
const HEAD: ThreadId = ThreadId::NONE;

/// The threads that sleep until the process has work.
#[derive(Default)]
pub(super) struct WaitingThreads {
    head: Links<ThreadId>,
    len: u32,
}

/// Says why a wait has ended without work.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum NoWork {
    /// The thread has been idle for too long, and is to read `BR_FINISHED`.
    IdleTimeout,
    WouldBlock,
    Signal,
}

impl Lists<ThreadId> for Threads {
    #[inline]
    fn links(&self, link: ThreadId) -> &Links<ThreadId> {
        if link == HEAD {
            return &self.waiting_threads.head;
        }
        &self.table[link].waiting_thread_node
    }

    #[inline]
    fn links_mut(&mut self, link: ThreadId) -> &mut Links<ThreadId> {
        if link == HEAD {
            return &mut self.waiting_threads.head;
        }
        &mut self.table[link].waiting_thread_node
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
    #[inline]
    pub(crate) fn select_thread(&mut self) -> Option<ThreadId> {
        let thread = self.waiting_threads.head.previous()?;
        self.remove_waiting(thread);
        Some(thread)
    }

    /// Adds a thread that is not in `waiting_threads`.
    #[inline]
    fn add_waiting(&mut self, thread: ThreadId) {
        self.link_before(HEAD, thread);
        self.waiting_threads.len += 1;
    }

    /// Takes a thread off `waiting_threads`, if it is there.
    #[inline]
    fn remove_waiting(&mut self, thread: ThreadId) {
        if self.unlink(thread) {
            self.waiting_threads.len -= 1;
        }
    }

    pub(super) fn verify_waiting_threads(&self) -> Verified {
        let next = |link| self.links(link).next().filter(|&next| next != HEAD);
        let listed = || iter::successors(next(HEAD), |&id| next(id)).take(self.len() + 1);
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

    /// Returns whether the thread has a reason not to sleep. This is C's `binder_has_work`.
    fn has_work(&self, do_proc_work: bool, todo: &Todo) -> bool {
        self.process_todo || self.looper_need_return || (do_proc_work && todo.has_process_work())
    }
}

/// Returns whether the current thread has something to read. This is C's `binder_poll`.
#[inline]
pub(crate) fn poll(guard: &mut Guard<'_>, id: ThreadId, table: &PollTable<'_>) -> Result<bool> {
    if table.may_wait() {
        guard.unlocked(|| {
            table.register();
            table.register_thread(id.index())
        })?;
    }
    let inner: &mut Inner = guard;
    inner.threads.is_polled = true;
    let thread = &mut inner.threads.table[id];
    inner.threads.placement.note_wait(thread);
    thread.looper.start_polling();
    thread.put_task_if_unneeded();
    let has_work = thread.has_work(thread.available_for_proc_work(), &inner.todo);
    let is_readable = has_work || thread.has_deferred_complete;
    let deadline = match thread.has_set_timeout {
        true => notify_pollers_at_deadline(guard, id),
        false => None,
    };
    Ok(is_readable || deadline.is_some_and(|deadline| deadline <= sys::now()))
}

/// Makes sure that the process's pollers are woken by the time that the thread's call times out.
///
/// They share one timer, for the earliest deadline. Each sets it again when it polls after that.
/// Returns the call's deadline, if it has one.
#[cold]
pub(super) fn notify_pollers_at_deadline(guard: &Guard<'_>, id: ThreadId) -> Option<u64> {
    let (_, deadline) = guard.call_deadline(&guard.threads[id])?;
    guard.process.pollers.notify_at(deadline);
    Some(deadline)
}

/// Waits until the current thread has something to read. Returns whether it is to read the process's
/// `todo` after its own.
///
/// A deferred `BR_TRANSACTION_COMPLETE` is no reason to stop waiting, unless `read_buffer` could not
/// take it along with other work.
#[inline]
pub(super) fn wait_for_work(
    guard: &mut Guard<'_>,
    id: ThreadId,
    may_block: bool,
    read_buffer: &ReadBuffer,
) -> Result<bool, NoWork> {
    let process = guard.process;
    let mut deadline = None;
    let mut inner: &mut Inner = guard;
    let mut thread = &mut inner.threads.table[id];
    inner.threads.placement.note_wait(thread);
    if thread.has_set_timeout {
        deadline = timeout::expire(guard, id);
        inner = guard;
        thread = &mut inner.threads.table[id];
    }
    let do_proc_work = thread.available_for_proc_work();
    trace::binder_wait_for_work(
        do_proc_work,
        thread.transaction_stack.is_some(),
        thread.todo.is_linked(),
    );
    if do_proc_work {
        if !thread.looper.is_looper() {
            user_error!("waits for the work of its process, but is not a looper");
        }
        if !thread.has_own_priority(process.default_priority) {
            priority::restore_default(guard, id);
            inner = guard;
            thread = &mut inner.threads.table[id];
        }
    }

    if thread.has_work(do_proc_work, &inner.todo) {
        return Ok(do_proc_work);
    }
    let has_deferred_complete = thread.has_deferred_complete;
    let slept = if !may_block || (has_deferred_complete && !read_buffer.has_room()) {
        Err(NoWork::WouldBlock)
    } else {
        sleep_until_work(guard, id, do_proc_work, deadline)
    };
    match slept {
        // A deferred completion is what the thread reads when there is nothing better.
        Err(NoWork::WouldBlock | NoWork::Signal) if has_deferred_complete => Ok(do_proc_work),
        _ => slept.map(|()| do_proc_work),
    }
}

/// Sleeps at least once. A thread that is woken for nothing keeps its place in `waiting_threads`.
#[inline]
fn sleep_until_work(
    guard: &mut Guard<'_>,
    id: ThreadId,
    do_proc_work: bool,
    mut deadline: Option<u64>,
) -> Result<(), NoWork> {
    let mut idle_since = None;
    let mut is_listed = false;
    let woken = loop {
        if do_proc_work {
            match guard.idle_deadline(id, &mut idle_since) {
                Ok(until) => deadline = until,
                Err(super::pool::TimedOut) => break Err(NoWork::IdleTimeout),
            }
            if !is_listed {
                guard.threads.add_waiting(id);
            }
        }
        guard.threads.table[id].is_waiting = true;
        guard.sleep(deadline);
        let inner: &mut Inner = guard;
        let thread = &mut inner.threads.table[id];
        thread.is_waiting = false;
        is_listed = thread.is_in_waiting_threads();

        let mut has_work = thread.has_work(do_proc_work, &inner.todo);
        if thread.has_set_timeout {
            deadline = timeout::expire(guard, id);
            has_work = guard.threads[id].has_work(do_proc_work, &guard.todo);
        }
        if has_work {
            break Ok(());
        } else if current!().signal_pending() {
            break Err(NoWork::Signal);
        }
    };
    if is_listed {
        guard.threads.remove_waiting(id);
    }
    woken
}
