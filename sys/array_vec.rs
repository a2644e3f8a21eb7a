// SPDX-License-Identifier: GPL-2.0

//! A small vector on the stack, which gathers values so that one hold of a lock serves them all.
//!
//! This needs no kernel, so the tests on the host compile the same file.

use core::{
    mem::{self, MaybeUninit},
    ops::{Deref, DerefMut},
    ptr, slice,
};

/// This is small enough for the stack, and for a lock to be held while all values are served.
const CAPACITY: usize = 16;

/// A vector of fixed capacity, whose unused part is never initialized.
///
/// # Invariants
///
/// `len` is at most [`CAPACITY`], and that many of `values` are initialized.
pub(crate) struct ArrayVec<T> {
    values: MaybeUninit<[T; CAPACITY]>,
    len: usize,
}

impl<T> ArrayVec<T> {
    pub(crate) fn new() -> Self {
        // In one expression, the compiler would zero the values along with the length.
        let mut vector = MaybeUninit::<Self>::uninit();
        // SAFETY: The length is the only field that must be initialized.
        unsafe {
            (&raw mut (*vector.as_mut_ptr()).len).write(0);
            vector.assume_init()
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len == CAPACITY
    }

    /// Appends the value, or drops it if the vector is full.
    pub(crate) fn push(&mut self, value: T) {
        if self.len < CAPACITY {
            // SAFETY: The place is within the array.
            unsafe {
                self.values
                    .as_mut_ptr()
                    .cast::<T>()
                    .add(self.len)
                    .write(value)
            };
            // INVARIANT: That value was just written.
            self.len += 1;
        }
    }

    pub(crate) fn clear(&mut self) {
        let values = ptr::slice_from_raw_parts_mut(
            self.values.as_mut_ptr().cast::<T>(),
            mem::take(&mut self.len),
        );
        // SAFETY: By the invariant they are initialized, and they no longer count as that.
        unsafe { ptr::drop_in_place(values) };
    }
}

impl<T> Deref for ArrayVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts(self.values.as_ptr().cast(), self.len) }
    }
}

impl<T> DerefMut for ArrayVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts_mut(self.values.as_mut_ptr().cast(), self.len) }
    }
}

impl<T> Drop for ArrayVec<T> {
    fn drop(&mut self) {
        self.clear();
    }
}
