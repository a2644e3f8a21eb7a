// SPDX-License-Identifier: GPL-2.0

//! How one process names and holds a node of another.

use core::mem;

use super::{counts::Holder, Node, NodeId};
use crate::{
    defs::{NodeFlags, Strength},
    process::{free_if_unused, Inner, Process},
    sys::prelude::*,
};

/// Names a node, which may have been freed. This keeps the owner's tables, but not the node.
#[derive(Clone)]
pub(crate) struct WeakNodeRef {
    pub(crate) owner: Arc<Process>,
    pub(super) node: NodeId,
    // These never change, so a sender need not take the owner's lock for them.
    pub(crate) ptr: u64,
    pub(crate) debug_id: u32,
    pub(crate) flags: NodeFlags,
}

/// A counted reference to a node of another process: what a ref holds, or is about to.
///
/// Dropping it takes the owner's lock, so it is never dropped under a process's lock.
pub(crate) struct NodeRef {
    pub(crate) target: WeakNodeRef,
    holds: Holds,
    /// The node was the context manager's when this was taken.
    is_context_mgr: bool,
}

/// Says which of a node's counts a [`NodeRef`] has to give back.
#[derive(Clone, Copy, Default)]
struct Holds {
    /// It counts as a [`Holder::Ref`].
    node: bool,
    /// It counts as a [`Holder::StrongRef`].
    strongly: bool,
}

impl WeakNodeRef {
    pub(super) fn new(owner: &Arc<Process>, id: NodeId, ptr: u64, node: &Node) -> Self {
        Self {
            owner: owner.clone(),
            node: id,
            ptr,
            debug_id: node.debug_id,
            flags: node.flags,
        }
    }

    pub(crate) fn is_in(&self, process: &Arc<Process>) -> bool {
        Arc::ptr_eq(&self.owner, process)
    }

    /// Takes a reference, if the node is still there and may be held that strongly.
    pub(crate) fn upgrade(&self, strength: Strength) -> Option<NodeRef> {
        let mut guard = self.owner.lock();
        let node = guard.nodes.upgrade(self, strength)?;
        Some(guard.get_node_ref(&self.owner, node, strength))
    }
}

impl NodeRef {
    /// Makes one that only names its node.
    pub(crate) fn uncounted(target: WeakNodeRef) -> Self {
        Self {
            target,
            holds: Holds::default(),
            is_context_mgr: false,
        }
    }

    /// Takes over the strong part of `other`, if this has none.
    pub(super) fn take_strong_from(&mut self, other: &mut Self) {
        if !self.holds.strongly {
            self.holds.strongly = mem::take(&mut other.holds.strongly);
        }
    }

    /// Leaves this weak, and returns its strong part.
    pub(super) fn split_off_strong(&mut self) -> Self {
        let mut strong = Self::uncounted(self.target.clone());
        strong.take_strong_from(self);
        strong
    }

    pub(super) fn is_strong(&self) -> bool {
        self.holds.strongly
    }

    pub(super) fn is_context_mgr(&self) -> bool {
        self.is_context_mgr
    }

    fn is_counted(&self) -> bool {
        self.holds.node || self.holds.strongly
    }

    /// Gives back the counts of this, and of all in `others` that have the same owner.
    fn put_with(&mut self, others: &mut [Option<Self>]) {
        let owner = &self.target.owner;
        let mut guard = owner.lock();
        guard.put_node_ref(self.target.node, mem::take(&mut self.holds));
        for other in others.iter_mut().flatten() {
            if other.target.is_in(owner) {
                guard.put_node_ref(other.target.node, mem::take(&mut other.holds));
            }
        }
        free_if_unused(guard);
    }
}

impl Drop for NodeRef {
    #[inline]
    fn drop(&mut self) {
        if self.is_counted() {
            self.put_with(&mut []);
        }
    }
}

/// Drops a few references, with one hold of the lock for each of their owners.
pub(crate) fn put_node_refs(mut node_refs: &mut [Option<NodeRef>]) {
    while let [first, others @ ..] = node_refs {
        if let Some(mut first) = first.take() {
            if first.is_counted() {
                first.put_with(others);
            }
        }
        node_refs = others;
    }
}

impl Inner {
    /// Takes a reference to a node of this process, which is `owner`. This is C's `binder_inc_node`.
    #[inline]
    pub(crate) fn get_node_ref(
        &mut self,
        owner: &Arc<Process>,
        id: NodeId,
        strength: Strength,
    ) -> NodeRef {
        let ptr = self.nodes.key(id);
        let node = &mut self.nodes.table[id];
        self.nodes.for_others += u32::from(!node.is_for_others());
        let holds = Holds {
            node: true,
            strongly: strength == Strength::Strong,
        };
        node.counts.inc(Holder::Ref);
        if holds.strongly {
            node.counts.inc(Holder::StrongRef);
        }
        NodeRef {
            target: WeakNodeRef::new(owner, id, ptr, node),
            holds,
            is_context_mgr: node.counts.is_context_mgr(),
        }
    }

    /// Gives back what a [`NodeRef`] holds. This is C's `binder_dec_node`.
    #[inline]
    fn put_node_ref(&mut self, id: NodeId, holds: Holds) {
        if holds.strongly {
            let action = self.nodes.table[id].counts.dec(Holder::StrongRef);
            self.act_on_node(id, action);
        }
        if holds.node {
            let node = &mut self.nodes.table[id];
            let action = node.counts.dec(Holder::Ref);
            self.nodes.for_others -= u32::from(!node.is_for_others());
            self.act_on_node(id, action);
        }
    }
}
