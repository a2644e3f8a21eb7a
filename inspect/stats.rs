// SPDX-License-Identifier: GPL-2.0

//! `stats`, in the format that Android's tools parse.

use core::fmt::{self, Write};

use super::{state::show_heading, View};
use crate::{
    defs::{bc, br},
    process::{Locked, Process},
    record::counters::{add_all, Counters, KINDS},
    sys::{prelude::*, text::Out},
    thread::{work::FOR_ANY_THREAD, Holding},
};

/// In the order of [`crate::record::counters::Counted`], as is [`live_objects`].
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
    let (mut totals, mut live) = (Counters::default(), [0; KINDS]);
    for process in view.processes() {
        let mut process = process.lock();
        add_all(&mut live, &live_objects(&mut process)?);
        totals.add(&process.counters);
    }
    totals.add(&view.retired_counters());

    writeln!(out, "binder stats:")?;
    show_codes(&totals, "", out)?;
    for ((name, live), total) in KIND_NAMES.iter().zip(live).zip(totals.created) {
        if total != 0 {
            writeln!(out, "{name}: active {live} total {}", total as i32)?;
        }
    }
    view.living()
        .try_for_each(|process| show_process(view, &process, out))
}

fn live_objects(process: &mut Locked<'_>) -> Result<[u32; KINDS], fmt::Error> {
    let orphans = process.sum(
        |state, last| state.calls.incoming().after(last),
        |state, call| (state.calls.incoming()[call].holding == Holding::Orphaned).into(),
    )? as u32;
    Ok([
        u32::from(!process.is_released()),
        process.threads.len() as u32,
        process.nodes.len() as u32,
        process.handles.len() as u32,
        process.notices.deaths(),
        process.freezer.outstanding() + orphans,
        process.unread_completions(),
        process.notices.len() as u32 - process.notices.deaths(),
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
    let mut process = process.lock();
    let pool = process.threads.pool();
    writeln!(out, "  threads: {}", process.threads.len())?;
    writeln!(
        out,
        "  requested threads: {}+{}/{}",
        u8::from(pool.requested),
        pool.started,
        pool.max as i32
    )?;
    writeln!(out, "  ready threads {}", process.threads.idle_count())?;
    writeln!(out, "  free async space {}", process.buffers.oneway_free())?;
    writeln!(out, "  nodes: {}", process.nodes.len())?;

    let (mut strong, mut weak) = (0u64, 0u64);
    process.visit(
        |state, last| state.handles.after(last),
        |process, handle| {
            strong += u64::from(process.handles[handle].strong);
            weak += u64::from(process.handles[handle].weak);
            Ok(())
        },
    )?;
    writeln!(out, "  refs: {} s {strong} w {weak}", process.handles.len())?;
    writeln!(out, "  buffers: {}", process.buffers.len())?;
    show_pages(&mut process, out)?;
    let pending = process.count_in(FOR_ANY_THREAD, |work| work.message().is_some())?;
    writeln!(out, "  pending transactions: {pending}")?;
    show_codes(&process.counters, "  ", out)
}

fn show_pages(process: &mut Locked<'_>, out: &mut Out<'_>) -> fmt::Result {
    let pages = &process.process.pages;
    let (mut used, mut idle, mut absent) = (0, 0, 0);
    let idle_pages = process.idle_pages();
    for (page, is_present) in pages.present().enumerate() {
        match is_present.then(|| idle_pages.contains(page)) {
            Some(false) => used += 1,
            Some(true) => idle += 1,
            None => absent += 1,
        }
        process.pace();
    }
    writeln!(out, "  pages: {used}:{idle}:{absent}")?;
    writeln!(out, "  pages high watermark: {}", pages.high_watermark())
}
