// SPDX-License-Identifier: GPL-2.0

//! The driver when the kernel is against it: memory fails or runs out, the system sleeps, or the
//! module goes. `docs/reliability.md` says what these cases show.

pub mod charging;
pub mod holds;
pub mod injection;
pub mod isolation;
pub mod leftovers;
pub mod limits;
pub mod pages;
pub mod placement;
pub mod reloading;
pub mod suspend;

mod cgroup;
mod records;
mod setup;
