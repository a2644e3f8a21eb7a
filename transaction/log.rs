// SPDX-License-Identifier: GPL-2.0

//! Making the outcome of a transaction known: in the log files, the kernel log and over netlink.

use core::mem;

use super::{
    buffer::{Buffer, BufferId, Stage},
    RepliedCall, Transaction,
};
use crate::{
    allocator::{NoSpace, Usage, UsageByKind},
    defs::{br, names::ShortName, payload::Layout, Header, Kind, Party, Pid},
    process::{context::Context, for_each, Guard, Process},
    record::{
        failure::{TimedOut, TransactionError},
        failure_record::{Event, FailureRecord, Holder, Space},
        head::Head,
        lines::{LogEntry, Unfreed},
        log,
    },
    sys::{self, prelude::*, text::CName, trace, user},
    thread::{
        stack::{Incoming, IncomingId},
        todo::CompletionKind,
    },
};

mod pending;
mod slow;

pub(crate) use pending::log_failed_freeze;
pub(super) use {
    pending::log_unread_oneway,
    slow::{is_slow_at_free, log_buffer},
};

impl Transaction<'_> {
    /// Fires the tracepoint `binder_transaction`.
    #[inline]
    pub(super) fn trace(&self) {
        let header = &self.header;
        trace::binder_transaction(
            header.debug_id,
            self.node_debug_id,
            self.to.pid,
            self.to.tid,
            header.kind == Kind::Reply,
            header.code,
            header.flags,
        );
    }

    /// Records the outcome of the send. The caller holds no lock.
    #[inline(always)]
    pub(super) fn log(
        &self,
        receiver: Option<&Arc<Process>>,
        outcome: Result<CompletionKind, TransactionError>,
    ) {
        match outcome {
            Ok(CompletionKind::Complete) => {}
            Ok(warning) => self.log_warning(warning),
            Err(error) => return self.log_failure(receiver, error),
        }
        self.add_to_history(None);
    }

    #[inline(always)]
    fn add_to_history(&self, error: Option<TransactionError>) {
        let context = &self.sender.context;
        let write = |entry: &mut LogEntry| self.describe(entry, error);
        if self.header.kind != Kind::Reply {
            context.stats.count_call();
        }
        context.driver.history.add_sent(write);
        if let Some((_, history)) = context.local_history() {
            history.add_sent(write);
        }
        debug!(Transaction, "{}", self.log_entry(error));
    }

    /// Overwrites each field of `entry`, which saves making it on the stack and copying it.
    #[inline]
    fn describe(&self, entry: &mut LogEntry, error: Option<TransactionError>) {
        let data = &self.data.transaction_data;
        entry.header = self.header;
        entry.to = self.to;
        entry.node = self.node_debug_id;
        entry.handle = data.handle();
        entry.data_size = data.data_size;
        entry.offsets_size = data.offsets_size as u32;
        entry.error = error;
        entry.context = self.sender.context.short_name;
    }

    #[cold]
    fn log_entry(&self, error: Option<TransactionError>) -> LogEntry {
        let mut entry = LogEntry::default();
        self.describe(&mut entry, error);
        entry
    }

    #[cold]
    fn log_warning(&self, warning: CompletionKind) {
        let (context, entry) = (&self.sender.context, self.log_entry(None));
        if self.is_oneway_spam_suspect && warning != CompletionKind::OnewaySpamSuspect {
            netlink_report(context, &entry, br::ONEWAY_SPAM_SUSPECT);
        }
        netlink_report(context, &entry, warning.code());
    }

    #[cold]
    fn log_failure(&self, receiver: Option<&Arc<Process>>, error: TransactionError) {
        let context = &self.sender.context;
        let entry = &self.log_entry(Some(error));
        context.driver.history.records.add_failed_send(entry);
        if let Some((_, history)) = context.local_history() {
            history.records.add_failed_send(entry);
        }
        let space = match (error, receiver) {
            (TransactionError::NoSpace(reason), Some(receiver)) => {
                let needed = Layout::size_of(self.data, 0).unwrap_or(u64::MAX);
                Some(describe_space(receiver, reason, needed))
            }
            _ => None,
        };
        let record = FailureRecord {
            entry: with_call_of_reply(*entry, self.in_reply_to),
            from_name: self.sender.name(),
            to_name: receiver.map(|receiver| receiver.name()).unwrap_or_default(),
            object: self.bad_object,
            space,
            to_state: receiver
                .filter(|_| space.is_some() || error == TransactionError::NoMapping)
                .and_then(|receiver| receiver.task_state(0)),
            ..FailureRecord::default()
        };
        // The driver has not read the data of a transaction that it refuses early, so it must not wait
        // for that now.
        let data = &self.data.transaction_data;
        let head = Head::new(&self.header, data.data_size, |bytes| {
            user::read_nofault(data.buffer, bytes)
        });
        add_failure(context, record, &head);
        let from = if self.header.kind == Kind::Call {
            self.header.from
        } else {
            Party::default()
        };
        trace_free(&self.header, from, self.to);
        netlink_report(context, entry, error.return_code());
        if error.is_senders_fault() {
            log::note_user_error();
        }
        self.add_to_history(Some(error));
    }
}

/// What only the receiver knows of a call.
#[derive(Default)]
pub(crate) struct ReceivedCall {
    to: Party,
    to_name: ShortName<16>,
    node_debug_id: u32,
    data_size: u32,
}

impl ReceivedCall {
    pub(crate) fn new(receiver: &Process, call: &Incoming) -> Self {
        Self {
            to: Party {
                pid: receiver.pid,
                tid: call.state.tid(),
            },
            to_name: receiver.name(),
            node_debug_id: call.node_debug_id,
            data_size: call.data_size,
        }
    }

    /// Stands for a call of which the receiver `pid` has no record any more.
    pub(crate) fn unknown(pid: Pid) -> Self {
        Self {
            to: Party { pid, tid: 0 },
            ..Self::default()
        }
    }

    fn log_entry(&self, header: Header) -> LogEntry {
        LogEntry {
            header,
            to: self.to,
            node: self.node_debug_id,
            data_size: self.data_size.into(),
            ..LogEntry::default()
        }
    }
}

impl Process {
    /// Records that a call which this process had accepted has failed. The caller holds no lock.
    #[cold]
    pub(crate) fn log_failed_call(&self, call: &Incoming, error: TransactionError, head: &Head) {
        let received = ReceivedCall::new(self, call);
        let from_name = call.caller.call_ref().map(|caller| caller.process.name());
        let names = [from_name.unwrap_or_default(), received.to_name];
        self.log_late_failure(received.log_entry(call.header), names, error, head);
        trace_free(&call.header, Party::default(), received.to);
    }

    /// Records that a call which this process had made has timed out. The caller holds no lock.
    pub(crate) fn log_timeout(
        &self,
        header: Header,
        received: ReceivedCall,
        stage: TimedOut,
        head: &Head,
    ) {
        let names = [self.name(), received.to_name];
        let error = TransactionError::TimedOut(stage);
        self.log_late_failure(received.log_entry(header), names, error, head);
        // A call that is being handled goes on until its reply.
        if stage == TimedOut::Queued {
            trace_free(&header, Party::default(), received.to);
        }
    }

    /// Records that a transaction has failed after its sender was done with it.
    fn log_late_failure(
        &self,
        entry: LogEntry,
        [from_name, to_name]: [ShortName<16>; 2],
        error: TransactionError,
        head: &Head,
    ) {
        let record = FailureRecord {
            entry: LogEntry {
                error: Some(error),
                ..entry
            },
            from_name,
            to_name,
            ..FailureRecord::default()
        };
        add_failure(&self.context, record, head);
    }
}

/// Takes note that `reader` reads a buffer.
#[inline]
pub(super) fn note_delivery(buffer: &mut Buffer, reader: Party) {
    match buffer.header.kind {
        Kind::Call => {}
        Kind::Oneway => trace_free(&buffer.header, Party::default(), Party { tid: 0, ..reader }),
        Kind::Reply => return trace_free(&buffer.header, Party::default(), reader),
    }
    buffer.received_by = reader.tid;
    buffer.received_at = sys::now();
}

/// Takes note that a buffer is freed without having been read. Failing its call does that for a call.
pub(super) fn note_unread(guard: &Guard<'_>, id: BufferId) {
    let header = &guard.buffers[id].header;
    if header.kind != Kind::Call {
        trace_free(
            header,
            Party::default(),
            Party {
                pid: guard.process.pid,
                tid: 0,
            },
        );
    }
}

/// Takes note that a call is answered at `now`, whether or not the reply can be sent.
#[inline]
pub(super) fn note_reply(guard: &mut Guard<'_>, id: IncomingId, now: u64) {
    let call = &guard.calls.incoming()[id];
    let to = Party {
        pid: guard.process.pid,
        tid: call.state.tid(),
    };
    trace_free(&call.header, Party::default(), to);
    if slow::is_slow(&call.header, now) {
        slow::log_call(guard, id, now);
    }
}

/// Fires `binder_txn_latency_free`. The C driver has forgotten the sender of an accepted transaction
/// by then, and so `from` is 0:0 for those here too.
#[inline]
fn trace_free(header: &Header, from: Party, to: Party) {
    let Header {
        debug_id,
        code,
        flags,
        ..
    } = *header;
    trace::binder_txn_latency_free(debug_id, from.pid, from.tid, to.pid, to.tid, code, flags);
}

/// Records that the current thread could not be given a reply or a oneway call.
pub(super) fn log_undelivered(guard: &mut Guard<'_>, id: BufferId, error: TransactionError) {
    let process = guard.process;
    let entry = LogEntry {
        to: log::current(),
        ..entry_of_buffer(guard, id)
    };
    let from_name = guard.buffers.sender_of(id).name;
    let head = head_of_buffer(guard, id);
    guard.unlocked(|| process.log_late_failure(entry, [from_name, process.name()], error, &head));
}

fn entry_of_buffer(guard: &Guard<'_>, id: BufferId) -> LogEntry {
    let buffer = &guard.buffers[id];
    let node = buffer.target_node;
    let entry = LogEntry {
        header: buffer.header,
        to: Party {
            pid: guard.process.pid,
            tid: 0,
        },
        node: node.map_or(0, |node| guard.nodes[node].debug_id),
        data_size: buffer.layout.data.into(),
        offsets_size: buffer.layout.offsets,
        ..LogEntry::default()
    };
    with_call_of_reply(entry, buffer.in_reply_to)
}

/// Returns the first bytes of a buffer, or none if it has been freed.
pub(crate) fn head_of_buffer(guard: &Guard<'_>, id: BufferId) -> Head {
    let Some((buffer, pages)) = guard.buffers.get(id).zip(guard.buffers.pages()) else {
        return Head::default();
    };
    let start = buffer.span().start;
    Head::new(&buffer.header, buffer.layout.data.into(), |bytes| {
        pages.access(start..start + bytes.len()).read(start, bytes);
        true
    })
}

/// Returns the first bytes of a call: from its buffer, or as they were saved when that was freed.
pub(crate) fn head_of_call(guard: &mut Guard<'_>, buffer: BufferId, debug_id: u32) -> Head {
    if guard.buffers.get(buffer).is_some() {
        return head_of_buffer(guard, buffer);
    }
    let history = &guard.process.context.driver.history;
    guard
        .unlocked(|| history.saved_head(debug_id))
        .unwrap_or_default()
}

/// Finds out who holds the space that a transaction of `needed` bytes has not found.
fn describe_space(receiver: &Arc<Process>, reason: NoSpace, needed: u64) -> Space {
    let is_mapping = matches!(reason, NoSpace::LargerThanMapping | NoSpace::MappingFull);
    let relevant = |usage: UsageByKind| if is_mapping { usage.all } else { usage.oneway };
    let mut guard = receiver.lock();
    let mut space = Space {
        needed,
        mapping: guard.buffers.size(),
        largest_gap: guard.buffers.largest_gap(),
        oneway_free: guard.buffers.free_async_space(),
        holders: Default::default(),
        unfreed: Unfreed(relevant(guard.buffers.delivered())),
        handling: Usage::default(),
    };
    if is_mapping {
        space.handling = space_in_handlers(&mut guard);
    }
    for_each(
        &mut guard,
        |inner, last| inner.buffers.senders().after(last),
        |guard, id| {
            let senders = guard.buffers.senders();
            let usage = relevant(senders[id].usage);
            let mut next = Holder {
                pid: senders.key(id),
                name: senders[id].name,
                bytes: usage.bytes,
                buffers: usage.buffers,
            };
            for holder in &mut space.holders {
                if next.bytes > holder.bytes {
                    mem::swap(holder, &mut next);
                }
            }
        },
    );
    space
}

/// Returns the space of the synchronous calls that the process has read, and not yet answered.
pub(crate) fn space_in_handlers(guard: &mut Guard<'_>) -> Usage {
    let mut usage = Usage::default();
    for_each(
        guard,
        |inner, last| inner.calls.incoming().after(last),
        |guard, call| {
            let buffer = guard.buffers.get(guard.calls.incoming()[call].buffer);
            if let Some(buffer) = buffer.filter(|it| it.stage == Stage::Delivered) {
                usage.bytes = usage.bytes.saturating_add(buffer.span().len() as u32);
                usage.buffers += 1;
            }
        },
    );
    usage
}

/// Gives the entry of a reply the node and the code of its call.
fn with_call_of_reply(mut entry: LogEntry, call: RepliedCall) -> LogEntry {
    if entry.header.kind == Kind::Reply {
        entry.node = call.node_debug_id;
        entry.header.code = call.code;
    }
    entry
}

/// Adds a record to `failures`, and to the kernel log.
fn add_failure(context: &Context, mut record: FailureRecord, head: &Head) {
    record.failed_at = sys::now();
    record.entry.context = context.short_name;
    record.mount = context.mount_id;
    context.stats.count_failure(record.cause());
    if let Some((mount, history)) = context.local_history() {
        let find_pid = |pid| mount.find_pid(pid);
        history.records.failures.add_local(record, head, find_pid);
    }
    context
        .driver
        .history
        .records
        .failures
        .add(&mut record, head);
    match record.entry.error.map(TransactionError::return_code) {
        // Android tries to freeze busy apps all the time, so that is no news for the kernel log.
        _ if matches!(record.event, Event::Freeze { .. }) => {}
        Some(br::DEAD_REPLY) => debug!(DeadCall, "{record}"),
        _ => debug!(FailedCall, "{record}"),
    }
}

/// Sends the `report` of the netlink family `binder`. This is C's `binder_netlink_report`.
#[cold]
fn netlink_report(context: &Context, entry: &LogEntry, code: u32) {
    const REPORT: u8 = 1;

    let family = &context.driver.history.reports;
    if !family.has_listeners() {
        return;
    }
    let LogEntry { header, to, .. } = entry;
    let name = CName::new(context.name());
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
