// SPDX-License-Identifier: GPL-2.0

//! `BINDER_SET_CALL_TIMEOUT`: a caller that stops waiting.
//!
//! The caller notices its own time-out in a read, and does all the work of it. It first ends the
//! call under its own lock, so that no reply can find the call any more. It then goes to the receiver,
//! and withdraws the call if no thread has taken it yet.

use core::num::NonZeroU64;

use super::{with_receiver, CallState, Frame, IncomingId, OutgoingId};
use crate::{
    defs::br,
    process::{Guard, Inner},
    record::{
        failure::{TimedOut, TransactionError},
        head::Head,
    },
    sys::{self, wait::WakeKind},
    thread::{priority, Thread, ThreadId, Threads},
    transaction::{
        buffer,
        log::{head_of_buffer, ReceivedCall},
    },
};

impl Threads {
    /// Handles `BINDER_SET_CALL_TIMEOUT`.
    pub(crate) fn set_call_timeout(&mut self, thread: ThreadId, nanoseconds: u64) {
        let thread = &mut self.table[thread];
        thread.call_timeout = NonZeroU64::new(nanoseconds);
        thread.has_set_timeout = true;
    }
}

impl Inner {
    /// Returns the call that the thread waits for, and its deadline, if it can time out now.
    #[inline]
    pub(crate) fn call_deadline(&self, thread: &Thread) -> Option<(OutgoingId, u64)> {
        if !thread.has_set_timeout {
            return None;
        }
        let Frame::Outgoing(id) = thread.transaction_stack? else {
            return None;
        };
        let call = &self.calls.outgoing[id];
        let deadline = call.deadline?;
        (!call.has_nested).then_some((id, deadline))
    }
}

/// Ends the call that the current thread waits for, if its time is up. Otherwise returns its deadline.
#[cold]
pub(crate) fn expire(guard: &mut Guard<'_>, thread: ThreadId) -> Option<u64> {
    let (call, deadline) = guard.call_deadline(&guard.threads[thread])?;
    if sys::now() < deadline {
        return Some(deadline);
    }
    time_out(guard, thread, call);
    None
}

fn time_out(guard: &mut Guard<'_>, thread: ThreadId, call: OutgoingId) {
    let outgoing = &guard.calls.outgoing[call];
    let (header, to_pid) = (outgoing.header, outgoing.to_pid);
    let detail = TransactionError::TimedOut(TimedOut::Handling).extended_error(header.debug_id);
    guard.threads.set_extended_error(thread, detail);
    guard.fail_outgoing(thread, call, br::FAILED_REPLY, None);

    let found = with_receiver(guard, call, |receiver, call| {
        let incoming = &receiver.calls.incoming[call];
        let received = ReceivedCall::new(receiver.process, incoming);
        let head = head_of_buffer(receiver, incoming.buffer);
        (received, head, withdraw(receiver, call))
    });
    // Without a record in the receiver, the reply was on its way.
    let (received, head, stage) = found.unwrap_or((
        ReceivedCall::unknown(to_pid),
        Head::default(),
        TimedOut::Handling,
    ));
    let process = guard.process;
    guard.unlocked(|| process.log_timeout(header, received, stage, &head));
}

/// Frees a call of the locked process unless a thread has taken it, and says which it was.
fn withdraw(guard: &mut Guard<'_>, id: IncomingId) -> TimedOut {
    let call = &guard.calls.incoming[id];
    // A reader takes the buffer out of its list, and may then drop the lock to reserve fds.
    let buffer = guard.buffers.get(call.buffer);
    if !buffer.is_some_and(|buffer| buffer.work.is_linked()) {
        return TimedOut::Handling;
    }
    let (buffer, saved_priority) = (call.buffer, call.saved_priority);
    let handler = matches!(call.state, CallState::Assigned(_)).then_some(call.handler);
    let call = buffer::take_call(guard, buffer);
    if let Some(thread) = handler {
        guard.threads.table[thread].restore_priority(saved_priority);
        guard.threads.table[thread].update_process_todo();
        // The thread may be available for the process's work again.
        guard.wake_thread(thread, WakeKind::Async);
    }
    buffer::free_queued(guard, buffer);
    if let Some(thread) = handler.filter(|&thread| guard.threads.get(thread).is_some()) {
        priority::apply(guard, thread);
    }
    guard.unlocked(|| call.map(|call| call.caller.ended()));
    TimedOut::Queued
}
