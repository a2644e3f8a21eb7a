// SPDX-License-Identifier: GPL-2.0

//! Stands in for the driver's `sys::check`.

use std::cell::Cell;

thread_local! {
    /// While a test expects warnings, they are counted here and do not panic.
    static WARNINGS: Cell<Option<u32>> = const { Cell::new(None) };
}

pub fn count_step() {}

pub fn warn(what: std::fmt::Arguments<'_>) {
    let count = WARNINGS.get().unwrap_or_else(|| panic!("{what}"));
    WARNINGS.set(Some(count + 1));
}

/// Returns how many warnings `action` causes.
#[cfg(test)]
pub fn count_warnings(action: impl FnOnce()) -> u32 {
    WARNINGS.set(Some(0));
    action();
    WARNINGS.take().unwrap()
}
