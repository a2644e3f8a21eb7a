// SPDX-License-Identifier: GPL-2.0

//! The lists of work that is waiting to be read, and whom new work wakes.
//!
//! There are three kinds of list, as in the C driver:
//!
//! - A thread's `todo` has what only that thread may read: its completions and errors, its replies,
//!   and a call that was given to it.
//! - The process's `todo` has what any thread may read that is available for it, which means that
//!   its transaction stack and its own `todo` are empty.
//! - A node's `async_todo` has the oneway calls that wait for an earlier one to be freed.
//!
//! A piece of [`Work`] is linked through its own record, like C's `binder_work`. So it is in one
//! list at most, and queuing it cannot fail.
//!
//! # Wake-ups
//!
//! Work for a thread wakes that thread. Work for the process takes one thread off `waiting_threads`
//! and wakes it, or wakes the pollers if none waits. Both happen under the lock under which a reader
//! decides to sleep, so no wake-up is lost; only the wake-up itself follows the unlock.
//!
//! A thread that polls has a wait queue of its own, so its work wakes no other poller. Its
//! completions wake that queue only if they are still unread when its ioctl ends.
//!
//! One wake-up may stand for several pieces of work, and the woken thread may read only one. So a
//! thread that ends a read with work left in the process's `todo` wakes the next.

use super::{Thread, ThreadId};
use crate::{
    collections::{ensure, Id, Links, Lists, Slab, TaggedId, Verified},
    death::NotificationId,
    defs::{br, limits::Limit, tf, Kind},
    node::NodeId,
    process::{for_each, ChargeTo, Guard, Inner, Wakeups},
    record::{counters::Counted, failure::TransactionError},
    sys::wait::WakeKind,
    thread::stack::{self, OutgoingId},
    transaction::buffer::{self, BufferId},
};

pub(crate) type CompletionId = Id<Completion>;

/// Something that a thread can read, named by the record that it is linked through.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Work {
    /// `BR_TRANSACTION` or `BR_REPLY`.
    Transaction(BufferId),
    /// `BR_TRANSACTION_COMPLETE`, or a warning in its place.
    Completion(CompletionId),
    /// A call that had been accepted will get no reply.
    ReplyError(OutgoingId),
    /// A command of this thread has failed.
    ReturnError(ThreadId),
    /// The owner may have to take or drop a reference to this node.
    Node(NodeId),
    /// A death or freeze notification, or the confirmation that one is cleared.
    Notification(NotificationId),
}

/// Names one of a process's lists of work.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TodoList {
    Process,
    Thread(ThreadId),
    Async(NodeId),
}

/// A [`TodoList`] or a [`Work`], which is what can be next to a piece of work in its list.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Link(TaggedId);

/// The tags of a [`Link`], of which the first six are for work.
mod tag {
    pub(super) const TRANSACTION: u8 = 0;
    pub(super) const COMPLETION: u8 = 1;
    pub(super) const REPLY_ERROR: u8 = 2;
    pub(super) const RETURN_ERROR: u8 = 3;
    pub(super) const NODE: u8 = 4;
    pub(super) const NOTIFICATION: u8 = 5;
    pub(super) const PROCESS_TODO: u8 = 6;
    pub(super) const THREAD_TODO: u8 = 7;
    pub(super) const ASYNC_TODO: u8 = 8;
}

/// The process's `todo`, and the work that has no other record.
#[derive(Default)]
pub(crate) struct Todo {
    process: Links<Link>,
    completions: Slab<Completion>,
}

/// The work that tells a sender that the driver is done with its transaction.
#[derive(Default)]
pub(crate) struct Completion {
    kind: CompletionKind,
    links: Links<Link>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum CompletionKind {
    #[default]
    Complete,
    OnewaySpamSuspect,
    PendingFrozen,
    /// A reply has failed. Only the caller is told why, but the sender's commands stop all the same.
    FailedReply,
}

/// The work that tells a thread why its command has failed.
#[derive(Default)]
pub(super) struct ReturnError {
    /// This is a `BR_` code.
    pub(super) code: u32,
    /// This is the argument of `BR_ERROR`.
    pub(super) errno: i32,
    links: Links<Link>,
}

impl From<Work> for Link {
    fn from(work: Work) -> Self {
        Self(match work {
            Work::Transaction(id) => id.tagged(tag::TRANSACTION),
            Work::Completion(id) => id.tagged(tag::COMPLETION),
            Work::ReplyError(id) => id.tagged(tag::REPLY_ERROR),
            Work::ReturnError(id) => id.tagged(tag::RETURN_ERROR),
            Work::Node(id) => id.tagged(tag::NODE),
            Work::Notification(id) => id.tagged(tag::NOTIFICATION),
        })
    }
}

impl From<TodoList> for Link {
    fn from(list: TodoList) -> Self {
        Self(match list {
            TodoList::Process => Id::<Todo>::NONE.tagged(tag::PROCESS_TODO),
            TodoList::Thread(id) => id.tagged(tag::THREAD_TODO),
            TodoList::Async(id) => id.tagged(tag::ASYNC_TODO),
        })
    }
}

impl Link {
    /// Returns the work, or `None` for the head of a list.
    pub(crate) fn work(self) -> Option<Work> {
        let Self(link) = self;
        match link.tag() {
            tag::TRANSACTION => Some(Work::Transaction(link.id())),
            tag::COMPLETION => Some(Work::Completion(link.id())),
            tag::REPLY_ERROR => Some(Work::ReplyError(link.id())),
            tag::RETURN_ERROR => Some(Work::ReturnError(link.id())),
            tag::NODE => Some(Work::Node(link.id())),
            tag::NOTIFICATION => Some(Work::Notification(link.id())),
            _ => None,
        }
    }
}

impl Lists<Link> for Inner {
    #[inline(always)]
    fn links(&self, Link(link): Link) -> &Links<Link> {
        match link.tag() {
            tag::TRANSACTION => &self.buffers[link.id()].work,
            tag::COMPLETION => &self.todo.completions[link.id()].links,
            tag::REPLY_ERROR => &self.calls.outgoing()[link.id()].work,
            tag::RETURN_ERROR => &self.threads[link.id()].return_error.links,
            tag::NODE => &self.nodes[link.id()].work,
            tag::NOTIFICATION => &self.notifications[link.id()].work,
            tag::THREAD_TODO => &self.threads[link.id()].todo,
            tag::ASYNC_TODO => &self.nodes[link.id()].async_todo,
            _ => &self.todo.process,
        }
    }

    #[inline(always)]
    fn links_mut(&mut self, Link(link): Link) -> &mut Links<Link> {
        match link.tag() {
            tag::TRANSACTION => self.buffers.work_mut(link.id()),
            tag::COMPLETION => &mut self.todo.completions[link.id()].links,
            tag::REPLY_ERROR => self.calls.work_mut(link.id()),
            tag::RETURN_ERROR => &mut self.threads.table[link.id()].return_error.links,
            tag::NODE => self.nodes.work_mut(link.id()),
            tag::NOTIFICATION => self.notifications.work_mut(link.id()),
            tag::THREAD_TODO => &mut self.threads.table[link.id()].todo,
            tag::ASYNC_TODO => self.nodes.async_todo_mut(link.id()),
            _ => &mut self.todo.process,
        }
    }
}

impl Todo {
    pub(crate) fn has_process_work(&self) -> bool {
        self.process.is_linked()
    }

    pub(crate) fn unread_completions(&self) -> usize {
        self.completions.len()
    }

    /// Frees the table of a process that has no thread left.
    pub(crate) fn shrink(&mut self) {
        self.completions.shrink();
    }
}

impl CompletionKind {
    /// Returns the `BR_` code for it.
    pub(crate) fn code(self) -> u32 {
        match self {
            Self::Complete | Self::FailedReply => br::TRANSACTION_COMPLETE,
            Self::OnewaySpamSuspect => br::ONEWAY_SPAM_SUSPECT,
            Self::PendingFrozen => br::TRANSACTION_PENDING_FROZEN,
        }
    }
}

impl Thread {
    /// Returns the first work in the thread's `todo`.
    pub(crate) fn first_work(&self) -> Option<Work> {
        self.todo.next()?.work()
    }

    pub(crate) fn available_for_proc_work(&self) -> bool {
        self.transaction_stack.is_none() && !self.todo.is_linked()
    }

    /// Clears `process_todo` if the thread's `todo` is empty.
    pub(super) fn update_process_todo(&mut self) {
        self.process_todo &= self.todo.is_linked();
    }

    #[inline(always)]
    fn wake(&self, id: ThreadId, kind: WakeKind, wakeups: &mut Wakeups) {
        if let Some(task) = self.task.as_ref().filter(|_| self.is_waiting) {
            wakeups.add_task(task, kind);
        }
        if self.looper.is_polling() {
            wakeups.add_polling_thread(id);
        }
    }
}

impl Inner {
    #[inline]
    pub(crate) fn first_work(&self, list: TodoList) -> Option<Work> {
        self.links(list.into()).next()?.work()
    }

    /// Returns what follows `work` in its list. Returns `None` also if `work` no longer exists.
    pub(crate) fn work_after(&self, work: Work) -> Option<Work> {
        let exists = match work {
            Work::Transaction(id) => self.buffers.get(id).is_some(),
            Work::Completion(id) => self.todo.completions.get(id).is_some(),
            Work::ReplyError(id) => self.calls.outgoing().get(id).is_some(),
            Work::ReturnError(id) => self.threads.get(id).is_some(),
            Work::Node(id) => self.nodes.get(id).is_some(),
            Work::Notification(id) => self.notifications.get(id).is_some(),
        };
        exists.then(|| self.links(work.into()).next()?.work())?
    }

    /// Appends `work`, which is in no list, to `list`. This wakes nobody.
    #[inline(always)]
    pub(crate) fn enqueue(&mut self, list: TodoList, work: Work) {
        self.link_before(list.into(), work.into());
    }

    /// Takes `work` out of its list, if it is in one.
    #[inline(always)]
    pub(crate) fn dequeue(&mut self, work: Work) {
        if let Work::Node(node) = work {
            self.nodes.set_requeued(node, false);
        }
        self.unlink(work.into());
    }

    /// Moves `work`, from wherever it is, in front of a completion that has not been read.
    pub(crate) fn move_before_completion(&mut self, completion: CompletionId, work: Work) {
        self.dequeue(work);
        self.link_before(Work::Completion(completion).into(), work.into());
    }

    /// Appends `work` to a thread's `todo`, and wakes the thread.
    #[inline(always)]
    pub(crate) fn enqueue_thread_work(&mut self, id: ThreadId, work: Work, kind: WakeKind) {
        self.enqueue(TodoList::Thread(id), work);
        let thread = &mut self.threads.table[id];
        thread.process_todo = true;
        thread.wake(id, kind, &mut self.wakeups);
    }

    /// Appends `work` to the process's `todo`, and wakes a thread for it.
    #[inline]
    pub(crate) fn enqueue_process_work(&mut self, work: Work) {
        self.enqueue(TodoList::Process, work);
        self.wake_for_process_work();
    }

    /// Wakes a thread, whether it sleeps in a read or in `poll`.
    pub(crate) fn wake_thread(&mut self, id: ThreadId, kind: WakeKind) {
        self.threads[id].wake(id, kind, &mut self.wakeups);
    }

    /// Wakes a thread to read the process's `todo`. This is C's `binder_wakeup_proc_ilocked`.
    #[inline]
    pub(crate) fn wake_for_process_work(&mut self) {
        match self.threads.select_thread() {
            Some(thread) => self.wake_thread(thread, WakeKind::Async),
            None if self.threads.is_polled => self.wakeups.add_pollers(),
            None => {}
        }
    }

    /// Makes a thread that sleeps in a read look again at why it waits. This wakes no poller.
    fn interrupt_wait(&mut self, thread: ThreadId) {
        let thread = &self.threads[thread];
        if let Some(task) = thread.task.as_ref().filter(|_| thread.is_waiting) {
            self.wakeups.add_task(task, WakeKind::Async);
        }
    }

    /// Has the current thread read `code`, and run no more commands until it has.
    ///
    /// `errno` is read too if `code` is `BR_ERROR`.
    #[cold]
    pub(crate) fn set_return_error(&mut self, id: ThreadId, code: u32, errno: i32) {
        let thread = &mut self.threads.table[id];
        thread.has_unread_error = true;
        thread.return_error.code = code;
        thread.return_error.errno = errno;
        self.enqueue_thread_work(id, Work::ReturnError(id), WakeKind::Async);
    }

    /// Returns the `BR_` code of a thread's [`Work::ReturnError`].
    pub(crate) fn return_error_code(&self, thread: ThreadId) -> u32 {
        self.threads[thread].return_error.code
    }

    /// Says how the current thread's send has ended, and makes its completion a reason not to wait.
    #[inline]
    pub(crate) fn complete(
        &mut self,
        id: ThreadId,
        completion: CompletionId,
        kind: CompletionKind,
    ) {
        if kind != CompletionKind::Complete {
            self.todo.completions[completion].kind = kind;
        }
        let thread = &mut self.threads.table[id];
        thread.has_unread_error = kind == CompletionKind::FailedReply;
        thread.process_todo = true;
    }

    /// Completes a reply that has been sent with these flags.
    pub(crate) fn complete_reply(&mut self, id: ThreadId, completion: CompletionId, flags: u32) {
        let may_defer = |thread: &Thread| {
            thread.first_work() == Some(Work::Completion(completion))
                && !thread.has_deferred_complete
                && !thread.looper.is_polling()
        };
        if flags & tf::DEFER_COMPLETE != 0 && may_defer(&self.threads[id]) {
            self.remove_completion(completion);
            self.threads.table[id].has_deferred_complete = true;
        } else {
            self.complete(id, completion, CompletionKind::Complete);
        }
    }

    /// Takes a completion out of its thread's `todo`, and frees it.
    #[inline(always)]
    pub(crate) fn remove_completion(&mut self, completion: CompletionId) -> CompletionKind {
        self.dequeue(Work::Completion(completion));
        let kind = self.todo.completions.remove_with(completion, |it| it.kind);
        kind.unwrap_or_default()
    }

    pub(crate) fn verify_todo(&self) -> Verified {
        let completions = &self.todo.completions;
        completions.verify()?;
        let is_queued = |id| completions[id].links.is_linked();
        ensure(completions.ids().all(is_queued), "a completion is queued")?;

        let verify = |link| ensure(self.is_consistent(link), "each list of work is a ring");
        for id in self.threads.ids() {
            verify(TodoList::Thread(id).into())?;
            verify(Work::ReturnError(id).into())?;
        }
        for id in self.nodes.ids() {
            verify(TodoList::Async(id).into())?;
            verify(Work::Node(id).into())?;
        }
        for id in completions.ids() {
            verify(Work::Completion(id).into())?;
        }
        for id in self.buffers.ids() {
            verify(Work::Transaction(id).into())?;
        }
        for id in self.calls.outgoing().ids() {
            verify(Work::ReplyError(id).into())?;
        }
        for id in self.notifications.ids() {
            verify(Work::Notification(id).into())?;
        }
        verify(TodoList::Process.into())
    }
}

/// Queues the completion of a send that the current thread is about to make.
///
/// It is queued before the send, so that the reply cannot get ahead of it. It is no reason to stop
/// waiting until [`Inner::complete`] makes it one.
#[inline(always)]
pub(crate) fn enqueue_completion(
    guard: &mut Guard<'_>,
    thread: ThreadId,
) -> Result<CompletionId, TransactionError> {
    let (inner, slot) = guard.reserve(ChargeTo::Current, |inner| &mut inner.todo.completions)?;
    Limit::UnreadResults.check(slot.index())?;
    let completion = inner.todo.completions.insert(slot, Completion::default());
    inner.enqueue(TodoList::Thread(thread), Work::Completion(completion));
    inner.counters.created(Counted::Completion);
    Ok(completion)
}

/// Makes every thread that sleeps in a read look again at why it waits.
pub(crate) fn wake_all_threads(guard: &mut Guard<'_>) {
    for_each(
        guard,
        |inner, last| inner.threads.after(last),
        |guard, thread| guard.interrupt_wait(thread),
    );
}

/// Makes every thread return from its present or next read. This is C's `binder_deferred_flush`.
pub(crate) fn flush(guard: &mut Guard<'_>) {
    for_each(
        guard,
        |inner, last| inner.threads.after(last),
        |guard, thread| {
            guard.threads.table[thread].looper_need_return = true;
            guard.interrupt_wait(thread);
        },
    );
}

/// Disposes of the work that an exiting thread has not read. This is C's `binder_release_work`.
///
/// Whatever another thread can do in its place moves to the process's `todo`.
pub(super) fn release_thread_work(guard: &mut Guard<'_>, thread: ThreadId, was_in_call: bool) {
    while let Some(work) = guard.threads[thread].first_work() {
        guard.dequeue(work);
        match work {
            // A thread that is in a call gets only nested calls, which no other thread may take.
            Work::Transaction(id)
                if was_in_call || guard.buffers[id].header.kind == Kind::Reply =>
            {
                buffer::discard(guard, id, TransactionError::Died);
            }
            Work::Transaction(id) => guard.requeue(id),
            Work::Completion(id) => _ = guard.remove_completion(id),
            Work::ReplyError(id) => stack::release_failed(guard, id),
            Work::ReturnError(_) => {}
            Work::Node(node) => {
                guard.enqueue_process_work(work);
                guard.nodes.set_requeued(node, true);
            }
            Work::Notification(id) => guard.remove_notification(id),
        }
        guard.cond_resched_lock();
    }
}
