// SPDX-License-Identifier: GPL-2.0

//! Names and capabilities of tasks.

pub(crate) use kernel::task::Task;
use kernel::task::{Kuid, Pid};

use super::{bindings, prelude::*};

/// Reads a field that other tasks may be writing, as `READ_ONCE` does.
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

pub(crate) fn same_thread_group(one: &Task, other: &Task) -> bool {
    field!(one, signal) == field!(other, signal)
}

/// It ends at the first 0. One that is being changed may be a mixture.
#[inline]
pub(crate) fn name(task: &Task) -> [u8; 16] {
    const { assert!(core::mem::offset_of!(bindings::task_struct, comm) % align_of::<u64>() == 0) };
    let task = task.as_ptr();
    // SAFETY: The task is alive.
    let name: *const [_; 16] = unsafe { &raw const (*task).comm };
    let words = name.cast::<u64>();
    let word = |number| {
        let word = words.wrapping_add(number);
        // SAFETY: The field holds two aligned words, and any bytes will do.
        unsafe { word.read_volatile() }.to_ne_bytes()
    };
    let mut name = [0; 16];
    name[..8].copy_from_slice(&word(0));
    name[8..].copy_from_slice(&word(1));
    name
}

/// What the initial pid namespace calls the current one's `pid`, or 0.
pub(crate) fn global_pid(pid: Pid) -> Pid {
    // SAFETY: No precondition.
    unsafe { bindings::rb_shim_global_pid(pid) }
}

/// What the current task's pid namespace calls the task's thread group, or 0.
#[inline]
pub(crate) fn visible_tgid(task: &Task) -> Pid {
    let own = field!(current!(), thread_pid);
    // SAFETY: A task that runs a system call has its `struct pid`, whose level never changes.
    let level = unsafe { (*own).level };
    if level == 0 && !field!(task, thread_pid).is_null() {
        return tgid(task);
    }
    task.tgid_nr_ns(None)
}

/// Reads a field of the current task's credentials.
macro_rules! own_credential {
    ($($name:ident).+) => {{
        let credentials = field!(current!(), cred);
        // SAFETY: Only the current task replaces its credentials, and they never change in place.
        unsafe { (*credentials).$($name).+ }
    }};
}

/// The number of the current task's effective `kuid_t`.
#[inline]
pub(crate) fn euid() -> u32 {
    own_credential!(euid.val)
}

/// The number of a `kuid_t` as the current task's user namespace sees it, or -1.
#[inline]
pub(crate) fn visible_uid(kuid: u32) -> u32 {
    if core::ptr::eq(own_credential!(user_ns), &raw const bindings::init_user_ns) {
        return kuid;
    }
    Kuid::from_raw(bindings::kuid_t { val: kuid }).into_uid_in_current_ns()
}

/// Whether the current task has `CAP_SYS_ADMIN` in the initial user namespace.
pub(crate) fn is_admin() -> bool {
    // SAFETY: No precondition.
    unsafe { bindings::rb_shim_is_admin() }
}

/// Whether the current task has a fatal signal.
pub(crate) fn fatal_signal_pending() -> bool {
    // SAFETY: No precondition.
    unsafe { bindings::rb_shim_fatal_signal_pending() }
}
