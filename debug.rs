// SPDX-License-Identifier: GPL-2.0

//! The files of `binder_logs/` in binderfs, and of `binder/` in debugfs.
//!
//! All the work is done by whoever reads. A reader holds one process's lock at a time, and only for
//! a few lines, so under load a file is not a picture of one instant.

use core::fmt::{self, Write};

use crate::{
    defs::Pid,
    record::lines::LogEntry,
    sys::{
        heap::{NoMemory, Vec},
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
    Waits,
    Processes,
    /// This has the pid by which the reader names the process.
    Process(Pid),
}

const FILES: [(&[u8], Log); 10] = [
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
            Log::Failed => show_entries(view, view.failures().sends()?, out),
            Log::Failures => {
                let all = view.failures().records()?;
                all.iter().try_for_each(|record| writeln!(out, "{record}"))
            }
            Log::Waits => waits::show(view, out),
            Log::Processes => processes::show(view, out),
        }
    }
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
