// SPDX-License-Identifier: GPL-2.0

//! Synchronous calls in flight, and each thread's `transaction_stack` of them.
//!
//! C has one `binder_transaction` that both processes point to. Here each object belongs to one
//! process's lock, so a call has two records: an [`Outgoing`] in the caller's process, and an
//! [`Incoming`] in the receiver's.
//!
//! On a thread's stack the two kinds alternate, because a thread that waits can only be called back,
//! and one that handles a call can only answer it or make another. Following `parent` within a
//! process, and [`Caller`] between processes, leads back along the chain of nested calls.
//!
//! # When a call ends
//!
//! A call ends only while no call is nested in it, so that its thread cannot take the result for
//! that of another call. A result that comes earlier, which only a time-out further along the chain
//! can cause, is kept in the [`Outgoing`] record until the nested call is over.
//!
//! # When a thread exits
//!
//! The records on its stack stay, as *orphans*. Its newest outgoing call ends as usual, and the
//! reply is dropped. Only then does the incoming call below that fail, and so on down the stack. As
//! in the C driver, no caller sees its call end while it is handling a call that is nested in it.

use core::{mem, sync::atomic::Ordering::Relaxed};

use super::{
    todo::{Link, TodoList, Work},
    urgent::{ByUrgency, Rank},
    Thread, ThreadId,
};
use crate::{
    collections::{ensure, Id, Links, Reservation, Slab, Verified},
    defs::{br, limits::Limit, priority::Priority, ExtendedError, Header, Party, Pid},
    process::{ChargeTo, Guard, Inner, Process},
    record::failure::{Misuse, TransactionError},
    sys::{heap::NoMemory, wait::WakeKind},
    transaction::buffer::BufferId,
};

mod caller;
pub(crate) mod timeout;

use caller::with_receiver;
pub(crate) use caller::{fail_incoming, fail_incoming_with_head, CallRef, Caller};

pub(crate) type OutgoingId = Id<Outgoing>;
pub(crate) type IncomingId = Id<Incoming>;

/// The records of the calls that a process has made or received.
#[derive(Default)]
pub(crate) struct Calls {
    outgoing: Slab<Outgoing>,
    pub(super) incoming: Slab<Incoming>,
    pub(super) by_urgency: ByUrgency,
    /// Counts the outgoing calls that are [`OutgoingState::Awaited`].
    awaited: u32,
}

/// An entry of a thread's `transaction_stack`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Frame {
    Outgoing(OutgoingId),
    Incoming(IncomingId),
}

/// The caller's record of a call.
#[derive(Default)]
pub(crate) struct Outgoing {
    pub(crate) header: Header,
    pub(crate) to_pid: Pid,
    /// With `to_pid`, this finds the receiver in the registry.
    to_serial: u64,
    /// This is the receiver's record, once the call has been accepted.
    incoming: Option<IncomingId>,
    state: OutgoingState,
    /// This is the call that the thread was handling when it made this one.
    pub(crate) parent: Option<IncomingId>,
    /// The thread has a call that is nested in this one, to read or to answer.
    has_nested: bool,
    /// This result has come while `has_nested` was set.
    result: Option<CallResult>,
    /// The call times out at this time.
    deadline: Option<u64>,
    /// A failure is queued through this, so the caller is sure to hear of it.
    pub(crate) work: Links<Link>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum OutgoingState {
    /// The call is on this thread's stack.
    Awaited(ThreadId),
    /// The thread has exited. The record stays until the call ends.
    #[default]
    Orphaned,
    /// The call has failed with this `BR_` code, which the thread has not read yet.
    Failed(u32),
}

/// Says how a call ends.
#[derive(Clone, Copy)]
pub(crate) enum CallResult {
    Reply(BufferId, WakeKind),
    /// The thread reads this `BR_` code, and may get an extended error with it.
    Error(u32, Option<ExtendedError>),
}

/// The receiver's record of a call.
#[derive(Default)]
pub(crate) struct Incoming {
    pub(crate) header: Header,
    pub(crate) caller: Caller,
    /// The calling thread has exited while this was the newest call on its stack.
    caller_has_exited: bool,
    pub(crate) state: CallState,
    /// The call is nested in this one, for which a thread of the receiver waits.
    pub(crate) parent: Option<OutgoingId>,
    /// This is stale once userspace has freed the buffer.
    pub(crate) buffer: BufferId,
    pub(crate) node_debug_id: u32,
    pub(crate) data_size: u32,
    /// For the logs: a thread has read the call at this time.
    pub(crate) received_at: u64,
    /// The handler had this priority before the call, and gets it back with the reply.
    pub(super) saved_priority: Priority,
    /// This is the thread that `state` names.
    pub(super) handler: ThreadId,
    pub(super) rank: Rank,
}

/// What a reply needs of its call.
pub(crate) struct Answered {
    pub(crate) caller: Caller,
    pub(crate) from: Party,
    pub(crate) code: u32,
    pub(crate) flags: u32,
    pub(crate) node_debug_id: u32,
}

/// Says who has an incoming call.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum CallState {
    /// The call is in the process's `todo`.
    #[default]
    Queued,
    /// The call is in the `todo` of the thread with this tid.
    Assigned(Pid),
    /// The call is on the stack of the thread with this tid.
    Handling(Pid),
    /// The thread has exited while it waited for a call of its own.
    Orphaned,
}

impl CallState {
    /// Returns the tid of the thread that has the call, or 0 if none has.
    pub(crate) fn tid(self) -> Pid {
        match self {
            Self::Assigned(tid) | Self::Handling(tid) => tid,
            Self::Queued | Self::Orphaned => 0,
        }
    }
}

impl Incoming {
    /// Returns the caller's pid in the reader's namespace, or 0 if the calling thread has exited.
    pub(crate) fn sender_pid(&self) -> Pid {
        let caller = self.caller.call_ref().filter(|_| !self.caller_has_exited);
        caller.map_or(0, |caller| caller.process.group.live_vnr())
    }
}

impl Outgoing {
    /// Returns the `BR_` code of a [`Work::ReplyError`].
    pub(crate) fn error_code(&self) -> u32 {
        match self.state {
            OutgoingState::Failed(code) => code,
            OutgoingState::Awaited(_) | OutgoingState::Orphaned => br::OK,
        }
    }
}

impl Calls {
    pub(crate) fn outgoing(&self) -> &Slab<Outgoing> {
        &self.outgoing
    }

    pub(crate) fn incoming(&self) -> &Slab<Incoming> {
        &self.incoming
    }

    pub(crate) fn len(&self) -> usize {
        self.outgoing.len() + self.incoming.len()
    }

    /// Returns how many outgoing calls are on the stack of a thread.
    pub(crate) fn awaited(&self) -> u32 {
        self.awaited
    }

    /// Frees the tables of a process that has died, as far as they are empty.
    pub(crate) fn shrink(&mut self) {
        self.outgoing.shrink();
        self.incoming.shrink();
    }

    pub(super) fn work_mut(&mut self, call: OutgoingId) -> &mut Links<Link> {
        &mut self.outgoing[call].work
    }

    /// Returns the thread that waits for `call`, unless that has exited or the call has ended.
    pub(crate) fn waiting_thread(&self, call: OutgoingId) -> Option<ThreadId> {
        match self.outgoing.get(call)?.state {
            OutgoingState::Awaited(thread) => Some(thread),
            OutgoingState::Orphaned | OutgoingState::Failed(_) => None,
        }
    }

    /// Returns the thread to which a call that is nested in `call` goes, or `None` for the pool.
    ///
    /// After a time-out the thread may have stopped waiting, or be busy with another nested call.
    pub(crate) fn thread_for_nested(
        &self,
        call: OutgoingId,
    ) -> Result<Option<ThreadId>, TransactionError> {
        let Some(call) = self.outgoing.get(call) else {
            return Ok(None);
        };
        match call.state {
            OutgoingState::Orphaned => Err(TransactionError::Died),
            OutgoingState::Awaited(thread) if !call.has_nested => Ok(Some(thread)),
            OutgoingState::Awaited(_) | OutgoingState::Failed(_) => Ok(None),
        }
    }

    /// Takes note that `call` goes to the thread that waits for `parent`.
    pub(crate) fn nest(&mut self, call: IncomingId, parent: OutgoingId) {
        self.incoming[call].parent = Some(parent);
        self.outgoing[parent].has_nested = true;
    }

    /// Returns the caller's side of the call that the thread was handling when it made `call`.
    fn parent_caller(&self, call: OutgoingId) -> Option<CallRef> {
        let parent = self.outgoing.get(call)?.parent?;
        self.incoming[parent].caller.call_ref().cloned()
    }

    /// Makes the receiver's record of a call that is about to be queued.
    #[inline]
    pub(crate) fn add_incoming(
        &mut self,
        slot: Reservation<'_, Incoming>,
        header: &Header,
        caller: CallRef,
        buffer: BufferId,
        node_debug_id: u32,
        data_size: u32,
    ) -> IncomingId {
        let call = Incoming {
            header: *header,
            caller: caller.into(),
            caller_has_exited: false,
            state: CallState::Queued,
            parent: None,
            buffer,
            node_debug_id,
            data_size,
            received_at: 0,
            saved_priority: Priority::default(),
            handler: ThreadId::default(),
            rank: Rank::default(),
        };
        self.incoming.insert(slot, call)
    }

    /// Takes note of the receiver's record of a call, unless the call has ended already.
    pub(crate) fn set_accepted(&mut self, call: OutgoingId, incoming: IncomingId) {
        if let Some(call) = self.outgoing.get_mut(call) {
            call.incoming = Some(incoming);
        }
    }
}

/// Reserves the slot for [`Calls::add_incoming`].
#[inline]
pub(crate) fn reserve_incoming<'g>(
    guard: &'g mut Guard<'_>,
) -> Result<(&'g mut Inner, Reservation<'g, Incoming>), NoMemory> {
    guard.reserve(ChargeTo::Nobody, |inner| &mut inner.calls.incoming)
}

impl Thread {
    /// Checks that the thread may make a synchronous call. Returns the call that it is handling.
    fn check_may_call(&self) -> Result<Option<IncomingId>, TransactionError> {
        if let Some(Work::Transaction(_)) = self.first_work() {
            return Err(TransactionError::Protocol(
                Misuse::CallWithUnreadTransaction,
            ));
        }
        let parent = match self.transaction_stack {
            Some(Frame::Outgoing(_)) => {
                return Err(TransactionError::Protocol(Misuse::CallWhileWaiting))
            }
            Some(Frame::Incoming(call)) => Some(call),
            None => None,
        };
        Limit::CallDepth.check(self.stack_depth.into())?;
        Ok(parent)
    }

    /// Returns the newest call on the thread's stack, if the thread is handling that.
    pub(crate) fn handled_call(&self) -> Option<IncomingId> {
        match self.transaction_stack? {
            Frame::Incoming(call) => Some(call),
            Frame::Outgoing(_) => None,
        }
    }

    fn push(&mut self, frame: Frame) {
        self.transaction_stack = Some(frame);
        self.stack_depth += 1;
    }

    fn pop(&mut self, parent: Option<Frame>) {
        self.transaction_stack = parent;
        self.stack_depth -= 1;
    }
}

/// Puts a call to `receiver` on the current thread's stack, and counts it in `unsent_calls`.
///
/// Returns the call, and the one that the thread is handling.
#[inline]
pub(crate) fn push_outgoing(
    guard: &mut Guard<'_>,
    id: ThreadId,
    header: &Header,
    receiver: &Process,
) -> Result<(OutgoingId, Option<IncomingId>), TransactionError> {
    let process = guard.process;
    let (inner, slot) = guard.reserve(ChargeTo::Current, |inner| &mut inner.calls.outgoing)?;
    let calls = &mut inner.calls;
    let thread = &mut inner.threads.table[id];
    let parent = thread.check_may_call()?;
    Limit::OpenCalls.check(slot.index())?;
    let call = Outgoing {
        header: *header,
        to_pid: receiver.pid,
        to_serial: receiver.serial,
        incoming: None,
        state: OutgoingState::Awaited(id),
        parent,
        has_nested: false,
        result: None,
        deadline: thread
            .call_timeout
            .map(|it| header.start_time.saturating_add(it.get())),
        work: Links::default(),
    };
    let call = calls.outgoing.insert(slot, call);
    calls.awaited += 1;
    thread.push(Frame::Outgoing(call));
    process.unsent_calls.fetch_add(1, Relaxed);
    Ok((call, parent))
}

impl Inner {
    /// Takes an outgoing call off its thread's stack, and frees it.
    #[inline]
    pub(crate) fn pop_outgoing(&mut self, thread: ThreadId, call: OutgoingId) {
        let parent = self.calls.outgoing.remove_with(call, |call| call.parent);
        self.threads.table[thread].pop(parent.flatten().map(Frame::Incoming));
        self.calls.awaited -= 1;
    }

    /// Ends a call for which `thread` waits, or keeps `result` until the nested call is over.
    #[inline(always)]
    pub(crate) fn end_outgoing(&mut self, thread: ThreadId, id: OutgoingId, result: CallResult) {
        let call = &mut self.calls.outgoing[id];
        if call.has_nested {
            call.result = Some(result);
            return;
        }
        match result {
            CallResult::Reply(buffer, kind) => {
                self.pop_outgoing(thread, id);
                self.enqueue_thread_work(thread, Work::Transaction(buffer), kind);
            }
            CallResult::Error(code, detail) => self.fail_outgoing(thread, id, code, detail),
        }
    }

    #[cold]
    fn fail_outgoing(
        &mut self,
        thread: ThreadId,
        id: OutgoingId,
        code: u32,
        detail: Option<ExtendedError>,
    ) {
        let call = &mut self.calls.outgoing[id];
        call.state = OutgoingState::Failed(code);
        let waiter = &mut self.threads.table[thread];
        waiter.pop(call.parent.take().map(Frame::Incoming));
        if let Some(detail) = detail.filter(|_| waiter.extended_error.command == br::OK) {
            waiter.extended_error = detail;
        }
        self.calls.awaited -= 1;
        self.enqueue_thread_work(thread, Work::ReplyError(id), WakeKind::Async);
    }

    /// Frees the record of a [`Work::ReplyError`] that is in no list. Returns its `BR_` code.
    pub(super) fn take_reply_error(&mut self, call: OutgoingId) -> u32 {
        self.calls.outgoing.remove(call).error_code()
    }

    /// Gives a call to `thread`, which had `saved_priority` before it inherited the call's.
    #[inline]
    pub(crate) fn assign(&mut self, id: IncomingId, thread: ThreadId, saved_priority: Priority) {
        let call = &mut self.calls.incoming[id];
        let handler = &self.threads[thread];
        call.state = CallState::Assigned(handler.tid);
        call.handler = thread;
        call.saved_priority = saved_priority;
        if call.parent.is_none() {
            self.threads.set_handler(thread, id, handler.priority());
        }
    }

    /// Takes a call away from a thread that has exited without reading it.
    pub(crate) fn unassign(&mut self, call: IncomingId) {
        self.calls.incoming[call].state = CallState::Queued;
    }

    /// Removes the record of a call that is in no `todo` and on no stack.
    ///
    /// The call that it was nested in ends now, if its result has come.
    pub(crate) fn remove_incoming(&mut self, call: IncomingId) -> Incoming {
        self.calls.unrank(call);
        if let Some(parent) = self.calls.incoming[call].parent {
            self.end_nesting(parent);
        }
        self.calls.incoming.remove(call)
    }

    /// Lets a call end or time out, because the call that was nested in it is over.
    fn end_nesting(&mut self, id: OutgoingId) {
        let Some(thread) = self.calls.waiting_thread(id) else {
            return;
        };
        let call = &mut self.calls.outgoing[id];
        call.has_nested = false;
        match call.result.take() {
            Some(result) => self.end_outgoing(thread, id, result),
            None if call.deadline.is_some() => self.wake_thread(thread, WakeKind::Async),
            None => {}
        }
    }

    /// Puts a call that the thread is reading on its stack.
    #[inline]
    pub(crate) fn push_incoming(&mut self, thread: ThreadId, id: IncomingId, now: u64) {
        let thread = &mut self.threads.table[thread];
        let call = &mut self.calls.incoming[id];
        call.state = CallState::Handling(thread.tid);
        call.received_at = now;
        thread.push(Frame::Incoming(id));
    }

    /// Takes the call that the thread answers at `now` off its stack, and frees its record.
    ///
    /// The call still counts in `outstanding_txns`. The thread's saved priority is chosen, and the
    /// caller must apply it.
    #[inline]
    pub(crate) fn pop_incoming(&mut self, thread: ThreadId, id: IncomingId, now: u64) -> Answered {
        let (thread, call) = self.pop_frame(thread, id);
        thread.replied_at = Some(now);
        let parent = call.parent;
        let answered = Answered {
            caller: mem::take(&mut call.caller),
            from: call.header.from,
            code: call.header.code,
            flags: call.header.flags,
            node_debug_id: call.node_debug_id,
        };
        self.calls.incoming.remove_with(id, |_| ());
        if let Some(parent) = parent {
            self.end_nesting(parent);
        }
        answered
    }

    /// Does what [`Self::pop_incoming`] does, for a call that is to fail. Returns its whole record.
    pub(crate) fn pop_unanswered(&mut self, thread: ThreadId, id: IncomingId) -> Incoming {
        self.pop_frame(thread, id);
        self.remove_incoming(id)
    }

    #[inline]
    fn pop_frame(&mut self, thread: ThreadId, id: IncomingId) -> (&mut Thread, &mut Incoming) {
        let thread = &mut self.threads.table[thread];
        let call = &mut self.calls.incoming[id];
        thread.pop(call.parent.map(Frame::Outgoing));
        thread.restore_priority(call.saved_priority);
        (thread, call)
    }

    /// Returns the frame below `frame` on its stack, or `None` if `frame` no longer exists.
    pub(crate) fn parent_frame(&self, frame: Frame) -> Option<Frame> {
        match frame {
            Frame::Outgoing(call) => self.calls.outgoing.get(call)?.parent.map(Frame::Incoming),
            Frame::Incoming(call) => self.calls.incoming.get(call)?.parent.map(Frame::Outgoing),
        }
    }

    /// Makes orphans of the records on the stack of `thread`, whose newest entry is `top`.
    fn orphan_stack(&mut self, thread: ThreadId, top: Option<Frame>) {
        let mut next = top;
        while let Some(frame) = next {
            next = self.parent_frame(frame);
            match frame {
                Frame::Outgoing(call) => self.orphan_outgoing(thread, call),
                Frame::Incoming(call) => {
                    let call = &mut self.calls.incoming[call];
                    call.state = CallState::Orphaned;
                    call.parent = None;
                    self.dec_outstanding_txns();
                }
            }
        }
    }

    /// Makes an orphan of an outgoing call. If its result has come, nobody else will end it, so it
    /// goes to the thread's `todo` for [`release_failed`].
    fn orphan_outgoing(&mut self, thread: ThreadId, id: OutgoingId) {
        let call = &mut self.calls.outgoing[id];
        call.state = OutgoingState::Orphaned;
        self.calls.awaited -= 1;
        if let Some(result) = call.result.take() {
            call.state = OutgoingState::Failed(br::DEAD_REPLY);
            if let CallResult::Reply(buffer, _) = result {
                self.enqueue(TodoList::Thread(thread), Work::Transaction(buffer));
            }
            self.enqueue(TodoList::Thread(thread), Work::ReplyError(id));
        }
    }

    pub(crate) fn verify_calls(&self) -> Verified {
        let calls = &self.calls;
        calls.outgoing.verify()?;
        calls.incoming.verify()?;
        calls.verify_ranking()?;
        let mut on_stacks = 0;
        for id in self.threads.ids() {
            let thread = &self.threads[id];
            let mut depth = 0;
            let mut next = thread.transaction_stack;
            while let Some(frame) = next.filter(|_| depth <= thread.stack_depth) {
                let knows_thread = match frame {
                    Frame::Outgoing(call) => calls.waiting_thread(call) == Some(id),
                    Frame::Incoming(call) => {
                        calls.incoming[call].state == CallState::Handling(thread.tid)
                    }
                };
                ensure(knows_thread, "a call knows its thread")?;
                on_stacks += u32::from(matches!(frame, Frame::Outgoing(_)));
                depth += 1;
                next = self.parent_frame(frame);
            }
            ensure(depth == thread.stack_depth, "a thread knows its depth")?;
        }
        let outgoing = calls.outgoing.ids();
        let awaited = outgoing.filter_map(|call| calls.waiting_thread(call));
        ensure(
            [awaited.count() as u32, calls.awaited] == [on_stacks; 2],
            "a call that is awaited is on its thread's stack",
        )
    }
}

/// Empties the stack of a thread that has exited. No record names the thread when the lock is
/// first dropped.
pub(super) fn release(guard: &mut Guard<'_>, id: ThreadId) {
    let thread = &mut guard.threads.table[id];
    let top = thread.transaction_stack.take();
    thread.stack_depth = 0;
    guard.orphan_stack(id, top);
    match top {
        Some(Frame::Incoming(call)) => {
            let call = guard.remove_incoming(call);
            fail_incoming(guard, call, TransactionError::Died);
        }
        // Only the newest call can still be queued, and it is then to be read with a `sender_pid` of 0.
        Some(Frame::Outgoing(call)) => {
            with_receiver(guard, call, |receiver, call| {
                receiver.calls.incoming[call].caller_has_exited = true;
            });
        }
        None => {}
    }
}

/// Frees a [`Work::ReplyError`] of a thread that has exited, and fails the orphan below it, if any.
pub(super) fn release_failed(guard: &mut Guard<'_>, call: OutgoingId) {
    if let Some(parent) = guard.calls.outgoing.remove(call).parent {
        let parent = guard.remove_incoming(parent);
        fail_incoming(guard, parent, TransactionError::Died);
    }
}
