// SPDX-License-Identifier: GPL-2.0

//! Which bytes of a process's mapping belong to which buffer. This is C's `binder_alloc`.
//!
//! A free range has no record of its own. Each allocation owns the *gap* just before it, so freeing
//! needs no memory. The space after the last allocation is the *tail*.

use core::{
    mem,
    ops::{Deref, DerefMut, Index, IndexMut, Range},
};

use crate::{
    collections::{ensure, Entry, Id, InTree, Map, Reservation, Slab, Tree, TreeNode, Verified},
    defs::{names::ShortName, Pid},
};

mod usage;

pub(crate) use usage::{SenderUsage, Usage, UsageByKind};

/// Hands out ranges of a mapping, each from the smallest gap that fits. A range carries a `T`.
#[derive(Default)]
pub(crate) struct Allocator<T> {
    allocations: Slab<Allocation<T>>,
    by_offset: Tree<Offset, Allocation<T>>,
    /// Has the allocations whose gap is not empty.
    by_gap: Tree<GapSize, Allocation<T>>,
    /// Has the processes that have an allocation here, and `idle_sender`.
    senders: Map<Pid, SenderUsage>,
    /// This is the last sender to have had all its allocations freed. Its entry goes only when that
    /// happens to another, because a sender mostly comes back.
    idle_sender: Option<Id<SenderUsage>>,
    /// What userspace has been given, and has not freed.
    delivered: UsageByKind,
    size: u32,
    tail_start: u32,
    free_async_space: u32,
    oneway_spam_detected: bool,
}

#[derive(Default)]
pub(crate) struct Allocation<T> {
    offset: TreeNode<Offset, Self>,
    gap: TreeNode<GapSize, Self>,
    size: u32,
    sender: Id<SenderUsage>,
    is_async: bool,
    is_delivered: bool,
    value: T,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Offset(u32);

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct GapSize(u32);

/// What is to be allocated, and for whom.
pub(crate) struct AllocRequest {
    /// This is more than 0.
    pub(crate) size: u64,
    pub(crate) sender: Pid,
    pub(crate) sender_name: ShortName<16>,
    /// Oneway calls share half of the mapping.
    pub(crate) is_async: bool,
    /// One sender may hold this many percent of that half. 0 means all of it.
    pub(crate) oneway_share: u32,
}

/// The slots that [`Allocator::allocate`] may need: one for the range, and one for a new sender.
pub(crate) type Slots<'lock, T> = (Reservation<'lock, Allocation<T>>, SenderSlot<'lock>);

type SenderSlot<'lock> = Reservation<'lock, Entry<Pid, SenderUsage>>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NoSpace {
    LargerThanMapping,
    LargerThanOnewaySpace,
    LargerThanShare,
    MappingFull,
    OnewayFull,
    OnewayShare,
}

impl<T> Allocation<T> {
    /// Returns the allocation's bytes, as offsets in the mapping.
    pub(crate) fn span(&self) -> Range<usize> {
        let start = self.offset.key().0 as usize;
        start..start + self.size as usize
    }

    fn gap(&self) -> Range<u32> {
        let end = self.offset.key().0;
        end - self.gap.key().0..end
    }
}

impl<T: Default> Allocator<T> {
    /// Sets the size of the mapping. This happens once, before the first allocation.
    pub(crate) fn set_size(&mut self, size: u32) {
        self.size = size;
        self.free_async_space = size / 2;
    }

    /// Returns the slab in which the caller reserves the first of the [`Slots`].
    pub(crate) fn allocation_slab(&mut self) -> &mut Slab<Allocation<T>> {
        &mut self.allocations
    }

    /// Returns the slab in which the caller reserves the second of the [`Slots`].
    pub(crate) fn sender_slab(&mut self) -> &mut Slab<Entry<Pid, SenderUsage>> {
        self.senders.slab()
    }

    /// Allocates a range for what `make` returns. Returns its id, and its [`Allocation::span`].
    #[inline(always)]
    pub(crate) fn allocate(
        &mut self,
        (slot, sender_slot): Slots<'_, T>,
        request: &AllocRequest,
        make: impl FnOnce() -> T,
    ) -> Result<(Id<Allocation<T>>, Range<usize>), NoSpace> {
        if request.size > self.size.into() {
            return Err(NoSpace::LargerThanMapping);
        }
        let size = request.size as u32;
        let sender = self.senders.find(request.sender);
        if request.is_async {
            let held = sender.map_or(0, |id| self.senders[id].usage.oneway.bytes);
            self.check_async_space(size, held, request.oneway_share)?;
        }
        let offset = self.take_range(size).ok_or(NoSpace::MappingFull)?;

        let sender = sender.unwrap_or_else(|| self.add_sender(sender_slot, request.sender));
        let SenderUsage { name, usage } = &mut self.senders[sender];
        if usage.all.buffers == 0 {
            *name = request.sender_name;
            self.idle_sender.take_if(|idle| *idle == sender);
        }
        usage.add(size, request.is_async);
        if request.is_async {
            self.free_async_space -= size;
        }
        let id = self.allocations.insert_with(slot, || Allocation {
            offset: TreeNode::default(),
            gap: TreeNode::default(),
            size,
            sender,
            is_async: request.is_async,
            is_delivered: false,
            value: make(),
        });
        self.by_offset
            .insert(&mut self.allocations, id, Offset(offset));
        Ok((id, offset as usize..offset as usize + size as usize))
    }

    #[inline(never)]
    fn add_sender(&mut self, slot: SenderSlot<'_>, pid: Pid) -> Id<SenderUsage> {
        self.senders.insert(slot, pid, SenderUsage::default())
    }

    /// Makes `sender` the idle one, and removes the entry of the one that was.
    #[inline]
    fn set_idle_sender(&mut self, sender: Option<Id<SenderUsage>>) {
        if let Some(earlier) = mem::replace(&mut self.idle_sender, sender) {
            self.remove_sender(earlier);
        }
    }

    #[inline(never)]
    fn remove_sender(&mut self, sender: Id<SenderUsage>) {
        self.senders.remove(sender);
    }

    /// Frees the tables, if there is no allocation.
    pub(crate) fn shrink(&mut self) {
        self.set_idle_sender(None);
        self.allocations.shrink();
        self.senders.slab().shrink();
    }

    /// Checks that a sender that holds `held` bytes of the async space may have `size` more.
    fn check_async_space(&self, size: u32, held: u32, share: u32) -> Result<(), NoSpace> {
        let async_space = self.size / 2;
        let exceeds_share = |bytes: u32| {
            (1..100).contains(&share)
                && u64::from(bytes) * 100 > u64::from(async_space) * u64::from(share)
        };
        if size > async_space {
            Err(NoSpace::LargerThanOnewaySpace)
        } else if exceeds_share(size) {
            Err(NoSpace::LargerThanShare)
        } else if exceeds_share(held + size) {
            Err(NoSpace::OnewayShare)
        } else if size > self.free_async_space {
            Err(NoSpace::OnewayFull)
        } else {
            Ok(())
        }
    }

    /// Takes the start of the smallest gap that fits, or of the tail. Returns its offset.
    #[inline]
    fn take_range(&mut self, size: u32) -> Option<u32> {
        let tail = self.size - self.tail_start;
        if let Some(owner) = self.by_gap.lower_bound(&self.allocations, GapSize(size)) {
            let gap = self.allocations[owner].gap();
            let gap_size = gap.end - gap.start;
            if tail < size || gap_size <= tail {
                self.set_gap(owner, gap_size - size);
                return Some(gap.start);
            }
        }
        if tail < size {
            return None;
        }
        let offset = self.tail_start;
        self.tail_start += size;
        Some(offset)
    }

    fn set_gap(&mut self, id: Id<Allocation<T>>, size: u32) {
        if self.allocations[id].gap.key() != GapSize(0) {
            self.by_gap.remove(&mut self.allocations, id);
        }
        if size != 0 {
            self.by_gap.insert(&mut self.allocations, id, GapSize(size));
        }
    }

    /// Frees a range, which joins the gap of the next one, or the tail. Returns its bytes.
    ///
    /// Its `T` must own nothing any more, because it is not dropped.
    #[inline(always)]
    pub(crate) fn free(&mut self, id: Id<Allocation<T>>) -> Range<usize> {
        let allocation = &self.allocations[id];
        let Allocation {
            size,
            sender,
            is_async,
            is_delivered,
            ..
        } = *allocation;
        if size == 0 {
            // The id is stale, and indexing has warned of that.
            return 0..0;
        }
        let span = allocation.span();
        let gap = allocation.gap();
        let start = gap.start;
        if is_async {
            self.free_async_space += size;
        }
        if is_delivered {
            self.delivered.subtract(size, is_async);
        }
        let usage = &mut self.senders[sender].usage;
        usage.subtract(size, is_async);
        if usage.all.buffers == 0 {
            self.set_idle_sender(Some(sender));
        }

        match self.by_offset.successor(&self.allocations, id) {
            Some(next) => self.set_gap(next, self.allocations[next].gap().end - start),
            None => self.tail_start = start,
        }
        if !gap.is_empty() {
            self.by_gap.remove(&mut self.allocations, id);
        }
        self.by_offset.remove(&mut self.allocations, id);
        self.allocations.remove_with(id, |_| ());
        span
    }

    /// Returns whether the sender of this new oneway buffer is to read `BR_ONEWAY_SPAM_SUSPECT`.
    ///
    /// One sender is told, once, for each time that the async space runs low.
    pub(crate) fn oneway_spam_suspect(&mut self, id: Id<Allocation<T>>) -> bool {
        if self.free_async_space >= self.size / 10 {
            self.oneway_spam_detected = false;
            return false;
        }
        let held = self.sender_of(id).usage.oneway;
        let is_suspect =
            !self.oneway_spam_detected && (held.buffers > 50 || held.bytes > self.size / 4);
        self.oneway_spam_detected |= is_suspect;
        is_suspect
    }

    /// Counts a range in [`Self::delivered`] until it is freed, and returns it.
    #[inline]
    pub(crate) fn mark_delivered(&mut self, id: Id<Allocation<T>>) -> &mut Allocation<T> {
        let allocation = &mut self.allocations[id];
        allocation.is_delivered = true;
        self.delivered.add(allocation.size, allocation.is_async);
        allocation
    }

    /// Returns what userspace has been given, and has not freed.
    pub(crate) fn delivered(&self) -> UsageByKind {
        self.delivered
    }

    /// Returns the allocation that starts at `offset`.
    #[inline]
    pub(crate) fn find(&self, offset: u32) -> Option<(Id<Allocation<T>>, &Allocation<T>)> {
        self.by_offset.get(&self.allocations, Offset(offset))
    }

    /// Returns whether any allocation has one of these bytes.
    pub(crate) fn is_in_use(&self, bytes: Range<u32>) -> bool {
        // The bytes are free only if they all lie in one gap, or in the tail.
        let next = self
            .by_offset
            .lower_bound(&self.allocations, Offset(bytes.end));
        let free_from = next.map_or(self.tail_start, |id| self.allocations[id].gap().start);
        free_from > bytes.start
    }

    pub(crate) fn size(&self) -> u32 {
        self.size
    }

    pub(crate) fn free_async_space(&self) -> u32 {
        self.free_async_space
    }

    pub(crate) fn has_async_buffers(&self) -> bool {
        self.free_async_space != self.size / 2
    }

    /// Returns the size of the largest allocation that would fit.
    pub(crate) fn largest_gap(&self) -> u32 {
        let largest = self.by_gap.last();
        let largest = largest.map_or(0, |id| self.allocations[id].gap.key().0);
        largest.max(self.size - self.tail_start)
    }

    /// Returns what each sender holds, which for one of them may be nothing.
    pub(crate) fn senders(&self) -> &Map<Pid, SenderUsage> {
        &self.senders
    }

    pub(crate) fn sender_of(&self, id: Id<Allocation<T>>) -> &SenderUsage {
        &self.senders[self.allocations[id].sender]
    }

    pub(crate) fn verify(&self) -> Verified {
        let all = &self.allocations;
        all.verify()?;
        self.senders.verify()?;
        self.by_offset.verify(all, all.len())?;
        let with_gap = all.ids().filter(|&id| !all[id].gap().is_empty());
        self.by_gap.verify(all, with_gap.count())?;

        let mut end = 0;
        let mut total = UsageByKind::default();
        for allocation in self.by_offset.iter(all).map(|id| &all[id]) {
            ensure(allocation.gap().start == end, "ranges tile the mapping")?;
            end = allocation.span().end as u32;
            total.add(allocation.size, allocation.is_async);
        }
        ensure(end == self.tail_start, "the tail follows the last range")?;
        ensure(
            self.free_async_space + total.oneway.bytes == self.size / 2,
            "async space is given back exactly",
        )?;
        let mut senders_bytes = 0;
        for sender in self.senders.ids() {
            let Usage { bytes, buffers } = self.senders[sender].usage.all;
            let is_idle = self.idle_sender == Some(sender);
            ensure(is_idle == (buffers == 0), "one sender at most is idle")?;
            senders_bytes += bytes;
        }
        ensure(
            senders_bytes == total.all.bytes,
            "each range counts for its sender",
        )
    }
}

/// The allocations can be read like any slab.
impl<T> Deref for Allocator<T> {
    type Target = Slab<Allocation<T>>;

    fn deref(&self) -> &Self::Target {
        &self.allocations
    }
}

impl<T: Default> Index<Id<Allocation<T>>> for Allocator<T> {
    type Output = Allocation<T>;

    #[inline]
    fn index(&self, id: Id<Allocation<T>>) -> &Allocation<T> {
        &self.allocations[id]
    }
}

impl<T: Default> IndexMut<Id<Allocation<T>>> for Allocator<T> {
    #[inline]
    fn index_mut(&mut self, id: Id<Allocation<T>>) -> &mut Allocation<T> {
        &mut self.allocations[id]
    }
}

impl<T> Deref for Allocation<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Allocation<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T: Default> InTree<Offset> for Allocation<T> {
    fn node(&self) -> &TreeNode<Offset, Self> {
        &self.offset
    }

    fn node_mut(&mut self) -> &mut TreeNode<Offset, Self> {
        &mut self.offset
    }
}

impl<T: Default> InTree<GapSize> for Allocation<T> {
    fn node(&self) -> &TreeNode<GapSize, Self> {
        &self.gap
    }

    fn node_mut(&mut self) -> &mut TreeNode<GapSize, Self> {
        &mut self.gap
    }
}
