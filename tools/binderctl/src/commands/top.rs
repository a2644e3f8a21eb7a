// SPDX-License-Identifier: GPL-2.0

//! `binderctl top`.

use std::{
    cmp::Reverse,
    collections::{HashMap, VecDeque},
    io::{self, Write},
    time::{Duration, Instant},
};

use anstyle::Style;
use serde_json::{json, Value};

use crate::{
    error::Result,
    logs::{process::Process, tenant::Filter, Logs},
    output::{Output, BAD, DOUBTFUL},
    table::{
        cell,
        Column::{Figure, Text},
        Table,
    },
    terminal::{self, Keyboard},
};

/// Android kills an app that holds 6,000 proxies. A row is marked from this many handles on.
const MANY_HANDLES: u64 = 5000;

/// The first table comes after this long, whatever the interval.
const FIRST_INTERVAL: Duration = Duration::from_millis(500);

struct Row<'a> {
    process: &'a Process,
    /// Calls taken and made, a second.
    rates: Option<[f64; 2]>,
}

pub fn run(
    logs: &mut Logs,
    interval: Duration,
    count: Option<u64>,
    filter: &Filter,
    out: &mut Output,
) -> Result {
    let read = |logs: &Logs| {
        let mut all = logs.processes()?;
        all.retain(|process| filter.admits(logs, process.mount, &[&process.party]));
        Result::Ok(all)
    };
    let (mut before, mut then) = (read(logs)?, Instant::now());
    if !logs.is_live {
        let rows = before.iter().map(|process| Row { process, rates: None });
        return show(rows.collect(), logs, false, out);
    }
    let may_redraw = out.is_terminal && !out.wants_json && !terminal::is_dumb() && count != Some(1);
    // Without a keyboard, nobody could end it.
    let keyboard = may_redraw.then(Keyboard::take).flatten();
    let is_screen = keyboard.is_some();
    for turn in 0..count.unwrap_or(if is_screen { u64::MAX } else { 1 }) {
        let time = if turn == 0 && is_screen { interval.min(FIRST_INTERVAL) } else { interval };
        if !terminal::pause(time, keyboard.as_ref()) {
            break;
        }
        logs.refresh();
        let (after, now) = (read(logs)?, Instant::now());
        show(compare(&before, &after, now - then), logs, is_screen, out)?;
        (before, then) = (after, now);
    }
    Ok(out.notes(&logs.notes())?)
}

fn compare<'a>(before: &[Process], after: &'a [Process], time: Duration) -> Vec<Row<'a>> {
    let mut earlier: HashMap<_, VecDeque<_>> = HashMap::new();
    for process in before {
        earlier
            .entry((process.party.pid, &process.context))
            .or_default()
            .push_back(process.calls());
    }
    let row = |process: &'a Process| {
        let old =
            earlier.get_mut(&(process.party.pid, &process.context)).and_then(VecDeque::pop_front);
        let (old, new) = (old.unwrap_or_default(), process.calls());
        // A count that has gone back belongs to a new open. One that has wrapped has not gone back.
        let growth =
            |old: u32, new: u32| u32::try_from(new.wrapping_sub(old) as i32).unwrap_or(new);
        let rates = [0, 1].map(|side| f64::from(growth(old[side], new[side])) / time.as_secs_f64());
        Row { process, rates: Some(rates) }
    };
    after.iter().map(row).collect()
}

fn show(mut rows: Vec<Row<'_>>, logs: &Logs, is_screen: bool, out: &mut Output) -> Result {
    rows.sort_by_key(|row| {
        (Reverse((row.calls().iter().sum::<u64>(), row.process.busy)), row.process.party.pid)
    });
    if out.wants_json {
        let processes = Vec::from_iter(rows.iter().map(Row::json));
        return Ok(out.json(&json!({"processes": processes, "notes": logs.notes()}).to_string())?);
    }
    if !is_screen {
        show_table(&rows, logs, out)?;
        return Ok(out.notes(&logs.notes())?);
    }
    let (all, room) = (rows.len(), terminal::size().rows.saturating_sub(3));
    rows.truncate(room);
    write!(out, "\x1b[H\x1b[J")?;
    show_table(&rows, logs, out)?;
    writeln!(out, "{} of {all} shown. Press q to leave.", rows.len())?;
    Ok(out.flush()?)
}

fn show_table(rows: &[Row<'_>], logs: &Logs, out: &mut Output) -> io::Result<()> {
    let [taken, made] = if logs.is_live { ["IN/S", "OUT/S"] } else { ["IN", "OUT"] };
    let figures =
        [taken, made, "BUSY", "IDLE", "MAX", "BUFFER", "ONEWAY", "NODES", "HANDLES"].map(Figure);
    let columns = [Figure("PID"), Text("NAME"), Text("DEVICE")]
        .into_iter()
        .chain(figures)
        .chain([Text("STATE")]);
    let mut table = Table::new(Vec::from_iter(columns));
    rows.iter().for_each(|row| table.add(row.cells(logs), row.style()));
    table.show(out)
}

impl Process {
    fn calls(&self) -> [u32; 2] {
        [self.calls_in, self.calls_out]
    }

    /// How full the mapping and its oneway half are, in percent. Only what is empty has 0.
    fn fullness(&self) -> [Option<u64>; 2] {
        let mapping = self.mapping.unwrap_or(0);
        let half = mapping / 2;
        let percent =
            |part: u64, whole| (whole != 0).then(|| part.saturating_mul(100).div_ceil(whole));
        let used = self.used.and_then(|used| percent(used, mapping));
        [used, percent(half.saturating_sub(self.oneway_free), half)]
    }

    fn is_exhausted(&self) -> bool {
        self.idle == Some(0) && self.busy > Some(0) && self.busy >= self.max_threads
    }
}

impl Row<'_> {
    /// Rates if there are any, and else totals.
    fn calls(&self) -> [u64; 2] {
        let totals = self.process.calls().map(u64::from);
        self.rates.map_or(totals, |rates| rates.map(|rate| rate.round() as u64))
    }

    fn cells(&self, logs: &Logs) -> [String; 13] {
        let Process { party, context, mount, busy, idle, max_threads, nodes, handles, .. } =
            self.process;
        let [taken, made] = self.calls();
        let [buffer, oneway] =
            self.process.fullness().map(|percent| cell(percent.map(|it| format!("{it}%"))));
        let exhausted = self.process.is_exhausted().then_some("busy");
        [
            party.pid.to_string(),
            cell(Some(&party.name)),
            match mount.filter(|_| logs.is_one_of_several(*mount)) {
                Some(mount) => format!("{context}@{mount}"),
                None => cell(Some(context)),
            },
            taken.to_string(),
            made.to_string(),
            cell(*busy),
            cell(*idle),
            cell(*max_threads),
            buffer,
            oneway,
            cell(*nodes),
            cell(*handles),
            party.state.word().or(exhausted).unwrap_or_default().into(),
        ]
    }

    fn style(&self) -> Style {
        let process = self.process;
        if process.fullness().iter().any(|&percent| percent >= Some(90))
            || process.handles >= Some(MANY_HANDLES)
        {
            BAD
        } else if process.is_exhausted() || process.party.state.word().is_some() {
            DOUBTFUL
        } else {
            Style::new()
        }
    }

    fn json(&self) -> Value {
        let (process, party) = (self.process, &self.process.party);
        let [taken, made] =
            [0, 1].map(|side| self.rates.map(|rates| (rates[side] * 10.0).round() / 10.0));
        json!({
            "pid": party.pid, "name": party.name.json(), "state": party.state.word(),
            "context": process.context.json(), "calls_in": process.calls_in,
            "calls_out": process.calls_out, "calls_in_per_second": taken,
            "calls_out_per_second": made, "busy": process.busy, "idle": process.idle,
            "max_threads": process.max_threads, "mapping": process.mapping, "used": process.used,
            "oneway_free": process.oneway_free, "nodes": process.nodes, "handles": process.handles,
            "uid": party.uid, "cgroup": party.cgroup.json_if_known(), "mount": process.mount,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_bears_with_a_wrapped_count_a_reopened_device_and_a_new_process() {
        let process = |pid, calls_in| {
            let mut process = Process { calls_in, ..Process::default() };
            process.party.pid = pid;
            process
        };
        let before = [process(1, 100), process(2, u32::MAX - 9), process(3, 5000)];
        let after = [process(1, 160), process(2, 10), process(3, 8), process(4, 6)];
        let rows = compare(&before, &after, Duration::from_secs(2));
        assert_eq!(Vec::from_iter(rows.iter().map(|row| row.calls()[0])), [30, 10, 4, 3]);
    }
}
