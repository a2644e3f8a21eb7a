// SPDX-License-Identifier: GPL-2.0

//! The containers that a process keeps its objects in.
//!
//! Objects name each other by [`Id`], not by pointer, so one lock can guard them all in safe code.
//! No table allocates or frees: one that is full says so through [`Grow`], and its owner
//! fetches memory with the lock dropped.

use core::{marker::PhantomData, num::NonZeroU32};

use crate::sys::heap::NoMemory;

mod arena;
mod few;
mod queues;
mod tree;

pub(crate) use arena::Arena;
pub(crate) use few::Few;
pub(crate) use queues::{Queue, Queues};
pub(crate) use tree::Tree;

/// The place of a `T` in its table. It stays the same until the `T` is removed.
pub(crate) struct Id<T>(NonZeroU32, PhantomData<fn() -> T>);

impl<T> Id<T> {
    /// Names a place, whether or not anything is there.
    pub(crate) const fn at(index: u32) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index), PhantomData)
    }

    pub(crate) const fn index(self) -> u32 {
        self.0.get() - 1
    }

    /// The same place, seen as holding the table's own wrapper around the `T`, or the reverse.
    const fn cast<U>(self) -> Id<U> {
        Id(self.0, PhantomData)
    }
}

// Deriving these would ask the same of `T`.
impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Id<T> {}

impl<T> Default for Id<T> {
    fn default() -> Self {
        Self::at(0)
    }
}

/// Growing a table in three steps, of which only the second allocates.
pub(crate) trait Grow {
    /// Memory on its way into the table, and afterwards whatever the table has no more use for.
    type Supply;

    /// What to ask [`Self::supply`] for, if fewer than `count` more entries fit.
    fn shortage(&self, count: usize) -> Option<Shortage>;

    fn supply(shortage: Shortage) -> Result<Self::Supply, NoMemory>;

    /// May add nothing, if the table has changed since the supply was asked for.
    fn grow(&mut self, supply: &mut Self::Supply);
}

/// What a full table lacks.
pub(crate) struct Shortage {
    /// The capacity for a new list of shelves, or 0 if the present list has room.
    shelves: usize,
}
