// SPDX-License-Identifier: GPL-2.0

//! Reads the binder driver's logs for people.
//!
//! `logs` finds the files and turns them into plain values, whichever driver wrote them. It adds
//! the names that `/proc` and `names` can give. Each module of `commands` shows some of those values,
//! through `output`.

pub mod cli;
mod commands;
mod error;
mod logs;
mod name;
mod names;
mod output;
mod table;
mod terminal;
mod units;

use std::{
    io::{self, ErrorKind::BrokenPipe, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::ArgMatches;

use commands::{calls, doctor, failures, graph, metrics, show, slow, top, waits};
use error::{Error, Result};
use logs::{tenant::Filter, Logs};
use output::Output;

pub fn main() -> ExitCode {
    match run(&cli::command().get_matches()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Output(error)) if error.kind() == BrokenPipe => ExitCode::SUCCESS,
        Err(Error::Unwell) => ExitCode::FAILURE,
        Err(error) => {
            let _nowhere_to_say = writeln!(io::stderr(), "binderctl: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &ArgMatches) -> Result {
    let (command, options) = arguments.subcommand().expect("clap requires one");
    let out = &mut Output::new(options.get_flag("json"));
    let logs = match options.get_one::<PathBuf>("logs") {
        Some(path) => Logs::at(path),
        None => Logs::find(),
    };
    if command == "doctor" {
        return doctor::run(logs, out);
    }
    let logs = &mut logs?;
    logs.naming.is_passive = optional(options, "passive") == Some(true);
    for folder in options.try_get_many::<PathBuf>("aidl").ok().flatten().into_iter().flatten() {
        logs.naming.aidl.add(folder)?;
    }
    let filter = &Filter { mount: optional(options, "mount"), cgroup: optional(options, "cgroup") };
    logs.check(filter)?;
    match command {
        "waits" => waits::run(logs, required(options, "min-age"), filter, out),
        "failures" => failures::run(logs, options.get_flag("follow"), filter, out),
        "slow" => slow::run(logs, optional(options, "pid"), filter, out),
        "calls" => {
            let options = calls::Options {
                duration: required(options, "duration"),
                pid: optional(options, "pid"),
                order: required(options, "sort"),
                buffer_kib: required(options, "buffer"),
            };
            calls::run(logs, &options, filter, out)
        }
        "top" => {
            top::run(logs, required(options, "interval"), optional(options, "count"), filter, out)
        }
        "show" => show::run(logs, required(options, "pid"), out),
        "graph" => graph::run(logs, filter, out),
        "metrics" => metrics::run(logs, required(options, "min-age"), filter, out),
        "snapshot" if out.wants_json => {
            Err(Error::Cannot("a snapshot is text, and has no JSON form".into()))
        }
        "snapshot" => {
            logs.save(out)?;
            Ok(out.notes(&logs.notes())?)
        }
        _ => unreachable!("clap knows no other"),
    }
}

/// Returns nothing if the option is not given, or is not one of this command's.
fn optional<T: Clone + Send + Sync + 'static>(options: &ArgMatches, name: &str) -> Option<T> {
    options.try_get_one(name).ok().flatten().cloned()
}

fn required<T: Clone + Send + Sync + 'static>(options: &ArgMatches, name: &str) -> T {
    optional(options, name).expect("clap requires it, or has a default")
}
