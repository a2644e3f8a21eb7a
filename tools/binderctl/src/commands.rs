// SPDX-License-Identifier: GPL-2.0

//! One module for each command.

mod advice;
pub mod calls;
pub mod doctor;
pub mod failures;
pub mod graph;
pub mod metrics;
pub mod show;
pub mod slow;
pub mod top;
pub mod waits;
