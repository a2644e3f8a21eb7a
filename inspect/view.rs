// SPDX-License-Identifier: GPL-2.0

//! Which processes a folder of logs shows, and by which pids.

use crate::{
    defs::{Party, Pid},
    process::{
        driver::Driver,
        mount::Mount,
        roster::{Opens, Roster},
        Process,
    },
    record::{
        counters::Counters,
        history::{Failures, LocalHistory},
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
    /// Also those that are dead. Ends early if the reader is being killed.
    pub(super) fn processes(&self) -> Opens<'_> {
        Opens::of_all(self.roster()).killable()
    }

    pub(super) fn living(&self) -> impl Iterator<Item = Arc<Process>> + '_ {
        self.processes().filter(|process| !process.is_dead())
    }

    /// Likewise for one of the host's pids.
    pub(super) fn opens_of(&self, pid: Pid) -> Opens<'_> {
        Opens::of_pid(self.roster(), pid).killable()
    }

    fn roster(&self) -> &dyn Roster {
        match self {
            Self::Global(driver) => &**driver,
            Self::Local(mount, _) => &**mount,
        }
    }

    pub(super) fn retired_counters(&self) -> Counters {
        match self {
            Self::Global(driver) => driver.retired_counters(),
            Self::Local(mount, _) => mount.retired_counters(),
        }
    }

    pub(super) fn failures(&self) -> &Failures {
        match self {
            Self::Global(driver) => &driver.history.failures,
            Self::Local(_, history) => &history.failures,
        }
    }

    /// What to print for one of the host's pids or tids: 0 if the reader cannot see that task.
    pub(super) fn pid(&self, pid: Pid) -> Pid {
        match self {
            Self::Local(mount, _) if pid != 0 => mount.identify(pid).map_or(0, |it| it.vnr()),
            _ => pid,
        }
    }

    pub(super) fn party(&self, party: Party) -> Party {
        Party {
            pid: self.pid(party.pid),
            tid: self.pid(party.tid),
        }
    }

    /// The host's pid for one that the reader has named.
    pub(super) fn meant_by(&self, pid: Pid) -> Pid {
        match self {
            Self::Global(_) => pid,
            Self::Local(..) => task::global_pid(pid),
        }
    }
}
