// SPDX-License-Identifier: GPL-2.0

//! Numbered slots for the objects of one kind.
//!
//! The first 32 slots are one array, which grows by doubling. Any others are in a radix tree. Most
//! tables never need that tree, and the array saves a tenth of a call's instructions over it.
//!
//! A slab is used under a spinlock, so it never allocates. [`Slab::reserve`] either finds a slot
//! or returns a [`GrowRequest`], which the caller fulfils with the lock dropped.

use core::{
    any, iter,
    marker::PhantomData,
    mem,
    num::NonZeroU32,
    ops::{Index, IndexMut},
};

use super::{ensure, Id, Verified};
use crate::sys::{
    self,
    heap::{BoxedSlice, NoMemory},
};

mod radix;

use radix::{Radix, Spare};

/// The array has this many slots at first.
const MIN_ARRAY_SLOTS: usize = 2;

/// The array grows up to this many slots, and the radix tree has those that follow.
const ARRAY_SLOTS: u32 = u32::BITS;

/// Slots for values of `T`, of which the lowest free one is used first.
///
/// Code that expects an [`Id`] to be stale uses [`Self::get`]. Indexing with a stale id is a bug in
/// the driver: it logs a `WARN`, and reaches a scratch value that is no live object.
#[derive(Default)]
pub(crate) struct Slab<T> {
    array: BoxedSlice<Slot<T>>,
    /// Has a bit for each slot of the array that has an object.
    used: u32,
    radix: Radix<T>,
    len: u32,
    /// The generation of the latest object.
    generation: u32,
    /// Slot 0 is given out only by [`Self::reserve_slot_zero`].
    protects_slot_zero: bool,
    scratch: T,
}

#[derive(Default)]
struct Slot<T> {
    /// This is 0 while the slot is free, and `value` then owns nothing.
    generation: u32,
    value: T,
}

/// A free slot, which [`Slab::insert`] consumes.
///
/// `Guard::reserve` ties `'lock` to a borrow of the guard. So the lock cannot be dropped, and no
/// second slot can be reserved, until this has been used or dropped.
pub(crate) struct Reservation<'lock, T> {
    index: u32,
    slab: PhantomData<&'lock mut Slab<T>>,
}

/// What a slab lacks for another object.
#[derive(Clone, Copy)]
pub(crate) enum GrowRequest {
    /// The slab needs an array with this many slots.
    Array(usize),
    Chunk,
    Directory,
    /// Every index is in use, so the request cannot be fulfilled.
    Index,
}

/// Memory that is allocated for a slab, and is not in it yet.
#[derive(Default)]
pub(crate) struct Prealloc<T> {
    array: BoxedSlice<Slot<T>>,
    spare: Spare<T>,
}

impl GrowRequest {
    /// Allocates what [`Slab::grow`] needs. May sleep.
    pub(crate) fn allocate<T: Default>(self) -> Result<Prealloc<T>, NoMemory> {
        let mut prealloc = Prealloc::default();
        match self {
            Self::Array(slots) => prealloc.array = BoxedSlice::new(slots)?,
            Self::Chunk => prealloc.spare = Spare::with_chunk()?,
            Self::Directory => prealloc.spare = Spare::with_directory()?,
            Self::Index => return Err(NoMemory),
        }
        Ok(prealloc)
    }
}

impl<T: Default> Slab<T> {
    /// Makes a slab whose [`Self::reserve`] starts at slot 1.
    pub(crate) fn protecting_slot_zero() -> Self {
        Self {
            protects_slot_zero: true,
            ..Self::default()
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Frees the memory that an empty slab has kept for later objects.
    pub(crate) fn shrink(&mut self) {
        if self.is_empty() {
            self.array = BoxedSlice::default();
            self.radix = Radix::default();
        }
    }

    /// Finds the lowest free slot.
    #[inline]
    pub(crate) fn reserve<'lock>(&mut self) -> Result<Reservation<'lock, T>, GrowRequest> {
        let index = (self.used | u32::from(self.protects_slot_zero)).trailing_ones();
        if (index as usize) < self.array.len() {
            return Ok(Reservation::new(index));
        }
        self.reserve_beyond_array().map(Reservation::new)
    }

    #[inline(never)]
    fn reserve_beyond_array(&mut self) -> Result<u32, GrowRequest> {
        let slots = self.array.len();
        if slots < ARRAY_SLOTS as usize {
            return Err(GrowRequest::Array(MIN_ARRAY_SLOTS.max(2 * slots)));
        }
        let index = self.radix.lowest_free()? + u64::from(ARRAY_SLOTS);
        index.try_into().map_err(|_| GrowRequest::Index)
    }

    /// Finds slot 0 if that is free, and otherwise the lowest free slot.
    pub(crate) fn reserve_slot_zero<'lock>(
        &mut self,
    ) -> Result<Reservation<'lock, T>, GrowRequest> {
        // This also makes sure that slot 0 exists.
        let lowest = self.reserve()?;
        Ok(match self.id_at(0) {
            None => Reservation::new(0),
            Some(_) => lowest,
        })
    }

    /// Takes the memory that a [`GrowRequest`] has allocated.
    pub(crate) fn grow(&mut self, mut prealloc: Prealloc<T>) {
        // Another thread may have been first with its array.
        if prealloc.array.len() > self.array.len() {
            for (old, new) in self.array.iter_mut().zip(prealloc.array.iter_mut()) {
                mem::swap(old, new);
            }
            self.array = prealloc.array;
        }
        self.radix.add_spare(prealloc.spare);
    }

    /// Returns the slot with this index, or perhaps another, which the generation then shows.
    #[inline(always)]
    fn slot(&self, index: u32) -> Option<&Slot<T>> {
        sys::check::count_step();
        match self.array.get(index as usize) {
            Some(slot) => Some(slot),
            None => cold(|| self.radix.slot(index.checked_sub(ARRAY_SLOTS)?)),
        }
    }

    #[inline(always)]
    fn slot_mut(&mut self, index: u32) -> Option<&mut Slot<T>> {
        sys::check::count_step();
        match self.array.get_mut(index as usize) {
            Some(slot) => Some(slot),
            None => cold(|| self.radix.slot_mut(index.wrapping_sub(ARRAY_SLOTS))),
        }
    }

    #[inline(always)]
    pub(crate) fn insert(&mut self, reservation: Reservation<'_, T>, value: T) -> Id<T> {
        let index = reservation.index;
        // The generation wraps before the one that `Id::default` has.
        let generation = NonZeroU32::new(self.generation.wrapping_add(1))
            .filter(|&next| next != NonZeroU32::MAX)
            .unwrap_or(NonZeroU32::MIN);
        self.generation = generation.get();

        let slot = self.slot_mut(index);
        let Some(slot) = slot.filter(|slot| slot.generation == 0) else {
            Self::warn_stale(index);
            // Dropping the value might take a lock.
            mem::forget(value);
            return Id::default();
        };
        slot.generation = generation.get();
        // The old value owns nothing.
        mem::forget(mem::replace(&mut slot.value, value));
        match 1u32.checked_shl(index) {
            Some(bit) => self.used |= bit,
            None => self.radix.set_used(index - ARRAY_SLOTS, true),
        }
        self.len += 1;
        Id::new(index, generation)
    }

    /// Takes an object out.
    #[inline(always)]
    pub(crate) fn remove(&mut self, id: Id<T>) -> T {
        self.remove_with(id, mem::take).unwrap_or_default()
    }

    /// Frees a slot, after `empty` has taken all that owns something out of its object.
    ///
    /// This saves copying a large object, and filling the slot with the default.
    #[inline(always)]
    pub(crate) fn remove_with<R>(
        &mut self,
        id: Id<T>,
        empty: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let index = id.index();
        let slot = self.slot_mut(index);
        let Some(slot) = slot.filter(|slot| slot.generation == id.generation()) else {
            Self::warn_stale(index);
            return None;
        };
        slot.generation = 0;
        let taken = empty(&mut slot.value);
        match 1u32.checked_shl(index) {
            Some(bit) => self.used &= !bit,
            None => self.radix.set_used(index - ARRAY_SLOTS, false),
        }
        self.len -= 1;
        Some(taken)
    }

    /// Returns the object, unless `id` is stale.
    #[inline(always)]
    pub(crate) fn get(&self, id: Id<T>) -> Option<&T> {
        let slot = self.slot(id.index())?;
        (slot.generation == id.generation()).then_some(&slot.value)
    }

    /// Returns the object, unless `id` is stale.
    #[inline]
    pub(crate) fn get_mut(&mut self, id: Id<T>) -> Option<&mut T> {
        let slot = self.slot_mut(id.index())?;
        (slot.generation == id.generation()).then_some(&mut slot.value)
    }

    /// Returns the id of the object in the slot with this number, which may come from userspace.
    #[inline]
    pub(crate) fn id_at(&self, index: u32) -> Option<Id<T>> {
        if index >= ARRAY_SLOTS && !self.radix.has_index(index - ARRAY_SLOTS) {
            return None;
        }
        let generation = NonZeroU32::new(self.slot(index)?.generation)?;
        Some(Id::new(index, generation))
    }

    /// Returns the first object in a slot after that of `previous`, or the first of all.
    ///
    /// `previous` may be stale, so a loop over this may drop the lock between its steps.
    pub(crate) fn after(&self, previous: Option<Id<T>>) -> Option<Id<T>> {
        let from = previous.map_or(Some(0), |id| id.index().checked_add(1))?;
        let index = match self.used.checked_shr(from) {
            Some(later @ 1..) => from + later.trailing_zeros(),
            _ => ARRAY_SLOTS + self.radix.first_used(from.saturating_sub(ARRAY_SLOTS))?,
        };
        self.id_at(index)
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = Id<T>> + '_ {
        iter::successors(self.after(None), |&id| self.after(Some(id)))
    }

    pub(crate) fn verify(&self) -> Verified {
        ensure(self.ids().count() == self.len(), "a slab counts its slots")
    }

    #[cold]
    fn warn_stale(index: u32) {
        let kind = any::type_name::<T>();
        sys::check::warn(format_args!("the id {index} of a {kind} is stale"));
    }

    /// Does the rest of indexing, for an id that names no live slot of the array.
    #[cold]
    #[inline(never)]
    fn index_beyond_array(&self, id: Id<T>) -> &T {
        match self.radix.slot(id.index().wrapping_sub(ARRAY_SLOTS)) {
            Some(slot) if slot.generation == id.generation() => &slot.value,
            _ => {
                Self::warn_stale(id.index());
                &self.scratch
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn index_mut_beyond_array<'a>(
        radix: &'a mut Radix<T>,
        scratch: &'a mut T,
        id: Id<T>,
    ) -> &'a mut T {
        match radix.slot_mut(id.index().wrapping_sub(ARRAY_SLOTS)) {
            Some(slot) if slot.generation == id.generation() => &mut slot.value,
            _ => {
                Self::warn_stale(id.index());
                // Dropping what an earlier stale id has left there might take a lock.
                mem::forget(mem::take(scratch));
                scratch
            }
        }
    }
}

/// Keeps `action` out of the way of the code around it.
#[cold]
#[inline(never)]
fn cold<R>(action: impl FnOnce() -> R) -> R {
    action()
}

impl<T: Default> Index<Id<T>> for Slab<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: Id<T>) -> &T {
        sys::check::count_step();
        match self.array.get(id.index() as usize) {
            Some(slot) if slot.generation == id.generation() => &slot.value,
            _ => self.index_beyond_array(id),
        }
    }
}

impl<T: Default> IndexMut<Id<T>> for Slab<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        sys::check::count_step();
        match self.array.get_mut(id.index() as usize) {
            Some(slot) if slot.generation == id.generation() => &mut slot.value,
            _ => Self::index_mut_beyond_array(&mut self.radix, &mut self.scratch, id),
        }
    }
}

impl<T> Reservation<'_, T> {
    fn new(index: u32) -> Self {
        Self {
            index,
            slab: PhantomData,
        }
    }
}
