// SPDX-License-Identifier: GPL-2.0

//! Numbered slots that never move.

use core::{
    array, mem,
    ops::{Index, IndexMut},
};

use super::{Grow, Id, Shortage};
use crate::sys::heap::{NoMemory, Vec};

/// Slots for values of `T`. The lowest free one is taken first, as handle numbers require.
///
/// The first `INLINE` slots are part of the arena, so that a small process allocates none. The rest
/// come in shelves of a fixed size, so that growing copies no value. A free slot holds a valid
/// `T` too: a stale [`Id`] finds a wrong value, but can neither panic nor corrupt memory.
pub(crate) struct Arena<T, const INLINE: usize> {
    inline: [T; INLINE],
    /// A bit for each inline slot that is free.
    inline_free: u64,
    shelves: Vec<Shelf<T>>,
    /// No shelf before this one has a free slot.
    first_open_shelf: u32,
    len: u32,
    capacity: u32,
}

struct Shelf<T> {
    slots: Vec<T>,
    free: u64,
}

const fn low_bits(count: usize) -> u64 {
    u64::MAX >> (u64::BITS as usize - count)
}

impl<T: Default, const INLINE: usize> Default for Arena<T, INLINE> {
    fn default() -> Self {
        Self {
            inline: array::from_fn(|_| T::default()),
            inline_free: const { low_bits(INLINE) },
            shelves: Vec::new(),
            first_open_shelf: 0,
            len: 0,
            capacity: INLINE as u32,
        }
    }
}

impl<T: Default, const INLINE: usize> Arena<T, INLINE> {
    /// Slots per shelf: what fills a 2 KiB allocation, and at most a bit each in a word.
    const SHELF: usize = match 2048 / mem::size_of::<T>() {
        slots @ ..64 => slots,
        _ => 64,
    };

    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Takes a slot, with the value left in it. Fails only if the caller has not made room.
    #[inline(always)]
    pub(crate) fn claim(&mut self) -> Result<Id<T>, NoMemory> {
        self.claim_from(false)
    }

    /// Like [`Self::claim`], but may leave slot 0 alone, and then needs room for two.
    #[inline(always)]
    pub(crate) fn claim_from(&mut self, skip_zero: bool) -> Result<Id<T>, NoMemory> {
        let index = match self.inline_free & !u64::from(skip_zero) {
            0 => self.claim_shelved().ok_or(NoMemory)?,
            free => {
                self.inline_free ^= free & free.wrapping_neg();
                free.trailing_zeros()
            }
        };
        self.len = self.len.wrapping_add(1);
        Ok(Id::at(index))
    }

    fn claim_shelved(&mut self) -> Option<u32> {
        loop {
            let shelf = self.shelves.get_mut(self.first_open_shelf as usize)?;
            if shelf.free != 0 {
                let slot = shelf.free.trailing_zeros();
                shelf.free &= shelf.free - 1;
                return Some(INLINE as u32 + self.first_open_shelf * Self::SHELF as u32 + slot);
            }
            self.first_open_shelf += 1;
        }
    }

    /// Frees the slot, and leaves `T::default()` there. One that is free already yields the same.
    #[inline]
    pub(crate) fn remove(&mut self, id: Id<T>) -> T {
        if self.vacate(id) {
            mem::take(&mut self[id])
        } else {
            T::default()
        }
    }

    /// Frees the slot, and leaves its value for the next claimant to overwrite. Returns whether it
    /// was in use.
    #[inline(always)]
    pub(crate) fn vacate(&mut self, id: Id<T>) -> bool {
        let (free, bit) = match Self::shelf_of(id) {
            None => (&mut self.inline_free, id.index() as usize),
            Some((number, slot)) => {
                let Some(shelf) = self.shelves.get_mut(number) else {
                    return false;
                };
                self.first_open_shelf = self.first_open_shelf.min(number as u32);
                (&mut shelf.free, slot)
            }
        };
        let was_in_use = *free & (1 << bit) == 0;
        if was_in_use {
            *free |= 1 << bit;
            self.len = self.len.wrapping_sub(1);
        }
        was_in_use
    }

    /// The value in a slot that may be free, or may not exist.
    #[inline]
    pub(crate) fn get(&self, id: Id<T>) -> Option<&T> {
        let (slots, free, slot) = match Self::shelf_of(id) {
            None => (&self.inline[..], self.inline_free, id.index() as usize),
            Some((number, slot)) => {
                let shelf = self.shelves.get(number)?;
                (&shelf.slots[..], shelf.free, slot)
            }
        };
        slots.get(slot).filter(|_| free & (1 << slot) == 0)
    }

    /// The first used slot after `previous`, or the first of all. A walk that is made of these
    /// steps may drop the lock between them.
    pub(crate) fn after(&self, previous: Option<Id<T>>) -> Option<Id<T>> {
        let mut id = Id::at(previous.map_or(0, |id| id.index().saturating_add(1)));
        while self.get(id).is_none() {
            let step = match Self::shelf_of(id) {
                Some((number, 0)) if self.shelves.get(number)?.is_empty() => Self::SHELF,
                _ if id.index() >= self.capacity => return None,
                _ => 1,
            };
            id = Id::at(id.index() + step as u32);
        }
        Some(id)
    }

    /// The shelf and the place on it, unless the slot is inline.
    #[inline(always)]
    fn shelf_of(id: Id<T>) -> Option<(usize, usize)> {
        let index = id.index().checked_sub(INLINE as u32)?;
        let size = Self::SHELF as u32;
        Some(((index / size) as usize, (index % size) as usize))
    }
}

impl<T> Shelf<T> {
    fn is_empty(&self) -> bool {
        self.free == low_bits(self.slots.len())
    }
}

// Only `Id::at` can name a slot that does not exist, and such an id must pass `get` first. Slot 0
// stands in for it here, because the alternative is a panic.
impl<T: Default, const INLINE: usize> Index<Id<T>> for Arena<T, INLINE> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: Id<T>) -> &T {
        let Some((number, slot)) = Self::shelf_of(id) else {
            return &self.inline[id.index() as usize];
        };
        let shelf = self.shelves.get(number);
        let value = shelf.and_then(|shelf| shelf.slots.get(slot));
        value.unwrap_or(&self.inline[0])
    }
}

impl<T: Default, const INLINE: usize> IndexMut<Id<T>> for Arena<T, INLINE> {
    #[inline(always)]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        let Some((number, slot)) = Self::shelf_of(id) else {
            return &mut self.inline[id.index() as usize];
        };
        let shelf = self.shelves.get_mut(number);
        let value = shelf.and_then(|shelf| shelf.slots.get_mut(slot));
        value.unwrap_or(&mut self.inline[0])
    }
}

/// A new shelf, and if need be a longer list to keep it in.
pub(crate) struct Supply<T> {
    shelf: Option<Shelf<T>>,
    list: Vec<Shelf<T>>,
}

impl<T: Default, const INLINE: usize> Grow for Arena<T, INLINE> {
    type Supply = Supply<T>;

    #[inline(always)]
    fn shortage(&self, count: usize) -> Option<Shortage> {
        if count <= self.capacity.wrapping_sub(self.len) as usize {
            return None;
        }
        let shelves = match self.shelves.capacity() {
            capacity if capacity > self.shelves.len() => 0,
            capacity => (capacity * 2).max(1),
        };
        Some(Shortage { shelves })
    }

    fn supply(shortage: Shortage) -> Result<Supply<T>, NoMemory> {
        let mut slots = Vec::with_capacity(Self::SHELF)?;
        for _ in 0..Self::SHELF {
            slots.push(T::default())?;
        }
        let free = const { low_bits(Self::SHELF) };
        Ok(Supply {
            shelf: Some(Shelf { slots, free }),
            list: Vec::with_capacity(shortage.shelves)?,
        })
    }

    fn grow(&mut self, supply: &mut Supply<T>) {
        if supply.list.capacity() > self.shelves.capacity() {
            mem::swap(&mut self.shelves, &mut supply.list);
            self.shelves.take_from(&mut supply.list);
        }
        if let Some(shelf) = supply.shelf.take() {
            match self.shelves.push_within_capacity(shelf) {
                Ok(()) => self.capacity += Self::SHELF as u32,
                Err(shelf) => supply.shelf = Some(shelf),
            }
        }
    }
}
