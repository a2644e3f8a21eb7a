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
    mem::{self, ManuallyDrop},
    ops::{Index, IndexMut},
};

use super::{
    ensure,
    id::{Generation, MAX_SLOTS},
    Id, Verified,
};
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
    /// Has a bit for each slot of the array that is free.
    free: u32,
    radix: Radix<T>,
    generation: Generation,
    scratch: T,
}

// The value comes first, so that it has the slot's address.
#[derive(Default)]
#[repr(C)]
struct Slot<T> {
    value: T,
    /// This is `None` while the slot is free, and `value` then owns nothing.
    id: Option<Id<T>>,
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
    /// The radix tree needs a root with this many directories.
    Root(usize),
    Directory,
    Chunk,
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
            _ => prealloc.spare = Spare::allocate(self)?,
        }
        Ok(prealloc)
    }
}

impl<T: Default> Slab<T> {
    pub(crate) fn len(&self) -> usize {
        self.array.len() - self.free.count_ones() as usize + self.radix.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.used() == 0 && self.radix.len() == 0
    }

    /// Returns a bit for each slot of the array that has an object.
    fn used(&self) -> u32 {
        low_bits(self.array.len()) & !self.free
    }

    /// Frees the memory that an empty slab has kept for later objects.
    pub(crate) fn shrink(&mut self) {
        if self.is_empty() {
            self.array = BoxedSlice::default();
            self.free = 0;
            self.radix = Radix::default();
        }
    }

    /// Finds the lowest free slot.
    #[inline]
    pub(crate) fn reserve<'lock>(&mut self) -> Result<Reservation<'lock, T>, GrowRequest> {
        self.reserve_from(0)
    }

    /// Finds the lowest free slot from `first` on, which is 0 or 1.
    #[inline]
    pub(crate) fn reserve_from<'lock>(
        &mut self,
        first: usize,
    ) -> Result<Reservation<'lock, T>, GrowRequest> {
        match self.free & !low_bits(first) {
            0 => self.reserve_beyond_array().map(Reservation::new),
            free => Ok(Reservation::new(free.trailing_zeros())),
        }
    }

    #[cold]
    #[inline(never)]
    fn reserve_beyond_array(&mut self) -> Result<u32, GrowRequest> {
        let slots = self.array.len();
        if slots < ARRAY_SLOTS as usize {
            return Err(GrowRequest::Array(MIN_ARRAY_SLOTS.max(2 * slots)));
        }
        match ARRAY_SLOTS + self.radix.lowest_free()? {
            MAX_SLOTS.. => Err(GrowRequest::Index),
            index => Ok(index),
        }
    }

    /// Takes the memory that a [`GrowRequest`] has allocated.
    pub(crate) fn grow(&mut self, prealloc: Prealloc<T>) {
        let used = self.used();
        grow_into(&mut self.array, prealloc.array);
        self.free = low_bits(self.array.len()) & !used;
        self.radix.add_spare(prealloc.spare);
    }

    #[inline]
    pub(crate) fn insert(&mut self, reservation: Reservation<'_, T>, value: T) -> Id<T> {
        // If the value is not used, dropping it might take a lock.
        let value = ManuallyDrop::new(value);
        self.insert_with(reservation, || ManuallyDrop::into_inner(value))
    }

    /// Inserts a large object, which is made in its slot.
    #[inline]
    pub(crate) fn insert_with(
        &mut self,
        reservation: Reservation<'_, T>,
        make: impl FnOnce() -> T,
    ) -> Id<T> {
        sys::check::count_step();
        let index = reservation.index;
        let slot = match self.array.get_mut(index as usize) {
            Some(slot) => {
                self.free &= !(1 << (index % ARRAY_SLOTS));
                Some(slot)
            }
            None => self.radix.set_used(index.wrapping_sub(ARRAY_SLOTS)),
        };
        let Some(slot) = slot.filter(|slot| slot.id.is_none()) else {
            Self::warn_stale(index);
            return Id::NONE;
        };
        let id = self.generation.next_id(index);
        slot.id = Some(id);
        // The old value owns nothing.
        mem::forget(mem::replace(&mut slot.value, make()));
        id
    }

    /// Takes an object out.
    #[inline]
    pub(crate) fn remove(&mut self, id: Id<T>) -> T {
        self.remove_with(id, mem::take).unwrap_or_default()
    }

    /// Frees a slot, after `empty` has taken all that owns something out of its object.
    ///
    /// This saves copying a large object, and filling the slot with the default.
    #[inline]
    pub(crate) fn remove_with<R>(
        &mut self,
        id: Id<T>,
        empty: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        sys::check::count_step();
        let index = id.low_index();
        match self.array.get_mut(index) {
            Some(slot) if slot.id == Some(id) => {
                slot.id = None;
                self.free |= 1 << (index as u32 % ARRAY_SLOTS);
                Some(empty(&mut slot.value))
            }
            _ => cold(|| Self::remove_beyond_array(&mut self.radix, id, empty)),
        }
    }

    #[inline]
    fn remove_beyond_array<R>(
        radix: &mut Radix<T>,
        id: Id<T>,
        empty: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let Some(slot) = in_radix_mut(radix, id) else {
            Self::warn_stale(id.index());
            return None;
        };
        slot.id = None;
        let taken = empty(&mut slot.value);
        radix.set_free(id.index() - ARRAY_SLOTS);
        Some(taken)
    }

    /// Returns the object, unless `id` is stale.
    #[inline]
    pub(crate) fn get(&self, id: Id<T>) -> Option<&T> {
        sys::check::count_step();
        match self.array.get(id.low_index()) {
            Some(slot) if slot.id == Some(id) => Some(&slot.value),
            _ => self.get_beyond_array(id),
        }
    }

    /// Returns the object, unless `id` is stale.
    #[inline]
    pub(crate) fn get_mut(&mut self, id: Id<T>) -> Option<&mut T> {
        sys::check::count_step();
        match self.array.get_mut(id.low_index()) {
            Some(slot) if slot.id == Some(id) => Some(&mut slot.value),
            _ => Self::get_mut_beyond_array(&mut self.radix, id),
        }
    }

    /// Returns the object in the slot with this number, which may come from userspace.
    #[inline]
    pub(crate) fn at(&self, index: u32) -> Option<(Id<T>, &T)> {
        sys::check::count_step();
        let slot = match self.array.get(index as usize) {
            Some(slot) => slot,
            None => self.radix.slot(index.checked_sub(ARRAY_SLOTS)?)?,
        };
        Some((slot.id?, &slot.value))
    }

    pub(crate) fn id_at(&self, index: u32) -> Option<Id<T>> {
        Some(self.at(index)?.0)
    }

    /// Returns the first object in a slot after that of `previous`, or the first of all.
    ///
    /// `previous` may be stale, so a loop over this may drop the lock between its steps.
    pub(crate) fn after(&self, previous: Option<Id<T>>) -> Option<Id<T>> {
        let from = previous.map_or(Some(0), |id| id.index().checked_add(1))?;
        let index = match self.used().checked_shr(from) {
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

    #[cold]
    #[inline(never)]
    fn get_beyond_array(&self, id: Id<T>) -> Option<&T> {
        Some(&in_radix(&self.radix, id)?.value)
    }

    #[cold]
    #[inline(never)]
    fn get_mut_beyond_array(radix: &mut Radix<T>, id: Id<T>) -> Option<&mut T> {
        Some(&mut in_radix_mut(radix, id)?.value)
    }

    /// Does the rest of indexing, for an id that names no live slot of the array.
    #[cold]
    #[inline(never)]
    fn index_beyond_array(&self, id: Id<T>) -> &T {
        match in_radix(&self.radix, id) {
            Some(slot) => &slot.value,
            None => Self::stale(&self.scratch, id),
        }
    }

    #[cold]
    #[inline(never)]
    fn index_mut_beyond_array<'a>(
        radix: &'a mut Radix<T>,
        scratch: &'a mut T,
        id: Id<T>,
    ) -> &'a mut T {
        match in_radix_mut(radix, id) {
            Some(slot) => &mut slot.value,
            None => Self::stale_mut(scratch, id),
        }
    }

    #[cold]
    #[inline(never)]
    fn stale(scratch: &T, id: Id<T>) -> &T {
        Self::warn_stale(id.index());
        scratch
    }

    #[cold]
    #[inline(never)]
    fn stale_mut(scratch: &mut T, id: Id<T>) -> &mut T {
        Self::warn_stale(id.index());
        // Dropping what an earlier stale id has left there might take a lock.
        mem::forget(mem::take(scratch));
        scratch
    }
}

#[inline]
fn in_radix<T: Default>(radix: &Radix<T>, id: Id<T>) -> Option<&Slot<T>> {
    let slot = radix.slot(id.index().wrapping_sub(ARRAY_SLOTS));
    slot.filter(|slot| slot.id == Some(id))
}

#[inline]
fn in_radix_mut<T: Default>(radix: &mut Radix<T>, id: Id<T>) -> Option<&mut Slot<T>> {
    let slot = radix.slot_mut(id.index().wrapping_sub(ARRAY_SLOTS));
    slot.filter(|slot| slot.id == Some(id))
}

/// Returns a word whose lowest `count` bits are set. `count` is at most 32.
fn low_bits(count: usize) -> u32 {
    !(u64::MAX << (count % 64)) as u32
}

/// Moves the values of `array` to the start of `larger`, which then takes its place.
fn grow_into<T>(array: &mut BoxedSlice<T>, mut larger: BoxedSlice<T>) {
    // Another thread may have been first with its array.
    if larger.len() > array.len() {
        iter::zip(array.iter_mut(), larger.iter_mut()).for_each(|(old, new)| mem::swap(old, new));
        *array = larger;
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

    #[inline]
    fn index(&self, id: Id<T>) -> &T {
        sys::check::count_step();
        match self.array.get(id.low_index()) {
            Some(slot) if slot.id == Some(id) => &slot.value,
            _ => self.index_beyond_array(id),
        }
    }
}

impl<T: Default> IndexMut<Id<T>> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        sys::check::count_step();
        match self.array.get_mut(id.low_index()) {
            Some(slot) if slot.id == Some(id) => &mut slot.value,
            _ => Self::index_mut_beyond_array(&mut self.radix, &mut self.scratch, id),
        }
    }
}

impl<T> Reservation<'_, T> {
    /// Returns the slot's number. For the lowest free slot, that many are in use at least.
    pub(crate) fn index(&self) -> usize {
        self.index as usize
    }

    fn new(index: u32) -> Self {
        Self {
            index,
            slab: PhantomData,
        }
    }
}
