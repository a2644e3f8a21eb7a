// SPDX-License-Identifier: GPL-2.0

//! What every record of a transaction starts with.

use core::fmt;

use super::{priority::Priority, Pid};

/// A thread of a process, as the logs name it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Party {
    pub(crate) pid: Pid,
    /// This is 0 for no thread in particular.
    pub(crate) tid: Pid,
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.pid, self.tid)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Kind {
    /// A synchronous call.
    #[default]
    Call,
    Oneway,
    Reply,
}

/// What is known of a transaction from its start. Each of its records has a copy.
#[derive(Clone, Copy, Default)]
pub(crate) struct Header {
    /// See [`super::clock::Clock`].
    pub(crate) start_time: u64,
    pub(crate) debug_id: u32,
    pub(crate) code: u32,
    pub(crate) flags: u32,
    pub(crate) from: Party,
    /// The sender had this priority.
    pub(crate) priority: Priority,
    pub(crate) kind: Kind,
}
