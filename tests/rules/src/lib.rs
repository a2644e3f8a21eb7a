// SPDX-License-Identifier: GPL-2.0

//! The driver's rules, compiled for the host from the very files that the module is built from.

// The driver's own lints and formatting apply to these, and only the driver uses all of them.
#[allow(dead_code, unused_imports, clippy::all)]
#[rustfmt::skip]
#[path = "../../.."]
mod driver {
    pub mod allocator;
    pub mod death { pub mod freeze; pub mod life; }
    pub mod defs;
    pub mod inspect { pub mod deadlock; }
    pub mod node { pub mod counts; }
    pub mod table;
    pub mod thread { pub mod giving_way; pub mod looper; }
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
