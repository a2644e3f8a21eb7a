// SPDX-License-Identifier: GPL-2.0

//! Sleeping and waking.

use core::{
    marker::PhantomData,
    mem::MaybeUninit,
    ptr,
    sync::atomic::{AtomicI32, Ordering::Relaxed},
};

pub(crate) use kernel::time::msecs_to_jiffies;
use kernel::{
    sync::lock::{Backend, Guard},
    task::{Task, TASK_INTERRUPTIBLE},
};

use super::{bindings, placement, prelude::*, zeroed};

/// On such a kernel a spinlock may sleep, and must not be unlocked with preemption off.
pub(crate) const IS_PREEMPT_RT: bool = cfg!(CONFIG_PREEMPT_RT);

/// The scheduler's `WF_SYNC`, which no public header has. It is `Relaxed` because [`init`] sets it
/// before any device exists, and because 0 would be a valid value too.
static WF_SYNC: AtomicI32 = AtomicI32::new(0);

/// Runs `action` with the lock of `guard` dropped.
#[inline]
pub(crate) fn unlocked<T, B: Backend, R>(
    guard: &mut Guard<'_, T, B>,
    action: impl FnOnce() -> R,
) -> R {
    let lock = guard.lock_ref();
    // SAFETY: The guard is written again below. Until then it is borrowed, so `action` cannot use
    // it, and the kernel does not unwind.
    unsafe { ptr::drop_in_place(guard) };
    let result = action();
    // SAFETY: A reference is valid for writes, and the old value has been dropped.
    unsafe { ptr::write(guard, lock.lock()) };
    result
}

/// Drops the lock, runs `after_unlock`, and sleeps until [`wake`], a signal or the `deadline`.
///
/// A waker that takes the lock first cannot be missed. The freezer may take the sleeper as it is.
/// The deadline is on the clock of [`super::now`], and `after_unlock` should not sleep.
#[inline]
pub(crate) fn sleep<T, B: Backend>(
    guard: &mut Guard<'_, T, B>,
    deadline: Option<u64>,
    after_unlock: impl FnOnce(),
) {
    let deadline = deadline.map_or(i64::MAX, |it| it.try_into().unwrap_or(i64::MAX));
    // SAFETY: This changes only the current task's state, which the sleep sets back.
    unsafe { bindings::rb_shim_prepare_to_sleep() };
    unlocked(guard, || {
        after_unlock();
        // SAFETY: There is no precondition but that the caller may sleep.
        unsafe { bindings::binder_wait_for_work(deadline) };
    });
}

/// Lets other tasks run, on a kernel that would not preempt this one.
pub(crate) fn cond_resched() {
    // SAFETY: There is no precondition but that the caller may sleep.
    unsafe { bindings::rb_shim_cond_resched() };
}

/// Tells the scheduler what the waker does next.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WakeKind {
    /// The waker goes on running.
    Async,
    /// The waker is about to sleep, so the woken task may as well take its CPU.
    Sync,
    /// The woken task is to have the waker's CPU, unless others are runnable there.
    SyncOnThisCpu,
}

/// Learns `WF_SYNC` from what a synchronous wake-up passes to a wait queue's entry.
pub(crate) fn init() {
    extern "C" fn note_flags(
        _entry: *mut bindings::wait_queue_entry,
        _mode: c_uint,
        flags: c_int,
        _key: *mut c_void,
    ) -> c_int {
        WF_SYNC.store(flags, Relaxed);
        0
    }

    let mut queue = MaybeUninit::uninit();
    let mut entry = bindings::wait_queue_entry {
        func: Some(note_flags),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };
    let queue = queue.as_mut_ptr();
    // SAFETY: The queue is initialized first. It and the entry stay in place until the entry has
    // been removed, and no other task knows of them.
    unsafe {
        bindings::rb_shim_init_wait_queue(queue);
        bindings::add_wait_queue(queue, &raw mut entry);
        bindings::__wake_up_sync(queue, TASK_INTERRUPTIBLE as c_uint);
        bindings::remove_wait_queue(queue, &raw mut entry);
    }
}

/// Wakes a task that is in [`sleep`], without the cost of a wait queue.
pub(crate) fn wake(task: &Task, kind: WakeKind) {
    let mut entry = bindings::wait_queue_entry {
        private: task.as_ptr().cast(),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };
    let flags = match kind {
        WakeKind::Async => 0,
        WakeKind::Sync => WF_SYNC.load(Relaxed),
        WakeKind::SyncOnThisCpu => WF_SYNC.load(Relaxed) | placement::sync_wake_flags(),
    };
    let mode = TASK_INTERRUPTIBLE as c_uint;
    // SAFETY: It reads only `private`, which is a live task, and every sleep in the kernel must
    // bear a wake-up that was not meant for it.
    unsafe { bindings::default_wake_function(&mut entry, mode, flags, ptr::null_mut()) };
}

/// Keeps the current task from being preempted until it is dropped, except on `PREEMPT_RT`.
///
/// Nothing may sleep meanwhile, as under a spinlock.
pub(crate) struct NoPreemption(PhantomData<*mut ()>);

impl NoPreemption {
    pub(crate) fn begin() -> Self {
        if !IS_PREEMPT_RT {
            // SAFETY: `drop` undoes it, in the same task because the type is not `Send`.
            unsafe { bindings::rb_shim_preempt_disable() };
        }
        Self(PhantomData)
    }
}

impl Drop for NoPreemption {
    fn drop(&mut self) {
        if !IS_PREEMPT_RT {
            // SAFETY: This undoes what `begin` did.
            unsafe { bindings::rb_shim_preempt_enable() };
        }
    }
}
