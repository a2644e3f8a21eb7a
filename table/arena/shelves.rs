// SPDX-License-Identifier: GPL-2.0

//! The slots of a large arena. They come a shelf at a time, and may go again when it is empty.
//!
//! Shelves stand in racks of 64, so that a search passes over a rack in one step.

use core::{iter, mem, num::NonZeroU64, slice};

use super::{low_bits, WORD};
use crate::sys::heap::{Array, NoMemory, Vec};

/// So many empty shelves are kept, so that traffic which comes and goes allocates nothing.
const SPARE_SHELVES: u32 = 8;

/// This bounds a search, and is room for millions of objects.
const MOST_RACKS: usize = 4096;

pub(super) struct Shelves<T> {
    racks: Vec<Rack<T>>,
    /// No rack before this one has a free slot.
    first_open: usize,
    /// No rack before this one lacks a shelf.
    first_incomplete: usize,
    empty_shelves: u32,
}

/// Each mask has a bit for each shelf.
#[derive(Default)]
struct Rack<T> {
    /// Empty while no shelf is present.
    shelves: Array<Shelf<T>>,
    present: u64,
    /// It has a free slot.
    open: u64,
    /// It has a used slot.
    used: u64,
}

/// One that is not present has no slots.
#[derive(Default)]
struct Shelf<T> {
    slots: Array<T>,
    free: u64,
}

pub(crate) struct Shortage {
    /// The capacity for a new list of racks, or 0 if the present list will do.
    racks: usize,
    lacks_rack: bool,
}

pub(super) struct Supply<T> {
    slots: Array<T>,
    shelves: Array<Shelf<T>>,
    racks: Vec<Rack<T>>,
}

/// A shelf that has gone, and its rack if that held no other.
pub(crate) struct Surplus<T> {
    _slots: Array<T>,
    _rack: Option<Rack<T>>,
}

impl<T: Default> Shelves<T> {
    /// Slots per shelf: what fills 2 KiB, and at most a bit each in a word.
    pub(super) const SHELF: usize = match 2048 / mem::size_of::<T>() {
        slots @ ..WORD => slots,
        _ => WORD,
    };

    /// An arena with no more free slots than this has no surplus.
    pub(super) const SPARE_SLOTS: usize = SPARE_SHELVES as usize * Self::SHELF;

    pub(super) fn new() -> Self {
        Self {
            racks: Vec::new(),
            first_open: 0,
            first_incomplete: 0,
            empty_shelves: 0,
        }
    }

    /// The rack, the shelf in it, and the slot on that.
    fn place(index: usize) -> (usize, usize, usize) {
        // Multiplying is cheaper than `/`, and exact below 2^26. Any higher index comes out beyond
        // the last rack.
        const { assert!(MOST_RACKS * WORD * WORD <= 1 << 26) };
        let reciprocal = const { (1u64 << 32).div_ceil(Self::SHELF as u64) };
        let shelf = ((u64::from(index as u32) * reciprocal) >> 32) as usize;
        let slot = index.wrapping_sub(shelf * Self::SHELF);
        (shelf / WORD, shelf % WORD, slot % WORD)
    }

    fn index(rack: usize, shelf: usize, slot: usize) -> usize {
        // In 32 bits, the compiler can see that nothing overflows.
        (rack as u32 as usize * WORD + shelf) * Self::SHELF + slot
    }

    #[inline(always)]
    pub(super) fn slot(&self, index: usize) -> Option<&T> {
        let (rack, shelf, slot) = Self::place(index);
        self.racks.get(rack)?.shelves.get(shelf)?.slots.get(slot)
    }

    #[inline]
    pub(super) fn slot_mut(&mut self, index: usize) -> Option<&mut T> {
        let (rack, shelf, slot) = Self::place(index);
        self.racks
            .get_mut(rack)?
            .shelves
            .get_mut(shelf)?
            .slots
            .get_mut(slot)
    }

    /// A slot that is in use.
    pub(super) fn get(&self, index: usize) -> Option<&T> {
        let (rack, shelf, slot) = Self::place(index);
        let shelf = self.racks.get(rack)?.shelves.get(shelf)?;
        shelf
            .slots
            .get(slot)
            .filter(|_| shelf.free & (1 << slot) == 0)
    }

    /// `first`, and then the slots of the shelves, used or not. Nested `flat_map`s would make
    /// symbols that are too long for the kernel.
    pub(super) fn slots_after<'a>(
        first: &'a mut [T],
        this: Option<&'a mut Self>,
    ) -> impl Iterator<Item = &'a mut T> {
        let mut racks = this.map(|this| this.racks.iter_mut()).unwrap_or_default();
        let (mut shelves, mut slots) = (slice::IterMut::<Shelf<T>>::default(), first.iter_mut());
        iter::from_fn(move || loop {
            if let Some(slot) = slots.next() {
                return Some(slot);
            }
            match shelves.next() {
                Some(shelf) => slots = shelf.slots.iter_mut(),
                None => shelves = racks.next()?.shelves.iter_mut(),
            }
        })
    }

    pub(super) fn first_used_from(&self, from: usize) -> Option<usize> {
        let (first_rack, first_shelf, _) = Self::place(from);
        for (number, rack) in self.racks.iter().enumerate().skip(first_rack) {
            let mut shelves =
                rack.used & (u64::MAX << if number == first_rack { first_shelf } else { 0 });
            while let Some(shelf) = rack.shelves.get(shelves.trailing_zeros() as usize) {
                let start = Self::index(number, shelves.trailing_zeros() as usize, 0);
                let skipped = from.saturating_sub(start);
                let used = (!shelf.free & low_bits(Self::SHELF)) >> skipped;
                if used != 0 {
                    return Some(start + skipped + used.trailing_zeros() as usize);
                }
                shelves &= shelves - 1;
            }
        }
        None
    }

    pub(super) fn claim(&mut self) -> Option<usize> {
        let mut rack = self.racks.get_mut(self.first_open)?;
        while rack.open == 0 {
            self.first_open += 1;
            rack = self.racks.get_mut(self.first_open)?;
        }
        let number = rack.open.trailing_zeros() as usize;
        let shelf = rack.shelves.get_mut(number)?;
        let free = NonZeroU64::new(shelf.free)?;
        shelf.free &= free.get() - 1;
        if shelf.free == 0 {
            rack.open ^= 1 << number;
        }
        if free.get() == low_bits(Self::SHELF) {
            rack.used |= 1 << number;
            self.empty_shelves -= 1;
        }
        let slot = free.trailing_zeros() as usize;
        Some(Self::index(self.first_open, number, slot))
    }

    pub(super) fn vacate(&mut self, index: usize) -> Option<()> {
        let (rack_number, number, slot) = Self::place(index);
        let rack = self.racks.get_mut(rack_number)?;
        let shelf = rack.shelves.get_mut(number)?;
        let free = shelf.free;
        if shelf.slots.is_empty() || free & (1 << slot) != 0 {
            return None;
        }
        shelf.free |= 1 << slot;
        if free == 0 {
            rack.open |= 1 << number;
            self.first_open = self.first_open.min(rack_number);
        }
        if shelf.free == low_bits(Self::SHELF) {
            rack.used &= !(1 << number);
            self.empty_shelves += 1;
        }
        Some(())
    }

    pub(super) fn has_surplus(&self) -> bool {
        self.empty_shelves > SPARE_SHELVES
    }

    /// The last empty shelf, since the first is the first to be needed again.
    pub(super) fn take_surplus(&mut self) -> Option<Surplus<T>> {
        if !self.has_surplus() {
            return None;
        }
        let rack_number = self
            .racks
            .iter()
            .rposition(|rack| rack.present != rack.used)?;
        let rack = self.racks.get_mut(rack_number)?;
        let number = (rack.present ^ rack.used).checked_ilog2()? as usize;
        let _slots = mem::take(rack.shelves.get_mut(number)?).slots;
        rack.present ^= 1 << number;
        rack.open ^= 1 << number;
        let _rack = (rack.present == 0).then(|| mem::take(rack));
        self.empty_shelves -= 1;
        self.first_incomplete = self.first_incomplete.min(rack_number);
        Some(Surplus { _slots, _rack })
    }

    /// Whether a shelf is missing before the first that has a free slot.
    pub(super) fn would_pass_over(&self) -> bool {
        let mut racks = self
            .racks
            .iter()
            .skip(self.first_open.min(self.first_incomplete));
        let first = racks.find(|rack| rack.open != 0 || rack.present != u64::MAX);
        first.is_some_and(|rack| rack.present.trailing_ones() < rack.open.trailing_zeros())
    }

    /// For the first shelf that is missing.
    pub(super) fn shortage(&self) -> Shortage {
        let rack = self.racks.get(self.first_incomplete);
        let is_list_full = rack.is_none() && self.racks.len() == self.racks.capacity();
        Shortage {
            racks: if is_list_full {
                (self.racks.len() * 2).max(1)
            } else {
                0
            },
            lacks_rack: rack.is_none_or(|rack| rack.present == 0),
        }
    }

    pub(super) fn supply(shortage: Shortage) -> Result<Supply<T>, NoMemory> {
        if shortage.racks > MOST_RACKS {
            return Err(NoMemory);
        }
        Ok(Supply {
            slots: Array::of_defaults(Self::SHELF)?,
            shelves: Array::of_defaults(if shortage.lacks_rack { WORD } else { 0 })?,
            racks: Vec::with_capacity(shortage.racks)?,
        })
    }

    /// Returns how many slots it has gained.
    pub(super) fn grow(&mut self, supply: &mut Supply<T>) -> usize {
        if supply.racks.capacity() > self.racks.capacity() {
            mem::swap(&mut self.racks, &mut supply.racks);
            self.racks.take_from(&mut supply.racks);
        }
        if self.first_incomplete == self.racks.len() {
            let _may_be_full = self.racks.push_within_capacity(Rack::default());
        }
        let Some(rack) = self.racks.get_mut(self.first_incomplete) else {
            return 0;
        };
        if rack.shelves.is_empty() {
            mem::swap(&mut rack.shelves, &mut supply.shelves);
        }
        let number = rack.present.trailing_ones() as usize;
        let Some(shelf) = rack.shelves.get_mut(number) else {
            return 0;
        };
        mem::swap(&mut shelf.slots, &mut supply.slots);
        shelf.free = low_bits(Self::SHELF);
        rack.present |= 1 << number;
        rack.open |= 1 << number;
        self.empty_shelves += 1;
        self.first_open = self.first_open.min(self.first_incomplete);
        let is_complete = |rack: &Rack<T>| rack.present == u64::MAX;
        while self
            .racks
            .get(self.first_incomplete)
            .is_some_and(is_complete)
        {
            self.first_incomplete += 1;
        }
        Self::SHELF
    }
}
