// SPDX-License-Identifier: GPL-2.0

//! Which thread has which synchronous call. A caller's own process does not know that.

use core::fmt;

use super::{walk, View};
use crate::{
    defs::{Header, Pid},
    process::Process,
    sys::{heap::Vec, prelude::*},
};

/// Pairs of a call's debug id and its handler's tid, in order.
pub(super) struct Handlers(Vec<(u32, Pid)>);

impl Handlers {
    pub(super) fn of_all(view: &View) -> Result<Self, fmt::Error> {
        Self::gather(view.processes())
    }

    /// Gathers enough for the calls that `pid` has made or received.
    pub(super) fn around(view: &View, pid: Pid) -> Result<Self, fmt::Error> {
        let mut pids = Vec::new();
        pids.push(pid)?;
        for process in view.processes_of(pid) {
            walk::each(
                &mut process.lock(),
                |inner, last| inner.calls.outgoing().after(last),
                |guard, call| {
                    let receiver = guard.calls.outgoing()[call].to_pid;
                    walk::push(guard, &mut pids, receiver)
                },
            )?;
        }
        pids.sort_by_key(|&pid| pid);
        let distinct = pids.chunk_by(Pid::eq).filter_map(|same| same.first());
        Self::gather(distinct.flat_map(|&pid| view.processes_of(pid)))
    }

    fn gather(processes: impl Iterator<Item = Arc<Process>>) -> Result<Self, fmt::Error> {
        let mut handlers = Vec::new();
        for process in processes {
            walk::each(
                &mut process.lock(),
                |inner, last| inner.calls.incoming().after(last),
                |guard, call| {
                    let call = &guard.calls.incoming()[call];
                    let handler = (call.header.debug_id, call.state.tid());
                    walk::push(guard, &mut handlers, handler)
                },
            )?;
        }
        handlers.sort_by_key(|&(id, _)| id);
        Ok(Self(handlers))
    }

    /// Returns the tid of the thread that has a call, or 0 if none has.
    pub(super) fn of(&self, call: &Header) -> Pid {
        let index = self.0.binary_search_by_key(&call.debug_id, |&(id, _)| id);
        let found = index.ok().and_then(|index| self.0.get(index));
        found.map_or(0, |&(_, tid)| tid)
    }
}
