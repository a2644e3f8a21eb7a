// SPDX-License-Identifier: GPL-2.0

//! The helpers of the conformance cases, which other suites use too.

pub mod support;
