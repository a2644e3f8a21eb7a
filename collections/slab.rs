// SPDX-License-Identifier: GPL-2.0

//! Numbered slots for the objects of one kind.
//!
//! A slab is a radix tree, like the kernel's IDR. Its leaves are *chunks* of 8 slots, and its inner
//! nodes are *directories* of 32 children. A slab with few objects is one chunk, and no operation
//! takes more steps than the tree has levels.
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
    heap::{self, Box, NoMemory},
};

const CHUNK_BITS: u8 = 3;
const CHUNK_SLOTS: usize = 1 << CHUNK_BITS;
const DIRECTORY_BITS: u8 = 5;
const DIRECTORY_CHILDREN: usize = 1 << DIRECTORY_BITS;

/// The first chunks, up to this size, are kept when they are empty. Together with the spare chunk,
/// they let traffic come and go without allocating.
const KEPT_BYTES: usize = 16 << 10;

/// Slots for values of `T`, of which the lowest free one is used first.
///
/// Code that expects an [`Id`] to be stale uses [`Self::get`]. Indexing with a stale id is a bug in
/// the driver: it logs a `WARN`, and reaches a scratch value that is no live object.
#[derive(Default)]
pub(crate) struct Slab<T> {
    root: Node<T>,
    spare: Prealloc<T>,
    len: u32,
    /// The generation of the latest object.
    generation: u32,
    /// Slot 0 is given out only by [`Self::reserve_slot_zero`].
    protects_slot_zero: bool,
    scratch: T,
}

#[derive(Default)]
struct Slot<T> {
    /// This is 0 while the slot is free, and `value` is then the default.
    generation: u32,
    value: T,
}

type Chunk<T> = Box<[Slot<T>; CHUNK_SLOTS]>;
type Directory<T> = Box<[Node<T>; DIRECTORY_CHILDREN]>;

#[derive(Default)]
#[repr(u8)]
enum Node<T> {
    #[default]
    Absent,
    Chunk {
        /// Has a bit for each slot that [`Slab::reserve`] must not give out.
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
    Chunk,
    Directory,
    /// Every index is in use, so the request cannot be fulfilled.
    Index,
}

/// Memory that is allocated for a slab, and is not in its tree.
#[derive(Default)]
pub(crate) struct Prealloc<T> {
    chunk: Option<Chunk<T>>,
    directory: Option<Directory<T>>,
}

impl GrowRequest {
    /// Allocates what [`Slab::grow`] needs. May sleep.
    pub(crate) fn allocate<T: Default>(self) -> Result<Prealloc<T>, NoMemory> {
        let mut prealloc = Prealloc::default();
        match self {
            Self::Chunk => prealloc.chunk = Some(heap::boxed_array()?),
            Self::Directory => prealloc.directory = Some(heap::boxed_array()?),
            Self::Index => return Err(NoMemory),
        }
        Ok(prealloc)
    }
}

impl<T: Default> Slab<T> {
    const KEPT_SLOTS: usize = (KEPT_BYTES / size_of::<Slot<T>>()).next_multiple_of(CHUNK_SLOTS);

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
            self.root = Node::Absent;
            self.spare = Prealloc::default();
        }
    }

    /// Finds the lowest free slot.
    #[inline]
    pub(crate) fn reserve<'lock>(&mut self) -> Result<Reservation<'lock, T>, GrowRequest> {
        if self.root.is_full() {
            self.add_level()?;
        }
        let mut node = &mut self.root;
        let mut start = 0u64;
        let mut bits = CHUNK_BITS;
        loop {
            match node {
                Node::Chunk { used, .. } => {
                    let index = start | u64::from(used.trailing_ones());
                    let index = u32::try_from(index).map_err(|_| GrowRequest::Index)?;
                    return Ok(Reservation::new(index));
                }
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
                Node::Absent => {
                    let is_protected = start == 0 && self.protects_slot_zero;
                    *node = self.spare.take_node(bits, is_protected)?;
                }
            }
        }
    }

    /// Finds slot 0 if that is free, and otherwise the lowest free slot.
    pub(crate) fn reserve_slot_zero<'lock>(
        &mut self,
    ) -> Result<Reservation<'lock, T>, GrowRequest> {
        // The first chunk is never freed, so this also makes sure that slot 0 exists.
        let lowest = self.reserve()?;
        Ok(match self.id_at(0) {
            None => Reservation::new(0),
            Some(_) => lowest,
        })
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

    /// Takes the memory that a [`GrowRequest`] has allocated.
    pub(crate) fn grow(&mut self, prealloc: Prealloc<T>) {
        self.spare.chunk = prealloc.chunk.or(self.spare.chunk.take());
        self.spare.directory = prealloc.directory.or(self.spare.directory.take());
    }

    #[inline]
    pub(crate) fn insert(&mut self, reservation: Reservation<'_, T>, value: T) -> Id<T> {
        let index = reservation.index;
        // The generation wraps before the one that `Id::default` has.
        let generation = NonZeroU32::new(self.generation.wrapping_add(1))
            .filter(|&next| next != NonZeroU32::MAX)
            .unwrap_or(NonZeroU32::MIN);
        self.generation = generation.get();

        let Some((used, slot)) = self.root.slot_mut(index).filter(|it| it.1.generation == 0) else {
            Self::warn_stale(index);
            // Dropping the value might take a lock.
            mem::forget(value);
            return Id::default();
        };
        slot.generation = generation.get();
        // The old value is the default, which owns nothing.
        mem::forget(mem::replace(&mut slot.value, value));
        *used |= bit_of(index);
        if *used == u8::MAX {
            self.update_path(index);
        }
        self.len += 1;
        Id::new(index, generation)
    }

    /// Takes an object out, and frees its chunk if that is now empty.
    #[inline]
    pub(crate) fn remove(&mut self, id: Id<T>) -> T {
        let index = id.index();
        let found = self.root.slot_mut(index);
        let Some((used, slot)) = found.filter(|it| it.1.generation == id.generation()) else {
            Self::warn_stale(index);
            return T::default();
        };
        let value = mem::take(slot).value;
        let was_full = *used == u8::MAX;
        if index != 0 || !self.protects_slot_zero {
            *used &= !bit_of(index);
        }
        if was_full || (*used == 0 && index as usize >= Self::KEPT_SLOTS) {
            self.update_path(index);
        }
        self.len -= 1;
        value
    }

    /// Updates the directories above a chunk that has become full, not full, or empty.
    #[cold]
    fn update_path(&mut self, index: u32) {
        let may_free = index as usize >= Self::KEPT_SLOTS;
        self.root.update(index, may_free.then_some(&mut self.spare));
    }

    /// Returns the object, unless `id` is stale.
    #[inline]
    pub(crate) fn get(&self, id: Id<T>) -> Option<&T> {
        let slot = self.root.slot(id.index())?;
        (slot.generation == id.generation()).then_some(&slot.value)
    }

    /// Returns the object, unless `id` is stale.
    pub(crate) fn get_mut(&mut self, id: Id<T>) -> Option<&mut T> {
        let (_, slot) = self.root.slot_mut(id.index())?;
        (slot.generation == id.generation()).then_some(&mut slot.value)
    }

    /// Returns the id of the object in the slot with this number, which may come from userspace.
    #[inline]
    pub(crate) fn id_at(&self, index: u32) -> Option<Id<T>> {
        if u64::from(index) >> self.root.bits() != 0 {
            return None;
        }
        let generation = NonZeroU32::new(self.root.slot(index)?.generation)?;
        Some(Id::new(index, generation))
    }

    /// Returns the first object in a slot after that of `previous`, or the first of all.
    ///
    /// `previous` may be stale, so a loop over this may drop the lock between its steps.
    pub(crate) fn after(&self, previous: Option<Id<T>>) -> Option<Id<T>> {
        let from = previous.map_or(0, |id| u64::from(id.index()) + 1);
        if self.is_empty() || from >> self.root.bits() != 0 {
            return None;
        }
        self.id_at(self.root.first_used(from)? as u32)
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
    fn reset_scratch(scratch: &mut T, index: u32) -> &mut T {
        Self::warn_stale(index);
        // Dropping what an earlier stale id has left there might take a lock.
        mem::forget(mem::take(scratch));
        scratch
    }
}

impl<T: Default> Index<Id<T>> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id<T>) -> &T {
        self.get(id).unwrap_or_else(|| {
            Self::warn_stale(id.index());
            &self.scratch
        })
    }
}

impl<T: Default> IndexMut<Id<T>> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        match self.root.slot_mut(id.index()) {
            Some((_, slot)) if slot.generation == id.generation() => &mut slot.value,
            _ => Self::reset_scratch(&mut self.scratch, id.index()),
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

impl<T> Prealloc<T> {
    /// Makes an empty node for `1 << bits` slots.
    #[cold]
    fn take_node(&mut self, bits: u8, protects_slot_zero: bool) -> Result<Node<T>, GrowRequest> {
        Ok(match bits {
            CHUNK_BITS => Node::Chunk {
                used: protects_slot_zero.into(),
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

/// Returns the bit of a slot in its chunk's `used`.
fn bit_of(index: u32) -> u8 {
    1 << (index as usize % CHUNK_SLOTS)
}

/// Returns which child of a directory has the slot `index`.
fn child_of(index: u32, shift: u8) -> usize {
    index.wrapping_shr(shift.into()) as usize % DIRECTORY_CHILDREN
}

// A look-up ignores the bits of an index that are above the root's. The generation tells whether
// it has found the right object.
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
        sys::check::count_step();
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
        sys::check::count_step();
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
    fn update(&mut self, index: u32, mut spare: Option<&mut Prealloc<T>>) {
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
