// SPDX-License-Identifier: GPL-2.0

//! An ordered map in an arena.
//!
//! The kernel's `RBTree` allocates for each entry, and gives entries no names.

use core::{
    cmp::Ordering,
    ops::{Index, IndexMut},
};

use super::{Arena, Grow, Id};
use crate::sys::heap::NoMemory;

/// An AVL tree from `K` to `V`. Equal keys stay in the order in which they came.
#[derive(Default)]
pub(crate) struct Tree<K: Default, V: Default, const INLINE: usize> {
    entries: Arena<Entry<K, V>, INLINE>,
    root: Option<Id<V>>,
}

const LEFT: bool = false;
const RIGHT: bool = true;

#[derive(Default)]
struct Entry<K, V> {
    key: K,
    value: V,
    parent: Option<Id<V>>,
    children: [Option<Id<V>>; 2],
    /// Of the subtree that it heads. 0 if it is not listed.
    height: u8,
}

impl<K, V, const INLINE: usize> Tree<K, V, INLINE>
where
    K: Copy + Default + Ord,
    V: Default,
{
    pub(crate) fn room(&mut self) -> &mut impl Grow {
        &mut self.entries
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// See [`Arena::claim`].
    #[inline]
    pub(crate) fn claim(&mut self, key: K) -> Result<Id<V>, NoMemory> {
        self.claim_from(false, key)
    }

    /// See [`Arena::claim_from`].
    #[inline]
    pub(crate) fn claim_from(&mut self, skip_zero: bool, key: K) -> Result<Id<V>, NoMemory> {
        let id = self.entries.claim_from(skip_zero)?.cast();
        self.entry_mut(id).key = key;
        self.attach(id);
        Ok(id)
    }

    /// An entry that no search finds until it is given a key with [`Self::rekey`].
    #[inline(always)]
    pub(crate) fn claim_unlisted(&mut self) -> Result<Id<V>, NoMemory> {
        Ok(self.entries.claim()?.cast())
    }

    pub(crate) fn remove(&mut self, id: Id<V>) -> V {
        self.unlist(id);
        self.entries.remove(id.cast()).value
    }

    /// See [`Arena::vacate`].
    #[inline(always)]
    pub(crate) fn vacate(&mut self, id: Id<V>) {
        self.unlist(id);
        self.entries.vacate(id.cast());
    }

    #[inline]
    pub(crate) fn rekey(&mut self, id: Id<V>, key: K) {
        let entry = self.entry_mut(id);
        entry.key = key;
        // Alone in the tree, it is in order with any key.
        if entry.height != 1 || entry.parent.is_some() {
            self.unlist(id);
            self.attach(id);
        }
    }

    /// See [`Arena::get`].
    #[inline]
    pub(crate) fn get(&self, id: Id<V>) -> Option<&V> {
        self.entries.get(id.cast()).map(|entry| &entry.value)
    }

    /// See [`Arena::after`]. This is the order of ids, not of keys.
    pub(crate) fn after(&self, previous: Option<Id<V>>) -> Option<Id<V>> {
        self.entries.after(previous.map(Id::cast)).map(Id::cast)
    }

    #[inline]
    pub(crate) fn key(&self, id: Id<V>) -> K {
        self.entry(id).key
    }

    /// Any entry with this key.
    #[inline(always)]
    pub(crate) fn find(&self, key: K) -> Option<Id<V>> {
        let mut id = self.root?;
        loop {
            let entry = self.entry(id);
            id = match key.cmp(&entry.key) {
                Ordering::Equal => return Some(id),
                order => entry.children[usize::from(order.is_gt())]?,
            };
        }
    }

    /// The first entry whose key is at least this.
    #[inline(always)]
    pub(crate) fn first_from(&self, key: K) -> Option<Id<V>> {
        let (mut found, mut at) = (None, self.root);
        while let Some(id) = at {
            let entry = self.entry(id);
            let [left, right] = entry.children;
            (found, at) = if entry.key < key {
                (found, right)
            } else {
                (at, left)
            };
        }
        found
    }

    /// The next entry in the order of keys.
    #[inline]
    pub(crate) fn next(&self, mut id: Id<V>) -> Option<Id<V>> {
        if let Some(right) = self.child(id, RIGHT) {
            return Some(self.outermost(right, LEFT));
        }
        loop {
            let parent = self.entry(id).parent?;
            if self.child(parent, LEFT) == Some(id) {
                return Some(parent);
            }
            id = parent;
        }
    }

    /// The last entry in the order of keys.
    pub(crate) fn last(&self) -> Option<Id<V>> {
        self.root.map(|root| self.outermost(root, RIGHT))
    }

    #[inline(always)]
    fn entry(&self, id: Id<V>) -> &Entry<K, V> {
        &self.entries[id.cast()]
    }

    #[inline(always)]
    fn entry_mut(&mut self, id: Id<V>) -> &mut Entry<K, V> {
        &mut self.entries[id.cast()]
    }

    #[inline(always)]
    fn child(&self, id: Id<V>, side: bool) -> Option<Id<V>> {
        self.entry(id).children[usize::from(side)]
    }

    #[inline(always)]
    fn height(&self, subtree: Option<Id<V>>) -> u8 {
        subtree.map_or(0, |id| self.entry(id).height)
    }

    #[inline]
    fn outermost(&self, mut id: Id<V>, side: bool) -> Id<V> {
        while let Some(child) = self.child(id, side) {
            id = child;
        }
        id
    }

    #[inline(always)]
    fn set_child(&mut self, id: Id<V>, side: bool, child: Option<Id<V>>) {
        self.entry_mut(id).children[usize::from(side)] = child;
        if let Some(child) = child {
            self.entry_mut(child).parent = Some(id);
        }
    }

    /// Hangs `new` where `old` hangs.
    #[inline(always)]
    fn replace(&mut self, old: Id<V>, new: Option<Id<V>>) {
        if let Some(parent) = self.entry(old).parent {
            self.set_child(parent, self.child(parent, RIGHT) == Some(old), new);
        } else {
            self.root = new;
            if let Some(new) = new {
                self.entry_mut(new).parent = None;
            }
        }
    }

    #[inline]
    fn attach(&mut self, id: Id<V>) {
        let entry = self.entry_mut(id);
        (entry.parent, entry.children, entry.height) = (None, [None; 2], 1);
        match self.root {
            None => self.root = Some(id),
            Some(root) => self.attach_below(root, id),
        }
    }

    fn attach_below(&mut self, mut parent: Id<V>, id: Id<V>) {
        let key = self.key(id);
        loop {
            let side = key >= self.key(parent);
            match self.child(parent, side) {
                Some(child) => parent = child,
                None => break self.set_child(parent, side, Some(id)),
            }
        }
        self.repair_from(Some(parent));
    }

    #[inline(always)]
    fn unlist(&mut self, id: Id<V>) {
        if self.entry(id).height != 0 {
            self.detach(id);
        }
    }

    fn detach(&mut self, id: Id<V>) {
        let entry = self.entry(id);
        match (entry.parent, entry.children) {
            (None, [None, None]) => self.root = None,
            (_, [Some(left), Some(right)]) => self.promote_successor(id, left, right),
            (parent, [left, right]) => {
                self.replace(id, left.or(right));
                self.repair_from(parent);
            }
        }
        self.entry_mut(id).height = 0;
    }

    /// Gives the place of `id` to the entry that follows it.
    fn promote_successor(&mut self, id: Id<V>, left: Id<V>, right: Id<V>) {
        let successor = self.outermost(right, LEFT);
        let mut shortened = None;
        if successor != right {
            shortened = self.entry(successor).parent;
            self.replace(successor, self.child(successor, RIGHT));
            self.set_child(successor, RIGHT, Some(right));
        }
        self.set_child(successor, LEFT, Some(left));
        self.replace(id, Some(successor));
        self.entry_mut(successor).height = self.entry(id).height;
        self.repair_from(shortened.or(Some(successor)));
    }

    /// Restores balance and heights towards the root, as far as anything changes.
    fn repair_from(&mut self, mut at: Option<Id<V>>) {
        while let Some(id) = at {
            let before = self.entry(id).height;
            let top = match self.measure(id) {
                lean @ (..=-2 | 2..) => self.rebalance(id, lean > 0),
                _ => id,
            };
            let top = self.entry(top);
            at = top.parent.filter(|_| top.height != before);
        }
    }

    /// Updates an entry's height, and returns how much higher its right side is than its left.
    #[inline(always)]
    fn measure(&mut self, id: Id<V>) -> i32 {
        let [left, right] = self.entry(id).children;
        let (left, right) = (self.height(left), self.height(right));
        self.entry_mut(id).height = left.max(right).wrapping_add(1);
        i32::from(right) - i32::from(left)
    }

    /// Returns the subtree's new head.
    fn rebalance(&mut self, id: Id<V>, high: bool) -> Id<V> {
        if let Some(child) = self.child(id, high) {
            let height = |side| self.height(self.child(child, side));
            if height(!high) > height(high) {
                self.rotate(child, !high);
            }
        }
        self.rotate(id, high)
    }

    /// Lifts the child on `side` above `id`, and returns it.
    fn rotate(&mut self, id: Id<V>, side: bool) -> Id<V> {
        let Some(child) = self.child(id, side) else {
            return id;
        };
        self.replace(id, Some(child));
        self.set_child(id, side, self.child(child, !side));
        self.set_child(child, !side, Some(id));
        self.measure(id);
        self.measure(child);
        child
    }
}

impl<K: Default, V: Default, const INLINE: usize> Index<Id<V>> for Tree<K, V, INLINE> {
    type Output = V;

    #[inline(always)]
    fn index(&self, id: Id<V>) -> &V {
        &self.entries[id.cast()].value
    }
}

impl<K: Default, V: Default, const INLINE: usize> IndexMut<Id<V>> for Tree<K, V, INLINE> {
    #[inline(always)]
    fn index_mut(&mut self, id: Id<V>) -> &mut V {
        &mut self.entries[id.cast()].value
    }
}
