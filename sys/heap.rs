// SPDX-License-Identifier: GPL-2.0

//! Memory that is charged to the cgroup of the process that asks for it, or to an account.

use core::{
    mem::{self, ManuallyDrop},
    ops::{Deref, DerefMut},
};

use kernel::alloc::{AllocError, Flags};
pub(crate) use kernel::rbtree::{RBTree, RBTreeNode, RBTreeNodeReservation};

use super::{bindings, prelude::*};

/// Returns the flags for one allocation. They depend on who pays: see [`super::memcg::Memcg::charge`].
#[inline]
pub(crate) fn flags() -> Flags {
    // SAFETY: `Flags` is a `gfp_t`, which the crate offers no other way to make.
    unsafe { mem::transmute(bindings::rb_shim_allocation_flags()) }
}

#[derive(Clone, Copy)]
pub(crate) struct NoMemory;

impl From<AllocError> for NoMemory {
    fn from(_: AllocError) -> Self {
        Self
    }
}

impl From<NoMemory> for Error {
    fn from(_: NoMemory) -> Self {
        ENOMEM
    }
}

pub(crate) type Box<T> = KBox<T>;

/// Allocates an array of default values, without building it on the stack first.
pub(crate) fn boxed_array<T: Default, const N: usize>() -> Result<Box<[T; N]>, NoMemory> {
    let mut array = KBox::<[T; N]>::new_uninit(flags())?;
    let first = array.as_mut_ptr().cast::<T>();
    for index in 0..N {
        // SAFETY: The index is within the allocation.
        unsafe { first.add(index).write(T::default()) };
    }
    // SAFETY: Every element has been written.
    Ok(unsafe { array.assume_init() })
}

/// Default values in memory from `kmalloc`, which can be freed under a spinlock.
pub(crate) struct BoxedSlice<T>(ManuallyDrop<KVec<T>>);

impl<T: Default> BoxedSlice<T> {
    pub(crate) fn new(len: usize) -> Result<Self, NoMemory> {
        let mut values = KVec::with_capacity(len, flags())?;
        for _ in 0..len {
            values
                .push_within_capacity(T::default())
                .map_err(|_| NoMemory)?;
        }
        Ok(Self(ManuallyDrop::new(values)))
    }
}

impl<T> Default for BoxedSlice<T> {
    fn default() -> Self {
        Self(ManuallyDrop::new(KVec::new()))
    }
}

impl<T> Drop for BoxedSlice<T> {
    #[inline]
    fn drop(&mut self) {
        // A `KVec` would call the allocator even though it has no memory.
        if self.0.capacity() != 0 {
            // SAFETY: This is the last use of the field.
            unsafe { ManuallyDrop::drop(&mut self.0) };
        }
    }
}

impl<T> Deref for BoxedSlice<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for BoxedSlice<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// A `KVVec` that never calls the allocator while it has no capacity, not even when it is dropped.
/// One that has capacity may sleep when it grows, and when it is dropped if it exceeds a page.
pub(crate) struct Vec<T>(ManuallyDrop<KVVec<T>>);

impl<T> Vec<T> {
    pub(crate) const fn new() -> Self {
        Self(ManuallyDrop::new(KVVec::new()))
    }

    pub(crate) fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        let mut vec = Self::new();
        vec.reserve(capacity)?;
        Ok(vec)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Makes sure that `count` more values fit.
    pub(crate) fn reserve(&mut self, count: usize) -> Result<(), NoMemory> {
        Ok(self.0.reserve(count, flags())?)
    }

    pub(crate) fn push(&mut self, value: T) -> Result<(), NoMemory> {
        Ok(self.0.push(value, flags())?)
    }

    pub(crate) fn push_within_capacity(&mut self, value: T) -> Result<(), T> {
        self.0.push_within_capacity(value).map_err(|full| full.0)
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Takes the values out, first to last, and keeps the capacity.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = T> + '_ {
        self.0.drain_all()
    }

    /// Sorts with the kernel's heapsort, since `core`'s sort takes kilobytes of stack and can panic.
    /// Equal keys come in any order. May sleep.
    pub(crate) fn sort_by_key<K: Ord, F: Fn(&T) -> K>(&mut self, key: F) {
        /// # Safety
        ///
        /// `one` and `other` must point to a `T` each, and `key` to an `F`.
        unsafe extern "C" fn compare<T, K: Ord, F: Fn(&T) -> K>(
            one: *const c_void,
            other: *const c_void,
            key: *const c_void,
        ) -> c_int {
            // SAFETY: By the caller's promise.
            let (one, other, key) = unsafe { (&*one.cast(), &*other.cast(), &*key.cast::<F>()) };
            key(one).cmp(&key(other)) as c_int
        }

        let (values, count) = (self.as_mut_ptr().cast(), self.len());
        let (compare, key) = (compare::<T, K, F>, (&raw const key).cast());
        // SAFETY: It only swaps whole values of the slice, and gives `compare` two and `key`.
        unsafe { bindings::rb_shim_sort(values, count, size_of::<T>(), Some(compare), key) };
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> Drop for Vec<T> {
    #[inline]
    fn drop(&mut self) {
        if self.capacity() != 0 {
            // SAFETY: This is the last use of the field.
            unsafe { ManuallyDrop::drop(&mut self.0) };
        }
    }
}
