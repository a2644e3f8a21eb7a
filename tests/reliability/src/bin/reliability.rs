// SPDX-License-Identifier: GPL-2.0

//! The cases that are for the `debug` kernel.

use binder_client::runner;
use binder_reliability::{injection, reloading, suspend};
use std::{process::ExitCode, time::Duration};

fn main() -> ExitCode {
    let reloading = reloading::tests().into_iter().map(runner::Test::uncounted);
    let tests = injection::tests().chain(suspend::tests()).chain(reloading);
    // Under KASAN and emulation, a hundred reloads take over ten minutes on a busy host.
    runner::run("reliability", tests.map(|test| test.timeout(Duration::from_secs(1500))))
}
