// SPDX-License-Identifier: GPL-2.0

//! Waking a task. A time-out passes only when the test says so.

use super::task::Task;
use crate::machine;

pub(crate) fn msecs_to_jiffies(milliseconds: u32) -> usize {
    milliseconds as usize
}

pub(crate) fn cond_resched() {
    machine::might_sleep("reschedules");
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WakeKind {
    Async,
    Sync,
    SyncOnThisCpuIfAlone,
    SyncOnThisCpu,
}

pub(crate) fn init() {}

pub(crate) fn wake(task: &Task, _: WakeKind) {
    machine::preemption_point();
    task.wake();
}
