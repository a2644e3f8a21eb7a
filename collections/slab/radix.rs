// SPDX-License-Identifier: GPL-2.0

//! The radix tree that has a slab's slots beyond the first few, like the kernel's IDR.
//!
//! Its leaves are *chunks* of 8 slots, and its inner nodes are *directories* of 32 children. No
//! operation takes more steps than the tree has levels, and none allocates.

use core::mem;

use super::{GrowRequest, Slot};
use crate::sys::heap::{self, Box, NoMemory};

const CHUNK_BITS: u8 = 3;
const CHUNK_SLOTS: usize = 1 << CHUNK_BITS;
const DIRECTORY_BITS: u8 = 5;
const DIRECTORY_CHILDREN: usize = 1 << DIRECTORY_BITS;

/// The first chunks, up to this size, are kept when they are empty. Together with the spare chunk,
/// they let traffic come and go without allocating.
const KEPT_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Radix<T> {
    root: Node<T>,
    spare: Spare<T>,
}

type Chunk<T> = Box<[Slot<T>; CHUNK_SLOTS]>;
type Directory<T> = Box<[Node<T>; DIRECTORY_CHILDREN]>;

#[derive(Default)]
#[repr(u8)]
enum Node<T> {
    #[default]
    Absent,
    Chunk {
        /// Has a bit for each slot that has an object.
        used: u8,
        slots: Chunk<T>,
    },
    Directory {
        /// Each child has `1 << shift` slots.
        shift: u8,
        /// Has a bit for each child that has no free slot.
        full: u32,
        children: Directory<T>,
    },
}

/// Memory that is allocated for a tree, and is not in it.
#[derive(Default)]
pub(super) struct Spare<T> {
    chunk: Option<Chunk<T>>,
    directory: Option<Directory<T>>,
}

impl<T: Default> Radix<T> {
    const KEPT_SLOTS: usize = (KEPT_BYTES / size_of::<Slot<T>>()).next_multiple_of(CHUNK_SLOTS);

    /// Finds the lowest free slot.
    pub(super) fn lowest_free(&mut self) -> Result<u64, GrowRequest> {
        if self.root.is_full() {
            self.add_level()?;
        }
        let mut node = &mut self.root;
        let mut start = 0u64;
        let mut bits = CHUNK_BITS;
        loop {
            match node {
                Node::Chunk { used, .. } => return Ok(start | u64::from(used.trailing_ones())),
                Node::Directory {
                    shift,
                    full,
                    children,
                } => {
                    let child = full.trailing_ones() as usize % DIRECTORY_CHILDREN;
                    bits = *shift;
                    start |= (child as u64) << bits;
                    node = &mut children[child];
                }
                Node::Absent => *node = self.spare.take_node(bits)?,
            }
        }
    }

    /// Puts a directory above the root, which is full.
    #[cold]
    fn add_level(&mut self) -> Result<(), GrowRequest> {
        let mut children = self.spare.directory.take().ok_or(GrowRequest::Directory)?;
        let shift = self.root.bits();
        children[0] = mem::take(&mut self.root);
        self.root = Node::Directory {
            shift,
            full: 1,
            children,
        };
        Ok(())
    }

    pub(super) fn add_spare(&mut self, spare: Spare<T>) {
        self.spare.chunk = spare.chunk.or(self.spare.chunk.take());
        self.spare.directory = spare.directory.or(self.spare.directory.take());
    }

    /// Returns a slot. For an index that the tree does not [have](Self::has_index), it may be another.
    #[inline]
    pub(super) fn slot(&self, index: u32) -> Option<&Slot<T>> {
        self.root.slot(index)
    }

    #[inline]
    pub(super) fn slot_mut(&mut self, index: u32) -> Option<&mut Slot<T>> {
        Some(self.root.slot_mut(index)?.1)
    }

    pub(super) fn has_index(&self, index: u32) -> bool {
        u64::from(index) >> self.root.bits() == 0
    }

    /// Takes note of whether a slot has an object. Frees its chunk if that is now empty.
    #[inline(never)]
    pub(super) fn set_used(&mut self, index: u32, is_used: bool) {
        let Some((used, _)) = self.root.slot_mut(index) else {
            return;
        };
        let was_full = *used == u8::MAX;
        let bit = 1 << (index as usize % CHUNK_SLOTS);
        *used = if is_used { *used | bit } else { *used & !bit };
        let may_free = *used == 0 && index as usize >= Self::KEPT_SLOTS;
        if was_full || *used == u8::MAX || may_free {
            self.root.update(index, may_free.then_some(&mut self.spare));
        }
    }

    /// Returns the first slot that has an object, from `from` on.
    pub(super) fn first_used(&self, from: u32) -> Option<u32> {
        let found = self
            .has_index(from)
            .then(|| self.root.first_used(from.into()));
        Some(found?? as u32)
    }
}

impl<T: Default> Spare<T> {
    pub(super) fn with_chunk() -> Result<Self, NoMemory> {
        Ok(Self {
            chunk: Some(heap::boxed_array()?),
            directory: None,
        })
    }

    pub(super) fn with_directory() -> Result<Self, NoMemory> {
        Ok(Self {
            chunk: None,
            directory: Some(heap::boxed_array()?),
        })
    }

    /// Makes an empty node for `1 << bits` slots.
    #[cold]
    fn take_node(&mut self, bits: u8) -> Result<Node<T>, GrowRequest> {
        Ok(match bits {
            CHUNK_BITS => Node::Chunk {
                used: 0,
                slots: self.chunk.take().ok_or(GrowRequest::Chunk)?,
            },
            _ => Node::Directory {
                shift: bits - DIRECTORY_BITS,
                full: 0,
                children: self.directory.take().ok_or(GrowRequest::Directory)?,
            },
        })
    }
}

/// Returns which child of a directory has the slot `index`.
fn child_of(index: u32, shift: u8) -> usize {
    index.wrapping_shr(shift.into()) as usize % DIRECTORY_CHILDREN
}

// A node's methods ignore the bits of an index that are above its own.
impl<T> Node<T> {
    /// Returns the logarithm of the number of slots below this node.
    fn bits(&self) -> u8 {
        match self {
            Self::Directory { shift, .. } => shift + DIRECTORY_BITS,
            Self::Chunk { .. } | Self::Absent => CHUNK_BITS,
        }
    }

    fn is_full(&self) -> bool {
        matches!(
            self,
            Self::Chunk { used: u8::MAX, .. } | Self::Directory { full: u32::MAX, .. }
        )
    }

    #[inline]
    fn slot(&self, index: u32) -> Option<&Slot<T>> {
        let mut node = self;
        loop {
            match node {
                Self::Chunk { slots, .. } => return Some(&slots[index as usize % CHUNK_SLOTS]),
                Self::Directory {
                    shift, children, ..
                } => node = &children[child_of(index, *shift)],
                Self::Absent => return None,
            }
        }
    }

    /// Returns a slot, and the `used` of its chunk.
    #[inline]
    fn slot_mut(&mut self, index: u32) -> Option<(&mut u8, &mut Slot<T>)> {
        let mut node = self;
        loop {
            match node {
                Self::Chunk { used, slots } => {
                    return Some((used, &mut slots[index as usize % CHUNK_SLOTS]))
                }
                Self::Directory {
                    shift, children, ..
                } => node = &mut children[child_of(index, *shift)],
                Self::Absent => return None,
            }
        }
    }

    /// Returns the first slot that has an object, from `from` on. Both count from this node's start.
    fn first_used(&self, from: u64) -> Option<u64> {
        match self {
            Self::Absent => None,
            Self::Chunk { slots, .. } => (from..CHUNK_SLOTS as u64)
                .find(|&index| slots[index as usize % CHUNK_SLOTS].generation != 0),
            Self::Directory {
                shift, children, ..
            } => (from >> shift..DIRECTORY_CHILDREN as u64).find_map(|child| {
                let start = child << shift;
                let node = &children[child as usize % DIRECTORY_CHILDREN];
                Some(start + node.first_used(from.saturating_sub(start))?)
            }),
        }
    }

    /// Recomputes `full` on the way to the slot `index`.
    ///
    /// With `spare`, it also takes the empty nodes on that way out of the tree. Each becomes the
    /// spare of its kind, and the earlier spare is freed.
    fn update(&mut self, index: u32, mut spare: Option<&mut Spare<T>>) {
        let is_empty = match self {
            Self::Absent => false,
            Self::Chunk { used, .. } => *used == 0,
            Self::Directory {
                shift,
                full,
                children,
            } => {
                let child = child_of(index, *shift);
                children[child].update(index, spare.as_deref_mut());
                *full &= !(1 << child);
                *full |= u32::from(children[child].is_full()) << child;
                *full == 0 && children.iter().all(|child| matches!(child, Self::Absent))
            }
        };
        if let Some(spare) = spare.filter(|_| is_empty) {
            match mem::replace(self, Self::Absent) {
                Self::Chunk { slots, .. } => spare.chunk = Some(slots),
                Self::Directory { children, .. } => spare.directory = Some(children),
                Self::Absent => {}
            }
        }
    }
}
