// SPDX-License-Identifier: GPL-2.0

//! Walking a list of opens: the driver's, or a mount's.

use core::cmp::Reverse;

use super::Process;
use crate::{
    defs::Pid,
    sys::{prelude::*, task, wait},
};

/// Orders the opens by pid, and those of one pid from the newest to the oldest.
pub(crate) type Key = (Pid, Reverse<u64>);

pub(super) fn key(process: &Process) -> Key {
    (process.pid, Reverse(process.serial))
}

pub(crate) trait Roster {
    fn first_from(&self, key: Key) -> Option<Arc<Process>>;
}

/// Holds no lock between two steps.
pub(crate) struct Opens<'a> {
    roster: &'a dyn Roster,
    next: Key,
    last_pid: Pid,
    is_killable: bool,
}

impl<'a> Opens<'a> {
    pub(crate) fn of_all(roster: &'a dyn Roster) -> Self {
        Self {
            last_pid: Pid::MAX,
            ..Self::of_pid(roster, 0)
        }
    }

    pub(crate) fn of_pid(roster: &'a dyn Roster, pid: Pid) -> Self {
        Self {
            roster,
            next: (pid, Reverse(u64::MAX)),
            last_pid: pid,
            is_killable: false,
        }
    }

    /// Ends early if the current task is being killed.
    pub(crate) fn killable(self) -> Self {
        Self {
            is_killable: true,
            ..self
        }
    }
}

impl Iterator for Opens<'_> {
    type Item = Arc<Process>;

    fn next(&mut self) -> Option<Arc<Process>> {
        wait::cond_resched();
        if self.is_killable && task::fatal_signal_pending() {
            return None;
        }
        let process = self.roster.first_from(self.next)?;
        self.next = (process.pid, Reverse(process.serial - 1));
        (process.pid <= self.last_pid).then_some(process)
    }
}
