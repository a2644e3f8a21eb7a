// SPDX-License-Identifier: GPL-2.0

//! Waking a task, and letting others run.

use core::{
    mem::MaybeUninit,
    ptr,
    sync::atomic::{AtomicI32, Ordering::Relaxed},
};

use kernel::task::{Task, TASK_INTERRUPTIBLE};
pub(crate) use kernel::time::msecs_to_jiffies;

use super::{bindings, placement, prelude::*, zeroed};

/// The scheduler's `WF_SYNC`, which no public header has. It is `Relaxed` because [`init`] sets it
/// before any device exists, and because 0 would be a valid value too.
static WF_SYNC: AtomicI32 = AtomicI32::new(0);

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
    SyncOnThisCpuIfAlone,
    /// The woken task is to have the waker's CPU.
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

/// Wakes a task that is in `WakingGuard::sleep`, without the cost of a wait queue.
#[inline]
pub(crate) fn wake(task: &Task, kind: WakeKind) {
    let mut entry = MaybeUninit::<bindings::wait_queue_entry>::uninit();
    let entry = entry.as_mut_ptr();
    // SAFETY: The field is inside the entry.
    unsafe { (&raw mut (*entry).private).write(task.as_ptr().cast()) };
    let flags = match kind {
        WakeKind::Async => 0,
        WakeKind::Sync => WF_SYNC.load(Relaxed),
        _ => WF_SYNC.load(Relaxed) | placement::sync_wake_flags(kind != WakeKind::SyncOnThisCpu),
    };
    let mode = TASK_INTERRUPTIBLE as c_uint;
    // SAFETY: It reads only `private`, which is a live task, and every sleep in the kernel must
    // bear a wake-up that was not meant for it.
    unsafe { bindings::default_wake_function(entry, mode, flags, ptr::null_mut()) };
}
