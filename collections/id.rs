// SPDX-License-Identifier: GPL-2.0

//! The name of an object in a [`Slab`](super::Slab).

use core::{marker::PhantomData, num::NonZeroU64};

// An id is one word, so that it is compared and copied with one instruction. From the lowest bit up,
// it has the index, the room for the tag of a `TaggedId`, a bit that is always set, and the generation.
const INDEX_BITS: u32 = 24;
const TAG_MASK: u64 = 0xf << INDEX_BITS;
const IS_ID: NonZeroU64 = NonZeroU64::MIN.saturating_add((1 << 28) - 1);
const GENERATION_STEP: u64 = 1 << 29;

/// A slab has at most this many slots, which leaves the last index for [`Id::NONE`].
pub(super) const MAX_SLOTS: u32 = (1 << INDEX_BITS) - 1;

/// Names one `T` from its insertion until its removal.
///
/// A slab gives each new object the next generation. So an id that has outlived its object is
/// *stale*, and does not find the object that has taken over the slot.
pub(crate) struct Id<T>(NonZeroU64, PhantomData<fn() -> T>);

/// The id of an object in one of several slabs, with a tag below 16 that says in which.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct TaggedId(NonZeroU64);

/// Makes the ids of one slab. The generation has 35 bits, and wraps.
#[derive(Default)]
pub(super) struct Generation(u64);

impl Generation {
    pub(super) fn next_id<T>(&mut self, index: u32) -> Id<T> {
        self.0 = self.0.wrapping_add(GENERATION_STEP);
        Id(IS_ID | self.0 | u64::from(index), PhantomData)
    }
}

impl<T> Id<T> {
    /// This id is always stale, because no slab has its slot.
    pub(crate) const NONE: Self = Self(IS_ID.saturating_add(MAX_SLOTS as u64), PhantomData);

    /// Returns the number of the object's slot.
    pub(crate) const fn index(self) -> u32 {
        self.0.get() as u32 & MAX_SLOTS
    }

    /// Returns the index if that is below 256, which takes one instruction less.
    pub(super) const fn low_index(self) -> usize {
        self.0.get() as u8 as usize
    }

    /// Converts between the id of a value and that of the container's own wrapper around it.
    pub(super) const fn cast<U>(self) -> Id<U> {
        Id(self.0, PhantomData)
    }

    pub(crate) fn tagged(self, tag: u8) -> TaggedId {
        // The tag's bits are 0 already. Clearing them lets the compiler see which tag this has.
        TaggedId(IS_ID | self.0.get() & !TAG_MASK | u64::from(tag) << INDEX_BITS & TAG_MASK)
    }
}

impl TaggedId {
    pub(crate) fn tag(self) -> u8 {
        ((self.0.get() & TAG_MASK) >> INDEX_BITS) as u8
    }

    /// Returns the id. The caller knows from the tag what it names.
    pub(crate) fn id<T>(self) -> Id<T> {
        Id(IS_ID | (self.0.get() & !TAG_MASK), PhantomData)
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
        self.0 == other.0
    }
}

impl<T> Eq for Id<T> {}

impl<T> Default for Id<T> {
    fn default() -> Self {
        Self::NONE
    }
}
