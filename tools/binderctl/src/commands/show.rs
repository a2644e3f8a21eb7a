// SPDX-License-Identifier: GPL-2.0

//! `binderctl show`.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    io::Write,
};

use anstyle::Style;
use serde_json::{json, Value};

use crate::{
    error::{Error, Result},
    logs::{
        holding::{Holdings, Link, Owner, Thread},
        party::{Party, Pid},
        transaction::{merge, Transaction},
        Logs,
    },
    name::Name,
    output::{Output, STRONG},
    table::{
        cell,
        Column::{Figure, Sentence, Text},
        Table,
    },
    units::{count, duration},
};

/// The handles that one process has to the nodes of another.
struct Share<'a> {
    /// The other process. There is none for nodes that are dead, or that the logs do not have.
    peer: Option<&'a Party>,
    link: &'a Link,
    handles: usize,
    services: BTreeSet<Name>,
}

struct ThreadRow<'a> {
    party: Party,
    thread: &'a Thread,
    call: Option<&'a Transaction>,
}

pub fn run(logs: &Logs, pid: Pid, out: &mut Output) -> Result {
    let holdings = logs.holdings()?;
    if !holdings.has_state {
        return Err(Error::Cannot(format!("{logs} has no `state`")));
    }
    let process = holdings.processes.get(&pid);
    let process = process
        .ok_or(Error::Cannot(format!("process {pid} has no binder device open in {logs}")))?;
    let waits = logs.waits()?;
    let calls: HashMap<_, _> =
        waits.calls.iter().map(|call| (call.transaction.id, &call.transaction)).collect();
    let mut threads = Vec::new();
    for thread in holdings.threads.iter().filter(|thread| thread.pid == pid) {
        let mut party = Party { tid: thread.tid, ..process.clone() };
        logs.identify(&mut party);
        let mut oneway = waits.oneway.iter().map(|oneway| &oneway.first);
        let oneway =
            oneway.find(|call| call.to.tid == thread.tid && call.context == thread.context);
        let call = thread
            .call
            .and_then(|(id, _)| calls.get(&id).copied())
            .or(oneway.filter(|_| !thread.is_idle));
        threads.push(ThreadRow { party, thread, call });
    }
    let holds = shares(logs, &holdings, |link| (link.holder == pid).then_some(link.owner.pid()));
    let held = shares(logs, &holdings, |link| {
        (link.owner.pid() == Some(pid)).then_some(Some(link.holder))
    });
    let mounts = BTreeSet::from_iter(
        threads.iter().filter_map(|row| holdings.mount_of(pid, &row.thread.context)),
    );

    if out.wants_json {
        let [holds, held] =
            [&holds, &held].map(|shares| Vec::from_iter(shares.iter().map(Share::json)));
        let threads = Vec::from_iter(threads.iter().map(ThreadRow::json));
        let all = json!({"process": process.json(), "mounts": mounts, "threads": threads, "holds": holds, "held_by": held});
        return Ok(out.document(all, &logs.notes())?);
    }
    let mut title = out.paint(STRONG, process);
    title.extend(process.state.word().map(|state| format!(", {state}")));
    title.extend((!process.cgroup.is_empty()).then(|| format!(", cgroup {}", process.cgroup)));
    title
        .extend(mounts.iter().filter(|&&mount| mount != 0).map(|mount| format!(", mount {mount}")));
    out.paragraph("", "    ", &title)?;

    let mut table = Table::new([
        Figure("TID"),
        Text("NAME"),
        Text("DEVICE"),
        Text("S"),
        Text("WCHAN"),
        Sentence("BINDER"),
    ]);
    threads.iter().for_each(|row| table.add(row.cells(), Style::new()));
    writeln!(out)?;
    table.show(out)?;
    for (shares, sentence, title) in [
        (holds, "It holds {} to others' nodes", "OWNER"),
        (held, "Others hold {} to its nodes", "HOLDER"),
    ] {
        let total = count(shares.iter().map(|share| share.handles as u64).sum(), "handle");
        writeln!(out, "\n{}", out.paint(STRONG, sentence.replace("{}", &total)))?;
        let mut table =
            Table::new([Figure("HANDLES"), Text(title), Text("DEVICE"), Sentence("SERVICES")]);
        shares.iter().for_each(|share| table.add(share.cells(), Style::new()));
        if !shares.is_empty() {
            table.show(out)?;
        }
    }
    Ok(out.notes(&logs.notes())?)
}

/// Returns the links that `peer_of` picks, the largest first.
fn shares<'a>(
    logs: &Logs,
    holdings: &'a Holdings,
    peer_of: impl Fn(&Link) -> Option<Option<Pid>>,
) -> Vec<Share<'a>> {
    let share = |(link, nodes): (&'a Link, &Vec<u64>)| {
        let peer = peer_of(link)?.and_then(|pid| holdings.processes.get(&pid));
        let services =
            nodes.iter().map(|&node| logs.service_of(node)).filter(|name| !name.is_empty());
        Some(Share { peer, link, handles: nodes.len(), services: services.collect() })
    };
    let mut shares = Vec::from_iter(holdings.links.iter().filter_map(share));
    shares.sort_by_key(|share| Reverse(share.handles));
    shares
}

impl Share<'_> {
    fn cells(&self) -> [String; 4] {
        let peer = match (self.peer, self.link.owner) {
            (Some(peer), _) => peer.to_string(),
            (None, Owner::Dead) => "dead processes".into(),
            (None, _) => "unknown processes".into(),
        };
        let services = Vec::from_iter(self.services.iter().map(Name::to_string)).join(" ");
        [self.handles.to_string(), peer, cell(Some(&self.link.context)), services]
    }

    fn json(&self) -> Value {
        json!({
            "process": self.peer.map(Party::json), "dead": self.link.owner == Owner::Dead,
            "context": self.link.context.json(), "handles": self.handles,
            "services": Vec::from_iter(self.services.iter().map(Name::json)),
        })
    }
}

impl ThreadRow<'_> {
    fn role(&self) -> &'static str {
        match (self.thread.call, self.call) {
            (Some((_, true)), _) => "waiting",
            (Some(_), _) | (_, Some(_)) => "handling",
            _ if !self.thread.is_looper => "outside",
            _ if self.thread.is_idle => "idle",
            _ => "busy",
        }
    }

    fn cells(&self) -> [String; 6] {
        let (facts, role) = (&self.party.thread, self.role());
        let doing = match self.call {
            Some(Transaction { from, to, method, age_ms, .. }) => {
                let peer =
                    if role == "waiting" { format!("for {to}") } else { format!("from {from}") };
                let age = age_ms.map(|age| format!(" {}", duration(age))).unwrap_or_default();
                format!("{role}{age} {peer}, {method}")
            }
            None if role == "outside" => "not a looper".into(),
            None => role.into(),
        };
        let [name, context, wchan] =
            [&facts.name, &self.thread.context, &facts.wchan].map(|name| cell(Some(name)));
        [self.party.tid.to_string(), name, context, cell(facts.state), wchan, doing]
    }

    fn json(&self) -> Value {
        let more = json!({
            "context": self.thread.context.json(), "looper": self.thread.is_looper,
            "role": self.role(), "call": self.call.map(Transaction::json),
        });
        merge(self.party.json(), more)
    }
}
