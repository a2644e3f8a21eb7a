// SPDX-License-Identifier: GPL-2.0

//! A spinlock's guard that makes its holder's wake-ups after the unlock, like the kernel's `wake_q`.
//!
//! A thread that was woken under the lock would at once have to wait for that lock.
//!
//! The holder cannot be preempted between the unlock and the wake-ups. Otherwise a thread could be
//! left asleep on its work for as long as a waker of low priority has to wait for a CPU. On
//! `PREEMPT_RT` a spinlock must not be unlocked with preemption off. There the wake-ups come before
//! the unlock, so that the lock's priority inheritance protects them.

use core::{
    mem::ManuallyDrop,
    ops::{Deref, DerefMut},
};

use super::{
    bindings,
    sync::{SpinLock, SpinLockGuard},
};

/// The owner of a lock, in whose data the holders note which wake-ups are due.
pub(crate) trait Waker<T> {
    type Wakeups;

    /// Returns whether any wake-up is due. This is called once before each unlock.
    fn before_unlock(data: &mut T) -> bool;

    fn take_wakeups(data: &mut T) -> Self::Wakeups;

    /// Makes the wake-ups. This must not sleep.
    fn wake(&self, wakeups: Self::Wakeups);
}

/// # Invariants
///
/// `guard` has not been taken, except inside the methods below.
pub(crate) struct WakingGuard<'a, T: Unpin, W: Waker<T>> {
    waker: &'a W,
    guard: ManuallyDrop<SpinLockGuard<'a, T>>,
}

impl<'a, T: Unpin, W: Waker<T>> WakingGuard<'a, T, W> {
    #[inline]
    pub(crate) fn lock(lock: &'a SpinLock<T>, waker: &'a W) -> Self {
        let guard = ManuallyDrop::new(lock.lock());
        Self { waker, guard }
    }

    /// Runs `action` with the lock dropped.
    #[inline(always)]
    pub(crate) fn unlocked<R>(&mut self, action: impl FnOnce() -> R) -> R {
        let lock = self.guard.lock_ref();
        // SAFETY: The guard is written again below. Until then it is borrowed, so `action` cannot
        // use it, and the kernel does not unwind.
        unlock(unsafe { ManuallyDrop::take(&mut self.guard) }, self.waker);
        let result = action();
        self.guard = ManuallyDrop::new(lock.lock());
        result
    }

    /// Drops the lock, and sleeps until [`super::wait::wake`], a signal or the `deadline`.
    ///
    /// A waker that takes the lock first cannot be missed. The freezer may take the sleeper as it
    /// is. The deadline is on the clock of [`super::now`].
    #[inline]
    pub(crate) fn sleep(&mut self, deadline: Option<u64>) {
        let deadline = deadline.map_or(i64::MAX, |it| it.try_into().unwrap_or(i64::MAX));
        // SAFETY: This changes only the current task's state, which the sleep sets back.
        unsafe { bindings::rb_shim_prepare_to_sleep() };
        // SAFETY: There is no precondition but that the caller may sleep.
        self.unlocked(|| unsafe { bindings::binder_wait_for_work(deadline) });
    }

    /// Makes the wake-ups now, and returns the plain guard, which a `CondVar` needs.
    pub(crate) fn wake_now(&mut self) -> &mut SpinLockGuard<'a, T> {
        if W::before_unlock(&mut self.guard) {
            self.waker.wake(W::take_wakeups(&mut self.guard));
        }
        &mut self.guard
    }
}

#[inline]
fn unlock<T: Unpin, W: Waker<T>>(mut guard: SpinLockGuard<'_, T>, waker: &W) {
    if W::before_unlock(&mut guard) {
        unlock_and_wake(guard, waker);
    }
}

#[inline(never)]
fn unlock_and_wake<T: Unpin, W: Waker<T>>(mut guard: SpinLockGuard<'_, T>, waker: &W) {
    let wakeups = W::take_wakeups(&mut guard);
    if cfg!(CONFIG_PREEMPT_RT) {
        return waker.wake(wakeups);
    }
    // SAFETY: Preemption is switched on again below, and nothing sleeps in between.
    unsafe { bindings::rb_shim_preempt_disable() };
    drop(guard);
    waker.wake(wakeups);
    // SAFETY: This undoes the call above.
    unsafe { bindings::rb_shim_preempt_enable() };
}

impl<T: Unpin, W: Waker<T>> Drop for WakingGuard<'_, T, W> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariant, and this is the last use of the field.
        unlock(unsafe { ManuallyDrop::take(&mut self.guard) }, self.waker);
    }
}

impl<T: Unpin, W: Waker<T>> Deref for WakingGuard<'_, T, W> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T: Unpin, W: Waker<T>> DerefMut for WakingGuard<'_, T, W> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}
