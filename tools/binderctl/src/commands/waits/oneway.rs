// SPDX-License-Identifier: GPL-2.0

//! The oneway calls that are held up, folded by receiver.

use std::{cmp::Reverse, collections::BTreeMap};

use serde_json::{json, Value};

use super::{cause::START_A_POOL, Report};
use crate::{
    commands::advice::halt,
    logs::{
        party::Party,
        transaction::Transaction,
        wait::{Caller, Oneway, OnewayState},
    },
    name::Name,
    units::{count, duration},
};

/// The handlers of one receiver that are described, the oldest first.
const HANDLERS_SHOWN: usize = 16;

pub struct Receiver {
    cause: &'static str,
    process: Party,
    context: Name,
    pub mount: Option<u32>,
    nodes: usize,
    unread: u64,
    age_ms: Option<u64>,
    pub summary: String,
    pub advice: String,
}

impl Receiver {
    /// Returns the one with the oldest call first.
    pub(super) fn all(report: &Report<'_>) -> Vec<Self> {
        let mut by_receiver: BTreeMap<_, Vec<&Oneway>> = BTreeMap::new();
        for oneway in &report.waits.oneway {
            let Transaction { to, context, mount, .. } = &oneway.first;
            by_receiver.entry((to.pid, &to.name, context, mount)).or_default().push(oneway);
        }
        let mut all =
            Vec::from_iter(by_receiver.into_values().map(|nodes| Self::of(report, nodes)));
        all.sort_by_key(|receiver| Reverse(receiver.age_ms));
        all
    }

    fn of(report: &Report<'_>, mut nodes: Vec<&Oneway>) -> Self {
        nodes.sort_by_key(|oneway| Reverse(oneway.first.age_ms));
        let oldest = nodes[0];
        let Transaction { context, mount, age_ms, .. } = &oldest.first;
        let to = Party { tid: 0, thread: Default::default(), ..oldest.first.to.clone() };
        let unread = nodes.iter().fold(0, |sum: u64, oneway| sum.saturating_add(oneway.unread()));
        let unfreed = || nodes.iter().filter(|oneway| oneway.state == OnewayState::Unfreed);
        let mut holds = match unread {
            0 => format!("has not finished {}", count(unfreed().count() as u64, "oneway call")),
            _ => format!("holds up {}", count(unread, "oneway call")),
        };
        if nodes.len() > 1 {
            holds += &format!(" to {}", count(nodes.len() as u64, "node"));
        }
        let first = format!("First in line is {}.", describe(&oldest.first));
        let is_old = |oneway: &&&Oneway| report.min_age.is_reached(oneway.stay_ms());
        let handlers = unfreed().filter(is_old).take(HANDLERS_SHOWN);
        let handlers =
            Vec::from_iter(handlers.map(|oneway| describe_handler(report, &oneway.first)));

        let (cause, summary, advice) = if let Some((state, advice)) =
            halt(&to, || report.logs.keepers(context))
        {
            (
                to.state.word().unwrap_or_default(),
                format!("{to} {state}, and {holds}"),
                format!("{first} {advice}"),
            )
        } else if !report.min_age.is_reached(*age_ms) {
            let calls = count(unread.saturating_add(unfreed().count() as u64), "oneway call");
            let summary = format!("{to} has had {calls} for {}", duration(age_ms.unwrap_or(0)));
            ("young", summary, report.min_age.excuse())
        } else if !handlers.is_empty() {
            ("handling", format!("{to} {holds}"), handlers.join(" "))
        } else if oldest.state == OnewayState::BehindUnfreed {
            let why = "An earlier call to its node has not been freed: that handler is stuck, or has kept the buffer.";
            ("handling", format!("{to} {holds}"), format!("{first} {why}"))
        } else if oldest.state == OnewayState::Unfreed {
            let why = "A thread has only just read it: the calls come faster than they are handled, or did.";
            ("behind", format!("{to} {holds}"), format!("{first} {why}"))
        } else if report.waits.lacks_pool(&oldest.first) {
            (
                "no-pool",
                format!("{to} has no thread pool, and {holds}"),
                format!("{first} {START_A_POOL}"),
            )
        } else {
            let advice = format!(
                "{first} No thread has been free to read it: look at its stacks, as with {}.",
                to.debugger()
            );
            ("starved", format!("{to} {holds}"), advice)
        };
        let (context, nodes) = (context.clone(), nodes.len());
        Self {
            cause,
            process: to,
            context,
            mount: *mount,
            nodes,
            unread,
            age_ms: *age_ms,
            summary,
            advice,
        }
    }

    pub fn json(&self) -> Value {
        json!({
            "cause": self.cause, "process": self.process.json(), "context": self.context.json(),
            "mount": self.mount, "nodes": self.nodes, "unread": self.unread, "age_ms": self.age_ms,
            "summary": self.summary, "advice": self.advice,
        })
    }
}

fn describe(call: &Transaction) -> String {
    let ago = call.age_ms.map(|age| format!(" {} ago", duration(age))).unwrap_or_default();
    format!("{}, sent by {}{ago}", call.method, call.from)
}

fn describe_handler(report: &Report<'_>, call: &Transaction) -> String {
    let (to, what) = (&call.to, describe(call));
    let mut text = format!(
        "It has read {what}, and not freed it: its handler is stuck, or has kept the buffer."
    );
    if to.tid == 0 {
        return text;
    }
    let mut waiting = report.waits.calls.iter().filter(|call| call.caller == Caller::Waiting);
    let activity = match waiting.find(|call| call.transaction.from.tid == to.tid) {
        Some(call) => Some(format!("waits for {}", call.transaction.to)),
        None => to.thread.activity(),
    };
    text += &format!(" It was read by {}", to.thread_label());
    text.extend(activity.map(|activity| format!(", which {activity}")));
    text + "."
}
