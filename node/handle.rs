// SPDX-License-Identifier: GPL-2.0

//! The numbers by which a process knows the nodes of others.

use core::{
    mem,
    ops::Deref,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use super::{reference::give_back_all, NodeAddress, NodeRef};
use crate::{
    death::{Event, NoticeId},
    defs::{limits::Limit, Strength},
    process::{Held, Locked, Process, Purpose, State},
    record::{counters::Counted, failure::Cause},
    sys::{heap::NoMemory, prelude::*},
    table::{ensure, Id, Tree, Verdict},
};

pub(crate) type HandleId = Id<Handle>;

/// The owner's serial number, and its pointer for the node.
type HandleKey = (u64, u64);

/// The number that always names the context manager as the target of a call.
pub(crate) const MANAGER: u32 = 0;

/// The handles of a process.
#[derive(Default)]
pub(crate) struct Handles {
    /// A handle's number is its index.
    table: Tree<HandleKey, Handle, 2>,
    /// The open that counts the handles of the thread group, unless that is this one.
    eldest: Option<Arc<Process>>,
}

#[derive(Default)]
pub(crate) struct Handle {
    /// Strong for as long as `strong` is not 0.
    node: Option<NodeRef>,
    pub(crate) id: u32,
    pub(crate) strong: u32,
    pub(crate) weak: u32,
    /// By [`Event`].
    notices: [Option<NoticeId>; 2],
}

impl Handle {
    #[inline]
    pub(crate) fn address(&self) -> Option<&NodeAddress> {
        self.node.as_ref().map(|node| &node.address)
    }

    pub(crate) fn notice(&self, event: Event) -> Option<NoticeId> {
        self.notices[event as usize]
    }

    fn has_notices(&self) -> bool {
        self.notices.iter().any(Option::is_some)
    }

    fn count(&mut self, strength: Strength) -> &mut u32 {
        match strength {
            Strength::Weak => &mut self.weak,
            Strength::Strong => &mut self.strong,
        }
    }

    /// Returns whether it is the first count of this strength.
    fn take(&mut self, strength: Strength) -> bool {
        let count = self.count(strength);
        *count = count.saturating_add(1);
        *count == 1
    }

    /// Returns nothing if it has no count of this strength.
    #[inline(always)]
    fn release(&mut self, strength: Strength) -> Option<Released> {
        let count = self.count(strength);
        *count = count.checked_sub(1)?;
        if self.strong == 0 && self.weak == 0 {
            let notices = mem::take(&mut self.notices);
            return Some(Released::Whole(self.node.take(), notices));
        }
        let is_weakened = self.strong == 0 && strength == Strength::Strong;
        let node = self.node.as_mut().filter(|_| is_weakened);
        Some(Released::Part(node.map(NodeRef::split_off_strong)))
    }
}

/// What a handle gives up with a count.
enum Released {
    /// The strong part of its reference, if it has only weak counts left.
    Part(Option<NodeRef>),
    /// It has no count left.
    Whole(Option<NodeRef>, [Option<NoticeId>; 2]),
}

/// Other modules may read the table.
impl Deref for Handles {
    type Target = Tree<HandleKey, Handle, 2>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl Handles {
    /// For a new open, before it has any handle.
    pub(crate) fn count_with(&mut self, eldest: Arc<Process>) {
        self.eldest = Some(eldest);
    }

    /// The handle with a number from userspace, if it may be used that strongly.
    #[inline]
    pub(crate) fn numbered(&self, number: u32, strength: Strength) -> Option<HandleId> {
        self.id_at(number)
            .filter(|&id| strength == Strength::Weak || self[id].strong != 0)
    }

    #[inline(always)]
    pub(crate) fn node_behind(&self, number: u32, strength: Strength) -> Option<NodeAddress> {
        let handle = self.peek(number)?;
        handle
            .address()
            .filter(|_| strength == Strength::Weak || handle.strong != 0)
            .cloned()
    }

    /// The handle to the node that `owner` knows as `ptr`.
    pub(crate) fn to(&self, owner: &Process, ptr: u64) -> Option<HandleId> {
        self.find((owner.serial, ptr))
    }

    /// A free slot 0 is of use only for the manager's node.
    fn room_for_one(&self) -> usize {
        1 + usize::from(self.id_at(MANAGER).is_none())
    }

    pub(crate) fn set_notice(&mut self, handle: HandleId, event: Event, notice: Option<NoticeId>) {
        self.table[handle].notices[event as usize] = notice;
    }
}

impl Held<'_> {
    /// Counts a reference on the process's handle to a node, which is made if there is none. Also
    /// returns whether that is its first count of this strength. The caller has made room.
    ///
    /// Whatever the handle does not need of `node` is left there, to be dropped without the lock.
    #[inline(always)]
    pub(crate) fn add_reference(
        &mut self,
        node: &mut Option<NodeRef>,
        strength: Strength,
    ) -> Result<(HandleId, bool), Cause> {
        let new = node
            .as_mut()
            .filter(|_| !self.process.is_dead())
            .ok_or(Cause::Died)?;
        let (handle, slot) = match self
            .handles
            .locate((new.address.owner.serial, new.address.ptr))
        {
            Ok(handle) => {
                let slot = &mut self.handles.table[handle];
                if let Some(held) = &mut slot.node {
                    held.absorb(new);
                }
                (handle, slot)
            }
            Err(vacancy) => {
                let count = self.handles_of_group().fetch_add(1, Relaxed);
                let handle = Limit::Handles.admit(count as usize).map_err(Cause::from);
                let handle = handle
                    .and_then(|()| Ok(self.handles.table.fill(vacancy, !new.is_manager())?));
                let handle = handle.inspect_err(|_| self.uncount_handles(1))?;
                let id = self.new_id(Counted::Handle);
                let slot = &mut self.handles.table[handle];
                (slot.id, slot.node) = (id, node.take());
                (handle, slot)
            }
        };
        Ok((handle, slot.take(strength)))
    }

    fn handles_of_group(&self) -> &AtomicU32 {
        &self
            .handles
            .eldest
            .as_ref()
            .unwrap_or(self.process)
            .handles_of_group
    }

    fn uncount_handles(&self, count: usize) {
        self.handles_of_group().fetch_sub(count as u32, Relaxed);
    }
}

impl Locked<'_> {
    /// For [`Held::add_reference`], which must give out the lowest free number.
    #[inline]
    pub(crate) fn make_room_for_handle(&mut self, purpose: Purpose<'_>) -> Result<(), NoMemory> {
        loop {
            if self.handles.would_pass_over(true) {
                self.grow(purpose, |state| state.handles.table.room())?;
            } else if !self.make_room(
                purpose,
                |state| state.handles.table.room(),
                self.handles.room_for_one(),
            )? {
                return Ok(());
            }
        }
    }

    pub(crate) fn shrink_handles(&mut self) {
        self.shrink(|state| state.handles.table.room());
    }

    /// `BC_INCREFS` and `BC_ACQUIRE`.
    pub(crate) fn acquire_handle(&mut self, number: u32, strength: Strength) -> Result {
        if number == MANAGER {
            let process = self.process;
            if self.unlocked(|| process.acquire_manager(strength))? {
                return Ok(());
            }
        }
        match self.handles.numbered(number, strength) {
            Some(handle) => _ = self.handles.table[handle].take(strength),
            None => {
                user_error!("acquired the handle {number}, which it does not hold that strongly")
            }
        }
        Ok(())
    }

    /// `BC_DECREFS` and `BC_RELEASE`.
    pub(crate) fn release_handle(&mut self, number: u32, strength: Strength) {
        if let Some(spent) = self.uncount(number, strength) {
            self.unlocked(|| drop(spent));
        }
    }

    /// Takes a count off a handle. Returns what it no longer needs of its node.
    #[inline(always)]
    pub(crate) fn uncount(&mut self, number: u32, strength: Strength) -> Option<NodeRef> {
        let mut left = None;
        if let Some(id) = self.handles.id_at(number) {
            self.handles.table.vacate_if(id, |_, handle| {
                left = handle.release(strength);
                matches!(left, Some(Released::Whole(..)))
            });
        }
        match left {
            Some(Released::Part(node)) => node,
            Some(Released::Whole(node, notices)) => {
                self.uncount_handles(1);
                if let (Some(node), [Some(_), _] | [_, Some(_)]) = (&node, notices) {
                    self.end_notices(&node.address, notices);
                }
                node
            }
            // A release takes the handles before the buffers that hold them.
            None if self.process.is_dead() => None,
            None => {
                user_error!("released the handle {number} more often than it acquired it");
                None
            }
        }
    }

    /// The process has died, and so gets no more.
    #[inline(never)]
    pub(crate) fn remove_all_handles(&mut self) {
        let mut table = mem::take(&mut self.handles.table);
        self.uncount_handles(table.len());
        let eldest = self.handles.eldest.take();
        if !self.notices.is_empty() {
            for handle in table.ids().map(|id| &table[id]) {
                if let Some(address) = handle.address().filter(|_| handle.has_notices()) {
                    self.end_notices(address, handle.notices);
                }
                self.pace();
            }
        }
        self.unlocked(|| {
            give_back_all(table.all_mut().filter_map(|handle| handle.node.as_mut()));
            drop(table);
            drop(eldest);
        });
    }
}

impl State {
    pub(crate) fn verify_handles(&self) -> Verdict {
        self.handles.verify()?;
        self.handles.ids().try_for_each(|id| {
            let Handle {
                node,
                strong,
                weak,
                notices,
                ..
            } = &self.handles[id];
            ensure(*strong != 0 || *weak != 0, "a handle has a count")?;
            let agrees = node
                .as_ref()
                .is_some_and(|node| node.is_strong() == (*strong != 0));
            ensure(agrees, "a handle holds its node as strongly as it is held")?;
            let has_notices = notices
                .iter()
                .flatten()
                .all(|&id| self.notices[id].is_watching());
            ensure(has_notices, "a handle's notices watch its node")
        })
    }
}

impl Process {
    /// Anyone may have a handle to the manager. Returns whether there is one.
    fn acquire_manager(self: &Arc<Self>, strength: Strength) -> Result<bool> {
        let Some(manager) = self.context.manager() else {
            return Ok(false);
        };
        if manager.is_in(self) {
            user_error!("is the context manager, and cannot hold a handle to itself");
            return Err(EINVAL);
        }
        let mut node = manager.refer(strength);
        if node.is_none() {
            return Ok(false);
        }
        let mut process = self.lock();
        // Carrying on would leave the process believing in a handle that it does not have.
        process.make_room_for_handle(Purpose::Own)?;
        process.add_reference(&mut node, strength)?;
        Ok(true)
    }
}
