// SPDX-License-Identifier: GPL-2.0

//! Each open of a device in figures: from `processes`, or worked out from `stats` and `state`.

use std::collections::{HashMap, VecDeque};

use super::{
    classic::{Classic, Section},
    party::{Party, RunState},
    record::Record,
    Logs,
};
use crate::{error::Result, name::Name};

#[derive(Default)]
pub struct Process {
    pub party: Party,
    pub context: Name,
    pub mount: Option<u32>,
    /// These two wrap at 32 bits.
    pub calls_in: u32,
    pub calls_out: u32,
    pub busy: Option<u64>,
    pub idle: Option<u64>,
    pub max_threads: Option<u64>,
    /// These three are bytes.
    pub mapping: Option<u64>,
    pub used: Option<u64>,
    pub oneway_free: u64,
    pub nodes: Option<u64>,
    pub handles: Option<u64>,
}

impl Logs {
    pub fn processes(&self) -> Result<Vec<Process>> {
        if self.read("processes")?.is_none() {
            self.note(match self.state()? {
                Some(_) => "There is no `processes` file, which only rust_binder has. Without it, a frozen process may not be marked.",
                None => "There is neither `processes` nor `state`, so busy threads and used space are unknown.",
            });
        }
        let mut all = self.unnamed_processes()?;
        all.iter_mut().for_each(|process| self.identify(&mut process.party));
        Ok(all)
    }

    /// Returns only what the files say, without a look at any process.
    pub fn unnamed_processes(&self) -> Result<Vec<Process>> {
        if let Some(all) = self.process_records()? {
            return Ok(all);
        }
        let stats = self.classic("stats")?.ok_or(self.lacks("`processes` or `stats`"))?;
        let (stats, state) = (stats.processes(), self.state()?);
        let state = state.as_ref().map(Classic::processes).unwrap_or_default();
        // A process may have a device open more than once. Both files have its opens in one order.
        let mut states: HashMap<_, VecDeque<_>> = HashMap::new();
        for section in &state {
            states.entry((section.pid, &section.context)).or_default().push_back(section);
        }
        let all = stats.iter().filter_map(|stats| {
            let state = states.get_mut(&(stats.pid, &stats.context)).and_then(VecDeque::pop_front);
            Process::classic(stats, state)
        });
        let all: Vec<_> = all.collect();
        if all.len() < stats.len() {
            self.note_gap("Skipped a part of `stats`: cut off or damaged.");
        }
        Ok(all)
    }

    pub(super) fn process_records(&self) -> Result<Option<Vec<Process>>> {
        self.records("processes", &[], Process::parse)
    }
}

impl Process {
    pub fn loopers(&self) -> Option<u64> {
        Some(self.busy?.saturating_add(self.idle?))
    }

    fn parse(record: &Record<'_>) -> Option<Self> {
        let (pid, name) = (record.number("pid")?, record.name("name")?);
        Some(Self {
            party: Party { name, state: RunState::named(record.text("state")), ..Party::of(pid) },
            context: record.name("context")?,
            mount: record.number("mount"),
            calls_in: record.number("calls_in")?,
            calls_out: record.number("calls_out")?,
            busy: Some(record.number("busy")?),
            idle: Some(record.number("idle")?),
            max_threads: Some(record.number("max_threads")?),
            mapping: Some(record.number("mapping")?),
            used: Some(record.number("used")?),
            oneway_free: record.number("oneway_free")?,
            nodes: record.number("nodes"),
            handles: record.number("handles"),
        })
    }

    fn classic(stats: &Section<'_>, state: Option<&Section<'_>>) -> Option<Self> {
        let calls = |codes: [&str; 2]| {
            let counts = codes.iter().filter_map(|code| stats.value(&[code])?.parse::<i32>().ok());
            counts.fold(0, u32::wrapping_add_signed)
        };
        // Upstream's Rust driver says `oneway`.
        let oneway_free =
            ["async", "oneway"].iter().find_map(|word| stats.number(&["free", word, "space"]))?;
        let mut process = Self {
            party: Party::of(stats.pid),
            context: stats.context.clone(),
            calls_in: calls(["BR_TRANSACTION", "BR_TRANSACTION_SEC_CTX"]),
            calls_out: calls(["BC_TRANSACTION", "BC_TRANSACTION_SG"]),
            idle: stats.number(&["ready", "threads"]),
            mapping: stats.value(&["pages"]).and_then(sum).map(|pages| mapping(pages, oneway_free)),
            oneway_free,
            nodes: stats.number(&["nodes"]),
            // With `refs`, the line that is cut off cannot be one of those above.
            handles: Some(stats.number(&["refs"])?),
            ..Self::default()
        };
        if let Some(state) = state {
            let (started, more) =
                stats.value(&["requested", "threads"])?.split_once('+')?.1.split_once('/')?;
            let (started, more) = (started.parse::<u32>().ok()?, more.parse::<i32>().ok()? as u32);
            let mut loopers = state.threads();
            loopers.retain(|thread| thread.is_looper());
            let (all, idle) =
                (loopers.len() as u64, loopers.iter().filter(|it| it.is_idle()).count() as u64);
            let sizes = state.starting(&["buffer"]).filter_map(|line| sum(line.after("size")?));
            (process.busy, process.idle) = (Some(all - idle), Some(idle));
            process.max_threads = Some(all.saturating_sub(started.into()) + u64::from(more));
            process.used = Some(sizes.map(|size| size.max(1).next_multiple_of(8)).sum());
        }
        Some(process)
    }
}

/// Adds up `1:2:3`.
fn sum(figures: &str) -> Option<u64> {
    figures.split(':').map(|figure| figure.parse::<u32>().ok().map(u64::from)).sum()
}

/// `stats` does not say how large a page is, but at most half of a mapping is free for oneway calls.
fn mapping(pages: u64, oneway_free: u64) -> u64 {
    let sizes = [4 << 10, 16 << 10, 64 << 10].map(|page: u64| pages.saturating_mul(page));
    sizes.into_iter().find(|size| size / 2 >= oneway_free).unwrap_or(0)
}
