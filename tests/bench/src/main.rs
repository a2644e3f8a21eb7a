// SPDX-License-Identifier: GPL-2.0

//! The benchmarks that run in a guest whose clock counts instructions. Each prints lines of
//! `NAME VALUE`. docs/performance.md has the method.

mod calls;
mod client;
mod fresh;
mod growth;
mod ipc;
mod memory;
mod meter;
mod server;
mod teardown;

const USAGE: &str = "usage: binder-bench calls|growth|teardown|fresh|memory
       binder-bench trace ROW OPERATIONS";

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["calls"] => calls::measure(),
        ["growth"] => growth::measure(),
        ["teardown"] => teardown::measure(),
        ["fresh"] => fresh::measure(),
        ["memory"] => memory::measure(),
        ["trace", row, operations] => calls::trace(row, operations.parse().expect("a number")),
        _ => {
            eprintln!("{USAGE}");
            std::process::exit(2);
        }
    }
}
