// SPDX-License-Identifier: GPL-2.0

//! The cases that are for a guest with two CPUs whose clock counts instructions.

use binder_client::runner;
use binder_reliability::placement;
use std::{process::ExitCode, thread, time::Duration};

fn main() -> ExitCode {
    // Work that is left from the boot would hold up the first case. Idle time is skipped.
    thread::sleep(Duration::from_secs(5));
    runner::run(
        "placement",
        placement::tests().into_iter().map(|test| test.timeout(Duration::from_secs(60))),
    )
}
