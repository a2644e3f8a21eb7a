// SPDX-License-Identifier: GPL-2.0

//! The wait queues of pollers. A poller looks for work again only if a queue that it joined is woken,
//! or if the test wakes it spuriously to find a lost wake-up.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

use super::prelude::*;
use crate::machine::{self, Trail, WaitQueue, Woken};

/// The index of a thread's queue, or nothing for that of the process.
type Queue = Option<u32>;

#[derive(Default)]
pub(crate) struct Pollers {
    sleepers: WaitQueue,
    wake_ups: RefCell<BTreeMap<Queue, u64>>,
    /// The deadline of the timer, while that is pending.
    timer: Cell<Option<u64>>,
    trail: Trail,
}

impl Pollers {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self::default())
    }

    pub(crate) fn notify(&self) {
        self.wake_up(None);
    }

    pub(crate) fn notify_thread(&self, index: u32) {
        self.wake_up(Some(index));
    }

    /// The timer expires once the test has made the clock jump.
    pub(crate) fn notify_at(&self, deadline: u64) {
        self.trail.write();
        self.timer.set(Some(self.timer.get().map_or(deadline, |earlier| earlier.min(deadline))));
    }

    fn wake_up(&self, queue: Queue) {
        machine::preemption_point();
        self.trail.write();
        *self.wake_ups.borrow_mut().entry(queue).or_default() += 1;
        self.sleepers.wake_all();
    }

    fn wake_ups_of(&self, queue: Queue) -> u64 {
        self.trail.read();
        self.wake_ups.borrow().get(&queue).copied().unwrap_or(0)
    }
}

pub(crate) struct PollTable<'a> {
    pollers: &'a Pollers,
    /// Each queue that was joined, and how often it had been woken by then.
    joined: RefCell<Vec<(Queue, u64)>>,
}

impl<'a> PollTable<'a> {
    pub(crate) fn new(pollers: &'a Pollers) -> Self {
        Self { pollers, joined: RefCell::default() }
    }

    pub(crate) fn may_wait(&self) -> bool {
        true
    }

    pub(crate) fn register(&self) {
        self.join(None);
    }

    pub(crate) fn register_thread(&self, index: u32) -> Result {
        self.join(Some(index));
        Ok(())
    }

    fn join(&self, queue: Queue) {
        machine::might_sleep("joins a wait queue");
        self.joined.borrow_mut().push((queue, self.pollers.wake_ups_of(queue)));
    }

    /// Sleeps until a queue that was joined has been woken, or fails with `EINTR`.
    pub(crate) fn wait(self) -> Result {
        let joined = self.joined.take();
        while joined.iter().all(|&(queue, seen)| self.pollers.wake_ups_of(queue) == seen) {
            let pollers = self.pollers;
            let spurious_wake_ups = machine::spurious_wake_ups();
            let woken = match pollers.timer.get() {
                // The clock has jumped while no poller slept.
                Some(deadline) if deadline <= machine::now() => Woken::Timer,
                timer => pollers.sleepers.wait(timer.is_some()),
            };
            match woken {
                Woken::Signal => return Err(EINTR),
                Woken::Timer if pollers.timer.take().is_some() => pollers.notify(),
                _ if machine::spurious_wake_ups() != spurious_wake_ups => break,
                _ => {}
            }
        }
        Ok(())
    }
}
