// SPDX-License-Identifier: GPL-2.0

//! The helpers that the cases share.

pub mod halting;
pub mod injection;
pub mod logs;
pub mod netlink;
pub mod priority;
pub mod setup;
pub mod stall;
pub mod steps;
pub mod system;
pub mod tracing;
pub mod traffic;

pub use binder_client::os::{check, page_size, wait_until};
pub use binder_client::runner::skip;
pub use binder_client::{abi::*, Command::*, Return::*, *};
pub use libc::{EAGAIN, EBADF, EBUSY, EFAULT, EINTR, EINVAL, ENOSPC, EPERM, EPROTO, ESRCH};
pub use steps::{only_call, Steps};
pub use {injection::*, setup::*, system::*};
