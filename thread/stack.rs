// SPDX-License-Identifier: GPL-2.0

//! Synchronous calls in flight.
//!
//! A call has an [`Outgoing`] record in the caller's process and an [`Incoming`] one in the
//! receiver's. On a thread's stack the two kinds alternate: a thread that waits can only be called
//! back, and one that handles a call can only answer it or make another.

use core::sync::atomic::Ordering::Relaxed;

use kernel::sync::Arc;

use super::{Current, ThreadId};
use crate::{
    buffer::{BufferId, Header},
    defs::{br, ExtendedError, Pid},
    failure::{Cause, Misuse},
    limits::Limit,
    priority::Priority,
    process::{Locked, Process, State},
    sys::wait,
    table::Id,
    work::{Work, WorkId},
};

pub(crate) type OutgoingId = Id<Outgoing>;
pub(crate) type IncomingId = Id<Incoming>;

#[derive(Clone, Copy)]
pub(crate) enum Frame {
    Outgoing(OutgoingId),
    Incoming(IncomingId),
}

#[derive(Default)]
pub(crate) struct Outgoing {
    pub(crate) header: Header,
    pub(crate) to: Pid,
    /// Nobody, if the thread has exited. The record then stays until the call ends.
    thread: Option<ThreadId>,
    pub(crate) below: Option<IncomingId>,
    /// Set aside for the reply or the failure, so that the caller is sure to get one.
    answer: WorkId,
}

#[derive(Default)]
pub(crate) struct Incoming {
    pub(crate) header: Header,
    pub(crate) caller: Caller,
    pub(crate) holding: Holding,
    pub(crate) below: Option<OutgoingId>,
    /// For the logs. The buffer may have been freed.
    pub(crate) buffer: BufferId,
    pub(crate) node: u32,
    pub(crate) data_size: u32,
    /// What the thread's priority was before this call.
    pub(crate) restore: Priority,
}

/// Who has a call, by tid.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Holding {
    #[default]
    Queued,
    /// It is in that thread's own queue.
    Handed(Pid),
    Handling(Pid),
    /// The thread exited while it waited for a call of its own. This one fails when that one ends,
    /// since its caller may be handling a call-back further up the chain.
    Orphaned,
}

impl Holding {
    /// 0 if no thread has the call.
    pub(crate) fn tid(self) -> Pid {
        match self {
            Self::Handed(tid) | Self::Handling(tid) => tid,
            Self::Queued | Self::Orphaned => 0,
        }
    }
}

/// Where the record of a call is, or was.
#[derive(Clone)]
pub(crate) struct CallLink {
    pub(crate) process: Arc<Process>,
    pub(crate) frame: OutgoingId,
    pub(crate) id: u32,
}

/// The duty to end a call. Each accepted call has one, and dropping it fails the call.
///
/// That takes the caller's lock, so it is never dropped under a process's lock.
#[derive(Default)]
pub(crate) struct Caller(Option<CallLink>);

impl Caller {
    pub(crate) fn new(link: CallLink) -> Self {
        Self(Some(link))
    }

    #[inline]
    pub(crate) fn link(&self) -> Option<&CallLink> {
        self.0.as_ref()
    }

    /// For whoever has ended the call with [`Locked::answer_call`].
    #[inline]
    pub(crate) fn discharge(mut self) {
        self.0 = None;
    }

    /// The caller reads `code`. If it has exited, the call that it was handling fails in turn.
    #[cold]
    pub(crate) fn fail(&mut self, code: u32, mut detail: Option<ExtendedError>) {
        while let Some(link) = self.0.take() {
            let mut process = link.process.lock();
            if let Some(thread) = process.waiting_thread(&link) {
                let error = &mut process.threads[thread].extended_error;
                *error = detail.filter(|_| error.code == br::OK).unwrap_or(*error);
                process.answer_call(link.frame, thread, Work::Failure(code));
                return;
            }
            let below = process.remove_orphan(link.frame);
            process.unlock_and_bury();
            if let Some(mut call) = below {
                link.process.report_abandoned(&call, Cause::Died);
                (self.0, detail) = (call.caller.0.take(), None);
                wait::cond_resched();
            }
        }
    }
}

impl Drop for Caller {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            self.fail(br::DEAD_REPLY, None);
        }
    }
}

impl CallLink {
    /// Whether the caller is still there. Takes its lock only if one of its callers is not.
    pub(crate) fn is_awaited(&self) -> bool {
        !self.may_be_orphan() || self.process.lock().waiting_thread(self).is_some()
    }

    #[inline]
    pub(crate) fn may_be_orphan(&self) -> bool {
        self.process.orphaned_calls.load(Relaxed) != 0
    }

    /// Follows the chain of calls back from this one, to the first that a thread of `process` is
    /// waiting for. Also returns that thread's tid.
    pub(crate) fn find_waiter_in(mut self, process: &Arc<Process>) -> Option<(Self, Pid)> {
        loop {
            let caller = self.process.lock();
            let call = caller
                .outgoing
                .get(self.frame)
                .filter(|call| call.header.id == self.id)?;
            if call.thread.is_some() && Arc::ptr_eq(&self.process, process) {
                let tid = call.header.from.tid;
                drop(caller);
                return Some((self, tid));
            }
            let earlier = caller.incoming[call.below?].caller.link()?.clone();
            drop(caller);
            self = earlier;
            wait::cond_resched();
        }
    }
}

impl State {
    #[inline]
    pub(crate) fn waiting_thread(&self, link: &CallLink) -> Option<ThreadId> {
        let call = &self.outgoing[link.frame];
        call.thread.filter(|_| call.header.id == link.id)
    }

    /// Takes a call off its thread's stack, and returns the entry for its answer.
    #[inline]
    fn pop_outgoing(&mut self, frame: OutgoingId, thread: ThreadId) -> WorkId {
        let Outgoing { below, answer, .. } = self.outgoing.remove(frame);
        let thread = &mut self.threads[thread];
        thread.top = below.map(Frame::Incoming);
        thread.depth = thread.depth.wrapping_sub(1);
        answer
    }
}

impl Locked<'_> {
    /// Ends a call for which `thread` waits. Returns the entry that holds `answer`.
    #[inline]
    pub(crate) fn answer_call(
        &mut self,
        frame: OutgoingId,
        thread: ThreadId,
        answer: Work,
    ) -> WorkId {
        let work = self.pop_outgoing(frame, thread);
        self.works[work] = answer;
        self.queue_for_thread(thread, work);
        self.wake(thread, matches!(answer, Work::Message(_)));
        work
    }

    /// Fails a received call that is on no stack. Drops the lock.
    #[cold]
    pub(crate) fn abandon_call(&mut self, call: IncomingId, cause: Cause) {
        let (process, mut call) = (self.process, self.incoming.remove(call));
        self.unlocked(|| {
            process.report_abandoned(&call, cause);
            call.caller.fail(cause.return_code(), None);
        });
    }

    /// The thread with this stack has gone. Drops the lock, but only once no record names it.
    pub(super) fn orphan_stack(&mut self, top: Option<Frame>) {
        let mut next = top;
        while let Some(frame) = next {
            next = match frame {
                Frame::Outgoing(call) => {
                    self.process.orphaned_calls.fetch_add(1, Relaxed);
                    self.outgoing[call].thread = None;
                    self.outgoing[call].below.map(Frame::Incoming)
                }
                Frame::Incoming(call) => {
                    self.one_less_outstanding();
                    self.incoming[call].holding = Holding::Orphaned;
                    self.incoming[call].below.take().map(Frame::Outgoing)
                }
            };
        }
        if let Some(Frame::Incoming(call)) = top {
            self.abandon_call(call, Cause::Died);
        }
    }

    /// Returns the call that its thread was handling.
    fn remove_orphan(&mut self, frame: OutgoingId) -> Option<Incoming> {
        let call = self.outgoing.remove(frame);
        self.works.destroy(call.answer);
        self.process.orphaned_calls.fetch_sub(1, Relaxed);
        call.below.map(|below| self.incoming.remove(below))
    }
}

impl Current<'_> {
    /// The call that the thread is handling, if it is in a position to make one of its own.
    #[inline]
    pub(crate) fn check_may_call(&self) -> Result<Option<IncomingId>, Cause> {
        let thread = &self.threads[self.me];
        let first = self.works.front(thread.todo);
        if first.is_some_and(|work| matches!(self.works[work], Work::Message(_))) {
            return Err(Cause::Protocol(Misuse::CallWithUnreadMessage));
        }
        let handled = match thread.top {
            Some(Frame::Outgoing(_)) => return Err(Cause::Protocol(Misuse::CallWhileWaiting)),
            Some(Frame::Incoming(call)) => Some(call),
            None => None,
        };
        Limit::CallDepth.admit(thread.depth.into())?;
        Limit::OpenCalls.admit(self.outgoing.len())?;
        Ok(handled)
    }

    /// The caller has made room for a record and an entry.
    #[inline]
    pub(crate) fn push_outgoing(
        &mut self,
        header: &Header,
        to: Pid,
        below: Option<IncomingId>,
    ) -> Result<OutgoingId, Cause> {
        let (me, state) = (self.me, &mut ***self);
        let frame = state.outgoing.claim()?;
        state.outgoing[frame] = Outgoing {
            header: *header,
            to,
            thread: Some(me),
            below,
            answer: state.works.create(Work::Nothing)?,
        };
        let thread = &mut state.threads[me];
        thread.top = Some(Frame::Outgoing(frame));
        thread.depth = thread.depth.wrapping_add(1);
        Ok(frame)
    }

    /// Takes back a call that was not accepted.
    pub(crate) fn withdraw(&mut self, frame: OutgoingId) {
        let answer = self.locked.pop_outgoing(frame, self.me);
        self.works.destroy(answer);
    }

    /// The thread has read a call. It can only have got one while it was idle or waiting.
    #[inline]
    pub(crate) fn push_incoming(&mut self, call: IncomingId) {
        let (me, state) = (self.me, &mut ***self);
        let (thread, record) = (&mut state.threads[me], &mut state.incoming[call]);
        if let Some(Frame::Outgoing(below)) = thread.top {
            record.below = Some(below);
        }
        record.holding = Holding::Handling(thread.tid);
        thread.top = Some(Frame::Incoming(call));
        thread.depth = thread.depth.wrapping_add(1);
    }

    /// Takes the call that the thread is handling off its stack. It is still outstanding, and the
    /// thread's earlier priority is not yet settled.
    #[inline]
    pub(crate) fn pop_incoming(&mut self) -> Option<IncomingId> {
        let (me, state) = (self.me, &mut ***self);
        let thread = &mut state.threads[me];
        let Some(Frame::Incoming(call)) = thread.top else {
            return None;
        };
        let Incoming { below, restore, .. } = state.incoming[call];
        thread.top = below.map(Frame::Outgoing);
        thread.depth = thread.depth.wrapping_sub(1);
        thread.restore_priority(restore);
        Some(call)
    }
}
