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
    thread::stack::IncomingId,
    transaction::buffer::{BufferId, Stage},
};

const NANOSECONDS_PER_MS: u32 = 1_000_000;

/// Returns whether a call has taken more than `slow_call_ms` times `nanoseconds`.
#[inline]
fn exceeds(header: &Header, now: u64, nanoseconds: u32) -> bool {
    let limit = u64::from(params::slow_call_ms()) * u64::from(nanoseconds);
    limit != 0 && now.saturating_sub(header.start_time) > limit
}

/// Returns whether a call that ends at `now` is slow.
#[inline]
pub(super) fn is_slow(header: &Header, now: u64) -> bool {
    exceeds(header, now, NANOSECONDS_PER_MS)
}

/// Returns whether `BC_FREE_BUFFER` has to call [`log_buffer`].
#[inline]
pub(in crate::transaction) fn is_slow_at_free(header: &Header) -> bool {
    match header.kind {
        Kind::Reply => false,
        Kind::Oneway => is_slow(header, sys::now()),
        // The call may become slow between this and its reply.
        Kind::Call => exceeds(header, sys::now(), NANOSECONDS_PER_MS / 2),
    }
}

/// Records a call that the current thread is answering at `now`.
#[cold]
#[inline(never)]
pub(super) fn log_call(guard: &mut Guard<'_>, id: IncomingId, now: u64) {
    let process = guard.process;
    let call = &guard.calls.incoming()[id];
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
    let head = head_of_call(guard, call.buffer, record.header.debug_id);
    guard.unlocked(|| add(&process.context, record, &head));
}

/// Records a oneway call, or saves the head of a synchronous one. This marks the buffer as busy.
#[cold]
#[inline(never)]
pub(in crate::transaction) fn log_buffer(guard: &mut Guard<'_>, id: BufferId) {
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
        ended_at: sys::now(),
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
