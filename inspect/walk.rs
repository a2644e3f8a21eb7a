// SPDX-License-Identifier: GPL-2.0

//! A reader's loops over the tables of a process. Each drops the lock now and then, and ends with
//! an error on a fatal signal.

use core::fmt;

use crate::{
    node::NodeId,
    process::{Locked, State},
    sys::{
        heap::{NoMemory, Vec},
        task, wait,
    },
    table::{Id, Queue},
    thread::work::Work,
};

impl From<NoMemory> for fmt::Error {
    fn from(_: NoMemory) -> Self {
        Self
    }
}

fn unless_killed() -> fmt::Result {
    (!task::fatal_signal_pending())
        .then_some(())
        .ok_or(fmt::Error)
}

/// For each turn of a long loop that holds no lock.
pub(super) fn pace() -> fmt::Result {
    wait::cond_resched();
    unless_killed()
}

impl Locked<'_> {
    /// Adds to a reader's notes.
    pub(super) fn note<T>(&mut self, notes: &mut Vec<T>, value: T) -> fmt::Result {
        Ok(notes
            .push_within_capacity(value)
            .or_else(|value| self.unlocked(|| notes.push(value)))?)
    }

    /// For each turn of a long loop.
    pub(super) fn step(&mut self) -> fmt::Result {
        self.pace();
        unless_killed()
    }

    /// Visits each entry that `after` steps to.
    pub(super) fn visit<T>(
        &mut self,
        after: impl Fn(&State, Option<Id<T>>) -> Option<Id<T>>,
        mut visit: impl FnMut(&mut Self, Id<T>) -> fmt::Result,
    ) -> fmt::Result {
        self.try_for_each(after, |process, id| {
            unless_killed().and_then(|()| visit(process, id))
        })
    }

    /// Adds up a figure of each entry that `after` steps to.
    pub(super) fn sum<T>(
        &mut self,
        after: impl Fn(&State, Option<Id<T>>) -> Option<Id<T>>,
        figure: impl Fn(&State, Id<T>) -> u64,
    ) -> Result<u64, fmt::Error> {
        let mut sum = 0u64;
        self.visit(after, |process, id| {
            sum = sum.saturating_add(figure(process, id));
            Ok(())
        })?;
        Ok(sum)
    }

    /// Visits the work in a queue. Stops if the entry that it had come to is read meanwhile.
    pub(super) fn walk(
        &mut self,
        queue: Queue<Work>,
        mut visit: impl FnMut(&Self, Work) -> fmt::Result,
    ) -> fmt::Result {
        let mut next = self.works.front(queue);
        // Senders could otherwise keep the walk going for ever.
        for _ in 0..self.works.len() {
            // An entry that has moved leads to the head of another queue.
            let Some(entry) = next.filter(|&entry| self.works[entry] != Work::Nothing) else {
                break;
            };
            let work = self.works[entry];
            visit(self, work)?;
            self.step()?;
            let same =
                Some(Id::at(entry.index())).filter(|&id| self.works.get_queued(id) == Some(work));
            next = same.and_then(|entry| self.works.behind(queue, entry));
        }
        Ok(())
    }

    /// Likewise for the oneway calls that wait behind the one that `node` has let through.
    pub(super) fn walk_line(
        &mut self,
        node: NodeId,
        mut visit: impl FnMut(&Self, Work) -> fmt::Result,
    ) -> fmt::Result {
        let first = self.nodes[node].oneway.first();
        let mut next = first.and_then(|first| self.buffers[first].next_oneway);
        for _ in 0..self.buffers.len() {
            let Some(call) = next else {
                break;
            };
            let id = self.buffers[call].header.id;
            visit(self, Work::Oneway(call))?;
            self.step()?;
            let same = self.buffers.get(call).filter(|call| call.header.id == id);
            next = same.and_then(|call| call.next_oneway);
        }
        Ok(())
    }

    pub(super) fn count_in(
        &mut self,
        queue: Queue<Work>,
        counts: impl Fn(Work) -> bool,
    ) -> Result<usize, fmt::Error> {
        let mut count = 0;
        self.walk(queue, |_, work| {
            count += usize::from(counts(work));
            Ok(())
        })?;
        Ok(count)
    }
}
