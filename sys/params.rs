// SPDX-License-Identifier: GPL-2.0

//! The module's parameters, which `params.c` declares.
//!
//! Each is read `Relaxed`, because it is a setting of its own and publishes no other data.

use core::{
    ptr, slice,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};

use super::{bindings, prelude::*};

pub(crate) fn devices() -> &'static [u8] {
    // SAFETY: It is a C string, which cannot be changed once the module runs, and is freed only
    // after the module's exit function.
    unsafe {
        let text = bindings::rb_param_devices;
        slice::from_raw_parts(text, bindings::strlen(text))
    }
}

pub(crate) fn misc_devices() -> bool {
    // SAFETY: It cannot be changed once the module runs.
    unsafe { bindings::rb_param_misc_devices }
}

pub(crate) fn allow_without_lsm_hooks() -> bool {
    // SAFETY: It cannot be changed once the module runs.
    unsafe { bindings::rb_param_allow_without_lsm_hooks }
}

macro_rules! numbers {
    ($($name:ident = $variable:ident,)*) => {$(
        pub(crate) fn $name() -> u32 {
            // SAFETY: The variable is a static word, which C writes whole.
            unsafe { AtomicU32::from_ptr(&raw mut bindings::$variable) }.load(Relaxed)
        }
    )*};
}

numbers! {
    debug_mask = rb_param_debug_mask,
    stop_on_user_error = rb_param_stop_on_user_error,
    idle_timeout_ms = rb_param_idle_timeout_ms,
    oneway_share = rb_param_oneway_share,
    slow_call_ms = rb_param_slow_call_ms,
}

pub(crate) fn local_logs() -> bool {
    // SAFETY: The variable is a static byte, which C sets only to 0 or 1.
    unsafe { AtomicBool::from_ptr(&raw mut bindings::rb_param_local_logs) }.load(Relaxed)
}

pub(crate) fn urgent_first() -> bool {
    // SAFETY: The variable is a static byte, which C sets only to 0 or 1.
    unsafe { AtomicBool::from_ptr(&raw mut bindings::rb_param_urgent_first) }.load(Relaxed)
}

/// Changes `stop_on_user_error` if it is `old`.
pub(crate) fn replace_stop_on_user_error(old: u32, new: u32) {
    // SAFETY: The variable is a static word, which C writes whole.
    let value = unsafe { AtomicU32::from_ptr(&raw mut bindings::rb_param_stop_on_user_error) };
    let _was_old = value.compare_exchange(old, new, Relaxed, Relaxed);
}

/// A listener hears when `stop_on_user_error` or `idle_timeout_ms` is written, and may sleep.
pub(crate) trait Listen: Send + Sync + 'static {
    fn parameter_changed(&self);
}

/// This keeps a listener registered.
///
/// Only the newest listener hears anything, and only until any listener is dropped.
pub(crate) struct Listener<T: Listen> {
    _target: Arc<T>,
}

impl<T: Listen> Listener<T> {
    pub(crate) fn register(target: Arc<T>) -> Self {
        let data = ptr::from_ref::<T>(&target).cast_mut().cast();
        // SAFETY: `target` is kept until the function has been taken out again.
        unsafe { bindings::rb_param_listen(Some(Self::changed), data) };
        Self { _target: target }
    }

    /// # Safety
    ///
    /// `target` must point to a `T`.
    unsafe extern "C" fn changed(target: *mut c_void) {
        // SAFETY: By the caller's promise.
        unsafe { &*target.cast::<T>() }.parameter_changed();
    }
}

impl<T: Listen> Drop for Listener<T> {
    fn drop(&mut self) {
        // SAFETY: It takes the lock that a running call of the listener holds.
        unsafe { bindings::rb_param_listen(None, ptr::null_mut()) };
    }
}
