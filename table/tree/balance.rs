// SPDX-License-Identifier: GPL-2.0

//! Keeping each child one or two ranks below its parent.
//!
//! Finding an entry is the dearest step in a large tree, so each is looked up as seldom as can be.

use core::{iter, mem};

use super::{Entry, Side, Sides, Tree};
use crate::table::Id;

/// An entry and its child on `side`, which is to be lifted above it.
struct Pivot<V> {
    parent: Option<Id<V>>,
    id: Id<V>,
    side: Side,
    child: Id<V>,
}

impl<K, V, const INLINE: usize> Tree<K, V, INLINE>
where
    K: Copy + Default + Ord,
    V: Default,
{
    /// Hangs a leaf on the free `side` of `id`, and follows the rise in rank upwards.
    #[inline]
    pub(super) fn add_leaf(&mut self, mut id: Id<V>, mut side: Side, leaf: Id<V>) -> Option<()> {
        let (mut entry, mut child) = (self.entry_mut(id), leaf);
        entry.children[side] = Some(leaf);
        loop {
            let parent = entry.parent;
            if entry.far.has(side) {
                entry.far = entry.far.without(side);
                break Some(());
            } else if entry.far != Sides::NEITHER {
                break self.rotate_after_rise(Pivot {
                    parent,
                    id,
                    side,
                    child,
                });
            }
            entry.far = (!side).only();
            child = mem::replace(&mut id, parent?);
            entry = self.entry_mut(id);
            side = entry.side_of(child);
        }
    }

    fn rotate_after_rise(&mut self, pivot: Pivot<V>) -> Option<()> {
        if self.entry(pivot.child).far.has(pivot.side) {
            return self.rotate_twice(pivot, Sides::NEITHER);
        }
        self.rotate(pivot, Sides::NEITHER, Sides::NEITHER);
        Some(())
    }

    /// Replaces the child `old` of `id` with all that was below it, and follows the fall in rank
    /// upwards.
    #[inline(always)]
    pub(super) fn cut_out(&mut self, mut id: Id<V>, old: Id<V>, rest: Option<Id<V>>) -> Option<()> {
        let mut entry = self.entry_mut(id);
        let mut side = entry.side_of(old);
        entry.children[side] = rest;
        loop {
            let parent = entry.parent;
            if entry.far == Sides::BOTH {
                entry.far = side.only();
            } else if entry.far.has(side) {
                // Each side has its own copy, which is cheaper than one for either.
                let [left, right] = entry.children;
                let is_over = match side {
                    Side::Left => self.lean(Side::Left, parent, id, left.is_some(), right?),
                    Side::Right => self.lean(Side::Right, parent, id, right.is_some(), left?),
                };
                if is_over {
                    break Some(());
                }
            } else if entry.is_leaf() {
                entry.far = Sides::NEITHER;
            } else {
                entry.far = entry.far | side.only();
                break Some(());
            }
            let child = mem::replace(&mut id, parent?);
            entry = self.entry_mut(id);
            side = entry.side_of(child);
        }
    }

    /// Whether both sides make its rank the same, which for a leaf is 0.
    pub(super) fn is_ranked(&self, id: Id<V>) -> bool {
        let above_nothing = |side| -> u32 {
            let edge = iter::successors(Some(id), |&id| self.child(id, side));
            edge.map(|id| 1 + u32::from(self.entry(id).far.has(side)))
                .sum()
        };
        let rise = above_nothing(Side::Left);
        rise == above_nothing(Side::Right) && (rise == 1 || !self.entry(id).is_leaf())
    }

    /// The entry is three ranks above its `low` side, and one above `child`. Returns false if both
    /// of them fall instead of turning.
    #[inline(always)]
    fn lean(
        &mut self,
        low: Side,
        parent: Option<Id<V>>,
        id: Id<V>,
        has_low: bool,
        child: Id<V>,
    ) -> bool {
        let (side, high) = (!low, self.entry_mut(child));
        let pivot = || Pivot {
            parent,
            id,
            side,
            child,
        };
        if !high.far.has(side) {
            let (lower, upper) = match has_low || high.children[low].is_some() {
                true => (low.only() | side.only_if(high.far.has(low)), side.only()),
                false => (Sides::NEITHER, Sides::BOTH),
            };
            let inner = high.lift(&pivot(), upper);
            self.lower(pivot(), inner, lower);
        } else if high.far != Sides::BOTH {
            self.rotate_twice(pivot(), Sides::BOTH);
        } else {
            high.far = Sides::NEITHER;
            return false;
        }
        true
    }

    /// Lifts the child's inner child above both, and leaves that with `far`.
    #[inline(never)]
    fn rotate_twice(&mut self, pivot: Pivot<V>, far: Sides) -> Option<()> {
        let (side, child) = (pivot.side, self.entry(pivot.child).children[!pivot.side]?);
        let was_far = self.entry(child).far;
        let first = Pivot {
            parent: Some(pivot.id),
            id: pivot.child,
            side: !side,
            child,
        };
        self.rotate(first, (!side).only_if(was_far.has(side)), far);
        self.rotate(
            Pivot { child, ..pivot },
            side.only_if(was_far.has(!side)),
            far,
        );
        Some(())
    }

    /// The last two say which children are then far, of the entry and of what was its child.
    fn rotate(&mut self, pivot: Pivot<V>, lower: Sides, upper: Sides) {
        let inner = self.entry_mut(pivot.child).lift(&pivot, upper);
        self.lower(pivot, inner, lower);
    }

    /// The second half of a rotation.
    #[inline(always)]
    fn lower(&mut self, pivot: Pivot<V>, inner: Option<Id<V>>, far: Sides) {
        let entry = self.entry_mut(pivot.id);
        (entry.parent, entry.children[pivot.side], entry.far) = (Some(pivot.child), inner, far);
        self.set_parent(inner, Some(pivot.id));
        self.replace_child(pivot.parent, pivot.id, pivot.child);
    }
}

impl<K, V> Entry<K, V> {
    /// The first half of a rotation, for the pivot's child. Returns the child that it gives up.
    #[inline(always)]
    fn lift(&mut self, pivot: &Pivot<V>, far: Sides) -> Option<Id<V>> {
        (self.parent, self.far) = (pivot.parent, far);
        self.children[!pivot.side].replace(pivot.id)
    }
}
