// SPDX-License-Identifier: GPL-2.0

//! `urgent_first`: urgent calls overtake other work, and raise a handler while they wait.
//!
//! The process's `todo` stays in the order of arrival. The synchronous calls in it are also ranked by
//! the priority that their handler would inherit, and a reader takes the first of these if that is
//! more urgent than the first work in `todo`. The calls that threads have taken are ranked too, by
//! the priority of their thread, so that the least urgent handler can be found.
//!
//! A ranking is a tree with one call for each priority, and a ring of the calls that came later with
//! the same. There are 140 priorities, so its cost does not grow with the number of calls.

use super::{
    priority,
    stack::{CallState, Calls, Incoming, IncomingId},
    todo::{TodoList, Work},
};
use crate::{
    collections::{ensure, InTree, Links, Lists, Slab, Tree, TreeNode, Verified},
    defs::priority::Priority,
    process::{Guard, Inner},
    sys::params,
};

/// The first work in a process's `todo` is read after this many calls have overtaken it.
const MAX_OVERTAKES: u8 = 8;

/// The rankings of a process's incoming calls. The key is the scheduler's `prio`.
#[derive(Default)]
pub(super) struct ByPriority {
    queued: Tree<u8, Incoming>,
    /// A nested call is not here, because its reply frees no thread.
    handled: Tree<u8, Incoming>,
    /// Counts the calls that have overtaken the first work in `todo`.
    overtakes: u8,
}

/// A call's place in the ranking that belongs to its state.
#[derive(Default)]
pub(super) struct Rank {
    /// This is `None` for a call that is in no ranking.
    prio: Option<u8>,
    node: TreeNode<u8, Incoming>,
    equals: Links<IncomingId>,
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

impl ByPriority {
    fn of(&mut self, state: CallState) -> &mut Tree<u8, Incoming> {
        match state {
            CallState::Queued => &mut self.queued,
            _ => &mut self.handled,
        }
    }
}

impl Calls {
    /// Ranks a call that is in no ranking, after the others of this priority.
    #[inline]
    pub(super) fn rank(&mut self, id: IncomingId, priority: Priority) {
        let call = &mut self.incoming[id];
        call.rank.prio = Some(priority.prio());
        let tree = self.by_priority.of(call.state);
        match tree.find(&self.incoming, priority.prio()) {
            Some(first) => self.incoming.link_before(first, id),
            None => tree.insert(&mut self.incoming, id, priority.prio()),
        }
    }

    /// Takes a call out of its ranking, if it is in one.
    #[inline]
    pub(super) fn unrank(&mut self, id: IncomingId) {
        let call = &mut self.incoming[id];
        let Some(prio) = call.rank.prio.take() else {
            return;
        };
        let tree = self.by_priority.of(call.state);
        let Some(next) = call.rank.equals.next() else {
            return tree.remove(&mut self.incoming, id);
        };
        self.incoming.unlink(id);
        if tree.find(&self.incoming, prio) == Some(id) {
            tree.remove(&mut self.incoming, id);
            tree.insert(&mut self.incoming, next, prio);
        }
    }

    pub(super) fn verify_by_priority(&self) -> Verified {
        let (calls, rankings) = (&self.incoming, &self.by_priority);
        let mut found = 0;
        for (tree, is_queued) in [(&rankings.queued, true), (&rankings.handled, false)] {
            tree.verify(calls, tree.iter(calls).count())?;
            for first in tree.iter(calls) {
                let next = |&id: &IncomingId| calls.links(id).next().filter(|&id| id != first);
                for id in core::iter::successors(Some(first), next).take(calls.len()) {
                    let is_in_place = calls[id].rank.prio == Some(calls[first].rank.node.key())
                        && (calls[id].state == CallState::Queued) == is_queued;
                    ensure(is_in_place, "a call is ranked by its state and priority")?;
                    found += 1;
                }
            }
        }
        let ranked = calls.ids().filter(|&id| calls[id].rank.prio.is_some());
        ensure(ranked.count() == found, "each ranked call can be found")
    }
}

impl Inner {
    /// Returns the work that is to be read next from the process's `todo`.
    ///
    /// Work that is no call counts as having the process's `default` priority.
    #[inline]
    pub(super) fn next_process_work(&self, default: Priority) -> Option<Work> {
        let first = self.first_work(TodoList::Process)?;
        let (calls, rankings) = (&self.calls.incoming, &self.calls.by_priority);
        let Some(urgent) = rankings.queued.lower_bound(calls, 0) else {
            return Some(first);
        };
        let priority_of_first = match first {
            Work::Transaction(buffer) => self.buffers[buffer].priority,
            _ => default,
        };
        let overtakes = calls[urgent].rank.node.key() < priority_of_first.prio()
            && rankings.overtakes < MAX_OVERTAKES
            && !self.nodes.has_requeued_work()
            && params::urgent_first();
        Some(match overtakes {
            true => Work::Transaction(calls[urgent].buffer),
            false => first,
        })
    }

    /// Takes note that a thread reads the result of [`Self::next_process_work`].
    #[inline]
    pub(super) fn take_process_work(&mut self, work: Work) {
        let is_first = self.first_work(TodoList::Process) == Some(work);
        let overtakes = &mut self.calls.by_priority.overtakes;
        *overtakes = if is_first { 0 } else { *overtakes + 1 };
        if let Work::Transaction(buffer) = work {
            if let Some(call) = self.buffers[buffer].call {
                self.calls.unrank(call);
            }
        }
    }
}

/// Has the least urgent handler inherit `priority` from a call that has found no free thread.
///
/// The handler's reply restores its `saved_priority` as always, so nothing has to be undone when the
/// urgent call goes away.
pub(crate) fn raise_handler(guard: &mut Guard<'_>, priority: Priority) {
    let calls = &guard.calls.incoming;
    let least_urgent = guard.calls.by_priority.handled.last();
    let Some(call) = least_urgent.filter(|&call| priority.prio() < calls[call].rank.node.key())
    else {
        return;
    };
    if !params::urgent_first() {
        return;
    }
    let handler = calls[call].handler;
    // The call moves even if the handler's limits keep it lower, so that the next one tries another.
    guard.calls.unrank(call);
    guard.calls.rank(call, priority);
    guard.threads.raise_priority(handler, priority);
    priority::apply(guard, handler);
}
