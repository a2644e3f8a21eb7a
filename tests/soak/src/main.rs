// SPDX-License-Identifier: GPL-2.0

//! Many processes exchange checked traffic while a [`supervisor`] kills, freezes, signals and unmaps
//! them, and a [`hog`] tries to push them over their memory limits. Any process that sees something
//! wrong panics, and that fails the run.

mod caller;
mod cgroup;
mod hog;
mod ipc;
mod manager;
mod notifications;
mod parcel;
mod shared;
mod supervisor;
mod waiting;
mod worker;

use binder_client::{counts::Counts, os};
use shared::shared;
use std::time::Duration;

fn main() {
    let arguments: Option<Vec<u64>> = std::env::args().skip(1).map(|it| it.parse().ok()).collect();
    let Some(&[seconds, seed]) = arguments.as_deref() else {
        eprintln!("usage: binder-soak SECONDS SEED");
        std::process::exit(2);
    };
    shared().fail_on_panic();

    let elapsed = supervisor::run(Duration::from_secs(seconds), seed);
    shared().check();
    if let Err(leak) = Counts(Default::default()).wait_for_return() {
        eprintln!("soak: {leak}");
        os::exit(1);
    }
    println!("soak: every object count is zero");
    println!("soak: totals of seed {seed} in {} s: {}", elapsed.as_secs(), shared().totals());
}
