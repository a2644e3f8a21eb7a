// SPDX-License-Identifier: GPL-2.0

//! Deciding whether a process's synchronous calls should stay on one CPU.
//!
//! That pays only if the handler goes back to sleep after its reply. One that works on would keep its
//! caller waiting for the CPU, while another CPU is idle. The driver cannot know that beforehand, so
//! it goes by what the process's handlers have done lately.
//!
//! A call also leaves a CPU on which other tasks are runnable, with one exception. A handler that has
//! inherited its caller's priority is preempted by that caller as it gives the priority back. It stays
//! runnable until it gets the CPU for a moment, and would drive each call that follows to another CPU.

use super::{priority, Thread, ThreadId};
use crate::{
    process::Guard,
    sys::{
        self,
        wait::{self, WakeKind},
    },
};

/// A handler works on if it asks for new work later than this after its reply.
const PROMPT_NS: u64 = 100_000;

/// After a handler has worked on, this many must be prompt in a row before calls are placed again.
const PROMPT_REPLIES_NEEDED: u8 = 64;

/// What the handlers of a process have done after their replies.
#[derive(Default)]
pub(crate) struct Placement {
    /// Calls stay on their CPU while this is 0.
    prompt_replies_needed: u8,
    /// This many handlers are giving a priority back, and the latest has begun that on this CPU.
    restoring: u32,
    restoring_cpu: u32,
}

impl Placement {
    /// Returns how to wake a handler of this process, or the caller to whom it replies.
    #[inline]
    pub(crate) fn sync_wake_kind(&self) -> WakeKind {
        if self.prompt_replies_needed != 0 {
            WakeKind::Sync
        } else if self.restoring != 0 && self.restoring_cpu == sys::current_cpu() {
            WakeKind::SyncOnThisCpu
        } else {
            WakeKind::SyncOnThisCpuIfAlone
        }
    }

    /// Takes note that a thread is in a read or in `poll`, which may end what followed its reply.
    #[inline]
    pub(super) fn note_wait(&mut self, thread: &mut Thread) {
        // A thread that has work of its own, such as the reply's completion, returns to userspace.
        if let Some(replied_at) = thread.replied_at.take_if(|_| !thread.process_todo) {
            self.prompt_replies_needed = match sys::now().saturating_sub(replied_at) {
                ..=PROMPT_NS => self.prompt_replies_needed.saturating_sub(1),
                _ => PROMPT_REPLIES_NEEDED,
            };
        }
    }
}

/// Applies the priority that the current thread gets back with its reply, if that is another.
#[inline]
pub(crate) fn restore_priority(guard: &mut Guard<'_>, thread: ThreadId) {
    if guard.threads[thread].has_pending_priority() {
        let placement = &mut guard.threads.placement;
        placement.restoring += 1;
        placement.restoring_cpu = sys::current_cpu();
        priority::apply(guard, thread);
        // The thread makes way for its caller here, on every kind of kernel.
        guard.unlocked(wait::cond_resched);
        guard.threads.placement.restoring -= 1;
        // The time for which the thread was preempted is not time in which it worked on.
        guard.threads.table[thread].replied_at = Some(sys::now());
    }
}
