// SPDX-License-Identifier: GPL-2.0

//! Sleeping and waking. A time-out passes only when the test says so.

use super::{sync::SpinLockGuard, task::Task};
use crate::machine::{self};

pub(crate) fn msecs_to_jiffies(milliseconds: u32) -> usize {
    milliseconds as usize
}

#[inline]
pub(crate) fn unlocked<T, R>(guard: &mut SpinLockGuard<'_, T>, action: impl FnOnce() -> R) -> R {
    guard.unlocked(action)
}

pub(crate) fn sleep<T>(guard: &mut SpinLockGuard<'_, T>, jiffies: Option<usize>) {
    guard.unlocked(|| machine::current().sleep(jiffies.is_some()));
}

pub(crate) fn cond_resched() {
    machine::might_sleep("reschedules");
}

/// The next lock is a point of preemption anyway.
pub(crate) fn give_way() -> u64 {
    machine::might_sleep("reschedules");
    0
}

#[derive(Clone, Copy)]
pub(crate) struct Waker;

impl Waker {
    pub(crate) fn new() -> Self {
        Self
    }

    pub(crate) fn wake(self, task: &Task, _sync: bool) {
        machine::preemption_point();
        task.wake();
    }

    /// Other CPUs run between the two.
    pub(crate) fn unlock_and_wake<G>(self, guard: G, task: &Task) {
        drop(guard);
        self.wake(task, true);
    }
}
