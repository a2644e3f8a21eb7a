// SPDX-License-Identifier: GPL-2.0

//! A fingerprint of what happened before what, by which the search knows a state again.
//!
//! It works as a vector clock does, with a hash in place of the vector. A thread's `past` is a hash
//! of all that it has read. A shared object's [`Trail`] is the `past` of its last writer. Steps that
//! share no object leave the same hashes in either order.

use std::cell::Cell;

thread_local!(static PAST: Cell<u64> = const { Cell::new(0) });

#[inline]
pub fn mix(past: u64, event: u64) -> u64 {
    let hash = (past.rotate_left(23) ^ event).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (hash ^ (hash >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

#[inline]
pub(super) fn past() -> u64 {
    PAST.get()
}

pub(super) fn swap_past(past: u64) -> u64 {
    PAST.replace(past)
}

#[inline]
pub(super) fn remember(event: u64) {
    PAST.set(mix(PAST.get(), event));
}

/// Whatever threads share must have one, or the search skips schedules that matter.
#[derive(Default)]
pub struct Trail(Cell<u64>);

impl Trail {
    pub const fn new() -> Self {
        Self(Cell::new(0))
    }

    pub(super) fn reset(&self) {
        self.0.set(0);
    }

    #[inline]
    pub fn read(&self) {
        remember(self.0.get());
    }

    #[inline]
    pub fn write(&self) {
        self.read();
        self.0.set(past());
    }
}
