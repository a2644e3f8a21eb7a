// SPDX-License-Identifier: GPL-2.0

//! The marking of deadlocks, against letting every call end that can.

use std::cell::Cell;

use proptest::{collection::vec, prelude::*};

use super::for_all;
use crate::{
    debug::deadlock::{Analysis, Call, Graph, Location, Pool},
    defs::Pid,
    sys::heap::{with_allocations, NoMemory},
};

const THREADS: Pid = 6;
const POOLS: usize = 3;

/// A snapshot is taken one process at a time, so it need not be a state that ever was.
#[derive(Debug)]
struct Snapshot {
    /// In the order of sending: the caller, and the thread that has it or else the pool.
    calls: Vec<(Pid, Option<Pid>, usize)>,
    /// Their threads, and whether they are exhausted.
    pools: Vec<(Vec<Pid>, bool)>,
}

fn snapshots() -> impl Strategy<Value = Snapshot> {
    let calls = vec((0..THREADS, prop::option::weighted(0.6, 0..THREADS), 0..POOLS), 0..20);
    let pools = vec((vec(0..THREADS, 0..3), prop::bool::weighted(0.8)), POOLS);
    (calls, pools).prop_map(|(calls, pools)| Snapshot { calls, pools })
}

impl Snapshot {
    fn analyse(&self, allocations: usize) -> Result<Analysis<usize>, NoMemory> {
        let mut graph = Graph::new();
        for (detail, &(caller, handler, pool)) in self.calls.iter().enumerate().rev() {
            let location = handler.map_or(Location::Pool(pool), Location::Thread);
            let start_time = detail as u64;
            graph.calls.push(Call {
                caller,
                start_time,
                held_since: start_time,
                location,
                detail,
            })?;
        }
        for &(ref threads, is_exhausted) in &self.pools {
            let first = graph.servers.len();
            threads.iter().try_for_each(|&thread| graph.servers.push(thread))?;
            graph.pools.push(Pool { servers: first..graph.servers.len(), is_exhausted })?;
        }
        with_allocations(allocations, || graph.analyse(|| Ok(())))
    }

    fn first_call(&self, thread: Pid, from: usize) -> Option<usize> {
        (from..self.calls.len()).find(|&call| self.calls[call].0 == thread)
    }

    fn next(&self, call: usize) -> Option<usize> {
        self.first_call(self.calls[call].1?, call + 1)
    }

    fn calls_that_end(&self) -> Vec<bool> {
        let mut ends = vec![false; self.calls.len()];
        for call in (0..ends.len()).cycle().take(ends.len().pow(2)) {
            let gets_free =
                |thread, from| self.first_call(thread, from).is_none_or(|call| ends[call]);
            let (_, handler, pool) = self.calls[call];
            let (threads, is_exhausted) = &self.pools[pool];
            ends[call] = match handler {
                Some(thread) => gets_free(thread, call + 1),
                None => {
                    !is_exhausted
                        || threads.is_empty()
                        || threads.iter().any(|&it| gets_free(it, 0))
                }
            };
        }
        ends
    }
}

#[test]
fn exactly_the_calls_that_can_never_end_are_marked() {
    let marked = Cell::new(0);
    for_all(1500, snapshots(), |snapshot| {
        let (analysis, ends) = (snapshot.analyse(usize::MAX).unwrap(), snapshot.calls_that_end());
        let original = |position: usize| analysis.calls[position].detail;
        assert_eq!(analysis.calls.len(), ends.len());
        for position in 0..ends.len() {
            let chain =
                std::iter::successors(Some(original(position)), |&call| snapshot.next(call));
            assert_eq!(analysis.next(position).map(original), chain.clone().nth(1));
            assert_eq!(Some(original(analysis.end(position))), chain.last());
            assert_eq!(analysis.is_deadlocked(position), !ends[original(position)]);
            marked.set(marked.get() + u32::from(analysis.is_deadlocked(position)));
        }
    });
    assert!(marked.get() > 500, "the inputs have few deadlocks");
}

#[test]
fn without_memory_there_is_an_error_and_no_wrong_answer() {
    for_all(300, (snapshots(), 0..10usize), |(snapshot, allocations)| {
        let stuck = snapshot.calls_that_end().iter().filter(|&&ends| !ends).count();
        match snapshot.analyse(allocations) {
            Ok(it) => assert_eq!(
                (0..it.calls.len()).filter(|&call| it.is_deadlocked(call)).count(),
                stuck
            ),
            Err(NoMemory) => assert!(allocations < 9),
        }
    });
}
