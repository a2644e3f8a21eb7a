// SPDX-License-Identifier: GPL-2.0

//! What the driver remembers and says of its work. None of it knows a process.

#[macro_use]
pub(crate) mod log;

pub(crate) mod cause;
pub(crate) mod counters;
pub(crate) mod devices;
pub(crate) mod failure;
pub(crate) mod failure_record;
pub(crate) mod folding;
pub(crate) mod head;
pub(crate) mod history;
pub(crate) mod lines;
mod ring;
pub(crate) mod slow;
