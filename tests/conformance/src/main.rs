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
    let name = test.name.trim_start_matches("cases::").to_owned();
    // The C driver now and then leaks the node of a process that dies while a call is copied to it.
    let counted = support::is_ours() || !name.starts_with("exits::");
    let body = move || {
        // The peers of a thread that has panicked would wait for it until the time-out.
        panic::set_hook(Box::new(|cause| {
            eprintln!("{cause}");
            // SAFETY: Takes no pointer. The process group is this test's alone.
            unsafe { libc::kill(0, libc::SIGKILL) };
        }));
        (test.body)()
    };
    Test { counted, ..Test::new(name, body) }
}
