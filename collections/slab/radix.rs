// SPDX-License-Identifier: GPL-2.0

//! The radix tree that has a slab's slots beyond the first few, like the kernel's IDR.
//!
//! Its leaves are *chunks* of 16 slots, which for buffers is a page. A *directory* has 64 chunks,
//! and the root is an array of directories that grows by doubling. So finding a slot takes the same
//! steps in a tree of any size. Nothing here allocates but [`Spare`].

use core::mem;

use super::{GrowRequest, Slot};
use crate::sys::heap::{self, Box, BoxedSlice, NoMemory};

const CHUNK_SLOTS: usize = u16::BITS as usize;
const DIRECTORY_CHUNKS: usize = u64::BITS as usize;
const DIRECTORY_SLOTS: usize = DIRECTORY_CHUNKS * CHUNK_SLOTS;

/// The first chunks, up to this size, are kept when they are empty. Together with the spare chunk,
/// they let traffic come and go without allocating.
const KEPT_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Radix<T> {
    root: BoxedSlice<Directory<T>>,
    /// The directories before this one are full.
    first_free: usize,
    len: usize,
    spare_slots: Option<Slots<T>>,
    spare_chunks: Option<Chunks<T>>,
}

type Slots<T> = Box<[Slot<T>; CHUNK_SLOTS]>;
type Chunks<T> = Box<[Chunk<T>; DIRECTORY_CHUNKS]>;

#[derive(Default)]
struct Directory<T> {
    /// Has a bit for each chunk that has no free slot.
    full: u64,
    chunks: Option<Chunks<T>>,
}

#[derive(Default)]
struct Chunk<T> {
    /// Has a bit for each slot that has an object.
    used: u16,
    slots: Option<Slots<T>>,
}

/// Memory that is allocated for a tree, and is not in it.
#[derive(Default)]
pub(super) struct Spare<T> {
    root: BoxedSlice<Directory<T>>,
    chunks: Option<Chunks<T>>,
    slots: Option<Slots<T>>,
}

/// Returns the numbers of an index's directory, of its chunk in that, and of its slot in that.
fn split(index: u32) -> (usize, usize, usize) {
    let index = index as usize;
    let chunk = index / CHUNK_SLOTS % DIRECTORY_CHUNKS;
    (index / DIRECTORY_SLOTS, chunk, index % CHUNK_SLOTS)
}

fn join(directory: usize, chunk: usize, slot: usize) -> u32 {
    (directory * DIRECTORY_SLOTS + chunk * CHUNK_SLOTS + slot) as u32
}

impl<T: Default> Radix<T> {
    const KEPT_SLOTS: usize = (KEPT_BYTES / size_of::<Slot<T>>()).next_multiple_of(CHUNK_SLOTS);

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Finds the lowest free slot.
    pub(super) fn lowest_free(&mut self) -> Result<u32, GrowRequest> {
        let length = self.root.len();
        let directory = loop {
            match self.root.get_mut(self.first_free) {
                Some(directory) if directory.full == u64::MAX => self.first_free += 1,
                Some(directory) => break directory,
                None => return Err(GrowRequest::Root((2 * length).max(1))),
            }
        };
        if directory.chunks.is_none() {
            directory.chunks = self.spare_chunks.take();
        }
        let number = directory.full.trailing_ones() as usize % DIRECTORY_CHUNKS;
        let chunk = &mut directory.chunks.as_mut().ok_or(GrowRequest::Directory)?[number];
        if chunk.slots.is_none() {
            chunk.slots = Some(self.spare_slots.take().ok_or(GrowRequest::Chunk)?);
        }
        let slot = chunk.used.trailing_ones() as usize;
        Ok(join(self.first_free, number, slot))
    }

    pub(super) fn add_spare(&mut self, spare: Spare<T>) {
        super::grow_into(&mut self.root, spare.root);
        self.spare_chunks = spare.chunks.or(self.spare_chunks.take());
        self.spare_slots = spare.slots.or(self.spare_slots.take());
    }

    #[inline]
    pub(super) fn slot(&self, index: u32) -> Option<&Slot<T>> {
        let (directory, chunk, slot) = split(index);
        let chunks = self.root.get(directory)?.chunks.as_ref()?;
        Some(&chunks[chunk].slots.as_ref()?[slot])
    }

    #[inline]
    pub(super) fn slot_mut(&mut self, index: u32) -> Option<&mut Slot<T>> {
        let (directory, chunk, slot) = split(index);
        let chunks = self.root.get_mut(directory)?.chunks.as_mut()?;
        Some(&mut chunks[chunk].slots.as_mut()?[slot])
    }

    /// Takes note that a slot has an object, and returns it.
    #[inline(never)]
    pub(super) fn set_used(&mut self, index: u32) -> Option<&mut Slot<T>> {
        let (directory, number, slot) = split(index);
        let directory = self.root.get_mut(directory)?;
        let chunk = &mut directory.chunks.as_mut()?[number];
        let slots = chunk.slots.as_mut()?;
        self.len += 1;
        chunk.used |= 1 << slot;
        directory.full |= u64::from(chunk.used == u16::MAX) << number;
        Some(&mut slots[slot])
    }

    /// Takes note that a slot is free.
    ///
    /// A chunk or a directory that is now empty becomes the spare of its kind, and the earlier spare
    /// is freed.
    #[inline(never)]
    pub(super) fn set_free(&mut self, index: u32) -> Option<()> {
        let (directory, number, slot) = split(index);
        self.first_free = self.first_free.min(directory);
        let directory = self.root.get_mut(directory)?;
        let chunks = directory.chunks.as_mut()?;
        self.len -= 1;
        directory.full &= !(1 << number);
        chunks[number].used &= !(1 << slot);
        if chunks[number].used == 0 && index as usize >= Self::KEPT_SLOTS {
            self.spare_slots = chunks[number].slots.take();
            if chunks.iter().rev().all(|chunk| chunk.slots.is_none()) {
                self.spare_chunks = directory.chunks.take();
            }
        }
        Some(())
    }

    /// Returns the first slot that has an object, from `from` on.
    pub(super) fn first_used(&self, from: u32) -> Option<u32> {
        let (mut directory, mut first_chunk, mut first_slot) = split(from);
        loop {
            let chunks = self.root.get(directory)?.chunks.as_ref();
            let chunks = chunks.map_or(&[][..], |chunks| &chunks[..]);
            for (number, chunk) in chunks.iter().enumerate().skip(first_chunk) {
                let used = chunk.used & u16::MAX << mem::take(&mut first_slot);
                if used != 0 {
                    return Some(join(directory, number, used.trailing_zeros() as usize));
                }
            }
            directory += 1;
            first_chunk = 0;
            first_slot = 0;
        }
    }
}

impl<T: Default> Spare<T> {
    /// Allocates what `request` asks of a tree. May sleep.
    pub(super) fn allocate(request: GrowRequest) -> Result<Self, NoMemory> {
        let mut spare = Self::default();
        match request {
            GrowRequest::Root(length) => spare.root = BoxedSlice::new(length)?,
            GrowRequest::Directory => spare.chunks = Some(heap::boxed_array()?),
            GrowRequest::Chunk => spare.slots = Some(heap::boxed_array()?),
            GrowRequest::Array(_) | GrowRequest::Index => return Err(NoMemory),
        }
        Ok(spare)
    }
}
