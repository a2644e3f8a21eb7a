// SPDX-License-Identifier: GPL-2.0

//! The links between the two records of a call, which are under the locks of two processes.

use core::mem;

use super::{CallResult, Incoming, IncomingId, Outgoing, OutgoingId, OutgoingState};
use crate::{
    defs::{br, ExtendedError, Pid},
    process::{free_if_unused, Guard, Process},
    record::{failure::TransactionError, head::Head},
    sys::{prelude::*, task, wait},
    transaction::log::head_of_call,
};

/// Names the [`Outgoing`] record of a call, in the process that has made it.
#[derive(Clone)]
pub(crate) struct CallRef {
    pub(crate) process: Arc<Process>,
    /// This is stale once the caller has read that the call has timed out.
    pub(crate) call: OutgoingId,
}

/// The duty to end a call. Each accepted call has one, and dropping it fails the call.
///
/// That takes the caller's lock, so it is never dropped under a process's lock.
#[derive(Default)]
pub(crate) struct Caller(Option<CallRef>);

/// Drops the lock, and runs `action` with that of the process that has received `call`.
///
/// Returns `None` if that process has no record of the call any more.
pub(super) fn with_receiver<R>(
    guard: &mut Guard<'_>,
    call: OutgoingId,
    action: impl FnOnce(&mut Guard<'_>, IncomingId) -> R,
) -> Option<R> {
    let driver = &guard.process.context.driver;
    let Outgoing {
        to_pid,
        to_serial,
        incoming,
        ..
    } = guard.calls.outgoing[call];
    guard.unlocked(|| {
        let (receiver, incoming) = driver.find(to_pid, to_serial).zip(incoming)?;
        let mut guard = receiver.lock();
        guard.calls.incoming.get(incoming)?;
        let result = action(&mut guard, incoming);
        free_if_unused(guard);
        Some(result)
    })
}

/// Fails a call that the locked process had accepted. This is C's `binder_send_failed_reply`.
#[cold]
pub(crate) fn fail_incoming(guard: &mut Guard<'_>, call: Incoming, error: TransactionError) {
    let head = head_of_call(guard, call.buffer, call.header.debug_id);
    fail_incoming_with_head(guard, call, error, &head);
}

/// Does what [`fail_incoming`] does, for a call whose buffer had `head` before it was freed.
pub(crate) fn fail_incoming_with_head(
    guard: &mut Guard<'_>,
    call: Incoming,
    error: TransactionError,
    head: &Head,
) {
    let process = guard.process;
    guard.unlocked(|| {
        process.log_failed_call(&call, error, head);
        call.caller.fail(error.return_code(), None);
    });
}

impl From<CallRef> for Caller {
    fn from(call: CallRef) -> Self {
        Self(Some(call))
    }
}

impl Caller {
    pub(crate) fn call_ref(&self) -> Option<&CallRef> {
        self.0.as_ref()
    }

    /// Gives up the duty, because the caller has its result.
    #[inline]
    pub(crate) fn ended(mut self) {
        drop(self.0.take());
        mem::forget(self);
    }

    /// Has the caller read the `BR_` code `code`, and gives it `detail` as its extended error.
    ///
    /// If the caller has exited, the call that it was handling fails in turn.
    #[cold]
    pub(crate) fn fail(mut self, code: u32, mut detail: Option<ExtendedError>) {
        while let Some(CallRef { process, call }) = self.0.take() {
            let mut guard = process.lock();
            match guard.calls.outgoing.get(call).map(|call| call.state) {
                Some(OutgoingState::Awaited(thread)) => {
                    return guard.end_outgoing(thread, call, CallResult::Error(code, detail));
                }
                // The call has timed out.
                Some(OutgoingState::Failed(_)) | None => return,
                Some(OutgoingState::Orphaned) => {}
            }
            let parent = guard.calls.outgoing.remove(call).parent;
            let parent = parent.map(|parent| guard.remove_incoming(parent));
            free_if_unused(guard);
            if let Some(mut parent) = parent {
                process.log_failed_call(&parent, TransactionError::Died, &Head::default());
                self.0 = parent.caller.0.take();
                detail = None;
                wait::cond_resched();
            }
        }
    }
}

impl Drop for Caller {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            mem::take(self).fail(br::DEAD_REPLY, None);
        }
    }
}

impl CallRef {
    /// Returns whether a thread still waits for the call.
    pub(crate) fn is_awaited(&self) -> bool {
        let guard = self.process.lock();
        guard.calls.waiting_thread(self.call).is_some()
    }

    /// Follows the chain of nested calls back from this one, to the first for which a thread of
    /// `process` waits. Returns that call, and the thread's tid.
    pub(crate) fn find_in_chain(
        mut self,
        process: &Arc<Process>,
    ) -> Result<Option<(OutgoingId, Pid)>, TransactionError> {
        loop {
            let guard = self.process.lock();
            let calls = &guard.calls;
            let thread = calls.waiting_thread(self.call);
            if let Some(thread) = thread.filter(|_| Arc::ptr_eq(&self.process, process)) {
                return Ok(Some((self.call, guard.threads[thread].tid)));
            }
            let Some(earlier) = calls.parent_caller(self.call) else {
                return Ok(None);
            };
            drop(guard);
            // A chain can be long, and a task that is being killed would not wait for the reply.
            if task::fatal_signal_pending() {
                return Err(TransactionError::Died);
            }
            self = earlier;
            wait::cond_resched();
        }
    }
}
