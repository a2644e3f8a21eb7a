// SPDX-License-Identifier: GPL-2.0

//! `processes`: a line of figures for each process. `docs/debugging.md` has the format.

use core::fmt::{self, Write};

use super::{walk, View};
use crate::{
    defs::{bc, br, number},
    process::Guard,
    record::lines::state_name,
    sys::text::Out,
};

pub(super) fn show(view: &View, out: &mut Out<'_>) -> fmt::Result {
    for process in view.live_processes() {
        let pid = view.pid(process.pid);
        let name = process.name();
        let context = process.context.short_name;
        let state = state_name(process.task_state(0));
        write!(
            out,
            "pid={pid} name={name} context={context} state={state} "
        )?;
        let guard = &mut process.lock();
        show_calls(guard, out)?;
        show_pool(guard, out)?;
        show_space(guard, out)?;
        let nodes = guard.nodes.len();
        let handles = guard.refs.len();
        let mount = process.context.mount_id;
        writeln!(out, " nodes={nodes} handles={handles} mount={mount}")?;
    }
    Ok(())
}

fn show_calls(guard: &Guard<'_>, out: &mut Out<'_>) -> fmt::Result {
    let count = |counts: &[u32], code| counts.get(number(code)).copied().unwrap_or(0);
    let commands = &guard.counters.commands;
    let returns = &guard.counters.returns;
    // A call with a security context has the same number.
    let taken = count(returns, br::TRANSACTION);
    let made = count(commands, bc::TRANSACTION).wrapping_add(count(commands, bc::TRANSACTION_SG));
    write!(out, "calls_in={taken} calls_out={made} ")
}

fn show_pool(guard: &mut Guard<'_>, out: &mut Out<'_>) -> fmt::Result {
    let mut busy = 0u64;
    let mut idle = 0u64;
    walk::each(
        guard,
        |inner, last| inner.threads.after(last),
        |guard, thread| {
            let thread = &guard.threads[thread];
            let is_waiting = thread.is_waiting() || thread.looper.is_polling();
            match (
                thread.looper.is_in_loop(),
                is_waiting && thread.transaction_stack.is_none(),
            ) {
                (true, true) => idle += 1,
                (true, false) => busy += 1,
                (false, _) => {}
            }
            Ok(())
        },
    )?;
    // Threads that were not asked for do not count against the limit.
    let pool = guard.threads.pool();
    let max = (busy + idle).saturating_sub(pool.started.into()) + u64::from(pool.max);
    write!(out, "busy={busy} idle={idle} max_threads={max} ")
}

fn show_space(guard: &mut Guard<'_>, out: &mut Out<'_>) -> fmt::Result {
    let used = walk::sum(
        guard,
        |inner, last| inner.buffers.after(last),
        |inner, buffer| inner.buffers[buffer].span().len() as u64,
    )?;
    let mapping = guard.buffers.size();
    let oneway_free = guard.buffers.free_async_space();
    write!(
        out,
        "mapping={mapping} used={used} oneway_free={oneway_free}"
    )
}
