// SPDX-License-Identifier: GPL-2.0

//! Queueing a finished message for the right thread.
//!
//! From that moment the receiver may read and free it, so each `send` ends the draft.

use core::mem;

use super::{draft::Draft, Sending};
use crate::{
    defs::tf,
    node::NodeId,
    process::{Held, Locked, Purpose, State},
    record::failure::Cause,
    sys::trace,
    thread::{
        work::{Work, WorkId},
        CallId, CallLink, Completion, OutgoingId, ThreadId, Waiter,
    },
    transaction::buffer::{Buffer, BufferId, Stage},
};

// In each of these the lock is a local, and so is dropped before a draft that has failed.
impl Draft<'_> {
    /// `waiter` is a thread of the receiver that waits in the same chain of calls.
    #[inline]
    pub(super) fn send_call(
        self,
        sending: &Sending<'_>,
        frame: OutgoingId,
        waiter: Option<Waiter>,
    ) -> Result<(), Cause> {
        let (mut receiver, id) = (self.receiver.lock(), self.buffer);
        while receiver.make_room_to_be_called()? {}
        self.check_accepted(&receiver)?;
        if receiver.freezer.note_call(false) {
            return Err(Cause::Frozen);
        }
        let waiting = waiter.map(|waiter| receiver.waiting_thread(waiter.call).ok_or(Cause::Died));
        let (waiting, header) = (waiting.transpose()?, &sending.header);
        let caller = || CallLink {
            process: sending.sender.clone(),
            call: CallId {
                frame,
                id: header.id,
            },
        };
        let size = sending.request.data_size as u32;
        let call = receiver
            .calls
            .accept(header, id, sending.node, size, caller)?;
        self.hand_in(&mut receiver).call = Some(call);
        if let Some(thread) = receiver.dispatch(id, waiting) {
            receiver.unlock_and_wake(thread);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn send_oneway(self, sending: &Sending<'_>) -> Result<Completion, Cause> {
        let (mut receiver, id, is_spam) = (self.receiver.lock(), self.buffer, sending.is_spam);
        while receiver.make_room(Purpose::Call, |state| state.works.room(), 1)? {}
        self.check_accepted(&receiver)?;
        let node = self.node.ok_or(Cause::BadTarget)?;
        let is_first = receiver.join_line(node, id)?;
        self.hand_in(&mut receiver);
        let is_frozen = receiver.freezer.note_call(true);

        if is_first {
            if let Some(thread) = receiver.dispatch(id, None) {
                receiver.wake(thread);
            }
        } else if is_frozen && sending.header.flags & tf::UPDATE_TXN != 0 {
            receiver.drop_superseded(node, id);
            receiver.unlock_and_bury();
        }
        Ok(match (is_frozen, is_spam) {
            (true, _) => Completion::PendingFrozen,
            (false, true) => Completion::SpamSuspect,
            (false, false) => Completion::Accepted,
        })
    }

    /// A frozen caller gets its reply too.
    #[inline]
    pub(super) fn send_reply(self, call: CallId) -> Result<(), Cause> {
        let (mut receiver, id) = (self.receiver.lock(), self.buffer);
        self.check_accepted(&receiver)?;
        let thread = receiver.waiting_thread(call).ok_or(Cause::Died)?;
        self.hand_in(&mut receiver);
        receiver.answer_call(call.frame, thread, Work::Message(id));
        Ok(())
    }

    #[inline]
    fn check_accepted(&self, receiver: &State) -> Result<(), Cause> {
        if self.receiver.is_dead() {
            return Err(Cause::Died);
        }
        // The unmapping has dropped the files of all earlier messages, and would miss these.
        if !receiver.buffers.is_mapped() && receiver.buffers[self.buffer].has_files {
            return Err(Cause::NoMapping);
        }
        Ok(())
    }

    /// Gives the buffer to the receiver, which is about to queue it.
    #[inline]
    fn hand_in(self, receiver: &mut State) -> &mut Buffer {
        let buffer = &mut receiver.buffers.table[self.buffer];
        mem::forget(self);
        buffer.stage = Stage::Queued;
        receiver.freezer.one_more_outstanding();
        buffer
    }
}

impl Held<'_> {
    /// The thread that was given this call has exited without reading it.
    pub(crate) fn take_back(&mut self, buffer: BufferId, work: WorkId) {
        self.buffers.table[buffer].has_lent_priority = false;
        if let Some(call) = self.buffers[buffer].call {
            self.calls.take_back(call);
        }
        self.queue_for_process(work);
    }

    fn queue_for_pool(&mut self, call: BufferId) {
        if let Some(entry) = self.entry_for(call) {
            self.queue_for_process(entry);
        }
    }
}

impl Locked<'_> {
    /// Gives a call to `thread`, or else to an idle one, or else to the process. Returns the thread
    /// that is still to be woken.
    #[inline(always)]
    fn dispatch(&mut self, id: BufferId, thread: Option<ThreadId>) -> Option<ThreadId> {
        let Some(thread) = thread.or_else(|| self.threads.take_idle()) else {
            self.queue_for_pool(id);
            return None;
        };
        let buffer = &mut self.buffers.table[id];
        let (call, priority) = (buffer.call, buffer.priority);
        buffer.has_lent_priority = true;
        if self.hand_to(thread, id, call, priority) {
            return self.settle_priority_of(thread);
        }
        Some(thread)
    }

    /// `TF_UPDATE_TXN`.
    #[cold]
    fn drop_superseded(&mut self, node: NodeId, new: BufferId) {
        if let Some(old) = self.take_superseded(node, new) {
            self.one_less_outstanding();
            self.buffers[old].trace(trace::binder_transaction_update_buffer_release);
            self.free_buffer(old);
        }
    }
}
