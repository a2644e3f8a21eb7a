// SPDX-License-Identifier: GPL-2.0

//! The records of `slow_calls`. `docs/debugging.md` has the format.

use core::fmt;

use super::{
    folding::{FoldingLog, Record},
    lines::{kind_name, Named, Seconds},
};
use crate::defs::{names::ShortName, Header, Party, Pid};

const RECORDS: usize = 128;

/// A receiver that has this many records replaces its own oldest, and not another's.
const RECORDS_PER_RECEIVER: usize = RECORDS / 4;

pub(crate) type SlowCalls = FoldingLog<SlowCall, RECORDS>;

/// The slowest of the slow calls that one process has made to one node with one code.
#[derive(Clone, Copy, Default)]
pub(crate) struct SlowCall {
    pub(crate) header: Header,
    pub(crate) from_name: ShortName<16>,
    pub(crate) to: Party,
    pub(crate) to_name: ShortName<16>,
    pub(crate) context: ShortName<32>,
    pub(crate) mount: u32,
    pub(crate) node: u32,
    pub(crate) data_size: u32,
    pub(crate) received_at: u64,
    pub(crate) ended_at: u64,
    pub(crate) repeats: Repeats,
}

/// What is left of the calls that a record also stands for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Repeats {
    count: u64,
    first_ended_at: u64,
    last_ended_at: u64,
}

impl SlowCall {
    fn duration(&self) -> u64 {
        self.ended_at.saturating_sub(self.header.start_time)
    }

    fn is_repeated_by(&self, other: &Self) -> bool {
        let key = |it: &Self| (it.parties(), it.node, it.header.code, it.header.kind);
        key(self) == key(other)
    }
}

impl Record for SlowCall {
    fn pids(&mut self) -> impl Iterator<Item = &mut Pid> {
        let from = &mut self.header.from;
        [
            &mut from.pid,
            &mut from.tid,
            &mut self.to.pid,
            &mut self.to.tid,
        ]
        .into_iter()
    }

    fn parties(&self) -> [Pid; 2] {
        [self.header.from.pid, self.to.pid]
    }

    fn choose_place<'a>(&self, others: impl Iterator<Item = &'a Self> + Clone) -> Option<usize> {
        let mut own = others
            .enumerate()
            .filter(|(_, other)| other.to.pid == self.to.pid);
        let is_crowded = own.clone().count() >= RECORDS_PER_RECEIVER;
        let oldest = own
            .clone()
            .min_by_key(|(_, other)| other.repeats.last_ended_at);
        let repeated = own.find(|(_, other)| other.is_repeated_by(self));
        repeated
            .or(oldest.filter(|_| is_crowded))
            .map(|(place, _)| place)
    }

    fn fold(&mut self, old: &Self) -> bool {
        let is_repeat = old.is_repeated_by(self);
        let repeats = Repeats {
            count: if is_repeat { old.repeats.count + 1 } else { 0 },
            first_ended_at: if is_repeat {
                old.repeats.first_ended_at
            } else {
                self.ended_at
            },
            last_ended_at: self.ended_at,
        };
        let keeps_old = is_repeat && old.duration() > self.duration();
        if keeps_old {
            *self = *old;
        }
        self.repeats = repeats;
        keeps_old
    }
}

impl fmt::Display for SlowCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            header,
            context,
            node,
            data_size,
            repeats,
            ..
        } = self;
        let time = Seconds(self.ended_at);
        let kind = kind_name(header.kind);
        write!(
            f,
            "time={time} id={} kind={kind} context={context} ",
            header.debug_id
        )?;
        let from = Named("from", header.from, self.from_name);
        let to = Named("to", self.to, self.to_name);
        write!(
            f,
            "{from} {to} node={node} code={} size={data_size} ",
            header.code
        )?;
        let queue_us = self.received_at.saturating_sub(header.start_time) / 1000;
        let handler_us = self.ended_at.saturating_sub(self.received_at) / 1000;
        write!(f, "queue_us={queue_us} handler_us={handler_us}")?;
        if repeats.count != 0 {
            let first = Seconds(repeats.first_ended_at);
            let last = Seconds(repeats.last_ended_at);
            write!(
                f,
                " count={} first_time={first} last_time={last}",
                repeats.count + 1
            )?;
        }
        write!(f, " mount={}", self.mount)
    }
}
