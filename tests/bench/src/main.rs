// SPDX-License-Identifier: GPL-2.0

//! The benchmarks. Each prints lines of `NAME VALUE`. docs/performance.md has the method.
//!
//! `times` and `one-server` are for a real clock, and `placement` and `urgent` for either kind. The
//! others need a guest whose clock counts instructions.

mod android;
mod calls;
mod client;
mod fresh;
mod growth;
mod ipc;
mod latency;
mod memory;
mod meter;
mod sched;
mod server;
mod teardown;

use meter::Meter;

fn usage() -> ! {
    eprintln!("usage: binder-bench android|calls|latency|neighbour|growth|teardown|fresh|memory");
    eprintln!("       binder-bench placement|urgent|times");
    eprintln!("       binder-bench rows ROW...");
    eprintln!("       binder-bench trace ROW OPERATIONS");
    eprintln!("       binder-bench events OPERATIONS");
    eprintln!("       binder-bench one-server CLIENTS CALLS");
    eprintln!("rows:  {} {}", android::ROWS.join(" "), calls::ROWS.join(" "));
    std::process::exit(2)
}

fn number(word: &str) -> usize {
    word.parse().unwrap_or_else(|_| usage())
}

fn run_rows(rows: &[&str], meter: Meter) {
    let mut crowd = android::Crowd::default();
    for &row in rows {
        crowd.resize_for(row);
        if calls::ROWS.contains(&row) {
            calls::run(row, meter);
        } else if android::ROWS.contains(&row) || row == android::LABELLED {
            android::run(row, meter);
        } else {
            eprintln!("there is no row named '{row}'");
            usage();
        }
    }
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        // Starting a crowd takes longer than all the other rows, and one CPU shows what it costs.
        ["android"] if sched::has_several_cpus() => run_rows(android::UNCROWDED_ROWS, Meter::Count),
        ["android"] => run_rows(&android::ROWS, Meter::Count),
        ["calls"] => run_rows(&calls::ROWS, Meter::Count),
        ["latency"] => latency::measure(),
        ["neighbour"] => android::neighbour::measure(),
        ["placement"] => android::placement::measure(),
        ["urgent"] => android::urgent::measure(),
        ["times"] => {
            run_rows(android::TIMED_ROWS, Meter::Time);
            android::placement::measure();
        }
        ["growth"] => growth::measure(),
        ["teardown"] => teardown::measure(),
        ["fresh"] => fresh::measure(),
        ["memory"] => memory::measure(),
        ["rows", ref rows @ ..] => run_rows(rows, Meter::Count),
        ["trace", row, count] => run_rows(&[row], Meter::Trace(number(count))),
        ["events", count] => {
            android::clients::trace_two(number(count));
            calls::run("64", Meter::Trace(number(count)));
        }
        ["one-server", apps, calls] => android::clients::throughput(number(apps), number(calls)),
        _ => usage(),
    }
}
