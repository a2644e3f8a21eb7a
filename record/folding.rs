// SPDX-License-Identifier: GPL-2.0

//! A log in which a record takes the place of an earlier one that it repeats.

use core::{fmt, mem};

use super::{head::Head, ring::Ring};
use crate::{
    defs::Pid,
    sys::{
        heap::{NoMemory, Vec},
        pid::PidRef,
        prelude::*,
    },
};

/// A record of a [`FoldingLog`]. Its text is one line, without the line's end.
pub(crate) trait Record: Copy + Default + Unpin + fmt::Display {
    /// Returns every pid and tid that it has, which must be at most [`PIDS`].
    fn pids(&mut self) -> impl Iterator<Item = &mut Pid>;

    /// Returns the pids of the processes that the call's data belongs to.
    fn parties(&self) -> [Pid; 2];

    /// Returns the position of the record whose place it is to take. Otherwise that is the oldest.
    fn choose_place<'a>(&self, others: impl Iterator<Item = &'a Self> + Clone) -> Option<usize>
    where
        Self: 'a;

    /// Takes over the count of `old`, if it repeats that. Returns whether it now describes `old`'s
    /// transaction in place of its own.
    fn fold(&mut self, old: &Self) -> bool;
}

const PIDS: usize = 9;

/// Has a reference for each of [`Record::pids`], so that they can be translated after the tasks
/// are gone.
type PidRefs = [Option<PidRef>; PIDS];

#[derive(Default)]
struct Entry<R> {
    record: R,
    head: Head,
    /// An entry has these if a reader is to see the pids of its own namespace.
    pid_refs: Option<PidRefs>,
}

pub(crate) struct FoldingLog<R, const N: usize>(Ring<Entry<R>, N>);

impl<R: Record, const N: usize> FoldingLog<R, N> {
    pub(super) fn new() -> Result<Self> {
        Ring::new().map(Self)
    }

    /// Adds a record, and leaves it as it was stored.
    pub(crate) fn add(&self, record: &mut R, head: &Head) {
        self.insert(record, head, None);
    }

    /// Adds a record whose pids are translated for each reader's pid namespace.
    pub(crate) fn add_local(
        &self,
        mut record: R,
        head: &Head,
        find_pid: impl Fn(Pid) -> Option<PidRef>,
    ) {
        let mut pid_refs = PidRefs::default();
        for (pid_ref, &mut pid) in pid_refs.iter_mut().zip(record.pids()) {
            *pid_ref = find_pid(pid);
        }
        self.insert(&mut record, head, Some(pid_refs));
    }

    /// The pids that are not kept are dropped without the lock.
    fn insert(&self, new: &mut R, head: &Head, mut pid_refs: Option<PidRefs>) {
        let like = *new;
        self.0.overwrite(
            |entries| like.choose_place(entries.iter().map(|entry| &entry.record)),
            |entry| {
                if !new.fold(&entry.record) {
                    entry.head = *head;
                    mem::swap(&mut entry.pid_refs, &mut pid_refs);
                }
                entry.record = *new;
            },
        );
    }

    /// Returns the records as the current task is to see them, the oldest first. A record has no
    /// head if one of its parties is outside that task's pid namespace.
    pub(crate) fn records(&self) -> Result<Vec<(R, Head)>, NoMemory> {
        self.0.copy(|entry| {
            let mut record = entry.record;
            for (pid, pid_ref) in record.pids().zip(entry.pid_refs.iter().flatten()) {
                *pid = pid_ref.as_ref().map_or(0, PidRef::vnr);
            }
            let mut parties = entry.record.parties().into_iter().zip(record.parties());
            match parties.any(|(pid, visible)| pid != 0 && visible == 0) {
                true => (record, Head::default()),
                false => (record, entry.head),
            }
        })
    }
}
