// SPDX-License-Identifier: GPL-2.0

//! References to a `struct pid`, and tasks by their numbers in the initial pid namespace.

use super::{
    bindings,
    task::{field, Task},
};

/// The reason why a task does not run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TaskState {
    /// A cgroup freezer holds the task.
    Frozen,
    /// A signal or a debugger has stopped the task.
    Stopped,
    /// Every thread has exited, and another process has the open file.
    Exited,
}

/// Tells why the task with this number does not run, or nothing if it runs or is gone.
pub(crate) fn task_state(number: i32) -> Option<TaskState> {
    // SAFETY: There is no precondition.
    match unsafe { bindings::rb_shim_task_state(number) } {
        bindings::RB_SHIM_FROZEN => Some(TaskState::Frozen),
        bindings::RB_SHIM_STOPPED => Some(TaskState::Stopped),
        _ => None,
    }
}

/// A reference to a `struct pid` names one task or thread group, even if its number is reused.
///
/// It does not keep the `task_struct`, which is a hundred times as large.
///
/// # Invariants
///
/// The pointer is null, or owns a reference.
#[derive(PartialEq)]
pub(crate) struct PidRef(*mut bindings::pid);

// SAFETY: A `struct pid` is counted atomically, and belongs to no thread.
unsafe impl Send for PidRef {}
// SAFETY: As above, and its numbers never change.
unsafe impl Sync for PidRef {}

impl PidRef {
    pub(crate) fn of(task: &Task) -> Self {
        // SAFETY: The task is alive. The result is null, or a reference for us.
        Self(unsafe { bindings::get_task_pid(task.as_ptr(), bindings::pid_type_PIDTYPE_PID) })
    }

    /// Names the task's thread group, which is also to name its leader.
    pub(crate) fn of_group(task: &Task) -> Self {
        // SAFETY: The task is alive. The result is null, or a reference for us.
        Self(unsafe { bindings::get_task_pid(task.as_ptr(), bindings::pid_type_PIDTYPE_TGID) })
    }

    /// Looks up the task that has this number in the initial pid namespace.
    pub(crate) fn find(number: i32) -> Option<Self> {
        // SAFETY: There is no precondition. The result is null, or a reference for us.
        let pid = unsafe { bindings::rb_shim_find_get_pid(number) };
        (!pid.is_null()).then(|| Self(pid))
    }

    /// Returns a number that no other task has while a [`PidRef`] to this one exists.
    ///
    /// A thread that calls `execve` takes over the number of its leader.
    pub(crate) fn key_of(task: &Task) -> usize {
        field!(task, thread_pid) as usize
    }

    /// Tells whether the task has begun to exit, or is gone.
    pub(crate) fn has_exited(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { bindings::rb_shim_has_exited(self.0) }
    }

    /// Tells whether every thread has exited, if this names a thread group.
    pub(crate) fn group_has_exited(&self) -> bool {
        // SAFETY: The pointer is null, or our reference.
        unsafe { bindings::rb_shim_group_has_exited(self.0) }
    }

    /// Tells whether this names the current task's thread group.
    pub(crate) fn is_current_group(&self) -> bool {
        // SAFETY: There is no precondition.
        self.0 == unsafe { bindings::rb_shim_current_tgid() }
    }

    /// Returns the number in the current task's pid namespace, even if the task is gone, or else 0.
    pub(crate) fn vnr(&self) -> i32 {
        // SAFETY: By the invariant.
        unsafe { bindings::pid_vnr(self.0) }
    }

    /// Returns [`Self::vnr`], or 0 once the task has been reaped and another may have its number.
    pub(crate) fn live_vnr(&self) -> i32 {
        // SAFETY: By the invariant.
        unsafe { bindings::rb_shim_live_vnr(self.0) }
    }

    /// Returns the task's `comm`, which ends at the first 0, unless the task has been reaped.
    pub(crate) fn name(&self) -> Option<[u8; 16]> {
        let mut name = [0; 16];
        // SAFETY: By the invariant, and the size is that of `name`.
        unsafe { bindings::rb_shim_pid_comm(self.0, name.as_mut_ptr(), name.len()) }.then_some(name)
    }
}

impl Clone for PidRef {
    fn clone(&self) -> Self {
        // SAFETY: By the invariant. This takes another reference.
        unsafe { bindings::rb_shim_get_pid(self.0) };
        Self(self.0)
    }
}

impl Drop for PidRef {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::put_pid(self.0) };
    }
}
