// SPDX-License-Identifier: GPL-2.0

//! `binderctl failures`.

mod by_errno;
mod reasons;
mod space;

use std::{collections::HashSet, time::Duration};

use serde_json::{json, Value};

use super::advice::nothing_found;
use crate::{
    error::Result,
    logs::{
        failure::{Failure, Kind},
        tenant::Filter,
        transaction::{merge, Transaction},
        Logs,
    },
    output::{Output, STRONG},
    terminal,
    units::{clock, count, moment},
};

const FOLLOW_INTERVAL: Duration = Duration::from_millis(250);

/// A failure that repeats has a new id, and is shown again with its new count.
type Seen = HashSet<(u64, Option<u64>, u64)>;

pub fn run(logs: &mut Logs, follows: bool, filter: &Filter, out: &mut Output) -> Result {
    let mut seen = Seen::new();
    loop {
        let failures = unseen(logs, filter, &mut seen)?;
        if out.wants_json && !follows {
            let all = Vec::from_iter(failures.iter().map(json));
            return Ok(out.document(
                json!({"failures": all, "complete": logs.is_complete()}),
                &logs.notes(),
            )?);
        }
        if failures.is_empty() && !follows {
            out.paragraph(
                "",
                "",
                &nothing_found(logs, filter.is_set(), "failure", "No call has failed."),
            )?;
        }
        // A line that stays on the screen must not say "ago".
        let now = (logs.is_live && !follows).then(|| clock(libc::CLOCK_MONOTONIC));
        failures.iter().try_for_each(|failure| show(logs, failure, now, out))?;
        out.notes(&logs.notes())?;
        if !follows || !logs.may_change() || !terminal::pause(FOLLOW_INTERVAL, None) {
            return Ok(());
        }
        logs.refresh();
    }
}

fn unseen(logs: &Logs, filter: &Filter, seen: &mut Seen) -> Result<Vec<Failure>> {
    let identity =
        |failure: &Failure| (failure.transaction.id, failure.time.map(f64::to_bits), failure.count);
    let mut failures = logs.failures()?;
    let earlier = std::mem::replace(seen, failures.iter().map(identity).collect());
    failures.retain(|failure| !earlier.contains(&identity(failure)));
    failures.iter_mut().for_each(|failure| logs.name_failure(failure));
    failures.retain(|failure| filter.admits_call(logs, &failure.transaction));
    Ok(failures)
}

fn show(logs: &Logs, failure: &Failure, now: Option<f64>, out: &mut Output) -> std::io::Result<()> {
    if out.wants_json {
        return out.json(&json(failure).to_string());
    }
    let when =
        failure.time.map_or(format!("id {}", failure.transaction.id), |time| moment(time, now));
    let (when, tenant) =
        (out.paint(STRONG, format!("[{when}]")), logs.tenant_label(failure.transaction.mount));
    let (sentence, advice) = explain(failure);
    out.paragraph("", "    ", &format!("{when}{tenant} {sentence} {advice}"))
}

fn explain(failure: &Failure) -> (String, String) {
    let Transaction { from, to, node, method, .. } = &failure.transaction;
    let (reason, advice) = reasons::of(failure);
    let times = match failure.count {
        0 | 1 => String::new(),
        times if failure.has_several_nodes => {
            format!(" {}, for several nodes", count(times, "time"))
        }
        times => format!(" {}", count(times, "time")),
    };
    let what = match (failure.kind, failure.unread) {
        (Kind::Freeze, _) => {
            return (format!("{from} failed{times} to freeze {to}: {reason}."), advice)
        }
        (_, Some(unread)) => {
            let calls = count(unread, "oneway call");
            return (
                format!("{to} ended with {calls} unread. The oldest was from {from}, {method}."),
                advice,
            );
        }
        (Kind::Call, _) => "A call",
        (Kind::Oneway, _) => "A oneway call",
        (Kind::Reply, _) => "A reply",
    };
    let to = if to.is_unknown() { String::new() } else { format!(" to {to}") };
    let method = match method.code {
        // A reply that answers no call has no code.
        Some(_) if failure.kind != Kind::Reply || *node != 0 => format!(", {method},"),
        None if !method.service.is_empty() => format!(", service {},", method.service),
        _ => String::new(),
    };
    (format!("{what} from {from}{to}{method} failed{times}: {reason}."), advice)
}

fn json(failure: &Failure) -> Value {
    let (sentence, advice) = explain(failure);
    merge(failure.json(), json!({"sentence": sentence, "advice": advice}))
}
