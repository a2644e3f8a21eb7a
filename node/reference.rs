// SPDX-License-Identifier: GPL-2.0

//! How one process names and holds a node of another.

use core::mem;

use super::{counts::Holder, Node, NodeId};
use crate::{
    defs::{NodeFlags, Strength},
    process::{Held, Locked, Process},
    sys::{prelude::*, wait},
};

/// Where a node is, or was: this keeps the owner's tables, but not the node.
#[derive(Clone)]
pub(crate) struct NodeAddress {
    pub(crate) owner: Arc<Process>,
    pub(crate) ptr: u64,
    pub(super) node: NodeId,
    pub(crate) id: u32,
    pub(crate) flags: NodeFlags,
}

/// A counted reference to a node of another process: what a handle holds, or is about to.
///
/// Dropping it takes the owner's lock, so it is never dropped under a process's lock.
pub(crate) struct NodeRef {
    pub(crate) address: NodeAddress,
    /// Of the bits below. Unlike `bool`s, a word is cheap to move.
    bits: u64,
}

/// It counts as [`Holder::Handle`].
const HANDLE: u64 = 1 << 0;
/// It counts as [`Holder::StrongHandle`].
const STRONG: u64 = 1 << 1;
/// It was the context manager's node when this was taken.
const MANAGER: u64 = 1 << 2;

impl NodeAddress {
    #[inline(always)]
    pub(super) fn new(owner: &Arc<Process>, ptr: u64, place: NodeId, node: &Node) -> Self {
        Self {
            owner: owner.clone(),
            ptr,
            node: place,
            id: node.id,
            flags: node.flags,
        }
    }

    pub(crate) fn is_in(&self, process: &Arc<Process>) -> bool {
        Arc::ptr_eq(&self.owner, process)
    }

    /// Takes a reference, if the node is still there and may be held that strongly.
    pub(crate) fn refer(&self, strength: Strength) -> Option<NodeRef> {
        let mut owner = self.owner.lock();
        let node = owner.nodes.at(self, strength)?;
        Some(owner.refer_to(node, strength))
    }
}

impl NodeRef {
    /// One that holds nothing.
    pub(crate) fn uncounted(address: NodeAddress) -> Self {
        Self { address, bits: 0 }
    }

    /// Takes over the strong part of `other`, if this has none.
    pub(super) fn absorb(&mut self, other: &mut Self) {
        let moved = other.bits & !self.bits & STRONG;
        self.bits |= moved;
        other.bits ^= moved;
    }

    /// Leaves this weak, and returns what was strong about it.
    pub(super) fn split_off_strong(&mut self) -> Self {
        let mut strong = Self::uncounted(self.address.clone());
        strong.absorb(self);
        strong
    }

    pub(super) fn is_strong(&self) -> bool {
        self.bits & STRONG != 0
    }

    pub(super) fn is_manager(&self) -> bool {
        self.bits & MANAGER != 0
    }

    fn is_counted(&self) -> bool {
        self.bits & (HANDLE | STRONG) != 0
    }

    #[inline(never)]
    fn release(&mut self) {
        let mut owner = self.address.owner.lock();
        let has_news = owner.release_reference(self.address.node, self.bits);
        owner.end_releasing(has_news);
    }
}

impl Drop for NodeRef {
    #[inline]
    fn drop(&mut self) {
        if self.is_counted() {
            self.release();
        }
    }
}

/// Drops the references, with one hold of the lock for each owner.
#[inline]
pub(crate) fn give_back(references: &mut [Option<NodeRef>]) {
    let mut rest = references;
    while let [first, others @ ..] = rest {
        if let Some(NodeRef { address, bits }) = first.as_mut().filter(|it| it.is_counted()) {
            let mut owner = address.owner.lock();
            let mut has_news = owner.release_reference(address.node, mem::take(bits));
            for next in others
                .iter_mut()
                .flatten()
                .filter(|next| next.address.is_in(&address.owner))
            {
                has_news |= owner.release_reference(next.address.node, mem::take(&mut next.bits));
            }
            owner.end_releasing(has_news);
        }
        *first = None;
        rest = others;
    }
}

/// Leaves any number of references uncounted. An owner is woken only after the last of those in a row
/// that are its own, or it would keep preempting this for a few at a time.
pub(super) fn give_back_all<'a>(mut references: impl Iterator<Item = &'a mut NodeRef>) {
    let mut next = references.next();
    while let Some(first) = next {
        let process = first.address.owner.clone();
        let (mut owner, mut has_news, mut reference) = (process.lock(), false, first);
        next = loop {
            if owner.release_reference(reference.address.node, mem::take(&mut reference.bits)) {
                has_news = true;
            }
            owner.pace();
            match references.next() {
                Some(next) if next.address.is_in(&process) => reference = next,
                other => break other,
            }
        };
        owner.end_releasing(has_news);
        wait::cond_resched();
    }
}

impl Locked<'_> {
    /// One reader is enough: it wakes the next if it leaves work behind.
    #[inline]
    fn end_releasing(mut self, has_news: bool) {
        if has_news {
            self.wake_any();
        }
        self.unlock_and_bury();
    }
}

impl Held<'_> {
    #[inline(always)]
    pub(crate) fn refer_to(&mut self, node: NodeId, strength: Strength) -> NodeRef {
        let (process, is_strong) = (self.process, strength == Strength::Strong);
        let nodes = &mut self.nodes;
        let (ptr, held) = nodes.table.keyed_mut(node);
        nodes.for_others = nodes
            .for_others
            .wrapping_add((!held.is_for_others()).into());
        let counts = &mut held.counts;
        counts.take(Holder::Handle);
        if is_strong {
            counts.take(Holder::StrongHandle);
        }
        let bits =
            HANDLE | (u64::from(is_strong) * STRONG) | (u64::from(counts.is_manager()) * MANAGER);
        NodeRef {
            address: NodeAddress::new(process, ptr, node, held),
            bits,
        }
    }

    /// Returns whether it has queued news, for which the caller wakes a reader.
    #[inline(always)]
    fn release_reference(&mut self, id: NodeId, bits: u64) -> bool {
        let nodes = &mut self.nodes;
        let node = &mut nodes.table[id];
        let aftermath = if bits & HANDLE != 0 {
            node.counts.uncount(Holder::Handle);
            if !node.is_for_others() {
                nodes.for_others = nodes.for_others.wrapping_sub(1);
            }
            node.counts.end_handle(bits & STRONG != 0)
        } else if bits & STRONG != 0 {
            node.counts.release(Holder::StrongHandle)
        } else {
            return false;
        };
        let work = node.work;
        self.follow_up_quietly(id, work, aftermath)
    }
}
