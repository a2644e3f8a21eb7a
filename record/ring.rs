// SPDX-License-Identifier: GPL-2.0

//! A fixed number of records, of which the oldest makes way for a new one.

use crate::sys::{
    heap::{self, NoMemory, Vec},
    prelude::*,
    sync::{new_spinlock, SpinLock},
};

/// The last `N` records.
pub(super) struct Ring<T, const N: usize>(Pin<KBox<SpinLock<Records<T, N>>>>);

// This is aligned so that two CPUs' locks are not in one cache line.
#[repr(align(64))]
struct Records<T, const N: usize> {
    records: Vec<T>,
    written: u64,
}

impl<T, const N: usize> Records<T, N> {
    /// Returns the indices of the records that have been written, the oldest first.
    fn indices(&self) -> impl DoubleEndedIterator<Item = usize> {
        (self.written.saturating_sub(N as u64)..self.written).map(|number| number as usize % N)
    }

    /// Moves the record at the index `chosen` behind all others.
    fn make_newest(&mut self, chosen: usize) {
        let later = self.indices().skip_while(|&index| index != chosen).skip(1);
        later.fold(chosen, |index, next| {
            self.records.swap(index, next);
            next
        });
    }

    /// Returns the records that have been written, in no particular order.
    fn in_use(&self) -> &[T] {
        let count = self.written.min(N as u64) as usize;
        self.records.get(..count).unwrap_or_default()
    }
}

impl<T: Default + Unpin, const N: usize> Ring<T, N> {
    pub(super) fn new() -> Result<Self> {
        let mut records = Vec::with_capacity(N)?;
        for _ in 0..N {
            records.push(T::default())?;
        }
        let lock = new_spinlock!(
            Records {
                records,
                written: 0
            },
            "binder::history"
        );
        KBox::pin_init(lock, heap::flags()).map(Self)
    }

    /// Has `write` replace the oldest record.
    #[inline]
    pub(super) fn push(&self, write: impl FnOnce(&mut T)) {
        let ring = &mut *self.0.lock();
        if let Some(slot) = ring.records.get_mut(ring.written as usize % N) {
            write(slot);
        }
        ring.written += 1;
    }

    /// Has `write` replace the record whose index `choose` returns, or else the oldest.
    /// Either way that record is then the newest.
    pub(super) fn overwrite(
        &self,
        choose: impl FnOnce(&[T]) -> Option<usize>,
        write: impl FnOnce(&mut T),
    ) {
        let ring = &mut *self.0.lock();
        match choose(ring.in_use()) {
            Some(chosen) => ring.make_newest(chosen),
            None => ring.written += 1,
        }
        let newest = ring.indices().next_back();
        if let Some(slot) = newest.and_then(|index| ring.records.get_mut(index)) {
            write(slot);
        }
    }

    /// Returns the first result that `pick` has for a record.
    pub(super) fn find_map<U>(&self, pick: impl Fn(&T) -> Option<U>) -> Option<U> {
        self.0.lock().in_use().iter().find_map(pick)
    }

    /// Appends what `view` makes of each, the oldest first.
    pub(super) fn copy_to<U>(
        &self,
        copy: &mut Vec<U>,
        view: impl Fn(&T) -> U,
    ) -> Result<(), NoMemory> {
        copy.reserve(N)?;
        let ring = self.0.lock();
        for record in ring.indices().filter_map(|index| ring.records.get(index)) {
            copy.push_within_capacity(view(record))
                .map_err(|_| NoMemory)?;
        }
        Ok(())
    }

    pub(super) fn copy<U>(&self, view: impl Fn(&T) -> U) -> Result<Vec<U>, NoMemory> {
        let mut copy = Vec::new();
        self.copy_to(&mut copy, view).map(|()| copy)
    }
}
