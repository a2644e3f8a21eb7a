// SPDX-License-Identifier: GPL-2.0

//! Turning work into returns.

use core::mem;

use super::{wait::Woken, Current, Returns};
use crate::{
    death::{Event, Message, NoticeId},
    defs::{br, Fields},
    process::{Held, State},
    record::log,
    sys::prelude::*,
    thread::{
        work::{Work, WorkId, FOR_ANY_THREAD},
        ThreadId,
    },
    transaction::{buffer::BufferId, Handover},
};

/// Whether a read goes on after a piece of work, or a write after a command.
#[derive(PartialEq)]
pub(crate) enum Then {
    GoOn,
    Stop,
}

/// What a thread is to read next, after the completions that need no entry.
enum Next {
    Nothing,
    /// There is more, but the returns are backed up.
    Flush,
    /// It has been taken out of the inbox.
    Message(BufferId),
    Entry(WorkId),
}

impl Current<'_> {
    /// Waits for work, and stages it in `returns`.
    #[inline]
    pub(crate) fn read(
        &mut self,
        returns: &mut Returns,
        may_block: bool,
        handover: &mut Handover,
    ) -> Result {
        let filled = self.fill(returns, may_block, handover);
        if self.works.front(FOR_ANY_THREAD).is_some() {
            self.wake_any();
        }
        filled
    }

    #[inline]
    fn fill(&mut self, returns: &mut Returns, may_block: bool, handover: &mut Handover) -> Result {
        let me = self.me;
        'read: loop {
            let woken = self.wait(may_block, || returns.has_room());
            match woken {
                Woken::Own | Woken::Any => {}
                Woken::Finished => {
                    self.finish(me, returns);
                    return Ok(());
                }
                Woken::WouldBlock => return Err(EAGAIN),
                Woken::Interrupted => return Err(EINTR),
            }
            loop {
                let message = match self.next_work(me, woken, returns) {
                    Next::Nothing => break,
                    Next::Flush if !returns.has_room() => break 'read,
                    Next::Flush => {
                        self.unlocked(|| returns.flush())?;
                        continue;
                    }
                    Next::Message(message) => message,
                    Next::Entry(entry) => match self.take_entry(entry, returns) {
                        Ok(message) => message,
                        Err(Then::GoOn) => continue,
                        Err(Then::Stop) => break 'read,
                    },
                };
                if self.deliver(message, returns, handover) == Then::Stop {
                    break 'read;
                }
            }
            if !returns.is_blank() || self.thread().must_return {
                break;
            }
        }
        self.grow_pool(me, returns);
        Ok(())
    }

    /// Takes an entry out of its queue. Returns its message, or else reports it.
    #[inline(never)]
    fn take_entry(&mut self, entry: WorkId, returns: &mut Returns) -> Result<BufferId, Then> {
        let me = self.me;
        if self.report_nodes(entry, returns) {
            self.calm_down(me);
            // Many nodes in a row may have nothing to say.
            self.pace();
            return Err(if returns.has_room() {
                Then::GoOn
            } else {
                Then::Stop
            });
        }
        let work = self.take_work(entry);
        let Some(message) = work.message() else {
            return Err(self.report_work(me, work, returns));
        };
        self.calm_down(me);
        Ok(message)
    }
}

impl Held<'_> {
    #[inline]
    fn next_work(&mut self, me: ThreadId, woken: Woken, returns: &mut Returns) -> Next {
        let state = self.state();
        let (thread, works) = (&mut state.threads.table[me], &state.works);
        if thread.holds_completion {
            if returns.is_backed_up() {
                return Next::Flush;
            }
            thread.holds_completion = false;
            returns.code(br::TRANSACTION_COMPLETE, &mut state.counters);
        }
        if let Some(completion) = thread.inbox.completion {
            if returns.is_backed_up() {
                return Next::Flush;
            }
            thread.inbox.completion = None;
            state.threads.completions.one_less();
            let code = thread.read_completion(completion, state.threads.wants_spam_warnings);
            returns.code(code, &mut state.counters);
        }
        let inbox = &mut thread.inbox;
        if let Some(message) = inbox.message {
            if returns.is_backed_up() {
                return Next::Flush;
            }
            inbox.message = None;
            inbox.calm_down(works);
            return Next::Message(message);
        }
        let entry = inbox.first_of_rest(works).or_else(|| {
            inbox.calm_down(works);
            (woken == Woken::Any)
                .then(|| works.front(FOR_ANY_THREAD))
                .flatten()
        });
        match entry {
            Some(_) if returns.is_backed_up() => Next::Flush,
            Some(entry) => Next::Entry(entry),
            None => Next::Nothing,
        }
    }

    /// For work that may end the read. Otherwise [`Self::next_work`] sees to it.
    #[inline]
    fn calm_down(&mut self, me: ThreadId) {
        let state = self.state();
        state.threads.table[me].inbox.calm_down(&state.works);
    }

    #[inline(never)]
    fn report_work(&mut self, me: ThreadId, work: Work, returns: &mut Returns) -> Then {
        if let Work::Completion(completion) = work {
            let threads = &mut self.threads;
            threads.completions.one_less();
            let code = threads.table[me].read_completion(completion, threads.wants_spam_warnings);
            returns.code(code, &mut self.counters);
            return Then::GoOn;
        }
        self.calm_down(me);
        match work {
            Work::Failure(code) => returns.code(code, &mut self.counters),
            Work::SendError(code) => {
                self.threads.table[me].has_error = false;
                returns.code(code, &mut self.counters);
            }
            Work::CommandError(errno) => {
                self.threads.table[me].has_error = false;
                returns.code(br::ERROR, &mut self.counters);
                returns.argument(errno.to_ne_bytes());
            }
            Work::Notice(notice) => return self.report_notice(notice, returns),
            _ => {}
        }
        Then::GoOn
    }

    /// News ends the read, because userspace may answer it with calls.
    fn report_notice(&mut self, notice: NoticeId, returns: &mut Returns) -> Then {
        let (message, cookie) = self.read_notice(notice);
        let (code, then) = match message {
            Message::Dead => (br::DEAD_BINDER, Then::Stop),
            Message::Frozen(_) => (br::FROZEN_BINDER, Then::Stop),
            Message::Cleared(Event::Death) => (br::CLEAR_DEATH_NOTIFICATION_DONE, Then::GoOn),
            Message::Cleared(Event::Freeze) => (br::CLEAR_FREEZE_NOTIFICATION_DONE, Then::GoOn),
        };
        returns.code(code, &mut self.counters);
        returns.argument(cookie.to_ne_bytes());
        if let Message::Frozen(is_frozen) = message {
            returns.argument(Fields::<8>::ZERO.with_u32::<0>(is_frozen.into()).0);
        }
        then
    }

    /// Lets an idle thread go.
    #[cold]
    fn finish(&mut self, me: ThreadId, returns: &mut Returns) {
        if mem::take(&mut self.threads.table[me].holds_completion) {
            returns.code(br::TRANSACTION_COMPLETE, &mut self.counters);
        }
        if !returns.has_room() {
            return;
        }
        debug!(Threads, "{} has been idle for too long", log::current());
        let threads = &mut self.threads;
        threads.table[me].looper.finish(&mut threads.pool);
        returns.code(br::FINISHED, &mut self.counters);
    }
}

impl State {
    /// Reports the nodes that are in a row from `entry` on, while they have something to say and
    /// there is room. Returns whether there was any.
    #[inline(always)]
    fn report_nodes(&mut self, entry: WorkId, returns: &mut Returns) -> bool {
        self.works.dequeue_run(entry, Work::node, |works, node| {
            let before = returns.staged_len();
            self.nodes.tell_owner(node, works, |code, ptr, cookie| {
                returns.order(code, ptr, cookie, &mut self.counters);
            });
            returns.staged_len() != before && !returns.is_backed_up()
        })
    }
}
