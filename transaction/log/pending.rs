// SPDX-License-Identifier: GPL-2.0

//! The records in `failures` that are about what a process has pending: the oneway calls that it
//! leaves unread when it dies, and the transaction that keeps it from being frozen.

use super::{add_failure, entry_of_buffer, head_of_buffer};
use crate::{
    defs::{names::ShortName, Header, Kind, Party},
    process::{for_each, registry::Processes, Guard},
    record::{
        failure::TransactionError,
        failure_record::{Event, FailureRecord, Obstacle},
        head::Head,
        lines::LogEntry,
        log,
    },
    sys::{pid::PidRef, prelude::*},
    thread::stack::CallState,
    transaction::buffer::{BufferId, Stage},
};

/// Records the oneway calls that a dead process has not read. Nobody else is told of those.
#[inline(never)]
pub(in crate::transaction) fn log_unread_oneway(guard: &mut Guard<'_>) {
    if !guard.buffers.has_async_buffers() {
        return;
    }
    let mut count = 0;
    let mut oldest: Option<(u64, BufferId)> = None;
    for_each(
        guard,
        |inner, last| inner.buffers.after(last),
        |guard, id| {
            let buffer = &guard.buffers[id];
            if buffer.stage == Stage::Queued && buffer.header.kind == Kind::Oneway {
                count += 1;
                let start_time = buffer.header.start_time;
                oldest = oldest
                    .filter(|it| it.0 <= start_time)
                    .or(Some((start_time, id)));
            }
        },
    );
    let Some((_, id)) = oldest.filter(|&(_, id)| guard.buffers.get(id).is_some()) else {
        return;
    };
    let process = guard.process;
    let record = FailureRecord {
        entry: LogEntry {
            error: Some(TransactionError::Died),
            ..entry_of_buffer(guard, id)
        },
        event: Event::DiedUnread(count),
        from_name: guard.buffers.sender_of(id).name,
        to_name: process.name(),
        ..FailureRecord::default()
    };
    let head = head_of_buffer(guard, id);
    guard.unlocked(|| add_failure(&process.context, record, &head));
}

/// A transaction that keeps a process from being frozen.
struct Pending {
    obstacle: Obstacle,
    entry: LogEntry,
    peer: Party,
    buffer: Option<BufferId>,
}

/// Records that `BINDER_FREEZE` fails with `EAGAIN`, with the oldest transaction that is in its way.
///
/// If that has ended meanwhile, there is no record, and the next attempt can succeed.
#[cold]
pub(crate) fn log_failed_freeze(guard: &mut Guard<'_>) {
    let Some(Pending {
        obstacle,
        mut entry,
        peer,
        buffer,
    }) = find_oldest(guard)
    else {
        return;
    };
    let process = guard.process;
    let head = buffer.map_or(Head::default(), |id| head_of_buffer(guard, id));
    entry.header.from = log::current();
    entry.to = Party {
        pid: process.pid,
        tid: 0,
    };
    guard.unlocked(|| {
        let found = Processes::of_pid(&*process.context.driver, peer.pid).next();
        let peer_name = found.map(|peer| peer.name()).unwrap_or_default();
        let record = FailureRecord {
            entry,
            event: Event::Freeze {
                obstacle,
                peer,
                peer_name,
            },
            from_name: ShortName(PidRef::of_group(current!()).name().unwrap_or_default()),
            to_name: process.name(),
            ..FailureRecord::default()
        };
        add_failure(&process.context, record, &head);
    });
}

fn find_oldest(guard: &mut Guard<'_>) -> Option<Pending> {
    let mut oldest: Option<Pending> = None;
    let mut consider = |pending: Pending| {
        let start_time = pending.entry.header.start_time;
        if oldest
            .as_ref()
            .is_none_or(|it| start_time < it.entry.header.start_time)
        {
            oldest = Some(pending);
        }
    };
    let entry = |header: Header| LogEntry {
        header,
        ..LogEntry::default()
    };
    for_each(
        guard,
        |inner, last| inner.calls.incoming().after(last),
        |guard, id| {
            let call = &guard.calls.incoming()[id];
            if call.state != CallState::Orphaned {
                consider(Pending {
                    obstacle: Obstacle::IncomingCall,
                    entry: LogEntry {
                        node: call.node_debug_id,
                        data_size: call.data_size.into(),
                        ..entry(call.header)
                    },
                    peer: call.header.from,
                    buffer: Some(call.buffer),
                });
            }
        },
    );
    for_each(
        guard,
        |inner, last| inner.calls.outgoing().after(last),
        |guard, id| {
            let call = &guard.calls.outgoing()[id];
            if guard.calls.waiting_thread(id).is_some() {
                consider(Pending {
                    obstacle: Obstacle::OutgoingCall,
                    entry: entry(call.header),
                    peer: Party {
                        pid: call.to_pid,
                        tid: 0,
                    },
                    buffer: None,
                });
            }
        },
    );
    for_each(
        guard,
        |inner, last| inner.buffers.after(last),
        |guard, id| {
            let buffer = &guard.buffers[id];
            let obstacle = match (buffer.stage, buffer.header.kind) {
                (Stage::Queued, Kind::Oneway) => Obstacle::UnreadOneway,
                (Stage::Queued, Kind::Reply) => Obstacle::UnreadReply,
                _ => return,
            };
            consider(Pending {
                obstacle,
                entry: entry_of_buffer(guard, id),
                peer: buffer.header.from,
                buffer: Some(id),
            });
        },
    );
    oldest
}
