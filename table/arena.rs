// SPDX-License-Identifier: GPL-2.0

//! Numbered slots.

use core::{
    any, array, iter, mem,
    ops::{Index, IndexMut},
};

use super::{ensure, id::Generation, Grow, Id, Verdict, IS_CHECKED};
use crate::sys::{
    self,
    heap::{self, Array, Box, NoMemory},
};

mod shelves;

use shelves::Shelves;

/// Slots for values of `T`. The lowest free one is taken first.
///
/// The first slots are one array, so that reaching any of them takes one comparison. It starts
/// inside the arena, so that a small process allocates nothing, and doubles up to 1,024. Later
/// slots are on [`Shelves`], which come and go.
///
/// A free slot holds a valid `T` too: a stale [`Id`] finds a wrong value, but can neither panic
/// nor corrupt memory.
pub(crate) struct Arena<T, const INLINE: usize> {
    /// The array, while `array` is empty.
    inline: [Slot<T>; INLINE],
    array: Array<Slot<T>>,
    /// A bit for each of the first 64 slots of the array that is free.
    free: u64,
    annex: Option<Box<Annex<T>>>,
    capacity: u32,
    /// How many of those slots are free.
    room: u32,
    latest: Generation,
}

#[derive(Default)]
pub(crate) struct Slot<T> {
    value: T,
    generation: Generation,
}

/// What only an arena of more than a word's slots needs.
struct Annex<T> {
    /// Like [`Arena::free`], which stands in for the first of them.
    free: [u64; ARRAY_WORDS],
    /// A bit for each of those words that is not 0.
    open_words: u32,
    shelves: Shelves<Slot<T>>,
}

const WORD: usize = u64::BITS as usize;
/// The length at which the array stops growing, and so the number of the first shelved slot.
/// Growing copies the array with the lock held.
const ARRAY: usize = 1024;
const ARRAY_WORDS: usize = ARRAY / WORD;

const fn low_bits(count: usize) -> u64 {
    u64::MAX >> (WORD - count)
}

fn first_slots<'a, T>(inline: &'a mut [T], array: &'a mut [T]) -> &'a mut [T] {
    if array.is_empty() {
        inline
    } else {
        array
    }
}

impl<T: Default, const INLINE: usize> Default for Arena<T, INLINE> {
    fn default() -> Self {
        Self {
            inline: array::from_fn(|_| Slot::default()),
            array: Array::default(),
            free: const { low_bits(INLINE) },
            annex: None,
            capacity: INLINE as u32,
            room: INLINE as u32,
            latest: Generation::NONE,
        }
    }
}

impl<T: Default, const INLINE: usize> Arena<T, INLINE> {
    pub(crate) fn len(&self) -> usize {
        self.capacity.wrapping_sub(self.room) as usize
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.room == self.capacity
    }

    /// The memory that its slots take.
    pub(crate) fn bytes(&self) -> usize {
        self.capacity as usize * mem::size_of::<Slot<T>>()
    }

    /// Takes a slot, with the value left in it. Fails only if the caller has not made room.
    #[inline]
    pub(crate) fn claim(&mut self) -> Result<Id<T>, NoMemory> {
        self.claim_from(false)
    }

    /// Like [`Self::claim`], but may leave slot 0 alone, and then needs room for two.
    #[inline(always)]
    pub(crate) fn claim_from(&mut self, skip_zero: bool) -> Result<Id<T>, NoMemory> {
        let generation = self.latest.advance();
        let id = match self.free & !u64::from(skip_zero) {
            0 => self.claim_later(generation).ok_or(NoMemory)?,
            free if skip_zero => {
                self.free ^= free & free.wrapping_neg();
                Id::new(free.trailing_zeros(), generation)
            }
            free => {
                self.free = free & (free - 1);
                Id::new(free.trailing_zeros(), generation)
            }
        };
        self.room = self.room.wrapping_sub(1);
        if IS_CHECKED {
            self.slot_mut(id).generation = id.generation;
        }
        Ok(id)
    }

    fn claim_later(&mut self, generation: Generation) -> Option<Id<T>> {
        let annex = self.annex.as_mut()?;
        let word = annex.open_words.trailing_zeros();
        let Some(free) = annex.free.get_mut(word as usize) else {
            let index = annex.shelves.claim()?.wrapping_add(ARRAY);
            return Some(Id::new(index as u32, generation));
        };
        let bit = free.trailing_zeros();
        *free &= free.wrapping_sub(1);
        annex.open_words ^= u32::from(*free == 0) << word;
        Some(Id::new(word * u64::BITS + bit, generation))
    }

    /// Whether the lowest free slot is on a shelf that has gone, so that a claim would pass it over
    /// unless the arena grows first.
    pub(crate) fn would_pass_over(&self, skip_zero: bool) -> bool {
        let is_next =
            |annex: &&Box<Annex<T>>| self.free <= skip_zero.into() && annex.open_words == 0;
        self.annex
            .as_ref()
            .filter(is_next)
            .is_some_and(|annex| annex.shelves.would_pass_over())
    }

    /// Frees the slot, and leaves `T::default()` there.
    #[inline]
    pub(crate) fn remove(&mut self, id: Id<T>) -> T {
        let value = mem::take(&mut self[id]);
        self.vacate(id);
        value
    }

    /// Frees the slot. Its value, which should own nothing, is left for the next claimant to
    /// overwrite, or is dropped with its shelf.
    #[inline(always)]
    pub(crate) fn vacate(&mut self, id: Id<T>) {
        if IS_CHECKED {
            self.check(id);
            self.slot_mut(id).generation = Generation::NONE;
        }
        match id.offset() {
            index @ ..WORD => self.free |= 1 << index,
            index => self.vacate_later(index),
        }
        self.room = self.room.wrapping_add(1);
    }

    #[inline(always)]
    fn vacate_later(&mut self, index: usize) {
        let Some(annex) = &mut self.annex else {
            return;
        };
        if let Some(free) = annex.free.get_mut(index / WORD) {
            *free |= 1 << (index % WORD);
            annex.open_words |= 1 << (index / WORD);
        } else {
            self.vacate_shelved(index - ARRAY);
        }
    }

    #[inline(never)]
    fn vacate_shelved(&mut self, index: usize) {
        if let Some(annex) = &mut self.annex {
            annex.shelves.vacate(index);
        }
    }

    /// The value in a slot that may be free, may have another tenant, or may not exist.
    #[inline]
    pub(crate) fn get(&self, id: Id<T>) -> Option<&T> {
        self.used_slot(id.offset()).map(|slot| &slot.value)
    }

    /// Cheaper than [`Self::get`], for values that show by themselves when their slot is free.
    #[inline(always)]
    pub(crate) fn peek(&self, index: u32) -> Option<&T> {
        let slot = match index as usize {
            index if index < self.array.len() => &self.array[index],
            index if index < INLINE => &self.inline[index],
            index => self.peek_on_shelf(index)?,
        };
        Some(&slot.value)
    }

    /// Likewise, with its id, but finds nothing on a shelf.
    #[inline(always)]
    pub(crate) fn peek_mut(&mut self, index: u16) -> Option<(Id<T>, &mut T)> {
        let slot = match usize::from(index) {
            index if index < self.array.len() => &mut self.array[index],
            index => self.inline.get_mut(index)?,
        };
        Some((Id::new(index.into(), slot.generation), &mut slot.value))
    }

    #[cold]
    fn peek_on_shelf(&self, index: usize) -> Option<&Slot<T>> {
        self.used_slot(index)
    }

    /// Like indexing, but reaches a shelf without a call. That takes more code, so it is for loops.
    #[inline(always)]
    pub(super) fn step_to(&self, id: Id<T>) -> Option<&T> {
        if IS_CHECKED {
            self.check(id);
        }
        let slot = match id.offset() {
            index if index < self.array.len() => &self.array[index],
            index if index < INLINE => &self.inline[index],
            index => self.shelves()?.slot(index.wrapping_sub(ARRAY))?,
        };
        Some(&slot.value)
    }

    /// The id of whatever is in the slot with this number.
    #[inline]
    pub(crate) fn id_at(&self, index: u32) -> Option<Id<T>> {
        self.used_slot(index as usize)
            .map(|slot| Id::new(index, slot.generation))
    }

    #[inline]
    fn used_slot(&self, index: usize) -> Option<&Slot<T>> {
        if index < WORD {
            let slot = self.array.get(index).or_else(|| self.inline.get(index));
            return slot.filter(|_| self.free & (1 << index) == 0);
        }
        let annex = self.annex.as_ref()?;
        match self.array.get(index) {
            Some(slot) => {
                (annex.free.get(index / WORD)? & (1 << (index % WORD)) == 0).then_some(slot)
            }
            None => annex.shelves.get(index.checked_sub(ARRAY)?),
        }
    }

    /// The first used slot after `previous`, or the first of all. A walk that is made of these
    /// steps may drop the lock between them.
    #[inline]
    pub(crate) fn after(&self, previous: Option<Id<T>>) -> Option<Id<T>> {
        if self.is_empty() {
            return None;
        }
        let from = previous.map_or(0, |id| id.index().saturating_add(1));
        self.id_at(from).or_else(|| self.search_from(from as usize))
    }

    fn search_from(&self, mut from: usize) -> Option<Id<T>> {
        while from < self.array_len() {
            let free = match from / WORD {
                0 => self.free,
                word => *self.annex.as_ref()?.free.get(word)?,
            };
            match !free >> (from % WORD) {
                0 => from = (from / WORD + 1) * WORD,
                used => match from + used.trailing_zeros() as usize {
                    index if index < self.array_len() => return self.id_at(index as u32),
                    _ => from = self.array_len(),
                },
            }
        }
        let shelved = self
            .shelves()?
            .first_used_from(from.saturating_sub(ARRAY))?;
        self.id_at((ARRAY + shelved) as u32)
    }

    /// For a walk that keeps the lock, or owns the arena.
    pub(crate) fn ids(&self) -> impl Iterator<Item = Id<T>> + '_ {
        iter::successors(self.after(None), |&id| self.after(Some(id)))
    }

    /// The values of all slots in order, with whatever has been left in the free ones.
    pub(crate) fn all_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let shelves = self.annex.as_mut().map(|annex| &mut annex.shelves);
        let first = first_slots(&mut self.inline, &mut self.array);
        Shelves::slots_after(first, shelves).map(|slot| &mut slot.value)
    }

    pub(crate) fn verify(&self) -> Verdict {
        let is_marked = |id: Id<T>| !IS_CHECKED || id.generation != Generation::NONE;
        ensure(self.ids().all(is_marked), "a used slot has a generation")?;
        ensure(
            self.ids().count() == self.len(),
            "an arena counts its used slots",
        )
    }

    fn array_len(&self) -> usize {
        self.array.len().max(INLINE)
    }

    fn add_slots(&mut self, count: usize) {
        self.capacity += count as u32;
        self.room += count as u32;
    }

    #[inline(always)]
    fn shelves(&self) -> Option<&Shelves<Slot<T>>> {
        self.annex.as_ref().map(|annex| &annex.shelves)
    }

    #[inline(always)]
    fn slot(&self, id: Id<T>) -> &Slot<T> {
        match id.offset() {
            index if index < self.array.len() => &self.array[index],
            index if index < INLINE => &self.inline[index],
            index => self.shelved(index),
        }
    }

    #[inline(always)]
    fn slot_mut(&mut self, id: Id<T>) -> &mut Slot<T> {
        match id.offset() {
            index if index < self.array.len() => &mut self.array[index],
            index if index < INLINE => &mut self.inline[index],
            index => self.shelved_mut(index),
        }
    }

    // An inline slot stands in for one that does not exist, because the alternative is a panic.
    #[cold]
    fn shelved(&self, index: usize) -> &Slot<T> {
        self.shelves()
            .and_then(|shelves| shelves.slot(index.wrapping_sub(ARRAY)))
            .unwrap_or(&self.inline[0])
    }

    #[cold]
    fn shelved_mut(&mut self, index: usize) -> &mut Slot<T> {
        let (annex, index) = (self.annex.as_mut(), index.wrapping_sub(ARRAY));
        annex
            .and_then(|annex| annex.shelves.slot_mut(index))
            .unwrap_or(&mut self.inline[0])
    }

    #[inline(never)]
    fn check(&self, id: Id<T>) {
        let index = id.offset();
        let exists = index < self.array_len() || self.used_slot(index).is_some();
        if !exists || !id.generation.opens(self.slot(id).generation) {
            let table = any::type_name::<T>();
            sys::check::warn(format_args!("the id {index} of a {table} is stale"));
        }
    }
}

impl<T: Default, const INLINE: usize> Index<Id<T>> for Arena<T, INLINE> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id<T>) -> &T {
        if IS_CHECKED {
            self.check(id);
        }
        &self.slot(id).value
    }
}

impl<T: Default, const INLINE: usize> IndexMut<Id<T>> for Arena<T, INLINE> {
    #[inline]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        if IS_CHECKED {
            self.check(id);
        }
        &mut self.slot_mut(id).value
    }
}

pub(crate) enum Shortage {
    Array { slots: usize, lacks_annex: bool },
    Shelf(shelves::Shortage),
}

pub(crate) struct Supply<T> {
    array: Array<Slot<T>>,
    annex: Option<Box<Annex<T>>>,
    shelf: Option<shelves::Supply<Slot<T>>>,
}

impl<T: Default, const INLINE: usize> Grow for Arena<T, INLINE> {
    type Shortage = Shortage;
    type Supply = Supply<T>;
    type Surplus = shelves::Surplus<Slot<T>>;

    #[inline]
    fn lacks(&self, count: usize) -> bool {
        count > self.room as usize
    }

    fn shortage(&self) -> Shortage {
        const { assert!(INLINE <= WORD) };
        if let Some(annex) = self.annex.as_ref().filter(|_| self.array.len() == ARRAY) {
            return Shortage::Shelf(annex.shelves.shortage());
        }
        // As many as fill an allocation of the next size.
        let size = mem::size_of::<Slot<T>>();
        let bytes = (2 * self.array_len() * size).next_power_of_two().max(512);
        let slots = (bytes / size).min(ARRAY);
        Shortage::Array {
            slots,
            lacks_annex: slots > WORD && self.annex.is_none(),
        }
    }

    fn supply(shortage: Shortage) -> Result<Supply<T>, NoMemory> {
        let mut supply = Supply {
            array: Array::default(),
            annex: None,
            shelf: None,
        };
        match shortage {
            Shortage::Shelf(shortage) => supply.shelf = Some(Shelves::supply(shortage)?),
            Shortage::Array { slots, lacks_annex } => {
                supply.array = Array::of_defaults(slots)?;
                let annex = || Annex {
                    free: [0; ARRAY_WORDS],
                    open_words: 0,
                    shelves: Shelves::new(),
                };
                supply.annex = lacks_annex.then(|| heap::boxed(annex())).transpose()?;
            }
        }
        Ok(supply)
    }

    fn grow(&mut self, supply: &mut Supply<T>) {
        if self.annex.is_none() {
            self.annex = supply.annex.take();
        }
        if let (Some(annex), Some(shelf)) = (&mut self.annex, &mut supply.shelf) {
            let added = annex.shelves.grow(shelf);
            self.add_slots(added);
        }
        let (old, new) = (self.array_len(), supply.array.len());
        if new <= old {
            return;
        }
        let slots = first_slots(&mut self.inline, &mut self.array);
        iter::zip(slots, supply.array.iter_mut()).for_each(|(old, new)| mem::swap(old, new));
        mem::swap(&mut self.array, &mut supply.array);
        self.add_slots(new - old);

        let below = |end: usize, word: usize| match end.saturating_sub(word * WORD) {
            0 => 0,
            count => low_bits(count.min(WORD)),
        };
        let added = |word| below(new, word) & !below(old, word);
        self.free |= added(0);
        if let Some(annex) = &mut self.annex {
            let Annex {
                free, open_words, ..
            } = &mut **annex;
            for (word, free) in free.iter_mut().enumerate().skip(1) {
                *free |= added(word);
                *open_words |= u32::from(*free != 0) << word;
            }
        }
    }

    fn is_large(&self) -> bool {
        self.capacity as usize > ARRAY
    }

    #[inline]
    fn has_surplus(&self) -> bool {
        // The first test is the cheaper one, and nearly always settles it.
        self.room as usize > Shelves::<Slot<T>>::SPARE_SLOTS
            && self.shelves().is_some_and(Shelves::has_surplus)
    }

    fn shrink(&mut self) -> Option<Self::Surplus> {
        let shelf = self.annex.as_mut()?.shelves.take_surplus()?;
        let lost = Shelves::<Slot<T>>::SHELF as u32;
        self.capacity -= lost;
        self.room -= lost;
        Some(shelf)
    }
}
