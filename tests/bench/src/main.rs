// SPDX-License-Identifier: GPL-2.0

//! The benchmarks. All but `one-server` need a guest whose clock counts instructions. Each prints
//! lines of `NAME VALUE`. docs/performance.md has the method.

mod android;
mod calls;
mod client;
mod fresh;
mod growth;
mod ipc;
mod latency;
mod memory;
mod meter;
mod server;
mod teardown;

use meter::Meter;

fn usage() -> ! {
    eprintln!("usage: binder-bench android|calls|latency|neighbour|growth|teardown|fresh|memory");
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
        crowd.suit(row);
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
        ["android"] => run_rows(&android::ROWS, Meter::Count),
        ["calls"] => run_rows(&calls::ROWS, Meter::Count),
        ["latency"] => latency::measure(),
        ["neighbour"] => android::neighbour::measure(),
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
