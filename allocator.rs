// SPDX-License-Identifier: GPL-2.0

//! Which bytes of a receiver's mapping belong to which buffer.
//!
//! Each range knows its neighbours and owns the gap before it, so freeing searches nothing. The
//! space after the last range is no gap, so a mapping without holes has none to look at.

use core::{
    iter, mem,
    ops::{Deref, DerefMut, Index, IndexMut, Range},
};

use crate::{
    defs::{names::ShortName, Pid},
    table::{ensure, Grow, Id, Tree, Verdict},
};

mod tallies;

use tallies::Tallies;
pub(crate) use tallies::{Sender, Tally, Usage};

/// Hands out ranges of a mapping, from the smallest gap that fits. Each carries a `T`.
#[derive(Default)]
pub(crate) struct Allocator<T: Default> {
    /// Those that are published are listed by offset, except for `latest`.
    ranges: Tree<u32, Allocation<T>, 1>,
    /// The range that was published last. It is mostly freed before it would have to be listed.
    latest: Option<Id<Allocation<T>>>,
    /// By size. Those that are empty are not listed.
    gaps: Tree<u32, Gap<T>, 1>,
    tallies: Tallies,
    /// What the listed ranges hold.
    listed: Tally,
    /// The range with the highest offset, and where it ends.
    last: Option<Id<Allocation<T>>>,
    end: u32,
    size: u32,
    oneway_free: u32,
    spammer_caught: bool,
}

#[derive(Default)]
pub(crate) struct Allocation<T> {
    offset: u32,
    size: u32,
    previous: Option<Id<Self>>,
    next: Option<Id<Self>>,
    /// Claimed with the range, so that freeing cannot fail. One at offset 0 needs none.
    gap: Option<Id<Gap<T>>>,
    tally: Id<Sender>,
    is_oneway: bool,
    value: T,
}

#[derive(Default)]
struct Gap<T> {
    before: Id<Allocation<T>>,
}

/// The part of the mapping that a buffer counts against.
#[derive(Clone, Copy)]
pub(crate) enum Pool {
    Whole,
    /// Half of the mapping, of which one sender may hold `share` percent. 0 means all of it.
    Oneway {
        share: u32,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NoSpace {
    LargerThanMapping,
    LargerThanOnewaySpace,
    LargerThanShare,
    MappingFull,
    OnewayFull,
    OnewayShare,
    /// The tables had no room.
    NoMemory,
}

impl<T> Allocation<T> {
    #[inline]
    pub(crate) fn span(&self) -> Range<usize> {
        let start = self.offset as usize;
        start..start + self.size as usize
    }
}

// Offsets and sizes lie within the mapping, so none of the sums below can wrap.
impl<T: Default> Allocator<T> {
    /// Whether [`Self::allocate`] is sure to find room in the tables. If not, it needs room for one
    /// in [`Self::range_room`], and for what [`Self::needs`] says in the other two.
    #[inline]
    pub(crate) fn has_room_for(&mut self, sender: Pid) -> bool {
        let (gaps, tallies) = self.needs(sender);
        !(self.ranges.room().lacks(1)
            || (gaps != 0 && self.gaps.room().lacks(gaps))
            || (tallies != 0 && self.tallies.room().lacks(tallies)))
    }

    /// In [`Self::gap_room`] and in [`Self::tally_room`].
    #[inline]
    pub(crate) fn needs(&self, sender: Pid) -> (usize, usize) {
        (
            self.last.is_some().into(),
            self.tallies.needs_room_for(sender).into(),
        )
    }

    pub(crate) fn range_room(&mut self) -> &mut impl Grow {
        self.ranges.room()
    }

    pub(crate) fn tally_room(&mut self) -> &mut impl Grow {
        self.tallies.room()
    }

    pub(crate) fn gap_room(&mut self) -> &mut impl Grow {
        self.gaps.room()
    }

    /// The memory that its tables take.
    pub(crate) fn bytes(&self) -> usize {
        self.ranges.bytes() + self.gaps.bytes() + self.tallies.bytes()
    }

    /// Called once, before the first allocation.
    pub(crate) fn set_size(&mut self, size: u32) {
        self.size = size;
        self.oneway_free = size / 2;
    }

    pub(crate) fn size(&self) -> u32 {
        self.size
    }

    pub(crate) fn len(&self) -> usize {
        self.ranges.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub(crate) fn oneway_free(&self) -> u32 {
        self.oneway_free
    }

    pub(crate) fn has_oneway_buffers(&self) -> bool {
        self.oneway_free != self.size / 2
    }

    pub(crate) fn largest_gap(&self) -> u32 {
        self.size_of(self.gaps.last()).max(self.size - self.end)
    }

    /// `size` must be more than 0. The new range carries whatever an earlier one has left.
    #[inline(always)]
    pub(crate) fn allocate(
        &mut self,
        size: u64,
        sender: Pid,
        name: impl Fn() -> ShortName<16>,
        pool: Pool,
    ) -> Result<(Id<Allocation<T>>, &mut Allocation<T>), NoSpace> {
        if size > self.size.into() {
            return Err(NoSpace::LargerThanMapping);
        }
        let (size, is_oneway) = (size as u32, matches!(pool, Pool::Oneway { .. }));
        let tally = self
            .tallies
            .of(sender, &name)
            .map_err(|_| NoSpace::NoMemory)?;
        if let Pool::Oneway { share } = pool {
            self.admit_oneway(size, tally, share)?;
        }
        let tail = self.size.wrapping_sub(self.end);
        let gap = match self.gaps.first_from(size) {
            Some(gap) if tail < size || self.gaps.key(gap) <= tail => Some(gap),
            _ if tail < size => return Err(NoSpace::MappingFull),
            _ => None,
        };
        let id = self
            .ranges
            .claim_unlisted()
            .map_err(|_| NoSpace::NoMemory)?;

        let sender = &mut self.tallies[tally];
        if sender.held.all.buffers == 0 {
            sender.name = name();
        }
        sender.held.add(size, is_oneway);
        if is_oneway {
            self.oneway_free = self.oneway_free.wrapping_sub(size);
        }
        let (offset, previous, next) = match gap {
            Some(gap) => self.take_from_gap(gap, id, size),
            None => {
                let offset = self.end;
                self.end = offset.wrapping_add(size);
                (offset, self.last.replace(id), None)
            }
        };
        let gap = previous.and_then(|previous| self.follow(previous, id));
        let range = &mut self.ranges[id];
        (range.offset, range.size, range.tally, range.is_oneway) = (offset, size, tally, is_oneway);
        (range.previous, range.next, range.gap) = (previous, next, gap);
        Ok((id, range))
    }

    /// Returns the empty gap between the two. Without room for it, it would be lost when it opens.
    #[inline]
    fn follow(&mut self, previous: Id<Allocation<T>>, id: Id<Allocation<T>>) -> Option<Id<Gap<T>>> {
        self.ranges[previous].next = Some(id);
        let gap = self.gaps.claim_unlisted().ok()?;
        self.gaps[gap].before = id;
        Some(gap)
    }

    #[inline(always)]
    fn admit_oneway(&self, size: u32, sender: Id<Sender>, share: u32) -> Result<(), NoSpace> {
        if size > self.size / 2 {
            return Err(NoSpace::LargerThanOnewaySpace);
        }
        if share != 0 && share < 100 {
            let exceeds =
                |bytes| u64::from(bytes) * 100 > u64::from(self.size / 2) * u64::from(share);
            if exceeds(size) {
                return Err(NoSpace::LargerThanShare);
            } else if exceeds(self.tallies[sender].held.oneway.bytes + size) {
                return Err(NoSpace::OnewayShare);
            }
        }
        if size > self.oneway_free {
            return Err(NoSpace::OnewayFull);
        }
        Ok(())
    }

    /// Gives `id` the start of a gap. Returns that offset, and the ranges before and after it.
    fn take_from_gap(&mut self, gap: Id<Gap<T>>, id: Id<Allocation<T>>, size: u32) -> Place<T> {
        let (room, next_id) = (self.gaps.key(gap), self.gaps[gap].before);
        let next = &mut self.ranges[next_id];
        if room == size {
            self.gaps.unlist(gap);
        } else {
            self.gaps.rekey(gap, room - size);
        }
        (next.offset - room, next.previous.replace(id), Some(next_id))
    }

    /// The value stays behind, so it should own nothing any more.
    #[inline(always)]
    pub(crate) fn free(&mut self, id: Id<Allocation<T>>) {
        let Allocation {
            size,
            previous,
            next,
            gap,
            tally,
            is_oneway,
            ..
        } = self.ranges[id];
        if self.latest == Some(id) {
            self.latest = None;
        } else if self.ranges.is_listed(id) {
            self.listed.subtract(size, is_oneway);
            self.ranges.unlist(id);
        }
        self.ranges.vacate_unlisted(id);
        if let Some(previous) = previous {
            self.ranges[previous].next = next;
        }
        let freed = size.wrapping_add(self.size_of(gap));
        match next {
            Some(next) => self.widen_gap_before(next, previous, gap, freed),
            None => {
                (self.last, self.end) = (previous, self.end.wrapping_sub(freed));
                gap.into_iter().for_each(|gap| self.gaps.vacate(gap));
            }
        }

        self.tallies[tally].held.subtract(size, is_oneway);
        if is_oneway {
            self.oneway_free = self.oneway_free.wrapping_add(size);
        }
        self.tallies.forget_if_empty(tally);
    }

    /// All between `previous` and `id` is free now: `freed` bytes more, with `old` among them.
    #[inline]
    fn widen_gap_before(
        &mut self,
        id: Id<Allocation<T>>,
        previous: Option<Id<Allocation<T>>>,
        old: Option<Id<Gap<T>>>,
        freed: u32,
    ) {
        let own = self.ranges[id].gap;
        let size = freed.wrapping_add(self.size_of(own));
        // When buffers are freed in their order, the old gap is the one that is listed already.
        let gap = old.or(own);
        if let (Some(_), Some(own)) = (old, own) {
            self.gaps.vacate(own);
        }
        let range = &mut self.ranges[id];
        (range.previous, range.gap) = (previous, gap);
        if let Some(gap) = gap {
            self.gaps[gap].before = id;
            self.gaps.rekey(gap, size);
        }
    }

    #[inline]
    fn size_of(&self, gap: Option<Id<Gap<T>>>) -> u32 {
        gap.filter(|&gap| self.gaps.is_listed(gap))
            .map_or(0, |gap| self.gaps.key(gap))
    }

    /// Whether the sender of this new oneway buffer is to be told that it floods the receiver. One
    /// sender is told, once, for each time that the oneway space runs low.
    #[inline]
    pub(crate) fn catches_spam(&mut self, id: Id<Allocation<T>>) -> bool {
        if self.oneway_free >= self.size / 10 {
            self.spammer_caught = false;
            return false;
        }
        let held = self.tallies[self.ranges[id].tally].held.oneway;
        let caught = !self.spammer_caught && (held.buffers > 50 || held.bytes > self.size / 4);
        self.spammer_caught |= caught;
        caught
    }

    /// Lets [`Self::find`] find it.
    #[inline]
    pub(crate) fn publish(&mut self, id: Id<Allocation<T>>) {
        if let Some(earlier) = self.latest.replace(id) {
            self.list(earlier);
        }
    }

    #[inline(never)]
    fn list(&mut self, id: Id<Allocation<T>>) {
        let Allocation {
            offset,
            size,
            is_oneway,
            ..
        } = self.ranges[id];
        self.listed.add(size, is_oneway);
        self.ranges.rekey(id, offset);
    }

    /// What the published ranges hold.
    pub(crate) fn published(&self) -> Tally {
        let mut published = self.listed;
        if let Some(latest) = self.latest.map(|id| &self.ranges[id]) {
            published.add(latest.size, latest.is_oneway);
        }
        published
    }

    /// Frees all ranges at once. Dropping the result frees their memory.
    pub(crate) fn clear(&mut self) -> Self {
        let old = mem::take(self);
        self.set_size(old.size);
        old
    }

    /// Nothing will be published or looked for any more, which makes freeing cheaper.
    pub(crate) fn stop_finding(&mut self) {
        self.ranges.forget_order();
    }

    /// The published range that starts at `offset`.
    #[inline]
    pub(crate) fn find(&self, offset: u32) -> Option<Id<Allocation<T>>> {
        let latest = self.latest.filter(|&id| self.ranges[id].offset == offset);
        latest.or_else(|| self.ranges.find(offset))
    }

    pub(crate) fn get(&self, id: Id<Allocation<T>>) -> Option<&Allocation<T>> {
        self.ranges.get(id)
    }

    /// See [`crate::table::Arena::after`].
    pub(crate) fn after(&self, previous: Option<Id<Allocation<T>>>) -> Option<Id<Allocation<T>>> {
        self.ranges.after(previous)
    }

    /// The bytes that no buffer has, in any order. Gaps smaller than `least` are left out.
    pub(crate) fn free_ranges(&self, least: u32) -> impl Iterator<Item = Range<u32>> + '_ {
        let gaps = iter::successors(self.gaps.first_from(least), |&gap| self.gaps.next(gap));
        let gaps = gaps.map(|gap| {
            let end = self.ranges[self.gaps[gap].before].offset;
            end - self.gaps.key(gap)..end
        });
        gaps.chain(iter::once(self.end..self.size))
    }

    /// What each sender holds, which for one of them may be nothing.
    pub(crate) fn senders(&self) -> impl Iterator<Item = (Pid, Sender)> + '_ {
        self.tallies.iter()
    }

    /// As it was called when it last began to send here.
    pub(crate) fn sender_name(&self, id: Id<Allocation<T>>) -> ShortName<16> {
        self.tallies[self.ranges[id].tally].name
    }

    /// See [`crate::table::Arena::ids`].
    pub(crate) fn ids(&self) -> impl Iterator<Item = Id<Allocation<T>>> + '_ {
        self.ranges.ids()
    }

    pub(crate) fn verify(&self) -> Verdict {
        self.ranges.verify()?;
        self.gaps.verify()?;
        let (mut end, mut count, mut bytes, mut oneway) = (self.end, 0, 0, 0);
        for id in iter::successors(self.last, |&id| self.ranges[id].previous).take(self.len() + 1) {
            let range = &self.ranges[id];
            ensure(
                range.span().end == end as usize,
                "ranges and gaps tile the mapping",
            )?;
            end = range.offset.wrapping_sub(self.size_of(range.gap));
            count += 1;
            bytes += range.size;
            oneway += if range.is_oneway { range.size } else { 0 };
        }
        ensure(
            end == 0 && count == self.len(),
            "each range is in the mapping once",
        )?;
        ensure(
            self.oneway_free + oneway == self.size / 2,
            "oneway space is refunded exactly",
        )?;
        let tallied: u32 = self
            .senders()
            .map(|(_, sender)| sender.held.all.bytes)
            .sum();
        ensure(tallied == bytes, "each range is in its sender's tally")
    }
}

/// An offset, and the ranges before and after it.
type Place<T> = (u32, Option<Id<Allocation<T>>>, Option<Id<Allocation<T>>>);

impl<T: Default> Index<Id<Allocation<T>>> for Allocator<T> {
    type Output = Allocation<T>;

    #[inline]
    fn index(&self, id: Id<Allocation<T>>) -> &Allocation<T> {
        &self.ranges[id]
    }
}

impl<T: Default> IndexMut<Id<Allocation<T>>> for Allocator<T> {
    #[inline]
    fn index_mut(&mut self, id: Id<Allocation<T>>) -> &mut Allocation<T> {
        &mut self.ranges[id]
    }
}

impl<T> Deref for Allocation<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Allocation<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
