// SPDX-License-Identifier: GPL-2.0

//! Sleeping and waking. A time-out passes only when the test says so.

use super::{sync::SpinLockGuard, task::Task};
use crate::machine;

pub(crate) fn msecs_to_jiffies(milliseconds: u32) -> usize {
    milliseconds as usize
}

#[inline]
pub(crate) fn unlocked<T, R>(guard: &mut SpinLockGuard<'_, T>, action: impl FnOnce() -> R) -> R {
    guard.unlocked(action)
}

/// A task here has no state that it could set before it unlocks. So `after_unlock` runs first.
pub(crate) fn sleep<T>(
    guard: &mut SpinLockGuard<'_, T>,
    deadline: Option<u64>,
    after_unlock: impl FnOnce(),
) {
    after_unlock();
    guard.unlocked(|| machine::current().sleep_until(deadline));
}

pub(crate) fn cond_resched() {
    machine::might_sleep("reschedules");
}

pub(crate) const IS_PREEMPT_RT: bool = false;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WakeKind {
    Async,
    Sync,
    SyncOnThisCpu,
}

pub(crate) fn init() {}

pub(crate) fn wake(task: &Task, _: WakeKind) {
    machine::preemption_point();
    task.wake();
}

/// Other CPUs run all the same, so this changes no schedule.
pub(crate) struct NoPreemption;

impl NoPreemption {
    pub(crate) fn begin() -> Self {
        Self
    }
}
