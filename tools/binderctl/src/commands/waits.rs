// SPDX-License-Identifier: GPL-2.0

//! `binderctl waits`.

mod cause;
mod forest;
mod oneway;

use std::{
    collections::HashSet,
    io::{self, Write},
    time::Duration,
};

use serde_json::{json, Value};

use super::advice::nothing_found;
use crate::{
    error::Result,
    logs::{
        party::Party,
        tenant::Filter,
        wait::{Call, Caller, Oneway, Unfreed, Waits},
        Logs,
    },
    output::{Output, BAD, STRONG},
    units::{bytes, count, duration},
};
use cause::Cause;
use forest::{Forest, Tree};
use oneway::Receiver;

/// Deeper calls are not indented any further, so that they stay on the screen.
const DEEPEST: usize = 10;

/// Nobody is blamed for a call that is younger than this many milliseconds.
#[derive(Clone, Copy)]
pub struct MinAge(u64);

impl MinAge {
    /// A call of unknown age may be old.
    fn is_reached(self, age_ms: Option<u64>) -> bool {
        age_ms.is_none_or(|age| age >= self.0)
    }

    fn excuse(self) -> String {
        format!(
            "That is less than {}, so nothing is blamed. --min-age sets this age.",
            duration(self.0)
        )
    }
}

/// All that the text and the JSON are made from.
struct Report<'a> {
    logs: &'a Logs,
    waits: &'a Waits,
    forest: Forest,
    min_age: MinAge,
}

pub fn run(logs: &Logs, min_age: Duration, filter: &Filter, out: &mut Output) -> Result {
    let (mut waits, min_age) = (logs.waits()?, MinAge(min_age.as_millis() as u64));
    waits.oneway.retain(|oneway| filter.admits_call(logs, &oneway.first));
    waits.unfreed.retain(|unfreed| filter.admits(logs, unfreed.mount, &[&unfreed.owner]));
    let report =
        Report { logs, waits: &waits, forest: Forest::new(&waits.calls, min_age), min_age };
    // A tree is shown whole, since its cause may be outside the filter.
    let is_wanted = |tree: &&Tree| {
        report.calls_of(tree).any(|call| filter.admits_call(logs, &call.transaction))
    };
    let trees = Vec::from_iter(report.forest.trees.iter().filter(is_wanted));
    let receivers = Receiver::all(&report);
    if out.wants_json {
        let json = report.json(&trees, &receivers);
        return Ok(out.document(json, &logs.notes())?);
    }
    let mut is_first = true;
    let mut start =
        |out: &mut Output| if std::mem::take(&mut is_first) { Ok(()) } else { writeln!(out) };
    for tree in trees {
        start(out)?;
        report.show_tree(tree, out)?;
    }
    let receivers =
        receivers.into_iter().map(|it| (it.summary + &logs.tenant_label(it.mount), it.advice));
    for (summary, advice) in
        receivers.chain(waits.unfreed.iter().map(|it| describe_unfreed(logs, it)))
    {
        start(out)?;
        out.paragraph("", "", &out.paint(STRONG, summary))?;
        out.paragraph("", "", &advice)?;
    }
    if is_first {
        out.paragraph("", "", &nothing_found(logs, filter.is_set(), "wait", "Nobody is waiting."))?;
    }
    Ok(out.notes(&logs.notes())?)
}

impl<'a> Report<'a> {
    fn calls_of(&self, tree: &Tree) -> impl Iterator<Item = &'a Call> + '_ {
        self.forest.walk(tree).map(|step| &self.waits.calls[step.call])
    }

    fn show_tree(&self, tree: &Tree, out: &mut Output) -> io::Result<()> {
        let (calls, cause) = (&self.waits.calls, Cause::of(self, tree));
        let style = if cause.word == "deadlock" { BAD } else { STRONG };
        let tenant = self.logs.tenant_label(calls[tree.roots[0]].transaction.mount);
        out.paragraph("", "", &out.paint(style, cause.summary + &tenant))?;
        let [fork, corner, trunk] =
            if out.is_utf8 { ["├─ ", "└─ ", "│  "] } else { ["|- ", "`- ", "|  "] };
        let mut margins = Vec::new();
        for step in self.forest.walk(tree) {
            margins.truncate(step.depth.min(DEEPEST));
            let first = margins.concat() + if step.is_last { corner } else { fork };
            margins.push(if step.is_last { "   " } else { trunk });
            out.paragraph(&first, &margins.concat(), &describe_call(&calls[step.call]))?;
        }
        let mut seen = HashSet::new();
        let handlers =
            self.forest.walk(tree).filter(|step| seen.insert(calls[step.call].transaction.to.tid));
        for sentence in handlers.filter_map(|step| self.describe_handler(step.call)) {
            out.paragraph("", "    ", &sentence)?;
        }
        out.paragraph("", "", &cause.advice)
    }

    /// Says what the thread that has the call is doing, if that is known.
    fn describe_handler(&self, call: usize) -> Option<String> {
        let to = &self.waits.calls[call].transaction.to;
        let lock = self.forest.lock_holders.get(&call);
        let lock = lock.map(|holder| format!(", probably for a lock that thread {holder} holds"));
        Some(format!(
            "In {to}, {} {}{}.",
            to.thread_label(),
            to.thread.activity()?,
            lock.unwrap_or_default()
        ))
    }

    /// A tree is a flat list, because a chain can be deeper than a parser of JSON allows.
    fn json(&self, trees: &[&Tree], receivers: &[Receiver]) -> Value {
        let tree = |tree: &&Tree| {
            let Cause { word, processes, threads, summary, advice } = Cause::of(self, tree);
            let calls = self.forest.walk(tree).map(|step| {
                let mut call = self.waits.calls[step.call].json();
                call["depth"] = json!(step.depth);
                call["waits_for"] =
                    json!(step.awaited.map(|call| self.waits.calls[call].transaction.id));
                call["lock_holder"] = json!(self.forest.lock_holders.get(&step.call));
                call
            });
            json!({
                "cause": word, "processes": Vec::from_iter(processes.iter().map(Party::json)),
                "threads": threads, "summary": summary, "advice": advice, "calls": Vec::from_iter(calls),
            })
        };
        json!({
            "trees": Vec::from_iter(trees.iter().map(tree)),
            "oneway": Vec::from_iter(self.waits.oneway.iter().map(Oneway::json)),
            "oneway_receivers": Vec::from_iter(receivers.iter().map(Receiver::json)),
            "unfreed": Vec::from_iter(self.waits.unfreed.iter().map(Unfreed::json)),
            "complete": self.logs.is_complete(),
        })
    }
}

fn describe_call(call: &Call) -> String {
    let (from, to, method) =
        (&call.transaction.from, &call.transaction.to, &call.transaction.method);
    let holder = match to.tid {
        0 if call.is_queued => format!("a free thread of {to}"),
        tid if tid == 0 || tid == to.pid => to.to_string(),
        tid => format!("{to} thread {tid}"),
    };
    let age = call.transaction.age_ms.map(duration);
    let caller = match call.caller {
        Caller::Waiting => {
            let waits = age.map_or("waits".into(), |age| format!("has waited {age}"));
            return format!("{} {waits} for {holder}, {method}", from.with_thread());
        }
        Caller::Gone if from.is_unknown() => "whose caller has gone".into(),
        Caller::Gone => format!("whose caller {from} has gone or timed out"),
        Caller::Unlisted => format!("whose caller {from} has gone, or is missing from the file"),
    };
    match (call.is_queued, age) {
        (true, Some(age)) => format!("A call, {method}, {caller}, has waited {age} for {holder}"),
        (true, None) => format!("A call, {method}, {caller}, waits for {holder}"),
        (false, Some(age)) => {
            format!("{holder} has been stuck for {age} in a call, {method}, {caller}")
        }
        (false, None) => format!("{holder} is in a call, {method}, {caller}"),
    }
}

fn describe_unfreed(logs: &Logs, unfreed: &Unfreed) -> (String, String) {
    let (owner, buffers) = (&unfreed.owner, count(unfreed.buffers, "buffer"));
    let (taken, mapping) = (bytes(unfreed.bytes), bytes(unfreed.mapping));
    (
        format!(
            "{owner} has read {buffers} and left that space unfreed{}",
            logs.tenant_label(unfreed.mount)
        ),
        format!(
            "That is {taken} of its {mapping}, and calls to it fail when the rest is gone. Look in \
             it for a Parcel that is kept, or a missing BC_FREE_BUFFER."
        ),
    )
}
