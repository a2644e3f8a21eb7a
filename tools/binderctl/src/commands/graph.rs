// SPDX-License-Identifier: GPL-2.0

//! `binderctl graph`.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    io::Write,
};

use serde_json::{json, Value};

use crate::{
    error::Result,
    logs::{
        holding::{Holdings, Link, Owner},
        party::{Party, Pid},
        tenant::Filter,
        transaction::Transaction,
        wait::{Caller, Waits},
        Logs,
    },
    output::Output,
    units::{count, duration},
};

const STYLE: &str = r#"    rankdir=LR;
    node [shape=box, style="rounded,filled", fillcolor=white, fontname="sans-serif"];
    edge [color=gray55, fontcolor=gray35, fontname="sans-serif", fontsize=11];"#;

/// The calls of one kind that one process has waiting at another.
#[derive(Default)]
struct Waiting {
    calls: u64,
    longest_ms: Option<u64>,
    is_deadlocked: bool,
    /// The methods, where they have names.
    methods: BTreeSet<String>,
}

/// An arrow names this many methods.
const METHODS_SHOWN: usize = 3;

/// The sender, the receiver, and whether the calls are oneway.
type Route = (Pid, Pid, bool);

pub fn run(logs: &Logs, filter: &Filter, out: &mut Output) -> Result {
    let (mut holdings, mut waits) = (logs.holdings()?, logs.waits()?);
    holdings.links.retain(|link, _| link.owner != Owner::Unknown);
    if filter.is_set() {
        narrow(logs, filter, &mut holdings, &mut waits);
    }
    let waiting = add_up(&waits, &mut holdings.processes);
    if out.wants_json {
        return Ok(out.document(json(&holdings, &waiting), &logs.notes())?);
    }
    writeln!(out, "digraph binder {{\n{STYLE}")?;
    for (pid, Party { name, state, .. }) in &holdings.processes {
        let name = if name.is_empty() { String::new() } else { quote(&name.to_string()) + "\\n" };
        match state.word() {
            Some(state) => {
                writeln!(out, r#"    p{pid} [label="{name}{pid}, {state}", fillcolor=lightblue];"#)?
            }
            None => writeln!(out, r#"    p{pid} [label="{name}{pid}"];"#)?,
        }
    }
    if holdings.links.keys().any(|link| link.owner == Owner::Dead) {
        writeln!(out, r#"    dead [label="dead processes", style="rounded,dashed"];"#)?;
    }
    let first_context = holdings.links.keys().next().map(|link| &link.context);
    let has_one_context = holdings.links.keys().all(|link| Some(&link.context) == first_context);
    for (Link { holder, owner, context }, nodes) in &holdings.links {
        let owner = owner.pid().map_or("dead".into(), |pid| format!("p{pid}"));
        let context = if has_one_context {
            String::new()
        } else {
            format!("\\non {}", quote(&context.to_string()))
        };
        writeln!(
            out,
            r#"    p{holder} -> {owner} [label="{}{context}"];"#,
            count(nodes.len() as u64, "object")
        )?;
    }
    for (&(from, to, is_oneway), waiting) in &waiting {
        let mut label = count(waiting.calls, if is_oneway { "oneway call" } else { "call" });
        label.extend(waiting.longest_ms.map(|age| format!(", {}", duration(age))));
        label.extend(waiting.is_deadlocked.then_some("\\ndeadlock"));
        label.extend(
            waiting
                .methods
                .iter()
                .take(METHODS_SHOWN)
                .map(|method| format!("\\n{}", quote(method))),
        );
        let colour = if waiting.is_deadlocked { "red3" } else { "darkorange3" };
        let style = if is_oneway { "dashed" } else { "solid" };
        let looks = format!("color={colour}, fontcolor={colour}, style={style}, penwidth=2.5");
        writeln!(out, r#"    p{from} -> p{to} [label="{label}", {looks}];"#)?;
    }
    writeln!(out, "}}")?;
    Ok(out.notes(&logs.notes())?)
}

/// Keeps the processes that the filter admits, with all that they hold and wait for.
fn narrow(logs: &Logs, filter: &Filter, holdings: &mut Holdings, waits: &mut Waits) {
    waits.calls.retain(|call| filter.admits_call(logs, &call.transaction));
    waits.oneway.retain(|oneway| filter.admits_call(logs, &oneway.first));
    let admits = |pid, mount| {
        holdings.processes.get(&pid).is_some_and(|party| filter.admits(logs, mount, &[party]))
    };
    let opens = holdings.mounts.iter().map(|((pid, _), &mount)| (*pid, Some(mount)));
    let all = opens.chain(holdings.processes.keys().map(|&pid| (pid, None)));
    let mut kept: HashSet<_> =
        all.filter(|&(pid, mount)| admits(pid, mount)).map(|open| open.0).collect();
    holdings.links.retain(|link, _| kept.contains(&link.holder));
    kept.extend(holdings.links.keys().filter_map(|link| link.owner.pid()));
    holdings.processes.retain(|pid, _| kept.contains(pid));
}

/// Also adds to `processes` what only `waits` knows of them.
fn add_up(waits: &Waits, processes: &mut BTreeMap<Pid, Party>) -> BTreeMap<Route, Waiting> {
    let calls = waits.calls.iter().filter(|call| call.caller == Caller::Waiting);
    let calls = calls.map(|call| (&call.transaction, false, 1, call.is_deadlocked));
    let oneway = waits.oneway.iter().filter(|oneway| oneway.unread() != 0);
    let oneway = oneway.map(|oneway| (&oneway.first, true, oneway.unread(), false));
    let mut all: BTreeMap<Route, Waiting> = BTreeMap::new();
    for (Transaction { from, to, age_ms, method, .. }, is_oneway, calls, is_deadlocked) in
        calls.chain(oneway)
    {
        let waiting = all.entry((from.pid, to.pid, is_oneway)).or_default();
        waiting.calls = waiting.calls.saturating_add(calls);
        waiting.longest_ms = waiting.longest_ms.max(*age_ms);
        waiting.is_deadlocked |= is_deadlocked;
        if !method.name.is_empty() || !method.interface.is_empty() {
            waiting.methods.insert(method.label());
        }
        for party in [from, to] {
            let known = processes.entry(party.pid).or_default();
            if known.name.is_empty() {
                *known = Party { tid: 0, thread: Default::default(), ..party.clone() };
            }
        }
    }
    all
}

/// For the inside of a label, where Graphviz expands escapes and HTML's entities.
fn quote(printable: &str) -> String {
    printable.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
}

fn json(holdings: &Holdings, waiting: &BTreeMap<Route, Waiting>) -> Value {
    let holds = holdings.links.iter().map(|(Link { holder, owner, context }, nodes)| {
        json!({"holder": holder, "owner": owner.pid(), "context": context.json(), "objects": nodes.len()})
    });
    let waits = waiting.iter().map(|((from, to, is_oneway), waiting)| {
        json!({
            "from": from, "to": to, "oneway": is_oneway, "calls": waiting.calls,
            "longest_ms": waiting.longest_ms, "deadlock": waiting.is_deadlocked, "methods": waiting.methods,
        })
    });
    json!({
        "processes": Vec::from_iter(holdings.processes.values().map(Party::json)),
        "holds": Vec::from_iter(holds), "waits": Vec::from_iter(waits),
    })
}
