// SPDX-License-Identifier: GPL-2.0

//! Counters to which each CPU adds in its own memory.

use core::ptr::NonNull;

use super::{bindings, heap::NoMemory};

/// `N` counters, which start at 0 and never go back.
///
/// # Invariants
///
/// The pointer is a per-CPU allocation of `N` words, which this owns.
pub(crate) struct Counters<const N: usize>(NonNull<u64>);

// SAFETY: The allocation belongs to no thread.
unsafe impl<const N: usize> Send for Counters<N> {}
// SAFETY: Each CPU adds only to its own words, with an instruction that cannot be interrupted.
unsafe impl<const N: usize> Sync for Counters<N> {}

impl<const N: usize> Counters<N> {
    /// Allocates the counters for the current task's cgroup. This may sleep.
    pub(crate) fn new() -> Result<Self, NoMemory> {
        // SAFETY: There is no precondition.
        let words = unsafe { bindings::rb_shim_alloc_counters(N) };
        NonNull::new(words).map(Self).ok_or(NoMemory)
    }

    pub(crate) fn inc(&self, index: usize) {
        if index < N {
            // SAFETY: By the invariant, the index is inside the allocation.
            unsafe { bindings::rb_shim_inc_counter(self.0.as_ptr(), index) };
        }
    }

    pub(crate) fn sum(&self, index: usize) -> u64 {
        if index >= N {
            return 0;
        }
        // SAFETY: By the invariant, the index is inside the allocation.
        unsafe { bindings::rb_shim_sum_counter(self.0.as_ptr(), index) }
    }
}

impl<const N: usize> Drop for Counters<N> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, this owns the allocation.
        unsafe { bindings::rb_shim_free_counters(self.0.as_ptr()) };
    }
}
