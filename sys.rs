// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for what the `kernel` crate lacks.
//!
//! All `unsafe`, all C and every difference between kernels is here. None of it knows the binder
//! protocol. Once the module has loaded, no use of it from safe code can break memory safety.

#![allow(unsafe_code)]

pub(crate) use kernel::{macros::paste, uapi};
use prelude::*;

pub(crate) mod array_vec;
mod bindings;
pub(crate) mod builtin;
pub(crate) mod check;
mod compat;
pub(crate) mod debugfs;
pub(crate) mod file;
pub(crate) mod fs;
pub(crate) mod heap;
mod layout;
pub(crate) mod memcg;
pub(crate) mod minors;
pub(crate) mod misc;
pub(crate) mod netlink;
pub(crate) mod pages;
pub(crate) mod params;
pub(crate) mod percpu;
pub(crate) mod pid;
pub(crate) mod placement;
pub(crate) mod poll;
pub(crate) mod sched;
pub(crate) mod security;
pub(crate) mod shrinker;
pub(crate) mod sync;
pub(crate) mod task;
pub(crate) mod text;
pub(crate) mod trace;
pub(crate) mod user;
pub(crate) mod wait;
pub(crate) mod waking_guard;
pub(crate) mod workqueue;

/// The prelude has what nearly every file needs.
pub(crate) mod prelude {
    pub(crate) use kernel::{
        ffi::{c_char, c_int, c_long, c_uint, c_ulong, c_void},
        prelude::*,
        sync::Arc,
    };

    pub(crate) use crate::sys::compat::ARef;
}

/// Returns the time on the monotonic clock, in nanoseconds.
pub(crate) fn now() -> u64 {
    // SAFETY: This may be called from any context.
    unsafe { bindings::ktime_get() as u64 }
}

/// Returns the current CPU, which the task may have left by then.
pub(crate) fn current_cpu() -> u32 {
    // SAFETY: There is no precondition.
    unsafe { bindings::rb_shim_current_cpu() }
}

/// Returns one more than the highest number that a CPU can have.
pub(crate) fn cpu_count() -> u32 {
    // SAFETY: There is no precondition.
    unsafe { bindings::rb_shim_nr_cpu_ids() }
}

/// Tells whether the rate limit allows another line in the kernel log.
pub(crate) fn may_log() -> bool {
    // SAFETY: This may be called from any context.
    unsafe { bindings::rb_shim_may_log() }
}

/// Returns `EPROTO`, which not every kernel's crate has a name for.
pub(crate) fn eproto() -> Error {
    Error::from_errno(-(bindings::EPROTO as c_int))
}

/// Returns `EDQUOT`, which not every kernel's crate has a name for.
pub(crate) fn edquot() -> Error {
    Error::from_errno(-(bindings::EDQUOT as c_int))
}

/// Returns `ETIMEDOUT`, which not every kernel's crate has a name for.
pub(crate) fn etimedout() -> Error {
    Error::from_errno(-(bindings::ETIMEDOUT as c_int))
}

/// Turns a result into the 0 or negative errno that C expects.
pub(crate) fn errno(result: Result) -> c_int {
    result.err().map_or(0, Error::to_errno)
}

/// An `owner` field that has this value keeps the module loaded while its structure is in use.
const THIS_MODULE: *mut bindings::module = {
    #[allow(improper_ctypes)]
    extern "C" {
        static __this_module: kernel::types::Opaque<bindings::module>;
    }
    (&raw const __this_module).cast_mut().cast()
};

/// Returns a C structure in which every pointer is null and every number 0.
///
/// # Safety
///
/// That must be a valid `T`, as it is for whatever bindgen makes.
const unsafe fn zeroed<T>() -> T {
    // SAFETY: By the caller's promise.
    unsafe { core::mem::MaybeUninit::zeroed().assume_init() }
}
