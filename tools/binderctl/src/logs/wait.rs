// SPDX-License-Identifier: GPL-2.0

//! What is held up: from `waits`, or as much of it as `transactions` tells.

mod classic;
mod deadlock;

use std::collections::HashSet;

use serde_json::{json, Value};

use super::{
    party::{Party, Pid},
    record::Record,
    transaction::{merge, Transaction},
    Logs,
};
use crate::{error::Result, name::Name};

#[derive(Default)]
pub struct Waits {
    pub calls: Vec<Call>,
    pub oneway: Vec<Oneway>,
    pub unfreed: Vec<Unfreed>,
    /// The processes that are known to have no looper on a device.
    pub without_pool: HashSet<(Pid, Name)>,
}

/// A synchronous call that has not been answered.
#[derive(Default)]
pub struct Call {
    pub transaction: Transaction,
    pub caller: Caller,
    pub is_queued: bool,
    pub is_starved: bool,
    pub is_deadlocked: bool,
    /// How long ago a thread read it.
    pub handling_ms: Option<u64>,
    /// The caller, who has its call, who has that one's, and so on. Only `waits` has this.
    pub chain: Vec<String>,
    /// The call that its handler waits for. The first release of the driver does not say.
    pub next_id: Option<u64>,
    /// How long ago the receiver was asked for a thread that has not come.
    pub spawn_ms: Option<u64>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Caller {
    #[default]
    Waiting,
    Gone,
    /// The file shows no thread that waits, but it may have been cut off.
    Unlisted,
}

/// The oneway calls to one node, of which only the first is let through.
pub struct Oneway {
    pub first: Transaction,
    pub state: OnewayState,
    /// How many calls are in the node's `async_todo` list.
    pub waiting: u64,
    /// How long ago a thread read the first call.
    pub handling_ms: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OnewayState {
    /// No thread has read the first call.
    Queued,
    /// The first call has been read, and its buffer has not been freed.
    Unfreed,
    /// The classic files do not print an unfreed call, so `first` is the first of those that wait.
    BehindUnfreed,
}

/// A process that has read much of its mapping, and not freed it.
pub struct Unfreed {
    pub context: Name,
    pub mount: Option<u32>,
    pub owner: Party,
    pub bytes: u64,
    pub buffers: u64,
    pub mapping: u64,
}

enum Wait {
    Call(Call),
    Oneway(Oneway),
    Unfreed(Unfreed),
}

impl Logs {
    pub fn waits(&self) -> Result<Waits> {
        let mut waits = self.unnamed_waits()?;
        self.name_waits(&mut waits);
        Ok(waits)
    }

    /// Returns only what the files say, without a look at any process.
    pub fn unnamed_waits(&self) -> Result<Waits> {
        let kinds = ["call", "abandoned", "oneway", "space"];
        let Some(all) = self.records("waits", &kinds, Wait::parse)? else {
            return self.classic_waits();
        };
        let mut waits = Waits::default();
        for wait in all {
            match wait {
                Wait::Call(call) => waits.calls.push(call),
                Wait::Oneway(oneway) => waits.oneway.push(oneway),
                Wait::Unfreed(unfreed) => waits.unfreed.push(unfreed),
            }
        }
        let processes = self.process_records()?.unwrap_or_default();
        let opens =
            processes.into_iter().map(|it| (it.loopers() == Some(0), (it.party.pid, it.context)));
        waits.note_pools(opens);
        Ok(waits)
    }
}

impl Waits {
    pub fn transactions(&self) -> impl Iterator<Item = &Transaction> {
        let calls = self.calls.iter().map(|call| &call.transaction);
        calls.chain(self.oneway.iter().map(|oneway| &oneway.first))
    }

    pub(super) fn transactions_mut(&mut self) -> impl Iterator<Item = &mut Transaction> {
        let calls = self.calls.iter_mut().map(|call| &mut call.transaction);
        calls.chain(self.oneway.iter_mut().map(|oneway| &mut oneway.first))
    }

    /// Takes each open of a device, with whether it has no looper.
    fn note_pools(&mut self, opens: impl Iterator<Item = (bool, (Pid, Name))>) {
        let (without, with): (Vec<_>, Vec<_>) = opens.partition(|open| open.0);
        self.without_pool.extend(without.into_iter().map(|open| open.1));
        with.iter().for_each(|open| _ = self.without_pool.remove(&open.1));
    }

    pub fn lacks_pool(&self, call: &Transaction) -> bool {
        call.to.pid != 0 && self.without_pool.contains(&(call.to.pid, call.context.clone()))
    }
}

impl Wait {
    fn parse(record: &Record<'_>) -> Option<Self> {
        let transaction = || Transaction::parse(record).filter(|call| call.age_ms.is_some());
        Some(match record.text("kind")? {
            kind @ ("call" | "abandoned") => Self::Call(Call {
                transaction: transaction()?,
                caller: if kind == "call" { Caller::Waiting } else { Caller::Gone },
                is_queued: record.text("state")? == "queued",
                is_starved: record.flag("starved")?,
                is_deadlocked: record.flag("deadlock")?,
                handling_ms: record.number("handling_ms"),
                chain: record.text("chain")?.split('>').map(String::from).collect(),
                next_id: record.number("next_id"),
                spawn_ms: record.number("spawn_ms"),
            }),
            "oneway" => Self::Oneway(Oneway {
                first: transaction()?,
                state: match record.text("state")? {
                    "unfreed" => OnewayState::Unfreed,
                    _ => OnewayState::Queued,
                },
                waiting: record.number("waiting")?,
                handling_ms: record.number("handling_ms"),
            }),
            _ => Self::Unfreed(Unfreed {
                context: record.name("context")?,
                mount: record.number("mount"),
                owner: record.party("to")?,
                bytes: record.number("unfreed_bytes")?,
                buffers: record.number("unfreed_buffers")?,
                mapping: record.number("mapping")?,
            }),
        })
    }
}

impl Call {
    /// Returns how long it has been where it is: in the queue, or in its handler.
    pub fn stay_ms(&self) -> Option<u64> {
        self.handling_ms.or(self.transaction.age_ms)
    }

    pub fn json(&self) -> Value {
        let caller = match self.caller {
            Caller::Waiting => "waiting",
            Caller::Gone => "gone",
            Caller::Unlisted => "unlisted",
        };
        let state = if self.is_queued { "queued" } else { "handling" };
        let more = json!({
            "state": state, "starved": self.is_starved, "deadlock": self.is_deadlocked,
            "caller": caller, "handling_ms": self.handling_ms,
        });
        merge(self.transaction.json(), more)
    }
}

impl Oneway {
    /// Returns how long the first call has been where it is: in the queue, or in its handler.
    pub fn stay_ms(&self) -> Option<u64> {
        self.handling_ms.or(self.first.age_ms)
    }

    /// Returns how many of the calls no thread has read.
    pub fn unread(&self) -> u64 {
        self.waiting.saturating_add((self.state == OnewayState::Queued).into())
    }

    pub fn json(&self) -> Value {
        let state = if self.state == OnewayState::Unfreed { "unfreed" } else { "queued" };
        merge(
            self.first.json(),
            json!({"state": state, "waiting": self.waiting, "handling_ms": self.handling_ms}),
        )
    }
}

impl Unfreed {
    pub fn json(&self) -> Value {
        json!({
            "context": self.context.json(), "mount": self.mount, "process": self.owner.json(),
            "bytes": self.bytes, "buffers": self.buffers, "mapping": self.mapping,
        })
    }
}
