// SPDX-License-Identifier: GPL-2.0

//! Views of a trace. Every number is per operation.

use crate::trace::{Function, Origin, Trace};
use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::thread;

/// Anything cheaper is the share of a timer tick.
const SMALLEST_SHOWN: f64 = 0.9;

const LOCKS: &[&str] = &[
    "_raw_spin_lock",
    "_raw_spin_trylock",
    "_raw_read_lock",
    "_raw_write_lock",
    "mutex_lock",
    "mutex_trylock",
    "down_read",
    "down_write",
];

const ALLOCATORS: &[&str] = &[
    "__kmalloc",
    "__kvmalloc",
    "__vmalloc",
    "__alloc_pages",
    "__alloc_frozen_pages",
    "kmem_cache_alloc",
];

fn is_one_of(prefixes: &[&str], function: &Function) -> bool {
    // Rust reaches some kernel functions through wrappers, which may inline them.
    let name = function.name.trim_start_matches("rust_helper_");
    let is_wrapped_spinlock = prefixes == LOCKS && name.starts_with("spin_lock");
    is_wrapped_spinlock || prefixes.iter().any(|prefix| name.starts_with(prefix))
}

pub fn takes_a_lock(function: &Function) -> bool {
    is_one_of(LOCKS, function)
}

/// Counts calls into a family of functions from outside it.
fn calls_into(trace: &Trace, family: &[&str], from: &[Origin]) -> f64 {
    trace
        .calls()
        .filter(|(caller, _, _)| from.contains(&caller.origin) && !is_one_of(family, caller))
        .filter(|(_, callee, _)| is_one_of(family, callee))
        .fold(0.0, |sum, (_, _, count)| sum + count)
}

fn events(trace: &Trace) -> [(&'static str, f64); 4] {
    let anywhere = [Origin::Driver, Origin::Kernel];
    [
        ("allocations", calls_into(trace, ALLOCATORS, &anywhere)),
        ("driver-locks", calls_into(trace, LOCKS, &[Origin::Driver])),
        ("all-locks", calls_into(trace, LOCKS, &anywhere)),
        ("switches", calls_into(trace, &["__switch_to_asm"], &anywhere)),
    ]
}

fn totals<K: Ord>(items: impl Iterator<Item = (K, f64)>) -> BTreeMap<K, f64> {
    let mut totals = BTreeMap::new();
    for (key, count) in items {
        *totals.entry(key).or_default() += count;
    }
    totals
}

pub fn ranked<K: Ord>(items: impl Iterator<Item = (K, f64)>) -> Vec<(K, f64)> {
    let mut ranked: Vec<_> = totals(items).into_iter().collect();
    ranked.retain(|(_, count)| *count >= SMALLEST_SHOWN);
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    ranked
}

/// In the form of binder-bench's own figures.
pub fn print_events(trace: &Trace, row: &str) {
    for (name, count) in events(trace) {
        println!("events/{row}/{name} {count}");
    }
}

pub fn print_functions(trace: &Trace) {
    let steps = || trace.steps.iter().map(|step| (&*step.function, step.per_operation));
    let calls = totals(trace.calls().map(|(_, callee, count)| (callee, count)));
    println!("instructions   calls  in      function");
    for (function, instructions) in ranked(steps()) {
        let calls = calls.get(function).unwrap_or(&0.0);
        let origin = function.origin.name();
        println!("{instructions:12.0} {calls:7.1}  {origin:7} {}", function.name);
    }
    println!();
    for (origin, instructions) in totals(steps().map(|(function, count)| (function.origin, count)))
    {
        println!("{instructions:12.0} in {}", origin.name());
    }
    println!("{:12.0} in all\n", steps().map(|(_, count)| count).sum::<f64>());
    for (name, count) in events(trace) {
        println!("{count:12.1} {name}");
    }
}

pub fn print_callers(trace: &Trace, part_of_name: &str) {
    let calls = trace.calls().filter(|(_, callee, _)| callee.name.contains(part_of_name));
    for ((caller, callee), count) in ranked(calls.map(|(from, to, count)| ((from, to), count))) {
        println!("{count:7.1}  {} <- {}", callee.name, caller.name);
    }
}

/// For each offset in the module's `.text`, its source positions from the innermost inlined
/// function outwards, one a line.
fn symbolize(module: &str, offsets: Vec<u64>) -> Vec<String> {
    let mut symbolizer = Command::new("llvm-symbolizer")
        .args(["--functions=none", "--obj", module])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("cannot run llvm-symbolizer");
    let mut input = symbolizer.stdin.take().unwrap();
    thread::spawn(move || offsets.iter().try_for_each(|offset| writeln!(input, "{offset:#x}")));
    let mut output = String::new();
    symbolizer.stdout.take().unwrap().read_to_string(&mut output).unwrap();
    assert!(symbolizer.wait().unwrap().success(), "llvm-symbolizer failed");
    output.split("\n\n").map(String::from).collect()
}

/// The innermost position that is in the checkout, so that inlined library code counts for the
/// line that uses it.
fn own_line(positions: &str) -> Option<(&str, usize)> {
    let position = positions.lines().find(|line| line.starts_with("/src/"))?;
    let mut fields = position.split(':');
    Some((fields.next()?, fields.next()?.parse().ok()?))
}

pub fn print_lines(trace: &Trace, module: &str) {
    let steps = trace.steps.iter().filter(|step| step.function.origin == Origin::Driver);
    let offsets = steps.clone().map(|step| step.address.wrapping_sub(trace.driver_text));
    let positions = symbolize(module, offsets.collect());
    let costs = steps.zip(&positions).map(|(step, positions)| {
        let line = own_line(positions).unwrap_or((&step.function.name, 0));
        (line, step.per_operation)
    });
    for ((file, line), instructions) in ranked(costs) {
        let source = std::fs::read_to_string(file).unwrap_or_default();
        let text = line.checked_sub(1).and_then(|index| source.lines().nth(index));
        let position = format!("{}:{line}", file.trim_start_matches("/src/"));
        println!("{instructions:7.0}  {position:32} {}", text.unwrap_or_default().trim());
    }
}
