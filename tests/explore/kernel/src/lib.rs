// SPDX-License-Identifier: GPL-2.0

//! The driver's own files in a simulated kernel, whose threads run when the test says so.
//!
//! [`machine`] has the threads, `sys` stands in for the driver's `sys`, and [`Module`] and [`Open`]
//! are the system calls. Nothing else of the driver can be reached from outside.

mod entry_points;
pub mod machine;
// It has the real one's functions, whether or not the explorer's paths call them.
#[allow(dead_code)]
mod sys;

include!(concat!(env!("OUT_DIR"), "/driver/modules.rs"));

pub use entry_points::{Module, Open, PASSABLE_FD};

/// In place of `device/binderfs.rs`. Nothing is ever mounted.
mod no_binderfs {
    use crate::{process::mount::Mount, sys::prelude::Arc};

    pub(crate) struct Mounted {
        pub(crate) mount: Option<Arc<Mount>>,
        pub(crate) mount_id: u32,
    }
}
