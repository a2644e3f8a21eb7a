// SPDX-License-Identifier: GPL-2.0

//! Locks. They come from here so that a model checker can supply its own.

use kernel::sync::lock::{spinlock::SpinLockBackend, Backend, Guard, Lock};
pub(crate) use kernel::{
    new_condvar, new_mutex,
    sync::{CondVar, CondVarTimeoutResult, Mutex},
};

use super::{bindings, prelude::*};

pub(crate) type SpinLock<T> = Lock<T, Direct>;
pub(crate) type SpinLockGuard<'a, T> = Guard<'a, T, Direct>;

macro_rules! new_spinlock {
    ($value:expr, $name:literal) => {
        $crate::sys::sync::SpinLock::new(
            $value,
            kernel::optional_name!($name),
            kernel::static_lock_class!(),
        )
    };
}
pub(crate) use new_spinlock;

/// A `spinlock_t`, as in the `kernel` crate. That goes through three helpers for each hold, which
/// cost more than the lock. This calls what `spin_lock` calls, where the kernel exports it.
pub(crate) struct Direct;

// SAFETY: Each method is that of `SpinLockBackend`, or what that comes to in this configuration.
unsafe impl Backend for Direct {
    type State = bindings::spinlock_t;
    type GuardState = ();

    unsafe fn init(
        lock: *mut Self::State,
        name: *const c_char,
        key: *mut bindings::lock_class_key,
    ) {
        // SAFETY: By the caller's promise.
        unsafe { SpinLockBackend::init(lock, name, key) }
    }

    #[inline]
    unsafe fn lock(lock: *mut Self::State) {
        // SAFETY: By the caller's promise. Without `PREEMPT_RT`, it is a raw spinlock.
        unsafe {
            #[cfg(all(CONFIG_SMP, not(CONFIG_PREEMPT_RT), not(CONFIG_INLINE_SPIN_LOCK)))]
            bindings::_raw_spin_lock(lock.cast());
            #[cfg(not(all(CONFIG_SMP, not(CONFIG_PREEMPT_RT), not(CONFIG_INLINE_SPIN_LOCK))))]
            let () = SpinLockBackend::lock(lock);
        }
    }

    #[inline]
    unsafe fn unlock(lock: *mut Self::State, (): &()) {
        // SAFETY: As in `lock`.
        unsafe {
            #[cfg(all(CONFIG_SMP, not(CONFIG_PREEMPT_RT), CONFIG_UNINLINE_SPIN_UNLOCK))]
            bindings::_raw_spin_unlock(lock.cast());
            #[cfg(not(all(CONFIG_SMP, not(CONFIG_PREEMPT_RT), CONFIG_UNINLINE_SPIN_UNLOCK)))]
            SpinLockBackend::unlock(lock, &());
        }
    }

    unsafe fn try_lock(lock: *mut Self::State) -> Option<()> {
        // SAFETY: By the caller's promise.
        unsafe { SpinLockBackend::try_lock(lock) }
    }

    #[cfg(HAVE_ASSERT_IS_HELD)]
    #[inline]
    unsafe fn assert_is_held(lock: *mut Self::State) {
        if cfg!(CONFIG_LOCKDEP) {
            // SAFETY: By the caller's promise.
            unsafe { SpinLockBackend::assert_is_held(lock) }
        }
    }
}
