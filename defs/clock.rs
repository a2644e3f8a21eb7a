// SPDX-License-Identifier: GPL-2.0

//! The start times of transactions.

/// A process's Lamport clock, in nanoseconds, which puts each transaction after those that led to it.
///
/// The logs and `waits` go by this order, and the kernel's clock may stand still for a whole tick.
#[derive(Clone, Copy, Default)]
pub(crate) struct Clock(u64);

impl Clock {
    /// Returns the start time of a transaction that the process sends.
    pub(crate) fn tick(&mut self, now: u64) -> u64 {
        self.0 = now.max(self.0 + 1);
        self.0
    }

    /// Takes note of the start time of a transaction that the process receives.
    pub(crate) fn observe(&mut self, time: u64) {
        self.0 = self.0.max(time);
    }

    pub(crate) fn latest(self) -> u64 {
        self.0
    }
}
