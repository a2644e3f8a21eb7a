// SPDX-License-Identifier: GPL-2.0

//! What the driver has put on record.

use std::{collections::HashMap, fs};

/// A line of `failures`.
#[derive(Debug)]
pub struct Failure(HashMap<String, String>);

impl Failure {
    pub fn latest() -> Self {
        let failures = fs::read_to_string("/sys/kernel/debug/binder/failures").unwrap();
        let line = failures.lines().last().expect("no failure is on record");
        let fields = line.split(' ').filter_map(|field| field.split_once('='));
        Self(fields.map(|(key, value)| (key.into(), value.into())).collect())
    }

    #[track_caller]
    pub fn text(&self, key: &str) -> &str {
        self.0.get(key).unwrap_or_else(|| panic!("no {key} in {self:?}"))
    }

    #[track_caller]
    pub fn number(&self, key: &str) -> i32 {
        self.text(key).parse().unwrap()
    }
}

/// The kernel log since the last call.
pub fn take_kernel_log() -> String {
    let output = std::process::Command::new("dmesg").arg("-c").output().unwrap();
    assert!(output.status.success());
    String::from_utf8_lossy(&output.stdout).into()
}
