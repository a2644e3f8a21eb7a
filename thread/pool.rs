// SPDX-License-Identifier: GPL-2.0

//! Growing a process's pool of threads, and letting idle ones go.

use super::{looper::Pool, Returns, ThreadId, Threads};
use crate::{
    process::{Held, Locked, State},
    record::log,
    sys::{self, params, wait::msecs_to_jiffies},
};

#[derive(Default)]
pub(super) struct Patience {
    /// When a thread was last asked for.
    asked_at: u64,
    /// What the process has set in place of `idle_timeout_ms`.
    timeout_ms: Option<u32>,
}

impl Threads {
    pub(crate) fn pool(&self) -> Pool {
        self.pool
    }

    /// When the `BR_SPAWN_LOOPER` that no thread has answered was read.
    pub(crate) fn unanswered_since(&self) -> Option<u64> {
        self.pool.requested.then_some(self.patience.asked_at)
    }

    /// `BINDER_SET_MAX_THREADS`.
    pub(crate) fn set_max(&mut self, max: u32) {
        self.pool.max = max;
    }

    /// 0 for never.
    #[inline]
    pub(super) fn idle_timeout_ms(&self) -> u32 {
        self.patience
            .timeout_ms
            .unwrap_or_else(params::idle_timeout_ms)
    }

    pub(super) fn join_pool(&mut self, thread: ThreadId, was_asked: bool) {
        let looper = &mut self.table[thread].looper;
        let joined = if was_asked {
            looper.register(&mut self.pool)
        } else {
            looper.enter()
        };
        match joined {
            Ok(()) => debug!(Threads, "{} has joined the pool", log::current()),
            Err(misuse) => user_error!("wrote {misuse}"),
        }
    }
}

impl Locked<'_> {
    /// `BINDER_SET_IDLE_TIMEOUT`.
    pub(crate) fn set_idle_timeout(&mut self, nanoseconds: u64) {
        let timeout_ms = nanoseconds
            .div_ceil(1_000_000)
            .try_into()
            .unwrap_or(u32::MAX);
        self.threads.patience.timeout_ms = Some(timeout_ms);
        self.wake_sleepers();
    }
}

impl Held<'_> {
    /// Has a looper start another, if it was the last that was idle.
    #[inline]
    pub(super) fn grow_pool(&mut self, thread: ThreadId, returns: &mut Returns) {
        if self.threads.idle_count() == 0
            && self.threads.pool.may_grow()
            && returns.has_noop()
            && self.threads[thread].looper.is_looper()
        {
            self.ask_for_looper(returns);
        }
    }

    #[cold]
    fn ask_for_looper(&mut self, returns: &mut Returns) {
        if self.threads.pool.request() {
            self.threads.patience.asked_at = sys::now();
            returns.ask_for_looper(&mut self.counters);
        }
    }
}

impl State {
    /// How many jiffies a thread that may finish is to sleep for, or 0 if it is to finish now.
    #[cold]
    pub(super) fn jiffies_left(&self, thread: ThreadId, idle_since: &mut Option<u64>) -> usize {
        let (now, timeout_ms) = (sys::now(), self.threads.idle_timeout_ms());
        let idle_ms = now.saturating_sub(*idle_since.get_or_insert(now)) / 1_000_000;
        match u64::from(timeout_ms).saturating_sub(idle_ms) {
            0 if self.is_needed(thread) => msecs_to_jiffies(timeout_ms),
            left_ms => msecs_to_jiffies(left_ms as u32),
        }
    }

    /// Only a reader can be asked for a thread. So while others are busy, the last idle one stays:
    /// the next call would have to wait for them.
    fn is_needed(&self, thread: ThreadId) -> bool {
        let is_last = self.threads.idle_count() == self.threads[thread].idle.is_idle.into();
        is_last && (self.freezer.outstanding() != 0 || self.buffers.has_oneway_buffers())
    }
}
