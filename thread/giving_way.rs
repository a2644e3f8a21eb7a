// SPDX-License-Identifier: GPL-2.0

//! Whether a thread that has to wait should first stay on the run queue.
//!
//! If its work comes before its next turn, that has saved a sleep and a wake-up. But only a wake-up
//! preempts another task. So a thread gives way only to a sender on its own CPU, and less and less
//! often unless it is soon back with work.

/// In nanoseconds. Far less than a slice, so that having waited one out counts as a failure.
pub(crate) const SOON: u64 = 100_000;

#[derive(Clone, Copy, Default)]
pub(crate) struct GivingWay {
    /// Where its latest message was sent from.
    sender_cpu: u16,
    /// How many waits are still to be plain sleeps.
    left: u8,
    /// How many the latest failure cost.
    penalty: u8,
}

impl GivingWay {
    #[inline]
    pub(crate) fn note_sender(&mut self, cpu: u32) {
        self.sender_cpu = cpu as u16;
    }

    /// The next wait is to be a plain sleep.
    #[inline]
    pub(crate) fn leave_one_out(&mut self) {
        self.left |= 1;
    }

    /// For each wait. `cpu` tells where the thread is.
    #[inline]
    pub(crate) fn is_due(&mut self, cpu: impl FnOnce() -> u32) -> bool {
        if self.left != 0 {
            self.left -= 1;
            return false;
        }
        self.sender_cpu == cpu() as u16
    }

    /// It has given way, and was off the CPU for `away` nanoseconds.
    #[inline]
    pub(crate) fn note_outcome(&mut self, has_work: bool, away: u64) {
        if has_work && away < SOON {
            self.penalty /= 2;
        } else {
            self.penalty = self.penalty.saturating_mul(2) | 1;
            // Being chosen again at once has kept nobody waiting, and is worth risking more often.
            self.left = match away {
                0 => self.penalty / 4 + 1,
                _ => self.penalty,
            };
        }
    }
}
