// SPDX-License-Identifier: GPL-2.0

//! What there is to read, and waking someone to read it.

use crate::{
    death::NoticeId,
    defs::{priority::Priority, Kind},
    node::NodeId,
    process::{Held, Locked, State},
    sys,
    table::{Id, Queue, Queues},
    thread::{Completion, IncomingId, ThreadId},
    transaction::buffer::BufferId,
};

pub(crate) type Works = Queues<Work, 9>;
pub(crate) type WorkId = Id<Work>;

/// The work of the process as a whole.
pub(crate) const FOR_ANY_THREAD: Queue<Work> = Queue::nth(0);

/// An entry of a queue. A node, a notice and a thread keep theirs for life, so that queueing them
/// cannot fail. The others are destroyed when they are read.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Work {
    /// The head of a queue, or the entry that a call has set aside for its answer.
    #[default]
    Nothing,
    /// A call or a reply.
    Message(BufferId),
    /// In the entry that its node keeps for that.
    Oneway(BufferId),
    Completion(Completion),
    /// An accepted call will get no reply. Holds the `BR_` code.
    Failure(u32),
    /// A send has been refused, which stops the thread's writes until it is read.
    SendError(u32),
    /// Likewise for another command. Holds the errno.
    CommandError(i32),
    Node(NodeId),
    Notice(NoticeId),
}

impl Work {
    pub(crate) fn message(self) -> Option<BufferId> {
        match self {
            Self::Message(buffer) | Self::Oneway(buffer) => Some(buffer),
            _ => None,
        }
    }

    pub(super) fn node(&self) -> Option<NodeId> {
        match *self {
            Self::Node(node) => Some(node),
            _ => None,
        }
    }
}

impl State {
    /// An entry for a message. The caller has made room for one, unless the message is oneway.
    pub(crate) fn entry_for(&mut self, id: BufferId) -> Option<WorkId> {
        let buffer = &self.buffers[id];
        let Some(node) = buffer.node.filter(|_| buffer.header.kind == Kind::Oneway) else {
            return self.works.create(Work::Message(id)).ok();
        };
        let entry = self.nodes[node].oneway.entry()?;
        self.works[entry] = Work::Oneway(id);
        Some(entry)
    }

    fn push_message(&mut self, thread: ThreadId, message: BufferId) {
        if let Some(entry) = self.entry_for(message) {
            self.threads.table[thread]
                .inbox
                .push(&mut self.works, entry);
        }
    }

    /// Takes an entry out of its queue, and destroys it unless something keeps it for life.
    #[inline(always)]
    pub(crate) fn take_work(&mut self, entry: WorkId) -> Work {
        let work = self.works.dequeue(entry);
        if let Work::Message(_) | Work::Completion(_) | Work::Failure(_) = work {
            self.works.destroy_loose(entry);
        }
        work
    }
}

impl Held<'_> {
    /// Queues work for whichever thread comes first, and wakes one.
    #[inline]
    pub(crate) fn queue_for_process(&mut self, work: WorkId) {
        self.works.push_back(FOR_ANY_THREAD, work);
        self.wake_any();
    }

    #[inline(always)]
    pub(crate) fn wake_any(&mut self) {
        if self.threads.idle_count() != 0 || self.threads.is_polled {
            self.wake_one();
        }
    }

    #[inline(never)]
    fn wake_one(&mut self) {
        match self.threads.take_idle() {
            Some(thread) => self.wake(thread),
            None => self.process.pollers.notify(),
        }
    }

    /// Gives a call to a thread, with the priority to handle it at. The caller wakes the thread, and
    /// first settles its priority if this returns true. Needs room for an entry.
    #[inline(always)]
    pub(crate) fn hand_to(
        &mut self,
        id: ThreadId,
        message: BufferId,
        call: Option<IncomingId>,
        priority: Priority,
    ) -> bool {
        let state = self.state();
        let thread = &mut state.threads.table[id];
        let before = thread.borrow_priority(priority);
        if let Some(call) = call {
            state.calls.hand(call, thread.tid, before);
        }
        thread.giving_way.note_sender(sys::current_cpu());
        let is_unsettled = thread.is_unsettled();
        if !thread.inbox.offer(&state.works, message) {
            state.push_message(id, message);
        }
        is_unsettled
    }

    pub(crate) fn wake(&self, thread: ThreadId) {
        self.threads[thread].wake(self.process, false);
    }
}

impl Locked<'_> {
    /// For a sender that is about to wait for `thread`. A wake-up is the longest step of a call, so
    /// the process's other callers are not kept waiting for it.
    #[inline(always)]
    pub(crate) fn unlock_and_wake(self, thread: ThreadId) {
        let (process, thread) = (self.process, &self.threads[thread]);
        thread.wake_pollers(process);
        if let Some(task) = thread.sleeper().cloned() {
            process.waker.unlock_and_wake(self, &task);
        }
    }

    /// Makes every waiting thread look again at why it waits.
    pub(crate) fn wake_sleepers(&mut self) {
        self.for_each(
            |state, last| state.threads.after(last),
            |process, thread| process.threads[thread].end_sleep(process.process, false),
        );
    }

    /// Makes every thread return from its present or next read. It wakes no poller.
    pub(crate) fn flush(&mut self) {
        self.for_each(
            |state, last| state.threads.after(last),
            |process, thread| {
                process.threads.table[thread].must_return = true;
                process.threads[thread].end_sleep(process.process, false);
            },
        );
    }
}
