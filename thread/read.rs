// SPDX-License-Identifier: GPL-2.0

//! Turning work into returns.

use kernel::prelude::*;

use super::{wait::Woken, Current, Party, Returns};
use crate::{
    defs::{br, Fields},
    node::NodeId,
    notice::{Event, Message, NoticeId},
    transaction::Handover,
    work::{Work, WorkId},
};

/// Whether a read goes on after a piece of work.
enum Then {
    GoOn,
    Stop,
    /// Stop, and finish giving the thread this message once it has been told of it.
    HandOver(Handover),
}

impl Current<'_> {
    /// Waits for work, fills the buffer, and ends the ioctl.
    #[inline(always)]
    pub(crate) fn read(mut self, returns: &mut Returns, may_block: bool) -> Result {
        returns.begin();
        let filled = self.fill(returns, may_block);
        if self.works.front(self.todo).is_some() {
            self.wake_any();
        }
        let process = self.process;
        self.leave();

        let handover = filled?;
        let copied = returns.flush();
        if let Some(handover) = handover {
            handover.finish(process, copied.is_ok());
        }
        copied
    }

    #[inline(always)]
    fn fill(&mut self, returns: &mut Returns, may_block: bool) -> Result<Option<Handover>> {
        let handover = 'read: loop {
            let woken = self.wait(may_block && (returns.has_room() || !self.holds_completion()))?;
            if self.holds_completion() {
                if !returns.has_room() {
                    break None;
                }
                self.thread().holds_completion = false;
                returns.code(br::TRANSACTION_COMPLETE, &mut self.counters);
            }
            if woken == Woken::Finished {
                self.finish(returns);
                return Ok(None);
            }
            while let Some(work) = self.next_work(woken) {
                if !returns.has_room() {
                    break 'read None;
                }
                if returns.is_backed_up() {
                    self.unlocked(|| returns.flush())?;
                    continue;
                }
                let then = self.report(work, returns);
                self.calm_down();
                match then {
                    Then::GoOn => {}
                    Then::Stop => break 'read None,
                    Then::HandOver(handover) => break 'read Some(handover),
                }
            }
            self.calm_down();
            if !returns.is_blank() || self.thread().must_return {
                break None;
            }
        };
        self.grow_pool(returns);
        Ok(handover)
    }

    #[inline(always)]
    fn holds_completion(&self) -> bool {
        self.threads[self.me].holds_completion
    }

    #[inline(always)]
    fn next_work(&self, woken: Woken) -> Option<WorkId> {
        let own = self.works.front(self.threads[self.me].todo);
        own.or_else(|| self.works.front(self.todo).filter(|_| woken == Woken::Any))
    }

    #[inline(always)]
    fn calm_down(&mut self) {
        if self.works.front(self.threads[self.me].todo).is_none() {
            self.thread().is_urged = false;
        }
    }

    /// Takes work out of its queue. May drop the lock.
    #[inline(always)]
    fn report(&mut self, work: WorkId, returns: &mut Returns) -> Then {
        match self.works[work] {
            Work::Message(buffer) => {
                return match self.deliver(buffer, returns) {
                    Ok(handover) => Then::HandOver(handover),
                    Err(was_reply) if was_reply => Then::Stop,
                    Err(_) => Then::GoOn,
                };
            }
            Work::Completion(code) => {
                self.remove_completion(work);
                let is_unwanted = code == br::ONEWAY_SPAM_SUSPECT && !self.wants_spam_warnings;
                let code = if is_unwanted {
                    br::TRANSACTION_COMPLETE
                } else {
                    code
                };
                returns.code(code, &mut self.counters);
            }
            other => return self.report_rare(work, other, returns),
        }
        Then::GoOn
    }

    #[inline(never)]
    fn report_rare(&mut self, entry: WorkId, work: Work, returns: &mut Returns) -> Then {
        self.works.dequeue(entry);
        match work {
            Work::Failure(code) => {
                self.works.destroy(entry);
                returns.code(code, &mut self.counters);
            }
            Work::SendError(code) => {
                self.thread().has_error = false;
                returns.code(code, &mut self.counters);
            }
            Work::CommandError(errno) => {
                self.thread().has_error = false;
                returns.code(br::ERROR, &mut self.counters);
                returns.argument(errno.to_ne_bytes());
            }
            Work::Node(node) => self.report_node(node, returns),
            Work::Notice(notice) => return self.report_notice(notice, returns),
            Work::Message(_) | Work::Completion(_) | Work::Idle(_) | Work::Nothing => {}
        }
        Then::GoOn
    }

    /// Drops the lock now and then, as many nodes in a row may have nothing to say.
    fn report_node(&mut self, id: NodeId, returns: &mut Returns) {
        let ptr = self.nodes.key(id);
        let node = &mut self.nodes[id];
        let (news, is_held) = (node.counts.news(), node.counts.is_held());
        let names = Fields::<16>::ZERO
            .with_u64::<0>(ptr)
            .with_u64::<8>(node.cookie);
        for code in news.into_iter().flatten() {
            returns.code(code, &mut self.counters);
            returns.argument(names.0);
        }
        if !is_held {
            self.remove_node(id);
        }
        self.pace();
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

    /// Has a looper start another, if it was the last that was idle.
    #[inline(always)]
    fn grow_pool(&mut self, returns: &mut Returns) {
        if self.thread().looper.is_looper()
            && self.works.front(self.idle).is_none()
            && returns.has_noop()
            && self.pool.request()
        {
            returns.ask_for_looper(&mut self.counters);
        }
    }

    /// Lets an idle thread go.
    #[cold]
    fn finish(&mut self, returns: &mut Returns) {
        if !returns.has_room() {
            return;
        }
        debug!(Threads, "{} has been idle for too long", Party::current());
        let (me, state) = (self.me, &mut ***self);
        state.threads[me].looper.finish(&mut state.pool);
        returns.code(br::FINISHED, &mut state.counters);
        // Only a reader can be asked for a thread. If the others are all busy, the next call would
        // wait for one of them, so the last idle thread starts a successor.
        if state.outstanding != 0 || state.buffers.has_oneway_buffers() {
            self.grow_pool(returns);
        }
    }
}
