// SPDX-License-Identifier: GPL-2.0

//! Arranges blocked calls in trees, each under the call that it waits for.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap, HashSet},
};

use super::MinAge;
use crate::{
    logs::{
        party::{Pid, RunState},
        wait::{Call, Caller},
    },
    name::Name,
};

/// Calls are named by their places in the list.
pub struct Forest {
    /// The worst comes first.
    pub trees: Vec<Tree>,
    /// For each call, those that wait for it, the oldest first.
    waiters: Vec<Vec<usize>>,
    /// For each call whose handler seems to wait for a lock, the thread that seems to hold it.
    pub lock_holders: HashMap<usize, Pid>,
}

pub struct Tree {
    /// The calls that wait for no other, the oldest first. All are to one process.
    pub roots: Vec<usize>,
    /// Calls that wait for each other. The tree then has one of them as its root.
    pub cycle: Vec<usize>,
}

impl Forest {
    pub fn new(calls: &[Call], min_age: MinAge) -> Self {
        let mut awaited = awaited_by_handlers(calls);
        unlink_young(calls, &mut awaited, min_age);
        let lock_holders = link_lock_waiters(calls, &mut awaited, min_age);
        link_starved(calls, &mut awaited);
        let cycles = cut_cycles(&mut awaited);
        let in_cycles: HashSet<_> = cycles.iter().flatten().copied().collect();

        let mut by_age: Vec<_> = (0..calls.len()).collect();
        by_age.sort_by_key(|&call| Reverse(calls[call].transaction.age_ms));
        let mut waiters = vec![Vec::new(); calls.len()];
        let mut roots: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for call in by_age {
            let to = &calls[call].transaction.to;
            match awaited[call] {
                Some(awaited) => waiters[awaited].push(call),
                None if in_cycles.contains(&call) => {}
                None => roots.entry((to.pid, &to.name)).or_default().push(call),
            }
        }
        let cycles = cycles.into_iter().map(|cycle| Tree { roots: vec![cycle[0]], cycle });
        let others = roots.into_values().map(|roots| Tree { roots, cycle: Vec::new() });
        let mut trees: Vec<_> = cycles.chain(others).collect();
        trees.sort_by_key(|tree| {
            let Call { transaction, is_deadlocked, .. } = &calls[tree.roots[0]];
            let is_halted = transaction.to.state != RunState::Running;
            Reverse((*is_deadlocked, !tree.cycle.is_empty(), is_halted, transaction.age_ms))
        });
        Self { trees, waiters, lock_holders }
    }

    /// Each call of the tree, before those that wait for it.
    pub fn walk<'a>(&'a self, tree: &Tree) -> impl Iterator<Item = Step> + 'a {
        let steps = |calls: &[usize], awaited, depth| -> Vec<Step> {
            let step = |(place, &call)| Step { call, awaited, depth, is_last: place == 0 };
            calls.iter().rev().enumerate().map(step).collect()
        };
        let mut stack = steps(&tree.roots, None, 0);
        std::iter::from_fn(move || {
            let step = stack.pop()?;
            stack.extend(steps(&self.waiters[step.call], Some(step.call), step.depth + 1));
            Some(step)
        })
    }
}

pub struct Step {
    pub call: usize,
    pub awaited: Option<usize>,
    pub depth: usize,
    /// Of those that wait for the same.
    pub is_last: bool,
}

/// Returns, for each call, the one that the logs say it waits for.
fn awaited_by_handlers(calls: &[Call]) -> Vec<Option<usize>> {
    let places = || calls.iter().enumerate();
    let by_id: HashMap<_, _> = places().map(|(place, call)| (call.transaction.id, place)).collect();
    let by_chain: HashMap<_, _> = places().map(|(place, call)| (&call.chain[..], place)).collect();
    let awaited = |(place, call): (usize, &Call)| {
        let next = match (call.next_id, &call.chain[..]) {
            (Some(id), _) => by_id.get(&id),
            // The first release of the driver has only the chain.
            (None, [_, rest @ ..]) if rest.len() > 1 => by_chain.get(rest),
            (None, _) => None,
        };
        next.copied().filter(|&next| next != place || call.is_starved)
    };
    places().map(awaited).collect()
}

/// A handler that has taken long is not excused by a call that it made a moment ago.
fn unlink_young(calls: &[Call], awaited: &mut [Option<usize>], min_age: MinAge) {
    let is_passing = |next: &Call| {
        let is_stuck = next.is_deadlocked || next.transaction.to.state != RunState::Running;
        !min_age.is_reached(next.transaction.age_ms) && !is_stuck
    };
    for (call, awaited) in calls.iter().zip(awaited) {
        awaited.take_if(|next| min_age.is_reached(call.stay_ms()) && is_passing(&calls[*next]));
    }
}

/// A handler that waits on a futex is taken to wait for the oldest call that is stuck in its process
/// in another way. If that call's thread waits for a call of its own, so does this handler.
fn link_lock_waiters(
    calls: &[Call],
    awaited: &mut [Option<usize>],
    min_age: MinAge,
) -> HashMap<usize, Pid> {
    // For each process: how long a thread has been stuck, the thread, and what it waits for.
    let mut stuck: HashMap<Pid, Vec<_>> = HashMap::new();
    for (place, call) in
        calls.iter().enumerate().filter(|(_, call)| min_age.is_reached(call.stay_ms()))
    {
        let (from, to) = (&call.transaction.from, &call.transaction.to);
        if !call.is_queued && !to.thread.waits_on_futex() {
            stuck.entry(to.pid).or_default().push((call.stay_ms(), to.tid, awaited[place]));
        }
        if call.caller == Caller::Waiting {
            stuck.entry(from.pid).or_default().push((
                call.transaction.age_ms,
                from.tid,
                Some(place),
            ));
        }
    }
    let mut holders = HashMap::new();
    for (place, call) in calls.iter().enumerate().filter(|(_, call)| !call.is_queued) {
        let to = &call.transaction.to;
        if !to.thread.waits_on_futex() || awaited[place].is_some() {
            continue;
        }
        let others = stuck.get(&to.pid).into_iter().flatten();
        let older = others.filter(|other| {
            other.0 >= call.stay_ms() && other.1 != to.tid && other.2 != Some(place)
        });
        if let Some(&(_, holder, next)) = older.max_by_key(|other| other.0) {
            holders.insert(place, holder);
            awaited[place] = next;
        }
    }
    holders
}

/// A call that finds no free thread waits for whatever those threads wait for, if they all do.
fn link_starved(calls: &[Call], awaited: &mut [Option<usize>]) {
    let mut by_pool: HashMap<(Pid, &Name), Option<usize>> = HashMap::new();
    let mut deadlocked_by_caller: HashMap<Pid, usize> = HashMap::new();
    for (place, call) in calls.iter().enumerate() {
        let transaction = &call.transaction;
        if !call.is_queued {
            let first =
                by_pool.entry((transaction.to.pid, &transaction.context)).or_insert(awaited[place]);
            *first = awaited[place].and(*first);
        }
        // Only the driver knows whether a thread that has no call is one of the pool.
        if call.is_deadlocked && call.caller == Caller::Waiting {
            deadlocked_by_caller.entry(transaction.from.pid).or_insert(place);
        }
    }
    for (call, awaited) in calls.iter().zip(awaited).filter(|(call, _)| call.is_starved) {
        let to = &call.transaction.to;
        if to.state != RunState::Running {
            *awaited = None;
        } else if awaited.is_none() && to.pid != 0 {
            let by_handler = by_pool.get(&(to.pid, &call.transaction.context)).copied();
            let by_any = deadlocked_by_caller.get(&to.pid).filter(|_| call.is_deadlocked);
            *awaited = by_handler.unwrap_or(by_any.copied());
        }
    }
}

/// Returns each cycle. Its first call then waits for no other.
fn cut_cycles(awaited: &mut [Option<usize>]) -> Vec<Vec<usize>> {
    let (mut cycles, mut found_from) = (Vec::new(), vec![None; awaited.len()]);
    for start in 0..awaited.len() {
        let (mut path, mut next) = (Vec::new(), Some(start));
        while let Some(call) = next.filter(|&call| found_from[call].is_none()) {
            found_from[call] = Some(start);
            path.push(call);
            next = awaited[call];
        }
        if let Some(place) = path.iter().position(|&call| Some(call) == next) {
            awaited[path[place]] = None;
            cycles.push(path.split_off(place));
        }
    }
    cycles
}
