// SPDX-License-Identifier: GPL-2.0

//! A [`Slab`] whose objects can also be found by a key.

use core::{
    iter, mem,
    ops::{Index, IndexMut},
};

use super::{ensure, Id, InTree, Reservation, Slab, Tree, TreeNode, Verified};

/// An ordered map, in which several values may have the same key.
#[derive(Default)]
pub(crate) struct Map<K, V> {
    slab: Slab<Entry<K, V>>,
    tree: Tree<K, Entry<K, V>>,
    /// The slab would have to count bits for this.
    len: usize,
}

/// What a slot of a [`Map`] holds.
#[derive(Default)]
pub(crate) struct Entry<K, V> {
    node: TreeNode<K, Self>,
    value: V,
}

impl<K: Default, V: Default> InTree<K> for Entry<K, V> {
    fn node(&self) -> &TreeNode<K, Self> {
        &self.node
    }

    fn node_mut(&mut self) -> &mut TreeNode<K, Self> {
        &mut self.node
    }
}

// The methods that have no comment do what those of `Slab` or `Tree` do.
impl<K: Copy + Default + Ord, V: Default> Map<K, V> {
    /// Returns the slab, in which the caller reserves a slot for [`Self::insert`].
    pub(crate) fn slab(&mut self) -> &mut Slab<Entry<K, V>> {
        &mut self.slab
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn insert(&mut self, slot: Reservation<'_, Entry<K, V>>, key: K, value: V) -> Id<V> {
        let node = TreeNode::default();
        let id = self.slab.insert(slot, Entry { node, value });
        self.tree.insert(&mut self.slab, id, key);
        self.len += 1;
        id.cast()
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: Id<V>) -> V {
        self.remove_with(id, mem::take).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn remove_with<R>(
        &mut self,
        id: Id<V>,
        empty: impl FnOnce(&mut V) -> R,
    ) -> Option<R> {
        self.len -= usize::from(self.unlink(id));
        let empty = |entry: &mut Entry<K, V>| empty(&mut entry.value);
        self.slab.remove_with(id.cast(), empty)
    }

    /// Gives a value another key. It then comes after the others that have this key.
    pub(crate) fn set_key(&mut self, id: Id<V>, key: K) {
        if self.unlink(id) {
            self.tree.insert(&mut self.slab, id.cast(), key);
        }
    }

    /// Takes a value out of the tree. Returns false, and leaves the tree alone, if `id` is stale.
    #[inline]
    fn unlink(&mut self, id: Id<V>) -> bool {
        let is_live = self.get(id).is_some();
        if is_live {
            self.tree.remove(&mut self.slab, id.cast());
        }
        is_live
    }

    pub(crate) fn key(&self, id: Id<V>) -> K {
        self.slab[id.cast()].node.key()
    }

    #[inline]
    pub(crate) fn key_and_value(&self, id: Id<V>) -> (K, &V) {
        let entry = &self.slab[id.cast()];
        (entry.node.key(), &entry.value)
    }

    #[inline]
    pub(crate) fn get(&self, id: Id<V>) -> Option<&V> {
        self.slab.get(id.cast()).map(|entry| &entry.value)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: Id<V>) -> Option<&mut V> {
        self.slab.get_mut(id.cast()).map(|entry| &mut entry.value)
    }

    #[inline]
    pub(crate) fn at(&self, index: u32) -> Option<(Id<V>, &V)> {
        let (id, entry) = self.slab.at(index)?;
        Some((id.cast(), &entry.value))
    }

    #[inline]
    pub(crate) fn id_at(&self, index: u32) -> Option<Id<V>> {
        self.slab.id_at(index).map(Id::cast)
    }

    pub(crate) fn after(&self, previous: Option<Id<V>>) -> Option<Id<V>> {
        self.slab.after(previous.map(Id::cast)).map(Id::cast)
    }

    /// Returns all ids in the order of their slots.
    pub(crate) fn ids(&self) -> impl Iterator<Item = Id<V>> + '_ {
        iter::successors(self.after(None), |&id| self.after(Some(id)))
    }

    #[inline]
    pub(crate) fn find(&self, key: K) -> Option<Id<V>> {
        self.tree.find(&self.slab, key).map(Id::cast)
    }

    pub(crate) fn lower_bound(&self, key: K) -> Option<Id<V>> {
        self.tree.lower_bound(&self.slab, key).map(Id::cast)
    }

    /// Returns the oldest value with this key.
    pub(crate) fn find_first(&self, key: K) -> Option<Id<V>> {
        self.lower_bound(key).filter(|&id| self.key(id) == key)
    }

    pub(crate) fn verify(&self) -> Verified {
        self.slab.verify()?;
        ensure(self.len == self.slab.len(), "a map counts its values")?;
        self.tree.verify(&self.slab, self.len())
    }
}

impl<K: Default, V: Default> Index<Id<V>> for Map<K, V> {
    type Output = V;

    #[inline]
    fn index(&self, id: Id<V>) -> &V {
        &self.slab[id.cast()].value
    }
}

impl<K: Default, V: Default> IndexMut<Id<V>> for Map<K, V> {
    #[inline]
    fn index_mut(&mut self, id: Id<V>) -> &mut V {
        &mut self.slab[id.cast()].value
    }
}
