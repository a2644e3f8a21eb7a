// SPDX-License-Identifier: GPL-2.0

//! What a checked build needs of the kernel.

use core::{
    fmt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use super::{bindings, prelude::*};

/// A checked build verifies this many table entries, on average, each time that a lock is dropped.
pub(crate) const STEPS_PER_UNLOCK: u32 = 1;

/// Counts one look into a table, in a checked build.
#[inline]
pub(crate) fn count_step() {
    if cfg!(debug_assertions) {
        // SAFETY: This may be called from any context.
        unsafe { bindings::rb_shim_count_step() };
    }
}

/// Returns the steps that this CPU has counted, and starts again at 0.
///
/// The count means something only while preemption is off, so it is always 0 on `PREEMPT_RT`.
#[inline]
pub(crate) fn take_steps() -> u32 {
    if !cfg!(debug_assertions) || cfg!(CONFIG_PREEMPT_RT) {
        return 0;
    }
    // SAFETY: This may be called from any context.
    unsafe { bindings::rb_shim_take_steps() }
}

/// Logs a `WARN` because the driver has broken a rule of its own, the first time only.
#[cold]
pub(crate) fn warn(what: fmt::Arguments<'_>) {
    // This is `Relaxed` because it guards no data.
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);

    if !HAS_WARNED.swap(true, Relaxed) {
        pr_err!("{}\n", what);
        // SAFETY: This may be called from any context.
        unsafe { bindings::rb_shim_warn() };
    }
}
