// SPDX-License-Identifier: GPL-2.0

//! Sentences that several commands have.

use crate::{
    logs::{
        party::{Party, RunState},
        Logs,
    },
    units::list,
};

/// Returns why the process does not run, as in `is frozen`, and how to change that.
pub fn halt(
    process: &Party,
    keepers: impl FnOnce() -> Vec<Party>,
) -> Option<(&'static str, String)> {
    Some(match (process.state, process.pid) {
        (RunState::Running, _) => return None,
        (RunState::Frozen, _) => {
            ("is frozen", "Thaw it, and send it nothing while it is frozen.".into())
        }
        (RunState::Stopped, 0) => {
            ("is stopped", "Send it SIGCONT, or let its debugger go on.".into())
        }
        (RunState::Stopped, pid) => {
            ("is stopped", format!("Run `kill -CONT {pid}`, or let its debugger go on."))
        }
        (RunState::Exited, _) => ("has exited", kept_open_by(&keepers())),
    })
}

fn kept_open_by(keepers: &[Party]) -> String {
    let who = match keepers {
        [] => "Another process, such as a child that it forked, keeps its fd of the device open"
            .into(),
        [one] => format!("{one} keeps its fd of the device open"),
        several => format!("One of {} keeps its fd of the device open", list(several)),
    };
    format!(
        "{who}, so nobody is told of its death. End that process, and have children close the fd."
    )
}

/// Returns `all_is_well`, unless a part of the logs was not understood or has been left out.
pub fn nothing_found(logs: &Logs, is_filtered: bool, what: &str, all_is_well: &str) -> String {
    match (logs.is_complete(), is_filtered) {
        (false, _) => {
            format!("No {what} was found, but the logs are incomplete or not all understood.")
        }
        (true, true) => format!("No {what} matches."),
        (true, false) => all_is_well.into(),
    }
}
