// SPDX-License-Identifier: GPL-2.0

//! What has happened on each device since it was made, from `devices`.

use super::{record::Record, Logs};
use crate::{error::Result, name::Name};

pub struct Device {
    pub context: Name,
    pub mount: u32,
    pub calls: u64,
    pub slow_calls: u64,
    /// The count for each cause.
    pub failures: Vec<(Name, u64)>,
}

impl Logs {
    /// Returns nothing if there is no such file.
    pub fn devices(&self) -> Result<Option<Vec<Device>>> {
        self.records("devices", &[], Device::parse)
    }
}

impl Device {
    fn parse(record: &Record<'_>) -> Option<Self> {
        let failure = |(key, count): (&str, &str)| {
            let cause = key.strip_prefix("failed_")?.replace('_', "-");
            Some((Name::of_log(&cause), count.parse().ok()?))
        };
        Some(Self {
            context: record.name("context")?,
            mount: record.number("mount")?,
            calls: record.number("calls")?,
            slow_calls: record.number("slow_calls")?,
            failures: record.fields().filter_map(failure).collect(),
        })
    }
}
