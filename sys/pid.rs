// SPDX-License-Identifier: GPL-2.0

//! Tasks by their numbers in the initial pid namespace, and as others see them.

use super::{
    bindings,
    task::{field, Task},
};

/// Why a task does not run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TaskState {
    Frozen,
    /// By a signal or a debugger.
    Stopped,
}

/// Nothing if it runs, or is gone.
pub(crate) fn task_state(number: i32) -> Option<TaskState> {
    // SAFETY: No precondition.
    match unsafe { bindings::rb_shim_run_state(number) } {
        bindings::RB_SHIM_FROZEN => Some(TaskState::Frozen),
        bindings::RB_SHIM_STOPPED => Some(TaskState::Stopped),
        _ => None,
    }
}

/// Names one task for good, and keeps only its `struct pid`. A task itself is a hundred times that.
pub(crate) struct PidRef(*mut bindings::pid);

// SAFETY: A `struct pid` is counted atomically, and belongs to no thread.
unsafe impl Send for PidRef {}

impl PidRef {
    pub(crate) fn of(task: &Task) -> Self {
        // SAFETY: The task is alive. The result is null, or a reference for us.
        Self(unsafe { bindings::get_task_pid(task.as_ptr(), bindings::pid_type_PIDTYPE_PID) })
    }

    /// A number that no other task has while this one's [`PidRef`] exists. A thread that calls
    /// `execve` takes over that of its leader.
    #[inline]
    pub(crate) fn key_of(task: &Task) -> usize {
        field!(task, thread_pid) as usize
    }

    pub(crate) fn has_exited(&self) -> bool {
        // SAFETY: The pointer is null, or our reference.
        unsafe { bindings::rb_shim_has_exited(self.0) }
    }
}

impl Drop for PidRef {
    fn drop(&mut self) {
        // SAFETY: The pointer is null, or our reference.
        unsafe { bindings::put_pid(self.0) };
    }
}

// SAFETY: The count of a `struct pid` is atomic, and its numbers never change.
unsafe impl Sync for PidRef {}

impl PidRef {
    /// Nothing if no task has the number.
    pub(crate) fn find(number: i32) -> Option<Self> {
        // SAFETY: No precondition. The result is null, or a reference for us.
        let pid = unsafe { bindings::rb_shim_get_pid(number) };
        (!pid.is_null()).then(|| Self(pid))
    }

    /// Its number in the current task's pid namespace, even after it has ended, or else 0.
    pub(crate) fn vnr(&self) -> i32 {
        // SAFETY: The pointer is null, or our reference.
        unsafe { bindings::pid_vnr(self.0) }
    }
}

impl Clone for PidRef {
    fn clone(&self) -> Self {
        // SAFETY: The pointer is null, or our reference. This takes another.
        unsafe { bindings::rb_shim_hold_pid(self.0) };
        Self(self.0)
    }
}
