// SPDX-License-Identifier: GPL-2.0

//! Queuing a finished buffer for the right thread. This is C's `binder_proc_transaction`.
//!
//! From that moment the receiver may read and free the buffer, so each `enqueue_` method consumes
//! the [`NewBuffer`]. If one fails, its guard is dropped before the buffer, because it is a local.

use core::mem;

use super::{
    buffer::{self, BufferId, Stage},
    new_buffer::NewBuffer,
    Transaction,
};
use crate::{
    defs::tf,
    node::NodeId,
    process::{free_if_unused, Guard, Inner},
    record::failure::TransactionError,
    sys::{trace, wait::WakeKind},
    thread::{
        priority,
        stack::{self, CallRef, IncomingId, OutgoingId},
        todo::{CompletionKind, TodoList, Work},
        ThreadId,
    },
};

/// `TF_UPDATE_TXN` looks at this many waiting calls for the one that it replaces.
const UPDATE_REACH: usize = 8192;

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
        let thread = nested_in.map(|call| {
            inner
                .calls
                .waiting_thread(call)
                .ok_or(TransactionError::Died)
        });
        let thread = thread.transpose()?;

        let id = self.mark_queued(inner);
        let caller = CallRef {
            process: transaction.sender.clone(),
            call: outgoing,
        };
        let call = inner.calls.add_incoming(
            slot,
            &transaction.header,
            caller,
            id,
            transaction.node_debug_id,
            transaction.data.transaction_data.data_size as u32,
        );
        inner.buffers.table[id].call = Some(call);
        // The sender is about to sleep, so the handler may as well have its CPU.
        give_to_thread(&mut guard, id, thread, WakeKind::Sync);
        Ok(call)
    }

    /// Queues a oneway call, and returns what its sender is to read.
    #[inline]
    pub(super) fn enqueue_oneway(
        self,
        transaction: &Transaction<'_>,
    ) -> Result<CompletionKind, TransactionError> {
        let mut guard = self.receiver.lock();
        self.check_receiver(&guard)?;
        let node = guard.buffers[self.id].target_node;
        let node = node.ok_or(TransactionError::BadTarget)?;
        let id = self.mark_queued(&mut guard);
        let is_frozen = guard.freeze.note_call(true);

        if guard.start_async(node, id) {
            give_to_thread(&mut guard, id, None, WakeKind::Async);
        } else if is_frozen && transaction.header.flags & tf::UPDATE_TXN != 0 {
            if let Some(outdated) = guard.find_outdated(node, id) {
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
    pub(super) fn enqueue_reply(self, call: OutgoingId) -> Result<(), TransactionError> {
        let mut guard = self.receiver.lock();
        self.check_receiver(&guard)?;
        let thread = guard.calls.waiting_thread(call);
        let thread = thread.ok_or(TransactionError::Died)?;
        let id = self.mark_queued(&mut guard);
        guard.pop_outgoing(thread, call);
        guard.enqueue_thread_work(thread, Work::Transaction(id));
        guard.wake_thread(thread, WakeKind::Sync);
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
    fn mark_queued(self, inner: &mut Inner) -> BufferId {
        let id = self.id;
        mem::forget(self);
        inner.buffers.table[id].stage = Stage::Queued;
        inner.inc_outstanding_txns();
        id
    }
}

/// Gives a call to `thread`, or else to a waiting thread, or else to the process's `todo`.
///
/// A thread inherits the call's priority before it is woken.
#[inline]
fn give_to_thread(guard: &mut Guard<'_>, id: BufferId, thread: Option<ThreadId>, kind: WakeKind) {
    let inner: &mut Inner = guard;
    let Some(thread) = thread.or_else(|| inner.threads.select_thread()) else {
        return inner.enqueue_process_work(Work::Transaction(id));
    };
    let buffer = &mut inner.buffers.table[id];
    buffer.is_priority_inherited = true;
    let saved_priority = inner.threads.inherit_priority(thread, buffer.priority);
    if let Some(call) = buffer.call {
        let tid = inner.threads[thread].tid;
        inner.calls.assign(call, tid, saved_priority);
    }
    inner.enqueue_thread_work(thread, Work::Transaction(id));
    if priority::apply(guard, thread) {
        guard.wake_thread(thread, kind);
    }
}

impl Inner {
    /// Moves a call to the process's `todo`, because its thread has exited without reading it.
    pub(crate) fn requeue_transaction(&mut self, id: BufferId) {
        let buffer = &mut self.buffers.table[id];
        buffer.is_priority_inherited = false;
        if let Some(call) = buffer.call {
            self.calls.unassign(call);
        }
        self.enqueue_process_work(Work::Transaction(id));
    }

    /// Returns the first call in a node's `async_todo` that `new` replaces. This is C's
    /// `binder_find_outdated_transaction_ilocked`.
    fn find_outdated(&self, node: NodeId, new: BufferId) -> Option<BufferId> {
        let key = |id| {
            let header = &self.buffers[id].header;
            (header.code, header.flags, header.from.pid)
        };
        let first = self.first_work(TodoList::Async(node));
        let waiting = core::iter::successors(first, |&work| self.work_after(work));
        waiting.take(UPDATE_REACH).find_map(|work| match work {
            Work::Transaction(old) if old != new && key(old) == key(new) => Some(old),
            _ => None,
        })
    }
}
