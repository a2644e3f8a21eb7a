// SPDX-License-Identifier: GPL-2.0

//! Growing a process's pool of looper threads, and letting idle ones go.

use super::{looper::Pool, todo, ReadBuffer, ThreadId, Threads};
use crate::{
    process::{Guard, Inner},
    record::log,
    sys::{self, params},
};

/// A thread has been idle for as long as its process allows.
pub(super) struct TimedOut;

impl Threads {
    pub(crate) fn pool(&self) -> Pool {
        self.pool
    }

    /// Returns when a `BR_SPAWN_LOOPER` was read, if no thread has answered it yet.
    pub(crate) fn spawn_requested_at(&self) -> Option<u64> {
        self.pool.requested.then_some(self.spawn_requested_at)
    }

    /// Handles `BINDER_SET_MAX_THREADS`.
    pub(crate) fn set_max_threads(&mut self, max: u32) {
        self.pool.max = max;
    }

    /// Handles `BC_REGISTER_LOOPER` if the thread `was_requested`, and otherwise `BC_ENTER_LOOPER`.
    pub(super) fn join_pool(&mut self, thread: ThreadId, was_requested: bool) {
        let looper = &mut self.table[thread].looper;
        let joined = if was_requested {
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

/// Handles `BINDER_SET_IDLE_TIMEOUT`.
pub(crate) fn set_idle_timeout(guard: &mut Guard<'_>, nanoseconds: u64) {
    guard.threads.idle_timeout = Some(nanoseconds);
    todo::wake_all_threads(guard);
}

impl Inner {
    /// Has a looper that ends a read start another, if no thread is left waiting.
    #[inline]
    pub(super) fn request_looper(&mut self, read_buffer: &mut ReadBuffer) {
        let threads = &mut self.threads;
        if threads.waiting_count() == 0 && read_buffer.has_noop() && threads.pool.request() {
            threads.spawn_requested_at = sys::now();
            read_buffer.put_spawn_looper(&mut self.counters);
        }
    }

    /// Returns until when a thread that waits for the process's work may sleep, if there is a limit.
    ///
    /// The first call that finds a limit sets `idle_since`.
    #[inline]
    pub(super) fn idle_deadline(
        &self,
        id: ThreadId,
        idle_since: &mut Option<u64>,
    ) -> Result<Option<u64>, TimedOut> {
        let default = || u64::from(params::idle_timeout_ms()) * 1_000_000;
        let timeout = self.threads.idle_timeout.unwrap_or_else(default);
        if timeout == 0 || !self.threads[id].looper.may_finish() {
            return Ok(None);
        }
        let now = sys::now();
        let deadline = idle_since.get_or_insert(now).saturating_add(timeout);
        if now < deadline {
            Ok(Some(deadline))
        } else if self.needs_idle_thread(id) {
            // A tiny time-out must not make the thread spin.
            Ok(Some(now.saturating_add(timeout.max(1_000_000))))
        } else {
            Err(TimedOut)
        }
    }

    /// Returns whether this is the last idle thread, while others are busy.
    ///
    /// Only a reader can be asked to start a thread, so the next call would have to wait for them.
    fn needs_idle_thread(&self, id: ThreadId) -> bool {
        let itself = u32::from(self.threads[id].is_in_waiting_threads());
        let is_busy = self.freeze.outstanding_txns() != 0 || self.buffers.has_async_buffers();
        self.threads.waiting_count() == itself && is_busy
    }
}
