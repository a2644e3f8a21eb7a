// SPDX-License-Identifier: GPL-2.0

//! Waiting until there is something to read.

use kernel::{prelude::*, time::msecs_to_jiffies};

use super::{Current, Thread};
use crate::{
    process::State,
    sys::{self, params, trace},
};

/// Why a wait has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Woken {
    /// The thread's own queue is to be read.
    Own,
    /// So is the process's, after it.
    Any,
    /// It has been idle for `idle_timeout_ms`.
    Finished,
}

impl State {
    /// Whether a thread may take the process's work.
    #[inline(always)]
    fn is_free(&self, thread: &Thread) -> bool {
        thread.top.is_none() && self.works.front(thread.todo).is_none()
    }

    #[inline(always)]
    fn has_work_for(&self, thread: &Thread, is_free: bool) -> bool {
        thread.is_urged || thread.must_return || (is_free && self.works.front(self.todo).is_some())
    }
}

impl Current<'_> {
    pub(crate) fn poll(mut self) -> bool {
        self.is_polled = true;
        self.thread().looper.start_polling();
        let thread = &self.threads[self.me];
        thread.holds_completion || self.has_work_for(thread, self.is_free(thread))
    }

    /// May drop the lock.
    #[inline(always)]
    pub(super) fn wait(&mut self, may_block: bool) -> Result<Woken> {
        let thread = &self.threads[self.me];
        let is_free = self.is_free(thread);
        let has_todo = self.works.front(thread.todo).is_some();
        trace::binder_wait_for_work(is_free, thread.top.is_some(), has_todo);
        if is_free {
            self.become_free();
        }

        let woken = if is_free { Woken::Any } else { Woken::Own };
        let ended = if self.has_work_for(&self.threads[self.me], is_free) {
            Ok(woken)
        } else if may_block {
            self.sleep_until_work(is_free)
                .map(|has_work| if has_work { woken } else { Woken::Finished })
        } else {
            Err(EAGAIN)
        };
        // A held completion is what the thread reads when there is nothing better.
        ended.or_else(|error| self.thread().holds_completion.then_some(woken).ok_or(error))
    }

    /// May drop the lock.
    #[inline(always)]
    fn become_free(&mut self) {
        let (me, process) = (self.me, self.process);
        let thread = self.thread();
        if !thread.looper.is_looper() {
            user_error!("waits for the work of its process, but is not a looper");
        }
        thread.return_to_default(process);
        self.settle_priority(me);
    }

    /// Returns false if the thread has been idle for too long. Drops the lock.
    #[inline(always)]
    fn sleep_until_work(&mut self, is_free: bool) -> Result<bool> {
        let (idle, entry) = (self.idle, self.thread().idle_entry);
        let mut idle_since = None;
        let ended = loop {
            let mut patience = None;
            if is_free {
                let timeout_ms = params::idle_timeout_ms();
                if timeout_ms != 0 && self.thread().looper.may_finish() {
                    let idle_since = *idle_since.get_or_insert_with(sys::now);
                    patience = Some(jiffies_left(timeout_ms, idle_since));
                }
                if patience == Some(0) {
                    break Ok(false);
                }
                // A thread that was woken for nothing keeps its place.
                if !self.works.is_queued(entry) {
                    self.works.push_front(idle, entry);
                }
            }
            self.thread().is_sleeping = true;
            self.sleep(patience);
            self.thread().is_sleeping = false;
            if self.has_work_for(&self.threads[self.me], is_free) {
                break Ok(true);
            }
            if current!().signal_pending() {
                break Err(EINTR);
            }
        };
        if is_free && self.works.is_queued(entry) {
            self.works.dequeue(entry);
        }
        ended
    }
}

#[cold]
fn jiffies_left(timeout_ms: u32, idle_since: u64) -> usize {
    let idle_ms = sys::now().saturating_sub(idle_since) / 1_000_000;
    let left_ms = u64::from(timeout_ms).saturating_sub(idle_ms);
    msecs_to_jiffies(left_ms as u32)
}
