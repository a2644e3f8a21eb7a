// SPDX-License-Identifier: GPL-2.0

//! The completion of a send. It is queued before the send, so that no answer can get ahead of it.

use super::{inbox::Place, Completion, Current};
use crate::{
    counters::Counted,
    defs::{tf, Request},
    failure::Cause,
    limits::Limit,
    work::Work,
};

impl Current<'_> {
    /// It gives the thread no reason to read yet. May drop the lock, before it changes anything.
    #[inline(always)]
    pub(crate) fn reserve_completion(&mut self, request: &Request) -> Result<Place, Cause> {
        Limit::UnreadResults.admit(self.completions as usize)?;
        let (me, state) = (self.me, &mut ***self);
        let inbox = &mut state.threads[me].inbox;
        // News of a node that is being sent may have to go in front, which takes an entry.
        let place = if request.offsets_size == 0 && inbox.is_empty(&state.works) {
            inbox.completion = Some(Completion::Accepted);
            Place::First
        } else {
            self.queue_completion()?
        };
        self.completions = self.completions.wrapping_add(1);
        self.counters.created(Counted::Completion);
        Ok(place)
    }

    fn queue_completion(&mut self) -> Result<Place, Cause> {
        while self.make_room(|state| state.works.room(), 1)? {}
        let (me, state) = (self.me, &mut ***self);
        let entry = state.works.create(Work::Completion(Completion::Accepted))?;
        state.threads[me]
            .inbox
            .push_quietly(&mut state.works, entry);
        Ok(Place::Entry(entry))
    }

    #[inline(always)]
    pub(crate) fn complete(&mut self, place: Place, completion: Completion) {
        let (me, process, state) = (self.me, self.process, &mut ***self);
        let thread = &mut state.threads[me];
        match place {
            Place::First => thread.inbox.completion = Some(completion),
            Place::Entry(entry) => state.works[entry] = Work::Completion(completion),
        }
        thread.has_error = completion == Completion::FailedReply;
        thread.inbox.is_urged = true;
        thread.wake_pollers(process);
    }

    #[inline(always)]
    pub(crate) fn complete_reply(&mut self, place: Place, flags: u32) {
        if flags & tf::DEFER_COMPLETE != 0 && self.may_hold(place) {
            self.withdraw_completion(place);
            self.thread().holds_completion = true;
        } else {
            self.complete(place, Completion::Accepted);
        }
    }

    #[inline(always)]
    fn may_hold(&self, place: Place) -> bool {
        let thread = &self.threads[self.me];
        let inbox = &thread.inbox;
        let is_first = match place {
            Place::First => true,
            Place::Entry(entry) => {
                inbox.completion.is_none()
                    && inbox.message.is_none()
                    && inbox.first_of_rest(&self.works) == Some(entry)
            }
        };
        is_first && !thread.holds_completion && !thread.looper.is_polling()
    }

    #[inline(always)]
    pub(crate) fn withdraw_completion(&mut self, place: Place) {
        match place {
            Place::First => self.thread().inbox.completion = None,
            Place::Entry(entry) => self.works.destroy(entry),
        }
        self.completions = self.completions.wrapping_sub(1);
    }
}
