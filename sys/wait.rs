// SPDX-License-Identifier: GPL-2.0

//! Sleeping and waking.

use core::{mem::MaybeUninit, ptr};

pub(crate) use kernel::time::msecs_to_jiffies;
use kernel::{
    sync::lock::{Backend, Guard},
    task::{Task, TASK_INTERRUPTIBLE},
};

use super::{bindings, prelude::*, task::field, zeroed};

/// Runs `action` with the lock dropped.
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

/// Sleeps, with the lock dropped, until a [`Waker`] or a signal ends it, or for `jiffies` at most.
/// A waker that takes the lock first cannot be missed. The freezer may take the sleeper as it is.
#[inline]
pub(crate) fn sleep<T, B: Backend>(guard: &mut Guard<'_, T, B>, jiffies: Option<usize>) {
    // SAFETY: Changes only the current task's state, which both calls below set back.
    unsafe { bindings::rb_shim_prepare_to_sleep() };
    unlocked(guard, || match jiffies {
        // SAFETY: No precondition but that the caller may sleep, as for any lock that sleeps.
        None => unsafe { bindings::schedule() },
        Some(jiffies) => {
            // SAFETY: As above. The time-out is not negative.
            unsafe { bindings::schedule_timeout(jiffies.try_into().unwrap_or(isize::MAX)) };
        }
    });
}

/// Has the scheduler choose again, as if the current task had been preempted. Unlike `yield`, that
/// gives up no claim and asks for no favour. Returns for how many nanoseconds others ran.
#[inline]
pub(crate) fn give_way() -> u64 {
    let task = current!();
    // The scheduler advances both while the task runs, and only the first while it does not.
    let off_cpu = || field!(task, se.exec_start).wrapping_sub(field!(task, se.sum_exec_runtime));
    let before = off_cpu();
    // SAFETY: No precondition but that the caller may sleep.
    unsafe { bindings::schedule() };
    off_cpu().wrapping_sub(before)
}

/// Lets other tasks run, on a kernel that would not preempt this one.
pub(crate) fn cond_resched() {
    // SAFETY: No precondition but that the caller may sleep.
    unsafe { bindings::rb_shim_cond_resched() };
}

/// Wakes a task that is in [`sleep`], without the cost of a wait queue.
#[derive(Clone, Copy)]
pub(crate) struct Waker {
    /// The scheduler's `WF_SYNC`, which no public header has.
    sync_flag: c_int,
}

impl Waker {
    /// Learns the flag from what a synchronous wake-up passes to a wait queue's entry.
    pub(crate) fn new() -> Self {
        /// # Safety
        ///
        /// The entry's `private` must point to a `c_int` that may be written.
        unsafe extern "C" fn note_flags(
            entry: *mut bindings::wait_queue_entry,
            _mode: c_uint,
            flags: c_int,
            _key: *mut c_void,
        ) -> c_int {
            // SAFETY: By the caller's promise.
            unsafe { (*entry).private.cast::<c_int>().write(flags) };
            0
        }

        let mut sync_flag: c_int = 0;
        let mut queue = MaybeUninit::uninit();
        let mut entry = bindings::wait_queue_entry {
            private: (&raw mut sync_flag).cast(),
            func: Some(note_flags),
            // SAFETY: It is a C structure.
            ..unsafe { zeroed() }
        };
        let (queue, entry) = (queue.as_mut_ptr(), &raw mut entry);
        // SAFETY: The queue is initialized first. It, the entry and the flag stay in place until
        // the entry has been removed, and no other task knows of them.
        unsafe {
            bindings::rb_shim_init_wait_queue(queue);
            bindings::add_wait_queue(queue, entry);
            bindings::__wake_up_sync(queue, TASK_INTERRUPTIBLE as c_uint);
            bindings::remove_wait_queue(queue, entry);
        }
        Self { sync_flag }
    }

    /// `sync` says that the current task is about to sleep, so `task` may as well take its CPU.
    #[inline]
    pub(crate) fn wake(self, task: &Task, sync: bool) {
        let mut entry = bindings::wait_queue_entry {
            private: task.as_ptr().cast(),
            // SAFETY: It is a C structure.
            ..unsafe { zeroed() }
        };
        let (mode, flags) = (
            TASK_INTERRUPTIBLE as c_uint,
            if sync { self.sync_flag } else { 0 },
        );
        // SAFETY: It reads only `private`, which is a live task, and every sleep in the kernel must
        // bear a wake-up that was not meant for it.
        unsafe { bindings::default_wake_function(&mut entry, mode, flags, ptr::null_mut()) };
    }

    /// A `sync` wake-up, once the spinlock that `guard` holds is free. The current task cannot be
    /// preempted between the two, which would leave `task` asleep on its work.
    #[inline]
    pub(crate) fn unlock_and_wake<G>(self, guard: G, task: &Task) {
        if cfg!(CONFIG_PREEMPT_RT) {
            // There, a spinlock is not to be unlocked with preemption off.
            return self.wake(task, true);
        }
        // SAFETY: It is undone below, and nothing between sleeps.
        unsafe { bindings::rb_shim_preempt_disable() };
        drop(guard);
        self.wake(task, true);
        // SAFETY: Undoes the above.
        unsafe { bindings::rb_shim_preempt_enable() };
    }
}
