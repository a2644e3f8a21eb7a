// SPDX-License-Identifier: GPL-2.0

//! Making the outcome of a send known: in the logs, the kernel log and over netlink.

use super::Sending;
use crate::{
    allocator::{NoSpace, Sender, Tally},
    defs::{br, names::ShortName, payload::Layout, Header, Kind, Party},
    process::{context::Context, Locked, Process},
    record::{
        failure::Cause,
        history::LocalHistory,
        lines::{Entry, Explanation, Holder, Space, Unfreed},
        log::{self, Topic},
    },
    sys::{self, prelude::*, text::CName, trace},
    thread::{Completion, Incoming},
    transaction::buffer::BufferId,
};

/// Of this many senders, those that hold most are found with the receiver's lock held.
const SENDERS_EXAMINED: usize = 1024;

impl Sending<'_> {
    #[inline]
    pub(super) fn trace(&self) {
        let (
            Header {
                id,
                code,
                flags,
                kind,
                ..
            },
            to,
        ) = (self.header, self.to);
        trace::binder_transaction(
            id,
            self.node,
            to.pid,
            to.tid,
            kind == Kind::Reply,
            code,
            flags,
        );
    }

    #[inline]
    fn describe(&self, entry: &mut Entry, cause: Option<Cause>) {
        entry.header = self.header;
        (entry.to, entry.node, entry.cause) = (self.to, self.node, cause);
        entry.handle = self.request.handle;
        entry.data_size = self.request.data_size;
        entry.offsets_size = self.request.offsets_size as u32;
        entry.context = self.sender.context.short_name;
    }

    #[inline(always)]
    pub(super) fn report(
        &self,
        receiver: Option<&Arc<Process>>,
        outcome: Result<Completion, Cause>,
    ) {
        if outcome != Ok(Completion::Accepted) || Topic::Transaction.is_on() {
            return self.report_in_full(receiver, outcome);
        }
        let context = &self.sender.context;
        let describe = |entry: &mut Entry| self.describe(entry, None);
        context.driver.history.note_sent(describe);
        if let Some((_, history)) = context.local_history() {
            self.report_locally(history);
        }
    }

    #[cold]
    #[inline(never)]
    fn report_locally(&self, history: &LocalHistory) {
        history.note_sent(|entry| self.describe(entry, None));
    }

    #[cold]
    fn report_in_full(&self, receiver: Option<&Arc<Process>>, outcome: Result<Completion, Cause>) {
        let (context, mut entry) = (&self.sender.context, Entry::default());
        self.describe(&mut entry, outcome.err());
        match outcome {
            Ok(Completion::Accepted) => {}
            Ok(warning) => {
                if self.is_spam && warning != Completion::SpamSuspect {
                    broadcast(context, &entry, br::ONEWAY_SPAM_SUSPECT);
                }
                broadcast(context, &entry, warning.code());
            }
            Err(cause) => self.report_failure(receiver, entry, cause),
        }
        context.driver.history.note_sent(|slot| *slot = entry);
        if let Some((_, history)) = context.local_history() {
            history.note_sent(|slot| *slot = entry);
        }
        debug!(Transaction, "{entry}");
    }

    fn report_failure(&self, receiver: Option<&Arc<Process>>, entry: Entry, cause: Cause) {
        let context = &self.sender.context;
        context.driver.history.failures.note_send(&entry);
        if let Some((_, history)) = context.local_history() {
            history.failures.note_send(&entry);
        }
        let space = match (cause, receiver) {
            (Cause::NoSpace(lack), Some(receiver)) if lack != NoSpace::NoMemory => {
                Some(receiver.survey(lack, Layout::size_of(self.request, 0).unwrap_or(u64::MAX)))
            }
            _ => None,
        };
        explain(
            context,
            Explanation {
                entry: as_its_call(entry, self.answers),
                from_name: self.sender.name(),
                to_name: receiver.map(|receiver| receiver.name()).unwrap_or_default(),
                object: self.bad_object,
                space,
                ..Explanation::default()
            },
        );
        broadcast(context, &entry, cause.return_code());
        if cause.is_senders_fault() {
            log::note_user_error();
        }
    }
}

impl Process {
    /// A call that it had accepted has failed.
    #[cold]
    pub(crate) fn report_abandoned(&self, call: &Incoming, cause: Cause) {
        let entry = Entry {
            header: call.header,
            to: Party {
                pid: self.pid,
                tid: call.holding.tid(),
            },
            node: call.node,
            data_size: call.data_size.into(),
            ..Entry::default()
        };
        let from_name = call.caller.link().map(|link| link.process.name());
        self.explain_loss(entry, from_name.unwrap_or_default(), cause);
    }

    fn explain_loss(&self, entry: Entry, from_name: ShortName<16>, cause: Cause) {
        explain(
            &self.context,
            Explanation {
                entry: Entry {
                    cause: Some(cause),
                    context: self.context.short_name,
                    ..entry
                },
                from_name,
                to_name: self.name(),
                ..Explanation::default()
            },
        );
    }

    /// Who is in the way of a message that did not fit.
    fn survey(self: &Arc<Self>, lack: NoSpace, needed: u64) -> Space {
        let is_oneway = matches!(
            lack,
            NoSpace::OnewayFull
                | NoSpace::OnewayShare
                | NoSpace::LargerThanOnewaySpace
                | NoSpace::LargerThanShare
        );
        let lacking = |tally: Tally| if is_oneway { tally.oneway } else { tally.all };
        let (halt, process) = (self.halt(0), self.lock());
        let mut space = Space {
            needed,
            halt,
            unfreed: Unfreed(lacking(process.buffers.published())),
            mapping: process.buffers.size(),
            largest_gap: process.buffers.largest_gap(),
            oneway_free: process.buffers.oneway_free(),
            ..Space::default()
        };
        for (pid, Sender { name, held: tally }) in process.buffers.senders().take(SENDERS_EXAMINED)
        {
            let usage = lacking(tally);
            let mut next = Holder {
                pid,
                bytes: usage.bytes,
                buffers: usage.buffers,
                name,
            };
            for holder in &mut space.holders {
                if next.bytes > holder.bytes {
                    core::mem::swap(holder, &mut next);
                }
            }
        }
        space
    }
}

impl Locked<'_> {
    /// A reply or a oneway call, which the caller owns, cannot be delivered.
    pub(super) fn report_undelivered(&mut self, id: BufferId, cause: Cause) {
        let (process, buffer) = (self.process, &self.buffers[id]);
        let entry = Entry {
            header: buffer.header,
            to: crate::record::log::current(),
            node: buffer.node.map_or(0, |node| self.nodes[node].id),
            data_size: buffer.layout.data.into(),
            offsets_size: buffer.layout.offsets,
            ..Entry::default()
        };
        let (entry, from_name) = (
            as_its_call(entry, buffer.answers),
            self.buffers.sender_name(id),
        );
        self.unlocked(|| process.explain_loss(entry, from_name, cause));
    }
}

/// A reply has no node or code of its own, so it is explained by those that were called.
fn as_its_call(mut entry: Entry, answers: (u32, u32)) -> Entry {
    if entry.header.kind == Kind::Reply {
        (entry.node, entry.header.code) = answers;
    }
    entry
}

fn explain(context: &Context, mut explanation: Explanation) {
    explanation.failed_at = sys::now();
    if let Some((mount, history)) = context.local_history() {
        let identify = |pid| mount.identify(pid);
        history.failures.explain_locally(&mut explanation, identify);
    }
    context.driver.history.failures.explain(&mut explanation);
    match explanation.entry.cause.map(Cause::return_code) {
        Some(br::DEAD_REPLY) => debug!(DeadCall, "{explanation}"),
        _ => debug!(FailedCall, "{explanation}"),
    }
}

/// The `report` of the netlink family `binder`.
#[cold]
fn broadcast(context: &Context, entry: &Entry, code: u32) {
    const REPORT: u8 = 1;

    let family = &context.driver.history.reports;
    if !family.has_listeners() {
        return;
    }
    let (Entry { header, to, .. }, name) = (entry, CName::new(context.name()));
    let [from_pid, from_tid, to_pid, to_tid] =
        [header.from.pid, header.from.tid, to.pid, to.tid].map(i32::to_ne_bytes);
    let [error, flags, code, data_size] =
        [code, header.flags, header.code, entry.data_size as u32].map(u32::to_ne_bytes);
    family.broadcast(
        REPORT,
        &[
            (1, Some(&error)),
            (2, Some(name.as_bytes_with_nul())),
            (3, Some(&from_pid)),
            (4, Some(&from_tid)),
            (5, (to.pid != 0).then_some(&to_pid)),
            (6, (to.tid != 0).then_some(&to_tid)),
            (7, (header.kind == Kind::Reply).then_some(&[])),
            (8, Some(&flags)),
            (9, Some(&code)),
            (10, Some(&data_size)),
        ],
    );
}
