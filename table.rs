// SPDX-License-Identifier: GPL-2.0

//! The containers that a process keeps its objects in.
//!
//! Objects name each other by [`Id`], not by pointer, so one lock can guard them all in safe code.
//! No table allocates or frees. It asks for memory and gives it up through [`Grow`], and its owner
//! deals with the allocator while the lock is dropped.

use crate::sys::heap::NoMemory;

mod arena;
mod few;
mod id;
mod queues;
mod tree;

pub(crate) use arena::Arena;
pub(crate) use few::Few;
pub(crate) use id::Id;
pub(crate) use queues::{Queue, Queues};
pub(crate) use tree::Tree;

/// Whether ids carry generations, and tables are verified. See `docs/reliability.md`.
pub(crate) const IS_CHECKED: bool = cfg!(debug_assertions);

/// The invariant that does not hold, if there is one.
pub(crate) type Verdict = Result<(), &'static str>;

pub(crate) fn ensure(holds: bool, invariant: &'static str) -> Verdict {
    holds.then_some(()).ok_or(invariant)
}

/// Growing a table in three steps, of which only the second allocates, and shrinking it again.
pub(crate) trait Grow {
    type Shortage;

    /// Memory on its way into the table, and afterwards whatever the table has no more use for.
    type Supply;

    /// Memory on its way out.
    type Surplus;

    /// Whether fewer than `count` more entries fit.
    fn lacks(&self, count: usize) -> bool;

    fn shortage(&self) -> Self::Shortage;

    fn supply(shortage: Self::Shortage) -> Result<Self::Supply, NoMemory>;

    /// May add nothing, if the table has changed since the supply was asked for.
    fn grow(&mut self, supply: &mut Self::Supply);

    /// Whether it has grown so far that it can have a surplus.
    fn is_large(&self) -> bool;

    /// Whether it has more empty room than it wants to keep.
    fn has_surplus(&self) -> bool;

    /// Gives up a piece of that surplus, for the caller to drop.
    fn shrink(&mut self) -> Option<Self::Surplus>;
}
