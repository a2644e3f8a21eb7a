// SPDX-License-Identifier: GPL-2.0

//! The latest transactions, failures and slow calls, for the logs to show.

use super::{
    devices::DeviceList, failure_record::FailureRecord, folding::FoldingLog, head::Head,
    lines::LogEntry, ring::Ring, slow::SlowCalls,
};
use crate::sys::{
    self,
    heap::{self, NoMemory, Vec},
    netlink::Family,
    prelude::*,
};

/// How many lines the two transaction logs have.
const LOG_LINES: usize = 32;
const FAILURE_RECORDS: usize = 64;

/// This many calls can be between the freeing of their buffers and their ends, and keep their heads.
const SAVED_HEADS: usize = 32;

pub(crate) struct History {
    /// Each CPU has a ring, so that a call writes no shared cache line.
    sent: KVec<Ring<LogEntry, LOG_LINES>>,
    pub(crate) records: Records,
    /// This has the heads of calls that may still get a record, by their debug ids.
    saved_heads: Ring<(u32, Head), SAVED_HEADS>,
    pub(crate) reports: Family,
}

impl History {
    pub(crate) fn new() -> Result<Self> {
        let mut sent = KVec::new();
        for _ in 0..sys::cpu_count() {
            sent.push(Ring::new()?, GFP_KERNEL)?;
        }
        Ok(Self {
            sent,
            records: Records::new()?,
            saved_heads: Ring::new()?,
            reports: Family::new(b"binder", 1, b"report")?,
        })
    }

    #[inline]
    pub(crate) fn add_sent(&self, write: impl FnOnce(&mut LogEntry)) {
        // A thread that has just moved uses another CPU's ring, which does no harm.
        if let Some(ring) = self.sent.get(sys::current_cpu() as usize) {
            ring.push(write);
        }
    }

    /// Keeps the head of a call whose buffer is being freed, for a while.
    pub(crate) fn save_head(&self, debug_id: u32, head: Head) {
        self.saved_heads.push(|slot| *slot = (debug_id, head));
    }

    pub(crate) fn saved_head(&self, debug_id: u32) -> Option<Head> {
        self.saved_heads
            .find_map(|(id, head)| (*id == debug_id).then_some(*head))
    }

    /// Returns the latest entries of all CPUs, the oldest first.
    pub(crate) fn latest_sent(&self) -> Result<Vec<LogEntry>, NoMemory> {
        let mut latest = Vec::new();
        for ring in &self.sent {
            ring.copy_to(&mut latest, |&entry| entry)?;
            latest.sort_by_key(|entry| core::cmp::Reverse(entry.header.start_time));
            while latest.len() > LOG_LINES {
                latest.pop();
            }
        }
        latest.reverse();
        Ok(latest)
    }
}

/// The history of a mount with `stats=local`, from which no other mount can push a record out.
pub(crate) struct LocalHistory {
    sent: Ring<LogEntry, LOG_LINES>,
    pub(crate) records: Records,
}

impl LocalHistory {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let history = Self {
            sent: Ring::new()?,
            records: Records::new()?,
        };
        Ok(Arc::new(history, heap::flags())?)
    }

    pub(crate) fn add_sent(&self, write: impl FnOnce(&mut LogEntry)) {
        self.sent.push(write);
    }

    pub(crate) fn latest_sent(&self) -> Result<Vec<LogEntry>, NoMemory> {
        self.sent.copy(|&entry| entry)
    }
}

/// What the driver and each mount with `stats=local` keep alike.
pub(crate) struct Records {
    failed_sends: Ring<LogEntry, LOG_LINES>,
    pub(crate) failures: FoldingLog<FailureRecord, FAILURE_RECORDS>,
    pub(crate) slow_calls: SlowCalls,
    pub(crate) devices: Arc<DeviceList>,
}

impl Records {
    fn new() -> Result<Self> {
        Ok(Self {
            failed_sends: Ring::new()?,
            failures: FoldingLog::new()?,
            slow_calls: FoldingLog::new()?,
            devices: DeviceList::new()?,
        })
    }

    pub(crate) fn add_failed_send(&self, entry: &LogEntry) {
        self.failed_sends.push(|slot| *slot = *entry);
    }

    /// Returns the lines of `failed_transaction_log`, the oldest first.
    pub(crate) fn failed_sends(&self) -> Result<Vec<LogEntry>, NoMemory> {
        self.failed_sends.copy(|&entry| entry)
    }
}
