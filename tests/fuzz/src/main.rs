// SPDX-License-Identifier: GPL-2.0

//! The fuzz target for the driver's parsers. `lab/fuzz` links it with libFuzzer, which has `main`.

#![no_main]

/// A failed check cannot unwind out of this, and so aborts, which libFuzzer reports.
///
/// # Safety
///
/// `data` must point to `size` bytes.
#[export_name = "LLVMFuzzerTestOneInput"]
unsafe extern "C" fn test_one_input(data: *const u8, size: usize) -> i32 {
    // SAFETY: The caller promises this.
    binder_rules::parsers::check(unsafe { std::slice::from_raw_parts(data, size) });
    0
}
