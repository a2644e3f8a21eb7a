// SPDX-License-Identifier: GPL-2.0

//! Stands in for the driver's `sys::heap`, with allocations that can be made to fail.

use std::{
    cell::Cell,
    ops::{Deref, DerefMut},
};

#[derive(Clone, Copy, Debug)]
pub struct NoMemory;

thread_local! {
    static ALLOCATIONS_LEFT: Cell<usize> = const { Cell::new(usize::MAX) };
    static BOXED_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// Runs `action` with memory for only so many allocations.
#[cfg(test)]
pub fn with_allocations<R>(allocations: usize, action: impl FnOnce() -> R) -> R {
    ALLOCATIONS_LEFT.set(allocations);
    let result = action();
    ALLOCATIONS_LEFT.set(usize::MAX);
    result
}

fn allocate() -> Result<(), NoMemory> {
    ALLOCATIONS_LEFT.set(ALLOCATIONS_LEFT.get().checked_sub(1).ok_or(NoMemory)?);
    Ok(())
}

/// Returns how many bytes are in [`Box`]es.
#[cfg(test)]
pub fn boxed_bytes() -> usize {
    BOXED_BYTES.get()
}

pub struct Box<T>(std::boxed::Box<T>);

pub fn boxed_array<T: Default, const N: usize>() -> Result<Box<[T; N]>, NoMemory> {
    allocate()?;
    BOXED_BYTES.set(BOXED_BYTES.get() + size_of::<[T; N]>());
    Ok(Box(std::array::from_fn(|_| T::default()).into()))
}

impl<T> Drop for Box<T> {
    fn drop(&mut self) {
        BOXED_BYTES.set(BOXED_BYTES.get() - size_of::<T>());
    }
}

impl<T> Deref for Box<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Box<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

#[derive(Default)]
pub struct BoxedSlice<T>(std::vec::Vec<T>);

impl<T: Default> BoxedSlice<T> {
    pub fn new(len: usize) -> Result<Self, NoMemory> {
        allocate()?;
        BOXED_BYTES.set(BOXED_BYTES.get() + len * size_of::<T>());
        Ok(Self((0..len).map(|_| T::default()).collect()))
    }
}

impl<T> Drop for BoxedSlice<T> {
    fn drop(&mut self) {
        BOXED_BYTES.set(BOXED_BYTES.get() - size_of_val(&self.0[..]));
    }
}

impl<T> Deref for BoxedSlice<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for BoxedSlice<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

pub struct Vec<T>(std::vec::Vec<T>);

impl<T> Vec<T> {
    pub const fn new() -> Self {
        Self(std::vec::Vec::new())
    }

    pub fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        let mut vec = Self::new();
        vec.reserve(capacity).map(|()| vec)
    }

    pub fn drain(&mut self) -> impl Iterator<Item = T> + '_ {
        self.0.drain(..)
    }

    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Grows as the kernel's vectors do, which have no least capacity.
    pub fn reserve(&mut self, count: usize) -> Result<(), NoMemory> {
        if self.len() + count > self.capacity() {
            allocate()?;
            self.0.reserve_exact(count.max(2 * self.capacity() - self.len()));
        }
        Ok(())
    }

    pub fn push(&mut self, value: T) -> Result<(), NoMemory> {
        self.reserve(1).map(|()| self.0.push(value))
    }

    pub fn push_within_capacity(&mut self, value: T) -> Result<(), T> {
        if self.len() == self.capacity() {
            return Err(value);
        }
        self.0.push(value);
        Ok(())
    }

    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        self.0.as_slice()
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        self.0.as_mut_slice()
    }
}
