// SPDX-License-Identifier: GPL-2.0

//! Which bytes of a receiver's mapping belong to which buffer, and who sent them.
//!
//! A gap belongs to the range that follows it, so freeing merges gaps by adding two numbers. The
//! space after the last range is kept apart, so that a mapping without gaps has none to look at.

use core::{
    iter,
    ops::{Index, IndexMut, Range},
};

use crate::{
    defs::Pid,
    table::{Grow, Id, Tree},
};

/// Hands out ranges of a mapping, from the smallest gap that fits. Each carries a `T`.
#[derive(Default)]
pub(crate) struct Allocator<T: Default> {
    /// By offset.
    ranges: Tree<u32, Allocation<T>, 1>,
    /// By size. It has room for all that freeing can make.
    gaps: Tree<u32, Gap<T>, 1>,
    tallies: Tree<Pid, Tally, 2>,
    /// The tally that was last emptied. It is kept, because that sender tends to come back.
    emptied: Option<Id<Tally>>,
    size: u32,
    /// Where the last range ends.
    end: u32,
    oneway_free: u32,
    spammer_caught: bool,
}

#[derive(Default)]
pub(crate) struct Allocation<T> {
    size: u32,
    gap: Option<Id<Gap<T>>>,
    tally: Id<Tally>,
    oneway: bool,
    value: T,
}

#[derive(Default)]
struct Gap<T> {
    before: Id<Allocation<T>>,
}

/// What one sender holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) all: Usage,
    pub(crate) oneway: Usage,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) bytes: u32,
    pub(crate) buffers: u32,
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
    MappingFull,
    OnewayFull,
    OnewayShare,
    /// The tables had no room.
    NoMemory,
}

impl Usage {
    // A mapping is far too small for these to wrap.
    fn add(&mut self, bytes: u32) {
        self.bytes = self.bytes.wrapping_add(bytes);
        self.buffers = self.buffers.wrapping_add(1);
    }

    fn subtract(&mut self, bytes: u32) {
        self.bytes = self.bytes.wrapping_sub(bytes);
        self.buffers = self.buffers.wrapping_sub(1);
    }
}

impl<T: Default> Allocator<T> {
    /// Each allocation needs room for one in this and in [`Self::tally_room`], and for
    /// [`Self::gaps_to_come`] in [`Self::gap_room`].
    pub(crate) fn range_room(&mut self) -> &mut impl Grow {
        self.ranges.room()
    }

    pub(crate) fn tally_room(&mut self) -> &mut impl Grow {
        self.tallies.room()
    }

    pub(crate) fn gap_room(&mut self) -> &mut impl Grow {
        self.gaps.room()
    }

    /// How many more gaps there can be, if one more range is allocated and then any are freed.
    #[inline]
    pub(crate) fn gaps_to_come(&self) -> usize {
        self.ranges.len().wrapping_sub(self.gaps.len())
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
        let largest = self.gaps.last().map_or(0, |gap| self.gaps.key(gap));
        largest.max(self.size - self.end)
    }

    /// `size` must be more than 0. The new range carries `T::default()`.
    #[inline]
    pub(crate) fn allocate(
        &mut self,
        size: u64,
        sender: Pid,
        pool: Pool,
    ) -> Result<Id<Allocation<T>>, NoSpace> {
        if size > self.size.into() {
            return Err(NoSpace::LargerThanMapping);
        }
        let size = size as u32;
        let known_sender = self.tallies.find(sender);
        if let Pool::Oneway { share } = pool {
            self.admit_oneway(size, known_sender, share)?;
        }
        let tail = self.size - self.end;
        let gap = self.gaps.first_from(size);
        let gap = gap.filter(|&gap| tail < size || self.gaps.key(gap) <= tail);
        let successor = gap.map(|gap| self.gaps[gap].before);
        let offset = match successor {
            Some(next) => self.ranges.key(next) - self.gap_before(next),
            None if size <= tail => self.end,
            None => return Err(NoSpace::MappingFull),
        };

        let tally = known_sender.map_or_else(|| self.tallies.claim(sender), Ok);
        let tally = tally.map_err(|_| NoSpace::NoMemory)?;
        let id = self.ranges.claim(offset).map_err(|_| NoSpace::NoMemory)?;
        let oneway = matches!(pool, Pool::Oneway { .. });
        let range = &mut self.ranges[id];
        (range.size, range.tally, range.oneway) = (size, tally, oneway);

        match successor {
            Some(next) => self.set_gap_before(next, self.gap_before(next) - size),
            None => self.end += size,
        }
        let tally = &mut self.tallies[tally];
        tally.all.add(size);
        if oneway {
            tally.oneway.add(size);
            self.oneway_free -= size;
        }
        Ok(id)
    }

    fn admit_oneway(
        &self,
        size: u32,
        sender: Option<Id<Tally>>,
        share: u32,
    ) -> Result<(), NoSpace> {
        if share != 0 && share < 100 && size <= self.size / 2 {
            let held = sender.map_or(0, |id| self.tallies[id].oneway.bytes);
            if u64::from(held + size) * 100 > u64::from(self.size / 2) * u64::from(share) {
                return Err(NoSpace::OnewayShare);
            }
        }
        if size > self.oneway_free {
            return Err(NoSpace::OnewayFull);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn free(&mut self, id: Id<Allocation<T>>) {
        let Allocation {
            size,
            tally,
            oneway,
            ..
        } = self.ranges[id];
        let gap = self.gap_before(id) + size;
        let next = self.ranges.next(id);
        if let Some(gap) = self.ranges[id].gap {
            self.gaps.remove(gap);
        }
        self.ranges.remove(id);
        match next {
            Some(next) => self.set_gap_before(next, self.gap_before(next) + gap),
            None => self.end -= gap,
        }

        let usage = &mut self.tallies[tally];
        usage.all.subtract(size);
        if oneway {
            usage.oneway.subtract(size);
            self.oneway_free += size;
        }
        if usage.all.buffers == 0 && self.emptied != Some(tally) {
            let earlier = self.emptied.replace(tally);
            if let Some(stale) = earlier.filter(|&id| self.tallies[id].all.buffers == 0) {
                self.tallies.remove(stale);
            }
        }
    }

    #[inline]
    fn gap_before(&self, id: Id<Allocation<T>>) -> u32 {
        self.ranges[id].gap.map_or(0, |gap| self.gaps.key(gap))
    }

    fn set_gap_before(&mut self, id: Id<Allocation<T>>, size: u32) {
        if let Some(old) = self.ranges[id].gap.take() {
            self.gaps.remove(old);
        }
        if size != 0 {
            // Without the room that `allocate` asks for, the gap would be lost.
            if let Ok(gap) = self.gaps.claim(size) {
                (self.gaps[gap].before, self.ranges[id].gap) = (id, Some(gap));
            }
        }
    }

    /// Whether the sender of this new oneway buffer is to be told that it floods the receiver. One
    /// sender is told, once, for each time that the oneway space runs low.
    #[inline]
    pub(crate) fn catches_spam(&mut self, id: Id<Allocation<T>>) -> bool {
        if self.oneway_free >= self.size / 10 {
            self.spammer_caught = false;
            return false;
        }
        let held = self.tallies[self.ranges[id].tally].oneway;
        let caught = !self.spammer_caught && (held.buffers > 50 || held.bytes > self.size / 4);
        self.spammer_caught |= caught;
        caught
    }

    /// The buffer that starts at `offset`.
    #[inline]
    pub(crate) fn find(&self, offset: u32) -> Option<Id<Allocation<T>>> {
        self.ranges.find(offset)
    }

    pub(crate) fn get(&self, id: Id<Allocation<T>>) -> Option<&T> {
        self.ranges.get(id).map(|allocation| &allocation.value)
    }

    /// See [`crate::table::Arena::after`].
    pub(crate) fn after(&self, previous: Option<Id<Allocation<T>>>) -> Option<Id<Allocation<T>>> {
        self.ranges.after(previous)
    }

    #[inline]
    pub(crate) fn span(&self, id: Id<Allocation<T>>) -> Range<usize> {
        let start = self.ranges.key(id) as usize;
        start..start + self.ranges[id].size as usize
    }

    /// Whether no buffer has any of these bytes.
    pub(crate) fn is_idle(&self, bytes: Range<u32>) -> bool {
        let gap = match self.ranges.first_from(bytes.start) {
            Some(next) => self.ranges.key(next) - self.gap_before(next)..self.ranges.key(next),
            None => self.end..u32::MAX,
        };
        gap.start <= bytes.start && bytes.end <= gap.end
    }

    /// What each sender holds, which for one of them may be nothing.
    pub(crate) fn tallies(&self) -> impl Iterator<Item = (Pid, Tally)> + '_ {
        iter::successors(self.tallies.first_from(Pid::MIN), |&id| {
            self.tallies.next(id)
        })
        .map(|id| (self.tallies.key(id), self.tallies[id]))
    }
}

impl<T: Default> Index<Id<Allocation<T>>> for Allocator<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: Id<Allocation<T>>) -> &T {
        &self.ranges[id].value
    }
}

impl<T: Default> IndexMut<Id<Allocation<T>>> for Allocator<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: Id<Allocation<T>>) -> &mut T {
        &mut self.ranges[id].value
    }
}
