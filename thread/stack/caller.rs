// SPDX-License-Identifier: GPL-2.0

//! The way back from a call to whoever made it, which may lead through many processes.

use core::{mem, sync::atomic::Ordering::Relaxed};

use super::OutgoingId;
use crate::{
    defs::{br, ExtendedError, Pid},
    process::Process,
    record::failure::Cause,
    sys::{prelude::*, task, wait},
    thread::work::Work,
};

/// Where in its caller's process the record of a call is, or was.
#[derive(Clone, Copy)]
pub(crate) struct CallId {
    pub(crate) frame: OutgoingId,
    pub(crate) id: u32,
}

#[derive(Clone)]
pub(crate) struct CallLink {
    pub(crate) process: Arc<Process>,
    pub(crate) call: CallId,
}

/// A thread that waits for a call.
#[derive(Clone, Copy)]
pub(crate) struct Waiter {
    pub(crate) call: CallId,
    pub(crate) tid: Pid,
}

/// The duty to end a call. Each accepted call has one, and dropping it fails the call.
///
/// That takes the caller's lock, so it is never dropped under a process's lock.
#[derive(Default)]
pub(crate) struct Caller(Option<CallLink>);

impl Caller {
    pub(super) fn new(link: CallLink) -> Self {
        Self(Some(link))
    }

    #[inline]
    pub(crate) fn link(&self) -> Option<&CallLink> {
        self.0.as_ref()
    }

    /// For whoever has ended the call with `answer_call`.
    #[inline]
    pub(crate) fn discharge(mut self) {
        drop(self.0.take());
        mem::forget(self);
    }

    /// The caller reads `code`. If it has exited, the call that it was handling fails in turn.
    #[cold]
    pub(crate) fn fail(&mut self, code: u32, mut detail: Option<ExtendedError>) {
        while let Some(link) = self.0.take() {
            let mut process = link.process.lock();
            if let Some(thread) = process.waiting_thread(link.call) {
                let error = &mut process.threads.table[thread].extended_error;
                *error = detail.filter(|_| error.code == br::OK).unwrap_or(*error);
                process.answer_call(link.call.frame, thread, Work::Failure(code));
                return;
            }
            let below = process.remove_orphan(link.call.frame);
            process.unlock_and_bury();
            if let Some(mut call) = below {
                link.process.report_abandoned(&call, Cause::Died);
                (self.0, detail) = (call.caller.0.take(), None);
                wait::cond_resched();
            }
        }
    }
}

impl Drop for Caller {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            self.fail(br::DEAD_REPLY, None);
        }
    }
}

impl CallLink {
    /// Whether the caller is still there. Takes its lock only if one of its callers is not.
    pub(crate) fn is_awaited(&self) -> bool {
        !self.may_be_orphan() || self.process.lock().waiting_thread(self.call).is_some()
    }

    #[inline]
    pub(crate) fn may_be_orphan(&self) -> bool {
        self.process.unawaited.orphans.load(Relaxed) != 0
    }

    /// Follows the chain of calls back from this one, to the first that a thread of `process` is
    /// waiting for.
    pub(crate) fn find_waiter_in(
        mut self,
        process: &Arc<Process>,
    ) -> Result<Option<Waiter>, Cause> {
        loop {
            let caller = self.process.lock();
            let call = caller.calls.outgoing.get(self.call.frame);
            let Some(call) = call.filter(|call| call.header.id == self.call.id) else {
                return Ok(None);
            };
            if call.thread.is_some() && Arc::ptr_eq(&self.process, process) {
                let tid = call.header.from.tid;
                return Ok(Some(Waiter {
                    call: self.call,
                    tid,
                }));
            }
            let earlier = call
                .below
                .and_then(|below| caller.calls.incoming[below].caller.link());
            let Some(earlier) = earlier.cloned() else {
                return Ok(None);
            };
            drop(caller);
            // It would not be there for the answer.
            if task::fatal_signal_pending() {
                return Err(Cause::Died);
            }
            self = earlier;
            wait::cond_resched();
        }
    }
}
