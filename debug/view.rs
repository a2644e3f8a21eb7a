// SPDX-License-Identifier: GPL-2.0

//! Which processes a folder of logs shows, and by which pids.

use crate::{
    defs::{Party, Pid},
    process::{
        driver::Driver,
        mount::Mount,
        registry::{ProcList, Processes},
        Process,
    },
    record::{
        counters::Counters,
        history::{LocalHistory, Records},
    },
    sys::{prelude::*, task},
};

#[derive(Clone)]
pub(crate) enum View {
    /// Every process, with the host's pids.
    Global(Arc<Driver>),
    /// Those of one mount, with the reader's pids.
    Local(Arc<Mount>, Arc<LocalHistory>),
}

impl View {
    /// Returns all processes, dead ones too. The iteration ends early if the reader is being killed.
    pub(super) fn processes(&self) -> Processes<'_> {
        Processes::all(self.list()).killable()
    }

    pub(super) fn live_processes(&self) -> impl Iterator<Item = Arc<Process>> + '_ {
        self.processes().filter(|process| !process.is_dead())
    }

    /// Returns the processes that have one of the host's pids.
    pub(super) fn processes_of(&self, pid: Pid) -> Processes<'_> {
        Processes::of_pid(self.list(), pid).killable()
    }

    fn list(&self) -> &dyn ProcList {
        match self {
            Self::Global(driver) => &**driver,
            Self::Local(mount, _) => &**mount,
        }
    }

    pub(super) fn past_counters(&self) -> Counters {
        match self {
            Self::Global(driver) => driver.past_counters(),
            Self::Local(mount, _) => mount.past_counters(),
        }
    }

    pub(super) fn records(&self) -> &Records {
        match self {
            Self::Global(driver) => &driver.history.records,
            Self::Local(_, history) => &history.records,
        }
    }

    /// Returns what to print for one of the host's pids or tids: 0 if the reader cannot see that task.
    pub(super) fn pid(&self, pid: Pid) -> Pid {
        match self {
            Self::Local(mount, _) if pid != 0 => mount.find_pid(pid).map_or(0, |it| it.vnr()),
            _ => pid,
        }
    }

    pub(super) fn party(&self, party: Party) -> Party {
        Party {
            pid: self.pid(party.pid),
            tid: self.pid(party.tid),
        }
    }

    /// Returns the host's pid for one that the reader has named.
    pub(super) fn host_pid(&self, pid: Pid) -> Pid {
        match self {
            Self::Global(_) => pid,
            Self::Local(..) => task::global_pid(pid),
        }
    }
}
