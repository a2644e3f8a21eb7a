// SPDX-License-Identifier: GPL-2.0

//! The binder driver that a kernel may have built in.

use kernel::error::to_result;

use super::{bindings, prelude::*};

/// This tells whether the built-in driver steps aside when asked, as Android's C driver does.
pub(crate) const CAN_STEP_ASIDE: bool = cfg!(any(HAVE_TRY_UNLOAD_BUILTIN, HAVE_UNLOAD_BINDER));

/// This tells whether the built-in driver has binderfs, and so makes no devices in `/dev`.
pub(crate) const HAS_BINDERFS: bool = cfg!(any(
    CONFIG_ANDROID_BINDER_IPC_RUST = "y",
    all(CONFIG_ANDROID_BINDER_IPC = "y", BUILTIN_IS_RUST_ONLY),
    all(CONFIG_ANDROID_BINDER_IPC = "y", CONFIG_ANDROID_BINDERFS)
));

/// This function starts the built-in driver, and `initcall_blacklist=` can skip it.
pub(crate) const INITCALL: Option<&str> = if !cfg!(any(
    CONFIG_ANDROID_BINDER_IPC = "y",
    CONFIG_ANDROID_BINDER_IPC_RUST = "y"
)) {
    None
} else if cfg!(BUILTIN_IS_RUST_ONLY) {
    Some("__binder_init")
} else if cfg!(CONFIG_ANDROID_BINDER_IPC_RUST = "y") {
    Some("__rust_binder_init")
} else {
    Some("binder_init")
};

/// Frees the built-in driver's names in the VFS, debugfs and netlink, if it [`CAN_STEP_ASIDE`].
///
/// That driver never comes back, so from then on this module cannot be unloaded.
///
/// This fails with `EPERM` if that is the chosen driver and with `EBUSY` if it is in use, or with
/// `EINVAL` on kernels that do not tell which.
pub(crate) fn take_over() -> Result {
    // SAFETY: It takes its own lock.
    to_result(unsafe { bindings::rb_shim_take_over() })
}

/// Leaves the names of the trace events to the built-in driver, where the kernel can do that.
///
/// If it can, this module cannot be unloaded any more.
pub(crate) fn yield_trace_events() {
    // SAFETY: It takes its own locks.
    unsafe { bindings::rb_shim_yield_trace_events() };
}
