// SPDX-License-Identifier: GPL-2.0

//! `urgent_first`: an urgent call that finds no free thread raises the least urgent handler.
//!
//! The threads that have been given a synchronous call are in a tree, by the priority at which they
//! handle it. A thread's next call mostly has the same priority, so a reply leaves the thread in the
//! tree. It is taken out when a search for a handler meets it without a call.

use crate::{
    collections::{ensure, InTree, Slab, Tree, TreeNode, Verified},
    defs::priority::Priority,
    process::{Guard, Inner},
    sys::params,
    thread::{priority, stack::IncomingId, Thread, ThreadId, Threads},
};

/// The key is the scheduler's `prio`, so the least urgent thread comes last.
pub(in crate::thread) type Handlers = Tree<u8, Thread>;

/// A thread's place among the [`Handlers`].
#[derive(Default)]
pub(in crate::thread) struct Handler {
    node: TreeNode<u8, Thread>,
    /// This is the latest call that the thread was given, and `None` while it is not in the tree.
    /// A nested call does not count, because its reply frees no thread.
    call: Option<IncomingId>,
}

impl InTree<u8> for Thread {
    fn node(&self) -> &TreeNode<u8, Self> {
        &self.handler.node
    }

    fn node_mut(&mut self) -> &mut TreeNode<u8, Self> {
        &mut self.handler.node
    }
}

impl Threads {
    /// Takes note that a thread handles `call` at `priority`.
    #[inline]
    pub(in crate::thread) fn set_handler(
        &mut self,
        id: ThreadId,
        call: IncomingId,
        priority: Priority,
    ) {
        let handler = &mut self.table[id].handler;
        let is_in_tree = handler.call.replace(call).is_some();
        if !is_in_tree || handler.node.key() != priority.prio() {
            move_handler(
                &mut self.handlers,
                &mut self.table,
                id,
                is_in_tree,
                priority,
            );
        }
    }

    /// Takes a thread out of the [`Handlers`], if it is there.
    pub(in crate::thread) fn remove_handler(&mut self, id: ThreadId) {
        if self.table[id].handler.call.take().is_some() {
            self.handlers.remove(&mut self.table, id);
        }
    }
}

#[inline(never)]
fn move_handler(
    handlers: &mut Handlers,
    table: &mut Slab<Thread>,
    id: ThreadId,
    is_in_tree: bool,
    priority: Priority,
) {
    if is_in_tree {
        handlers.remove(table, id);
    }
    handlers.insert(table, id, priority.prio());
}

impl Inner {
    pub(in crate::thread) fn verify_handlers(&self) -> Verified {
        let threads = &self.threads;
        let in_tree = threads
            .ids()
            .filter(|&id| threads[id].handler.call.is_some());
        threads.handlers.verify(threads, in_tree.count())?;
        let calls = self.calls.incoming();
        calls.ids().try_for_each(|id| {
            let call = &calls[id];
            let is_handled = call.state.tid() != 0 && call.parent.is_none();
            let handler = threads
                .get(call.handler)
                .filter(|it| is_handled && !it.is_dead);
            let knows_call = handler.is_none_or(|it| it.handler.call.is_some());
            ensure(knows_call, "the handler of a call can be found")
        })
    }
}

/// Has the least urgent handler inherit `priority` from a call that has found no free thread.
///
/// The handler's reply restores its `saved_priority` as always, so nothing has to be undone when the
/// urgent call goes away.
#[inline]
pub(crate) fn raise(guard: &mut Guard<'_>, priority: Priority) {
    while let Some(id) = guard.threads.handlers.last() {
        let handler = &guard.threads[id].handler;
        if handler.node.key() <= priority.prio() || !params::urgent_first() {
            return;
        }
        let calls = guard.calls.incoming();
        if let Some(call) = handler.call.filter(|&call| calls.get(call).is_some()) {
            // The thread moves even if its limits keep it lower, so that the next call tries another.
            guard.threads.set_handler(id, call, priority);
            guard.threads.raise_priority(id, priority);
            priority::apply(guard, id);
            return;
        }
        guard.threads.remove_handler(id);
        guard.cond_resched_lock();
    }
}
