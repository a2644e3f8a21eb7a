// SPDX-License-Identifier: GPL-2.0

//! Stops the build if Rust and C disagree on the layout of a kernel structure.
//!
//! The kernel builds its bindings without bindgen's layout tests, and bindgen does get layouts
//! wrong: without `CONFIG_SCHEDSTATS`, version 0.73.2 shifts most of `task_struct` by 48 bytes. The
//! driver would then write into the wrong fields. `layout.c` lists what is compared.

use core::mem::offset_of;

use super::bindings;

macro_rules! agree {
    ($in_rust:expr, $in_c:literal, $what:expr) => {
        const _: () = assert!(
            $in_rust == $in_c,
            concat!(
                "rust_binder: the kernel's Rust bindings and C disagree on ",
                $what,
                ", so the module would corrupt memory. Build the kernel, or run `make metadata`, ",
                "again from the same source and configuration with another version of bindgen"
            )
        );
    };
}

macro_rules! field {
    ($type:ident, $($name:ident).+, $offset:literal) => {
        agree!(
            offset_of!(bindings::$type, $($name).+),
            $offset,
            concat!("the offset of ", stringify!($type) $(, ".", stringify!($name))+)
        );
    };
}

macro_rules! size {
    ($type:ident, $size:literal) => {
        agree!(
            size_of::<bindings::$type>(),
            $size,
            concat!("the size of ", stringify!($type))
        );
    };
}

include!(env!("RUST_BINDER_LAYOUT"));
