// SPDX-License-Identifier: GPL-2.0

//! Processes that use the driver as libbinder does, and check all that they read against a model.

mod commands;
mod model;
mod process;
mod transactions;
mod world;
mod write_read;

pub use model::{Handle, Object, Watch, Watched};
pub use process::{Process, Role};
pub use transactions::{Handler, Item, Parcel, TIMEOUTS};
pub use world::World;
pub use write_read::{Flow, Gone, Thread};
