// SPDX-License-Identifier: GPL-2.0

//! A reader's loops over the tables of a process.
//!
//! Each drops the lock now and then, and ends with an error on a fatal signal.

use core::fmt;

use crate::{
    collections::Id,
    process::{try_for_each, Guard, Inner},
    sys::{
        heap::{NoMemory, Vec},
        task, wait,
    },
    thread::todo::{TodoList, Work},
};

impl From<NoMemory> for fmt::Error {
    fn from(_: NoMemory) -> Self {
        Self
    }
}

fn check_signal() -> fmt::Result {
    match task::fatal_signal_pending() {
        true => Err(fmt::Error),
        false => Ok(()),
    }
}

/// Ends one turn of a long loop that holds no lock.
pub(super) fn step_unlocked() -> fmt::Result {
    wait::cond_resched();
    check_signal()
}

/// Ends one turn of a long loop.
pub(super) fn step(guard: &mut Guard<'_>) -> fmt::Result {
    guard.cond_resched_lock();
    check_signal()
}

/// Appends to one of the reader's own vectors, and drops the lock if that has to grow.
pub(super) fn push<T>(guard: &mut Guard<'_>, values: &mut Vec<T>, value: T) -> fmt::Result {
    if let Err(value) = values.push_within_capacity(value) {
        guard.unlocked(|| values.push(value))?;
    }
    Ok(())
}

/// Visits each object that `after` steps to.
pub(super) fn each<'a, T>(
    guard: &mut Guard<'a>,
    after: impl Fn(&Inner, Option<Id<T>>) -> Option<Id<T>>,
    mut visit: impl FnMut(&mut Guard<'a>, Id<T>) -> fmt::Result,
) -> fmt::Result {
    try_for_each(guard, after, |guard, id| {
        check_signal()?;
        visit(guard, id)
    })
}

/// Adds up a figure of each object that `after` steps to.
pub(super) fn sum<T>(
    guard: &mut Guard<'_>,
    after: impl Fn(&Inner, Option<Id<T>>) -> Option<Id<T>>,
    figure: impl Fn(&Inner, Id<T>) -> u64,
) -> Result<u64, fmt::Error> {
    let mut sum = 0;
    each(guard, after, |guard, id| {
        sum += figure(guard, id);
        Ok(())
    })?;
    Ok(sum)
}

/// Visits the work in a list. Stops early if the work that it has come to is read meanwhile.
pub(super) fn each_work(
    guard: &mut Guard<'_>,
    list: TodoList,
    mut visit: impl FnMut(&Guard<'_>, Work) -> fmt::Result,
) -> fmt::Result {
    let mut next = guard.first_work(list);
    // Senders could otherwise keep the loop going for ever.
    for _ in 0..guard.object_count() {
        let Some(work) = next else {
            break;
        };
        visit(guard, work)?;
        step(guard)?;
        // A oneway call that has been let through is now in another list.
        if let (TodoList::Async(node), Work::Transaction(call)) = (list, work) {
            let node = guard.nodes.get(node);
            if node.is_none_or(|node| node.async_transaction == Some(call)) {
                break;
            }
        }
        next = guard.work_after(work);
    }
    Ok(())
}

/// Counts the transactions in a list.
pub(super) fn count_transactions(
    guard: &mut Guard<'_>,
    list: TodoList,
) -> Result<usize, fmt::Error> {
    let mut count = 0;
    each_work(guard, list, |_, work| {
        count += usize::from(matches!(work, Work::Transaction(_)));
        Ok(())
    })?;
    Ok(count)
}
