// SPDX-License-Identifier: GPL-2.0

//! What a checked build needs of the kernel.

use core::{
    fmt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use super::{bindings, prelude::*};

/// A checked build verifies this many table entries, on average, each time that a lock is dropped.
pub(crate) const STEPS_PER_UNLOCK: u32 = 1;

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
