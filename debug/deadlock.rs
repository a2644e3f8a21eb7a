// SPDX-License-Identifier: GPL-2.0

//! Which blocked calls wait for which, and which of them can never end.
//!
//! A call that a thread holds waits for the call that this thread made next. That leads forwards in
//! time, so a chain has an end. A cycle needs a call that is queued for a pool, all of whose
//! threads are in chains that end in such a pool again.

use core::{mem, ops::Range};

use crate::{
    defs::Pid,
    sys::heap::{NoMemory, Vec},
};

pub(crate) struct Call<T> {
    /// The thread that waits for it.
    pub(crate) caller: Pid,
    pub(crate) start_time: u64,
    /// The calls that its handler has made after this time are made on its behalf.
    pub(crate) held_since: u64,
    pub(crate) location: Location,
    pub(crate) detail: T,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Location {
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

    /// Finds the chains and the deadlocks.
    ///
    /// This takes time in proportion to the graph, but for sorting. `step` is called at each step, and
    /// may end it.
    pub(crate) fn analyse<E: From<NoMemory>>(
        mut self,
        step: impl Fn() -> Result<(), E>,
    ) -> Result<Analysis<T>, E> {
        self.calls
            .sort_by_key(|call| (call.caller, call.start_time));
        let mut analysis = Analysis {
            ends: Vec::with_capacity(self.calls.len())?,
            is_pool_stuck: Vec::with_capacity(self.pools.len())?,
            calls: self.calls,
        };
        analysis.find_ends(&step)?;

        // A pool is stuck unless it has a way out, or one of its threads waits for a pool that has.
        let mut free = Vec::with_capacity(self.pools.len())?;
        let mut needs = Vec::with_capacity(self.servers.len())?;
        for (number, pool) in self.pools.iter().enumerate() {
            let servers = self.servers.get(pool.servers.clone()).unwrap_or_default();
            let mut is_stuck = pool.is_exhausted && !servers.is_empty();
            for &server in servers {
                let call = analysis.first_call_of(server, 0);
                match call.and_then(|call| analysis.pool_at_end(call)) {
                    Some(needed) => needs.push((needed, number))?,
                    None => is_stuck = false,
                }
                step()?;
            }
            analysis.is_pool_stuck.push(is_stuck)?;
            if !is_stuck {
                free.push(number)?;
            }
        }
        needs.sort_by_key(|&(needed, _)| needed);
        while let Some(pool) = free.pop() {
            let first = needs.partition_point(|&(needed, _)| needed < pool);
            for &(_, needy) in needs.iter().skip(first).take_while(|need| need.0 == pool) {
                if analysis.is_pool_stuck.get_mut(needy).is_some_and(mem::take) {
                    free.push(needy)?;
                }
                step()?;
            }
        }
        Ok(analysis)
    }
}

impl<T> Analysis<T> {
    /// Returns the oldest call that `thread` waits for and made at `since` or later.
    fn first_call_of(&self, thread: Pid, since: u64) -> Option<usize> {
        let first = self
            .calls
            .partition_point(|call| (call.caller, call.start_time) < (thread, since));
        self.calls
            .get(first)
            .filter(|call| call.caller == thread)
            .map(|_| first)
    }

    /// Returns the call that the handler of `call` is waiting for.
    pub(crate) fn next(&self, call: usize) -> Option<usize> {
        let call = self.calls.get(call)?;
        match call.location {
            Location::Thread(handler) => {
                self.first_call_of(handler, call.held_since.checked_add(1)?)
            }
            Location::Pool(_) => None,
        }
    }

    /// Returns the last call of the chain that `call` is in.
    pub(crate) fn end(&self, call: usize) -> usize {
        self.ends.get(call).copied().unwrap_or(call)
    }

    fn pool_at_end(&self, call: usize) -> Option<usize> {
        match self.calls.get(self.end(call))?.location {
            Location::Pool(pool) => Some(pool),
            Location::Thread(_) => None,
        }
    }

    pub(crate) fn is_deadlocked(&self, call: usize) -> bool {
        self.pool_at_end(call)
            .is_some_and(|pool| self.is_pool_stuck.get(pool) == Some(&true))
    }

    /// Each round doubles how far along its chain every call can see.
    fn find_ends<E: From<NoMemory>>(&mut self, step: impl Fn() -> Result<(), E>) -> Result<(), E> {
        for call in 0..self.calls.len() {
            self.ends.push(self.next(call).unwrap_or(call))?;
            step()?;
        }
        let mut has_changed = true;
        while mem::take(&mut has_changed) {
            for call in 0..self.ends.len() {
                let further = self.end(self.end(call));
                if let Some(end) = self.ends.get_mut(call).filter(|end| **end != further) {
                    *end = further;
                    has_changed = true;
                }
                step()?;
            }
        }
        Ok(())
    }
}
