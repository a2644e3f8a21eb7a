// SPDX-License-Identifier: GPL-2.0

//! What there is to read, and waking someone to read it.

use crate::{
    buffer::BufferId,
    node::NodeId,
    notice::NoticeId,
    process::{Locked, State},
    table::Id,
    thread::ThreadId,
};

pub(crate) type WorkId = Id<Work>;

/// An entry of a queue. A node, a notice and a thread keep theirs for life, so that queueing them
/// cannot fail. The others are destroyed when they are read.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Work {
    /// The head of a queue, or the entry that a call has set aside for its answer.
    #[default]
    Nothing,
    /// A call, a oneway call or a reply.
    Message(BufferId),
    /// A send has been accepted. Holds the `BR_` code.
    Completion(u32),
    /// An accepted call will get no reply. Holds the `BR_` code.
    Failure(u32),
    /// A send has been refused, which stops the thread's writes until it is read.
    SendError(u32),
    /// Likewise for another command. Holds the errno.
    CommandError(i32),
    Node(NodeId),
    Notice(NoticeId),
    /// Only in the queue of idle threads.
    Idle(ThreadId),
}

impl Work {
    pub(crate) fn message(self) -> Option<BufferId> {
        match self {
            Self::Message(buffer) => Some(buffer),
            _ => None,
        }
    }
}

impl State {
    /// Takes the thread that went idle last, whose caches are the warmest.
    #[inline]
    pub(crate) fn take_idle_thread(&mut self) -> Option<ThreadId> {
        let entry = self.works.front(self.idle)?;
        self.works.dequeue(entry);
        match self.works[entry] {
            Work::Idle(thread) => Some(thread),
            _ => None,
        }
    }

    /// Queues work that is worth ending a wait for, but wakes nobody yet.
    #[inline]
    pub(crate) fn queue_for_thread(&mut self, thread: ThreadId, work: WorkId) {
        let thread = &mut self.threads[thread];
        thread.is_urged = true;
        self.works.push_back(thread.todo, work);
    }
}

impl Locked<'_> {
    /// Queues work for whichever thread comes first, and wakes one.
    pub(crate) fn queue_for_process(&mut self, work: WorkId) {
        let todo = self.todo;
        self.works.push_back(todo, work);
        self.wake_any();
    }

    pub(crate) fn wake_any(&mut self) {
        match self.take_idle_thread() {
            Some(thread) => self.wake(thread, false),
            None if self.is_polled => self.process.pollers.notify(),
            None => {}
        }
    }

    /// `sync` says that the current thread is about to sleep.
    #[inline]
    pub(crate) fn wake(&self, thread: ThreadId, sync: bool) {
        let thread = &self.threads[thread];
        if let (true, Some(task)) = (thread.is_sleeping, &thread.task) {
            self.process.waker.wake(task, sync);
        }
        if thread.looper.is_polling() {
            self.process.pollers.notify();
        }
    }

    /// Makes every waiting thread look again at why it waits. Drops the lock now and then.
    pub(crate) fn wake_sleepers(&mut self) {
        self.for_each(
            |state, last| state.threads.after(last),
            |process, thread| process.wake(thread, false),
        );
    }

    /// Makes every thread return from its present or next read. Drops the lock now and then.
    pub(crate) fn flush(&mut self) {
        self.for_each(
            |state, last| state.threads.after(last),
            |process, thread| {
                process.threads[thread].must_return = true;
                process.wake(thread, false);
            },
        );
    }
}
