// SPDX-License-Identifier: GPL-2.0

//! The records of `failures`. `docs/debugging.md` has the format.

use core::fmt;

use super::{
    cause::Cause,
    failure::TransactionError,
    folding::Record,
    lines::{kind_name, LogEntry, Named, NotRunning, Seconds, Unfreed},
};
use crate::{
    allocator::Usage,
    defs::{br, name_of, names::ShortName, Party, Pid},
    sys::pid::TaskState,
};

/// All that is known of a failure.
#[derive(Clone, Copy, Default)]
pub(crate) struct FailureRecord {
    pub(crate) entry: LogEntry,
    pub(crate) event: Event,
    pub(crate) failed_at: u64,
    pub(crate) mount: u32,
    pub(crate) from_name: ShortName<16>,
    pub(crate) to_name: ShortName<16>,
    pub(crate) to_state: Option<TaskState>,
    pub(crate) object: Option<u32>,
    pub(crate) space: Option<Space>,
    /// The same has failed this often before, for the first time at `first_failed_at`.
    pub(crate) repeats: u64,
    pub(crate) first_failed_at: u64,
    /// Those failures were not all for the same node.
    pub(crate) has_several_nodes: bool,
}

/// Says what has failed.
#[derive(Clone, Copy, Default)]
pub(crate) enum Event {
    /// The entry's transaction has failed, with the entry's error.
    #[default]
    Transaction,
    /// The receiver has died with this many oneway calls unread. The entry has the oldest.
    DiedUnread(u32),
    /// `BINDER_FREEZE` has failed. The entry has the transaction that is in the way, but its parties
    /// are whoever asked for the freeze and the process that was to be frozen.
    Freeze {
        obstacle: Obstacle,
        /// This is the transaction's other party.
        peer: Party,
        peer_name: ShortName<16>,
    },
}

/// What keeps a process from being frozen.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Obstacle {
    IncomingCall,
    OutgoingCall,
    UnreadOneway,
    UnreadReply,
}

/// The receiver's mapping, when a transaction did not fit. All figures are bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Space {
    pub(crate) needed: u64,
    pub(crate) mapping: u32,
    pub(crate) largest_gap: u32,
    pub(crate) oneway_free: u32,
    /// The senders that hold most of the space that was lacking, the largest first.
    pub(crate) holders: [Holder; 3],
    /// How much of that space the receiver has read and not freed.
    pub(crate) unfreed: Unfreed,
    /// How much of `unfreed` is in synchronous calls that it is still handling.
    pub(crate) handling: Usage,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Holder {
    pub(crate) pid: Pid,
    pub(crate) name: ShortName<16>,
    pub(crate) bytes: u32,
    pub(crate) buffers: u32,
}

impl FailureRecord {
    pub(crate) fn cause(&self) -> Cause {
        self.entry
            .error
            .map_or(Cause::Busy, TransactionError::cause)
    }

    /// Returns whether one process has sent the same kind of transaction to the same place, with the
    /// same result. If the receiver as a whole is the cause, any of its nodes is the same place.
    fn is_repeated_by(&self, other: &Self) -> bool {
        let key = |it: &Self| {
            let LogEntry {
                header,
                error,
                context,
                ..
            } = &it.entry;
            let node = Some(it.entry.node).filter(|_| !it.cause().is_for_all_nodes());
            (
                it.parties(),
                node,
                header.code,
                header.kind,
                *error,
                context.0,
                it.mount,
            )
        };
        let is_alike = match (self.event, other.event) {
            (Event::Transaction, Event::Transaction) => true,
            (
                Event::Freeze { obstacle, .. },
                Event::Freeze {
                    obstacle: other, ..
                },
            ) => obstacle == other,
            _ => false,
        };
        is_alike && key(self) == key(other)
    }

    /// Prints the fields from `result` to `detail`, each with a space before it.
    fn fmt_outcome(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = self.cause();
        match (self.event, self.entry.error) {
            (Event::Freeze { obstacle, .. }, _) => {
                let detail = match obstacle {
                    Obstacle::IncomingCall => "incoming-call",
                    Obstacle::OutgoingCall => "outgoing-call",
                    Obstacle::UnreadOneway => "unread-oneway",
                    Obstacle::UnreadReply => "unread-reply",
                };
                write!(f, " result=EAGAIN errno=11 cause={cause} detail={detail}")
            }
            (Event::DiedUnread(_), _) => {
                write!(
                    f,
                    " result=BR_DEAD_REPLY errno=0 cause={cause} detail=died-unread"
                )
            }
            (Event::Transaction, Some(error)) => {
                let result = name_of(br::NAMES, error.return_code());
                write!(f, " result={result} errno={} {error}", -error.errno())
            }
            (Event::Transaction, None) => Ok(()),
        }
    }
}

impl Record for FailureRecord {
    fn pids(&mut self) -> impl Iterator<Item = &mut Pid> {
        let peer = match &mut self.event {
            Event::Freeze { peer, .. } => Some(peer),
            Event::Transaction | Event::DiedUnread(_) => None,
        };
        let parties = [&mut self.entry.header.from, &mut self.entry.to];
        let parties = Iterator::chain(parties.into_iter(), peer);
        let holders = self.space.iter_mut().flat_map(|space| &mut space.holders);
        let pids = parties.flat_map(|party| [&mut party.pid, &mut party.tid]);
        Iterator::chain(pids, holders.map(|holder| &mut holder.pid))
    }

    fn parties(&self) -> [Pid; 2] {
        match self.event {
            Event::Freeze { peer, .. } => [peer.pid, self.entry.to.pid],
            Event::Transaction | Event::DiedUnread(_) => {
                [self.entry.header.from.pid, self.entry.to.pid]
            }
        }
    }

    fn choose_place<'a>(
        &self,
        mut others: impl Iterator<Item = &'a Self> + Clone,
    ) -> Option<usize> {
        others.position(|other| other.is_repeated_by(self))
    }

    fn fold(&mut self, old: &Self) -> bool {
        self.first_failed_at = self.failed_at;
        if old.is_repeated_by(self) {
            self.repeats = old.repeats + 1;
            self.first_failed_at = old.first_failed_at;
            self.has_several_nodes = old.has_several_nodes || old.entry.node != self.entry.node;
        }
        false
    }
}

impl fmt::Display for FailureRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let LogEntry {
            header,
            context,
            node,
            data_size,
            ..
        } = &self.entry;
        let time = Seconds(self.failed_at);
        let kind = match self.event {
            Event::Freeze { .. } => "freeze",
            Event::Transaction | Event::DiedUnread(_) => kind_name(header.kind),
        };
        write!(
            f,
            "time={time} id={} kind={kind} context={context} ",
            header.debug_id
        )?;
        let from = Named("from", header.from, self.from_name);
        let to = Named("to", self.entry.to, self.to_name);
        write!(
            f,
            "{from} {to} node={node} code={} size={data_size}",
            header.code
        )?;
        self.fmt_outcome(f)?;
        if let Some(object) = self.object {
            write!(f, " object={object}")?;
        }
        if let Some(space) = &self.space {
            write!(f, " {space}")?;
        }
        write!(f, "{}", NotRunning("to", self.to_state))?;
        if self.repeats != 0 {
            let first = Seconds(self.first_failed_at);
            write!(f, " count={} first_time={first}", self.repeats + 1)?;
        }
        if self.has_several_nodes {
            f.write_str(" several_nodes=1")?;
        }
        if let Some(space) = self.space.as_ref().filter(|it| it.unfreed.0.buffers != 0) {
            let Usage { bytes, buffers } = space.handling;
            write!(f, " handling_bytes={bytes} handling_buffers={buffers}")?;
        }
        match self.event {
            Event::Transaction => {}
            Event::DiedUnread(count) => write!(f, " unread={count}")?,
            Event::Freeze {
                peer, peer_name, ..
            } => {
                let age_ms = self.failed_at.saturating_sub(header.start_time) / 1_000_000;
                write!(f, " {} age_ms={age_ms}", Named("peer", peer, peer_name))?;
            }
        }
        write!(f, " mount={}", self.mount)
    }
}

impl fmt::Display for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            needed,
            mapping,
            largest_gap,
            oneway_free,
            holders,
            unfreed,
            ..
        } = self;
        write!(f, "needed={needed} mapping={mapping} ")?;
        write!(f, "largest_gap={largest_gap} oneway_free={oneway_free}")?;
        let holders = (1..).zip(holders.iter().filter(|holder| holder.bytes != 0));
        for (
            n,
            Holder {
                pid,
                name,
                bytes,
                buffers,
            },
        ) in holders
        {
            write!(f, " holder{n}_pid={pid} holder{n}_name={name}")?;
            write!(f, " holder{n}_bytes={bytes} holder{n}_buffers={buffers}")?;
        }
        write!(f, "{unfreed}")
    }
}
