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
//! # When a thread exits
//!
//! The records on its stack stay, as *orphans*. Its newest outgoing call ends as usual, and the
//! reply is dropped. Only then does the incoming call below that fail, and so on down the stack. As
//! in the C driver, no caller sees its call end while it is handling a call that is nested in it.

use core::{mem, sync::atomic::Ordering::Relaxed};

use super::{
    todo::{Link, Work},
    Thread, ThreadId,
};
use crate::{
    collections::{ensure, Id, Links, Reservation, Slab, Verified},
    defs::{br, limits::Limit, priority::Priority, ExtendedError, Header, Pid},
    process::{free_if_unused, ChargeTo, Guard, Inner, Process},
    record::failure::{Misuse, TransactionError},
    sys::{
        heap::NoMemory,
        prelude::*,
        task,
        wait::{self, WakeKind},
    },
    transaction::buffer::BufferId,
};

pub(crate) type OutgoingId = Id<Outgoing>;
pub(crate) type IncomingId = Id<Incoming>;

/// The records of the calls that a process has made or received.
#[derive(Default)]
pub(crate) struct Calls {
    outgoing: Slab<Outgoing>,
    incoming: Slab<Incoming>,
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

/// The receiver's record of a call.
#[derive(Default)]
pub(crate) struct Incoming {
    pub(crate) header: Header,
    pub(crate) caller: Caller,
    /// The calling thread has exited while this was the newest call on its stack.
    pub(crate) caller_has_exited: bool,
    pub(crate) state: CallState,
    /// This is the call that the thread was waiting for when it read this one.
    pub(crate) parent: Option<OutgoingId>,
    /// This is stale once userspace has freed the buffer.
    pub(crate) buffer: BufferId,
    pub(crate) node_debug_id: u32,
    pub(crate) data_size: u32,
    /// The handler had this priority before the call, and gets it back with the reply.
    pub(super) saved_priority: Priority,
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

/// Names the [`Outgoing`] record of a call, in the process that has made it.
#[derive(Clone)]
pub(crate) struct CallRef {
    pub(crate) process: Arc<Process>,
    pub(crate) call: OutgoingId,
}

/// The duty to end a call. Each accepted call has one, and dropping it fails the call.
///
/// That takes the caller's lock, so it is never dropped under a process's lock.
#[derive(Default)]
pub(crate) struct Caller(Option<CallRef>);

impl CallState {
    /// Returns the tid of the thread that has the call, or 0 if none has.
    pub(crate) fn tid(self) -> Pid {
        match self {
            Self::Assigned(tid) | Self::Handling(tid) => tid,
            Self::Queued | Self::Orphaned => 0,
        }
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

    /// Returns the caller's side of the call that the thread was handling when it made `call`.
    pub(crate) fn parent_caller(&self, call: OutgoingId) -> Option<CallRef> {
        let parent = self.outgoing.get(call)?.parent?;
        self.incoming[parent].caller.0.clone()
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
            caller: Caller(Some(caller)),
            caller_has_exited: false,
            state: CallState::Queued,
            parent: None,
            buffer,
            node_debug_id,
            data_size,
            saved_priority: Priority::default(),
        };
        self.incoming.insert(slot, call)
    }

    /// Removes the record of a call that is in no list and on no stack.
    pub(crate) fn remove_incoming(&mut self, call: IncomingId) -> Incoming {
        self.incoming.remove(call)
    }

    /// Takes note of the receiver's record of a call, unless the call has ended already.
    pub(crate) fn set_accepted(&mut self, call: OutgoingId, incoming: IncomingId) {
        if let Some(call) = self.outgoing.get_mut(call) {
            call.incoming = Some(incoming);
        }
    }

    /// Takes note that a call has been given to the thread `tid`, which had `saved_priority`.
    pub(crate) fn assign(&mut self, call: IncomingId, tid: Pid, saved_priority: Priority) {
        let call = &mut self.incoming[call];
        call.state = CallState::Assigned(tid);
        call.saved_priority = saved_priority;
    }

    /// Takes note that a call goes back to the process's `todo`.
    pub(crate) fn unassign(&mut self, call: IncomingId) {
        self.incoming[call].state = CallState::Queued;
    }
}

/// Reserves the slot for [`Calls::add_incoming`].
#[inline]
pub(crate) fn reserve_incoming<'g>(
    guard: &'g mut Guard<'_>,
) -> Result<(&'g mut Inner, Reservation<'g, Incoming>), NoMemory> {
    guard.reserve(ChargeTo::OwnerThenCaller, |inner| &mut inner.calls.incoming)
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
#[inline]
pub(crate) fn push_outgoing(
    guard: &mut Guard<'_>,
    id: ThreadId,
    header: &Header,
    receiver: &Process,
) -> Result<OutgoingId, TransactionError> {
    let process = guard.process;
    let (inner, slot) = guard.reserve(ChargeTo::Current, |inner| &mut inner.calls.outgoing)?;
    let calls = &mut inner.calls;
    let thread = &mut inner.threads.table[id];
    let parent = thread.check_may_call()?;
    Limit::OpenCalls.check(calls.outgoing.len())?;
    let call = Outgoing {
        header: *header,
        to_pid: receiver.pid,
        to_serial: receiver.serial,
        incoming: None,
        state: OutgoingState::Awaited(id),
        parent,
        work: Links::default(),
    };
    let call = calls.outgoing.insert(slot, call);
    calls.awaited += 1;
    thread.push(Frame::Outgoing(call));
    process.unsent_calls.fetch_add(1, Relaxed);
    Ok(call)
}

impl Inner {
    /// Takes an outgoing call off its thread's stack, and frees it.
    #[inline]
    pub(crate) fn pop_outgoing(&mut self, thread: ThreadId, call: OutgoingId) {
        let parent = self.calls.outgoing.remove(call).parent;
        self.threads.table[thread].pop(parent.map(Frame::Incoming));
        self.calls.awaited -= 1;
    }

    /// Ends a call for which `thread` waits, so that the thread reads the `BR_` code `code`.
    fn fail_outgoing(&mut self, thread: ThreadId, id: OutgoingId, code: u32) {
        let call = &mut self.calls.outgoing[id];
        call.state = OutgoingState::Failed(code);
        self.threads.table[thread].pop(call.parent.take().map(Frame::Incoming));
        self.calls.awaited -= 1;
        self.enqueue_thread_work(thread, Work::ReplyError(id));
        self.wake_thread(thread, WakeKind::Async);
    }

    /// Frees the record of a [`Work::ReplyError`] that is in no list. Returns its `BR_` code.
    pub(super) fn take_reply_error(&mut self, call: OutgoingId) -> u32 {
        self.calls.outgoing.remove(call).error_code()
    }

    /// Puts a call that the thread is reading on its stack.
    #[inline]
    pub(crate) fn push_incoming(&mut self, thread: ThreadId, id: IncomingId) {
        let thread = &mut self.threads.table[thread];
        let call = &mut self.calls.incoming[id];
        // A thread gets a call only while it is idle, or while it waits for a call of its own.
        if let Some(Frame::Outgoing(parent)) = thread.transaction_stack {
            call.parent = Some(parent);
        }
        call.state = CallState::Handling(thread.tid);
        thread.push(Frame::Incoming(id));
    }

    /// Takes the call that the thread is handling off its stack, and out of the process's records.
    ///
    /// The call still counts in `outstanding_txns`. The thread's saved priority is chosen, and the
    /// caller must apply it.
    #[inline]
    pub(crate) fn pop_incoming(&mut self, thread: ThreadId) -> Option<Incoming> {
        let thread = &mut self.threads.table[thread];
        let Some(Frame::Incoming(call)) = thread.transaction_stack else {
            return None;
        };
        let call = self.calls.incoming.remove(call);
        thread.pop(call.parent.map(Frame::Outgoing));
        thread.restore_priority(call.saved_priority);
        Some(call)
    }

    /// Returns the frame below `frame` on its stack, or `None` if `frame` no longer exists.
    pub(crate) fn parent_frame(&self, frame: Frame) -> Option<Frame> {
        match frame {
            Frame::Outgoing(call) => self.calls.outgoing.get(call)?.parent.map(Frame::Incoming),
            Frame::Incoming(call) => self.calls.incoming.get(call)?.parent.map(Frame::Outgoing),
        }
    }

    /// Makes orphans of the records on a stack whose newest entry is `top`.
    fn orphan_stack(&mut self, top: Option<Frame>) {
        let mut next = top;
        while let Some(frame) = next {
            next = self.parent_frame(frame);
            match frame {
                Frame::Outgoing(call) => {
                    self.calls.outgoing[call].state = OutgoingState::Orphaned;
                    self.calls.awaited -= 1;
                }
                Frame::Incoming(call) => {
                    let call = &mut self.calls.incoming[call];
                    call.state = CallState::Orphaned;
                    call.parent = None;
                    self.dec_outstanding_txns();
                }
            }
        }
    }

    pub(crate) fn verify_calls(&self) -> Verified {
        let calls = &self.calls;
        calls.outgoing.verify()?;
        calls.incoming.verify()?;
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
pub(super) fn release(guard: &mut Guard<'_>, thread: ThreadId) {
    let thread = &mut guard.threads.table[thread];
    let top = thread.transaction_stack.take();
    thread.stack_depth = 0;
    guard.orphan_stack(top);
    match top {
        Some(Frame::Incoming(call)) => {
            let call = guard.calls.incoming.remove(call);
            fail_incoming(guard, call, TransactionError::Died);
        }
        // Only the newest call can still be queued, and it is then to be read with a `sender_pid` of 0.
        Some(Frame::Outgoing(call)) => with_receiver(guard, call, |receiver, call| {
            receiver.calls.incoming[call].caller_has_exited = true;
        }),
        None => {}
    }
}

/// Drops the lock, and runs `action` with that of the process that has received `call`.
///
/// Does nothing if that process has no record of the call any more.
fn with_receiver(
    guard: &mut Guard<'_>,
    call: OutgoingId,
    action: impl FnOnce(&mut Guard<'_>, IncomingId),
) {
    let driver = &guard.process.context.driver;
    let Outgoing {
        to_pid,
        to_serial,
        incoming,
        ..
    } = guard.calls.outgoing[call];
    guard.unlocked(|| {
        let Some((receiver, incoming)) = driver.find(to_pid, to_serial).zip(incoming) else {
            return;
        };
        let mut guard = receiver.lock();
        if guard.calls.incoming.get(incoming).is_some() {
            action(&mut guard, incoming);
        }
    });
}

/// Fails a call that the locked process had accepted. This is C's `binder_send_failed_reply`.
#[cold]
pub(crate) fn fail_incoming(guard: &mut Guard<'_>, call: Incoming, error: TransactionError) {
    let process = guard.process;
    guard.unlocked(|| {
        process.log_failed_call(&call, error);
        call.caller.fail(error.return_code(), None);
    });
}

impl Caller {
    pub(crate) fn call_ref(&self) -> Option<&CallRef> {
        self.0.as_ref()
    }

    /// Gives up the duty, because the reply has been queued.
    pub(crate) fn replied(mut self) {
        self.0 = None;
    }

    /// Has the caller read the `BR_` code `code`, and gives it `detail` as its extended error.
    ///
    /// If the caller has exited, the call that it was handling fails in turn.
    #[cold]
    pub(crate) fn fail(mut self, code: u32, mut detail: Option<ExtendedError>) {
        while let Some(CallRef { process, call }) = self.0.take() {
            let mut guard = process.lock();
            if let Some(thread) = guard.calls.waiting_thread(call) {
                let error = &mut guard.threads.table[thread].extended_error;
                if let Some(detail) = detail.filter(|_| error.command == br::OK) {
                    *error = detail;
                }
                guard.fail_outgoing(thread, call, code);
                return;
            }
            let parent = guard.calls.outgoing.remove(call).parent;
            let parent = parent.map(|parent| guard.calls.incoming.remove(parent));
            free_if_unused(guard);
            if let Some(mut parent) = parent {
                process.log_failed_call(&parent, TransactionError::Died);
                self.0 = parent.caller.0.take();
                detail = None;
                wait::cond_resched();
            }
        }
    }
}

impl Drop for Caller {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            mem::take(self).fail(br::DEAD_REPLY, None);
        }
    }
}

impl CallRef {
    /// Returns whether a thread still waits for the call.
    pub(crate) fn is_awaited(&self) -> bool {
        let guard = self.process.lock();
        guard.calls.waiting_thread(self.call).is_some()
    }

    /// Follows the chain of nested calls back from this one, to the first for which a thread of
    /// `process` waits. Returns that call, and the thread's tid.
    pub(crate) fn find_in_chain(
        mut self,
        process: &Arc<Process>,
    ) -> Result<Option<(OutgoingId, Pid)>, TransactionError> {
        loop {
            let guard = self.process.lock();
            let calls = &guard.calls;
            let thread = calls.waiting_thread(self.call);
            if let Some(thread) = thread.filter(|_| Arc::ptr_eq(&self.process, process)) {
                return Ok(Some((self.call, guard.threads[thread].tid)));
            }
            let Some(earlier) = calls.parent_caller(self.call) else {
                return Ok(None);
            };
            drop(guard);
            // A chain can be long, and a task that is being killed would not wait for the reply.
            if task::fatal_signal_pending() {
                return Err(TransactionError::Died);
            }
            self = earlier;
            wait::cond_resched();
        }
    }
}
