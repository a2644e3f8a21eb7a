// SPDX-License-Identifier: GPL-2.0

//! `binderctl slow`.

use std::fs;

use serde_json::json;

use super::advice::nothing_found;
use crate::{
    error::Result,
    logs::{party::Pid, slow::SlowCall, tenant::Filter, transaction::Transaction, Logs},
    output::{Output, STRONG},
    units::{bytes, clock, count, microseconds, moment},
};

/// The module has the second name where a built-in driver has taken the first.
const MODULES: [&str; 2] = ["rust_binder", "rust_binder_module"];

pub fn run(logs: &Logs, pid: Option<Pid>, filter: &Filter, out: &mut Output) -> Result {
    let mut calls = logs.slow_calls()?;
    calls.retain(|call| {
        pid.is_none_or(|pid| [call.transaction.from.pid, call.transaction.to.pid].contains(&pid))
    });
    calls.iter_mut().for_each(|call| logs.name_past(&mut call.transaction, Some(call.time)));
    calls.retain(|call| filter.admits_call(logs, &call.transaction));
    calls.sort_by(|one, other| one.time.total_cmp(&other.time));
    if logs.is_live && threshold_ms() == Some(0) {
        logs.note("The module parameter slow_call_ms is 0, so no more calls are recorded.");
    }
    if out.wants_json {
        let all = Vec::from_iter(calls.iter().map(SlowCall::json));
        return Ok(out.document(
            json!({"slow_calls": all, "complete": logs.is_complete()}),
            &logs.notes(),
        )?);
    }
    if calls.is_empty() {
        let is_filtered = filter.is_set() || pid.is_some();
        out.paragraph(
            "",
            "",
            &nothing_found(logs, is_filtered, "slow call", "No slow call has ended."),
        )?;
    }
    let now = logs.is_live.then(|| clock(libc::CLOCK_MONOTONIC));
    for call in &calls {
        let when = out.paint(STRONG, format!("[{}]", moment(call.time, now)));
        let tenant = logs.tenant_label(call.transaction.mount);
        out.paragraph("", "    ", &format!("{when}{tenant} {}", describe(call, now)))?;
    }
    Ok(out.notes(&logs.notes())?)
}

fn describe(call: &SlowCall, now: Option<f64>) -> String {
    let Transaction { from, to, method, .. } = &call.transaction;
    let what = if call.is_oneway { "A oneway call" } else { "A call" };
    let [total, queue, handler] =
        [call.total_us(), call.queue_us, call.handler_us].map(microseconds);
    let mut text = format!(
        "{what} of {} from {} to {}, {method}, took {total}: {queue} in the queue and {handler} in the handler.",
        bytes(call.size),
        from.with_thread(),
        to.with_thread(),
    );
    if call.count > 1 {
        let [first, last] = [call.first_time, call.last_time].map(|time| moment(time, now));
        text += &format!(
            " It is the slowest of {}, from {first} to {last}.",
            count(call.count, "slow call")
        );
    }
    text
}

fn threshold_ms() -> Option<u64> {
    let read =
        |module| fs::read_to_string(format!("/sys/module/{module}/parameters/slow_call_ms")).ok();
    MODULES.into_iter().find_map(read)?.trim().parse().ok()
}
