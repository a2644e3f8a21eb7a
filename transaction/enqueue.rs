// SPDX-License-Identifier: GPL-2.0

//! Queuing a finished buffer for the right thread. This is C's `binder_proc_transaction`.
//!
//! From that moment the receiver may read and free the buffer, so each `enqueue_` method consumes
//! the [`NewBuffer`]. If one fails, its guard is dropped before the buffer, because it is a local.

use core::mem;

use super::{
    buffer::{self, BufferId, Stage},
    new_buffer::NewBuffer,
    update, Transaction,
};
use crate::{
    defs::{priority::Priority, tf},
    process::{free_if_unused, Guard, Inner},
    record::failure::TransactionError,
    sys::{trace, wait::WakeKind},
    thread::{
        priority,
        stack::{self, CallRef, CallResult, IncomingId, OutgoingId},
        todo::{CompletionKind, Work},
        urgent::handlers,
        ThreadId,
    },
};

impl NewBuffer<'_> {
    /// Queues a synchronous call, and returns the receiver's record of it.
    ///
    /// If it is `nested_in` a call that a thread of the receiver waits for, it goes to that thread.
    #[inline]
    pub(super) fn enqueue_call(
        self,
        transaction: &Transaction<'_>,
        outgoing: OutgoingId,
        nested_in: Option<OutgoingId>,
    ) -> Result<IncomingId, TransactionError> {
        let mut guard = self.receiver.lock();
        let (inner, slot) = stack::reserve_incoming(&mut guard)?;
        self.check_receiver(inner)?;
        if inner.freeze.note_call(false) {
            return Err(TransactionError::Frozen);
        }
        let thread = nested_in.map_or(Ok(None), |call| inner.calls.thread_for_nested(call))?;

        let caller = CallRef {
            process: transaction.sender.clone(),
            call: outgoing,
        };
        let call = inner.calls.add_incoming(
            slot,
            &transaction.header,
            caller,
            self.id,
            transaction.node_debug_id,
            transaction.data.transaction_data.data_size as u32,
        );
        let id = self.mark_queued(inner, Some(call));
        if let Some(parent) = nested_in.filter(|_| thread.is_some()) {
            inner.calls.nest(call, parent);
        }
        // The sender is about to sleep, so the handler may as well have its CPU.
        let kind = inner.threads.placement.sync_wake_kind();
        give_to_thread(&mut guard, id, thread, kind);
        Ok(call)
    }

    /// Queues a oneway call, and returns what its sender is to read.
    #[inline]
    pub(super) fn enqueue_oneway(
        self,
        transaction: &Transaction<'_>,
    ) -> Result<CompletionKind, TransactionError> {
        let mut guard = self.receiver.lock();
        let (inner, update_slot) = match transaction.header.flags & tf::UPDATE_TXN {
            0 => (&mut *guard, None),
            _ => update::reserve(&mut guard).map(|(inner, slot)| (inner, Some(slot)))?,
        };
        self.check_receiver(inner)?;
        let node = inner.buffers[self.id].target_node;
        let node = node.ok_or(TransactionError::BadTarget)?;
        let id = self.mark_queued(inner, None);
        let is_frozen = inner.freeze.note_call(true);

        if inner.start_async(node, id) {
            give_to_thread(&mut guard, id, None, WakeKind::Async);
        } else if let Some(slot) = update_slot {
            let outdated = is_frozen.then(|| inner.buffers.take_outdated(id)).flatten();
            inner.buffers.add_update(slot, id);
            if let Some(outdated) = outdated {
                guard.buffers[outdated].trace(trace::binder_transaction_update_buffer_release);
                buffer::free_queued(&mut guard, outdated);
                free_if_unused(guard);
            }
        }
        Ok(if is_frozen {
            CompletionKind::PendingFrozen
        } else if transaction.is_oneway_spam_suspect {
            CompletionKind::OnewaySpamSuspect
        } else {
            CompletionKind::Complete
        })
    }

    /// Queues the reply to `call`. A frozen caller gets its reply too.
    #[inline]
    pub(super) fn enqueue_reply(
        self,
        call: OutgoingId,
        kind: WakeKind,
    ) -> Result<(), TransactionError> {
        let mut guard = self.receiver.lock();
        self.check_receiver(&guard)?;
        let thread = guard.calls.waiting_thread(call);
        let thread = thread.ok_or(TransactionError::Died)?;
        let id = self.mark_queued(&mut guard, None);
        guard.end_outgoing(thread, call, CallResult::Reply(id, kind));
        Ok(())
    }

    /// Checks what may have changed while the buffer was being filled.
    #[inline]
    fn check_receiver(&self, inner: &Inner) -> Result<(), TransactionError> {
        if self.receiver.is_dead() {
            return Err(TransactionError::Died);
        }
        // The unmapping has dropped the files of all earlier buffers, and would miss these.
        if !inner.buffers.is_mapped() && inner.buffers[self.id].has_files {
            return Err(TransactionError::NoMapping);
        }
        Ok(())
    }

    /// Gives the buffer to the receiver. The caller queues it before it drops the lock.
    #[inline]
    fn mark_queued(self, inner: &mut Inner, call: Option<IncomingId>) -> BufferId {
        let id = self.id;
        mem::forget(self);
        let buffer = &mut inner.buffers.table[id];
        buffer.stage = Stage::Queued;
        buffer.call = call;
        inner.inc_outstanding_txns();
        id
    }
}

/// Gives a call to `thread`, or else to a waiting thread, or else to the process's `todo`.
#[inline(always)]
fn give_to_thread(guard: &mut Guard<'_>, id: BufferId, thread: Option<ThreadId>, kind: WakeKind) {
    let inner: &mut Inner = guard;
    let buffer = &mut inner.buffers.table[id];
    let (call, priority) = (buffer.call, buffer.priority);
    let Some(thread) = thread.or_else(|| inner.threads.select_thread()) else {
        inner.enqueue_for_process(id, call, priority);
        if call.is_some() {
            handlers::raise(guard, priority);
        }
        return;
    };
    buffer.is_priority_inherited = true;
    let saved_priority = inner.threads.inherit_priority(thread, priority);
    if let Some(call) = call {
        inner.assign(call, thread, saved_priority);
    }
    // The wake-up is made at the next unlock. So it comes after a new nice value, which is cheaper
    // to give to a sleeping task, and before a change of policy, during which the sender can be
    // preempted. A thread that gets to the call first applies the policy itself.
    inner.enqueue_thread_work(thread, Work::Transaction(id), kind);
    priority::apply(guard, thread);
}

impl Inner {
    /// Puts a call into the process's `todo`, because its thread has exited without reading it.
    pub(crate) fn requeue(&mut self, id: BufferId) {
        let buffer = &mut self.buffers.table[id];
        buffer.is_priority_inherited = false;
        let (call, priority) = (buffer.call, buffer.priority);
        if let Some(call) = call {
            self.unassign(call);
        }
        self.enqueue_for_process(id, call, priority);
    }

    #[inline]
    fn enqueue_for_process(&mut self, id: BufferId, call: Option<IncomingId>, priority: Priority) {
        // A call that is first in the list has nothing to overtake.
        if let Some(call) = call.filter(|_| self.todo.has_process_work()) {
            self.calls.rank(call, priority);
        }
        self.enqueue_process_work(Work::Transaction(id));
    }
}
