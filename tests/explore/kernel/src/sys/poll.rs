// SPDX-License-Identifier: GPL-2.0

//! The wait queues of pollers. A poller looks for work again only if a queue that it joined is woken.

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
    is_timer_pending: Cell<bool>,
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

    /// The timer expires when the test says so.
    pub(crate) fn notify_at(&self, _deadline: u64) {
        self.trail.write();
        self.is_timer_pending.set(true);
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
            match pollers.sleepers.wait(pollers.is_timer_pending.get()) {
                Woken::Signal => return Err(EINTR),
                Woken::Timer if pollers.is_timer_pending.take() => pollers.notify(),
                _ => {}
            }
        }
        Ok(())
    }
}
