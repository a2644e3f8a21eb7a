// SPDX-License-Identifier: GPL-2.0

//! Scheduling attributes, which are only stored: who runs is the test's choice.

use super::{prelude::*, task::Task};
use crate::{
    machine::{self, Sched},
    note,
};

pub(crate) fn priority(task: &Task) -> (u8, u8) {
    match task.sched() {
        Sched { policy, nice, real_time: 0, .. } => (policy, 120u8.wrapping_add_signed(nice)),
        Sched { policy, real_time, .. } => (policy, 99 - real_time),
    }
}

pub(crate) fn nice(task: &Task) -> i8 {
    task.sched().nice
}

pub(crate) fn resets_on_fork(task: &Task) -> bool {
    task.sched().resets_on_fork
}

pub(crate) fn timer_slack(_: &Task) -> u64 {
    0
}

pub(crate) fn set_timer_slack(_: &Task, _nanoseconds: u64) {}

pub(crate) fn limits(_: &Task) -> (u64, u64) {
    (0, 0)
}

/// Every task is root's, and keeps its credentials.
#[derive(Default)]
pub(crate) struct NiceCapability(bool);

impl NiceCapability {
    pub(crate) fn of_current() -> Self {
        machine::might_sleep("asks the security module");
        Self(true)
    }

    pub(crate) fn is_up_to_date(&self, _: &Task) -> bool {
        self.0
    }

    pub(crate) fn is_held_by(&self, _: &Task) -> bool {
        self.0
    }
}

pub(crate) fn set_nice(task: &Task, nice: i8) {
    machine::preemption_point();
    note!("sets {} to nice {nice}", task.name);
    task.set_sched(Sched { nice, ..task.sched() });
}

pub(crate) fn set_policy(
    task: &Task,
    policy: u8,
    real_time: u32,
    nice: i8,
    resets_on_fork: bool,
) -> Result {
    machine::might_sleep("changes a policy");
    machine::preemption_point();
    let nice = if real_time == 0 { nice } else { task.sched().nice };
    let sched = Sched { policy, nice, real_time: real_time as u8, resets_on_fork };
    note!("sets {} to {sched:?}", task.name);
    task.set_sched(sched);
    Ok(())
}
