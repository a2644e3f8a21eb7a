// SPDX-License-Identifier: GPL-2.0

//! The objects that a process offers to others. This is C's `binder_node`.
//!
//! `counts` has the protocol by which a node keeps its owner's object alive, and `refs` has the
//! other side: the handles by which other processes know a node.

use core::{mem, ops::Deref};

use crate::{
    collections::{ensure, Entry, Id, Links, Map, Reservation, Verified},
    defs::{
        abi::PtrCookie, br, limits::Limit, payload::PayloadError, FlatBinderObject, NodeFlags,
        Strength,
    },
    process::{for_each, ChargeTo, Guard, Inner, Process},
    record::{counters::Counted, failure::TransactionError},
    sys::{heap::NoMemory, prelude::*},
    thread::todo::{CompletionId, Link, TodoList, Work},
    transaction::buffer::BufferId,
};

mod counts;
mod node_ref;
pub(crate) mod refs;

use counts::{Counts, Holder, RefAction};
pub(crate) use node_ref::{put_node_refs, NodeRef, WeakNodeRef};

pub(crate) type NodeId = Id<Node>;

type NodeSlot<'lock> = Reservation<'lock, Entry<u64, Node>>;

/// A process that does its part has fewer nodes than this to acknowledge or let go of.
const MANY_UNSETTLED: usize = 2048;

/// The nodes of a process.
#[derive(Default)]
pub(crate) struct Nodes {
    /// The key is the owner's pointer.
    table: Map<u64, Node>,
    /// Counts the nodes that are [there for others](Node::is_for_others).
    for_others: u32,
    /// Counts the `BR_INCREFS` and `BR_ACQUIRE` that the owner has read and not acknowledged.
    pending: u32,
    /// Counts the nodes that have `is_requeued`.
    requeued: u32,
}

#[derive(Default)]
pub(crate) struct Node {
    pub(crate) cookie: u64,
    pub(crate) debug_id: u32,
    pub(crate) flags: NodeFlags,
    pub(crate) counts: Counts,
    /// The node's work is queued while the owner may have to take or drop a reference.
    pub(crate) work: Links<Link>,
    /// The work is in the process's `todo`, because the thread that was to read it has exited.
    is_requeued: bool,
    /// This oneway call has been let through. Freeing its buffer lets the next one through.
    pub(crate) async_transaction: Option<BufferId>,
    /// This list has the oneway calls that wait for `async_transaction`.
    pub(crate) async_todo: Links<Link>,
}

/// A node that a call may be made to.
pub(crate) struct Callable<'a> {
    pub(crate) id: NodeId,
    counts: &'a mut Counts,
}

impl Callable<'_> {
    /// Takes the reference that the call's buffer holds. [`Inner::dec_local`] gives it back.
    pub(crate) fn inc_local(self) {
        self.counts.inc(Holder::Local(Strength::Strong));
    }
}

impl Node {
    /// Returns whether the node counts against the limits of its holders, and not its owner's.
    /// Otherwise one client could use up a service's limit, and have all others refused.
    fn is_for_others(&self) -> bool {
        self.counts.refs != 0 || self.counts.is_from_reply
    }
}

/// Other modules may read the table.
impl Deref for Nodes {
    type Target = Map<u64, Node>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl Nodes {
    /// Returns the node that `weak` names, if it is still there and a ref may hold it that strongly.
    #[inline]
    pub(crate) fn upgrade(&self, weak: &WeakNodeRef, strength: Strength) -> Option<NodeId> {
        let node = self.get(weak.node)?;
        (strength == Strength::Weak || node.counts.is_callable()).then_some(weak.node)
    }

    /// Returns what the owner knows a node by.
    pub(crate) fn ptr_and_cookie(&self, node: NodeId) -> (u64, u64) {
        let (ptr, node) = self.key_and_value(node);
        (ptr, node.cookie)
    }

    pub(crate) fn work_mut(&mut self, node: NodeId) -> &mut Links<Link> {
        &mut self.table[node].work
    }

    pub(crate) fn async_todo_mut(&mut self, node: NodeId) -> &mut Links<Link> {
        &mut self.table[node].async_todo
    }

    /// Returns the node that `weak` names, if it is still there and may be called.
    #[inline]
    pub(crate) fn callable(&mut self, weak: &WeakNodeRef) -> Option<Callable<'_>> {
        let counts = &mut self.table.get_mut(weak.node)?.counts;
        counts.is_callable().then_some(Callable {
            id: weak.node,
            counts,
        })
    }

    /// Takes a reference for one of the owner's buffers. [`Inner::dec_local`] gives it back.
    pub(crate) fn inc_local(&mut self, node: NodeId, strength: Strength) {
        self.table[node].counts.inc(Holder::Local(strength));
    }

    /// Gives `put` each `BR_` code that is due for a node whose work has been dequeued.
    ///
    /// A node that nothing holds is then freed.
    pub(crate) fn update_owner(&mut self, node: NodeId, mut put: impl FnMut(u32)) {
        let counts = &mut self.table[node].counts;
        counts.update_owner(|code| {
            self.pending += u32::from(matches!(code, br::INCREFS | br::ACQUIRE));
            put(code);
        });
        if !counts.is_held() {
            self.remove(node);
        }
    }

    /// Frees a node that nothing holds, and whose work is not queued.
    #[inline]
    fn remove(&mut self, node: NodeId) {
        let was_for_others = self.table.remove_with(node, |node| node.is_for_others());
        self.for_others -= u32::from(was_for_others == Some(true));
    }

    /// Takes note of whether a node's work is in the process's `todo` because its thread has exited.
    #[inline]
    pub(crate) fn set_requeued(&mut self, node: NodeId, is_requeued: bool) {
        if is_requeued || self.has_requeued_work() {
            let was_requeued = mem::replace(&mut self.table[node].is_requeued, is_requeued);
            self.requeued = self.requeued + u32::from(is_requeued) - u32::from(was_requeued);
        }
    }

    /// Returns whether the process's `todo` may have a `BR_ACQUIRE` on which a later call relies.
    pub(crate) fn has_requeued_work(&self) -> bool {
        self.requeued != 0
    }
}

/// Reserves the slot for [`Inner::find_or_add_node`].
#[inline]
pub(crate) fn reserve<'g>(
    guard: &'g mut Guard<'_>,
) -> Result<(&'g mut Inner, NodeSlot<'g>), NoMemory> {
    // A node that others hold is bounded by the ref for which its holder pays. Nothing but the
    // owner's own charge bounds the nodes that the owner keeps by not reading or acknowledging.
    let nodes = &guard.nodes;
    let unsettled = nodes.len() - nodes.for_others as usize + nodes.pending as usize;
    let charge_to = match unsettled > MANY_UNSETTLED {
        true => ChargeTo::Current,
        false => ChargeTo::Nobody,
    };
    guard.reserve(charge_to, |inner| inner.nodes.table.slab())
}

impl Inner {
    /// Finds or makes the node for an object of this process. This is C's `binder_new_node`.
    ///
    /// The caller takes a reference to the node before it drops the lock.
    #[inline(always)]
    pub(crate) fn find_or_add_node(
        &mut self,
        slot: NodeSlot<'_>,
        object: &FlatBinderObject,
        is_reply: bool,
    ) -> Result<NodeId, TransactionError> {
        if let Some(node) = self.nodes.find(object.binder) {
            return Ok(node);
        }
        if !is_reply {
            Limit::Nodes.check(self.nodes.len() - self.nodes.for_others as usize)?;
        }
        let node = Node {
            cookie: object.cookie,
            debug_id: self.new_debug_id(Counted::Node),
            flags: NodeFlags::new(object.flags),
            counts: Counts::new(is_reply),
            ..Node::default()
        };
        self.nodes.for_others += u32::from(is_reply);
        Ok(self.nodes.table.insert(slot, object.binder, node))
    }

    /// Makes a node the one that handle 0 names.
    pub(crate) fn make_context_mgr_node(
        &mut self,
        owner: &Arc<Process>,
        id: NodeId,
    ) -> WeakNodeRef {
        let ptr = self.nodes.key(id);
        let node = &mut self.nodes.table[id];
        node.counts.make_context_mgr();
        WeakNodeRef::new(owner, id, ptr, node)
    }

    /// Prepares for a node to be sent in the transaction that has this `completion`.
    ///
    /// Userspace may free the object once it reads the completion. So if the owner holds no reference
    /// of this strength yet, the node's work goes in front of that.
    ///
    /// Returns true if the work is queued elsewhere already, and has a `BR_ACQUIRE` still to give.
    /// The caller may then have to call [`Self::move_node_work_to_thread`].
    #[inline]
    pub(crate) fn prepare_to_send_node(
        &mut self,
        id: NodeId,
        object: &FlatBinderObject,
        strength: Strength,
        completion: CompletionId,
    ) -> Result<bool, PayloadError> {
        let node = &self.nodes[id];
        if node.cookie != object.cookie {
            return Err(PayloadError::BadCookie);
        }
        if node.counts.owner_has_ref(strength) {
            return Ok(false);
        }
        if node.work.is_linked() {
            return Ok(strength == Strength::Strong);
        }
        self.move_before_completion(completion, Work::Node(id));
        Ok(false)
    }

    /// Moves the work of the node `ptr` in front of a sender's `completion`, unless the owner has read
    /// `BR_ACQUIRE` meanwhile. As in C, this follows a send that gives a ref its first strong count.
    pub(crate) fn move_node_work_to_thread(&mut self, ptr: u64, completion: CompletionId) {
        let lacks_strong_ref =
            |&id: &NodeId| !self.nodes[id].counts.owner_has_ref(Strength::Strong);
        if let Some(node) = self.nodes.find(ptr).filter(lacks_strong_ref) {
            self.move_before_completion(completion, Work::Node(node));
        }
    }

    /// Gives back a reference that [`Nodes::inc_local`] has taken.
    #[inline]
    pub(crate) fn dec_local(&mut self, node: NodeId, strength: Strength) {
        let action = self.nodes.table[node].counts.dec(Holder::Local(strength));
        self.act_on_node(node, action);
    }

    /// Handles `BC_INCREFS_DONE` and `BC_ACQUIRE_DONE`.
    pub(crate) fn inc_ref_done(
        &mut self,
        PtrCookie { ptr, cookie }: PtrCookie,
        strength: Strength,
    ) {
        let node = self.nodes.find(ptr);
        let Some(node) = node.filter(|&node| self.nodes[node].cookie == cookie) else {
            return user_error!("acknowledged a reference to a node that it does not have");
        };
        let Some(action) = self.nodes.table[node].counts.acknowledge(strength) else {
            return user_error!("acknowledged a reference that it was not told to take");
        };
        self.nodes.pending -= 1;
        self.act_on_node(node, action);
    }

    #[inline]
    fn act_on_node(&mut self, node: NodeId, action: RefAction) {
        match action {
            RefAction::Nothing => {}
            RefAction::QueueWork => self.queue_node_work(node),
            RefAction::Free => self.free_node(node),
        }
    }

    #[inline(never)]
    fn queue_node_work(&mut self, node: NodeId) {
        if !self.nodes[node].work.is_linked() {
            self.enqueue_process_work(Work::Node(node));
        }
    }

    #[inline(never)]
    fn free_node(&mut self, node: NodeId) {
        self.dequeue(Work::Node(node));
        self.nodes.remove(node);
    }

    /// Lets a oneway call through to its node, or queues it in the node's `async_todo`.
    ///
    /// Returns whether the call is let through, and so is for the caller to queue.
    pub(crate) fn start_async(&mut self, id: NodeId, call: BufferId) -> bool {
        let node = &mut self.nodes.table[id];
        if node.async_transaction.is_some() {
            self.enqueue(TodoList::Async(id), Work::Transaction(call));
            return false;
        }
        node.async_transaction = Some(call);
        true
    }

    /// Moves a node's next oneway call to the process's `todo`, if `freed` is what it waits for.
    ///
    /// Returns whether it has, in which case the caller wakes a thread.
    #[inline]
    pub(crate) fn finish_async(&mut self, id: NodeId, freed: BufferId) -> bool {
        let node = &mut self.nodes.table[id];
        if node.async_transaction != Some(freed) {
            return false;
        }
        let Some(Work::Transaction(next)) = node.async_todo.next().and_then(Link::work) else {
            node.async_transaction = None;
            return false;
        };
        node.async_transaction = Some(next);
        self.buffers.take_outdated(next);
        self.dequeue(Work::Transaction(next));
        self.enqueue(TodoList::Process, Work::Transaction(next));
        true
    }

    pub(crate) fn verify_nodes(&self) -> Verified {
        self.nodes.verify()?;
        let mut for_others = 0;
        for id in self.nodes.ids() {
            let node = &self.nodes[id];
            ensure(
                node.counts.is_held() || node.work.is_linked(),
                "a node that nothing holds is on its way out",
            )?;
            let calls_it = |call| self.buffers[call].target_node == Some(id);
            ensure(
                node.async_transaction
                    .map_or(!node.async_todo.is_linked(), calls_it),
                "a node's oneway calls wait for one that has been let through",
            )?;
            for_others += u32::from(node.is_for_others());
        }
        ensure(
            for_others == self.nodes.for_others,
            "the nodes that are there for others are counted",
        )
    }
}

/// Releases the nodes of a process that has died. This is C's `binder_node_release`.
///
/// A node stays for as long as anything holds it. Returns whether another process has a ref to any.
pub(crate) fn release_all(guard: &mut Guard<'_>) -> bool {
    let mut has_refs = false;
    for_each(
        guard,
        |inner, last| inner.nodes.after(last),
        |guard, node| {
            guard.dequeue(Work::Node(node));
            let counts = &mut guard.nodes.table[node].counts;
            counts.forget_owner();
            has_refs |= counts.refs != 0;
            if !counts.is_held() {
                guard.nodes.remove(node);
            }
        },
    );
    has_refs
}
