// SPDX-License-Identifier: GPL-2.0

//! The references that a process has to the nodes of others. This is C's `binder_ref`.
//!
//! Userspace knows a ref by its *handle*, and counts its own uses of it with `BC_INCREFS`,
//! `BC_ACQUIRE`, `BC_RELEASE` and `BC_DECREFS`. A buffer that has the handle as an object counts
//! too. However many counts a ref has, it holds its node once, through a [`NodeRef`].

use core::{
    ops::Deref,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use super::{put_node_refs, NodeRef, WeakNodeRef};
use crate::{
    collections::{ensure, Id, Map, Slab, Verified},
    death::{self, Event, NotificationId},
    defs::{limits::Limit, Strength},
    process::{for_each, ChargeTo, Guard, Inner, Process},
    record::{counters::Counted, failure::TransactionError},
    sys::{array_vec::ArrayVec, prelude::*},
};

pub(crate) type RefId = Id<Ref>;

/// Names a node by its owner's serial number, and by the owner's pointer for it.
pub(crate) type NodeKey = (u64, u64);

/// As the target of a call, this handle always names the context manager.
pub(crate) const CONTEXT_MGR_HANDLE: u32 = 0;

/// The refs of a process.
#[derive(Default)]
pub(crate) struct Refs {
    /// A ref's handle is the number of its slot. Only the context manager's node can have slot 0.
    table: Map<NodeKey, Ref>,
    /// This process has the `group_ref_count` of the thread group, unless this one has it itself.
    group_first: Option<Arc<Process>>,
}

#[derive(Default)]
pub(crate) struct Ref {
    /// This is strong for as long as `strong` is not 0.
    node: Option<NodeRef>,
    pub(crate) debug_id: u32,
    pub(crate) strong: u32,
    pub(crate) weak: u32,
    /// The index is an [`Event`].
    notifications: [Option<NotificationId>; 2],
}

impl Ref {
    pub(crate) fn target(&self) -> Option<&WeakNodeRef> {
        self.node.as_ref().map(|node| &node.target)
    }

    pub(crate) fn notification(&self, event: Event) -> Option<NotificationId> {
        self.notifications[event as usize]
    }

    fn count(&mut self, strength: Strength) -> &mut u32 {
        match strength {
            Strength::Weak => &mut self.weak,
            Strength::Strong => &mut self.strong,
        }
    }

    /// Adds a count, and returns whether it is the first of this strength.
    fn inc(&mut self, strength: Strength) -> bool {
        // Userspace can add any number of counts. Those beyond the maximum only harm itself.
        let count = self.count(strength);
        *count = count.saturating_add(1);
        *count == 1
    }
}

/// Other modules may read the table.
impl Deref for Refs {
    type Target = Map<NodeKey, Ref>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl Refs {
    /// Frees the table of a process that has no ref left.
    pub(crate) fn shrink(&mut self) {
        self.table.slab().shrink();
    }

    /// Has a new process, which has no ref yet, count its refs in `group_first`.
    pub(crate) fn set_group_first(&mut self, group_first: Arc<Process>) {
        self.group_first = Some(group_first);
    }

    fn group_ref_count<'a>(&'a self, process: &'a Process) -> &'a AtomicU32 {
        &self
            .group_first
            .as_deref()
            .unwrap_or(process)
            .group_ref_count
    }

    /// Returns the ref with a handle from userspace, if it may be used that strongly. This is C's
    /// `binder_get_ref_olocked`.
    #[inline]
    pub(crate) fn by_handle(&self, handle: u32, strength: Strength) -> Option<RefId> {
        Some(self.usable_at(handle, strength)?.0)
    }

    #[inline]
    fn usable_at(&self, handle: u32, strength: Strength) -> Option<(RefId, &Ref)> {
        self.at(handle)
            .filter(|(_, found)| strength == Strength::Weak || found.strong != 0)
    }

    /// Returns the node that a handle from userspace names, if it may be used that strongly.
    #[inline]
    pub(crate) fn node_of(&self, handle: u32, strength: Strength) -> Option<WeakNodeRef> {
        self.usable_at(handle, strength)?.1.target().cloned()
    }

    pub(crate) fn set_notification(
        &mut self,
        id: RefId,
        event: Event,
        new: Option<NotificationId>,
    ) {
        self.table[id].notifications[event as usize] = new;
    }
}

/// Adds a count to the process's ref to `node`, and makes that ref if there is none. This is C's
/// `binder_inc_ref_for_node`.
///
/// Returns the handle, and whether this is its first count of this strength. Whatever the ref does
/// not need of `node` is left there, for the caller to drop without the lock.
#[inline]
pub(crate) fn inc_ref_for_node(
    guard: &mut Guard<'_>,
    node: &mut Option<NodeRef>,
    strength: Strength,
    charge_to: ChargeTo,
) -> Result<(u32, bool), TransactionError> {
    let process = guard.process;
    let new = node.as_mut().ok_or(TransactionError::Died)?;
    let first_handle = usize::from(!new.is_context_mgr());
    let choose_slot = |slab: &mut Slab<_>| slab.reserve_from(first_handle);
    let (inner, slot) =
        guard.reserve_with(charge_to, |inner| inner.refs.table.slab(), choose_slot)?;
    if process.is_dead() {
        return Err(TransactionError::Died);
    }

    let key = (new.target.owner.serial, new.target.ptr);
    if let Some(id) = inner.refs.find(key) {
        let existing = &mut inner.refs.table[id];
        if let Some(held) = &mut existing.node {
            held.take_strong_from(new);
        }
        return Ok((id.index(), existing.inc(strength)));
    }

    let group_ref_count = inner.refs.group_ref_count(process);
    if let Err(limit) = Limit::Handles.check(group_ref_count.fetch_add(1, Relaxed) as usize) {
        group_ref_count.fetch_sub(1, Relaxed);
        return Err(limit.into());
    }
    let new_ref = Ref {
        debug_id: inner.new_debug_id(Counted::Ref),
        strong: (strength == Strength::Strong).into(),
        weak: (strength == Strength::Weak).into(),
        notifications: [None; 2],
        node: node.take(),
    };
    Ok((inner.refs.table.insert(slot, key, new_ref).index(), true))
}

/// Handles `BC_INCREFS` and `BC_ACQUIRE`.
pub(crate) fn inc_ref(guard: &mut Guard<'_>, handle: u32, strength: Strength) -> Result {
    let process = guard.process;
    if handle == CONTEXT_MGR_HANDLE && guard.unlocked(|| inc_context_mgr_ref(process, strength))? {
        return Ok(());
    }
    match guard.refs.by_handle(handle, strength) {
        Some(id) => _ = guard.refs.table[id].inc(strength),
        None => user_error!("acquired the handle {handle}, which it does not hold that strongly"),
    }
    Ok(())
}

/// Takes a ref to the context manager, which anyone may have. Returns whether there is a manager.
fn inc_context_mgr_ref(process: &Arc<Process>, strength: Strength) -> Result<bool> {
    let Some(manager) = process.context.context_mgr_node() else {
        return Ok(false);
    };
    if manager.is_in(process) {
        user_error!("is the context manager, and cannot hold a handle to itself");
        return Err(EINVAL);
    }
    let mut node = manager.upgrade(strength);
    if node.is_none() {
        return Ok(false);
    }
    // An error fails the ioctl, or the process would believe in a handle that it does not have.
    inc_ref_for_node(&mut process.lock(), &mut node, strength, ChargeTo::Current)?;
    Ok(true)
}

/// Takes a count off a ref, for `BC_DECREFS`, `BC_RELEASE` or a buffer that is freed.
///
/// Returns what the ref no longer needs of its node, for the caller to drop without the lock.
#[inline]
pub(crate) fn dec_ref(guard: &mut Guard<'_>, handle: u32, strength: Strength) -> Option<NodeRef> {
    let id = guard.refs.id_at(handle);
    let found = id.map(|id| (id, &mut guard.refs.table[id]));
    let found = found.and_then(|(id, it)| (*it.count(strength) != 0).then_some((id, it)));
    let Some((id, found)) = found else {
        // A release removes the refs before the buffers that hold them.
        if !guard.process.is_dead() {
            user_error!("released the handle {handle} more often than it acquired it");
        }
        return None;
    };
    *found.count(strength) -= 1;
    if found.strong == 0 && found.weak == 0 {
        remove(guard, id)
    } else if found.strong == 0 && strength == Strength::Strong {
        found.node.as_mut().map(NodeRef::split_off_strong)
    } else {
        None
    }
}

/// Removes a ref with its notifications. Returns its node, for the caller to drop without the lock.
#[inline]
fn remove(guard: &mut Guard<'_>, id: RefId) -> Option<NodeRef> {
    let empty = |it: &mut Ref| (it.node.take(), it.notifications);
    let (node, notifications) = guard.refs.table.remove_with(id, empty)?;
    let group_ref_count = guard.refs.group_ref_count(guard.process);
    group_ref_count.fetch_sub(1, Relaxed);
    let node = node?;
    if notifications != [None; 2] {
        death::remove_with_ref(guard, &node.target, notifications);
    }
    Some(node)
}

/// Removes the refs of a process that has died, and so gets no more.
pub(crate) fn release_all(guard: &mut Guard<'_>) {
    let mut nodes = ArrayVec::new();
    for_each(
        guard,
        |inner, last| inner.refs.after(last),
        |guard, id| {
            nodes.push(remove(guard, id));
            if nodes.is_full() {
                guard.unlocked(|| put_node_refs(&mut nodes));
                nodes.clear();
            }
        },
    );
    let group_first = guard.refs.group_first.take();
    guard.unlocked(|| {
        put_node_refs(&mut nodes);
        drop(group_first);
    });
}

impl Inner {
    pub(crate) fn verify_refs(&self) -> Verified {
        self.refs.verify()?;
        self.refs.ids().try_for_each(|id| {
            let it = &self.refs[id];
            ensure(it.strong != 0 || it.weak != 0, "a ref has a count")?;
            let is_strong = it.node.as_ref().map(NodeRef::is_strong);
            ensure(
                is_strong == Some(it.strong != 0),
                "a ref holds its node as strongly as it is held",
            )?;
            let mut notifications = it.notifications.iter().flatten();
            ensure(
                notifications.all(|&id| self.notifications[id].is_watching()),
                "a ref's notifications watch its node",
            )
        })
    }
}
