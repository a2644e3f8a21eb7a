// SPDX-License-Identifier: GPL-2.0

//! The files of `binder_logs/` in binderfs, and of `binder/` in debugfs.
//!
//! All the work is done by whoever reads. A reader holds one process's lock at a time, and only for
//! a few lines, so under load a file is not a picture of one instant.

use core::fmt::{self, Write};

use crate::{
    defs::Pid,
    record::{
        folding::{FoldingLog, Record},
        lines::LogEntry,
    },
    sys::{
        heap::{NoMemory, Vec},
        task,
        text::{Out, Show},
    },
};

mod deadlock;
mod dirs;
mod handlers;
mod processes;
mod state;
mod stats;
mod users;
mod view;
mod waits;
mod walk;

pub(crate) use dirs::{Listing, Logs, MountLogs, PROC};
use state::Style;
use view::View;

#[derive(Clone, Copy)]
pub(crate) enum Log {
    State(Style),
    Stats,
    Sent,
    Failed,
    Failures,
    SlowCalls,
    Devices,
    Waits,
    Processes,
    /// This has the pid by which the reader names the process.
    Process(Pid),
}

const FILES: [(&[u8], Log); 12] = [
    (
        b"state",
        Log::State(Style {
            is_full: true,
            is_hashed: false,
        }),
    ),
    (
        b"state_hashed",
        Log::State(Style {
            is_full: true,
            is_hashed: true,
        }),
    ),
    (
        b"transactions",
        Log::State(Style {
            is_full: false,
            is_hashed: false,
        }),
    ),
    (
        b"transactions_hashed",
        Log::State(Style {
            is_full: false,
            is_hashed: true,
        }),
    ),
    (b"stats", Log::Stats),
    (b"transaction_log", Log::Sent),
    (b"failed_transaction_log", Log::Failed),
    (b"failures", Log::Failures),
    (b"slow_calls", Log::SlowCalls),
    (b"devices", Log::Devices),
    (b"waits", Log::Waits),
    (b"processes", Log::Processes),
];

/// What a text file shows.
pub(crate) enum Text {
    Feature(bool),
    Log(View, Log),
}

impl Show for Text {
    fn show(&self, out: &mut Out<'_>) -> fmt::Result {
        let (view, log) = match self {
            Self::Feature(is_on) => return writeln!(out, "{}", u8::from(*is_on)),
            Self::Log(view, log) => (view, *log),
        };
        match log {
            Log::State(style) => state::show_all(view, style, out),
            Log::Process(pid) => state::show_one(view, view.host_pid(pid), out),
            Log::Stats => stats::show(view, out),
            Log::Sent => show_entries(view, latest_sent(view)?, out),
            Log::Failed => show_entries(view, view.records().failed_sends()?, out),
            Log::Failures => show_records(view, &view.records().failures, out),
            Log::SlowCalls => show_records(view, &view.records().slow_calls, out),
            Log::Devices => show_devices(view, out),
            Log::Waits => waits::show(view, out),
            Log::Processes => processes::show(view, out),
        }
    }
}

fn show_records<R: Record, const N: usize>(
    view: &View,
    log: &FoldingLog<R, N>,
    out: &mut Out<'_>,
) -> fmt::Result {
    // A log with local pids has already left out the heads of processes that the reader cannot see.
    let sees_parties = matches!(view, View::Local(..)) || task::is_in_initial_pid_ns();
    let shows_heads = sees_parties && out.reader_may_trace();
    log.records()?
        .iter()
        .try_for_each(|(record, head)| match shows_heads {
            true => writeln!(out, "{record}{head}"),
            false => writeln!(out, "{record}"),
        })
}

fn show_devices(view: &View, out: &mut Out<'_>) -> fmt::Result {
    let mut next = 0;
    while let Some((serial, device)) = view.records().devices.lower_bound(next) {
        writeln!(out, "{}", *device)?;
        next = serial + 1;
        walk::step_unlocked()?;
    }
    Ok(())
}

fn latest_sent(view: &View) -> Result<Vec<LogEntry>, NoMemory> {
    match view {
        View::Global(driver) => driver.history.latest_sent(),
        View::Local(_, history) => history.latest_sent(),
    }
}

fn show_entries(view: &View, mut entries: Vec<LogEntry>, out: &mut Out<'_>) -> fmt::Result {
    entries.iter_mut().try_for_each(|entry| {
        entry.header.from = view.party(entry.header.from);
        entry.to = view.party(entry.to);
        writeln!(out, "{entry}")
    })
}
