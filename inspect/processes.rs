// SPDX-License-Identifier: GPL-2.0

//! `processes`: a line of figures for each open. `docs/debugging.md` has the format.

use core::fmt::{self, Write};

use super::View;
use crate::{
    defs::{bc, br, number},
    process::Locked,
    record::lines::word_for,
    sys::text::Out,
};

pub(super) fn show(view: &View, out: &mut Out<'_>) -> fmt::Result {
    for process in view.living() {
        let (pid, name, context) = (
            view.pid(process.pid),
            process.name(),
            process.context.short_name,
        );
        let state = word_for(process.halt(0));
        write!(
            out,
            "pid={pid} name={name} context={context} state={state} "
        )?;
        let mut process = process.lock();
        show_calls(&process, out)?;
        show_pool(&mut process, out)?;
        show_space(&mut process, out)?;
    }
    Ok(())
}

fn show_calls(process: &Locked<'_>, out: &mut Out<'_>) -> fmt::Result {
    let count = |counts: &[u32], code| counts.get(number(code)).copied().unwrap_or(0);
    let (commands, returns) = (&process.counters.commands, &process.counters.returns);
    // A call with a security context has the same number.
    let taken = count(returns, br::TRANSACTION);
    let made = count(commands, bc::TRANSACTION).wrapping_add(count(commands, bc::TRANSACTION_SG));
    write!(out, "calls_in={taken} calls_out={made} ")
}

fn show_pool(process: &mut Locked<'_>, out: &mut Out<'_>) -> fmt::Result {
    let (mut busy, mut idle) = (0u64, 0u64);
    process.visit(
        |state, last| state.threads.after(last),
        |process, thread| {
            let thread = &process.threads[thread];
            let is_waiting = thread.is_waiting() || thread.looper.is_polling();
            match (
                thread.looper.is_in_loop(),
                is_waiting && thread.top.is_none(),
            ) {
                (true, true) => idle += 1,
                (true, false) => busy += 1,
                (false, _) => {}
            }
            Ok(())
        },
    )?;
    // Threads that were not asked for do not count against the limit.
    let pool = process.threads.pool();
    let max = (busy + idle).saturating_sub(pool.started.into()) + u64::from(pool.max);
    write!(out, "busy={busy} idle={idle} max_threads={max} ")
}

fn show_space(process: &mut Locked<'_>, out: &mut Out<'_>) -> fmt::Result {
    let used = process.sum(
        |state, last| state.buffers.after(last),
        |state, buffer| state.buffers[buffer].span().len() as u64,
    )?;
    let (mapping, oneway_free) = (process.buffers.size(), process.buffers.oneway_free());
    writeln!(
        out,
        "mapping={mapping} used={used} oneway_free={oneway_free}"
    )
}
