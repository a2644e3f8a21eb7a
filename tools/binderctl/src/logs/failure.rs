// SPDX-License-Identifier: GPL-2.0

//! What has failed: from `failures`, or as much of it as `failed_transaction_log` tells.

use serde_json::{json, Value};

use super::{
    classic::Line,
    copy::UNMARKED_LOG,
    party::{Party, RunState},
    record::Record,
    transaction::{merge, Transaction},
    Logs,
};
use crate::{error::Result, name::Name};

/// The numbers of `BR_DEAD_REPLY`, `BR_FAILED_REPLY` and `BR_FROZEN_REPLY`.
const RESULTS: [(&str, &str); 3] =
    [("29189", "BR_DEAD_REPLY"), ("29201", "BR_FAILED_REPLY"), ("29202", "BR_FROZEN_REPLY")];

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Kind {
    #[default]
    Call,
    Oneway,
    Reply,
    /// `BINDER_FREEZE` has failed. The node and the method are those of the call in its way.
    Freeze,
}

/// The driver's words are printable, and empty where it has none.
#[derive(Default)]
pub struct Failure {
    /// Seconds of `CLOCK_MONOTONIC`.
    pub time: Option<f64>,
    pub kind: Kind,
    pub transaction: Transaction,
    /// Only the classic log has the handle that was called.
    pub handle: Option<i64>,
    pub size: u64,
    pub result: String,
    pub errno: i32,
    pub cause: String,
    pub detail: String,
    pub limit: Option<u64>,
    pub object: Option<u64>,
    pub space: Option<Space>,
    /// How many oneway calls a receiver had not read when it died.
    pub unread: Option<u64>,
    /// The other party to the call that is in the way of a freeze.
    pub peer: Option<Party>,
    /// Who may hold the fd of a receiver that has exited.
    pub keepers: Vec<Party>,
    /// How often it has happened. The rest is about the last time.
    pub count: u64,
    /// Whether those times were for more than one node.
    pub has_several_nodes: bool,
}

/// The receiver's mapping, when a transaction did not fit.
pub struct Space {
    pub needed: u64,
    pub mapping: u64,
    pub largest_gap: u64,
    pub oneway_free: u64,
    pub holders: Vec<(Party, Usage)>,
    pub unfreed: Usage,
    /// The part of `unfreed` that is in calls which are being handled. Older drivers do not say.
    pub handling: Option<Usage>,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub bytes: u64,
    pub buffers: u64,
}

impl Logs {
    /// Returns the oldest first, without names that the driver does not know.
    pub fn failures(&self) -> Result<Vec<Failure>> {
        let kinds = Kind::ALL.map(Kind::word);
        if let Some(all) = self.records("failures", &kinds, Failure::parse)? {
            return Ok(all);
        }
        let name = "failed_transaction_log";
        let text = match (self.read(name)?, self.read(UNMARKED_LOG)?) {
            (Some(text), _) => text,
            (None, Some(text)) => {
                self.note_gap(
                    "These lines do not say whether they failed. They are failures if they are from \
                     `failed_transaction_log`, and need not be if they are from `transaction_log`.",
                );
                text
            }
            (None, None) => return Err(self.lacks("`failures` or `failed_transaction_log`")),
        };
        self.note(
            "There is no `failures` file, which only rust_binder has. Without it there are no \
             times, codes or holders of space, and a cause is at most an error number.",
        );
        let all: Vec<_> = super::lines(&text).map(Line::new).filter_map(Failure::classic).collect();
        self.note_skipped(name, super::lines(&text).count() - all.len(), "cut off or damaged");
        Ok(all)
    }

    pub fn name_failure(&self, failure: &mut Failure) {
        self.name_past(&mut failure.transaction, failure.time);
        let holders = failure.space.iter_mut().flat_map(|space| &mut space.holders);
        for party in holders.map(|holder| &mut holder.0).chain(&mut failure.peer) {
            self.identify_at(party, failure.time);
        }
        let Transaction { to, context, .. } = &mut failure.transaction;
        if failure.detail != "no-mapping" && failure.errno != libc::ESRCH {
            return;
        }
        // The logs list a process for as long as anyone has its file open.
        let mut processes = self.unnamed_processes().into_iter().flatten();
        if self.tasks().process(to.pid).has_exited && processes.any(|it| it.party.pid == to.pid) {
            to.state = RunState::Exited;
            failure.keepers = self.keepers(context);
        }
    }
}

impl Kind {
    const ALL: [Self; 4] = [Self::Call, Self::Oneway, Self::Reply, Self::Freeze];

    fn named(word: &str) -> Option<Self> {
        let word = if word == "async" { "oneway" } else { word };
        Self::ALL.into_iter().find(|kind| kind.word() == word)
    }

    fn word(self) -> &'static str {
        match self {
            Self::Call => "call",
            Self::Oneway => "oneway",
            Self::Reply => "reply",
            Self::Freeze => "freeze",
        }
    }
}

impl Failure {
    fn parse(record: &Record<'_>) -> Option<Self> {
        let word = |key| record.name(key).map(|word| word.to_string());
        Some(Self {
            time: Some(record.time("time")?),
            kind: Kind::named(record.text("kind")?)?,
            transaction: Transaction::parse(record)?,
            size: record.number("size")?,
            result: word("result")?,
            errno: record.number("errno")?,
            cause: word("cause")?,
            detail: word("detail")?,
            limit: record.number("limit"),
            object: record.number("object"),
            space: Space::parse(record),
            unread: record.number("unread"),
            peer: record.party("peer"),
            count: record.number("count").unwrap_or(1),
            has_several_nodes: record.flag("several_nodes") == Some(true),
            ..Self::default()
        })
    }

    fn classic(line: Line<'_>) -> Option<Self> {
        let (data, offsets) = line.after("size")?.split_once(':')?;
        offsets.parse::<i32>().ok()?;
        // Android 7's lines end with the size. In later ones, `l=` shows that the result is whole.
        let (result, errno) = match line.words().skip_while(|&word| word != "size").nth(2) {
            Some(_) => {
                line.words().find(|word| word.starts_with("l="))?;
                line.after("ret")?.split_once('/')?
            }
            None => ("", "0"),
        };
        let result = RESULTS.iter().find(|known| known.0 == result).map_or(result, |known| known.1);
        Some(Self {
            kind: Kind::named(line.words().nth(1)?)?,
            transaction: Transaction {
                id: line.words().next()?.parse::<i64>().ok()? as u32 as u64,
                context: Name::of_log(line.after("context").unwrap_or_default()),
                from: line.party("from")?,
                to: line.party("to")?,
                node: line.number("node")?,
                ..Transaction::default()
            },
            handle: line.number("handle"),
            size: data.parse::<i32>().ok()? as u32 as u64,
            result: Name::of_log(result).to_string(),
            errno: errno.parse::<i32>().ok()?.saturating_abs(),
            count: 1,
            ..Self::default()
        })
    }

    pub fn json(&self) -> Value {
        let known = |word: &str| (!word.is_empty()).then(|| word.to_owned());
        let more = json!({
            "time": self.time, "kind": self.kind.word(), "size": self.size, "result": self.result,
            "errno": self.errno, "cause": known(&self.cause), "detail": known(&self.detail),
            "limit": self.limit, "object": self.object, "count": self.count,
            "space": self.space.as_ref().map(Space::json), "unread": self.unread,
            "peer": self.peer.as_ref().map(Party::json), "several_nodes": self.has_several_nodes,
            "keepers": Vec::from_iter(self.keepers.iter().map(Party::json)),
        });
        merge(self.transaction.json(), more)
    }
}

impl Space {
    fn parse(record: &Record<'_>) -> Option<Self> {
        let holder = |rank| {
            let role = format!("holder{rank}");
            Some((record.party(&role)?, Usage::parse(record, &role)?))
        };
        Some(Self {
            needed: record.number("needed")?,
            mapping: record.number("mapping")?,
            largest_gap: record.number("largest_gap")?,
            oneway_free: record.number("oneway_free")?,
            holders: (1..).map_while(holder).collect(),
            unfreed: Usage::parse(record, "unfreed").unwrap_or_default(),
            handling: Usage::parse(record, "handling"),
        })
    }

    fn json(&self) -> Value {
        let holder = |(party, usage): &(Party, Usage)| json!({"process": party.json(), "bytes": usage.bytes, "buffers": usage.buffers});
        json!({
            "needed": self.needed, "mapping": self.mapping, "largest_gap": self.largest_gap,
            "oneway_free": self.oneway_free, "holders": Vec::from_iter(self.holders.iter().map(holder)),
            "unfreed_bytes": self.unfreed.bytes, "unfreed_buffers": self.unfreed.buffers,
            "handling_bytes": self.handling.map(|usage| usage.bytes),
            "handling_buffers": self.handling.map(|usage| usage.buffers),
        })
    }
}

impl Usage {
    fn parse(record: &Record<'_>, role: &str) -> Option<Self> {
        let number = |unit| record.number(&format!("{role}_{unit}"));
        Some(Self { bytes: number("bytes")?, buffers: number("buffers")? })
    }
}
