// SPDX-License-Identifier: GPL-2.0

//! What userspace can observe of a binder driver. Each case states its own expected values, and
//! passes on the C driver too unless it begins with `differs_from_c`.

mod cases;

use binder_client::runner::{self, Test};
use conformance::support;
use std::{panic, process::ExitCode};

fn main() -> ExitCode {
    runner::run("conformance", cases::all().map(prepare))
}

fn prepare(test: Test) -> Test {
    Test::new(test.name.trim_start_matches("cases::"), move || {
        // The peers of a thread that has panicked would wait for it until the time-out.
        panic::set_hook(Box::new(|cause| {
            eprintln!("{cause}");
            // SAFETY: Takes no pointer. The process group is this test's alone.
            unsafe { libc::kill(0, libc::SIGKILL) };
        }));
        (test.body)()
    })
}
