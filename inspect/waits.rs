// SPDX-License-Identifier: GPL-2.0

//! `waits`: who is blocked, and on whom. `docs/debugging.md` has the format.

use core::{
    fmt::{self, Write},
    iter,
};

use super::{
    deadlock::{Analysis, Call, Graph, Place, Pool},
    walk, View,
};
use crate::{
    allocator::Allocation,
    defs::{names::ShortName, Header, Party},
    node::NodeId,
    process::{Locked, Process},
    record::lines::{Halted, Named, Unfreed},
    sys::{self, pid::TaskState, prelude::*, text::Out},
    thread::{Holding, IncomingId},
    transaction::buffer::{Buffer, Stage},
};

/// A chain is spelt out up to this length. Its end is always named.
const CHAIN_SHOWN: usize = 16;

/// Each open has a clock of its own, which within a tick may run this far ahead of the others.
const CLOCK_SKEW_NS: u64 = 100_000;

/// A process that has not started a thread after this long is taken to ignore the request.
const SPAWN_PATIENCE_NS: u64 = 1_000_000_000;

/// A process is listed if it has left at least one such part of its mapping unfreed.
const HOARD_FRACTION: u32 = 4;

struct Detail {
    header: Header,
    from_name: ShortName<16>,
    to: Party,
    to_name: ShortName<16>,
    context: ShortName<32>,
    node: u32,
    is_being_handled: bool,
    is_starved: bool,
    halt: Option<TaskState>,
    /// When the pool that it is queued for was asked for a thread that has not come.
    asked_at: Option<u64>,
}

pub(super) fn show(view: &View, out: &mut Out<'_>) -> fmt::Result {
    let clocks = view
        .processes()
        .map(|process| process.lock().clock.latest());
    let (now, mut graph) = (clocks.fold(0, u64::max).max(sys::now()), Graph::new());
    for process in view.living() {
        add_process(&mut graph, &process, now)?;
    }
    let analysis = graph.analyse(walk::pace)?;
    for call in 0..analysis.calls.len() {
        show_call(view, &analysis, call, now, out)?;
        walk::pace()?;
    }
    for process in view.living() {
        let mut process = process.lock();
        if process.buffers.has_oneway_buffers() {
            process.visit(
                |state, last| state.nodes.after(last),
                |process, node| show_backlog(view, process, node, out),
            )?;
        }
        show_hoard(view, &mut process, out)?;
    }
    Ok(())
}

fn add_process(graph: &mut Graph<Detail>, process: &Arc<Process>, now: u64) -> fmt::Result {
    let mut process = process.lock();
    if process.calls.incoming().is_empty() {
        return Ok(());
    }
    let is_starved = process.threads.idle_count() == 0;
    let asked_at = process.threads.unanswered_since();
    let is_growing =
        asked_at.is_some_and(|asked_at| now.saturating_sub(asked_at) < SPAWN_PATIENCE_NS);
    let (is_exhausted, first) = (is_starved && !is_growing, graph.servers.len());
    // A process without loopers is taken to read with any of its threads.
    for loopers_only in [true, false] {
        if graph.servers.len() == first {
            process.visit(
                |state, last| state.threads.after(last),
                |process, thread| match &process.threads[thread] {
                    thread if loopers_only && !thread.looper.is_looper() => Ok(()),
                    thread => {
                        let tid = thread.tid;
                        process.note(&mut graph.servers, tid)
                    }
                },
            )?;
        }
    }
    let (pool, servers) = (graph.pools.len(), first..graph.servers.len());
    process.note(
        &mut graph.pools,
        Pool {
            servers,
            is_exhausted,
        },
    )?;
    process.visit(
        |state, last| state.calls.incoming().after(last),
        |process, call| match blocked_call(process, call, pool, is_starved) {
            // Leaving newer calls out makes all that remain calls that were open at one instant.
            Some(call) if call.sent_at <= now => process.note(&mut graph.calls, call),
            _ => Ok(()),
        },
    )
}

/// Nothing if no thread waits for the call any more.
fn blocked_call(
    process: &mut Locked<'_>,
    id: IncomingId,
    pool: usize,
    is_starved: bool,
) -> Option<Call<Detail>> {
    let call = &process.calls.incoming()[id];
    let (link, to) = (call.caller.link()?.clone(), process.process);
    let detail = Detail {
        header: call.header,
        from_name: link.process.name(),
        to: Party {
            pid: to.pid,
            tid: call.holding.tid(),
        },
        to_name: to.name(),
        context: to.context.short_name,
        node: call.node,
        is_being_handled: matches!(call.holding, Holding::Handling(_) | Holding::Orphaned),
        is_starved: is_starved && call.holding == Holding::Queued,
        halt: to.halt(call.holding.tid()),
        asked_at: process
            .threads
            .unanswered_since()
            .filter(|_| call.holding == Holding::Queued),
    };
    let place = match call.holding {
        Holding::Queued => Place::Pool(pool),
        holding => Place::Thread(holding.tid()),
    };
    let Header { from, sent_at, .. } = call.header;
    let held_since = match (call.holding, call.below) {
        (Holding::Handling(_), Some(below)) => process.calls.outgoing()[below].header.sent_at,
        // Its next call may be on another device.
        (Holding::Handling(_), None) => sent_at.saturating_sub(CLOCK_SKEW_NS),
        _ => sent_at,
    };
    let is_awaited = process.unlocked(move || link.is_awaited());
    is_awaited.then_some(Call {
        caller: from.tid,
        sent_at,
        held_since,
        place,
        detail,
    })
}

fn show_call(
    view: &View,
    analysis: &Analysis<Detail>,
    number: usize,
    now: u64,
    out: &mut Out<'_>,
) -> fmt::Result {
    let detail_of = |call: usize| analysis.calls.get(call).map(|call| &call.detail);
    let (Some(call), Some(end)) = (detail_of(number), detail_of(analysis.end(number))) else {
        return Ok(());
    };
    let (Header { id, from, code, .. }, context, node) = (call.header, call.context, call.node);
    let from = view.party(from);
    let caller = Named("from", from, call.from_name);
    let (to, age_ms) = (
        Named("to", view.party(call.to), call.to_name),
        age_ms(&call.header, now),
    );
    let state = if call.is_being_handled {
        "handling"
    } else {
        "queued"
    };
    write!(out, "kind=call id={id} context={context} {caller} {to} ")?;
    write!(
        out,
        "node={node} code={code} age_ms={age_ms} state={state} "
    )?;

    write!(out, "chain={from}")?;
    let chain = iter::successors(Some(number), |&call| analysis.next(call));
    for link in chain.take(CHAIN_SHOWN).filter_map(detail_of) {
        write!(out, ">{}", view.party(link.to))?;
    }
    write!(out, " {} ", Named("end", view.party(end.to), end.to_name))?;
    let [starved, deadlock] = [call.is_starved, analysis.is_deadlocked(number)].map(u8::from);
    write!(out, "starved={starved} deadlock={deadlock}")?;

    if let Some(next) = analysis.next(number).and_then(detail_of) {
        write!(out, " next_id={}", next.header.id)?;
    }
    if let Some(asked_at) = call.asked_at {
        write!(
            out,
            " spawn_ms={}",
            now.saturating_sub(asked_at) / 1_000_000
        )?;
    }
    writeln!(
        out,
        "{}{}",
        Halted("to", call.halt),
        Halted("end", end.halt)
    )
}

/// A line for a node whose oneway calls wait behind a buffer that its owner has not freed.
fn show_backlog(
    view: &View,
    process: &mut Locked<'_>,
    id: NodeId,
    out: &mut Out<'_>,
) -> fmt::Result {
    let (owner, node) = (process.process, &process.nodes[id]);
    let first = node.oneway.first().map(|first| &process.buffers[first]);
    let Some(buffer) = first.filter(|first| first.next_oneway.is_some()) else {
        return Ok(());
    };
    let from_name = node
        .oneway
        .first()
        .map(|first| process.buffers.sender_name(first))
        .unwrap_or_default();
    let state = if buffer.stage == Stage::Delivered {
        "unfreed"
    } else {
        "queued"
    };
    let (header, node, mut waiting) = (buffer.header, node.id, 0);
    process.walk_line(id, |_, _| {
        waiting += 1;
        Ok(())
    })?;

    let Header { id, from, code, .. } = header;
    let (context, from) = (
        owner.context.short_name,
        Named("from", view.party(from), from_name),
    );
    let (pid, name, age_ms) = (
        view.pid(owner.pid),
        owner.name(),
        age_ms(&header, sys::now()),
    );
    write!(out, "kind=oneway id={id} context={context} {from} ")?;
    write!(out, "to_pid={pid} to_name={name} node={node} code={code} ")?;
    write!(out, "age_ms={age_ms} state={state} waiting={waiting}")?;
    writeln!(out, "{}", Halted("to", owner.halt(0)))
}

/// A line for a process that keeps much of what it has read, besides the calls that it is handling.
fn show_hoard(view: &View, process: &mut Locked<'_>, out: &mut Out<'_>) -> fmt::Result {
    let (mapping, mut unfreed) = (process.buffers.size(), process.buffers.published().all);
    let is_much = |bytes| bytes != 0 && bytes >= mapping / HOARD_FRACTION;
    if !is_much(unfreed.bytes) {
        return Ok(());
    }
    process.visit(
        |state, last| state.calls.incoming().after(last),
        |process, call| {
            let call = &process.calls.incoming()[call];
            let buffer = process.buffers.get(call.buffer);
            let is_in_hand = |it: &&Allocation<Buffer>| {
                it.header.id == call.header.id && it.stage == Stage::Delivered
            };
            if let Some(buffer) = buffer.filter(is_in_hand) {
                unfreed.bytes = unfreed.bytes.saturating_sub(buffer.span().len() as u32);
                unfreed.buffers = unfreed.buffers.saturating_sub(1);
            }
            Ok(())
        },
    )?;
    if !is_much(unfreed.bytes) {
        return Ok(());
    }
    let owner = process.process;
    let (context, pid, name) = (owner.context.short_name, view.pid(owner.pid), owner.name());
    write!(
        out,
        "kind=space context={context} to_pid={pid} to_name={name} "
    )?;
    write!(out, "state=unfreed mapping={mapping}{}", Unfreed(unfreed))?;
    writeln!(out, "{}", Halted("to", owner.halt(0)))
}

fn age_ms(header: &Header, now: u64) -> u64 {
    now.saturating_sub(header.sent_at) / 1_000_000
}
