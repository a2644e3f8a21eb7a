// SPDX-License-Identifier: GPL-2.0

//! The oneway calls to one node, which are delivered one at a time.

use core::iter;

use super::{Holder, NodeId};
use crate::{
    defs::Strength,
    process::{Held, State},
    sys::heap::NoMemory,
    table::{ensure, Verdict},
    thread::work::{Work, WorkId, FOR_ANY_THREAD},
    transaction::buffer::{Buffer, BufferId},
};

/// An update looks at this many waiting calls for the one that it replaces, with the lock held.
const UPDATE_REACH: usize = 8192;

/// A list through [`Buffer::next_oneway`].
#[derive(Default)]
pub(crate) struct Line {
    /// The one call that is let through. Freeing its buffer lets the next one through.
    first: Option<BufferId>,
    last: BufferId,
    /// For `first`, while that is in a queue. It comes with the node's first oneway call, and stays.
    entry: Option<WorkId>,
}

impl Line {
    pub(crate) fn first(&self) -> Option<BufferId> {
        self.first
    }

    pub(crate) fn entry(&self) -> Option<WorkId> {
        self.entry
    }

    /// The owner has died, so no call is let through any more.
    pub(super) fn close(&mut self) {
        self.first = None;
    }
}

impl State {
    /// Returns whether the call is the first in line, and so is to be dispatched. Needs room for an
    /// entry.
    #[inline]
    pub(crate) fn join_line(&mut self, node: NodeId, call: BufferId) -> Result<bool, NoMemory> {
        let line = &mut self.nodes.table[node].oneway;
        if line.entry.is_none() {
            line.entry = Some(self.works.create(Work::Nothing)?);
        }
        let is_first = line.first.is_none();
        if is_first {
            line.first = Some(call);
        } else {
            self.buffers.link(line.last, Some(call));
        }
        line.last = call;
        Ok(is_first)
    }

    /// `TF_UPDATE_TXN`: takes the first waiting call that says the same as `new` out of the line.
    #[cold]
    pub(crate) fn take_superseded(&mut self, node: NodeId, new: BufferId) -> Option<BufferId> {
        let subject = |call: &Buffer| (call.header.code, call.header.flags, call.header.from.pid);
        let mut ahead = self.nodes[node].oneway.first?;
        for _ in 0..UPDATE_REACH {
            let old = self.buffers[ahead].next_oneway.filter(|&old| old != new)?;
            if subject(&self.buffers[old]) == subject(&self.buffers[new]) {
                self.buffers.link(ahead, self.buffers[old].next_oneway);
                return Some(old);
            }
            ahead = old;
        }
        None
    }

    pub(super) fn verify_line(&self, node: NodeId) -> Verdict {
        let line = &self.nodes[node].oneway;
        let calls = || {
            iter::successors(line.first, |&call| self.buffers[call].next_oneway)
                .take(self.buffers.len())
        };
        ensure(
            calls().all(|call| self.buffers[call].node == Some(node)),
            "a line has its node's calls",
        )?;
        ensure(
            line.first.is_none() || line.entry.is_some(),
            "a line with calls has an entry",
        )?;
        ensure(
            calls().last().is_none_or(|last| last == line.last),
            "a line knows its last call",
        )
    }
}

impl Held<'_> {
    /// A call to the node is being freed. `next` is the call behind it, if it was in the line.
    /// `reads_next` says that the current thread is about to read the work of the process.
    #[inline(always)]
    pub(crate) fn release_target(
        &mut self,
        id: NodeId,
        call: BufferId,
        next: Option<BufferId>,
        reads_next: impl FnOnce(&Self) -> bool,
    ) {
        let node = &mut self.nodes.table[id];
        let (aftermath, work) = (
            node.counts.release(Holder::Buffer(Strength::Strong)),
            node.work,
        );
        if node.oneway.first == Some(call) {
            node.oneway.first = next;
            if let (Some(next), Some(entry)) = (next, node.oneway.entry) {
                self.works[entry] = Work::Oneway(next);
                self.works.push_back(FOR_ANY_THREAD, entry);
                if !reads_next(self) {
                    self.wake_any();
                }
            }
        }
        self.follow_up(id, work, aftermath);
    }
}
