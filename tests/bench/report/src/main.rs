// SPDX-License-Identifier: GPL-2.0

//! Turns what the guests measured into tables, a chart and profiles. It runs in the build root.

mod chart;
mod columns;
mod figures;
mod locks;
mod markdown;
mod profile;
mod tables;
mod trace;

use figures::Figures;
use std::{env, fs, process};
use trace::Trace;

const USAGE: &str = "usage: bench-report tables FIGURES
       bench-report chart FIGURES
       bench-report update FIGURES DOCUMENT
       bench-report functions|locks TRACES OPERATIONS
       bench-report callers TRACES OPERATIONS FUNCTION
       bench-report lines TRACES OPERATIONS MODULE
       bench-report events TRACES OPERATIONS
TRACES is the plugin's folder, with the guest's symbols in a file named symbols.";

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{path}: {error}"))
}

fn usage() -> ! {
    eprintln!("{USAGE}");
    process::exit(2)
}

fn main() {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["tables", figures] => {
            let figures = Figures::parse(&read(figures));
            for table in tables::documented(&figures).iter().chain(&tables::undocumented(&figures))
            {
                println!("{table}");
            }
        }
        ["chart", figures] => print!("{}", chart::svg(&Figures::parse(&read(figures)))),
        ["update", figures, document] => {
            let tables = tables::documented(&Figures::parse(&read(figures)));
            let text = tables.iter().fold(read(document), |text, table| table.replace_in(&text));
            fs::write(document, text).expect("cannot write the document");
        }
        [view, folder, operations, ref rest @ ..] => {
            let operations = operations.parse().unwrap_or_else(|_| usage());
            let trace = |span: u32| {
                let [pairs, stores] =
                    ["pairs", "stores"].map(|kind| read(&format!("{folder}/{span}.{kind}")));
                Trace::parse(&pairs, &stores, &read(&format!("{folder}/symbols")), operations)
            };
            match (view, rest) {
                ("functions", []) => profile::print_functions(&trace(0)),
                ("locks", []) => locks::print_all(&trace(0)),
                ("callers", [function]) => profile::print_callers(&trace(0), function),
                ("lines", [module]) => profile::print_lines(&trace(0), module),
                ("events", []) => {
                    // As `binder-bench events` makes them.
                    let [one_app, another, one_thread] = [0, 1, 2].map(trace);
                    profile::print_events(&one_app, "pool");
                    profile::print_events(&one_thread, "64");
                    locks::print_bottleneck(&one_app, &another);
                }
                _ => usage(),
            }
        }
        _ => usage(),
    }
}
