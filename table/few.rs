// SPDX-License-Identifier: GPL-2.0

//! A list that mostly has one value.

use crate::sys::heap::{NoMemory, Vec};

/// Allocates only for the second value and those after it.
pub(crate) struct Few<T> {
    first: Option<T>,
    rest: Vec<T>,
}

impl<T> Default for Few<T> {
    #[inline(always)]
    fn default() -> Self {
        Self {
            first: None,
            rest: Vec::new(),
        }
    }
}

impl<T> Few<T> {
    /// An empty one owns no memory either.
    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    /// Whether dropping it frees memory, and so may sleep.
    pub(crate) fn has_allocated(&self) -> bool {
        self.rest.capacity() != 0
    }

    /// Makes sure that the next push succeeds.
    #[inline]
    pub(crate) fn reserve(&mut self) -> Result<(), NoMemory> {
        if self.is_empty() {
            Ok(())
        } else {
            self.rest.reserve(1)
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, value: T) -> Result<(), NoMemory> {
        if self.is_empty() {
            self.first = Some(value);
            return Ok(());
        }
        self.rest.push(value)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, number: usize) -> Option<&mut T> {
        match number.checked_sub(1) {
            None => self.first.as_mut(),
            Some(number) => self.rest.get_mut(number),
        }
    }

    #[inline]
    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        Iterator::chain(self.first.iter_mut(), self.rest.iter_mut())
    }

    /// Gives each value to `take`, first to last.
    #[inline]
    pub(crate) fn consume(mut self, mut take: impl FnMut(T)) {
        self.first.take().into_iter().for_each(&mut take);
        if self.has_allocated() {
            self.rest.drain().for_each(take);
        }
    }
}
