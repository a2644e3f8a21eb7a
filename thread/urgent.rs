// SPDX-License-Identifier: GPL-2.0

//! `urgent_first`: urgent calls overtake other work.
//!
//! The process's `todo` stays in the order of arrival. The synchronous calls that find other work in
//! it are also ranked by the priority that their handler would inherit. A reader takes the first of
//! these if that is more urgent than the first work in `todo`.
//!
//! The ranking is a tree with one call for each priority, and a ring of the calls that came later with
//! the same. There are 140 priorities, so its cost does not grow with the number of calls.

use core::iter;

use super::{
    stack::{CallState, Calls, Incoming, IncomingId},
    todo::{TodoList, Work},
};
use crate::{
    collections::{ensure, InTree, Links, Lists, Slab, Tree, TreeNode, Verified},
    defs::priority::Priority,
    process::Inner,
    sys::params,
};

pub(crate) mod handlers;

/// The first work in a process's `todo` is read after this many calls have overtaken it.
const MAX_OVERTAKES: u8 = 8;

/// The ranking of the calls in a process's `todo`.
#[derive(Default)]
pub(super) struct ByUrgency {
    /// The key is the [`urgency`].
    tree: Tree<u8, Incoming>,
    /// Counts the calls that have overtaken the first work in `todo`.
    overtakes: u8,
}

/// A call's place in the ranking.
#[derive(Default)]
pub(super) struct Rank {
    /// This is `None` for a call that is not ranked.
    urgency: Option<u8>,
    node: TreeNode<u8, Incoming>,
    equals: Links<IncomingId>,
}

/// The work that a thread is to take from the process's `todo`.
#[derive(Clone, Copy)]
pub(super) struct NextWork {
    pub(super) work: Work,
    /// The work is not the first in `todo`.
    overtakes: bool,
}

/// Returns a number that is higher for a more urgent priority.
fn urgency(priority: Priority) -> u8 {
    u8::MAX - priority.prio()
}

impl InTree<u8> for Incoming {
    fn node(&self) -> &TreeNode<u8, Self> {
        &self.rank.node
    }

    fn node_mut(&mut self) -> &mut TreeNode<u8, Self> {
        &mut self.rank.node
    }
}

impl Lists<IncomingId> for Slab<Incoming> {
    fn links(&self, call: IncomingId) -> &Links<IncomingId> {
        &self[call].rank.equals
    }

    fn links_mut(&mut self, call: IncomingId) -> &mut Links<IncomingId> {
        &mut self[call].rank.equals
    }
}

impl Calls {
    /// Ranks a call that waits in the process's `todo`, after the others of this priority.
    pub(crate) fn rank(&mut self, id: IncomingId, priority: Priority) {
        let (tree, calls) = (&mut self.by_urgency.tree, &mut self.incoming);
        let urgency = urgency(priority);
        calls[id].rank.urgency = Some(urgency);
        match tree.find(calls, urgency) {
            Some(first) => calls.link_before(first, id),
            None => tree.insert(calls, id, urgency),
        }
    }

    /// Takes a call out of the ranking, if it is there.
    #[inline]
    pub(super) fn unrank(&mut self, id: IncomingId) {
        if let Some(urgency) = self.incoming[id].rank.urgency.take() {
            self.remove_ranked(id, urgency);
        }
    }

    fn remove_ranked(&mut self, id: IncomingId, urgency: u8) {
        let (tree, calls) = (&mut self.by_urgency.tree, &mut self.incoming);
        let next = calls.links(id).next();
        calls.unlink(id);
        if tree.find(calls, urgency) == Some(id) {
            tree.remove(calls, id);
            if let Some(next) = next {
                tree.insert(calls, next, urgency);
            }
        }
    }

    pub(super) fn verify_ranking(&self) -> Verified {
        let (tree, calls) = (&self.by_urgency.tree, &self.incoming);
        tree.verify(calls, tree.iter(calls).count())?;
        let mut found = 0;
        for first in tree.iter(calls) {
            let next = |&id: &IncomingId| calls.links(id).next().filter(|&id| id != first);
            for id in iter::successors(Some(first), next).take(calls.len()) {
                let is_in_place = calls[id].rank.urgency == Some(calls[first].rank.node.key())
                    && calls[id].state == CallState::Queued;
                ensure(is_in_place, "a queued call is ranked by its priority")?;
                found += 1;
            }
        }
        let ranked = calls.ids().filter(|&id| calls[id].rank.urgency.is_some());
        ensure(ranked.count() == found, "each ranked call can be found")
    }
}

impl Inner {
    /// Returns the work that is to be read next from the process's `todo`.
    ///
    /// Work that is no call counts as having the process's `default` priority.
    #[inline]
    pub(super) fn next_process_work(&self, default: Priority) -> Option<NextWork> {
        let first = self.first_work(TodoList::Process)?;
        let urgent = self.calls.by_urgency.tree.last();
        let urgent = urgent.map(|call| &self.calls.incoming[call]);
        let overtaking = urgent.filter(|call| {
            first != Work::Transaction(call.buffer) && self.may_overtake(call, first, default)
        });
        Some(NextWork {
            work: overtaking.map_or(first, |call| Work::Transaction(call.buffer)),
            overtakes: overtaking.is_some(),
        })
    }

    fn may_overtake(&self, call: &Incoming, first: Work, default: Priority) -> bool {
        let priority_of_first = match first {
            Work::Transaction(buffer) => self.buffers[buffer].priority,
            _ => default,
        };
        call.rank.node.key() > urgency(priority_of_first)
            && self.calls.by_urgency.overtakes < MAX_OVERTAKES
            && !self.nodes.has_requeued_work()
            && params::urgent_first()
    }

    /// Takes note that a thread reads the result of [`Self::next_process_work`].
    #[inline]
    pub(super) fn take_process_work(&mut self, next: NextWork) {
        let overtakes = &mut self.calls.by_urgency.overtakes;
        *overtakes = if next.overtakes { *overtakes + 1 } else { 0 };
        if let Work::Transaction(buffer) = next.work {
            if let Some(call) = self.buffers[buffer].call {
                self.calls.unrank(call);
            }
        }
    }
}
