// SPDX-License-Identifier: GPL-2.0

//! An ordered map in an arena.
//!
//! The kernel's `RBTree` allocates for each entry, and gives entries no names.

use core::{
    iter, mem,
    ops::{Index, IndexMut},
};

use super::{ensure, Arena, Grow, Id, Verdict};
use crate::sys::heap::NoMemory;

mod balance;
mod links;
mod side;

use side::{Side, Sides};

/// A tree from `K` to `V`. Equal keys stay in the order in which they came.
///
/// It is a weak AVL tree, in which adding and removing rebalance only a few entries on average. A
/// missing child has rank -1, a leaf has rank 0, and each child is one or two ranks below its parent.
#[derive(Default)]
pub(crate) struct Tree<K: Default, V: Default, const INLINE: usize> {
    entries: Arena<Entry<K, V>, INLINE>,
    root: Option<Id<V>>,
}

#[derive(Default)]
struct Entry<K, V> {
    key: K,
    value: V,
    parent: Option<Id<V>>,
    children: [Option<Id<V>>; 2],
    /// Where the child is two ranks below.
    far: Sides,
    is_listed: bool,
}

impl<K, V> Entry<K, V> {
    fn side_of(&self, child: Id<V>) -> Side {
        Side::right_if(self.children[Side::Right] == Some(child))
    }

    fn is_leaf(&self) -> bool {
        matches!(self.children, [None, None])
    }

    /// Unlists it. Returns where it was listed, which is then to be closed up.
    #[inline(always)]
    fn leave(&mut self) -> Option<Place<V>> {
        mem::take(&mut self.is_listed).then_some((self.parent, self.children, self.far))
    }
}

/// An entry's parent, its children, and which of those are far.
type Place<V> = (Option<Id<V>>, [Option<Id<V>>; 2], Sides);

/// Where a key would hang, for as long as the tree does not change.
pub(crate) struct Vacancy<K, V> {
    key: K,
    below: Option<(Id<V>, Side)>,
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

    pub(crate) fn bytes(&self) -> usize {
        self.entries.bytes()
    }

    /// See [`Arena::would_pass_over`].
    pub(crate) fn would_pass_over(&self, skip_zero: bool) -> bool {
        self.entries.would_pass_over(skip_zero)
    }

    /// For a tree that will only lose entries from now on, and is never searched again. That makes
    /// each removal cheap.
    pub(crate) fn forget_order(&mut self) {
        self.root = None;
    }

    /// See [`Arena::claim`].
    pub(crate) fn claim(&mut self, key: K) -> Result<Id<V>, NoMemory> {
        self.fill(self.vacancy_for(key), false)
    }

    /// See [`Arena::claim_from`].
    pub(crate) fn fill(
        &mut self,
        vacancy: Vacancy<K, V>,
        skip_zero: bool,
    ) -> Result<Id<V>, NoMemory> {
        let id = self.entries.claim_from(skip_zero)?.cast();
        self.attach(id, vacancy);
        Ok(id)
    }

    /// An entry that no search finds until it is given a key with [`Self::rekey`].
    #[inline]
    pub(crate) fn claim_unlisted(&mut self) -> Result<Id<V>, NoMemory> {
        Ok(self.entries.claim()?.cast())
    }

    pub(crate) fn remove(&mut self, id: Id<V>) -> V {
        let value = mem::take(&mut self[id]);
        self.vacate(id);
        value
    }

    /// The entry stays, but no search finds it.
    #[inline(always)]
    pub(crate) fn unlist(&mut self, id: Id<V>) {
        let place = self.entry_mut(id).leave();
        self.detach(id, place);
    }

    /// See [`Arena::vacate`].
    #[inline(always)]
    pub(crate) fn vacate(&mut self, id: Id<V>) {
        self.unlist(id);
        self.vacate_unlisted(id);
    }

    /// Likewise, if `is_done` says so of the key and the value.
    #[inline(always)]
    pub(crate) fn vacate_if(&mut self, id: Id<V>, is_done: impl FnOnce(K, &mut V) -> bool) {
        let entry = self.entry_mut(id);
        if is_done(entry.key, &mut entry.value) {
            let place = entry.leave();
            self.detach(id, place);
            self.vacate_unlisted(id);
        }
    }

    /// For an entry that no search can find.
    #[inline]
    pub(crate) fn vacate_unlisted(&mut self, id: Id<V>) {
        self.entries.vacate(id.cast());
    }

    #[inline(always)]
    pub(crate) fn rekey(&mut self, id: Id<V>, key: K) {
        let entry = self.entry_mut(id);
        // Alone in the tree, it is in order with any key.
        if entry.is_listed && entry.parent.is_none() && entry.is_leaf() {
            entry.key = key;
        } else {
            self.relist(id, key);
        }
    }

    fn relist(&mut self, id: Id<V>, key: K) {
        self.unlist(id);
        self.attach(id, self.vacancy_for(key));
    }

    /// See [`Arena::get`].
    #[inline]
    pub(crate) fn get(&self, id: Id<V>) -> Option<&V> {
        self.entries.get(id.cast()).map(|entry| &entry.value)
    }

    /// See [`Arena::peek`].
    #[inline(always)]
    pub(crate) fn peek(&self, index: u32) -> Option<&V> {
        self.entries.peek(index).map(|entry| &entry.value)
    }

    /// See [`Arena::id_at`].
    #[inline]
    pub(crate) fn id_at(&self, index: u32) -> Option<Id<V>> {
        self.entries.id_at(index).map(Id::cast)
    }

    /// See [`Arena::ids`].
    pub(crate) fn ids(&self) -> impl Iterator<Item = Id<V>> + '_ {
        self.entries.ids().map(Id::cast)
    }

    /// See [`Arena::all_mut`].
    pub(crate) fn all_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.all_mut().map(|entry| &mut entry.value)
    }

    /// Whether a search can find it.
    pub(crate) fn is_listed(&self, id: Id<V>) -> bool {
        self.entry(id).is_listed
    }

    pub(crate) fn verify(&self) -> Verdict {
        self.entries.verify()?;
        let Some(root) = self.root else {
            return Ok(());
        };
        let listed = self.ids().filter(|&id| self.is_listed(id)).count();
        let in_order =
            || iter::successors(Some(self.outermost(root, Side::Left)), |&id| self.next(id));
        ensure(
            in_order().take(listed + 1).count() == listed,
            "a tree reaches what is listed",
        )?;
        ensure(
            in_order().is_sorted_by_key(|id| self.key(id)),
            "a tree is in order",
        )?;
        ensure(
            in_order().all(|id| self.is_ranked(id)),
            "an entry has one rank",
        )
    }

    /// See [`Arena::after`]. This is the order of ids, not of keys.
    pub(crate) fn after(&self, previous: Option<Id<V>>) -> Option<Id<V>> {
        self.entries.after(previous.map(Id::cast)).map(Id::cast)
    }

    #[inline]
    pub(crate) fn key(&self, id: Id<V>) -> K {
        self.entry(id).key
    }

    /// The key and the value, for the price of one look-up.
    #[inline(always)]
    pub(crate) fn keyed(&self, id: Id<V>) -> (K, &V) {
        let entry = self.entry(id);
        (entry.key, &entry.value)
    }

    #[inline(always)]
    pub(crate) fn keyed_mut(&mut self, id: Id<V>) -> (K, &mut V) {
        let entry = self.entry_mut(id);
        (entry.key, &mut entry.value)
    }

    /// Any entry with this key.
    #[inline]
    pub(crate) fn find(&self, key: K) -> Option<Id<V>> {
        self.locate(key).ok()
    }

    /// Likewise, but only in the slot with this number, and not on a shelf.
    #[inline(always)]
    pub(crate) fn find_at(&mut self, key: K, index: u16) -> Option<(Id<V>, &mut V)> {
        let (id, entry) = self.entries.peek_mut(index)?;
        (entry.key == key && entry.is_listed).then_some((id.cast(), &mut entry.value))
    }

    /// Any entry with this key, or else the place for one.
    #[inline]
    pub(crate) fn locate(&self, key: K) -> Result<Id<V>, Vacancy<K, V>> {
        let mut at = self.root;
        let below = loop {
            let Some((id, entry)) = self.step_to(at) else {
                break None;
            };
            at = match entry.children {
                [left @ Some(_), _] if key < entry.key => left,
                [_, right @ Some(_)] if key > entry.key => right,
                _ if key == entry.key => return Ok(id),
                _ => break Some((id, Side::right_if(key > entry.key))),
            };
        };
        Err(Vacancy { key, below })
    }

    /// Behind all entries with the same key.
    fn vacancy_for(&self, key: K) -> Vacancy<K, V> {
        let (mut at, mut below) = (self.root, None);
        while let Some((id, entry)) = self.step_to(at) {
            let side = Side::right_if(key >= entry.key);
            (at, below) = (entry.children[side], Some((id, side)));
        }
        Vacancy { key, below }
    }

    /// The first entry whose key is at least this.
    #[inline(always)]
    pub(crate) fn first_from(&self, key: K) -> Option<Id<V>> {
        let (mut found, mut at) = (None, self.root);
        while let Some((_, entry)) = self.step_to(at) {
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
        if let Some(right) = self.child(id, Side::Right) {
            return Some(self.outermost(right, Side::Left));
        }
        loop {
            let parent = self.entry(id).parent?;
            if self.child(parent, Side::Left) == Some(id) {
                return Some(parent);
            }
            id = parent;
        }
    }

    /// The last entry in the order of keys.
    pub(crate) fn last(&self) -> Option<Id<V>> {
        self.root.map(|root| self.outermost(root, Side::Right))
    }

    #[inline]
    fn entry(&self, id: Id<V>) -> &Entry<K, V> {
        &self.entries[id.cast()]
    }

    /// For a search. See [`Arena::step_to`].
    #[inline(always)]
    fn step_to(&self, id: Option<Id<V>>) -> Option<(Id<V>, &Entry<K, V>)> {
        Some((id?, self.entries.step_to(id?.cast())?))
    }

    #[inline]
    fn entry_mut(&mut self, id: Id<V>) -> &mut Entry<K, V> {
        &mut self.entries[id.cast()]
    }

    #[inline]
    fn child(&self, id: Id<V>, side: Side) -> Option<Id<V>> {
        self.entry(id).children[side]
    }

    #[inline]
    fn outermost(&self, mut id: Id<V>, side: Side) -> Id<V> {
        while let Some(child) = self.child(id, side) {
            id = child;
        }
        id
    }
}

impl<K: Default, V: Default, const INLINE: usize> Index<Id<V>> for Tree<K, V, INLINE> {
    type Output = V;

    #[inline]
    fn index(&self, id: Id<V>) -> &V {
        &self.entries[id.cast()].value
    }
}

impl<K: Default, V: Default, const INLINE: usize> IndexMut<Id<V>> for Tree<K, V, INLINE> {
    #[inline]
    fn index_mut(&mut self, id: Id<V>) -> &mut V {
        &mut self.entries[id.cast()].value
    }
}
