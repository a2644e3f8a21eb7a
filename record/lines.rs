// SPDX-License-Identifier: GPL-2.0

//! The records of transactions and failures, and how the logs spell them.

use core::fmt;

use crate::{
    allocator::Usage,
    defs::{br, name_of, names::ShortName, Header, Kind, Party, Pid},
    record::failure::TransactionError,
    sys::pid::TaskState,
};

/// A transaction as it was sent.
#[derive(Clone, Copy, Default)]
pub(crate) struct LogEntry {
    pub(crate) header: Header,
    pub(crate) to: Party,
    pub(crate) node: u32,
    pub(crate) handle: u32,
    pub(crate) data_size: u64,
    pub(crate) offsets_size: u32,
    /// The transaction was refused for this reason.
    pub(crate) error: Option<TransactionError>,
    pub(crate) context: ShortName<32>,
}

/// All that is known of a failure.
#[derive(Clone, Copy, Default)]
pub(crate) struct FailureRecord {
    pub(crate) entry: LogEntry,
    pub(crate) failed_at: u64,
    pub(crate) from_name: ShortName<16>,
    pub(crate) to_name: ShortName<16>,
    pub(crate) object: Option<u32>,
    pub(crate) space: Option<Space>,
    /// The same has failed this often before, for the first time at `first_failed_at`.
    pub(crate) repeats: u64,
    pub(crate) first_failed_at: u64,
}

impl FailureRecord {
    /// Returns whether one process has sent the same kind of transaction to the same place, with the same result.
    pub(super) fn is_repeated_by(&self, other: &Self) -> bool {
        let key = |Self { entry, .. }: &Self| {
            let Header {
                from, kind, code, ..
            } = entry.header;
            (
                from.pid,
                entry.to.pid,
                entry.node,
                code,
                kind,
                entry.error,
                entry.context.0,
            )
        };
        key(self) == key(other)
    }

    pub(super) fn pids(&mut self) -> impl Iterator<Item = &mut Pid> {
        let (from, to) = (&mut self.entry.header.from, &mut self.entry.to);
        let holders = self.space.iter_mut().flat_map(|space| &mut space.holders);
        let parties = [&mut from.pid, &mut from.tid, &mut to.pid, &mut to.tid];
        Iterator::chain(parties.into_iter(), holders.map(|holder| &mut holder.pid))
    }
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
    pub(crate) task_state: Option<TaskState>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Holder {
    pub(crate) pid: Pid,
    pub(crate) name: ShortName<16>,
    pub(crate) bytes: u32,
    pub(crate) buffers: u32,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Unfreed(pub(crate) Usage);

/// Prints the fields, each with a space before it, unless nothing is unfreed.
impl fmt::Display for Unfreed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Usage { buffers: 0, .. } => Ok(()),
            Usage { bytes, buffers } => {
                write!(f, " unfreed_bytes={bytes} unfreed_buffers={buffers}")
            }
        }
    }
}

/// The field that says why a party does not run, with a space before it. It is empty for
/// a party that runs.
pub(crate) struct NotRunning(pub(crate) &'static str, pub(crate) Option<TaskState>);

impl fmt::Display for NotRunning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(_, None) => Ok(()),
            Self(role, task_state) => write!(f, " {role}_state={}", state_name(task_state)),
        }
    }
}

pub(crate) fn state_name(task_state: Option<TaskState>) -> &'static str {
    match task_state {
        None => "running",
        Some(TaskState::Frozen) => "frozen",
        Some(TaskState::Stopped) => "stopped",
    }
}

struct Seconds(u64);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let micros = self.0 / 1000;
        write!(f, "{}.{:06}", micros / 1_000_000, micros % 1_000_000)
    }
}

/// Prints a line of `transaction_log`. Its `l` is a line of the C driver's source, and here always 0.
impl fmt::Display for LogEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            header:
                Header {
                    debug_id: id,
                    from,
                    kind,
                    ..
                },
            to,
            context,
            node,
            ..
        } = self;
        let kind = match kind {
            Kind::Call => "call ",
            Kind::Oneway => "async",
            Kind::Reply => "reply",
        };
        let [handle, data, offsets, code] = [
            self.handle,
            self.data_size as u32,
            self.offsets_size,
            self.error.map_or(0, TransactionError::return_code),
        ]
        .map(|figure| figure as i32);
        let errno = self.error.map_or(0, TransactionError::errno);
        write!(
            f,
            "{id}: {kind} from {from} to {to} context {context} node {node} "
        )?;
        write!(
            f,
            "handle {handle} size {data}:{offsets} ret {code}/{errno} l=0"
        )
    }
}

/// The fields that name a thread in a record: its role, such as `from`, and its process's name.
pub(crate) struct Named(
    pub(crate) &'static str,
    pub(crate) Party,
    pub(crate) ShortName<16>,
);

impl fmt::Display for Named {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(role, Party { pid, tid }, name) = self;
        write!(f, "{role}_pid={pid} {role}_tid={tid} {role}_name={name}")
    }
}

/// Prints a line of `failures`.
impl fmt::Display for FailureRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            entry,
            from_name,
            to_name,
            ..
        } = self;
        let LogEntry {
            header:
                Header {
                    debug_id: id,
                    from,
                    code,
                    ..
                },
            to,
            context,
            node,
            ..
        } = entry;
        let kind = match entry.header.kind {
            Kind::Call => "call",
            Kind::Oneway => "oneway",
            Kind::Reply => "reply",
        };
        let time = Seconds(self.failed_at);
        write!(f, "time={time} id={id} kind={kind} context={context} ")?;
        let (from, to) = (Named("from", *from, *from_name), Named("to", *to, *to_name));
        write!(f, "{from} {to} ")?;
        write!(f, "node={node} code={code} size={}", entry.data_size)?;
        if let Some(error) = entry.error {
            let result = name_of(br::NAMES, error.return_code());
            write!(f, " result={result} errno={} {error}", -error.errno())?;
        }
        if let Some(object) = self.object {
            write!(f, " object={object}")?;
        }
        if let Some(space) = &self.space {
            write!(f, " {space}")?;
        }
        if self.repeats != 0 {
            let (count, first) = (self.repeats + 1, Seconds(self.first_failed_at));
            write!(f, " count={count} first_time={first}")?;
        }
        Ok(())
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
            task_state,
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
        write!(f, "{unfreed}{}", NotRunning("to", *task_state))
    }
}
