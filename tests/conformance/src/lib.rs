// SPDX-License-Identifier: GPL-2.0

//! The vocabulary of the conformance cases, for other suites to speak.

pub mod support;
