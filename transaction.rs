// SPDX-License-Identifier: GPL-2.0

//! Sending calls and replies.
//!
//! A send has three steps. Under the sender's lock it sets aside all that it will need there.
//! Without that lock it makes a buffer in the receiver, fills it and queues it. Back under the lock
//! it makes the completion known, or takes everything back and raises an error.

use kernel::{prelude::*, sync::Arc};

use crate::{
    buffer::{Header, Kind},
    counters::Counted,
    defs::{br, tf, ExtendedError, Request, Strength},
    failure::{Cause, Failure, Hook, Misuse},
    handle::MANAGER,
    history::Entry,
    limits::Limit,
    node::NodeAddress,
    process::Process,
    sys::{self, file::Ioctl, security, trace},
    thread::{CallLink, Current, Incoming, OutgoingId, Party},
    work::{Work, WorkId},
};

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
    /// What the logs will show, filled in as it becomes known.
    entry: Entry,
}

/// What the sender has set aside for a call.
#[derive(Clone, Copy)]
struct Reserved {
    /// Already in the thread's queue, so that no answer can get ahead of it.
    completion: WorkId,
    /// A oneway call has none.
    frame: Option<OutgoingId>,
}

impl<'a> Current<'a> {
    /// `BC_TRANSACTION`. Drops the lock.
    pub(crate) fn call(&mut self, request: &Request, ioctl: &Ioctl<'_>) {
        let kind = if request.is_oneway() {
            Kind::Oneway
        } else {
            Kind::Call
        };
        let mut sending = self.begin(request, kind, ioctl);
        let target = self.find_target(request.handle);
        let mut chain = None;
        let reserved = match &target {
            Some(node) => self.reserve_call(&sending.entry.header, node, &mut chain),
            None if request.handle == MANAGER => Err(Cause::NoManager),
            None => Err(Cause::BadTarget),
        };

        let outcome = self.unlocked(|| {
            let outcome = match &target {
                Some(node) => sending.call(node, reserved, chain),
                None => Err(reserved.err().unwrap_or(Cause::BadTarget).into()),
            };
            sending.report(target.as_ref().map(|node| &node.owner), &outcome);
            drop(target);
            outcome
        });

        match (outcome, reserved) {
            // The completion of a synchronous call waits for the answer, which saves a wake-up.
            (Ok(_), Ok(Reserved { frame: Some(_), .. })) => {}
            (Ok(code), Ok(reserved)) => self.complete(reserved.completion, code),
            (Ok(_), Err(cause)) | (Err(Failure { error: cause, .. }), _) => {
                self.refuse_call(sending.entry.header.id, reserved.ok(), cause);
            }
        }
    }

    /// `BC_REPLY`. Drops the lock.
    pub(crate) fn reply(&mut self, request: &Request, ioctl: &Ioctl<'_>) {
        let mut sending = self.begin(request, Kind::Reply, ioctl);
        let Some(call) = self.pop_incoming() else {
            let cause = Cause::Protocol(Misuse::ReplyWithoutCall);
            self.unlocked(|| sending.report(None, &Err(cause.into())));
            return self.refuse_call(sending.entry.header.id, None, cause);
        };
        let call = self.incoming.remove(call);
        let completion = self.reserve_completion();
        if completion.is_err() {
            self.raise(Work::SendError(br::TRANSACTION_COMPLETE));
        }
        let was_sent = self.unlocked(|| sending.reply(call, completion));

        self.one_less_outstanding();
        match completion {
            Ok(completion) if was_sent => self.complete_reply(completion, request.flags),
            // It is the caller who hears what went wrong.
            Ok(completion) => self.raise_in_place_of(completion),
            Err(_) => {}
        }
        // Only now, so that the caller was woken at the priority that it lent.
        let me = self.me;
        self.settle_priority(me);
    }

    #[inline(always)]
    fn begin<'b>(&mut self, request: &'b Request, kind: Kind, ioctl: &'b Ioctl<'b>) -> Sending<'b>
    where
        'a: 'b,
    {
        let (sender, id) = (self.process, self.new_id(Counted::Transaction));
        let sent_at = self.clock.tick(sys::now());
        let thread = self.thread();
        thread.extended_error = ExtendedError::ok(id);
        let header = Header {
            sent_at,
            id,
            code: request.code,
            flags: request.flags,
            from: Party {
                pid: sender.pid,
                tid: thread.tid,
            },
            priority: thread.priority(),
            kind,
        };
        let entry = Entry {
            header,
            handle: request.handle,
            data_size: request.data_size,
            offsets_size: request.offsets_size as u32,
            context: sender.context.short_name,
            ..Entry::default()
        };
        Sending {
            sender,
            request,
            ioctl,
            entry,
        }
    }

    #[inline(always)]
    fn find_target(&self, handle: u32) -> Option<NodeAddress> {
        match handle {
            MANAGER => self.process.context.manager(),
            _ => self.node_behind(handle, Strength::Strong),
        }
    }

    /// Sets `chain` to the call that the thread is handling. May drop the lock.
    #[inline(always)]
    fn reserve_call(
        &mut self,
        header: &Header,
        node: &NodeAddress,
        chain: &mut Option<CallLink>,
    ) -> Result<Reserved, Cause> {
        if header.kind == Kind::Oneway {
            let completion = self.reserve_completion()?;
            return Ok(Reserved {
                completion,
                frame: None,
            });
        }
        while self.make_room(|state| state.works.room(), 2)?
            || self.make_room(|state| &mut state.outgoing, 1)?
        {}
        let handled = self.check_may_call()?;
        let completion = self.queue_completion()?;
        let frame = Some(self.push_outgoing(header, node.owner.pid, handled)?);
        *chain = handled.and_then(|call| self.incoming[call].caller.link().cloned());
        Ok(Reserved { completion, frame })
    }

    /// May drop the lock.
    #[inline(always)]
    fn reserve_completion(&mut self) -> Result<WorkId, Cause> {
        while self.make_room(|state| state.works.room(), 1)? {}
        self.queue_completion()
    }

    /// It gives the thread no reason to read yet.
    #[inline(always)]
    fn queue_completion(&mut self) -> Result<WorkId, Cause> {
        let (me, state) = (self.me, &mut ***self);
        Limit::UnreadResults.admit(state.completions as usize)?;
        let completion = state
            .works
            .create(Work::Completion(br::TRANSACTION_COMPLETE))?;
        state.works.push_back(state.threads[me].todo, completion);
        state.completions = state.completions.wrapping_add(1);
        state.counters.created(Counted::Completion);
        Ok(completion)
    }

    #[inline(always)]
    fn complete(&mut self, completion: WorkId, code: u32) {
        self.works[completion] = Work::Completion(code);
        self.thread().is_urged = true;
        self.wake(self.me, false);
    }

    #[inline(always)]
    fn complete_reply(&mut self, completion: WorkId, flags: u32) {
        let thread = &self.threads[self.me];
        if flags & tf::DEFER_COMPLETE != 0
            && self.works.front(thread.todo) == Some(completion)
            && !thread.holds_completion
            && !thread.looper.is_polling()
        {
            self.remove_completion(completion);
            self.thread().holds_completion = true;
        } else {
            self.complete(completion, br::TRANSACTION_COMPLETE);
        }
    }

    #[cold]
    fn refuse_call(&mut self, id: u32, reserved: Option<Reserved>, cause: Cause) {
        if let Some(Reserved { completion, frame }) = reserved {
            self.remove_completion(completion);
            frame.into_iter().for_each(|frame| self.withdraw(frame));
        }
        self.thread().extended_error = cause.extended_error(id);
        self.raise(Work::SendError(cause.return_code()));
    }
}

impl Sending<'_> {
    /// Returns the code of the completion.
    #[inline(always)]
    fn call(
        &mut self,
        node: &NodeAddress,
        reserved: Result<Reserved, Cause>,
        chain: Option<CallLink>,
    ) -> Result<u32, Failure> {
        let (sender, receiver) = (self.sender, &node.owner);
        (self.entry.to.pid, self.entry.node) = (receiver.pid, node.id);
        if receiver.is_dead() {
            return Err(Cause::Dead.into());
        }
        if self.request.handle == MANAGER && receiver.pid == sender.pid {
            return Err(Cause::OwnProcess.into());
        }
        security::binder_transaction(&sender.credentials, &receiver.credentials)
            .map_err(|_| Cause::Security(Hook::Call))?;
        let Reserved { completion, frame } = reserved?;
        let waiter = chain
            .and_then(|chain| chain.find_waiter_in(receiver))
            .map(|(link, tid)| {
                self.entry.to.tid = tid;
                link
            });

        let draft = self.write(receiver, Target::Node(node), completion)?;
        Ok(match frame {
            Some(frame) => draft.send_call(sender, frame, waiter.as_ref()),
            None => draft.send_oneway(),
        }?)
    }

    /// Ends the call one way or the other, and returns whether it was with the reply.
    #[inline(always)]
    fn reply(&mut self, call: Incoming, completion: Result<WorkId, Cause>) -> bool {
        let Incoming {
            mut caller, header, ..
        } = call;
        let Some(link) = caller.link() else {
            return false;
        };
        self.entry.to = header.from;
        let accepts_fds = header.flags & tf::ACCEPT_FDS != 0;
        let send = |completion| {
            let draft = self.write(
                &link.process,
                Target::Caller { link, accepts_fds },
                completion,
            )?;
            Ok(draft.send_reply(link)?)
        };
        let outcome = completion.map_err(Failure::from).and_then(send);
        self.report(Some(&link.process), &outcome);
        match &outcome {
            Ok(_) => caller.discharge(),
            Err(Failure { error, .. }) => {
                caller.fail(
                    error.return_code(),
                    Some(error.extended_error(self.entry.header.id)),
                );
            }
        }
        outcome.is_ok()
    }

    /// Makes a buffer in the receiver, and fills it.
    #[inline(always)]
    fn write<'r>(
        &self,
        receiver: &'r Arc<Process>,
        target: Target<'_>,
        completion: WorkId,
    ) -> Result<Draft<'r>, Failure> {
        let (label, accepts_fds) = match target {
            Target::Node(node) if node.flags.wants_security_context() => {
                (self.label()?, node.flags.accepts_fds())
            }
            Target::Node(node) => (None, node.flags.accepts_fds()),
            Target::Caller { accepts_fds, .. } => (None, accepts_fds),
        };
        // Only some security modules count the final 0, so the driver writes its own.
        let label = label.as_ref().map(|label| label.as_bytes());
        let label = label.map(|bytes| bytes.strip_suffix(&[0]).unwrap_or(bytes));

        let Entry {
            header, node, to, ..
        } = &self.entry;
        let is_reply = header.kind == Kind::Reply;
        trace::binder_transaction(
            header.id,
            *node,
            to.pid,
            to.tid,
            is_reply,
            header.code,
            header.flags,
        );
        let label_size = label.map_or(0, |label| label.len() + 1);
        let mut draft = Draft::new(receiver, target, header, self.request, label_size)?;
        draft.fill(self, label, accepts_fds, completion)?;
        Ok(draft)
    }

    fn label(&self) -> Result<Option<kernel::security::SecurityCtx>, Cause> {
        let label = security::label_of(&self.sender.credentials);
        let label = label.map_err(|error| Cause::Label(error.to_errno() as i16))?;
        if label.is_none() {
            self.sender
                .context
                .driver
                .say_once_that_there_are_no_labels();
        }
        Ok(label)
    }
}
