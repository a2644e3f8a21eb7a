// SPDX-License-Identifier: GPL-2.0

//! Turns what the guests measured into tables, a chart and profiles. It runs in the build root.

mod chart;
mod figures;
mod profile;
mod tables;
mod trace;

use figures::Figures;
use std::{env, fs, process};
use trace::Trace;

const USAGE: &str = "usage: bench-report tables FIGURES
       bench-report chart FIGURES
       bench-report update FIGURES DOCUMENT
       bench-report events|functions TRACE SYMBOLS OPERATIONS
       bench-report callers TRACE SYMBOLS OPERATIONS FUNCTION
       bench-report lines TRACE SYMBOLS OPERATIONS MODULE";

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
            for table in tables::all(&Figures::parse(&read(figures))) {
                println!("{table}");
            }
        }
        ["chart", figures] => print!("{}", chart::svg(&Figures::parse(&read(figures)))),
        ["update", figures, document] => {
            let tables = tables::all(&Figures::parse(&read(figures)));
            let text = tables.iter().fold(read(document), |text, table| table.replace_in(&text));
            fs::write(document, text).expect("cannot write the document");
        }
        [view, trace, symbols, operations, ref rest @ ..] => {
            let operations = operations.parse().unwrap_or_else(|_| usage());
            let trace = Trace::parse(&read(trace), &read(symbols), operations);
            match (view, rest) {
                ("events", []) => profile::print_events(&trace),
                ("functions", []) => profile::print_functions(&trace),
                ("callers", [function]) => profile::print_callers(&trace, function),
                ("lines", [module]) => profile::print_lines(&trace, module),
                _ => usage(),
            }
        }
        _ => usage(),
    }
}
