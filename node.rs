// SPDX-License-Identifier: GPL-2.0

//! Objects that a process offers to others, and the references that those others hold.

use core::ops::Deref;

use crate::{
    defs::{br, limits::Limit, payload::Flaw, FlatObject, NodeFlags, Strength},
    process::{Held, Locked, Purpose, State},
    record::{counters::Counted, failure::Cause},
    sys::heap::NoMemory,
    table::{ensure, Id, Tree, Verdict},
    thread::{
        work::{Work, WorkId, Works, FOR_ANY_THREAD},
        ThreadId,
    },
};

mod counts;
pub(crate) mod handle;
mod oneway;
mod reference;

use counts::{Aftermath, Counts, Holder};
use oneway::Line;
pub(crate) use reference::{give_back, NodeAddress, NodeRef};

pub(crate) type NodeId = Id<Node>;

/// A process that does its part owes few acknowledgements, and only for a moment.
const FEW_ACKNOWLEDGEMENTS: u32 = 2048;

/// The nodes of a process.
#[derive(Default)]
pub(crate) struct Nodes {
    /// By the owner's pointer.
    table: Tree<u64, Node, 1>,
    /// How many of them are there [for others](Node::is_for_others).
    for_others: u32,
    /// Orders to take a reference that the owner has read and not acknowledged.
    unacknowledged: u32,
}

#[derive(Default)]
pub(crate) struct Node {
    pub(crate) cookie: u64,
    pub(crate) id: u32,
    pub(crate) flags: NodeFlags,
    pub(crate) counts: Counts,
    /// Queued while the owner may have something to hear about its references.
    work: WorkId,
    pub(crate) oneway: Line,
}

impl Node {
    /// It counts against the limits of its holders, and not against its owner's. Otherwise one
    /// client could have the owner refuse all others.
    fn is_for_others(&self) -> bool {
        self.counts.handles != 0 || self.counts.was_asked_for
    }

    /// Gives up all but its slot. Nothing holds it, so no oneway call is queued. Nor is its work.
    #[inline(always)]
    fn end(&self, works: &mut Works, for_others: &mut u32) {
        *for_others = for_others.wrapping_sub(self.counts.was_asked_for.into());
        works.destroy_loose(self.work);
        if let Some(entry) = self.oneway.entry() {
            works.destroy_loose(entry);
        }
    }
}

/// Other modules may read the table.
impl Deref for Nodes {
    type Target = Tree<u64, Node, 1>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl Nodes {
    /// The node at `address`, if it is still there and a handle may hold it that strongly.
    #[inline(always)]
    pub(crate) fn at(&self, address: &NodeAddress, strength: Strength) -> Option<NodeId> {
        let node = self.get(address.node)?;
        let is_usable = strength == Strength::Weak || node.counts.is_callable();
        (node.id == address.id && is_usable).then_some(address.node)
    }

    /// What the owner knows it by.
    #[inline(always)]
    pub(crate) fn ptr_and_cookie(&self, node: NodeId) -> (u64, u64) {
        let (ptr, node) = self.keyed(node);
        (ptr, node.cookie)
    }

    /// For a buffer of the owner, which lets go with [`Held::release_from_buffer`].
    #[inline]
    pub(crate) fn hold_for_buffer(&mut self, node: NodeId, strength: Strength) {
        self.table[node].counts.take(Holder::Buffer(strength));
    }

    /// The owner has taken the node's work out of its queue. `order` gets each of the orders for
    /// it, with the node's pointer and cookie.
    #[inline(always)]
    pub(crate) fn tell_owner(
        &mut self,
        id: NodeId,
        works: &mut Works,
        mut order: impl FnMut(u32, u64, u64),
    ) {
        self.table.vacate_if(id, |ptr, node| {
            let cookie = node.cookie;
            let is_held = node.counts.tell(|code| {
                if let br::INCREFS | br::ACQUIRE = code {
                    self.unacknowledged = self.unacknowledged.wrapping_add(1);
                }
                order(code, ptr, cookie);
            });
            if !is_held {
                node.end(works, &mut self.for_others);
            }
            !is_held
        });
    }

    pub(crate) fn owes_many_acknowledgements(&self) -> bool {
        self.unacknowledged > FEW_ACKNOWLEDGEMENTS
    }
}

impl Locked<'_> {
    /// For [`Held::send_node`] or [`Held::make_manager_node`].
    #[inline]
    pub(crate) fn make_room_for_node(&mut self, purpose: Purpose<'_>) -> Result<(), NoMemory> {
        while self.make_room(purpose, |state| state.nodes.table.room(), 1)?
            || self.make_room(purpose, |state| state.works.room(), 3)?
        {}
        Ok(())
    }

    pub(crate) fn shrink_nodes(&mut self) {
        self.shrink(|state| state.nodes.table.room());
    }

    /// The owner has died. A node stays for as long as anything holds it. Returns whether another
    /// process has a handle to any.
    pub(crate) fn orphan_all_nodes(&mut self) -> bool {
        self.nodes.table.forget_order();
        let mut is_missed = false;
        self.for_each(
            |state, last| state.nodes.after(last),
            |process, node| is_missed |= process.orphan_node(node),
        );
        is_missed
    }
}

impl Held<'_> {
    /// The node that `thread` is sending, which is made if it is new. The caller goes on to
    /// [`Self::refer_to`].
    ///
    /// The sender's object lives only until the send completes, so an owner that holds no reference
    /// yet hears of it first. The second result says that it is to hear through another thread.
    #[inline]
    pub(crate) fn send_node(
        &mut self,
        thread: ThreadId,
        object: &FlatObject,
        strength: Strength,
        is_reply: bool,
    ) -> Result<(NodeId, bool), Cause> {
        let (id, node) = self.find_or_add_node(object, is_reply)?;
        let Node { counts, work, .. } = *node;
        if node.cookie != object.cookie() {
            return Err(Flaw::BadCookie.into());
        }
        let (is_untold, is_queued) = (!counts.owner_is_told(strength), self.works.is_queued(work));
        if is_untold && !is_queued {
            let completion = self.entry_of_completion(thread)?;
            self.works.move_before(completion, work);
        }
        Ok((id, is_untold && is_queued && strength == Strength::Strong))
    }

    /// The node that `thread` is sending has got the first strong count on a handle. An owner that
    /// has still not heard now hears before this send completes. Needs room for two entries.
    pub(crate) fn hurry_news(&mut self, thread: ThreadId, ptr: u64) -> Result<(), NoMemory> {
        let node = self.nodes.find(ptr).map(|node| &self.nodes[node]);
        if let Some(&Node { work, .. }) =
            node.filter(|node| !node.counts.owner_is_told(Strength::Strong))
        {
            let completion = self.entry_of_completion(thread)?;
            self.works.move_before(completion, work);
        }
        Ok(())
    }

    pub(crate) fn make_manager_node(&mut self, object: &FlatObject) -> Result<NodeAddress, Cause> {
        let process = self.process;
        let (id, node) = self.find_or_add_node(object, false)?;
        node.counts.make_manager();
        Ok(NodeAddress::new(process, object.ptr(), id, node))
    }

    /// The caller takes a reference before it drops the lock.
    #[inline(always)]
    fn find_or_add_node(
        &mut self,
        object: &FlatObject,
        is_reply: bool,
    ) -> Result<(NodeId, &mut Node), Cause> {
        let vacancy = match self.nodes.locate(object.ptr()) {
            Ok(id) => return Ok((id, &mut self.nodes.table[id])),
            Err(vacancy) => vacancy,
        };
        if !is_reply {
            Limit::Nodes.admit(
                self.nodes
                    .len()
                    .wrapping_sub(self.nodes.for_others as usize),
            )?;
        }
        let id = self.nodes.table.fill(vacancy, false)?;
        let new = Node {
            cookie: object.cookie(),
            id: self.new_id(Counted::Node),
            flags: object.flags(),
            work: self.works.create(Work::Node(id))?,
            oneway: Line::default(),
            counts: Counts::new(is_reply),
        };
        self.nodes.for_others = self.nodes.for_others.wrapping_add(is_reply.into());
        let node = &mut self.nodes.table[id];
        *node = new;
        Ok((id, node))
    }

    #[inline]
    pub(crate) fn release_from_buffer(&mut self, id: NodeId, strength: Strength) {
        let node = &mut self.nodes.table[id];
        let (aftermath, work) = (node.counts.release(Holder::Buffer(strength)), node.work);
        self.follow_up(id, work, aftermath);
    }

    /// `BC_INCREFS_DONE` and `BC_ACQUIRE_DONE`.
    pub(crate) fn acknowledge_node(&mut self, ptr: u64, cookie: u64, strength: Strength) {
        let id = self.nodes.find(ptr);
        let Some(id) = id.filter(|&id| self.nodes[id].cookie == cookie) else {
            return user_error!("acknowledged a reference to a node that it does not have");
        };
        let node = &mut self.nodes.table[id];
        match (node.counts.acknowledge(strength), node.work) {
            (Some(aftermath), work) => {
                self.nodes.unacknowledged = self.nodes.unacknowledged.wrapping_sub(1);
                self.follow_up(id, work, aftermath);
            }
            (None, _) => user_error!("acknowledged a reference that it was not told to take"),
        }
    }

    /// `work` is the node's.
    #[inline]
    fn follow_up(&mut self, node: NodeId, work: WorkId, aftermath: Aftermath) {
        if aftermath != Aftermath::Nothing {
            self.follow_up_and_wake(node, work, aftermath);
        }
    }

    #[inline(never)]
    fn follow_up_and_wake(&mut self, node: NodeId, work: WorkId, aftermath: Aftermath) {
        if self.follow_up_quietly(node, work, aftermath) {
            self.wake_any();
        }
    }
}

impl State {
    /// Returns whether it has queued news for the process.
    #[inline(always)]
    fn follow_up_quietly(&mut self, node: NodeId, work: WorkId, aftermath: Aftermath) -> bool {
        match aftermath {
            Aftermath::Nothing => false,
            Aftermath::TellOwner => self.works.push_back_if_loose(FOR_ANY_THREAD, work),
            Aftermath::Delete => {
                self.delete_node(node, work);
                false
            }
        }
    }

    #[inline(never)]
    fn delete_node(&mut self, id: NodeId, work: WorkId) {
        self.works.dequeue(work);
        self.nodes.table.vacate_if(id, |_, node| {
            node.end(&mut self.works, &mut self.nodes.for_others);
            true
        });
    }

    /// Returns whether a handle holds it.
    fn orphan_node(&mut self, id: NodeId) -> bool {
        let node = &mut self.nodes.table[id];
        node.counts.orphan();
        node.oneway.close();
        let Node { counts, work, .. } = *node;
        if counts.is_held() {
            self.works.dequeue(work);
        } else {
            self.delete_node(id, work);
        }
        counts.handles != 0
    }

    pub(crate) fn verify_nodes(&self) -> Verdict {
        self.nodes.verify()?;
        let mut for_others = 0;
        for id in self.nodes.ids() {
            let Node { counts, work, .. } = self.nodes[id];
            ensure(self.works[work] == Work::Node(id), "a node keeps its entry")?;
            ensure(
                counts.is_held() || self.works.is_queued(work),
                "a node that nothing holds is on its way out",
            )?;
            self.verify_line(id)?;
            for_others += u32::from(self.nodes[id].is_for_others());
        }
        ensure(
            for_others == self.nodes.for_others,
            "the nodes that are there for others are counted",
        )
    }
}
