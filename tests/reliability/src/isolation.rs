// SPDX-License-Identifier: GPL-2.0

//! No process can make another run its loops, or wait behind them.
//!
//! These cases need `ICOUNT=1`: one CPU, on which a nanosecond is an instruction. So every figure
//! here is a count of instructions, and the host's load changes none of them.

mod closing;
mod latency;
mod scaling;

use binder_client::runner::Test;
use conformance::support::*;

pub fn tests() -> impl Iterator<Item = Test> {
    [closing::tests, latency::tests, scaling::tests].into_iter().flat_map(|tests| tests())
}

fn clock(id: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    check(unsafe { libc::clock_gettime(id, &mut time) }).unwrap();
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// How many instructions the calling thread runs for `action`, in the kernel and outside it.
fn own_cost(action: impl FnOnce()) -> u64 {
    let start = clock(libc::CLOCK_THREAD_CPUTIME_ID);
    action();
    clock(libc::CLOCK_THREAD_CPUTIME_ID) - start
}

/// The median of several runs, which leaves out those that a timer's interrupt has fallen in.
fn median_of(mut measure: impl FnMut() -> u64) -> u64 {
    let mut costs = [(); 9].map(|()| measure());
    costs.sort();
    costs[costs.len() / 2]
}

/// Fails unless `loaded` is at most `percent` of `alone`.
#[track_caller]
fn assert_within(percent: u64, alone: u64, loaded: u64) {
    println!("{loaded} instructions, against {alone} without the load");
    assert!(alone != 0 && loaded * 100 <= alone * percent);
}
