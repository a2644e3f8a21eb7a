// SPDX-License-Identifier: GPL-2.0

//! Queueing a finished message for the right thread.
//!
//! From that moment the receiver may read and free it, so each `send` only returns the code of the
//! sender's completion.

use kernel::sync::Arc;

use super::draft::Draft;
use crate::{
    buffer::BufferId,
    defs::{br, tf},
    failure::Cause,
    node::NodeId,
    process::{Locked, Process},
    sys::trace,
    thread::{CallLink, Caller, Holding, OutgoingId, ThreadId},
    work::{Work, WorkId},
};

/// An update looks at this many waiting calls for the one that it replaces, with the lock held.
const UPDATE_REACH: usize = 8192;

impl Draft<'_> {
    /// `waiter` is a call of the same chain for which a thread of the receiver waits.
    #[inline(always)]
    pub(super) fn send_call(
        mut self,
        sender: &Arc<Process>,
        frame: OutgoingId,
        waiter: Option<&CallLink>,
    ) -> Result<u32, Cause> {
        let mut receiver = self.receiver.lock();
        while receiver.make_room(|state| state.works.room(), 1)?
            || receiver.make_room(|state| &mut state.incoming, 1)?
        {}
        self.check_accepted(&receiver)?;
        if receiver.freezer.is_frozen {
            receiver.freezer.got_call = true;
            return Err(Cause::Frozen);
        }
        let waiting = waiter.map(|link| receiver.waiting_thread(link).ok_or(Cause::Died));
        let waiting = waiting.transpose()?;

        let work = receiver.works.create(Work::Message(self.buffer))?;
        let call = receiver.incoming.claim()?;
        let buffer = self.hand_in(&mut receiver, work);
        buffer.call = Some(call);
        let (header, node, size) = (buffer.header, buffer.node, buffer.layout.data);
        let node = node.map_or(0, |node| receiver.nodes[node].id);
        let record = &mut receiver.incoming[call];
        (record.header, record.buffer) = (header, self.buffer);
        (record.node, record.data_size) = (node, size);
        record.caller = Caller::new(CallLink {
            process: sender.clone(),
            frame,
            id: header.id,
        });
        receiver.dispatch(self.buffer, work, waiting);
        Ok(br::TRANSACTION_COMPLETE)
    }

    #[inline(always)]
    pub(super) fn send_oneway(mut self) -> Result<u32, Cause> {
        let mut receiver = self.receiver.lock();
        while receiver.make_room(|state| state.works.room(), 1)? {}
        self.check_accepted(&receiver)?;
        let node = receiver.buffers[self.buffer].node.ok_or(Cause::BadTarget)?;
        let is_frozen = receiver.freezer.is_frozen;
        receiver.freezer.got_oneway |= is_frozen;

        let work = receiver.works.create(Work::Message(self.buffer))?;
        let flags = self.hand_in(&mut receiver, work).header.flags;
        if receiver.nodes[node].oneway.is_none() {
            receiver.nodes[node].oneway = Some(self.buffer);
            receiver.dispatch(self.buffer, work, None);
        } else {
            let backlog = receiver.nodes[node].backlog;
            receiver.works.push_back(backlog, work);
            if is_frozen && flags & tf::UPDATE_TXN != 0 {
                receiver.drop_superseded(node, self.buffer);
                receiver.unlock_and_bury();
            }
        }
        Ok(match (is_frozen, self.is_spam) {
            (true, _) => br::TRANSACTION_PENDING_FROZEN,
            (false, true) => br::ONEWAY_SPAM_SUSPECT,
            (false, false) => br::TRANSACTION_COMPLETE,
        })
    }

    /// A frozen caller gets its reply too.
    #[inline(always)]
    pub(super) fn send_reply(mut self, link: &CallLink) -> Result<u32, Cause> {
        let mut receiver = self.receiver.lock();
        self.check_accepted(&receiver)?;
        let thread = receiver.waiting_thread(link).ok_or(Cause::Died)?;
        let work = receiver.answer_call(link.frame, thread, Work::Message(self.buffer));
        self.hand_in(&mut receiver, work);
        Ok(br::TRANSACTION_COMPLETE)
    }

    #[inline(always)]
    fn check_accepted(&self, receiver: &Locked<'_>) -> Result<(), Cause> {
        if self.receiver.is_dead() {
            return Err(Cause::Died);
        }
        // The unmapping has dropped the files of all earlier messages, and would miss these.
        if self.has_files && !receiver.is_mapped {
            return Err(Cause::NoMapping);
        }
        Ok(())
    }
}

impl Locked<'_> {
    /// Gives a call to `thread`, or else to an idle one, or else to the process. May drop the lock.
    #[inline(always)]
    fn dispatch(&mut self, buffer: BufferId, work: WorkId, thread: Option<ThreadId>) {
        let Some(thread) = thread.or_else(|| self.take_idle_thread()) else {
            return self.queue_for_process(work);
        };
        let call = self.buffers[buffer].call;
        if let Some(call) = call {
            self.incoming[call].holding = Holding::Handed(self.threads[thread].tid);
        }
        self.lend_priority(thread, buffer);
        self.queue_for_thread(thread, work);
        if let Some(thread) = self.settle_priority(thread) {
            self.wake(thread, call.is_some());
        }
    }

    /// The thread that was given this call has exited without reading it.
    pub(crate) fn take_back(&mut self, buffer: BufferId, work: WorkId) {
        self.buffers[buffer].has_lent_priority = false;
        if let Some(call) = self.buffers[buffer].call {
            self.incoming[call].holding = Holding::Queued;
        }
        self.queue_for_process(work);
    }

    /// `TF_UPDATE_TXN`: drops the first waiting call that says the same as `new`. May drop the lock.
    #[cold]
    fn drop_superseded(&mut self, node: NodeId, new: BufferId) {
        let subject = |buffer: BufferId| {
            let header = &self.buffers[buffer].header;
            (header.code, header.flags, header.from.pid)
        };
        let backlog = self.works.iter(self.nodes[node].backlog).take(UPDATE_REACH);
        let mut backlog = backlog.filter_map(|work| self.works[work].message());
        let old = backlog.find(|&old| old != new && subject(old) == subject(new));
        drop(backlog);
        if let Some(old) = old {
            self.dequeue_message(old);
            self.one_less_outstanding();
            self.buffers[old].trace(trace::binder_transaction_update_buffer_release);
            self.free_buffer(old, None);
        }
    }
}
