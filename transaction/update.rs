// SPDX-License-Identifier: GPL-2.0

//! `TF_UPDATE_TXN`: finding the waiting oneway call that a new one replaces.
//!
//! C searches the node's `async_todo`, which a sender can make very long. Here the calls with this
//! flag are in a map for as long as they are in an `async_todo`. Of the calls with one key, it is
//! always the oldest that leaves, whether it is let through or replaced.

use super::buffer::{BufferId, Buffers};
use crate::{
    collections::{Entry, Map, Reservation},
    defs::{tf, Pid},
    process::{for_each, ChargeTo, Guard, Inner},
    sys::heap::NoMemory,
};

pub(super) type Updates = Map<Key, BufferId>;

type Slot<'lock> = Reservation<'lock, Entry<Key, BufferId>>;

/// A call replaces one that agrees with it in all of this.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    /// This is the node's slot, which the calls keep in use.
    node: u32,
    code: u32,
    flags: u32,
    sender: Pid,
}

/// Reserves the slot for [`Buffers::add_update`].
pub(super) fn reserve<'g>(guard: &'g mut Guard<'_>) -> Result<(&'g mut Inner, Slot<'g>), NoMemory> {
    guard.reserve(ChargeTo::Nobody, |inner| inner.buffers.updates.slab())
}

impl Buffers {
    fn update_key(&self, id: BufferId) -> Option<Key> {
        let header = &self[id].header;
        (header.flags & tf::UPDATE_TXN != 0).then_some(Key {
            node: self[id].target_node?.index(),
            code: header.code,
            flags: header.flags,
            sender: header.from.pid,
        })
    }

    /// Takes note of a call that has been put into an `async_todo`.
    pub(super) fn add_update(&mut self, slot: Slot<'_>, id: BufferId) {
        if let Some(key) = self.update_key(id) {
            self.updates.insert(slot, key, id);
        }
    }

    /// Takes the oldest waiting call out of the map that agrees with `id`, which may be that call.
    /// This is C's `binder_find_outdated_transaction_ilocked`.
    pub(crate) fn take_outdated(&mut self, id: BufferId) -> Option<BufferId> {
        let oldest = self.updates.find_first(self.update_key(id)?)?;
        Some(self.updates.remove(oldest))
    }
}

/// Empties the map of a process that has died.
pub(super) fn release_all(guard: &mut Guard<'_>) {
    for_each(
        guard,
        |inner, last| inner.buffers.updates.after(last),
        |guard, entry| _ = guard.buffers.updates.remove(entry),
    );
}
