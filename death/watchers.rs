// SPDX-License-Identifier: GPL-2.0

//! The processes that have a notification on a process's nodes.
//!
//! C finds them through each node's list of refs. Here a node only counts its refs, so its owner
//! keeps a *watch* for each notification. A watch is an allocation of its own, so that it is the
//! watcher who pays for it.

use core::num::NonZeroU32;

use super::Event;
use crate::{
    node::WeakNodeRef,
    process::{Guard, Process},
    sys::{
        heap::{self, RBTree, RBTreeNodeReservation},
        prelude::*,
        wait,
    },
};

/// Maps each watch on a process to its watcher.
pub(super) struct Watchers(RBTree<Key, Arc<Process>>);

/// By this order, a watcher hears of an owner's nodes in the order of their pointers, as with C.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    event: Event,
    watcher_serial: u64,
    ptr: u64,
    id: WatchId,
}

/// Tells a watch from the previous one on the same ref, which may not have been removed yet.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WatchId(NonZeroU32);

/// An entry in the `watchers` of a node's owner, which is removed when this is dropped.
///
/// That takes the owner's lock, so it is never dropped under a process's lock.
pub(super) struct Watch {
    /// This is `None` once a notification has taken over the entry.
    owner: Option<Arc<Process>>,
    key: Key,
}

impl super::Notifications {
    pub(crate) fn has_more_watchers_than(&self, count: usize) -> bool {
        self.watchers.0.values().nth(count).is_some()
    }
}

impl Default for Watchers {
    fn default() -> Self {
        Self(RBTree::new())
    }
}

impl Default for WatchId {
    fn default() -> Self {
        Self(NonZeroU32::MIN)
    }
}

impl WatchId {
    /// Steps to the next id, which wraps, and returns it.
    pub(super) fn advance(&mut self) -> Self {
        *self = self.0.checked_add(1).map(Self).unwrap_or_default();
        *self
    }
}

impl Watch {
    /// Adds `watcher` to the watchers of the owner of `node`. May sleep.
    pub(super) fn add(
        watcher: &Arc<Process>,
        node: WeakNodeRef,
        event: Event,
        id: WatchId,
    ) -> Result<Self> {
        let memory = RBTreeNodeReservation::new(heap::flags())?;
        let watch = Self::from_id(watcher, node, event, id);
        if let Some(owner) = &watch.owner {
            let entry = memory.into_node(watch.key, watcher.clone());
            owner.lock().notifications.watchers.0.insert(entry);
        }
        Ok(watch)
    }

    /// Leaves the entry to a notification, whose ref has all else that is needed to find it again.
    ///
    /// That ref also holds the owner, so this frees nothing and may run under a lock.
    pub(super) fn into_id(mut self) -> WatchId {
        self.owner = None;
        self.key.id
    }

    /// Undoes [`Self::into_id`].
    pub(super) fn from_id(watcher: &Process, node: WeakNodeRef, event: Event, id: WatchId) -> Self {
        let key = Key {
            event,
            watcher_serial: watcher.serial,
            ptr: node.ptr,
            id,
        };
        Self {
            owner: Some(node.owner),
            key,
        }
    }

    pub(super) fn is_on(&self, node: &WeakNodeRef) -> bool {
        self.key.ptr == node.ptr && self.owner.as_ref().is_some_and(|owner| node.is_in(owner))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(owner) = &self.owner {
            let entry = owner.lock().notifications.watchers.0.remove_node(&self.key);
            drop(entry);
        }
    }
}

/// Tells every watcher of `event` that the locked process has died, or been frozen or thawed.
///
/// The caller has changed that state first. So a watcher that comes too late to be found here sees
/// the new state when it makes its request.
pub(crate) fn notify_watchers(guard: &mut Guard<'_>, event: Event) {
    let owner = guard.process;
    let mut from = Key {
        event,
        watcher_serial: 0,
        ptr: 0,
        id: WatchId::default(),
    };
    while let Some((key, watcher)) = guard.notifications.watchers.lower_bound(from) {
        guard.unlocked(move || {
            let mut guard = watcher.lock();
            if let Some(id) = guard.refs.find((owner.serial, key.ptr)) {
                guard.notify(id, event);
            }
            drop(guard);
            wait::cond_resched();
        });
        // This skips all later ids, so that no watcher can keep the loop going with new requests.
        let (ptr, is_last_ptr) = key.ptr.overflowing_add(1);
        from.ptr = ptr;
        from.watcher_serial = key.watcher_serial + u64::from(is_last_ptr);
    }
}

impl Watchers {
    /// Returns the first watch from `from` on, if it is for the same event.
    fn lower_bound(&mut self, from: Key) -> Option<(Key, Arc<Process>)> {
        let cursor = self.0.cursor_lower_bound(&from)?;
        let (key, watcher) = cursor.current();
        (key.event == from.event).then(|| (*key, watcher.clone()))
    }
}
