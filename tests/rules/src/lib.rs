// SPDX-License-Identifier: GPL-2.0

//! The driver's plain data structures and checks, compiled for the host from the very files that the module is built from.

// The driver's own lints and formatting apply to these, and only the driver uses all of them.
#[allow(dead_code, unused_imports, clippy::all)]
#[rustfmt::skip]
#[path = "../../.."]
mod driver {
    pub mod allocator;
    pub mod death { pub mod state; }
    pub mod defs;
    pub mod debug { pub mod deadlock; }
    pub mod node { pub mod counts; }
    pub mod collections;
    pub mod thread { pub mod looper; }
}
use driver::*;

#[path = "."]
mod sys {
    #[rustfmt::skip]
    #[allow(dead_code)]
    #[path = "../../../sys/array_vec.rs"]
    pub mod array_vec;
    pub mod check;
    pub mod heap;
}

pub mod parsers;
#[cfg(test)]
mod properties;
