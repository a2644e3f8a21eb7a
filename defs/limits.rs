// SPDX-License-Identifier: GPL-2.0

//! How much one process can make the driver hold. `docs/reliability.md` has the reasons.

use core::fmt;

/// The part of a mapping that can hold buffers.
pub(crate) const MAPPING_BYTES: usize = 4 << 20;

/// Something that there can only be so many of.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Limit {
    Threads,
    /// Nodes that were sent in calls, that no handle holds, and that wait for their owner to read
    /// `BR_DECREFS`.
    Nodes,
    /// Refs, counted for all processes of a thread group together.
    Handles,
    /// Death and freeze notifications, including those that are cleared but not yet read.
    Notifications,
    /// Completions that the threads of a process have not read.
    UnreadResults,
    /// Calls, sent or received, on one thread's stack.
    CallDepth,
    /// Calls that a process has made and that are not answered, even if their threads have gone.
    OpenCalls,
    /// Objects and array fds in one transaction.
    Objects,
}

impl Limit {
    pub(crate) const fn value(self) -> usize {
        match self {
            Self::CallDepth => 1 << 10,
            Self::Threads => 1 << 13,
            Self::UnreadResults | Self::OpenCalls | Self::Objects => 1 << 16,
            Self::Nodes | Self::Handles | Self::Notifications => 1 << 18,
        }
    }

    /// Fails unless there may be one more than `count`.
    pub(crate) fn check(self, count: usize) -> Result<(), Limit> {
        if count < self.value() {
            Ok(())
        } else {
            Err(self)
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Threads => "threads",
            Self::Nodes => "nodes",
            Self::Handles => "handles",
            Self::Notifications => "notices",
            Self::UnreadResults => "unread-results",
            Self::CallDepth => "call-depth",
            Self::OpenCalls => "open-calls",
            Self::Objects => "objects",
        })
    }
}
