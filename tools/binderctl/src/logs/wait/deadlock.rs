// SPDX-License-Identifier: GPL-2.0

//! Finds, in the classic files, the calls that can never be answered.
//!
//! A call that is being handled waits for its handler's own call, and a queued call waits for any
//! one thread of its pool. So all that can end is marked first, and what is left is deadlocked.

use std::collections::HashMap;

use super::Call;
use crate::{logs::party::Pid, name::Name};

/// The threads that take the calls of one process on one device.
pub(super) struct Pool {
    /// For each thread, the id of the call that it waits for.
    pub awaited: Vec<Option<u64>>,
    /// Without loopers, the threads may be only callers, and nothing need wait for them.
    pub has_loopers: bool,
    /// Whether the file is known to list every such thread.
    pub is_complete: bool,
}

/// Gives each queued call whose pool is blocked the call that it waits for, and marks deadlocks.
/// A call that is younger than `settled_ms` may still get a new thread.
pub(super) fn link_and_mark(
    calls: &mut [Call],
    pools: &HashMap<(Pid, Name), Pool>,
    settled_ms: u64,
) {
    let pool_of = |call: &Call| {
        pools.get_key_value(&(call.transaction.to.pid, call.transaction.context.clone()))
    };
    let may_be_stuck = stuck(calls, pools, |_| true);
    let is_certain = |call: &Call| {
        call.transaction.age_ms >= Some(settled_ms)
            && pool_of(call).is_some_and(|(_, pool)| pool.is_complete)
    };
    let is_stuck = stuck(calls, pools, is_certain);
    for (place, call) in calls.iter_mut().enumerate() {
        call.is_deadlocked = is_stuck[place];
        let Some((_, pool)) = pool_of(call).filter(|_| call.is_starved) else { continue };
        if pool.awaited.iter().all(Option::is_some) && (pool.has_loopers || may_be_stuck[place]) {
            call.next_id = pool.awaited.first().copied().flatten();
        }
    }
}

/// Says for each call whether it can never end, if a queued one can when it is not `is_trusted`.
fn stuck(
    calls: &[Call],
    pools: &HashMap<(Pid, Name), Pool>,
    is_trusted: impl Fn(&Call) -> bool,
) -> Vec<bool> {
    // The calls are numbered first, and then the pools.
    let places: HashMap<_, _> =
        (0..).zip(calls).map(|(place, call)| (call.transaction.id, place)).collect();
    let pool_places: HashMap<_, _> = pools.keys().zip(calls.len()..).collect();
    let (mut waiters, mut can_end) = (vec![Vec::new(); calls.len() + pools.len()], Vec::new());
    let mut waits_for = |waiter: usize, awaited: Option<&usize>| match awaited {
        Some(&awaited) => waiters[awaited].push(waiter),
        None => can_end.push(waiter),
    };
    for (place, call) in calls.iter().enumerate() {
        let pool = (call.transaction.to.pid, call.transaction.context.clone());
        match call.is_starved {
            true => waits_for(place, pool_places.get(&pool).filter(|_| is_trusted(call))),
            false => waits_for(place, call.next_id.and_then(|id| places.get(&id))),
        }
    }
    for (key, pool) in pools {
        let awaited = if pool.awaited.is_empty() { &[None] } else { &pool.awaited[..] };
        awaited
            .iter()
            .for_each(|id| waits_for(pool_places[key], id.and_then(|id| places.get(&id))));
    }
    let mut is_stuck = vec![true; waiters.len()];
    while let Some(place) = can_end.pop() {
        is_stuck[place] = false;
        can_end.append(&mut waiters[place]);
    }
    is_stuck
}
