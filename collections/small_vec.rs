// SPDX-License-Identifier: GPL-2.0

//! A vector that is mostly short.

use core::array;

use crate::sys::heap::{NoMemory, Vec};

/// Holds its first `INLINE` values itself, so that a call with few objects allocates nothing.
pub(crate) struct SmallVec<T, const INLINE: usize = 1> {
    /// These are filled from the start.
    first: [Option<T>; INLINE],
    rest: Vec<T>,
}

impl<T, const INLINE: usize> Default for SmallVec<T, INLINE> {
    fn default() -> Self {
        Self {
            first: array::from_fn(|_| None),
            rest: Vec::new(),
        }
    }
}

impl<T, const INLINE: usize> SmallVec<T, INLINE> {
    pub(crate) fn is_empty(&self) -> bool {
        self.first[0].is_none()
    }

    /// Returns whether this has neither a value nor any memory.
    pub(crate) fn is_default(&self) -> bool {
        self.is_empty() && self.rest.capacity() == 0
    }

    /// Returns whether the next `count` pushes allocate nothing.
    pub(crate) fn has_room_for(&self, count: usize) -> bool {
        self.beyond_inline(count) <= self.rest.capacity() - self.rest.len()
    }

    /// Makes sure that the next `count` pushes succeed, and allocate nothing.
    pub(crate) fn reserve(&mut self, count: usize) -> Result<(), NoMemory> {
        self.rest.reserve(self.beyond_inline(count))
    }

    /// Returns how many of `count` more values would go into `rest`.
    fn beyond_inline(&self, count: usize) -> usize {
        count.saturating_sub(self.first.iter().filter(|value| value.is_none()).count())
    }

    #[inline]
    pub(crate) fn push(&mut self, value: T) -> Result<(), NoMemory> {
        match self.first.iter_mut().find(|value| value.is_none()) {
            Some(free) => *free = Some(value),
            None => {
                if let Err(value) = self.rest.push_within_capacity(value) {
                    self.rest.push(value)?;
                }
            }
        }
        Ok(())
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.rest
            .pop()
            .or_else(|| self.first.iter_mut().rev().find_map(Option::take))
    }

    pub(crate) fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        match self.first.get_mut(index) {
            Some(value) => value.as_mut(),
            None => self.rest.get_mut(index - INLINE),
        }
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.first.iter().flatten().chain(self.rest.iter())
    }

    pub(crate) fn iter_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut T> {
        self.first.iter_mut().flatten().chain(self.rest.iter_mut())
    }

    /// Takes the values out, first to last.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = T> + '_ {
        let first = self.first.iter_mut().filter_map(Option::take);
        first.chain(self.rest.drain())
    }
}
