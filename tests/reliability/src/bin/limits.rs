// SPDX-License-Identifier: GPL-2.0

//! The cases that are for a guest with little memory.

use binder_client::runner;
use binder_reliability::{charging, holds, leftovers, limits, pages};
use std::{process::ExitCode, time::Duration};

fn main() -> ExitCode {
    let tests = [limits::tests, holds::tests, charging::tests, leftovers::tests, pages::tests]
        .into_iter()
        .flat_map(|tests| tests());
    runner::run("limits", tests.map(|test| test.timeout(Duration::from_secs(300))))
}
