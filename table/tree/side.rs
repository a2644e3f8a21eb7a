// SPDX-License-Identifier: GPL-2.0

//! Left and right, so that each step of balancing is written once for both.

use core::ops::{BitOr, Index, IndexMut, Not};

/// Each is its bit in [`Sides`].
#[derive(Clone, Copy, PartialEq)]
#[repr(usize)]
pub(super) enum Side {
    Left = 1,
    Right = 2,
}

/// A set of them.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Sides(u8);

impl Side {
    pub(super) fn right_if(condition: bool) -> Self {
        match condition {
            true => Self::Right,
            false => Self::Left,
        }
    }

    pub(super) fn only(self) -> Sides {
        Sides(self as u8)
    }

    pub(super) fn only_if(self, condition: bool) -> Sides {
        match condition {
            true => self.only(),
            false => Sides::NEITHER,
        }
    }
}

impl Not for Side {
    type Output = Self;

    fn not(self) -> Self {
        Self::right_if(self == Self::Left)
    }
}

impl Sides {
    pub(super) const NEITHER: Self = Self(0);
    pub(super) const BOTH: Self = Self(Side::Left as u8 | Side::Right as u8);

    pub(super) fn has(self, side: Side) -> bool {
        self.0 & side as u8 != 0
    }

    pub(super) fn without(self, side: Side) -> Self {
        Self(self.0 & !(side as u8))
    }
}

impl BitOr for Sides {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl<T> Index<Side> for [T; 2] {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        &self[side as usize - 1]
    }
}

impl<T> IndexMut<Side> for [T; 2] {
    fn index_mut(&mut self, side: Side) -> &mut T {
        &mut self[side as usize - 1]
    }
}
