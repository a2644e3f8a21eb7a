// SPDX-License-Identifier: GPL-2.0

//! A guard that makes the wake-ups after the unlock. Other CPUs run even while its holder cannot be
//! preempted, so that is left out.

use std::ops::{Deref, DerefMut};

use super::sync::{SpinLock, SpinLockGuard};
use crate::machine;

pub(crate) trait Waker<T> {
    type Wakeups;

    fn before_unlock(data: &mut T) -> bool;
    fn take_wakeups(data: &mut T) -> Self::Wakeups;
    fn wake(&self, wakeups: Self::Wakeups);
}

pub(crate) struct WakingGuard<'a, T, W: Waker<T>> {
    waker: &'a W,
    /// Missing only while this is dropped.
    guard: Option<SpinLockGuard<'a, T>>,
}

impl<'a, T, W: Waker<T>> WakingGuard<'a, T, W> {
    pub(crate) fn lock(lock: &'a SpinLock<T>, waker: &'a W) -> Self {
        Self { waker, guard: Some(lock.lock()) }
    }

    fn guard(&mut self) -> &mut SpinLockGuard<'a, T> {
        self.guard.as_mut().expect("the lock")
    }

    /// Returns what makes the wake-ups that are due.
    fn take_wakeups(&mut self) -> impl FnOnce() + use<'a, T, W> {
        let waker = self.waker;
        let wakeups = W::before_unlock(self).then(|| W::take_wakeups(self));
        move || wakeups.into_iter().for_each(|wakeups| waker.wake(wakeups))
    }

    pub(crate) fn unlocked<R>(&mut self, action: impl FnOnce() -> R) -> R {
        let wake = self.take_wakeups();
        self.guard().unlocked(|| {
            wake();
            action()
        })
    }

    /// A task here has no state that it could set before it unlocks. So the wake-ups come first.
    pub(crate) fn sleep(&mut self, deadline: Option<u64>) {
        self.wake_now().unlocked(|| machine::current().sleep_until(deadline));
    }

    pub(crate) fn wake_now(&mut self) -> &mut SpinLockGuard<'a, T> {
        self.take_wakeups()();
        self.guard()
    }
}

impl<T, W: Waker<T>> Drop for WakingGuard<'_, T, W> {
    fn drop(&mut self) {
        let wake = self.take_wakeups();
        self.guard = None;
        wake();
    }
}

impl<T, W: Waker<T>> Deref for WakingGuard<'_, T, W> {
    type Target = T;

    fn deref(&self) -> &T {
        self.guard.as_ref().expect("the lock")
    }
}

impl<T, W: Waker<T>> DerefMut for WakingGuard<'_, T, W> {
    fn deref_mut(&mut self) -> &mut T {
        self.guard()
    }
}
