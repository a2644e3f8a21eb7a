// SPDX-License-Identifier: GPL-2.0

//! The name of an object in a [`Slab`](super::Slab).

use core::{marker::PhantomData, num::NonZeroU32};

/// Names one `T` from its insertion until its removal.
///
/// A slab gives each new object the next generation. So an id that has outlived its object is
/// *stale*, and does not find the object that has taken over the slot.
// Packing makes an enum of ids 9 bytes instead of 12, which keeps a node's slot at 128 bytes.
#[repr(C, packed)]
pub(crate) struct Id<T> {
    index: u32,
    generation: NonZeroU32,
    kind: PhantomData<fn() -> T>,
}

impl<T> Id<T> {
    pub(super) const fn new(index: u32, generation: NonZeroU32) -> Self {
        Self {
            index,
            generation,
            kind: PhantomData,
        }
    }

    /// Returns the number of the object's slot.
    pub(crate) const fn index(self) -> u32 {
        self.index
    }

    pub(super) const fn generation(self) -> u32 {
        self.generation.get()
    }

    /// Converts between the id of a value and that of the container's own wrapper around it.
    pub(super) const fn cast<U>(self) -> Id<U> {
        Id::new(self.index, self.generation)
    }
}

// Deriving these traits would ask the same of `T`.
impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.index() == other.index() && self.generation() == other.generation()
    }
}

impl<T> Eq for Id<T> {}

/// The default id is always stale, because no slab gives out the highest generation.
impl<T> Default for Id<T> {
    fn default() -> Self {
        Self::new(0, NonZeroU32::MAX)
    }
}
