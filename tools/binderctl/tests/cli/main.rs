// SPDX-License-Identifier: GPL-2.0

//! The program, on copies of logs.
//!
//! Of the samples, `c` is a copy of the C driver's files, and `ours` has the formats of rust_binder
//! 0.2. `farm` has today's, for two containers, and `phone` is a made-up bug report.

mod classic;
mod failures;
mod inputs;
mod manual;
mod names;
mod output;
mod support;
mod tenants;
mod waits;
