// SPDX-License-Identifier: GPL-2.0

//! Sending calls and replies. This is C's `binder_transaction`.
//!
//! A send has three parts:
//!
//! 1. Under the sender's lock, it finds its target, and makes the records that it needs there: the
//!    completion, and for a synchronous call the entry on the transaction stack.
//! 2. Without that lock, it allocates a buffer in the receiver and fills it (`new_buffer` and
//!    `translate`), and queues it (`enqueue`).
//! 3. Under the sender's lock again, it sets the completion. If the send has failed, it removes the
//!    records of the first part instead, and sets the thread's return error.

use core::{
    ops::ControlFlow::{self, Break, Continue},
    sync::atomic::Ordering::Relaxed,
};

use crate::{
    defs::{br, tf, ExtendedError, Header, Kind, Party, Strength, TransactionDataSg},
    node::{refs::CONTEXT_MGR_HANDLE, WeakNodeRef},
    process::{Guard, Process},
    record::{
        counters::Counted,
        failure::{Hook, Misuse, TransactionError},
    },
    sys::{self, file::Ioctl, prelude::*, security, wait::WakeKind},
    thread::{
        placement,
        stack::{self, Answered, CallRef, IncomingId, OutgoingId},
        todo::{self, CompletionId, CompletionKind},
        ThreadId,
    },
};

pub(crate) mod buffer;
pub(crate) mod deliver;
mod enqueue;
pub(crate) mod log;
mod new_buffer;
mod translate;
mod update;

use new_buffer::Target;

/// One send, from its start to its outcome.
struct Transaction<'a> {
    sender: &'a Arc<Process>,
    thread: ThreadId,
    data: &'a TransactionDataSg,
    ioctl: &'a Ioctl<'a>,
    header: Header,
    /// The work that the sender will read when the driver is done with the transaction.
    completion: Option<CompletionId>,
    /// The sender's record of a synchronous call.
    outgoing: Option<OutgoingId>,
    /// The receiver's record of a synchronous call.
    incoming: Option<IncomingId>,
    is_oneway_spam_suspect: bool,
    // The other fields are for the logs, and are filled in as they become known.
    to: Party,
    node_debug_id: u32,
    in_reply_to: RepliedCall,
    /// The index of the object at which copying has failed.
    bad_object: Option<u32>,
}

/// What the logs say of the call that a reply answers, since a reply has no node or code itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct RepliedCall {
    node_debug_id: u32,
    code: u32,
}

/// Handles `BC_TRANSACTION`. Returns `Break` if the thread now has an error to read.
pub(crate) fn call(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    data: &TransactionDataSg,
    ioctl: &Ioctl<'_>,
) -> ControlFlow<()> {
    let kind = match data.transaction_data.is_oneway() {
        true => Kind::Oneway,
        false => Kind::Call,
    };
    let mut transaction = Transaction::new(guard, thread, data, kind, ioctl);
    let node = match find_target(guard, data.transaction_data.handle()) {
        Ok(node) => node,
        Err(error) => return transaction.fail_without_target(guard, error),
    };
    let chain = transaction.prepare_call(guard, &node);

    let outcome = guard.unlocked(
        #[inline(always)]
        || {
            let outcome = transaction.send_call(&node, chain);
            transaction.log(Some(&node.owner), outcome);
            drop(node);
            outcome
        },
    );

    let kind = match outcome {
        Ok(kind) => kind,
        Err(error) => return transaction.fail(guard, error),
    };
    if let Some((outgoing, incoming)) = transaction.outgoing.zip(transaction.incoming) {
        // The completion of a synchronous call is left to be read with the reply.
        guard.calls.set_accepted(outgoing, incoming);
    } else if let Some(completion) = transaction.completion {
        guard.complete(thread, completion, kind);
    }
    Continue(())
}

/// Handles `BC_REPLY`. Returns `Break` if the thread now has an error to read.
pub(crate) fn reply(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    data: &TransactionDataSg,
    ioctl: &Ioctl<'_>,
) -> ControlFlow<()> {
    let mut transaction = Transaction::new(guard, thread, data, Kind::Reply, ioctl);
    let Some(call) = guard.threads[thread].handled_call() else {
        let error = TransactionError::Protocol(Misuse::ReplyWithoutCall);
        return transaction.fail_without_target(guard, error);
    };
    let now = transaction.header.start_time;
    log::note_reply(guard, call, now);
    let completion = todo::enqueue_completion(guard, thread);
    transaction.completion = completion.ok();
    if completion.is_err() {
        guard.set_return_error(thread, br::TRANSACTION_COMPLETE, 0);
    }
    // This may end a call of the thread's own, whose result must follow the completion.
    let in_reply_to = guard.pop_incoming(thread, call, now);
    let wake_kind = guard.threads.placement.sync_wake_kind();

    let was_sent =
        guard.unlocked(|| transaction.send_reply(in_reply_to, completion.map(drop), wake_kind));

    guard.dec_outstanding_txns();
    match completion {
        Ok(completion) if was_sent => {
            guard.complete_reply(thread, completion, data.transaction_data.flags);
        }
        // The completion keeps its place, because the failure may have come back along the chain of
        // calls, and have ended this thread's own call.
        Ok(completion) => guard.complete(thread, completion, CompletionKind::FailedReply),
        Err(_) => {}
    }
    // The thread gives its priority back only now, so that it has woken the caller at the caller's.
    placement::restore_priority(guard, thread);
    if was_sent {
        Continue(())
    } else {
        Break(())
    }
}

/// Returns the node that a call to `handle` is for.
#[inline]
fn find_target(guard: &Guard<'_>, handle: u32) -> Result<WeakNodeRef, TransactionError> {
    if handle == CONTEXT_MGR_HANDLE {
        let node = guard.process.context.context_mgr_node();
        node.ok_or(TransactionError::NoManager)
    } else {
        let node = guard.refs.node_of(handle, Strength::Strong);
        node.ok_or(TransactionError::BadTarget)
    }
}

impl<'a> Transaction<'a> {
    #[inline(always)]
    fn new<'g: 'a>(
        guard: &mut Guard<'g>,
        thread: ThreadId,
        data: &'a TransactionDataSg,
        kind: Kind,
        ioctl: &'a Ioctl<'a>,
    ) -> Self {
        let sender = guard.process;
        let debug_id = guard.new_debug_id(Counted::Transaction);
        let start_time = guard.clock.tick(sys::now());
        let no_error = ExtendedError::ok(debug_id);
        let from = guard.threads.set_extended_error(thread, no_error);
        let header = Header {
            start_time,
            debug_id,
            code: data.transaction_data.code,
            flags: data.transaction_data.flags,
            from: Party {
                pid: sender.pid,
                tid: from.tid,
            },
            priority: from.priority(),
            kind,
        };
        Self {
            sender,
            thread,
            data,
            ioctl,
            header,
            completion: None,
            outgoing: None,
            incoming: None,
            is_oneway_spam_suspect: false,
            to: Party::default(),
            node_debug_id: 0,
            in_reply_to: RepliedCall::default(),
            bad_object: None,
        }
    }

    /// Makes the sender's records of a call. For a synchronous one, returns the call that the thread
    /// is handling.
    #[inline]
    fn prepare_call(
        &mut self,
        guard: &mut Guard<'_>,
        node: &WeakNodeRef,
    ) -> Result<Option<CallRef>, TransactionError> {
        let mut handled = None;
        if self.header.kind == Kind::Call {
            let (call, parent) =
                stack::push_outgoing(guard, self.thread, &self.header, &node.owner)?;
            self.outgoing = Some(call);
            handled = parent;
        }
        self.completion = Some(todo::enqueue_completion(guard, self.thread)?);
        Ok(handled.and_then(|call| guard.calls.incoming()[call].caller.call_ref().cloned()))
    }

    /// Sends a call or a oneway call. `chain` is the result of [`Self::prepare_call`].
    #[inline(always)]
    fn send_call(
        &mut self,
        node: &WeakNodeRef,
        chain: Result<Option<CallRef>, TransactionError>,
    ) -> Result<CompletionKind, TransactionError> {
        let mut nested_in = None;
        // What is wrong with the target goes before what is wrong with the sender, as in C.
        let buffer = self.check_target(node).and(chain).and_then(|chain| {
            if let Some((call, tid)) = chain.map_or(Ok(None), |it| it.find_in_chain(&node.owner))? {
                nested_in = Some(call);
                self.to.tid = tid;
            }
            self.write_buffer(&node.owner, Target::Node(node))
        });
        let Some(outgoing) = self.outgoing else {
            return buffer?.enqueue_oneway(self);
        };
        self.sender.unsent_calls.fetch_sub(1, Relaxed);
        self.incoming = Some(buffer?.enqueue_call(self, outgoing, nested_in)?);
        Ok(CompletionKind::Complete)
    }

    /// Checks that the sender may call `node`.
    #[inline]
    fn check_target(&mut self, node: &WeakNodeRef) -> Result<(), TransactionError> {
        let receiver = &node.owner;
        self.to.pid = receiver.pid;
        self.node_debug_id = node.debug_id;
        if receiver.is_dead() {
            return Err(TransactionError::Dead);
        }
        let is_to_context_mgr = self.data.transaction_data.handle() == CONTEXT_MGR_HANDLE;
        if is_to_context_mgr && receiver.pid == self.sender.pid {
            return Err(TransactionError::OwnProcess);
        }
        security::binder_transaction(&self.sender.cred, &receiver.cred)
            .map_err(|_| TransactionError::Security(Hook::Call))
    }

    /// Ends the call `in_reply_to`: with this reply if that can be sent, and otherwise with an error.
    /// Returns whether the reply was sent.
    #[inline]
    fn send_reply(
        &mut self,
        in_reply_to: Answered,
        prepared: Result<(), TransactionError>,
        wake_kind: WakeKind,
    ) -> bool {
        self.to = in_reply_to.from;
        self.in_reply_to = RepliedCall {
            node_debug_id: in_reply_to.node_debug_id,
            code: in_reply_to.code,
        };
        let caller = in_reply_to.caller;
        let Some(CallRef { process, call }) = caller.call_ref() else {
            return false;
        };
        let target = Target::Caller {
            call: *call,
            accepts_fds: in_reply_to.flags & tf::ACCEPT_FDS != 0,
        };
        let outcome = prepared
            .and_then(|()| self.write_buffer(process, target))
            .and_then(|buffer| buffer.enqueue_reply(*call, wake_kind));
        if let Err(error) = outcome {
            self.log(Some(process), Err(error));
            let detail = error.extended_error(self.header.debug_id);
            caller.fail(error.return_code(), Some(detail));
            return false;
        }
        self.log(Some(process), Ok(CompletionKind::Complete));
        caller.ended();
        true
    }

    #[cold]
    fn fail_without_target(
        &self,
        guard: &mut Guard<'_>,
        error: TransactionError,
    ) -> ControlFlow<()> {
        guard.unlocked(|| self.log(None, Err(error)));
        self.fail(guard, error)
    }

    /// Removes the sender's records of a transaction that was not accepted, and tells the thread why.
    #[cold]
    fn fail(&self, guard: &mut Guard<'_>, error: TransactionError) -> ControlFlow<()> {
        if let Some(call) = self.outgoing {
            guard.pop_outgoing(self.thread, call);
        }
        if let Some(completion) = self.completion {
            guard.remove_completion(completion);
        }
        let detail = error.extended_error(self.header.debug_id);
        guard.threads.set_extended_error(self.thread, detail);
        guard.set_return_error(self.thread, error.return_code(), 0);
        Break(())
    }
}
