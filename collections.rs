// SPDX-License-Identifier: GPL-2.0

//! The containers that a process keeps its objects in.
//!
//! Each kind of object lives in a [`Slab`], and objects name each other by [`Id`], not by pointer.
//! So one lock can guard them all in safe code. [`Tree`] and [`Lists`] link objects through fields
//! of their own, as the kernel's `rb_node` and `list_head` do, so linking can never fail.

mod id;
mod list;
mod map;
mod slab;
mod small_vec;
mod tree;

pub(crate) use id::{Id, TaggedId};
pub(crate) use list::{Links, Lists};
pub(crate) use map::{Entry, Map};
pub(crate) use slab::{GrowRequest, Reservation, Slab};
pub(crate) use small_vec::SmallVec;
pub(crate) use tree::{InTree, Tree, TreeNode};

/// The result of a consistency check. The error is the invariant that does not hold.
pub(crate) type Verified = Result<(), &'static str>;

/// Fails with `invariant` unless it `holds`.
pub(crate) fn ensure(holds: bool, invariant: &'static str) -> Verified {
    holds.then_some(()).ok_or(invariant)
}
