// SPDX-License-Identifier: GPL-2.0

//! Sleeping and waking. A time-out passes only when the test says so.

use std::cell::Cell;

use super::{prelude::*, sync::SpinLockGuard, task::Task};
use crate::machine::{self, Trail, WaitQueue};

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

#[derive(Default)]
pub(crate) struct Pollers {
    pub(crate) queue: WaitQueue,
    events: Cell<u64>,
    trail: Trail,
}

impl Pollers {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self::default())
    }

    /// How often they have been notified.
    pub(crate) fn events(&self) -> u64 {
        self.trail.read();
        self.events.get()
    }

    pub(crate) fn notify(&self) {
        machine::preemption_point();
        self.trail.write();
        self.events.set(self.events.get() + 1);
        self.queue.wake_all();
    }
}
