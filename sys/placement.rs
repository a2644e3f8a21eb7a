// SPDX-License-Identifier: GPL-2.0

//! Keeping a synchronous wake-up on the waker's CPU.
//!
//! The sender of a synchronous call is about to sleep, and so is its handler after the reply.
//! Mainline's scheduler still moves the woken thread to an idle CPU, which costs an interrupt, an
//! exit from idle and cold caches. Android's schedulers keep it where it is if nothing else is
//! runnable there. `WF_CURRENT_CPU` asks mainline's for the same, within the thread's affinity.
//!
//! `placement.c` says where the flag's value comes from, and when the driver goes without it.

use super::{bindings, prelude::*};

/// Decides whether this machine has a use for the flag. Until then it is never given.
pub(crate) fn init() {
    // SAFETY: There is no precondition.
    unsafe { bindings::rb_shim_placement_init() };
}

/// Returns the flags to add to those of a synchronous wake-up: `WF_CURRENT_CPU`, or none.
///
/// The answer is about the current CPU, so preemption should stay off until the wake-up.
pub(crate) fn sync_wake_flags(only_if_alone: bool) -> c_int {
    // SAFETY: This may be called from any context.
    unsafe { bindings::rb_shim_sync_wake_flags(only_if_alone) }
}
