// SPDX-License-Identifier: GPL-2.0

//! The latest transactions and failures, for the logs to show.

use core::mem;

use super::{
    lines::{Entry, Explanation},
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
const EXPLANATIONS: usize = 64;

/// One for each of [`Explanation::pids`], so that they can be translated after the tasks are gone.
type Cast = [Option<PidRef>; 7];

pub(crate) struct History {
    /// One for each CPU, so that a call writes no shared cache line.
    sent: KVec<Ring<Entry, LOG_LINES>>,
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

    #[inline(always)]
    pub(crate) fn note_sent(&self, write: impl FnOnce(&mut Entry)) {
        // A thread that has just moved uses another CPU's ring, which does no harm.
        if let Some(ring) = self.sent.get(sys::current_cpu() as usize) {
            ring.overwrite_oldest(write);
        }
    }

    /// The latest of all CPUs, oldest first.
    pub(crate) fn latest_sent(&self) -> Result<Vec<Entry>, NoMemory> {
        let mut latest = Vec::new();
        for ring in &self.sent {
            ring.copy_to(&mut latest, |&entry| entry)?;
            latest.sort_by_key(|entry| core::cmp::Reverse(entry.header.sent_at));
            while latest.len() > LOG_LINES {
                latest.pop();
            }
        }
        latest.reverse();
        Ok(latest)
    }
}

/// What a mount with `stats=local` has in place of the driver's, so that no other pushes it out.
pub(crate) struct LocalHistory {
    sent: Ring<Entry, LOG_LINES>,
    pub(crate) failures: Failures,
}

impl LocalHistory {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let (sent, failures) = (Ring::new()?, Failures::new()?);
        Ok(Arc::new(Self { sent, failures }, heap::flags())?)
    }

    pub(crate) fn note_sent(&self, write: impl FnOnce(&mut Entry)) {
        self.sent.overwrite_oldest(write);
    }

    pub(crate) fn latest_sent(&self) -> Result<Vec<Entry>, NoMemory> {
        self.sent.copy(|&entry| entry)
    }
}

pub(crate) struct Failures {
    sends: Ring<Entry, LOG_LINES>,
    /// With a cast, if the reader is to see its own pids.
    explanations: Ring<(Explanation, Option<Cast>), EXPLANATIONS>,
}

impl Failures {
    fn new() -> Result<Self> {
        Ok(Self {
            sends: Ring::new()?,
            explanations: Ring::new()?,
        })
    }

    pub(crate) fn note_send(&self, entry: &Entry) {
        self.sends.overwrite_oldest(|slot| *slot = *entry);
    }

    /// If it repeats a record, it takes that one's place and count, and becomes the newest.
    pub(crate) fn explain(&self, explanation: &mut Explanation) {
        self.add(explanation, None);
    }

    /// Likewise, for readers in any pid namespace.
    pub(crate) fn explain_locally(
        &self,
        explanation: &mut Explanation,
        identify: impl Fn(Pid) -> Option<PidRef>,
    ) {
        let mut cast = Cast::default();
        for (identity, &mut pid) in cast.iter_mut().zip(explanation.pids()) {
            *identity = identify(pid);
        }
        self.add(explanation, Some(cast));
    }

    /// The cast that is replaced is dropped without the lock.
    fn add(&self, new: &mut Explanation, mut cast: Option<Cast>) {
        let like = *new;
        self.explanations.overwrite_like(
            |(old, _)| old.is_repeated_by(&like),
            |(old, old_cast), is_repeat| {
                (new.repeats, new.first_failed_at) = match is_repeat {
                    true => (old.repeats + 1, old.first_failed_at),
                    false => (0, new.failed_at),
                };
                *old = *new;
                mem::swap(old_cast, &mut cast);
            },
        );
    }

    /// The oldest first, as are the explanations.
    pub(crate) fn sends(&self) -> Result<Vec<Entry>, NoMemory> {
        self.sends.copy(|&entry| entry)
    }

    pub(crate) fn explanations(&self) -> Result<Vec<Explanation>, NoMemory> {
        self.explanations.copy(|(explanation, cast)| {
            let mut explanation = *explanation;
            for (pid, identity) in explanation.pids().zip(cast.iter().flatten()) {
                *pid = identity.as_ref().map_or(0, PidRef::vnr);
            }
            explanation
        })
    }
}
