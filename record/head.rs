// SPDX-License-Identifier: GPL-2.0

//! The first bytes of a call that was slow or has failed.
//!
//! They usually name its interface. The driver does not look at them, and `binderctl` does. They
//! are private, so they are no part of any record's own text, which may go to the kernel log.

use core::fmt;

use crate::defs::{tf, Header, Kind};

/// This is enough for AIDL's header and a name of 87 characters.
const SIZE: usize = 192;

#[derive(Clone, Copy)]
pub(crate) struct Head {
    bytes: [u8; SIZE],
    len: usize,
}

impl Head {
    /// Has `read` copy the start of a transaction's `data_size` bytes, and say whether it could.
    ///
    /// Nothing is kept of a reply, which names no interface, or if the sender has asked for
    /// `TF_CLEAR_BUF`.
    pub(crate) fn new(
        header: &Header,
        data_size: u64,
        read: impl FnOnce(&mut [u8]) -> bool,
    ) -> Self {
        let mut head = Self::default();
        let len = data_size.min(SIZE as u64) as usize;
        let may_keep = len != 0 && header.kind != Kind::Reply && header.flags & tf::CLEAR_BUF == 0;
        if may_keep && head.bytes.get_mut(..len).is_some_and(read) {
            head.len = len;
        }
        head
    }
}

impl Default for Head {
    fn default() -> Self {
        Self {
            bytes: [0; SIZE],
            len: 0,
        }
    }
}

/// Prints the field with a space before it, unless there are no bytes.
impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.len != 0 {
            f.write_str(" head=")?;
        }
        let mut bytes = self.bytes.iter().take(self.len);
        bytes.try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}
