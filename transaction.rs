// SPDX-License-Identifier: GPL-2.0

//! Sending calls and replies.
//!
//! A send has three steps. Under the sender's lock it sets aside all that it will need there.
//! Without that lock it makes a buffer in the receiver, fills it and queues it. Back under the lock
//! it makes the completion known, or takes everything back and raises an error.

use crate::{
    defs::{br, tf, Header, Kind, Party, Request, Strength},
    node::{handle::MANAGER, NodeAddress},
    process::{Held, Process},
    record::{
        counters::Counted,
        failure::{Cause, Hook, Misuse},
    },
    sys::{self, file::Ioctl, prelude::*, security},
    thread::{
        work::Work, Answering, CallLink, Completion, Current, OutgoingId, Then, ThreadId, Waiter,
    },
};

pub(crate) mod buffer;
mod deliver;
mod draft;
mod report;
mod route;
mod translate;

pub(crate) use deliver::Handover;
use draft::{Draft, Target};

/// One send, from its start to its outcome.
struct Sending<'a> {
    sender: &'a Arc<Process>,
    request: &'a Request,
    ioctl: &'a Ioctl<'a>,
    thread: ThreadId,
    header: Header,
    // For the logs, as they become known.
    to: Party,
    node: u32,
    /// Of a reply: the node that was called, and the code.
    answers: (u32, u32),
    bad_object: Option<u32>,
    /// The sender floods the receiver.
    is_spam: bool,
}

impl Current<'_> {
    /// `BC_TRANSACTION`, for which the thread will wait.
    #[inline(never)]
    pub(crate) fn call(&mut self, request: &Request, ioctl: &Ioctl<'_>) -> Then {
        let me = self.me;
        let mut sending = self.begin(me, request, Kind::Call, ioctl);
        let node = match self.find_target(request.handle) {
            Ok(node) => node,
            Err(cause) => return self.refuse_unsent(&mut sending, None, cause),
        };
        let mut chain = None;
        let frame = match self.reserve_call(&sending.header, &node, &mut chain) {
            Ok(frame) => frame,
            Err(cause) => return self.refuse_unsent(&mut sending, Some(node), cause),
        };

        let outcome = self.unlocked(|| {
            let outcome = sending.call(&node, frame, chain);
            sending.report(Some(&node.owner), outcome.map(|()| Completion::Accepted));
            drop(node.owner);
            outcome
        });

        // The completion waits for the answer, which saves a wake-up.
        let Err(cause) = outcome else {
            return Then::GoOn;
        };
        self.withdraw(me, frame);
        self.refuse_reserved(&sending, cause)
    }

    /// `BC_TRANSACTION` with `TF_ONE_WAY`.
    #[inline(never)]
    pub(crate) fn oneway(&mut self, request: &Request, ioctl: &Ioctl<'_>) -> Then {
        let me = self.me;
        let mut sending = self.begin(me, request, Kind::Oneway, ioctl);
        let node = match self.find_target(request.handle) {
            Ok(node) => node,
            Err(cause) => return self.refuse_unsent(&mut sending, None, cause),
        };
        if let Err(cause) = self.reserve_completion() {
            return self.refuse_unsent(&mut sending, Some(node), cause);
        }

        let outcome = self.unlocked(|| {
            let outcome = sending.oneway(&node);
            sending.report(Some(&node.owner), outcome);
            drop(node.owner);
            outcome
        });

        match outcome {
            Ok(completion) => self.complete(me, completion),
            Err(cause) => return self.refuse_reserved(&sending, cause),
        }
        Then::GoOn
    }

    /// `BC_REPLY`.
    #[inline(never)]
    pub(crate) fn reply(&mut self, request: &Request, ioctl: &Ioctl<'_>) -> Then {
        let me = self.me;
        let mut sending = self.begin(me, request, Kind::Reply, ioctl);
        let Some(call) = self.pop_incoming(me) else {
            let cause = Cause::Protocol(Misuse::ReplyWithoutCall);
            return self.refuse_unsent(&mut sending, None, cause);
        };
        let call = self.calls.answer(call);
        let completion = self.reserve_completion();
        if completion.is_err() {
            self.raise(me, Work::SendError(br::TRANSACTION_COMPLETE));
        }

        let was_sent = self.unlocked(|| sending.reply(call, completion));

        self.one_less_outstanding();
        match completion {
            Ok(()) if was_sent => self.complete_reply(me, request.flags),
            // It keeps its place: the failure may have come back and ended this thread's own call.
            Ok(()) => self.complete(me, Completion::FailedReply),
            Err(_) => {}
        }
        // Only now, so that the caller was woken at the priority that it lent.
        self.settle_priority();
        if was_sent {
            Then::GoOn
        } else {
            Then::Stop
        }
    }

    /// Sets aside all that a call needs here, and returns its record. Sets `chain` to the call that
    /// the thread is handling.
    #[inline]
    fn reserve_call(
        &mut self,
        header: &Header,
        node: &NodeAddress,
        chain: &mut Option<CallLink>,
    ) -> Result<OutgoingId, Cause> {
        while self.make_room_to_call()? {}
        let (me, held) = (self.me, &mut ***self);
        let (frame, handled) = held.push_outgoing(me, header, node.owner.pid)?;
        if let Some(call) = handled {
            *chain = held.calls.incoming()[call].caller.link().cloned();
        }
        Ok(frame)
    }

    /// The send has failed, and only its completion is still set aside.
    #[cold]
    fn refuse_reserved(&mut self, sending: &Sending<'_>, cause: Cause) -> Then {
        self.withdraw_completion(sending.thread);
        self.refuse_send(sending.thread, cause.extended_error(sending.header.id));
        Then::Stop
    }

    /// Nothing has been set aside. A fault of the target goes before `cause`.
    #[cold]
    fn refuse_unsent(
        &mut self,
        sending: &mut Sending<'_>,
        node: Option<NodeAddress>,
        cause: Cause,
    ) -> Then {
        let cause = self.unlocked(|| {
            let fault = node.as_ref().and_then(|node| sending.aim_at(node).err());
            let cause = fault.unwrap_or(cause);
            sending.report(node.map(|node| node.owner).as_ref(), Err(cause));
            cause
        });
        self.refuse_send(sending.thread, cause.extended_error(sending.header.id));
        Then::Stop
    }
}

impl<'a> Held<'a> {
    #[inline]
    fn begin<'b>(
        &mut self,
        me: ThreadId,
        request: &'b Request,
        kind: Kind,
        ioctl: &'b Ioctl<'b>,
    ) -> Sending<'b>
    where
        'a: 'b,
    {
        let (now, sender, id) = (sys::now(), self.process, self.new_id(Counted::Transaction));
        let state = self.state();
        let thread = state.threads.begin_send(me, id);
        Sending {
            sender,
            request,
            ioctl,
            thread: me,
            header: Header {
                sent_at: state.clock.tick(now),
                id,
                code: request.code,
                flags: request.flags,
                from: Party {
                    pid: sender.pid,
                    tid: thread.tid,
                },
                priority: thread.priority(),
                kind,
            },
            to: Party::default(),
            node: 0,
            answers: (0, 0),
            bad_object: None,
            is_spam: false,
        }
    }

    #[inline(always)]
    fn find_target(&self, handle: u32) -> Result<NodeAddress, Cause> {
        match handle {
            MANAGER => self.process.context.manager().ok_or(Cause::NoManager),
            _ => self
                .handles
                .node_behind(handle, Strength::Strong)
                .ok_or(Cause::BadTarget),
        }
    }
}

impl Sending<'_> {
    /// Whether the sender may call this node.
    #[inline]
    fn aim_at(&mut self, node: &NodeAddress) -> Result<(), Cause> {
        let (sender, receiver) = (self.sender, &node.owner);
        (self.to.pid, self.node) = (receiver.pid, node.id);
        if receiver.is_dead() {
            return Err(Cause::Dead);
        }
        if self.request.handle == MANAGER && receiver.pid == sender.pid {
            return Err(Cause::OwnProcess);
        }
        security::binder_transaction(&sender.credentials, &receiver.credentials)
            .map_err(|_| Cause::Security(Hook::Call))
    }

    #[inline]
    fn call(
        &mut self,
        node: &NodeAddress,
        frame: OutgoingId,
        chain: Option<CallLink>,
    ) -> Result<(), Cause> {
        let mut waiter = None;
        let draft = self.write_call(node, chain, &mut waiter);
        self.sender.unawaited.one_less_unsent();
        draft?.send_call(self, frame, waiter)
    }

    #[inline]
    fn oneway(&mut self, node: &NodeAddress) -> Result<Completion, Cause> {
        self.aim_at(node)?;
        let label = self.label_for(node)?;
        self.write(&node.owner, Target::Oneway(node), label.as_ref())?
            .send_oneway(self)
    }

    /// Sets `waiter` to the thread of the receiver that waits in `chain`, if there is one.
    #[inline]
    fn write_call<'r>(
        &mut self,
        node: &'r NodeAddress,
        chain: Option<CallLink>,
        waiter: &mut Option<Waiter>,
    ) -> Result<Draft<'r>, Cause> {
        self.aim_at(node)?;
        if let Some(chain) = chain {
            *waiter = chain.find_waiter_in(&node.owner)?;
            self.to.tid = waiter.map_or(0, |waiter| waiter.tid);
        }
        let label = self.label_for(node)?;
        self.write(&node.owner, Target::Call(node), label.as_ref())
    }

    /// Ends the call one way or the other, and returns whether it was with the reply.
    #[inline]
    fn reply(&mut self, call: Answering, completion: Result<(), Cause>) -> bool {
        let mut caller = call.caller;
        (self.to, self.answers) = (call.from, (call.node, call.code));
        let Some(link) = caller.link() else {
            return false;
        };
        let target = Target::Caller {
            call: link.call,
            accepts_fds: call.flags & tf::ACCEPT_FDS != 0,
        };
        let outcome = completion.and_then(|()| {
            self.write(&link.process, target, None)?
                .send_reply(link.call)
        });
        self.report(Some(&link.process), outcome.map(|()| Completion::Accepted));
        match outcome {
            Ok(()) => caller.discharge(),
            Err(cause) => caller.fail(
                cause.return_code(),
                Some(cause.extended_error(self.header.id)),
            ),
        }
        outcome.is_ok()
    }
}
