// SPDX-License-Identifier: GPL-2.0

//! How a task is scheduled. No setter checks a permission, and only [`set_policy`] may sleep.

use core::ptr;

use kernel::{cred::Credential, error::to_result};

use super::{
    bindings,
    prelude::*,
    task::{field, Task},
    zeroed,
};

/// Returns the policy, and the priority on the scheduler's scale without what a lock's waiters lend it.
pub(crate) fn priority(task: &Task) -> (u8, u8) {
    (field!(task, policy) as u8, field!(task, normal_prio) as u8)
}

/// Returns the nice value, which a real-time task keeps for when it is that no longer.
pub(crate) fn nice(task: &Task) -> i8 {
    (field!(task, static_prio) - 120) as i8
}

pub(crate) fn resets_on_fork(task: &Task) -> bool {
    // SAFETY: The task is alive.
    unsafe { bindings::rb_shim_resets_on_fork(task.as_ptr()) }
}

/// Returns the timer slack in nanoseconds.
///
/// A real-time policy sets it to 0, and the next policy to the task's default.
pub(crate) fn timer_slack(task: &Task) -> u64 {
    field!(task, timer_slack_ns)
}

/// Returns `RLIMIT_RTPRIO` and `RLIMIT_NICE`.
pub(crate) fn limits(task: &Task) -> (u64, u64) {
    let signal = field!(task, signal);
    let limit = |which: u32| {
        // SAFETY: The task keeps its `signal_struct`, in which a limit is a word that is written whole.
        let limit = unsafe { (&raw const (*signal).rlim[which as usize].rlim_cur).read_volatile() };
        limit as u64
    };
    (limit(bindings::RLIMIT_RTPRIO), limit(bindings::RLIMIT_NICE))
}

/// Whether a task has `CAP_SYS_NICE`, which lifts its [`limits`], and the security module lets it
/// use that.
///
/// The kernel exports no way to ask this of another task. So each task asks for itself, and the
/// answer counts for as long as it has the same credentials.
#[derive(Default)]
pub(crate) struct NiceCapability {
    /// This reference keeps other credentials from getting the same address.
    cred: Option<ARef<Credential>>,
    is_held: bool,
}

impl NiceCapability {
    /// Asks for the current task.
    pub(crate) fn of_current() -> Self {
        let cred = field!(current!(), cred);
        // SAFETY: Only the current task replaces its credentials, so they are alive here.
        let cred = unsafe { Credential::from_ptr(cred) };
        Self {
            cred: Some(cred.into()),
            // SAFETY: There is no precondition.
            is_held: unsafe { bindings::rb_shim_has_sys_nice() },
        }
    }

    /// Tells whether `task` still has the credentials for which this was asked.
    pub(crate) fn is_up_to_date(&self, task: &Task) -> bool {
        let asked = self.cred.as_deref().map_or(ptr::null(), ptr::from_ref);
        ptr::eq(asked.cast(), field!(task, cred))
    }

    pub(crate) fn is_held_by(&self, task: &Task) -> bool {
        self.is_held && self.is_up_to_date(task)
    }
}

/// Sets the nice value. One that is out of range changes nothing.
pub(crate) fn set_nice(task: &Task, nice: i8) {
    // SAFETY: The task is alive.
    unsafe { bindings::set_user_nice(task.as_ptr(), nice.into()) };
}

pub(crate) fn set_timer_slack(task: &Task, nanoseconds: u64) {
    // SAFETY: The task is alive. Any value is valid, and `prctl` too writes it without a lock.
    unsafe { (&raw mut (*task.as_ptr()).timer_slack_ns).write_volatile(nanoseconds) };
}

/// Sets the policy. May sleep.
///
/// This keeps the slice and the utilization clamps that the task has asked for. Only `SCHED_NORMAL` and
/// `SCHED_BATCH` take `nice`.
pub(crate) fn set_policy(
    task: &Task,
    policy: u8,
    real_time_priority: u32,
    nice: i8,
    resets_on_fork: bool,
) -> Result {
    let has_own_slice = field!(task, se.custom_slice) != 0;
    let attributes = bindings::sched_attr {
        size: size_of::<bindings::sched_attr>() as u32,
        sched_policy: policy.into(),
        sched_flags: u64::from(resets_on_fork) * u64::from(bindings::SCHED_FLAG_RESET_ON_FORK),
        // The system call clamps this before the part that is called here.
        sched_nice: nice.clamp(-20, 19).into(),
        sched_priority: real_time_priority,
        sched_runtime: u64::from(has_own_slice) * field!(task, se.slice),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };
    // SAFETY: The task is alive, and the scheduler checks the other attributes.
    to_result(unsafe { bindings::sched_setattr_nocheck(task.as_ptr(), &attributes) })
}
