// SPDX-License-Identifier: GPL-2.0

//! How much of a mapping is in use.

use crate::defs::names::ShortName;

/// What one sender's buffers hold of a mapping.
#[derive(Clone, Copy, Default)]
pub(crate) struct SenderUsage {
    /// The name is kept here because the buffers can outlive their sender.
    pub(crate) name: ShortName<16>,
    pub(crate) usage: UsageByKind,
}

/// The usage of some buffers, and of the oneway calls among them.
#[derive(Clone, Copy, Default)]
pub(crate) struct UsageByKind {
    pub(crate) all: Usage,
    pub(crate) oneway: Usage,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) bytes: u32,
    pub(crate) buffers: u32,
}

impl UsageByKind {
    pub(super) fn add(&mut self, bytes: u32, is_oneway: bool) {
        self.all.bytes += bytes;
        self.all.buffers += 1;
        if is_oneway {
            self.oneway.bytes += bytes;
            self.oneway.buffers += 1;
        }
    }

    pub(super) fn subtract(&mut self, bytes: u32, is_oneway: bool) {
        self.all.bytes -= bytes;
        self.all.buffers -= 1;
        if is_oneway {
            self.oneway.bytes -= bytes;
            self.oneway.buffers -= 1;
        }
    }
}
