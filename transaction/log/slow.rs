// SPDX-License-Identifier: GPL-2.0

//! Notices the calls that have taken longer than the parameter `slow_call_ms`.
//!
//! A synchronous call ends with its reply, and a oneway call when its buffer is freed. libbinder
//! frees a synchronous call's buffer just before it replies, so the head is saved at that moment.

use super::{head_of_buffer, head_of_call};
use crate::{
    defs::{Header, Kind, Party},
    process::{context::Context, Guard},
    record::{head::Head, slow::SlowCall},
    sys::{self, params},
    thread::stack::Incoming,
    transaction::buffer::{BufferId, Stage},
};

/// Returns whether a call has taken more than `1 / fraction` of what makes it slow.
#[inline]
fn is_slow(header: &Header, now: u64, fraction: u64) -> bool {
    let limit = u64::from(params::slow_call_ms()) * (1_000_000 / fraction);
    limit != 0 && now.saturating_sub(header.start_time) > limit
}

/// Takes note of the reply to `call`, which was sent at `now`.
#[inline]
pub(super) fn check_reply(guard: &mut Guard<'_>, call: &Incoming, now: u64) {
    if is_slow(&call.header, now, 1) {
        log_call(guard, call, now);
    }
}

/// Takes note of `BC_FREE_BUFFER`. If this drops the lock, it has marked the buffer as busy.
#[inline]
pub(in crate::transaction) fn check_free(guard: &mut Guard<'_>, id: BufferId) {
    let header = &guard.buffers[id].header;
    let fraction = match header.kind {
        Kind::Reply => return,
        Kind::Oneway => 1,
        // The call may become slow between this and its reply.
        Kind::Call => 2,
    };
    let now = sys::now();
    if is_slow(header, now, fraction) {
        log_buffer(guard, id, now);
    }
}

#[cold]
#[inline(never)]
fn log_call(guard: &mut Guard<'_>, call: &Incoming, now: u64) {
    let process = guard.process;
    let head = head_of_call(guard, call);
    guard.unlocked(|| {
        let caller = call.caller.call_ref();
        let record = SlowCall {
            header: call.header,
            from_name: caller.map(|it| it.process.name()).unwrap_or_default(),
            to: Party {
                pid: process.pid,
                tid: call.state.tid(),
            },
            to_name: process.name(),
            node: call.node_debug_id,
            data_size: call.data_size,
            received_at: call.received_at,
            ended_at: now,
            ..SlowCall::default()
        };
        add(&process.context, record, &head);
    });
}

#[cold]
#[inline(never)]
fn log_buffer(guard: &mut Guard<'_>, id: BufferId, now: u64) {
    let process = guard.process;
    // No other thread may free the buffer while the lock is dropped.
    guard.buffers.table[id].stage = Stage::Busy;
    let buffer = &guard.buffers[id];
    let record = SlowCall {
        header: buffer.header,
        from_name: guard.buffers.sender_of(id).name,
        to: Party {
            pid: process.pid,
            tid: buffer.received_by,
        },
        to_name: process.name(),
        node: buffer
            .target_node
            .map_or(0, |node| guard.nodes[node].debug_id),
        data_size: buffer.layout.data,
        received_at: buffer.received_at,
        ended_at: now,
        ..SlowCall::default()
    };
    let head = head_of_buffer(guard, id);
    let context = &process.context;
    guard.unlocked(|| match record.header.kind {
        Kind::Oneway => add(context, record, &head),
        _ => context
            .driver
            .history
            .save_head(record.header.debug_id, head),
    });
}

fn add(context: &Context, mut record: SlowCall, head: &Head) {
    record.context = context.short_name;
    record.mount = context.mount_id;
    context.stats.count_slow_call();
    if let Some((mount, history)) = context.local_history() {
        history
            .records
            .slow_calls
            .add_local(record, head, |pid| mount.find_pid(pid));
    }
    context
        .driver
        .history
        .records
        .slow_calls
        .add(&mut record, head);
}
