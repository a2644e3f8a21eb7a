// SPDX-License-Identifier: GPL-2.0

//! The `kernel` crate's bindings, and what bindgen makes of `shims.h`.
//!
//! The generated file asserts that each of its structures has the layout that C gives it.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ptr_cast_constness,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    hidden_glob_reexports,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unknown_lints,
    unnecessary_transmutes,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

pub use kernel::bindings::*;
use kernel::ffi;

// Only pointers to these are needed, and not every kernel's crate has them.
type fc_log = ffi::c_void;
type genl_info = ffi::c_void;
type genl_ops = ffi::c_void;
type genl_small_ops = ffi::c_void;
type genl_split_ops = ffi::c_void;
type nla_policy = ffi::c_void;

#[repr(C)]
pub struct p_log {
    prefix: *const ffi::c_char,
    log: *mut fc_log,
}

include!(env!("RUST_BINDER_BINDINGS"));
