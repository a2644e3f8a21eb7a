// SPDX-License-Identifier: GPL-2.0

//! An ordered map in an arena.
//!
//! The kernel's `RBTree` allocates for each entry, gives entries no names, and cannot say which is
//! the first of some weight. The fast path needs all three.

use core::ops::{Index, IndexMut};

use super::{Arena, Grow, Id};
use crate::sys::heap::NoMemory;

/// An AVL tree from `K` to `V`. Equal keys stay in the order in which they came.
///
/// Each entry may have a weight `W`, and each subtree knows its greatest.
#[derive(Default)]
pub(crate) struct Tree<K: Default, V: Default, const INLINE: usize, W: Default = ()> {
    entries: Arena<Entry<K, V, W>, INLINE>,
    root: Option<Id<V>>,
}

const LEFT: bool = false;
const RIGHT: bool = true;

#[derive(Default)]
struct Entry<K, V, W> {
    key: K,
    value: V,
    parent: Option<Id<V>>,
    children: [Option<Id<V>>; 2],
    weight: W,
    summary: Summary<W>,
}

/// What an entry knows of the subtree that it heads.
#[derive(Clone, Copy, Default, PartialEq)]
struct Summary<W> {
    height: u8,
    heaviest: W,
}

impl<K, V, const INLINE: usize, W> Tree<K, V, INLINE, W>
where
    K: Copy + Default + Ord,
    V: Default,
    W: Copy + Default + Ord,
{
    pub(crate) fn room(&mut self) -> &mut impl Grow {
        &mut self.entries
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    /// Adds `V::default()` with no weight. Fails only if the caller has not made room.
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

    #[inline]
    pub(crate) fn remove(&mut self, id: Id<V>) -> V {
        self.detach(id);
        self.entries.remove(id.cast()).value
    }

    pub(crate) fn rekey(&mut self, id: Id<V>, key: K) {
        self.detach(id);
        self.entry_mut(id).key = key;
        self.attach(id);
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

    /// The first entry with this key.
    #[inline]
    pub(crate) fn find(&self, key: K) -> Option<Id<V>> {
        self.first_from(key).filter(|&id| self.key(id) == key)
    }

    /// The first entry whose key is at least this.
    #[inline]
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
            return Some(self.leftmost(right));
        }
        loop {
            let parent = self.entry(id).parent?;
            if self.child(parent, LEFT) == Some(id) {
                return Some(parent);
            }
            id = parent;
        }
    }

    #[inline]
    pub(crate) fn weight(&self, id: Id<V>) -> W {
        self.entry(id).weight
    }

    pub(crate) fn set_weight(&mut self, id: Id<V>, weight: W) {
        self.entry_mut(id).weight = weight;
        self.repair_from(Some(id));
    }

    #[inline]
    pub(crate) fn heaviest(&self) -> W {
        self.summary(self.root).heaviest
    }

    /// The first entry that weighs at least `weight`, which must be more than nothing.
    #[inline]
    pub(crate) fn first_weighing(&self, weight: W) -> Option<Id<V>> {
        let mut id = self.root.filter(|_| self.heaviest() >= weight)?;
        loop {
            let entry = self.entry(id);
            id = match entry.children {
                [Some(left), _] if self.summary(Some(left)).heaviest >= weight => left,
                _ if entry.weight >= weight => return Some(id),
                [_, right] => right?,
            };
        }
    }

    #[inline(always)]
    fn entry(&self, id: Id<V>) -> &Entry<K, V, W> {
        &self.entries[id.cast()]
    }

    #[inline(always)]
    fn entry_mut(&mut self, id: Id<V>) -> &mut Entry<K, V, W> {
        &mut self.entries[id.cast()]
    }

    #[inline(always)]
    fn child(&self, id: Id<V>, side: bool) -> Option<Id<V>> {
        self.entry(id).children[usize::from(side)]
    }

    #[inline(always)]
    fn summary(&self, subtree: Option<Id<V>>) -> Summary<W> {
        subtree.map_or(Summary::default(), |id| self.entry(id).summary)
    }

    fn leftmost(&self, mut id: Id<V>) -> Id<V> {
        while let Some(left) = self.child(id, LEFT) {
            id = left;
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
        (entry.parent, entry.children) = (None, [None; 2]);
        entry.summary = Summary {
            height: 1,
            heaviest: entry.weight,
        };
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

    #[inline]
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
    }

    /// Gives the place of `id` to the entry that follows it.
    fn promote_successor(&mut self, id: Id<V>, left: Id<V>, right: Id<V>) {
        let successor = self.leftmost(right);
        let mut shortened = None;
        if successor != right {
            shortened = self.entry(successor).parent;
            self.replace(successor, self.child(successor, RIGHT));
            self.set_child(successor, RIGHT, Some(right));
        }
        self.set_child(successor, LEFT, Some(left));
        self.replace(id, Some(successor));
        self.entry_mut(successor).summary = self.entry(id).summary;
        self.repair_from(shortened);
        self.repair_from(Some(successor));
    }

    /// Restores balance and summaries towards the root, as far as anything changes.
    fn repair_from(&mut self, mut at: Option<Id<V>>) {
        while let Some(id) = at {
            let before = self.entry(id).summary;
            let top = match self.summarize(id) {
                lean @ (..=-2 | 2..) => self.rebalance(id, lean > 0),
                _ => id,
            };
            let top = self.entry(top);
            at = top.parent.filter(|_| top.summary != before);
        }
    }

    /// Updates an entry's summary, and returns how much higher its right side is than its left.
    #[inline(always)]
    fn summarize(&mut self, id: Id<V>) -> i32 {
        let [left, right] = self.entry(id).children;
        let (left, right) = (self.summary(left), self.summary(right));
        let entry = self.entry_mut(id);
        entry.summary = Summary {
            height: left.height.max(right.height).wrapping_add(1),
            heaviest: entry.weight.max(left.heaviest).max(right.heaviest),
        };
        i32::from(right.height) - i32::from(left.height)
    }

    /// Returns the subtree's new head.
    fn rebalance(&mut self, id: Id<V>, high: bool) -> Id<V> {
        if let Some(child) = self.child(id, high) {
            let height = |side| self.summary(self.child(child, side)).height;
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
        self.summarize(id);
        self.summarize(child);
        child
    }
}

impl<K: Default, V: Default, const INLINE: usize, W: Default> Index<Id<V>>
    for Tree<K, V, INLINE, W>
{
    type Output = V;

    #[inline(always)]
    fn index(&self, id: Id<V>) -> &V {
        &self.entries[id.cast()].value
    }
}

impl<K: Default, V: Default, const INLINE: usize, W: Default> IndexMut<Id<V>>
    for Tree<K, V, INLINE, W>
{
    #[inline(always)]
    fn index_mut(&mut self, id: Id<V>) -> &mut V {
        &mut self.entries[id.cast()].value
    }
}
