// SPDX-License-Identifier: GPL-2.0

//! The cases that are for a guest with two CPUs whose clock counts instructions.

use binder_client::runner;
use binder_reliability::placement;
use std::{process::ExitCode, time::Duration};

fn main() -> ExitCode {
    runner::run(
        "placement",
        placement::tests().into_iter().map(|test| test.timeout(Duration::from_secs(60))),
    )
}
