// SPDX-License-Identifier: GPL-2.0

//! Waiting for a condition.

use crate::board::board;
use std::thread;
use std::time::{Duration, Instant};

/// Whatever takes this long has hung, even on a busy host.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Sleeps longer than `os::wait_until` does, because many threads wait at once.
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(200));
    }
}

/// Waits until `obstacle` names none.
pub fn patiently(mut obstacle: impl FnMut() -> Option<String>) {
    let start = Instant::now();
    wait_until(|| {
        board().check();
        let Some(obstacle) = obstacle() else { return true };
        assert!(start.elapsed() < PATIENCE, "waited in vain for {obstacle}");
        false
    });
}
