// SPDX-License-Identifier: GPL-2.0

//! The coming and going of threads.

use core::mem;

use super::{
    hint_for, key,
    work::{Work, WorkId},
    Current, Inbox, Thread, ThreadId,
};
use crate::{
    defs::{limits::Limit, Kind},
    process::{Locked, Purpose, State},
    record::{counters::Counted, failure::Cause, log},
    sys::{pid::PidRef, prelude::*, task::Task},
    table::Verdict,
};

/// More than one, so that the search for vanished threads that pin a task overtakes their making.
const EXAMINED_PER_NEW_THREAD: usize = 4;

impl Current<'_> {
    /// `BINDER_THREAD_EXIT`.
    pub(crate) fn exit(mut self) {
        debug!(Threads, "{} has left", log::current());
        self.locked.remove_thread(self.me);
        self.shrink_tables();
    }
}

impl Locked<'_> {
    /// For the current task, if its hint was wrong.
    #[inline(never)]
    pub(super) fn find_or_add_thread(&mut self, task: &Task) -> Result<ThreadId> {
        let thread = match self.threads.find(key(task)) {
            Some(thread) => thread,
            None => self.add_thread(task)?,
        };
        *hint_for(task, &mut self.threads.hints) = thread.index() as u16;
        self.threads.table[thread].keep_task(task);
        Ok(thread)
    }

    #[cold]
    fn add_thread(&mut self, task: &Task) -> Result<ThreadId, Cause> {
        let count = self.threads.len();
        match Limit::Threads.admit(count) {
            Ok(()) => {
                self.remove_vanished(count.min(EXAMINED_PER_NEW_THREAD), |it| it.task.is_some())
            }
            Err(_) => self.remove_vanished(count, |_| true),
        }
        while self.make_room(Purpose::Own, |state| state.threads.table.room(), 1)?
            || self.make_room(Purpose::Own, |state| state.works.room(), 2)?
        {}
        Limit::Threads.admit(self.threads.len())?;
        let thread = self.threads.table.claim(key(task))?;
        self.threads.table[thread] = Thread {
            identity: Some(PidRef::of(task)),
            tid: task.pid(),
            inbox: Inbox::new(self.works.create_queue()?),
            error_entry: self.works.create(Work::Nothing)?,
            must_return: true,
            ..Thread::default()
        };
        self.counters.created(Counted::Thread);
        Ok(thread)
    }

    pub(crate) fn shrink_threads(&mut self) {
        self.shrink(|state| state.threads.table.room());
    }

    /// Threads may end without telling the driver. Looks at the next `count`, going round.
    fn remove_vanished(&mut self, count: usize, matters: fn(&Thread) -> bool) {
        for _ in 0..count {
            let threads = &mut self.threads;
            threads.last_examined = threads
                .after(threads.last_examined)
                .or_else(|| threads.after(None));
            let has_vanished = |&id: &ThreadId| {
                matters(&threads[id])
                    && threads[id]
                        .identity
                        .as_ref()
                        .is_some_and(PidRef::has_exited)
            };
            if let Some(thread) = threads.last_examined.filter(has_vanished) {
                self.remove_thread(thread);
            }
            self.pace();
        }
    }

    pub(crate) fn remove_all_threads(&mut self) {
        self.threads.table.forget_order();
        self.for_each(|state, last| state.threads.after(last), Self::remove_thread);
        let table = mem::take(&mut self.threads.table);
        self.unlocked(|| drop(table));
    }

    /// Leaves to the other threads whatever they can do in its place.
    fn remove_thread(&mut self, thread: ThreadId) {
        // All that others could reach it by goes before the lock is first dropped.
        let thread = self.threads.table.remove(thread);
        self.works.destroy(thread.error_entry);
        thread
            .spare_entry
            .into_iter()
            .for_each(|entry| self.works.destroy(entry));
        let (inbox, is_in_call) = (&thread.inbox, thread.top.is_some());
        if inbox.completion.is_some() {
            self.threads.completions.one_less();
        }
        if let Some(message) = inbox.message {
            let entry = self.entry_for(message);
            entry
                .into_iter()
                .for_each(|entry| self.works.push_front(inbox.rest(), entry));
        }
        self.orphan_stack(thread.top);

        while let Some(entry) = self.works.front(inbox.rest()) {
            self.hand_on(entry, is_in_call);
            self.pace();
        }
        self.works.destroy_queue(inbox.rest());
        self.unlocked(|| thread.repay());
    }

    /// Disposes of work that a thread has left unread.
    fn hand_on(&mut self, entry: WorkId, was_in_call: bool) {
        match self.works[entry] {
            // A thread that is in a call only gets calls that nobody else may take.
            Work::Message(buffer)
                if was_in_call || self.buffers[buffer].header.kind == Kind::Reply =>
            {
                self.works.destroy(entry);
                self.discard(buffer, Cause::Died);
            }
            Work::Message(buffer) | Work::Oneway(buffer) => self.take_back(buffer, entry),
            Work::Node(_) => self.queue_for_process(entry),
            Work::Notice(notice) => self.remove_notice(notice),
            Work::Completion(_) => {
                self.threads.completions.one_less();
                self.works.destroy(entry);
            }
            _ => self.works.destroy(entry),
        }
    }
}

impl State {
    pub(crate) fn verify_threads(&self) -> Verdict {
        self.threads.verify()?;
        self.threads.verify_idle()?;
        self.verify_completions()
    }
}
