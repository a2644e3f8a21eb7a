// SPDX-License-Identifier: GPL-2.0

//! Hanging an entry into the tree, and taking it out.

use core::mem;

use super::{Place, Side, Sides, Tree, Vacancy};
use crate::table::Id;

impl<K, V, const INLINE: usize> Tree<K, V, INLINE>
where
    K: Copy + Default + Ord,
    V: Default,
{
    #[inline]
    pub(super) fn set_parent(&mut self, child: Option<Id<V>>, parent: Option<Id<V>>) {
        if let Some(child) = child {
            self.entry_mut(child).parent = parent;
        }
    }

    /// No parent stands for the root.
    #[inline]
    pub(super) fn replace_child(&mut self, parent: Option<Id<V>>, old: Id<V>, new: Id<V>) {
        match parent.map(|parent| self.entry_mut(parent)) {
            Some(parent) => {
                let side = parent.side_of(old);
                parent.children[side] = Some(new);
            }
            None => self.root = Some(new),
        }
    }

    pub(super) fn attach(&mut self, id: Id<V>, Vacancy { key, below }: Vacancy<K, V>) {
        let entry = self.entry_mut(id);
        (entry.key, entry.is_listed) = (key, true);
        (entry.children, entry.far) = ([None; 2], Sides::NEITHER);
        entry.parent = below.map(|(parent, _)| parent);
        match below {
            Some((parent, side)) => _ = self.add_leaf(parent, side, id),
            None => self.root = Some(id),
        }
    }

    #[inline(always)]
    pub(super) fn detach(&mut self, id: Id<V>, place: Option<Place<V>>) {
        if let Some((parent, [left, right], far)) = place.filter(|_| self.root.is_some()) {
            self.close_up(id, parent, left, right, far);
        }
    }

    /// The other arguments are the entry's [`Place`].
    #[inline(never)]
    fn close_up(
        &mut self,
        id: Id<V>,
        parent: Option<Id<V>>,
        left: Option<Id<V>>,
        right: Option<Id<V>>,
        far: Sides,
    ) {
        let (above, gone, below) = match (left, right) {
            (None, below) | (below, None) => (parent, id, below),
            (Some(left), Some(right)) => self.pass_on(id, parent, left, right, far),
        };
        self.set_parent(below, above);
        match above {
            Some(above) => _ = self.cut_out(above, gone, below),
            None => self.root = below,
        }
    }

    /// Gives the place of an entry with two children to a neighbour in the order. The one on the
    /// lower side is nearer. Returns that one between its former parent and child.
    #[inline(always)]
    fn pass_on(
        &mut self,
        id: Id<V>,
        parent: Option<Id<V>>,
        left: Id<V>,
        right: Id<V>,
        far: Sides,
    ) -> (Option<Id<V>>, Id<V>, Option<Id<V>>) {
        let (near, other, inwards) = match far.has(Side::Left) {
            true => (left, right, Side::Right),
            false => (right, left, Side::Left),
        };
        let (mut heir, mut entry) = (near, self.entry_mut(near));
        while let Some(nearer) = entry.children[inwards] {
            (heir, entry) = (nearer, self.entry_mut(nearer));
        }
        let below = entry.children[Side::Left].or(entry.children[Side::Right]);
        let mut above = mem::replace(&mut entry.parent, parent);
        (entry.children, entry.far) = ([Some(left), Some(right)], far);
        self.set_parent(Some(other), Some(heir));
        self.replace_child(parent, id, heir);
        if heir == near {
            above = Some(heir);
        } else {
            self.set_parent(Some(near), Some(heir));
        }
        (above, heir, below)
    }
}
