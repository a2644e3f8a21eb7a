// SPDX-License-Identifier: GPL-2.0

//! Waiting until there is something to read.

use super::{Current, Thread};
use crate::{
    sys::{self, prelude::*, trace, wait},
    thread::work::{Works, FOR_ANY_THREAD},
};

/// Whether a thread waits for something to read, and how.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Waiting {
    #[default]
    No,
    /// It is on the run queue, and needs no wake-up.
    GivingWay,
    Asleep,
}

/// Why a wait has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Woken {
    /// The thread's own queue is to be read.
    Own,
    /// So is the process's, after it.
    Any,
    /// It has been idle for too long.
    Finished,
    WouldBlock,
    Interrupted,
}

impl Woken {
    /// For work, by whether the thread was free for that of the process.
    #[inline]
    fn for_work(is_free: bool) -> Self {
        if is_free {
            Self::Any
        } else {
            Self::Own
        }
    }
}

impl Thread {
    pub(crate) fn is_waiting(&self) -> bool {
        self.waiting != Waiting::No
    }

    #[inline]
    fn begin_waiting(&mut self) -> Waiting {
        self.waiting = match self.giving_way.is_due(sys::current_cpu) {
            true => Waiting::GivingWay,
            false => Waiting::Asleep,
        };
        self.waiting
    }

    /// Whether it may take the process's work.
    #[inline]
    pub(crate) fn is_free(&self, works: &Works) -> bool {
        self.top.is_none() && self.inbox.is_empty(works)
    }

    #[inline]
    fn has_work(&self, works: &Works, is_free: bool) -> bool {
        self.inbox.is_urged
            || self.must_return
            || (is_free && works.front(FOR_ANY_THREAD).is_some())
    }
}

impl Current<'_> {
    pub(crate) fn poll(mut self) -> bool {
        self.threads.is_polled = true;
        self.thread().looper.start_polling();
        self.thread().let_task_go();
        let (thread, works) = (&self.threads[self.me], &self.works);
        thread.holds_completion || thread.has_work(works, thread.is_free(works))
    }

    /// `has_room` says whether the read buffer can take a held completion.
    #[inline]
    pub(super) fn wait(&mut self, may_block: bool, has_room: impl FnOnce() -> bool) -> Woken {
        let mut thread = &self.threads[self.me];
        let (is_in_call, has_own) = (thread.top.is_some(), !thread.inbox.is_empty(&self.works));
        let is_free = !(is_in_call || has_own);
        trace::binder_wait_for_work(is_free, is_in_call, has_own);
        if is_free && !(thread.looper.is_looper() && thread.rests_at(self.process.default_priority))
        {
            self.prepare_to_wait();
            thread = &self.threads[self.me];
        }
        if thread.has_work(&self.works, is_free) {
            return Woken::for_work(is_free);
        }
        let holds_completion = thread.holds_completion;
        let woken = if !may_block || (holds_completion && !has_room()) {
            Woken::WouldBlock
        } else if is_free {
            self.sleep_among_the_idle()
        } else {
            self.sleep_until_urged()
        };
        match woken {
            // A held completion is what the thread reads when there is nothing better.
            Woken::WouldBlock | Woken::Interrupted if holds_completion => Woken::for_work(is_free),
            _ => woken,
        }
    }

    /// For the work of the process.
    #[cold]
    fn prepare_to_wait(&mut self) {
        let process = self.process;
        let thread = self.thread();
        if !thread.looper.is_looper() {
            user_error!("waits for the work of its process, but is not a looper");
        }
        thread.return_to_default(process);
        self.settle_priority();
    }

    #[inline]
    fn sleep_until_urged(&mut self) -> Woken {
        loop {
            let how = self.thread().begin_waiting();
            let thread = self.pause(how, None);
            if thread.inbox.is_urged || thread.must_return {
                return Woken::Own;
            } else if current!().signal_pending() {
                return Woken::Interrupted;
            }
        }
    }

    /// A thread that is woken for nothing keeps its place.
    #[inline]
    fn sleep_among_the_idle(&mut self) -> Woken {
        let (me, mut idle_since, mut is_idle) = (self.me, None, false);
        let woken = loop {
            let (state, mut jiffies) = (self.state(), None);
            if state.threads.idle_timeout_ms() != 0 && state.threads[me].looper.may_finish() {
                jiffies = Some(state.jiffies_left(me, &mut idle_since));
                if jiffies == Some(0) {
                    break Woken::Finished;
                }
            }
            let thread = match is_idle {
                true => &mut state.threads.table[me],
                false => state.threads.add_idle(me),
            };
            let how = thread.begin_waiting();
            let thread = self.pause(how, jiffies);
            is_idle = thread.idle.is_idle;
            if thread.inbox.is_urged || self.threads[me].has_work(&self.works, true) {
                break Woken::Any;
            } else if current!().signal_pending() {
                break Woken::Interrupted;
            }
        };
        if is_idle {
            self.threads.remove_idle(me);
        }
        woken
    }

    /// Drops the lock until the thread is woken, or has its next turn. It is marked as waiting.
    #[inline(always)]
    fn pause(&mut self, how: Waiting, jiffies: Option<usize>) -> &Thread {
        let away = match how {
            Waiting::GivingWay => Some(self.unlocked(wait::give_way)),
            _ => {
                self.sleep(jiffies);
                None
            }
        };
        let thread = self.thread();
        thread.waiting = Waiting::No;
        if let Some(away) = away {
            thread.giving_way.note_outcome(thread.inbox.is_urged, away);
        }
        thread
    }
}
