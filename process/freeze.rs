// SPDX-License-Identifier: GPL-2.0

//! `BINDER_FREEZE`: a process that is about to be stopped takes no synchronous calls.

use core::sync::atomic::Ordering::Relaxed;

use super::{Guard, Inner, Process};
use crate::{
    collections::{ensure, Verified},
    death::{self, Event},
    sys::{prelude::*, sync::CondVarTimeoutResult, wait::msecs_to_jiffies},
    thread::stack::CallState,
    transaction::{buffer::Stage, log::log_failed_freeze},
};

#[derive(Default)]
pub(crate) struct FreezeState {
    /// Counts the transactions that are queued, and the calls that a thread is handling.
    outstanding_txns: u32,
    /// Synchronous calls are refused. This is set already while `BINDER_FREEZE` waits.
    is_frozen: bool,
    /// A synchronous call has come since the process was frozen.
    sync_recv: bool,
    /// A oneway call has come since the process was frozen.
    async_recv: bool,
}

impl FreezeState {
    pub(crate) fn outstanding_txns(&self) -> u32 {
        self.outstanding_txns
    }

    pub(crate) fn sync_recv(&self) -> bool {
        self.sync_recv
    }

    pub(crate) fn async_recv(&self) -> bool {
        self.async_recv
    }

    /// Takes note of a call for `BINDER_GET_FROZEN_INFO`. Returns whether the process is frozen.
    pub(crate) fn note_call(&mut self, is_oneway: bool) -> bool {
        if self.is_frozen {
            self.async_recv |= is_oneway;
            self.sync_recv |= !is_oneway;
        }
        self.is_frozen
    }

    fn set_frozen(&mut self, is_frozen: bool) {
        self.is_frozen = is_frozen;
        self.sync_recv = false;
        self.async_recv = false;
    }
}

impl Process {
    /// Waits for the outstanding transactions to end, and fails with `EAGAIN` if one has not.
    pub(crate) fn freeze(self: &Arc<Self>, timeout_ms: u32) -> Result {
        let mut guard = self.lock();
        guard.freeze.set_frozen(true);
        let result = wait_for_transactions(&mut guard, msecs_to_jiffies(timeout_ms));
        // A thaw may have come while this waited.
        guard.freeze.is_frozen &= result.is_ok();
        self.is_frozen.store(guard.freeze.is_frozen, Relaxed);
        if result == Err(EAGAIN) {
            log_failed_freeze(&mut guard);
        }
        result.inspect(|()| death::notify_watchers(&mut guard, Event::Freeze))
    }

    pub(crate) fn thaw(self: &Arc<Self>) {
        let mut guard = self.lock();
        guard.freeze.set_frozen(false);
        self.is_frozen.store(false, Relaxed);
        death::notify_watchers(&mut guard, Event::Freeze);
    }

    /// Returns whether a `BINDER_FREEZE` has succeeded, which is what the watchers are told.
    ///
    /// `Relaxed` is enough for the reason that [`Self::is_dead`] gives for watchers.
    pub(crate) fn is_frozen(&self) -> bool {
        self.is_frozen.load(Relaxed)
    }
}

fn wait_for_transactions(guard: &mut Guard<'_>, mut jiffies: usize) -> Result {
    while guard.freeze.outstanding_txns != 0 && jiffies != 0 {
        jiffies = match guard.sleep_on_freeze_wait(jiffies) {
            CondVarTimeoutResult::Woken { jiffies } => jiffies,
            CondVarTimeoutResult::Timeout => 0,
            CondVarTimeoutResult::Signal { .. } => return Err(ERESTARTSYS),
        };
    }
    if guard.has_txns_pending(guard.process) {
        return Err(EAGAIN);
    }
    Ok(())
}

impl Inner {
    /// Returns whether a transaction is outstanding, or a thread waits for a reply.
    pub(crate) fn has_txns_pending(&self, process: &Process) -> bool {
        self.freeze.outstanding_txns != 0
            || self.calls.awaited() > process.unsent_calls.load(Relaxed)
    }

    /// Counts a transaction that is being queued.
    pub(crate) fn inc_outstanding_txns(&mut self) {
        self.freeze.outstanding_txns += 1;
    }

    /// Counts off a reply or oneway call that has been read, or a call that has been answered.
    pub(crate) fn dec_outstanding_txns(&mut self) {
        self.freeze.outstanding_txns -= 1;
        if self.freeze.is_frozen && self.freeze.outstanding_txns == 0 {
            self.wakeups.add_freeze_wait();
        }
    }

    pub(super) fn verify_outstanding_txns(&self) -> Verified {
        let buffers = &self.buffers;
        let queued = buffers
            .ids()
            .filter(|&id| buffers[id].stage == Stage::Queued);
        let calls = self.calls.incoming();
        let handled = calls
            .ids()
            .filter(|&id| matches!(calls[id].state, CallState::Handling(_)));
        let least = queued.count() + handled.count();
        // A thread that is sending a reply has removed its call's record already.
        let most = least + self.threads.len();
        ensure(
            (least..=most).contains(&(self.freeze.outstanding_txns as usize)),
            "queued transactions and handled calls are outstanding",
        )
    }
}
