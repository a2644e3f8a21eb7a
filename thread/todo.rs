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
//! A thread that polls has a wait queue of its own, so its work wakes no other poller.
//!
//! One wake-up may stand for several pieces of work, and the woken thread may read only one. So a
//! thread that ends a read with work left in the process's `todo` wakes the next.

use super::{Thread, ThreadId};
use crate::{
    collections::{ensure, Id, Links, Lists, Slab, Verified},
    death::NotificationId,
    defs::{br, limits::Limit, tf, Kind},
    node::NodeId,
    process::{for_each, ChargeTo, Guard, Inner},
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
// Nesting the two enums would make it larger, and every record has two of these.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Link {
    Transaction(BufferId),
    Completion(CompletionId),
    ReplyError(OutgoingId),
    ReturnError(ThreadId),
    Node(NodeId),
    Notification(NotificationId),
    ProcessTodo,
    ThreadTodo(ThreadId),
    AsyncTodo(NodeId),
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
        match work {
            Work::Transaction(id) => Self::Transaction(id),
            Work::Completion(id) => Self::Completion(id),
            Work::ReplyError(id) => Self::ReplyError(id),
            Work::ReturnError(id) => Self::ReturnError(id),
            Work::Node(id) => Self::Node(id),
            Work::Notification(id) => Self::Notification(id),
        }
    }
}

impl From<TodoList> for Link {
    fn from(list: TodoList) -> Self {
        match list {
            TodoList::Process => Self::ProcessTodo,
            TodoList::Thread(id) => Self::ThreadTodo(id),
            TodoList::Async(id) => Self::AsyncTodo(id),
        }
    }
}

impl Link {
    /// Returns the work, or `None` for the head of a list.
    pub(crate) fn work(self) -> Option<Work> {
        match self {
            Self::Transaction(id) => Some(Work::Transaction(id)),
            Self::Completion(id) => Some(Work::Completion(id)),
            Self::ReplyError(id) => Some(Work::ReplyError(id)),
            Self::ReturnError(id) => Some(Work::ReturnError(id)),
            Self::Node(id) => Some(Work::Node(id)),
            Self::Notification(id) => Some(Work::Notification(id)),
            Self::ProcessTodo | Self::ThreadTodo(_) | Self::AsyncTodo(_) => None,
        }
    }
}

impl Lists<Link> for Inner {
    #[inline(always)]
    fn links(&self, link: Link) -> &Links<Link> {
        match link {
            Link::Transaction(id) => &self.buffers[id].work,
            Link::Completion(id) => &self.todo.completions[id].links,
            Link::ReplyError(id) => &self.calls.outgoing()[id].work,
            Link::ReturnError(id) => &self.threads[id].return_error.links,
            Link::Node(id) => &self.nodes[id].work,
            Link::Notification(id) => &self.notifications[id].work,
            Link::ProcessTodo => &self.todo.process,
            Link::ThreadTodo(id) => &self.threads[id].todo,
            Link::AsyncTodo(id) => &self.nodes[id].async_todo,
        }
    }

    #[inline(always)]
    fn links_mut(&mut self, link: Link) -> &mut Links<Link> {
        match link {
            Link::Transaction(id) => self.buffers.work_mut(id),
            Link::Completion(id) => &mut self.todo.completions[id].links,
            Link::ReplyError(id) => self.calls.work_mut(id),
            Link::ReturnError(id) => &mut self.threads.table[id].return_error.links,
            Link::Node(id) => self.nodes.work_mut(id),
            Link::Notification(id) => self.notifications.work_mut(id),
            Link::ProcessTodo => &mut self.todo.process,
            Link::ThreadTodo(id) => &mut self.threads.table[id].todo,
            Link::AsyncTodo(id) => self.nodes.async_todo_mut(id),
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
        self.link_before(Link::Completion(completion), work.into());
    }

    /// Appends `work` to a thread's `todo`, as a reason to stop waiting. The caller wakes the thread.
    #[inline(always)]
    pub(crate) fn enqueue_thread_work(&mut self, thread: ThreadId, work: Work) {
        self.enqueue(TodoList::Thread(thread), work);
        self.threads.table[thread].process_todo = true;
    }

    /// Appends `work` to the process's `todo`, and wakes a thread for it.
    pub(crate) fn enqueue_process_work(&mut self, work: Work) {
        self.enqueue(TodoList::Process, work);
        self.wake_for_process_work();
    }

    /// Wakes a thread, whether it sleeps in a read or in `poll`.
    #[inline(always)]
    pub(crate) fn wake_thread(&mut self, id: ThreadId, kind: WakeKind) {
        let thread = &self.threads[id];
        if let Some(task) = thread.task.as_ref().filter(|_| thread.is_waiting) {
            self.wakeups.add_task(task, kind);
        }
        if thread.looper.is_polling() {
            self.wakeups.add_polling_thread(id);
        }
    }

    /// Clears the thread's `process_todo` if its `todo` is empty.
    pub(super) fn update_process_todo(&mut self, thread: ThreadId) {
        let thread = &mut self.threads.table[thread];
        thread.process_todo &= thread.todo.is_linked();
    }

    /// Wakes a thread to read the process's `todo`. This is C's `binder_wakeup_proc_ilocked`.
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
        self.enqueue_thread_work(id, Work::ReturnError(id));
        self.wake_thread(id, WakeKind::Async);
    }

    /// Returns the `BR_` code of a thread's [`Work::ReturnError`].
    pub(crate) fn return_error_code(&self, thread: ThreadId) -> u32 {
        self.threads[thread].return_error.code
    }

    /// Says how a send has ended, and makes its completion a reason for the thread to stop waiting.
    pub(crate) fn complete(
        &mut self,
        id: ThreadId,
        completion: CompletionId,
        kind: CompletionKind,
    ) {
        self.todo.completions[completion].kind = kind;
        let thread = &mut self.threads.table[id];
        thread.has_unread_error = kind == CompletionKind::FailedReply;
        thread.process_todo = true;
        self.wake_thread(id, WakeKind::Async);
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
    #[inline]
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
            verify(Link::ThreadTodo(id))?;
            verify(Link::ReturnError(id))?;
        }
        for id in self.nodes.ids() {
            verify(Link::AsyncTodo(id))?;
            verify(Link::Node(id))?;
        }
        for id in completions.ids() {
            verify(Link::Completion(id))?;
        }
        for id in self.buffers.ids() {
            verify(Link::Transaction(id))?;
        }
        for id in self.calls.outgoing().ids() {
            verify(Link::ReplyError(id))?;
        }
        for id in self.notifications.ids() {
            verify(Link::Notification(id))?;
        }
        verify(Link::ProcessTodo)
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
    Limit::UnreadResults.check(inner.todo.completions.len())?;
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
            Work::Transaction(id) => guard.enqueue_for_process(id),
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
