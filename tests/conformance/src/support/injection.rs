// SPDX-License-Identifier: GPL-2.0

//! The kernel's fault injection.

use super::*;
use std::{fs, os::unix::fs::FileExt};

const FAILSLAB: &str = "/sys/kernel/debug/failslab";

/// `kvrealloc` tries twice, so a single fault would never fail it. Once `fail-nth` has struck, this
/// many slab allocations fail too. That is enough to cover the clean-up, and lets a page fault end.
const AFTERSHOCKS: &str = "16";

/// Also returns whether `operation` got as far as its `nth` allocation or copy.
pub fn with_failure<T>(nth: u32, operation: impl FnOnce() -> T) -> (T, bool) {
    if nth == 0 {
        return (operation(), false);
    }
    let [countdown, is_marked] = ["fail-nth", "make-it-fail"].map(|name| {
        let path = format!("/proc/thread-self/{name}");
        fs::File::options().read(true).write(true).open(path).unwrap()
    });
    let (text, mut left) = (nth.to_string(), [0; 1]);
    fs::write(format!("{FAILSLAB}/times"), AFTERSHOCKS).unwrap();
    is_marked.write_at(b"1", 0).unwrap();
    countdown.write_at(text.as_bytes(), 0).unwrap();
    let value = operation();
    // These two are copies as well. If either fails, the countdown is over.
    let has_struck = countdown.read_at(&mut left, 0).is_ok() && left == *b"0";
    let _ = countdown.write_at(b"0", 0);
    is_marked.write_at(b"0", 0).unwrap();
    (value, has_struck)
}

/// By default the kernel spares the allocations that may sleep, and logs a stack for each fault.
pub fn configure_injection() {
    requires("/proc/self/fail-nth", "fault injection");
    let settings = [
        ("failslab", &["verbose", "ignore-gfp-wait"][..]),
        ("fail_page_alloc", &["verbose", "ignore-gfp-wait", "ignore-gfp-highmem", "min-order"]),
        ("fail_usercopy", &["verbose"]),
    ];
    for (kind, names) in settings {
        for name in names {
            fs::write(format!("/sys/kernel/debug/{kind}/{name}"), "0").unwrap();
        }
    }
    fs::write(format!("{FAILSLAB}/task-filter"), "1").unwrap();
    fs::write(format!("{FAILSLAB}/probability"), "100").unwrap();
}
