// SPDX-License-Identifier: GPL-2.0

//! The records of transactions and failures, and how the logs spell them.

use core::fmt;

use crate::{
    allocator::Usage,
    defs::{br, name_of, names::ShortName, Header, Kind, Party, Pid},
    record::failure::Cause,
    sys::pid::TaskState,
};

/// A transaction as it was sent.
#[derive(Clone, Copy, Default)]
pub(crate) struct Entry {
    pub(crate) header: Header,
    pub(crate) to: Party,
    pub(crate) node: u32,
    pub(crate) handle: u32,
    pub(crate) data_size: u64,
    pub(crate) offsets_size: u32,
    /// Why it was refused.
    pub(crate) cause: Option<Cause>,
    pub(crate) context: ShortName<32>,
}

/// All that is known of a failure.
#[derive(Clone, Copy, Default)]
pub(crate) struct Explanation {
    pub(crate) entry: Entry,
    pub(crate) failed_at: u64,
    pub(crate) from_name: ShortName<16>,
    pub(crate) to_name: ShortName<16>,
    pub(crate) object: Option<u32>,
    pub(crate) space: Option<Space>,
    /// How often the same has failed before, and when it first did.
    pub(crate) repeats: u64,
    pub(crate) first_failed_at: u64,
}

impl Explanation {
    /// One process has sent the same kind of message to the same place, with the same result.
    pub(super) fn is_repeated_by(&self, other: &Self) -> bool {
        let essence = |Self { entry, .. }: &Self| {
            let Header {
                from, kind, code, ..
            } = entry.header;
            (
                from.pid,
                entry.to.pid,
                entry.node,
                code,
                kind,
                entry.cause,
                entry.context.0,
            )
        };
        essence(self) == essence(other)
    }

    pub(super) fn pids(&mut self) -> impl Iterator<Item = &mut Pid> {
        let (from, to) = (&mut self.entry.header.from, &mut self.entry.to);
        let holders = self.space.iter_mut().flat_map(|space| &mut space.holders);
        let parties = [&mut from.pid, &mut from.tid, &mut to.pid, &mut to.tid];
        Iterator::chain(parties.into_iter(), holders.map(|holder| &mut holder.pid))
    }
}

/// The receiver's mapping, when a message did not fit. All figures are bytes.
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
    pub(crate) halt: Option<TaskState>,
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

/// Its fields, each with a space before it. None if it is empty.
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

/// The field that says why a party does not run, with a space before it. None if it runs.
pub(crate) struct Halted(pub(crate) &'static str, pub(crate) Option<TaskState>);

impl fmt::Display for Halted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(_, None) => Ok(()),
            Self(role, halt) => write!(f, " {role}_state={}", word_for(halt)),
        }
    }
}

pub(crate) fn word_for(halt: Option<TaskState>) -> &'static str {
    match halt {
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

/// A line of `transaction_log`. Its `l` is a line of the C driver's source, and here always 0.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            header: Header { id, from, kind, .. },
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
            self.cause.map_or(0, Cause::return_code),
        ]
        .map(|figure| figure as i32);
        let errno = self.cause.map_or(0, Cause::errno);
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

/// A line of `failures`.
impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            entry,
            from_name,
            to_name,
            ..
        } = self;
        let Entry {
            header: Header { id, from, code, .. },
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
        if let Some(cause) = entry.cause {
            let result = name_of(br::NAMES, cause.return_code());
            write!(f, " result={result} errno={} {cause}", -cause.errno())?;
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
            halt,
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
        write!(f, "{unfreed}{}", Halted("to", *halt))
    }
}
