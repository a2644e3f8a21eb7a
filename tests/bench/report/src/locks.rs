// SPDX-License-Identifier: GPL-2.0

//! For how long the driver holds each of its locks. Every number is per operation.

use crate::profile::{ranked, takes_a_lock};
use crate::trace::{Function, Origin, Trace};
use std::collections::{HashMap, HashSet};

/// From taking a lock to releasing it.
struct Hold<'a> {
    lock: u64,
    taker: &'a Function,
    instructions: f64,
}

/// A lock is taken by a store in a locking function, and released by the next store to it.
fn holds(trace: &Trace) -> Vec<Hold> {
    let mut held = HashMap::new();
    let mut holds = Vec::new();
    for store in &trace.stores {
        let is_taking = takes_a_lock(&store.function);
        if let Some((taker, since)) = held.remove(&store.target) {
            assert!(!is_taking, "the trace lacks a release before {}", store.function.name);
            let instructions = (store.clock - since) as f64 / trace.operations;
            holds.push(Hold { lock: store.target, taker, instructions });
        } else if is_taking {
            let taker = store.callers.iter().find(|caller| !takes_a_lock(caller));
            if let Some(taker) = taker.filter(|taker| taker.origin == Origin::Driver) {
                held.insert(store.target, (&**taker, store.clock));
            }
        }
    }
    holds
}

fn longest_first(holds: &[Hold]) -> Vec<(u64, f64)> {
    ranked(holds.iter().map(|hold| (hold.lock, hold.instructions)))
}

pub fn print_all(trace: &Trace) {
    let holds = holds(trace);
    println!("instructions   holds  lock, and who takes it");
    for (lock, instructions) in longest_first(&holds) {
        let holds = || holds.iter().filter(|hold| hold.lock == lock);
        println!("{instructions:12.0} {:7.1}  {lock:x}", holds().count() as f64 / trace.operations);
        for (taker, instructions) in ranked(holds().map(|hold| (hold.taker, hold.instructions))) {
            let count = holds().filter(|hold| hold.taker == taker).count() as f64;
            println!("{instructions:12.0} {:7.1}      {}", count / trace.operations, taker.name);
        }
    }
}

/// Of the locks that two clients of one server both need, the one that is held for longest. In the
/// form of binder-bench's own figures.
pub fn print_bottleneck(one_client: &Trace, another: &Trace) {
    let needed_by_other: HashSet<u64> = holds(another).iter().map(|hold| hold.lock).collect();
    let mut holds = holds(one_client);
    holds.retain(|hold| needed_by_other.contains(&hold.lock));
    let &(lock, instructions) = longest_first(&holds).first().expect("they share no lock");
    let count = holds.iter().filter(|hold| hold.lock == lock).count() as f64;
    println!("lock/holds {}", count / one_client.operations);
    println!("lock/instructions {instructions}");
    println!("lock/calls-per-second {}", (1e9 / instructions / 1e3).round() * 1e3);
}
