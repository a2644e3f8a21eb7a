// SPDX-License-Identifier: GPL-2.0

//! Synchronous calls in flight.
//!
//! A call has an [`Outgoing`] record in the caller's process and an [`Incoming`] one in the
//! receiver's. On a thread's stack the two kinds alternate: a thread that waits can only be called
//! back, and one that handles a call can only answer it or make another.

use core::{
    mem,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use super::{Thread, ThreadId, Threads};
use crate::{
    defs::{limits::Limit, priority::Priority, Header, Party, Pid},
    process::{Held, Locked, Purpose, State},
    record::failure::{Cause, Misuse},
    sys::{self, heap::NoMemory},
    table::{ensure, Arena, Id, Verdict},
    thread::work::{Work, WorkId, Works},
    transaction::buffer::BufferId,
};

mod caller;

pub(crate) use caller::{CallId, CallLink, Caller, Waiter};

pub(crate) type OutgoingId = Id<Outgoing>;
pub(crate) type IncomingId = Id<Incoming>;

/// The records of a process's calls.
#[derive(Default)]
pub(crate) struct Calls {
    outgoing: Arena<Outgoing, 1>,
    incoming: Arena<Incoming, 1>,
}

/// How many of a process's [`Outgoing`] records no thread is waiting on. Read without its lock.
#[derive(Default)]
pub(crate) struct Unawaited {
    /// The call has outlived the thread that made it.
    orphans: AtomicU32,
    /// The thread is still writing the call.
    unsent: AtomicU32,
}

#[derive(Clone, Copy)]
pub(crate) enum Frame {
    Outgoing(OutgoingId),
    Incoming(IncomingId),
}

#[derive(Default)]
pub(crate) struct Outgoing {
    pub(crate) header: Header,
    pub(crate) to: Pid,
    /// Nobody in a free slot, or if the thread has exited. The record then stays until the call ends.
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
    pub(super) restore: Priority,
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

impl Calls {
    pub(crate) fn outgoing(&self) -> &Arena<Outgoing, 1> {
        &self.outgoing
    }

    pub(crate) fn incoming(&self) -> &Arena<Incoming, 1> {
        &self.incoming
    }

    /// Makes the record of a call that is about to be queued. The caller has made room.
    #[inline]
    pub(crate) fn accept(
        &mut self,
        header: &Header,
        buffer: BufferId,
        node: u32,
        data_size: u32,
        caller: impl FnOnce() -> CallLink,
    ) -> Result<IncomingId, NoMemory> {
        let call = self.incoming.claim()?;
        let record = &mut self.incoming[call];
        (record.header, record.holding, record.below) = (*header, Holding::Queued, None);
        (record.buffer, record.node, record.data_size) = (buffer, node, data_size);
        record.caller = Caller::new(caller());
        Ok(call)
    }

    /// It is being put in the inbox of the thread `tid`, whose priority was `before`.
    #[inline]
    pub(super) fn hand(&mut self, call: IncomingId, tid: Pid, before: Priority) {
        let record = &mut self.incoming[call];
        (record.holding, record.restore) = (Holding::Handed(tid), before);
    }

    /// It is going back to the queue of the process.
    pub(crate) fn take_back(&mut self, call: IncomingId) {
        self.incoming[call].holding = Holding::Queued;
    }

    /// Ends the record of a call that is off its thread's stack, and is being answered.
    #[inline]
    pub(crate) fn answer(&mut self, call: IncomingId) -> Answering {
        let record = &mut self.incoming[call];
        let Header {
            from, code, flags, ..
        } = record.header;
        let answering = Answering {
            caller: mem::take(&mut record.caller),
            from,
            node: record.node,
            code,
            flags,
        };
        self.incoming.vacate(call);
        answering
    }
}

/// What a reply needs of its call.
pub(crate) struct Answering {
    pub(crate) caller: Caller,
    pub(crate) from: Party,
    pub(crate) node: u32,
    pub(crate) code: u32,
    pub(crate) flags: u32,
}

impl Unawaited {
    /// A call that [`Held::push_outgoing`] has begun is written, or has failed. This comes before
    /// its receiver can see it, and so cannot wait for the caller's lock.
    #[inline]
    pub(crate) fn one_less_unsent(&self) {
        self.unsent.fetch_sub(1, Relaxed);
    }
}

impl State {
    #[inline]
    pub(crate) fn waiting_thread(&self, call: CallId) -> Option<ThreadId> {
        let record = self.calls.outgoing.peek(call.frame.index())?;
        record.thread.filter(|_| record.header.id == call.id)
    }

    /// Takes a call off its thread's stack. The last result is the entry for the answer.
    #[inline(always)]
    fn pop_outgoing(
        &mut self,
        frame: OutgoingId,
        thread: ThreadId,
    ) -> (&mut Thread, &mut Works, WorkId) {
        let (call, thread) = (
            &mut self.calls.outgoing[frame],
            &mut self.threads.table[thread],
        );
        let answer = call.answer;
        call.thread = None;
        thread.top = call.below.map(Frame::Incoming);
        thread.depth = thread.depth.wrapping_sub(1);
        self.calls.outgoing.vacate(frame);
        (thread, &mut self.works, answer)
    }
}

impl Thread {
    /// The call that it is handling, if it is in a position to make one of its own.
    #[inline]
    fn check_may_call(&self, works: &Works) -> Result<Option<IncomingId>, Cause> {
        if self.inbox.starts_with_message(works) {
            return Err(Cause::Protocol(Misuse::CallWithUnreadMessage));
        }
        match self.top {
            Some(Frame::Outgoing(_)) => Err(Cause::Protocol(Misuse::CallWhileWaiting)),
            Some(Frame::Incoming(call)) => Ok(Some(call)),
            None => Ok(None),
        }
    }

    #[inline]
    fn keep_spare(&mut self, works: &mut Works, entry: WorkId) {
        if let Some(surplus) = self.spare_entry.replace(entry) {
            works.destroy(surplus);
        }
    }
}

impl Held<'_> {
    pub(crate) fn awaits_a_reply(&self) -> bool {
        let Unawaited { orphans, unsent } = &self.process.unawaited;
        self.calls.outgoing.len() > orphans.load(Relaxed) as usize + unsent.load(Relaxed) as usize
    }

    /// Ends a call for which `thread` waits.
    #[inline(always)]
    pub(crate) fn answer_call(&mut self, frame: OutgoingId, thread: ThreadId, answer: Work) {
        let process = self.process;
        let (thread, works, entry) = self.pop_outgoing(frame, thread);
        let reply = answer.message();
        thread.giving_way.note_sender(sys::current_cpu());
        if reply.is_some_and(|reply| thread.inbox.offer(works, reply)) {
            thread.keep_spare(works, entry);
        } else {
            works[entry] = answer;
            thread.inbox.push(works, entry);
        }
        thread.wake(process, reply.is_some());
    }

    /// Returns the call that its thread was handling.
    fn remove_orphan(&mut self, frame: OutgoingId) -> Option<Incoming> {
        let call = self.calls.outgoing.remove(frame);
        self.works.destroy(call.answer);
        self.process.unawaited.orphans.fetch_sub(1, Relaxed);
        call.below.map(|below| self.calls.incoming.remove(below))
    }
}

impl Locked<'_> {
    /// See [`Self::make_room`]. For [`Held::push_outgoing`].
    #[inline]
    pub(crate) fn make_room_to_call(&mut self) -> Result<bool, NoMemory> {
        Ok(self.make_room(Purpose::Own, |state| state.works.room(), 2)?
            || self.make_room(Purpose::Own, |state| &mut state.calls.outgoing, 1)?)
    }

    /// Likewise for [`Calls::accept`] and the call's entry.
    #[inline]
    pub(crate) fn make_room_to_be_called(&mut self) -> Result<bool, NoMemory> {
        Ok(
            self.make_room(Purpose::Call, |state| state.works.room(), 1)?
                || self.make_room(Purpose::Call, |state| &mut state.calls.incoming, 1)?,
        )
    }

    pub(crate) fn shrink_calls(&mut self) {
        self.shrink(|state| &mut state.calls.outgoing);
        self.shrink(|state| &mut state.calls.incoming);
    }

    /// Fails a received call that is on no stack.
    #[cold]
    pub(crate) fn abandon_call(&mut self, call: IncomingId, cause: Cause) {
        let (process, mut call) = (self.process, self.calls.incoming.remove(call));
        self.unlocked(|| {
            process.report_abandoned(&call, cause);
            call.caller.fail(cause.return_code(), None);
        });
    }

    /// The thread with this stack has gone. The lock is kept until no record names it.
    pub(super) fn orphan_stack(&mut self, top: Option<Frame>) {
        let mut next = top;
        while let Some(frame) = next {
            next = match frame {
                Frame::Outgoing(call) => {
                    self.process.unawaited.orphans.fetch_add(1, Relaxed);
                    self.calls.outgoing[call].thread = None;
                    self.calls.outgoing[call].below.map(Frame::Incoming)
                }
                Frame::Incoming(call) => {
                    self.one_less_outstanding();
                    self.calls.incoming[call].holding = Holding::Orphaned;
                    self.calls.incoming[call].below.take().map(Frame::Outgoing)
                }
            };
        }
        if let Some(Frame::Incoming(call)) = top {
            self.abandon_call(call, Cause::Died);
        }
    }
}

impl Held<'_> {
    /// Puts a call on the thread's stack, and queues its completion. Also returns the call that the
    /// thread is handling. The caller has made room, and goes on to [`Unawaited::one_less_unsent`].
    #[inline]
    pub(crate) fn push_outgoing(
        &mut self,
        me: ThreadId,
        header: &Header,
        to: Pid,
    ) -> Result<(OutgoingId, Option<IncomingId>), Cause> {
        let process = self.process;
        let State {
            threads,
            calls,
            works,
            counters,
            ..
        } = self.state();
        let thread = &mut threads.table[me];
        let below = thread.check_may_call(works)?;
        Limit::CallDepth.admit(thread.depth.into())?;
        Limit::OpenCalls.admit(calls.outgoing.len())?;
        threads
            .completions
            .add(&mut thread.inbox, works, counters)?;
        let (frame, spare) = (calls.outgoing.claim()?, thread.spare_entry.take());
        calls.outgoing[frame] = Outgoing {
            header: *header,
            to,
            thread: Some(me),
            below,
            answer: spare.map_or_else(|| works.create(Work::Nothing), Ok)?,
        };
        thread.top = Some(Frame::Outgoing(frame));
        thread.depth = thread.depth.wrapping_add(1);
        process.unawaited.unsent.fetch_add(1, Relaxed);
        Ok((frame, below))
    }

    /// Takes back a call that was not accepted.
    pub(crate) fn withdraw(&mut self, thread: ThreadId, frame: OutgoingId) {
        let (thread, works, entry) = self.pop_outgoing(frame, thread);
        thread.keep_spare(works, entry);
    }
}

impl Threads {
    /// The thread reads a call, which it can only have got while it was idle or waiting. `call` is
    /// its record unless it is oneway, and `priority` what is still to be lent. Returns whether the
    /// thread's priority must now be settled.
    #[inline]
    pub(crate) fn begin_handling(
        &mut self,
        thread: ThreadId,
        calls: &mut Calls,
        call: Option<IncomingId>,
        priority: Option<Priority>,
    ) -> bool {
        let thread = &mut self.table[thread];
        let before = priority.map(|priority| thread.borrow_priority(priority));
        if let Some(call) = call {
            let record = &mut calls.incoming[call];
            if let Some(Frame::Outgoing(below)) = thread.top {
                record.below = Some(below);
            }
            record.restore = before.unwrap_or(record.restore);
            record.holding = Holding::Handling(thread.tid);
            thread.top = Some(Frame::Incoming(call));
            thread.depth = thread.depth.wrapping_add(1);
        }
        thread.is_unsettled()
    }
}

impl State {
    /// Takes the call that the thread is handling off its stack. That call is still outstanding, and
    /// the thread's earlier priority is not yet settled.
    #[inline]
    pub(crate) fn pop_incoming(&mut self, thread: ThreadId) -> Option<IncomingId> {
        let thread = &mut self.threads.table[thread];
        let Some(Frame::Incoming(call)) = thread.top else {
            return None;
        };
        let Incoming { below, restore, .. } = self.calls.incoming[call];
        thread.top = below.map(Frame::Outgoing);
        thread.depth = thread.depth.wrapping_sub(1);
        thread.restore_priority(restore);
        Some(call)
    }

    pub(crate) fn verify_calls(&self) -> Verdict {
        let Calls { outgoing, incoming } = &self.calls;
        outgoing.verify()?;
        incoming.verify()?;
        let mut awaited = 0;
        for id in self.threads.ids() {
            let (thread, mut depth) = (&self.threads[id], 0);
            let mut next = thread.top;
            while let Some(frame) = next.filter(|_| depth <= thread.depth) {
                depth += 1;
                next = match frame {
                    Frame::Outgoing(call) => {
                        ensure(outgoing[call].thread == Some(id), "a call knows its caller")?;
                        awaited += 1;
                        outgoing[call].below.map(Frame::Incoming)
                    }
                    Frame::Incoming(call) => {
                        let is_known = incoming[call].holding == Holding::Handling(thread.tid);
                        ensure(is_known, "a call knows its handler")?;
                        incoming[call].below.map(Frame::Outgoing)
                    }
                };
            }
            ensure(
                depth == thread.depth,
                "a thread knows the depth of its stack",
            )?;
        }
        let with_thread = outgoing
            .ids()
            .filter(|&call| outgoing[call].thread.is_some());
        ensure(
            with_thread.count() == awaited,
            "a call that has a thread is on its stack",
        )
    }
}
