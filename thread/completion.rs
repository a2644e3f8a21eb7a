// SPDX-License-Identifier: GPL-2.0

//! The completion of a send. It is queued before the send, so that no answer can get ahead of it.

use super::{
    inbox::Place,
    work::{Work, WorkId, Works},
    Completion, Current, Inbox, Thread, ThreadId,
};
use crate::{
    defs::{br, limits::Limit, tf},
    process::{Held, Purpose, State},
    record::{
        counters::{Counted, Counters},
        failure::Cause,
    },
    sys::heap::NoMemory,
    table::{ensure, Grow, Verdict},
};

/// How many the threads of a process have not read.
#[derive(Default)]
pub(super) struct Completions(u32);

impl Completions {
    /// It gives the thread no reason to read yet. Needs room for an entry, unless the inbox is empty.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        inbox: &mut Inbox,
        works: &mut Works,
        counters: &mut Counters,
    ) -> Result<(), Cause> {
        Limit::UnreadResults.admit(self.0 as usize)?;
        if inbox.is_empty(works) {
            (inbox.completion, inbox.latest_completion) =
                (Some(Completion::Accepted), Place::First);
        } else {
            let entry = works.create(Work::Completion(Completion::Accepted))?;
            inbox.push_quietly(works, entry);
            inbox.latest_completion = Place::Entry(entry);
        }
        self.0 = self.0.wrapping_add(1);
        counters.created(Counted::Completion);
        Ok(())
    }

    pub(super) fn one_less(&mut self) {
        self.0 = self.0.wrapping_sub(1);
    }
}

impl Thread {
    /// Returns the code to report.
    #[inline]
    pub(super) fn read_completion(
        &mut self,
        completion: Completion,
        wants_spam_warnings: bool,
    ) -> u32 {
        if completion == Completion::Accepted {
            return br::TRANSACTION_COMPLETE;
        }
        self.has_error &= completion != Completion::FailedReply;
        match completion {
            Completion::SpamSuspect if !wants_spam_warnings => br::TRANSACTION_COMPLETE,
            _ => completion.code(),
        }
    }
}

impl Current<'_> {
    /// [`Completions::add`], with room made first if it takes an entry.
    #[inline(always)]
    pub(crate) fn reserve_completion(&mut self) -> Result<(), Cause> {
        let me = self.me;
        if self.works.room().lacks(1) && !self.threads[me].inbox.is_empty(&self.works) {
            self.make_room_for_completion()?;
        }
        let State {
            threads,
            works,
            counters,
            ..
        } = self.state();
        threads
            .completions
            .add(&mut threads.table[me].inbox, works, counters)
    }

    fn make_room_for_completion(&mut self) -> Result<(), NoMemory> {
        while self.make_room(Purpose::Own, |state| state.works.room(), 1)? {}
        Ok(())
    }
}

impl Held<'_> {
    #[inline]
    pub(crate) fn complete(&mut self, thread: ThreadId, completion: Completion) {
        let (process, state) = (self.process, self.state());
        let thread = &mut state.threads.table[thread];
        match thread.inbox.latest_completion {
            Place::First => thread.inbox.completion = Some(completion),
            Place::Entry(entry) => state.works[entry] = Work::Completion(completion),
        }
        thread.has_error = completion == Completion::FailedReply;
        thread.inbox.is_urged = true;
        thread.wake_pollers(process);
    }

    #[inline]
    pub(crate) fn complete_reply(&mut self, thread: ThreadId, flags: u32) {
        if flags & tf::DEFER_COMPLETE != 0 && self.may_hold_completion(thread) {
            self.withdraw_completion(thread);
            self.threads.table[thread].holds_completion = true;
        } else {
            self.complete(thread, Completion::Accepted);
        }
    }

    fn may_hold_completion(&self, thread: ThreadId) -> bool {
        let thread = &self.threads[thread];
        let is_first = matches!(thread.inbox.latest_completion, Place::First);
        is_first && !thread.holds_completion && !thread.looper.is_polling()
    }

    #[inline]
    pub(crate) fn withdraw_completion(&mut self, thread: ThreadId) {
        let inbox = &mut self.threads.table[thread].inbox;
        match inbox.latest_completion {
            Place::First => inbox.completion = None,
            Place::Entry(entry) => self.works.destroy(entry),
        }
        self.threads.completions.one_less();
    }

    /// For work that must go in front of the completion of a thread's send. Needs room for two.
    #[inline]
    pub(crate) fn entry_of_completion(&mut self, thread: ThreadId) -> Result<WorkId, NoMemory> {
        match self.threads[thread].inbox.latest_completion {
            Place::Entry(entry) => Ok(entry),
            Place::First => self.move_completion_to_queue(thread),
        }
    }

    fn move_completion_to_queue(&mut self, thread: ThreadId) -> Result<WorkId, NoMemory> {
        let state = self.state();
        let entry = state.works.create(Work::Completion(Completion::Accepted))?;
        let message = state.threads.table[thread].inbox.message.take();
        let message = message.and_then(|message| state.entry_for(message));
        let inbox = &mut state.threads.table[thread].inbox;
        for entry in message.into_iter().chain([entry]) {
            inbox.push_front(&mut state.works, entry);
        }
        (inbox.completion, inbox.latest_completion) = (None, Place::Entry(entry));
        Ok(entry)
    }
}

impl State {
    pub(crate) fn unread_completions(&self) -> u32 {
        self.threads.completions.0
    }

    pub(super) fn verify_completions(&self) -> Verdict {
        let first = self
            .threads
            .ids()
            .filter(|&id| self.threads[id].inbox.completion.is_some());
        let queued = self
            .works
            .values()
            .filter(|work| matches!(work, Work::Completion(_)));
        let count = first.count() + queued.count();
        ensure(
            count == self.unread_completions() as usize,
            "each completion is counted",
        )
    }
}
