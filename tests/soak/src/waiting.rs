// SPDX-License-Identifier: GPL-2.0

//! Waiting for a condition.

use crate::shared::{shared, Counter};
use std::time::{Duration, Instant};
use std::{mem, thread};

/// Whatever takes this long has hung, even on a busy host.
pub const TIMEOUT: Duration = Duration::from_secs(180);

/// Sleeps longer than `os::wait_until` does, because many threads wait at once.
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(200));
    }
}

/// Waits until `obstacle` names none.
pub fn wait_or_fail(mut obstacle: impl FnMut() -> Option<String>) {
    let start = Instant::now();
    wait_until(|| {
        shared().check();
        let Some(obstacle) = obstacle() else { return true };
        assert!(start.elapsed() < TIMEOUT, "waited in vain for {obstacle}");
        false
    });
}

/// What a counter was, and since when.
#[derive(Clone, Copy)]
pub struct Progress(u64, Instant);

impl Progress {
    pub fn new() -> Self {
        Self(0, Instant::now())
    }

    pub fn goes_on(&mut self, counter: &Counter) -> bool {
        if mem::replace(&mut self.0, counter.get()) != self.0 {
            self.1 = Instant::now();
        }
        self.1.elapsed() < TIMEOUT
    }
}
