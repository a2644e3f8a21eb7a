// SPDX-License-Identifier: GPL-2.0

//! The record of a send, and the fields that several logs have.

use core::fmt;

use crate::{
    allocator::Usage,
    defs::{names::ShortName, Header, Kind, Party},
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
        Some(TaskState::Exited) => "exited",
    }
}

pub(super) fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Call => "call",
        Kind::Oneway => "oneway",
        Kind::Reply => "reply",
    }
}

/// Prints nanoseconds as seconds.
pub(super) struct Seconds(pub(super) u64);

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
