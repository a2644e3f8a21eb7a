// SPDX-License-Identifier: GPL-2.0

//! `stats`, in the format that Android's tools parse.

use core::fmt::{self, Write};

use super::{state::show_heading, walk, View};
use crate::{
    defs::{bc, br},
    process::{Guard, Process},
    record::counters::{add_all, Counters, KINDS},
    sys::{prelude::*, text::Out},
    thread::{stack::CallState, todo::TodoList},
};

/// These names, and the result of [`live_objects`], are in the order of `Counted`.
const KIND_NAMES: [&str; KINDS] = [
    "proc",
    "thread",
    "node",
    "ref",
    "death",
    "transaction",
    "transaction_complete",
    "freeze",
];

pub(super) fn show(view: &View, out: &mut Out<'_>) -> fmt::Result {
    let mut totals = Counters::default();
    let mut live = [0; KINDS];
    for process in view.processes() {
        let guard = &mut process.lock();
        add_all(&mut live, &live_objects(guard)?);
        totals.add(&guard.counters);
    }
    totals.add(&view.past_counters());

    writeln!(out, "binder stats:")?;
    show_codes(&totals, "", out)?;
    for ((name, live), total) in KIND_NAMES.iter().zip(live).zip(totals.created) {
        if total != 0 {
            writeln!(out, "{name}: active {live} total {}", total as i32)?;
        }
    }
    view.live_processes()
        .try_for_each(|process| show_process(view, &process, out))
}

fn live_objects(guard: &mut Guard<'_>) -> Result<[u32; KINDS], fmt::Error> {
    let orphans = walk::sum(
        guard,
        |inner, last| inner.calls.incoming().after(last),
        |inner, call| (inner.calls.incoming()[call].state == CallState::Orphaned).into(),
    )? as u32;
    Ok([
        u32::from(!guard.is_released()),
        guard.threads.len() as u32,
        guard.nodes.len() as u32,
        guard.refs.len() as u32,
        guard.notifications.deaths(),
        guard.freeze.outstanding_txns() + orphans,
        guard.todo.unread_completions() as u32,
        guard.notifications.len() as u32 - guard.notifications.deaths(),
    ])
}

fn show_codes(counters: &Counters, indent: &str, out: &mut Out<'_>) -> fmt::Result {
    let commands = bc::NAMES.iter().zip(counters.commands);
    let mut codes = Iterator::chain(commands, br::NAMES.iter().zip(counters.returns));
    codes.try_for_each(|(name, count)| match count {
        0 => Ok(()),
        _ => writeln!(out, "{indent}{name}: {}", count as i32),
    })
}

fn show_process(view: &View, process: &Arc<Process>, out: &mut Out<'_>) -> fmt::Result {
    show_heading(view, process, out)?;
    let guard = &mut process.lock();
    let pool = guard.threads.pool();
    writeln!(out, "  threads: {}", guard.threads.len())?;
    writeln!(
        out,
        "  requested threads: {}+{}/{}",
        u8::from(pool.requested),
        pool.started,
        pool.max as i32
    )?;
    writeln!(out, "  ready threads {}", guard.threads.waiting_count())?;
    writeln!(
        out,
        "  free async space {}",
        guard.buffers.free_async_space()
    )?;
    writeln!(out, "  nodes: {}", guard.nodes.len())?;

    let mut strong = 0u64;
    let mut weak = 0u64;
    walk::each(
        guard,
        |inner, last| inner.refs.after(last),
        |guard, id| {
            strong += u64::from(guard.refs[id].strong);
            weak += u64::from(guard.refs[id].weak);
            Ok(())
        },
    )?;
    writeln!(out, "  refs: {} s {strong} w {weak}", guard.refs.len())?;
    writeln!(out, "  buffers: {}", guard.buffers.len())?;
    show_pages(guard, out)?;
    let pending = walk::count_transactions(guard, TodoList::Process)?;
    writeln!(out, "  pending transactions: {pending}")?;
    show_codes(&guard.counters, "  ", out)
}

fn show_pages(guard: &mut Guard<'_>, out: &mut Out<'_>) -> fmt::Result {
    let pages = guard.buffers.pages().cloned();
    let [mut used, mut idle, mut absent] = [0u32; 3];
    let mut present = pages.iter().flat_map(|pages| pages.present()).enumerate();
    let counted = present.try_for_each(|(page, is_present)| {
        match is_present.then(|| guard.is_page_idle(page)) {
            Some(false) => used += 1,
            Some(true) => idle += 1,
            None => absent += 1,
        }
        walk::step(guard)
    });
    drop(present);
    let high_watermark = guard.unlocked(|| pages.map_or(0, |pages| pages.high_watermark()));
    counted?;
    writeln!(out, "  pages: {used}:{idle}:{absent}")?;
    writeln!(out, "  pages high watermark: {high_watermark}")
}
