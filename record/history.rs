// SPDX-License-Identifier: GPL-2.0

//! The latest transactions and failures, for the logs to show.

use core::mem;

use super::{
    lines::{FailureRecord, LogEntry},
    ring::Ring,
};
use crate::{
    defs::Pid,
    sys::{
        self,
        heap::{self, NoMemory, Vec},
        netlink::Family,
        pid::PidRef,
        prelude::*,
    },
};

/// How many lines the two transaction logs have.
const LOG_LINES: usize = 32;
const FAILURE_RECORDS: usize = 64;

/// Has a reference for each of [`FailureRecord::pids`], so that they can be translated
/// after the tasks are gone.
type PidRefs = [Option<PidRef>; 7];

pub(crate) struct History {
    /// Each CPU has a ring, so that a call writes no shared cache line.
    sent: KVec<Ring<LogEntry, LOG_LINES>>,
    pub(crate) failures: Failures,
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
            failures: Failures::new()?,
            reports: Family::new(b"binder", 1, b"report")?,
        })
    }

    pub(crate) fn add_sent(&self, entry: &LogEntry) {
        // A thread that has just moved uses another CPU's ring, which does no harm.
        if let Some(ring) = self.sent.get(sys::current_cpu() as usize) {
            ring.push(entry);
        }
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
    pub(crate) failures: Failures,
}

impl LocalHistory {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let (sent, failures) = (Ring::new()?, Failures::new()?);
        Ok(Arc::new(Self { sent, failures }, heap::flags())?)
    }

    pub(crate) fn add_sent(&self, entry: &LogEntry) {
        self.sent.push(entry);
    }

    pub(crate) fn latest_sent(&self) -> Result<Vec<LogEntry>, NoMemory> {
        self.sent.copy(|&entry| entry)
    }
}

pub(crate) struct Failures {
    sends: Ring<LogEntry, LOG_LINES>,
    /// A record has [`PidRefs`] if a reader is to see the pids of its own namespace.
    records: Ring<(FailureRecord, Option<PidRefs>), FAILURE_RECORDS>,
}

impl Failures {
    fn new() -> Result<Self> {
        Ok(Self {
            sends: Ring::new()?,
            records: Ring::new()?,
        })
    }

    pub(crate) fn add_send(&self, entry: &LogEntry) {
        self.sends.push(entry);
    }

    /// Adds a record. One that repeats an earlier record replaces it, and takes over its count.
    pub(crate) fn add(&self, record: &mut FailureRecord) {
        self.insert(record, None);
    }

    /// Adds a record whose pids are translated for each reader's pid namespace.
    pub(crate) fn add_local(
        &self,
        record: &mut FailureRecord,
        find_pid: impl Fn(Pid) -> Option<PidRef>,
    ) {
        let mut pid_refs = PidRefs::default();
        for (pid_ref, &mut pid) in pid_refs.iter_mut().zip(record.pids()) {
            *pid_ref = find_pid(pid);
        }
        self.insert(record, Some(pid_refs));
    }

    /// The pids of the record that is replaced are dropped without the lock.
    fn insert(&self, new: &mut FailureRecord, mut pid_refs: Option<PidRefs>) {
        let like = *new;
        self.records.overwrite_like(
            |(old, _)| old.is_repeated_by(&like),
            |(old, old_pid_refs), is_repeat| {
                new.repeats = 0;
                new.first_failed_at = new.failed_at;
                if is_repeat {
                    new.repeats = old.repeats + 1;
                    new.first_failed_at = old.first_failed_at;
                }
                *old = *new;
                mem::swap(old_pid_refs, &mut pid_refs);
            },
        );
    }

    /// Returns the lines of `failed_transaction_log`, the oldest first.
    pub(crate) fn sends(&self) -> Result<Vec<LogEntry>, NoMemory> {
        self.sends.copy(|&entry| entry)
    }

    /// Returns the lines of `failures`, the oldest first.
    pub(crate) fn records(&self) -> Result<Vec<FailureRecord>, NoMemory> {
        self.records.copy(|(record, pid_refs)| {
            let mut record = *record;
            for (pid, pid_ref) in record.pids().zip(pid_refs.iter().flatten()) {
                *pid = pid_ref.as_ref().map_or(0, PidRef::vnr);
            }
            record
        })
    }
}
