// SPDX-License-Identifier: GPL-2.0

//! A process for a test of another word size to steer: see `Options::program`.

fn main() {
    binder_client::process::serve_standard_input()
}
