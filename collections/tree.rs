// SPDX-License-Identifier: GPL-2.0

//! An AVL tree of objects in a [`Slab`].
//!
//! The kernel's `RBTree` allocates a node for each entry, and a warm call must not allocate.

use core::{iter, marker::PhantomData, mem};

use super::{ensure, Id, Slab, Verified};

const LEFT: bool = false;
const RIGHT: bool = true;

/// Orders objects by a key of type `K`. Those with equal keys stay in the order of their insertion.
#[derive(Default)]
pub(crate) struct Tree<K, T> {
    root: Option<Id<T>>,
    /// This object has the highest key. Buffers mostly come and go at that end.
    last: Option<Id<T>>,
    key: PhantomData<K>,
}

/// The field through which an object is in a [`Tree`].
#[derive(Default)]
pub(crate) struct TreeNode<K, T> {
    key: K,
    parent: Option<Id<T>>,
    children: [Option<Id<T>>; 2],
    /// The subtree on this side is one level higher than the other.
    higher: Option<bool>,
}

/// An object that has a [`TreeNode`] for keys of type `K`.
pub(crate) trait InTree<K>: Default {
    fn node(&self) -> &TreeNode<K, Self>;

    fn node_mut(&mut self) -> &mut TreeNode<K, Self>;
}

impl<K: Copy, T> TreeNode<K, T> {
    /// Returns the key, which is the default while the object is not in the tree.
    pub(crate) fn key(&self) -> K {
        self.key
    }

    fn child(&self, side: bool) -> Option<Id<T>> {
        self.children[usize::from(side)]
    }

    fn side_of(&self, child: Id<T>) -> bool {
        self.child(RIGHT) == Some(child)
    }
}

impl<K: Copy + Default + Ord, T: InTree<K>> Tree<K, T> {
    /// Returns any object with this key.
    #[inline]
    pub(crate) fn find(&self, slab: &Slab<T>, key: K) -> Option<Id<T>> {
        Some(self.get(slab, key)?.0)
    }

    /// Does what [`Self::find`] does, and also returns the object.
    #[inline]
    pub(crate) fn get<'s>(&self, slab: &'s Slab<T>, key: K) -> Option<(Id<T>, &'s T)> {
        let mut id = self.root?;
        loop {
            let object = &slab[id];
            let node = object.node();
            if key == node.key {
                return Some((id, object));
            }
            id = node.child(key > node.key)?;
        }
    }

    /// Returns the first object whose key is at least `key`.
    pub(crate) fn lower_bound(&self, slab: &Slab<T>, key: K) -> Option<Id<T>> {
        let mut found = None;
        let mut next = self.root;
        while let Some(id) = next {
            let node = slab[id].node();
            let is_too_low = node.key < key;
            if !is_too_low {
                found = Some(id);
            }
            next = node.child(is_too_low);
        }
        found
    }

    /// Returns the object that follows `id` in the order of keys.
    #[inline]
    pub(crate) fn successor(&self, slab: &Slab<T>, mut id: Id<T>) -> Option<Id<T>> {
        if self.last == Some(id) {
            return None;
        }
        let mut node = slab[id].node();
        if let Some(right) = node.child(RIGHT) {
            return Some(Self::outermost(slab, right, LEFT));
        }
        loop {
            let parent = node.parent?;
            node = slab[parent].node();
            if node.side_of(id) == LEFT {
                return Some(parent);
            }
            id = parent;
        }
    }

    /// Returns the object with the highest key.
    pub(crate) fn last(&self) -> Option<Id<T>> {
        self.last
    }

    /// Returns all objects in the order of their keys.
    pub(crate) fn iter<'a>(&'a self, slab: &'a Slab<T>) -> impl Iterator<Item = Id<T>> + 'a {
        let first = self.root.map(|root| Self::outermost(slab, root, LEFT));
        iter::successors(first, |&id| self.successor(slab, id))
    }

    fn outermost(slab: &Slab<T>, mut id: Id<T>, side: bool) -> Id<T> {
        while let Some(child) = slab[id].node().child(side) {
            id = child;
        }
        id
    }

    /// Links an object that is not in the tree.
    #[inline]
    pub(crate) fn insert(&mut self, slab: &mut Slab<T>, id: Id<T>, key: K) {
        let (mut parent, mut side, mut next) = (None, LEFT, self.root);
        if self.last.is_none_or(|last| key >= slab[last].node().key) {
            (parent, side, next) = (self.last.replace(id), RIGHT, None);
        }
        while let Some(above) = next {
            let node = slab[above].node();
            parent = Some(above);
            side = key >= node.key;
            next = node.child(side);
        }
        let node = slab[id].node_mut();
        node.key = key;
        node.parent = parent;
        match parent {
            None => self.root = Some(id),
            Some(parent) => {
                slab[parent].node_mut().children[usize::from(side)] = Some(id);
                self.rebalance(slab, parent, side, true);
            }
        }
    }

    /// Unlinks an object that is in the tree.
    #[inline]
    pub(crate) fn remove(&mut self, slab: &mut Slab<T>, id: Id<T>) {
        let node = mem::take(slab[id].node_mut());
        if self.last == Some(id) {
            // The last object has no right child, so by the balance its left one is a leaf.
            self.last = node.child(LEFT).or(node.parent);
        }
        let shortened = match node.children {
            [None, child] | [child, None] => {
                Self::set_parent(slab, child, node.parent);
                self.replace_child(slab, node.parent, id, child)
            }
            [Some(left), Some(right)] => {
                self.replace_with_successor(slab, id, (node.parent, node.higher), [left, right])
            }
        };
        if let Some((parent, side)) = shortened {
            self.rebalance(slab, parent, side, false);
        }
    }

    /// Moves the successor of `id` to its place. Returns the object whose subtree
    /// has become shorter, and on which side.
    #[inline(never)]
    fn replace_with_successor(
        &mut self,
        slab: &mut Slab<T>,
        id: Id<T>,
        (parent, higher): (Option<Id<T>>, Option<bool>),
        [left, right]: [Id<T>; 2],
    ) -> Option<(Id<T>, bool)> {
        // The successor has no left child.
        let successor = Self::outermost(slab, right, LEFT);
        let moved = slab[successor].node_mut();
        let old_parent = mem::replace(&mut moved.parent, parent);
        moved.higher = higher;
        moved.children[usize::from(LEFT)] = Some(left);
        let shortened = if successor == right {
            Some((successor, RIGHT))
        } else {
            let below = moved.children[usize::from(RIGHT)].replace(right);
            Self::set_parent(slab, Some(right), Some(successor));
            Self::set_parent(slab, below, old_parent);
            self.replace_child(slab, old_parent, successor, below)
        };
        Self::set_parent(slab, Some(left), Some(successor));
        self.replace_child(slab, parent, id, Some(successor));
        shortened
    }

    #[inline]
    fn set_parent(slab: &mut Slab<T>, child: Option<Id<T>>, parent: Option<Id<T>>) {
        if let Some(child) = child {
            slab[child].node_mut().parent = parent;
        }
    }

    /// Puts `new` in the place of `old`. Returns the parent and the side, unless `old` is the root.
    #[inline]
    fn replace_child(
        &mut self,
        slab: &mut Slab<T>,
        parent: Option<Id<T>>,
        old: Id<T>,
        new: Option<Id<T>>,
    ) -> Option<(Id<T>, bool)> {
        let Some(parent) = parent else {
            self.root = new;
            return None;
        };
        let node = slab[parent].node_mut();
        let side = node.side_of(old);
        node.children[usize::from(side)] = new;
        Some((parent, side))
    }

    /// Restores the balance after the subtree on `side` of `id` has grown or shrunk by one level.
    #[inline(never)]
    fn rebalance(&mut self, slab: &mut Slab<T>, mut id: Id<T>, side: bool, has_grown: bool) {
        let mut node = slab[id].node_mut();
        let mut heavier = side == has_grown;
        loop {
            let parent = node.parent;
            let is_level = match node.higher {
                None => {
                    node.higher = Some(heavier);
                    false
                }
                Some(higher) if higher != heavier => {
                    node.higher = None;
                    true
                }
                Some(_) => {
                    id = self.rotate_back(slab, id, heavier);
                    slab[id].node().higher.is_none()
                }
            };
            // A subtree that has grown is higher only if it leans. One that has shrunk is lower
            // only if it does not.
            let Some(parent) = parent.filter(|_| is_level != has_grown) else {
                return;
            };
            node = slab[parent].node_mut();
            heavier = node.side_of(id) == has_grown;
            id = parent;
        }
    }

    /// Rotates `id`, whose subtree on `side` is two levels higher. Returns what is now in its place.
    #[inline(never)]
    fn rotate_back(&mut self, slab: &mut Slab<T>, id: Id<T>, side: bool) -> Id<T> {
        let Some(child) = slab[id].node().child(side) else {
            return id;
        };
        let node = slab[child].node();
        match (node.higher, node.child(!side)) {
            (Some(higher), Some(inner)) if higher != side => {
                // The inner grandchild comes to the top, and shares its subtrees out.
                let leaned = slab[inner].node().higher;
                let lacking = |side: bool| (leaned == Some(!side)).then_some(side);
                self.rotate(slab, [child, inner], !side, [lacking(side), None]);
                self.rotate(slab, [id, inner], side, [lacking(!side), None]);
                inner
            }
            (higher, _) => {
                let leans = |side| higher.is_none().then_some(side);
                self.rotate(slab, [id, child], side, [leans(side), leans(!side)]);
                child
            }
        }
    }

    /// Lifts `child`, which is on `side` of `id`, above that. Each gets its value of `higher`.
    #[inline]
    fn rotate(
        &mut self,
        slab: &mut Slab<T>,
        [id, child]: [Id<T>; 2],
        side: bool,
        higher: [Option<bool>; 2],
    ) {
        let inner = slab[child].node().child(!side);
        let lowered = slab[id].node_mut();
        let parent = lowered.parent.replace(child);
        lowered.children[usize::from(side)] = inner;
        lowered.higher = higher[0];
        let lifted = slab[child].node_mut();
        lifted.parent = parent;
        lifted.children[usize::from(!side)] = Some(id);
        lifted.higher = higher[1];
        Self::set_parent(slab, inner, Some(id));
        self.replace_child(slab, parent, id, Some(child));
    }

    /// Checks that the tree has `len` objects, and is ordered and balanced.
    pub(crate) fn verify(&self, slab: &Slab<T>, len: usize) -> Verified {
        let count = self.iter(slab).take(len + 1).count();
        ensure(count == len, "a tree reaches all its objects")?;
        let last = self.root.map(|root| Self::outermost(slab, root, RIGHT));
        ensure(last == self.last, "a tree knows its last object")?;
        let is_sorted = self.iter(slab).is_sorted_by_key(|id| slab[id].node().key);
        ensure(is_sorted, "a tree is in order")?;
        Self::checked_height(slab, self.root).map(drop)
    }

    fn checked_height(slab: &Slab<T>, id: Option<Id<T>>) -> Result<i8, &'static str> {
        let Some(node) = id.map(|id| slab[id].node()) else {
            return Ok(0);
        };
        let left = Self::checked_height(slab, node.child(LEFT))?;
        let right = Self::checked_height(slab, node.child(RIGHT))?;
        let is_balanced = right - left
            == node
                .higher
                .map_or(0, |side| if side == RIGHT { 1 } else { -1 });
        ensure(is_balanced, "a tree is balanced")?;
        Ok(left.max(right) + 1)
    }
}
