// SPDX-License-Identifier: GPL-2.0

//! `waits`: who is blocked, and on whom. `docs/debugging.md` has the format.

use core::{
    fmt::{self, Write},
    iter,
};

use super::{
    deadlock::{Analysis, Call, Graph, Location, Pool},
    walk, View,
};
use crate::{
    defs::{names::ShortName, tf, Header, Party, Pid},
    node::NodeId,
    process::{Guard, Process},
    record::lines::{Named, NotRunning, Unfreed},
    sys::{self, pid::TaskState, prelude::*, text::Out},
    thread::{
        stack::{CallState, IncomingId},
        todo::TodoList,
    },
    transaction::{
        buffer::{BufferId, Stage},
        log::space_in_handlers,
    },
};

/// A chain is spelt out up to this length. Its end is always named.
const CHAIN_SHOWN: usize = 16;

/// Each process has a clock of its own, which within a tick may run this far ahead of the others.
const CLOCK_SKEW_NS: u64 = 100_000;

/// A process that has not started a thread after this long is taken to ignore the request.
const SPAWN_TIMEOUT_NS: u64 = 1_000_000_000;

/// A process is listed if it has left at least one such part of its mapping unfreed.
const UNFREED_FRACTION: u32 = 4;

/// A call that nobody waits for has this as its caller, which is no thread's id.
const NO_CALLER: Pid = -1;

/// The fields that end the line of a call or a oneway call.
struct Tail {
    mount: u32,
    /// A thread has read the call at this time.
    received_at: Option<u64>,
    /// The call's data is here in the receiver's mapping.
    offset: Option<usize>,
}

struct Detail {
    header: Header,
    from_name: ShortName<16>,
    to: Party,
    to_name: ShortName<16>,
    context: ShortName<32>,
    node: u32,
    is_being_handled: bool,
    is_starved: bool,
    task_state: Option<TaskState>,
    /// When the pool that it is queued for was asked for a thread that has not come.
    asked_at: Option<u64>,
    tail: Tail,
}

pub(super) fn show(view: &View, out: &mut Out<'_>) -> fmt::Result {
    let clocks = view
        .processes()
        .map(|process| process.lock().clock.latest());
    let now = clocks.fold(0, u64::max).max(sys::now());
    let mut graph = Graph::new();
    for process in view.live_processes() {
        add_process(&mut graph, &process, now)?;
    }
    let analysis = graph.analyse(walk::step_unlocked)?;
    for call in 0..analysis.calls.len() {
        show_call(view, &analysis, call, now, out)?;
        walk::step_unlocked()?;
    }
    for process in view.live_processes() {
        let guard = &mut process.lock();
        if guard.buffers.has_async_buffers() {
            walk::each(
                guard,
                |inner, last| inner.nodes.after(last),
                |guard, node| show_async_todo(view, guard, node, out),
            )?;
        }
        show_unfreed(view, guard, out)?;
    }
    Ok(())
}

fn add_process(graph: &mut Graph<Detail>, process: &Arc<Process>, now: u64) -> fmt::Result {
    let guard = &mut process.lock();
    if guard.calls.incoming().is_empty() {
        return Ok(());
    }
    let is_starved = guard.threads.waiting_count() == 0;
    let asked_at = guard.threads.spawn_requested_at();
    let is_growing =
        asked_at.is_some_and(|asked_at| now.saturating_sub(asked_at) < SPAWN_TIMEOUT_NS);
    let is_exhausted = is_starved && !is_growing;
    let first = graph.servers.len();
    // A process without loopers is taken to read with any of its threads.
    for loopers_only in [true, false] {
        if graph.servers.len() == first {
            walk::each(
                guard,
                |inner, last| inner.threads.after(last),
                |guard, thread| match &guard.threads[thread] {
                    thread if loopers_only && !thread.looper.is_looper() => Ok(()),
                    thread => {
                        let tid = thread.tid;
                        walk::push(guard, &mut graph.servers, tid)
                    }
                },
            )?;
        }
    }
    let pool = graph.pools.len();
    let servers = first..graph.servers.len();
    walk::push(
        guard,
        &mut graph.pools,
        Pool {
            servers,
            is_exhausted,
        },
    )?;
    walk::each(
        guard,
        |inner, last| inner.calls.incoming().after(last),
        |guard, call| match describe_call(guard, call, pool, is_starved) {
            // Leaving newer calls out makes all that remain calls that were open at one instant.
            Some(call) if call.start_time <= now => walk::push(guard, &mut graph.calls, call),
            _ => Ok(()),
        },
    )
}

/// Describes a call, unless it ends meanwhile.
fn describe_call(
    guard: &mut Guard<'_>,
    id: IncomingId,
    pool: usize,
    is_starved: bool,
) -> Option<Call<Detail>> {
    let call = &guard.calls.incoming()[id];
    let caller = call.caller.call_ref().cloned();
    let is_being_handled = matches!(call.state, CallState::Handling(_) | CallState::Orphaned);
    let to = guard.process;
    let detail = Detail {
        header: call.header,
        from_name: caller
            .as_ref()
            .map(|it| it.process.name())
            .unwrap_or_default(),
        to: Party {
            pid: to.pid,
            tid: call.state.tid(),
        },
        to_name: to.name(),
        context: to.context.short_name,
        node: call.node_debug_id,
        is_being_handled,
        is_starved: is_starved && call.state == CallState::Queued,
        task_state: to.task_state(call.state.tid()),
        asked_at: guard
            .threads
            .spawn_requested_at()
            .filter(|_| call.state == CallState::Queued),
        tail: Tail::new(
            guard,
            call.buffer,
            is_being_handled.then_some(call.received_at),
        ),
    };
    let location = match call.state {
        CallState::Queued => Location::Pool(pool),
        state => Location::Thread(state.tid()),
    };
    let Header {
        from, start_time, ..
    } = call.header;
    let held_since = match (call.state, call.parent) {
        (CallState::Handling(_), Some(parent)) => guard.calls.outgoing()[parent].header.start_time,
        // Its next call may be on another device.
        (CallState::Handling(_), None) => start_time.saturating_sub(CLOCK_SKEW_NS),
        _ => start_time,
    };
    let is_awaited = guard.unlocked(move || caller.is_some_and(|caller| caller.is_awaited()));
    // A call that ends leaves its receiver's records before it leaves its caller's.
    (is_awaited || guard.calls.incoming().get(id).is_some()).then_some(Call {
        caller: if is_awaited { from.tid } else { NO_CALLER },
        start_time,
        held_since,
        location,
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
    let (
        Header {
            debug_id: id,
            from,
            code,
            ..
        },
        context,
        node,
    ) = (call.header, call.context, call.node);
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
    let is_abandoned = analysis
        .calls
        .get(number)
        .is_some_and(|call| call.caller == NO_CALLER);
    let kind = if is_abandoned { "abandoned" } else { "call" };
    write!(out, "kind={kind} id={id} context={context} {caller} {to} ")?;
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
        write!(out, " next_id={}", next.header.debug_id)?;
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
        "{}{}{}",
        NotRunning("to", call.task_state),
        NotRunning("end", end.task_state),
        call.tail
    )
}

/// Prints a line for a node that has a oneway call, and counts those that wait behind it.
fn show_async_todo(
    view: &View,
    guard: &mut Guard<'_>,
    id: NodeId,
    out: &mut Out<'_>,
) -> fmt::Result {
    let owner = guard.process;
    let node = &guard.nodes[id];
    let Some(first) = node.async_transaction else {
        return Ok(());
    };
    let node = node.debug_id;
    let header = guard.buffers[first].header;
    let from_name = guard.buffers.sender_of(first).name;
    let buffer = &guard.buffers[first];
    let is_read = buffer.stage == Stage::Delivered;
    let state = if is_read { "unfreed" } else { "queued" };
    let reader = is_read.then_some(buffer.received_by);
    let tail = Tail::new(guard, first, is_read.then_some(buffer.received_at));
    let waiting = walk::count_transactions(guard, TodoList::Async(id))?;

    let Header {
        debug_id: id,
        from,
        code,
        ..
    } = header;
    let context = owner.context.short_name;
    let from = Named("from", view.party(from), from_name);
    let pid = view.pid(owner.pid);
    let name = owner.name();
    let age_ms = age_ms(&header, sys::now());
    write!(out, "kind=oneway id={id} context={context} {from} ")?;
    write!(out, "to_pid={pid} to_name={name} node={node} code={code} ")?;
    write!(out, "age_ms={age_ms} state={state} waiting={waiting}")?;
    write!(out, "{}", NotRunning("to", owner.task_state(0)))?;
    if let Some(reader) = reader {
        write!(out, " to_tid={}", view.pid(reader))?;
    }
    writeln!(out, "{tail}")
}

/// Prints a line for a process that keeps much of what it has read, besides the calls that it is handling.
fn show_unfreed(view: &View, guard: &mut Guard<'_>, out: &mut Out<'_>) -> fmt::Result {
    let mapping = guard.buffers.size();
    let mut unfreed = guard.buffers.delivered().all;
    let is_much = |bytes| bytes != 0 && bytes >= mapping / UNFREED_FRACTION;
    if !is_much(unfreed.bytes) {
        return Ok(());
    }
    let handling = space_in_handlers(guard);
    unfreed.bytes = unfreed.bytes.saturating_sub(handling.bytes);
    unfreed.buffers = unfreed.buffers.saturating_sub(handling.buffers);
    if !is_much(unfreed.bytes) {
        return Ok(());
    }
    let owner = guard.process;
    let context = owner.context.short_name;
    let pid = view.pid(owner.pid);
    let name = owner.name();
    write!(
        out,
        "kind=space context={context} to_pid={pid} to_name={name} "
    )?;
    write!(out, "state=unfreed mapping={mapping}{}", Unfreed(unfreed))?;
    let mount = owner.context.mount_id;
    writeln!(
        out,
        "{} mount={mount}",
        NotRunning("to", owner.task_state(0))
    )
}

impl Tail {
    fn new(guard: &Guard<'_>, buffer: BufferId, received_at: Option<u64>) -> Self {
        // No tool is shown the way to data that its sender has marked as secret.
        let buffer = guard
            .buffers
            .get(buffer)
            .filter(|it| it.header.flags & tf::CLEAR_BUF == 0);
        // What lies at the offset of a call without data belongs to some other call.
        let buffer = buffer.filter(|it| it.layout.data != 0);
        Self {
            mount: guard.process.context.mount_id,
            received_at,
            offset: buffer.map(|buffer| buffer.span().start),
        }
    }
}

/// Prints the fields, each with a space before it.
impl fmt::Display for Tail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(received_at) = self.received_at {
            write!(
                f,
                " handling_ms={}",
                sys::now().saturating_sub(received_at) / 1_000_000
            )?;
        }
        if let Some(offset) = self.offset {
            write!(f, " offset={offset}")?;
        }
        write!(f, " mount={}", self.mount)
    }
}

fn age_ms(header: &Header, now: u64) -> u64 {
    now.saturating_sub(header.start_time) / 1_000_000
}
