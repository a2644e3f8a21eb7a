// SPDX-License-Identifier: GPL-2.0

//! Lists of processes. The driver has one of all, and each binderfs with logs one of its own.

use core::cmp::Reverse;

use super::Process;
use crate::{
    defs::Pid,
    record::counters::Counters,
    sys::{
        heap::{RBTree, RBTreeNode, RBTreeNodeReservation},
        prelude::*,
        task, wait,
    },
};

/// Orders the processes by pid, and those of one pid from the newest to the oldest.
pub(crate) type Key = (Pid, Reverse<u64>);

type Entry<T> = (Arc<Process>, T);

/// The memory for one entry of a [`Registry`], which is allocated before its lock is taken.
pub(super) type EntryReservation<T> = RBTreeNodeReservation<Key, Entry<T>>;

/// Has each process, with a `T`, from its open until nobody holds anything of it after its release.
pub(super) struct Registry<T> {
    processes: RBTree<Key, Entry<T>>,
    /// This sums up the counters of the processes that have been removed.
    pub(super) past_counters: Counters,
}

fn key(process: &Process) -> Key {
    (process.pid, Reverse(process.serial))
}

impl<T> Registry<T> {
    pub(super) fn new() -> Self {
        Self {
            processes: RBTree::new(),
            past_counters: Counters::default(),
        }
    }

    pub(super) fn insert(&mut self, memory: EntryReservation<T>, process: &Arc<Process>, value: T) {
        let node = memory.into_node(key(process), (process.clone(), value));
        self.processes.insert(node);
    }

    /// Removes a process, unless that has been done. The caller drops the result without the lock.
    pub(super) fn remove(
        &mut self,
        process: &Process,
        counters: &Counters,
    ) -> Option<RBTreeNode<Key, Entry<T>>> {
        let node = self.processes.remove_node(&key(process))?;
        self.past_counters.add(counters);
        Some(node)
    }

    pub(super) fn get(&self, pid: Pid, serial: u64) -> Option<&Entry<T>> {
        self.processes.get(&(pid, Reverse(serial)))
    }

    /// Returns what `view` makes of the first entry from `key` on.
    pub(super) fn lower_bound<R>(
        &mut self,
        key: Key,
        view: impl FnOnce(&Arc<Process>, &T) -> R,
    ) -> Option<R> {
        let cursor = self.processes.cursor_lower_bound(&key)?;
        let (_, (process, value)) = cursor.current();
        Some(view(process, value))
    }
}

/// Returns the key from which the processes of `pid` are found.
pub(super) fn first_key_of(pid: Pid) -> Key {
    (pid, Reverse(u64::MAX))
}

/// The owner of a [`Registry`] and of its lock.
pub(crate) trait ProcList {
    fn lower_bound(&self, key: Key) -> Option<Arc<Process>>;
}

/// An iterator over a [`ProcList`] that holds no lock between two steps.
pub(crate) struct Processes<'a> {
    list: &'a dyn ProcList,
    next: Key,
    last_pid: Pid,
    is_killable: bool,
}

impl<'a> Processes<'a> {
    pub(crate) fn all(list: &'a dyn ProcList) -> Self {
        Self {
            last_pid: Pid::MAX,
            ..Self::of_pid(list, 0)
        }
    }

    /// Iterates over the processes with this pid, the newest first. Some may be dead, or belong to
    /// an earlier thread group that had the pid.
    pub(crate) fn of_pid(list: &'a dyn ProcList, pid: Pid) -> Self {
        Self {
            list,
            next: first_key_of(pid),
            last_pid: pid,
            is_killable: false,
        }
    }

    /// Makes the iteration end early if the current task has a fatal signal.
    pub(crate) fn killable(self) -> Self {
        Self {
            is_killable: true,
            ..self
        }
    }
}

impl Iterator for Processes<'_> {
    type Item = Arc<Process>;

    fn next(&mut self) -> Option<Arc<Process>> {
        wait::cond_resched();
        if self.is_killable && task::fatal_signal_pending() {
            return None;
        }
        let process = self.list.lower_bound(self.next)?;
        self.next = (process.pid, Reverse(process.serial - 1));
        (process.pid <= self.last_pid).then_some(process)
    }
}
