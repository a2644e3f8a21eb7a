// SPDX-License-Identifier: GPL-2.0

//! Which blocked calls wait for which, and which of them can never end.
//!
//! A call that a thread holds waits for the call that this thread made next. That leads forwards in
//! time, so a chain has an end. A cycle needs a call that is queued for a pool, all of whose
//! threads are in chains that end in such a pool again.

use core::ops::Range;

use crate::{
    defs::Pid,
    sys::heap::{NoMemory, Vec},
};

pub(crate) struct Call<T> {
    /// The thread that waits for it.
    pub(crate) caller: Pid,
    pub(crate) sent_at: u64,
    /// The calls that its holder has made after this time are made on its behalf.
    pub(crate) held_since: u64,
    pub(crate) place: Place,
    pub(crate) detail: T,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    Thread(Pid),
    /// It is queued for whichever thread of this pool is free first.
    Pool(usize),
}

pub(crate) struct Pool {
    /// Its part of [`Graph::servers`].
    pub(crate) servers: Range<usize>,
    /// It has no idle thread, and none is being started.
    pub(crate) is_exhausted: bool,
}

pub(crate) struct Graph<T> {
    pub(crate) calls: Vec<Call<T>>,
    pub(crate) pools: Vec<Pool>,
    /// The threads that could take a pool's calls.
    pub(crate) servers: Vec<Pid>,
}

/// A graph, whose calls are now named by their positions.
pub(crate) struct Analysis<T> {
    pub(crate) calls: Vec<Call<T>>,
    /// For each call, the last of its chain.
    ends: Vec<usize>,
    is_pool_stuck: Vec<bool>,
}

impl<T> Graph<T> {
    pub(crate) fn new() -> Self {
        Self {
            calls: Vec::new(),
            pools: Vec::new(),
            servers: Vec::new(),
        }
    }

    pub(crate) fn analyse(mut self) -> Result<Analysis<T>, NoMemory> {
        self.calls.sort_by_key(|call| (call.caller, call.sent_at));
        let mut analysis = Analysis {
            calls: self.calls,
            ends: Vec::new(),
            is_pool_stuck: Vec::new(),
        };
        analysis.find_ends()?;

        // Suspect every pool, and clear each that has a way out until no more can be cleared.
        for pool in self.pools.iter() {
            analysis
                .is_pool_stuck
                .push(pool.is_exhausted && !pool.servers.is_empty())?;
        }
        let mut has_changed = true;
        while core::mem::take(&mut has_changed) {
            for (number, pool) in self.pools.iter().enumerate() {
                let is_stuck = |&server: &Pid| {
                    analysis
                        .first_call_of(server, 0)
                        .is_some_and(|call| analysis.is_deadlocked(call))
                };
                let servers = self.servers.get(pool.servers.clone()).unwrap_or_default();
                let has_way_out = !servers.iter().all(is_stuck);
                if let Some(suspected @ true) = analysis.is_pool_stuck.get_mut(number) {
                    (*suspected, has_changed) = (!has_way_out, has_changed || has_way_out);
                }
            }
        }
        Ok(analysis)
    }
}

impl<T> Analysis<T> {
    /// The oldest call that `thread` waits for and made at `since` or later.
    fn first_call_of(&self, thread: Pid, since: u64) -> Option<usize> {
        let first = self
            .calls
            .partition_point(|call| (call.caller, call.sent_at) < (thread, since));
        self.calls
            .get(first)
            .filter(|call| call.caller == thread)
            .map(|_| first)
    }

    /// The call that the holder of `call` is waiting for.
    pub(crate) fn next(&self, call: usize) -> Option<usize> {
        let call = self.calls.get(call)?;
        match call.place {
            Place::Thread(holder) => self.first_call_of(holder, call.held_since.checked_add(1)?),
            Place::Pool(_) => None,
        }
    }

    /// The last call of the chain that `call` is in.
    pub(crate) fn end(&self, call: usize) -> usize {
        self.ends.get(call).copied().unwrap_or(call)
    }

    pub(crate) fn is_deadlocked(&self, call: usize) -> bool {
        match self.calls.get(self.end(call)).map(|end| end.place) {
            Some(Place::Pool(pool)) => self.is_pool_stuck.get(pool) == Some(&true),
            _ => false,
        }
    }

    /// Each round doubles how far along its chain every call can see.
    fn find_ends(&mut self) -> Result<(), NoMemory> {
        for call in 0..self.calls.len() {
            self.ends.push(self.next(call).unwrap_or(call))?;
        }
        let mut has_changed = true;
        while core::mem::take(&mut has_changed) {
            for call in 0..self.ends.len() {
                let further = self.end(self.end(call));
                if let Some(end) = self.ends.get_mut(call).filter(|end| **end != further) {
                    (*end, has_changed) = (further, true);
                }
            }
        }
        Ok(())
    }
}
