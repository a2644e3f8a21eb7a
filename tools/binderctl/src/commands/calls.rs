// SPDX-License-Identifier: GPL-2.0

//! `binderctl calls`.

mod event;
mod histogram;
mod instance;
mod tally;

use std::{
    collections::{HashMap, HashSet},
    io::Write,
    time::{Duration, Instant},
};

use anstyle::Style;
use serde_json::{json, Value};

use crate::{
    error::{Error, Result},
    logs::{
        party::{Party, Pid},
        tasks::procfs,
        tenant::Filter,
        transaction::merge,
        Logs,
    },
    names::Method,
    output::{Output, DOUBTFUL},
    table::{
        cell,
        Column::{Figure, Text},
        Table,
    },
    terminal,
    units::{count, microseconds},
};
use event::Event;
use instance::Instance;
use tally::{Figures, Route, Tally};

/// The orders that `--sort` takes.
pub const ORDERS: [&str; 5] = ["calls", "bytes", "failures", "queue", "handler"];

/// How long the trace buffer is left to fill between two reads.
const READ_INTERVAL: Duration = Duration::from_millis(50);

pub struct Options {
    pub duration: Duration,
    pub pid: Option<Pid>,
    pub order: String,
    pub buffer_kib: u64,
}

struct Row {
    from: Party,
    to: Party,
    mount: Option<u32>,
    route: Route,
    method: Method,
    figures: Figures,
}

struct Watch {
    tally: Tally,
    /// Each party as it was when it was first seen, since it may have exited by the end.
    parties: HashMap<Pid, Party>,
    seconds: f64,
    lost: u64,
}

pub fn run(logs: &Logs, options: &Options, filter: &Filter, out: &mut Output) -> Result {
    if !logs.is_live {
        return Err(Error::Cannot(
            "calls watches a running driver, and cannot use a copy of its logs".into(),
        ));
    }
    if !procfs::has_hosts_pids() {
        return Err(Error::Cannot(
            "trace events have the host's pids: run calls outside the container".into(),
        ));
    }
    let opens = logs.unnamed_processes()?;
    let Watch { tally, parties, seconds, lost } = watch(logs, options)?;
    let opens = opens.into_iter().chain(logs.unnamed_processes()?);
    let mounts: HashMap<_, _> =
        opens.filter_map(|open| Some((open.party.pid, open.mount?))).collect();

    let party = |pid| parties.get(&pid).cloned().unwrap_or_default();
    let mut rows = Vec::from_iter(tally.routes.into_iter().map(|(route, figures)| {
        let mount = [route.to, route.from].iter().find_map(|pid| mounts.get(pid).copied());
        Row {
            from: party(route.from),
            to: party(route.to),
            mount,
            route,
            method: Method::of(route.code),
            figures,
        }
    }));
    rows.retain(|row| options.pid.is_none_or(|pid| [row.route.from, row.route.to].contains(&pid)));
    rows.retain(|row| filter.admits(logs, row.mount, &[&row.from, &row.to]));
    name_methods(logs, &mut rows);
    rows.sort_by_key(|row| (std::cmp::Reverse(row.rank(&options.order)), row.route));
    if tally.untraced_failures != 0 {
        let sends = count(tally.untraced_failures, "call");
        logs.note(format!(
            "{sends} failed before the driver had traced a receiver. See `binderctl failures`."
        ));
    }

    if out.wants_json {
        let calls = Vec::from_iter(rows.iter().map(|row| row.json(seconds)));
        return Ok(out.document(
            json!({"seconds": seconds, "lost_events": lost, "calls": calls}),
            &logs.notes(),
        )?);
    }
    let figures = ["CALL/S", "BYTES", "FAIL", "Q50", "Q99", "H50", "H99"].map(Figure);
    let mut table = Table::new(Vec::from_iter(
        [Text("CALLER"), Text("SERVICE"), Text("METHOD")].into_iter().chain(figures),
    ));
    for row in &rows {
        table.add(
            row.cells(seconds),
            if row.figures.failures == 0 { Style::new() } else { DOUBTFUL },
        );
    }
    table.show(out)?;
    let calls = count(rows.iter().map(|row| row.figures.calls).sum(), "call");
    writeln!(out, "{calls} in {seconds:.1} s, {} lost.", count(lost, "event"))?;
    if lost != 0 {
        logs.note("The figures leave out what was lost. A larger --buffer loses less.");
    }
    Ok(out.notes(&logs.notes())?)
}

/// Reads events until the time is up or a signal comes. The trace instance is gone afterwards.
fn watch(logs: &Logs, options: &Options) -> Result<Watch> {
    terminal::catch_signals();
    let mut instance = Instance::start(options.buffer_kib)?;
    let (start, mut tally, mut parties) = (Instant::now(), Tally::default(), HashMap::new());
    let mut processes = HashMap::new();
    let mut take = |line: &str| {
        let Some(mut event) = Event::parse(line) else {
            if Event::is_loss(line) {
                tally.forget_open_calls();
            }
            return;
        };
        if event.pid == 0 {
            event.pid = *processes
                .entry(event.tid)
                .or_insert_with(|| procfs::process_of(event.tid).unwrap_or(event.tid));
        }
        for (pid, comm) in event.parties() {
            parties.entry(pid).or_insert_with(|| {
                let mut party = Party { name: comm.into(), ..Party::of(pid) };
                logs.identify_at(&mut party, None);
                party
            });
        }
        tally.add(&event);
    };
    let left = || options.duration.checked_sub(start.elapsed());
    while left().is_some_and(|left| terminal::pause(left.min(READ_INTERVAL), None)) {
        instance.read(|| left().is_some() && !terminal::is_told_to_end(), &mut take)?;
    }
    instance.stop()?;
    let seconds = start.elapsed().as_secs_f64();
    instance.read(|| true, &mut take)?;
    Ok(Watch { lost: instance.lost_events(), tally, parties, seconds })
}

/// Trace events have no data, so the interface is the one that is known for the node.
fn name_methods(logs: &Logs, rows: &mut [Row]) {
    if rows.is_empty() {
        return;
    }
    logs.learn_interfaces();
    // Only a node that has just been answering calls is asked.
    let answering =
        rows.iter().filter(|row| row.figures.handler.count() != 0).map(|row| row.route.node);
    logs.ask_interfaces(&HashSet::from_iter(
        answering.filter(|&node| logs.interface_of(node).is_empty()),
    ));
    for row in rows {
        row.method.interface = logs.interface_of(row.route.node);
        logs.name_method(row.route.node, &mut row.method);
    }
}

impl Row {
    fn rank(&self, order: &str) -> Option<u64> {
        match order {
            "bytes" => Some(self.figures.bytes),
            "failures" => Some(self.figures.failures),
            "queue" => self.figures.queue.percentile(99),
            "handler" => self.figures.handler.percentile(99),
            _ => Some(self.figures.calls),
        }
    }

    /// Returns the median and the 99th percentile in the queue, and then in the handler.
    fn times_us(&self) -> [Option<u64>; 4] {
        let Figures { queue, handler, .. } = &self.figures;
        [queue.percentile(50), queue.percentile(99), handler.percentile(50), handler.percentile(99)]
    }

    fn cells(&self, seconds: f64) -> Vec<String> {
        let service = match &self.method.service {
            service if service.is_empty() => self.to.to_string(),
            service => Party { name: service.clone(), ..self.to.clone() }.to_string(),
        };
        let method = self.method.label() + if self.route.is_oneway { " (oneway)" } else { "" };
        let Figures { calls, bytes, failures, .. } = self.figures;
        let rate = format!("{:.1}", calls as f64 / seconds);
        let times =
            self.times_us().map(|time| cell(time.map(|time| microseconds(time).replace(' ', ""))));
        [self.from.to_string(), service, method, rate, bytes.to_string(), failures.to_string()]
            .into_iter()
            .chain(times)
            .collect()
    }

    fn json(&self, seconds: f64) -> Value {
        let (figures, [queue_p50, queue_p99, handler_p50, handler_p99]) =
            (&self.figures, self.times_us());
        let more = json!({
            "from": self.from.json(), "to": self.to.json(), "mount": self.mount, "node": self.route.node,
            "oneway": self.route.is_oneway, "calls": figures.calls,
            "calls_per_second": (figures.calls as f64 / seconds * 10.0).round() / 10.0,
            "bytes": figures.bytes, "failures": figures.failures, "queue_p50_us": queue_p50,
            "queue_p99_us": queue_p99, "handler_p50_us": handler_p50, "handler_p99_us": handler_p99,
        });
        merge(self.method.json(), more)
    }
}
