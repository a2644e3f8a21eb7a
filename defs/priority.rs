// SPDX-License-Identifier: GPL-2.0

//! At which priority a call is handled, by the rules of Android's kernels.

use core::fmt;

use crate::defs::NodeFlags;

const NORMAL: u8 = 0;
const FIFO: u8 = 1;
const ROUND_ROBIN: u8 = 2;
const BATCH: u8 = 3;
const IDLE: u8 = 5;

/// A scheduling policy, and a `prio` on the scheduler's scale: from 0, the most urgent real-time
/// priority, through 120 for nice 0, to 139. This is Android's `binder_priority`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Priority {
    policy: u8,
    prio: u8,
}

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
    /// Makes a priority. `level` is a nice value or a real-time priority, and is brought into range.
    pub(crate) fn new(policy: u8, level: i8) -> Self {
        let prio = match policy {
            FIFO | ROUND_ROBIN => 99 - level.clamp(1, 99) as u8,
            _ => 120u8.saturating_add_signed(level.clamp(-20, 19)),
        };
        Self::from_prio(policy, prio)
    }

    pub(crate) fn from_prio(policy: u8, prio: u8) -> Self {
        Self { policy, prio }
    }

    pub(crate) fn policy(self) -> u8 {
        self.policy
    }

    pub(crate) fn prio(self) -> u8 {
        self.prio
    }

    /// Returns the nice value or the real-time priority.
    pub(crate) fn level(self) -> i32 {
        if self.is_real_time() {
            99 - i32::from(self.prio())
        } else {
            i32::from(self.prio()) - 120
        }
    }

    pub(crate) fn is_real_time(self) -> bool {
        matches!(self.policy(), FIFO | ROUND_ROBIN)
    }

    /// Returns this priority, unless its policy is one that calls do not pass on.
    pub(crate) fn inheritable(self) -> Option<Self> {
        (self.policy() <= BATCH).then_some(self)
    }

    /// Returns whether a thread could be given this priority back.
    ///
    /// A deadline does not fit in a `prio`, and a policy and a `prio` that were read during a change
    /// may not belong together.
    pub(crate) fn is_restorable(self) -> bool {
        (self.policy() <= BATCH || self.policy() == IDLE)
            && self.is_real_time() == (self.prio() < 100)
    }

    /// Returns the priority at which a call to `node` is handled, if it starts from this one.
    pub(crate) fn for_call_to(self, node: NodeFlags) -> Self {
        let start = if self.is_real_time() && !node.inherit_rt() {
            Self::default()
        } else {
            self
        };
        let min = node.min_priority;
        if min.prio() < start.prio() || (min.prio() == start.prio() && min.policy() == FIFO) {
            min
        } else {
            start
        }
    }

    /// Returns as much of this as `limits` allow a thread at `own`, or `None` if they allow nothing.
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

    /// Returns whether a thread at `own` could come down to this, whatever its limits.
    pub(crate) fn is_no_more_than(self, own: Self) -> bool {
        let keeps_policy = self.policy() == own.policy();
        self.prio() >= own.prio()
            && (keeps_policy || !(self.is_real_time() || own.policy() == IDLE))
    }

    /// Returns how near to this a thread gets that has a right to `own`, and to what `limits` allow.
    pub(crate) fn approached_from(self, own: Self, limits: Rlimits) -> Self {
        if self.is_no_more_than(own) {
            return self;
        }
        self.capped(own, limits)
            .filter(|near| near.policy() == self.policy())
            .filter(|&near| near == self || near.prio() < own.prio() || own.policy() == IDLE)
            .unwrap_or(own)
    }
}

/// The priority that a thread would have if it had inherited none.
#[derive(Clone, Copy, Default)]
pub(crate) struct OwnPriority {
    pub(crate) priority: Priority,
    /// A task keeps its nice value while it has a real-time policy.
    nice: i8,
}

impl OwnPriority {
    /// Takes over the changes that the thread itself, or an administrator, has made.
    ///
    /// The driver left the thread at `given`, and finds it at `now` and `nice`.
    pub(crate) fn update(&mut self, given: Priority, now: Priority, nice: i8) {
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

    /// Makes `priority` the thread's own.
    pub(crate) fn set(&mut self, priority: Priority) {
        self.nice = self.nice_at(priority);
        self.priority = priority;
    }

    /// Returns the thread's nice value while it runs at `priority`.
    pub(crate) fn nice_at(self, priority: Priority) -> i8 {
        if priority.is_real_time() {
            self.nice
        } else {
            priority.level() as i8
        }
    }
}

/// Prints the priority as Android's logs have it.
impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.policy(), self.prio())
    }
}
