// SPDX-License-Identifier: GPL-2.0

//! `binderctl metrics`: Prometheus's text format.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Write,
    time::Duration,
};

use serde_json::json;

use crate::{
    error::Result,
    logs::{process::Process, tenant::Filter, wait::Caller, Logs},
    name::Name,
    output::Output,
};

/// The name of each metric after `binder_`, and its help. A counter's name ends in `_total`.
const METRICS: [(&str, &str); 11] = [
    ("calls_total", "Calls and oneway calls that have been sent on the device."),
    ("failures_total", "Records of failure, by cause."),
    ("slow_calls_total", "Calls that have taken longer than the module parameter slow_call_ms."),
    ("processes", "Opens of the device."),
    ("starved_pools", "Processes that have had a call queued for --min-age, with no free thread."),
    ("deadlocked_calls", "Calls that can never be answered."),
    ("buffer_used_bytes", "Space in use in all the mappings."),
    ("buffer_mapped_bytes", "The size of all the mappings."),
    ("buffer_fullest_ratio", "How full the fullest mapping is, or the fullest oneway half."),
    ("most_handles", "The handles of the process that has most."),
    ("tenant_info", "The cgroup that has all the processes of a mount."),
];

type Labels = Vec<(&'static str, Name)>;

#[derive(Default)]
struct Samples(BTreeMap<(&'static str, Labels), f64>);

impl Samples {
    fn add(&mut self, metric: &'static str, labels: &Labels, value: u64) {
        *self.0.entry((metric, labels.clone())).or_default() += value as f64;
    }

    fn raise(&mut self, metric: &'static str, labels: &Labels, value: f64) {
        let sample = self.0.entry((metric, labels.clone())).or_default();
        *sample = sample.max(value);
    }

    fn of(&self, wanted: &'static str) -> impl Iterator<Item = (&Labels, f64)> {
        self.0
            .iter()
            .filter(move |((metric, _), _)| *metric == wanted)
            .map(|((_, labels), &value)| (labels, value))
    }
}

pub fn run(logs: &Logs, min_age: Duration, filter: &Filter, out: &mut Output) -> Result {
    let samples = gather(logs, min_age, filter)?;
    if out.wants_json {
        let sample = |((metric, labels), value): (&(&str, Labels), &f64)| {
            let labels =
                BTreeMap::from_iter(labels.iter().map(|(key, value)| (*key, value.json())));
            json!({"name": format!("binder_{metric}"), "labels": labels, "value": value})
        };
        return Ok(out.document(
            json!({"metrics": Vec::from_iter(samples.0.iter().map(sample))}),
            &logs.notes(),
        )?);
    }
    for (metric, help) in
        METRICS.into_iter().filter(|(metric, _)| samples.of(metric).next().is_some())
    {
        let kind = if metric.ends_with("_total") { "counter" } else { "gauge" };
        writeln!(out, "# HELP binder_{metric} {help}\n# TYPE binder_{metric} {kind}")?;
        for (labels, value) in samples.of(metric) {
            let labels = Vec::from_iter(
                labels.iter().map(|(key, value)| format!("{key}=\"{}\"", quote(value))),
            );
            writeln!(out, "binder_{metric}{{{}}} {value}", labels.join(","))?;
        }
    }
    Ok(out.notes(&logs.notes())?)
}

/// A label's value is printable, and has no quote or backslash unescaped. Its own backslashes are
/// doubled first, so that two names never become one series.
fn quote(value: &Name) -> String {
    let printable = Name::from(value.as_str().replace('\\', "\\\\").as_str()).to_string();
    printable.replace('\\', "\\\\").replace('"', "\\\"")
}

fn gather(logs: &Logs, min_age: Duration, filter: &Filter) -> Result<Samples> {
    let mount_label =
        |mount: Option<u32>| ("mount", Name::from(mount.unwrap_or(0).to_string().as_str()));
    // A filter takes or leaves a device whole, since its counters cannot be split.
    let labels = |mount, context: &Name| {
        filter
            .admits(logs, mount, &[])
            .then(|| vec![mount_label(mount), ("device", context.clone())])
    };
    let mut samples = Samples::default();
    let devices = logs.devices()?;
    if devices.is_none() {
        logs.note("There is no `devices` file, which only rust_binder has. Without it there are no counters.");
    }
    for device in devices.into_iter().flatten() {
        let Some(labels) = labels(Some(device.mount), &device.context) else { continue };
        samples.add("calls_total", &labels, device.calls);
        samples.add("slow_calls_total", &labels, device.slow_calls);
        for (cause, count) in device.failures {
            samples.add("failures_total", &[&labels[..], &[("cause", cause)]].concat(), count);
        }
        ["processes", "starved_pools", "deadlocked_calls"]
            .into_iter()
            .for_each(|metric| samples.add(metric, &labels, 0));
    }
    for process in logs.unnamed_processes()? {
        if let Some(labels) = labels(process.mount, &process.context) {
            add_process(&mut samples, &labels, &process);
        }
    }
    let mut starved = BTreeSet::new();
    for call in logs.unnamed_waits()?.calls.iter().filter(|call| call.caller == Caller::Waiting) {
        let transaction = &call.transaction;
        let Some(labels) = labels(transaction.mount, &transaction.context) else { continue };
        samples.add("deadlocked_calls", &labels, call.is_deadlocked.into());
        if call.is_starved
            && transaction.age_ms.is_none_or(|age| u128::from(age) >= min_age.as_millis())
        {
            starved.insert((labels, transaction.to.pid));
        }
    }
    starved.iter().for_each(|(labels, _)| samples.add("starved_pools", labels, 1));
    for (&mount, cgroup) in
        logs.tenants().iter().filter(|(&mount, _)| filter.admits(logs, Some(mount), &[]))
    {
        samples.add("tenant_info", &vec![mount_label(Some(mount)), ("cgroup", cgroup.clone())], 1);
    }
    Ok(samples)
}

fn add_process(samples: &mut Samples, labels: &Labels, process: &Process) {
    samples.add("processes", labels, 1);
    samples.add("starved_pools", labels, 0);
    samples.add("deadlocked_calls", labels, 0);
    if let Some(handles) = process.handles {
        samples.raise("most_handles", labels, handles as f64);
    }
    let (Some(used), Some(mapping @ 2..)) = (process.used, process.mapping) else { return };
    samples.add("buffer_used_bytes", labels, used);
    samples.add("buffer_mapped_bytes", labels, mapping);
    let half = mapping / 2;
    for (part, whole) in [(used, mapping), (half.saturating_sub(process.oneway_free), half)] {
        samples.raise(
            "buffer_fullest_ratio",
            labels,
            (part as f64 / whole as f64 * 1e4).round() / 1e4,
        );
    }
}
