// SPDX-License-Identifier: GPL-2.0

//! Which bytes of a receiver's mapping belong to which buffer, and who sent them.
//!
//! Only used ranges are stored, each weighing as much as the gap before it. So the first gap that
//! is large enough is found in one descent, and freeing merges gaps by adding two numbers.

use core::{
    iter,
    ops::{Index, IndexMut, Range},
};

use crate::{
    defs::Pid,
    table::{Grow, Id, Tree},
};

/// Hands out ranges of a mapping, lowest first. Each carries a `T`.
#[derive(Default)]
pub(crate) struct Allocator<T: Default> {
    ranges: Tree<u32, Allocation<T>, 1, u32>,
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
    tally: Id<Tally>,
    oneway: bool,
    value: T,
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
    /// Each allocation needs room for one in this, and in [`Self::tally_room`].
    pub(crate) fn range_room(&mut self) -> &mut impl Grow {
        self.ranges.room()
    }

    pub(crate) fn tally_room(&mut self) -> &mut impl Grow {
        self.tallies.room()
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
        self.ranges.heaviest().max(self.size - self.end)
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
        let successor = self.ranges.first_weighing(size);
        let offset = match successor {
            Some(next) => self.ranges.key(next) - self.ranges.weight(next),
            None if size <= self.size - self.end => self.end,
            None => return Err(NoSpace::MappingFull),
        };

        let tally = known_sender.map_or_else(|| self.tallies.claim(sender), Ok);
        let tally = tally.map_err(|_| NoSpace::NoMemory)?;
        let id = self.ranges.claim(offset).map_err(|_| NoSpace::NoMemory)?;
        let oneway = matches!(pool, Pool::Oneway { .. });
        let range = &mut self.ranges[id];
        (range.size, range.tally, range.oneway) = (size, tally, oneway);

        match successor {
            Some(next) => self
                .ranges
                .set_weight(next, self.ranges.weight(next) - size),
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
        let gap = self.ranges.weight(id) + size;
        let next = self.ranges.next(id);
        self.ranges.remove(id);
        match next {
            Some(next) => self.ranges.set_weight(next, self.ranges.weight(next) + gap),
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
            Some(next) => self.ranges.key(next) - self.ranges.weight(next)..self.ranges.key(next),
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
