// SPDX-License-Identifier: GPL-2.0

//! Deciding whether a process's synchronous calls should stay on one CPU.
//!
//! That pays only if the handler goes back to sleep after its reply. One that works on would keep its
//! caller waiting for the CPU, while another CPU is idle. The driver cannot know that beforehand, so
//! it goes by what the process's handlers have done lately.

use super::{ThreadId, Threads};
use crate::sys::{self, wait::WakeKind};

/// A handler works on if it asks for new work later than this after its reply.
const PROMPT_NS: u64 = 100_000;

/// After a handler has worked on, this many must be prompt in a row before calls are placed again.
const PROMPT_REPLIES_NEEDED: u8 = 64;

impl Threads {
    /// Returns how to wake a handler of this process, or the caller to whom it replies.
    pub(crate) fn sync_wake_kind(&self) -> WakeKind {
        match self.prompt_replies_needed {
            0 => WakeKind::SyncOnThisCpu,
            _ => WakeKind::Sync,
        }
    }

    /// Takes note that a thread replies at the time `now`.
    pub(crate) fn note_reply(&mut self, thread: ThreadId, now: u64) {
        self.table[thread].replied_at = Some(now);
    }

    /// Takes note that a thread is in a read or in `poll`, which may end what followed its reply.
    #[inline(always)]
    pub(super) fn note_wait(&mut self, thread: ThreadId) {
        let thread = &mut self.table[thread];
        // A thread that has work of its own, such as the reply's completion, returns to userspace.
        if let Some(replied_at) = thread.replied_at.take_if(|_| !thread.process_todo) {
            self.prompt_replies_needed = match sys::now().saturating_sub(replied_at) {
                ..=PROMPT_NS => self.prompt_replies_needed.saturating_sub(1),
                _ => PROMPT_REPLIES_NEEDED,
            };
        }
    }
}
