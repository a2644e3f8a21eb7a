// SPDX-License-Identifier: GPL-2.0

//! Names and capabilities of tasks.

pub(crate) use kernel::task::Task;
use kernel::task::{Kuid, Pid};

use super::{bindings, prelude::*};

/// Reads a field that other tasks may be writing, as `READ_ONCE` does.
///
/// `layout.c` must list the field.
macro_rules! field {
    ($task:expr, $($name:ident).+) => {{
        let task = $task.as_ptr();
        // SAFETY: The task is alive, and the field is a word that is written whole.
        unsafe { (&raw const (*task).$($name).+).read_volatile() }
    }};
}
pub(super) use field;

pub(crate) fn tgid(task: &Task) -> Pid {
    field!(task, tgid)
}

/// Returns the task's `comm`, which ends at the first 0. During a rename it may be a mixture.
pub(crate) fn name(task: &Task) -> [u8; 16] {
    const { assert!(core::mem::offset_of!(bindings::task_struct, comm) % align_of::<u64>() == 0) };
    let task = task.as_ptr();
    // SAFETY: The task is alive, the field is aligned as two words, and any bytes will do.
    let words = unsafe { (&raw const (*task).comm).cast::<[u64; 2]>().read_volatile() };
    let mut name = [0; 16];
    name[..8].copy_from_slice(&words[0].to_ne_bytes());
    name[8..].copy_from_slice(&words[1].to_ne_bytes());
    name
}

/// Translates a pid from the current task's namespace to the initial one, or to 0.
pub(crate) fn global_pid(pid: Pid) -> Pid {
    // SAFETY: There is no precondition.
    unsafe { bindings::rb_shim_global_pid(pid) }
}

/// Returns the number in the current task's effective `kuid_t`.
pub(crate) fn euid() -> u32 {
    let credentials = field!(current!(), cred);
    // SAFETY: Only the current task replaces its credentials, and they never change in place.
    unsafe { (*credentials).euid.val }
}

/// Translates the number in a `kuid_t` to the current task's user namespace, or to -1.
pub(crate) fn visible_uid(kuid: u32) -> u32 {
    Kuid::from_raw(bindings::kuid_t { val: kuid }).into_uid_in_current_ns()
}

/// Tells whether the current task has `CAP_SYS_ADMIN` in the initial user namespace.
pub(crate) fn is_admin() -> bool {
    // SAFETY: There is no precondition.
    unsafe { bindings::rb_shim_is_admin() }
}

/// Tells whether the current task is being killed.
pub(crate) fn fatal_signal_pending() -> bool {
    // SAFETY: There is no precondition.
    unsafe { bindings::rb_shim_fatal_signal_pending() }
}

/// Tells whether the current task can name every other task.
pub(crate) fn is_in_initial_pid_ns() -> bool {
    // SAFETY: There is no precondition.
    unsafe { bindings::rb_shim_is_in_initial_pid_ns() }
}
