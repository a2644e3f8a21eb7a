// SPDX-License-Identifier: GPL-2.0

//! Keeping each child one or two ranks below its parent.
//!
//! Finding an entry is the dearest step in a large tree, so each is looked up as seldom as can be.

use core::mem;

use super::{Entry, Tree};
use crate::table::Id;

impl<K, V> Entry<K, V> {
    /// Whether the child on `side` is far, and whether the other is.
    fn far(&self, side: bool) -> [bool; 2] {
        [side, !side].map(|side| self.is_far[usize::from(side)])
    }

    fn set_far(&mut self, side: bool, [this, other]: [bool; 2]) {
        self.is_far = if side { [other, this] } else { [this, other] };
    }
}

impl<K, V, const INLINE: usize> Tree<K, V, INLINE>
where
    K: Copy + Default + Ord,
    V: Default,
{
    /// Hangs a leaf on the free `side` of `id`, and follows the rise in rank upwards.
    #[inline]
    pub(super) fn add_leaf(&mut self, mut id: Id<V>, mut side: bool, leaf: Id<V>) -> Option<()> {
        let mut entry = self.entry_mut(id);
        entry.children[usize::from(side)] = Some(leaf);
        loop {
            match entry.far(side) {
                [false, false] => entry.set_far(side, [false, true]),
                [true, other] => {
                    entry.set_far(side, [false, other]);
                    break Some(());
                }
                [false, true] => {
                    let child = entry.child(side)?;
                    break self.rotate_after_rise(id, child, side);
                }
            }
            let child = mem::replace(&mut id, entry.parent?);
            entry = self.entry_mut(id);
            side = entry.side_of(child);
        }
    }

    fn rotate_after_rise(&mut self, id: Id<V>, child: Id<V>, side: bool) -> Option<()> {
        match self.entry(child).far(side) {
            [_, true] => self.rotate(id, child, side, [false; 2], [false; 2]),
            [_, false] => self.rotate_twice(id, child, side, false)?,
        }
        Some(())
    }

    /// Replaces the child `old` of `id` with all that was below it, and follows the fall in rank
    /// upwards.
    #[inline]
    pub(super) fn cut_out(&mut self, mut id: Id<V>, old: Id<V>, rest: Option<Id<V>>) -> Option<()> {
        let mut entry = self.entry_mut(id);
        let mut side = entry.side_of(old);
        entry.children[usize::from(side)] = rest;
        loop {
            let parent = entry.parent;
            match entry.far(side) {
                [false, _] if entry.is_leaf() => entry.set_far(side, [false, false]),
                [false, other] => {
                    entry.set_far(side, [true, other]);
                    break Some(());
                }
                [true, true] => entry.set_far(side, [true, false]),
                [true, false] => {
                    let (has_low, sibling) = (entry.child(side).is_some(), entry.child(!side)?);
                    let high = self.entry_mut(sibling);
                    match high.far(!side) {
                        [true, true] => high.set_far(side, [false, false]),
                        [true, false] => break self.rotate_twice(id, sibling, !side, true),
                        [false, inner] => {
                            let is_leaf = !has_low && high.child(side).is_none();
                            let low = [inner && !is_leaf, !is_leaf];
                            self.rotate(id, sibling, !side, low, [true, is_leaf]);
                            break Some(());
                        }
                    }
                }
            }
            let child = mem::replace(&mut id, parent?);
            entry = self.entry_mut(id);
            side = entry.side_of(child);
        }
    }

    /// Lifts the inner child of `child` above `id`. It ends with both children `is_far` or not.
    fn rotate_twice(&mut self, id: Id<V>, child: Id<V>, side: bool, is_far: bool) -> Option<()> {
        let top = self.entry(child).child(!side)?;
        let [outer, inner] = self.entry(top).far(side);
        self.rotate(child, top, !side, [outer, false], [is_far; 2]);
        self.rotate(id, top, side, [inner, false], [is_far; 2]);
        Some(())
    }

    /// Lifts `child`, which is on `side`, above `id`. The last two are what [`Entry::far`] is then
    /// to say of each for that side.
    fn rotate(&mut self, id: Id<V>, child: Id<V>, side: bool, lower: [bool; 2], upper: [bool; 2]) {
        let inner = self.entry(child).child(!side);
        let entry = self.entry_mut(id);
        entry.children[usize::from(side)] = inner;
        entry.set_far(side, lower);
        let parent = entry.parent.replace(child);

        let entry = self.entry_mut(child);
        (entry.parent, entry.children[usize::from(!side)]) = (parent, Some(id));
        entry.set_far(side, upper);
        self.set_parent(inner, Some(id));
        self.replace_child(parent, id, child);
    }
}
