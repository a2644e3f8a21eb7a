// SPDX-License-Identifier: GPL-2.0

//! Tasks, which are all root's and share one namespace.

use super::prelude::*;
pub(crate) use crate::machine::Task;
use crate::machine::Tid;

impl Task {
    pub(crate) fn as_ptr(&self) -> *mut Self {
        std::ptr::from_ref(self).cast_mut()
    }

    pub(crate) fn pid(&self) -> Tid {
        self.tid
    }

    pub(crate) fn group_leader(&self) -> &Task {
        self.leader.as_deref().unwrap_or(self)
    }
}

impl Shared for Task {
    fn share(&self) -> Arc<Self> {
        self.me.upgrade().expect("a live task")
    }
}

pub(crate) fn euid() -> u32 {
    0
}

pub(crate) fn tgid(task: &Task) -> Tid {
    task.group_leader().tid
}

pub(crate) fn global_pid(pid: Tid) -> Tid {
    pid
}

pub(crate) fn name(task: &Task) -> [u8; 16] {
    std::array::from_fn(|at| task.name.as_bytes().get(at).copied().unwrap_or(0))
}

pub(crate) fn visible_uid(kuid: u32) -> u32 {
    kuid
}

pub(crate) fn fatal_signal_pending() -> bool {
    current!().is_killed()
}

pub(crate) fn is_in_initial_pid_ns() -> bool {
    true
}
