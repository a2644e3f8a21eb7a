// SPDX-License-Identifier: GPL-2.0

//! At which priority a call is handled, by the rules of Android's kernels.

use core::fmt;

use crate::defs::NodeFlags;

const NORMAL: u8 = 0;
const FIFO: u8 = 1;
const ROUND_ROBIN: u8 = 2;
const BATCH: u8 = 3;
const IDLE: u8 = 5;

/// A scheduling policy, and a rank on the scheduler's scale: from 0, the most urgent real-time
/// priority, through 120 for nice 0, to 139. They are one word, which is cheap to move and compare.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Priority(u16);

/// `RLIMIT_RTPRIO` and `RLIMIT_NICE` of a thread.
#[derive(Clone, Copy)]
pub(crate) struct Rlimits {
    pub(crate) real_time: u64,
    pub(crate) nice: u64,
}

impl Default for Priority {
    fn default() -> Self {
        Self::new(NORMAL, 0)
    }
}

impl Priority {
    /// `level` is a nice value or a real-time priority, and is brought into range.
    pub(crate) fn new(policy: u8, level: i8) -> Self {
        let rank = match policy {
            FIFO | ROUND_ROBIN => 99 - level.clamp(1, 99) as u8,
            _ => 120u8.wrapping_add_signed(level.clamp(-20, 19)),
        };
        Self::ranked(policy, rank)
    }

    pub(crate) fn ranked(policy: u8, rank: u8) -> Self {
        Self(u16::from_le_bytes([policy, rank]))
    }

    pub(crate) fn policy(self) -> u8 {
        self.0 as u8
    }

    pub(crate) fn rank(self) -> u8 {
        (self.0 >> 8) as u8
    }

    /// The least urgent priority at which a node's calls are handled.
    pub(crate) fn floor(node: NodeFlags) -> Self {
        Self::new(node.floor_policy(), node.floor_level())
    }

    /// The nice value or the real-time priority.
    pub(crate) fn level(self) -> i32 {
        if self.is_real_time() {
            99 - i32::from(self.rank())
        } else {
            i32::from(self.rank()) - 120
        }
    }

    pub(crate) fn is_real_time(self) -> bool {
        matches!(self.policy(), FIFO | ROUND_ROBIN)
    }

    /// This priority, unless its policy is one that calls do not pass on.
    pub(crate) fn inheritable(self) -> Option<Self> {
        (self.policy() <= BATCH).then_some(self)
    }

    /// Whether a thread could be given this back. A deadline does not fit in a rank, and a policy
    /// and a rank that were read during a change may not belong together.
    pub(crate) fn is_restorable(self) -> bool {
        (self.policy() <= BATCH || self.policy() == IDLE)
            && self.is_real_time() == (self.rank() < 100)
    }

    /// The priority for a call to `node` that starts from this one.
    #[inline(always)]
    pub(crate) fn for_call_to(self, node: NodeFlags) -> Self {
        // What follows comes to the same, but nearly every call is like this.
        if self.policy() == NORMAL
            && node.floor_policy() == NORMAL
            && self.level() <= node.floor_level().into()
        {
            return self;
        }
        let start = if self.is_real_time() && !node.inherits_real_time() {
            Self::default()
        } else {
            self
        };
        let floor = Self::floor(node);
        if floor.rank() < start.rank() || (floor.rank() == start.rank() && floor.policy() == FIFO) {
            floor
        } else {
            start
        }
    }

    /// As much of this as the limits allow a thread at `own`, or nothing if they allow no change.
    #[inline]
    pub(crate) fn capped(self, own: Self, limits: Rlimits) -> Option<Self> {
        let (policy, nice) = match (self.is_real_time(), limits.real_time.min(99) as i32) {
            // To the scheduler, leaving this policy is lowering a nice value of 20.
            _ if own.policy() == IDLE && limits.nice == 0 => return None,
            (true, 0) => (NORMAL, -20),
            (true, most) => return Some(Self::new(self.policy(), self.level().min(most) as i8)),
            (false, _) => (self.policy(), self.level()),
        };
        let least_nice = 20 - limits.nice.min(40) as i32;
        (least_nice < 20).then(|| Self::new(policy, nice.max(least_nice) as i8))
    }

    /// Whether a thread at `own` could come down to this, whatever its limits.
    #[inline]
    pub(crate) fn is_no_more_than(self, own: Self) -> bool {
        let keeps_policy = self.policy() == own.policy();
        self.rank() >= own.rank()
            && (keeps_policy || !(self.is_real_time() || own.policy() == IDLE))
    }

    /// How near to this a thread gets that has a right to `own`, and to what its limits allow.
    pub(crate) fn approached_from(self, own: Self, limits: Rlimits) -> Self {
        if self.is_no_more_than(own) {
            return self;
        }
        self.capped(own, limits)
            .filter(|near| near.policy() == self.policy())
            .filter(|&near| near == self || near.rank() < own.rank() || own.policy() == IDLE)
            .unwrap_or(own)
    }
}

/// What a thread would have if the driver had lent it nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Own {
    pub(crate) priority: Priority,
    /// It outlasts a real-time policy.
    nice: i8,
}

impl Own {
    /// The driver left the thread at `given`, and finds it at `now` and `nice`. Whatever differs is
    /// the doing of the thread or of an administrator, and so is its own.
    #[inline]
    pub(crate) fn follow(&mut self, given: Priority, now: Priority, nice: i8) {
        if nice != self.nice_at(given) {
            self.nice = nice;
        }
        if now.policy() != given.policy() || (now.is_real_time() && now != given) {
            self.priority = now;
        }
        if !self.priority.is_real_time() {
            self.priority = Priority::new(self.priority.policy(), self.nice);
        }
    }

    /// The thread is to keep `priority`.
    #[inline]
    pub(crate) fn adopt(&mut self, priority: Priority) {
        (self.priority, self.nice) = (priority, self.nice_at(priority));
    }

    /// The thread's nice value while it runs at `priority`.
    #[inline]
    pub(crate) fn nice_at(self, priority: Priority) -> i8 {
        if priority.is_real_time() {
            self.nice
        } else {
            priority.level() as i8
        }
    }
}

/// As Android's logs have it.
impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.policy(), self.rank())
    }
}
