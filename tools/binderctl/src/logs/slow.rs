// SPDX-License-Identifier: GPL-2.0

//! The calls that took long, from `slow_calls`.

use serde_json::{json, Value};

use super::{
    record::Record,
    transaction::{merge, Transaction},
    Logs,
};
use crate::error::Result;

/// The slowest of the calls that one process has made to one method of one node.
pub struct SlowCall {
    /// When it ended, in seconds of `CLOCK_MONOTONIC`.
    pub time: f64,
    pub is_oneway: bool,
    pub transaction: Transaction,
    pub size: u64,
    pub queue_us: u64,
    pub handler_us: u64,
    /// How many such calls were slow, and when the first and the last ended.
    pub count: u64,
    pub first_time: f64,
    pub last_time: f64,
}

impl Logs {
    /// Returns the oldest first, without names that the driver does not know.
    pub fn slow_calls(&self) -> Result<Vec<SlowCall>> {
        let all = self.records("slow_calls", &["call", "oneway"], SlowCall::parse)?;
        all.ok_or(self.lacks("`slow_calls`, which rust_binder has since version 0.3"))
    }
}

impl SlowCall {
    fn parse(record: &Record<'_>) -> Option<Self> {
        let time = record.time("time")?;
        Some(Self {
            time,
            is_oneway: record.text("kind")? == "oneway",
            // With the mount, the figures before it are known to be whole.
            transaction: Transaction::parse(record).filter(|call| call.mount.is_some())?,
            size: record.number("size")?,
            queue_us: record.number("queue_us")?,
            handler_us: record.number("handler_us")?,
            count: record.number("count").unwrap_or(1),
            first_time: record.time("first_time").unwrap_or(time),
            last_time: record.time("last_time").unwrap_or(time),
        })
    }

    pub fn total_us(&self) -> u64 {
        self.queue_us.saturating_add(self.handler_us)
    }

    pub fn json(&self) -> Value {
        let more = json!({
            "time": self.time, "kind": if self.is_oneway { "oneway" } else { "call" },
            "size": self.size, "queue_us": self.queue_us, "handler_us": self.handler_us,
            "age_ms": self.total_us() / 1000, "count": self.count, "first_time": self.first_time,
            "last_time": self.last_time,
        });
        merge(self.transaction.json(), more)
    }
}
