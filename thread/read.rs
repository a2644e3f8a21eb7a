// SPDX-License-Identifier: GPL-2.0

//! Turning work into `BR_` returns. This is C's `binder_thread_read`.

use core::{
    mem,
    ops::ControlFlow::{self, Break, Continue},
};

use super::{
    priority,
    stack::OutgoingId,
    todo::{CompletionId, CompletionKind, Work},
    wait::{wait_for_work, NoWork},
    ReadBuffer, ThreadId,
};
use crate::{
    death::{Event, NotificationId, Report},
    defs::{
        abi::{FrozenStateInfo, PtrCookie},
        br,
    },
    node::NodeId,
    process::{Guard, Inner},
    record::log,
    sys::{prelude::*, wait},
    transaction::deliver::{deliver, Delivery},
};

/// Waits for work, and puts the returns for it into `read_buffer`.
///
/// The caller drops the lock, copies the buffer out, and then finishes `delivery`.
#[inline(always)]
pub(crate) fn thread_read(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    read_buffer: &mut ReadBuffer,
    may_block: bool,
    delivery: &mut Delivery,
) -> Result {
    let result = loop {
        let do_proc_work = match wait_for_work(guard, thread, may_block, read_buffer) {
            Ok(do_proc_work) => do_proc_work,
            Err(NoWork::IdleTimeout) => {
                guard.read_finished(thread, read_buffer);
                break Ok(());
            }
            Err(NoWork::WouldBlock) => break Err(EAGAIN),
            Err(NoWork::Signal) => break Err(EINTR),
        };
        let flow = read_todo(guard, thread, do_proc_work, read_buffer, delivery);
        let reader = &mut guard.threads.table[thread];
        reader.update_process_todo();
        match flow {
            // Work may turn out to have nothing to say, and then the thread waits again.
            Ok(Continue(())) if read_buffer.is_blank() && !reader.looper_need_return => {}
            Ok(_) => {
                if reader.looper.is_looper() {
                    guard.request_looper(read_buffer);
                }
                break Ok(());
            }
            Err(error) => break Err(error),
        }
    };
    if guard.todo.has_process_work() {
        guard.wake_for_process_work();
    }
    priority::apply(guard, thread);
    result
}

/// Reads the thread's `todo`, and then the process's if `do_proc_work` is set.
///
/// Returns `Continue` if it has read all there is, and `Break` if something else ends the read.
#[inline(always)]
fn read_todo(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    do_proc_work: bool,
    read_buffer: &mut ReadBuffer,
    delivery: &mut Delivery,
) -> Result<ControlFlow<()>> {
    loop {
        let reader = &guard.threads[thread];
        if reader.has_deferred_complete {
            if !read_buffer.has_room() {
                return Ok(Break(()));
            }
            guard.read_deferred_complete(thread, read_buffer);
            continue;
        }
        let own_work = reader.first_work();
        let process_work = match own_work {
            None if do_proc_work => guard.next_process_work(guard.process.default_priority),
            _ => None,
        };
        let Some(work) = own_work.or(process_work.map(|next| next.work)) else {
            return Ok(Continue(()));
        };
        if !read_buffer.has_room() {
            return Ok(Break(()));
        }
        if read_buffer.needs_flush() {
            guard.unlocked(|| {
                wait::cond_resched();
                read_buffer.flush()
            })?;
            continue;
        }
        if let Some(next) = process_work {
            guard.take_process_work(next);
        }
        let mut flow = Continue(());
        // Each of these takes the work out of its list.
        match work {
            Work::Transaction(id) => flow = deliver(guard, thread, id, read_buffer, delivery),
            Work::Completion(id) => guard.read_completion(thread, id, read_buffer),
            Work::ReplyError(id) => guard.read_reply_error(id, read_buffer),
            Work::ReturnError(_) => guard.read_return_error(thread, read_buffer),
            Work::Node(id) => {
                guard.read_node_work(id, read_buffer);
                // Any number of nodes in a row may have nothing to say.
                guard.cond_resched_lock();
            }
            Work::Notification(id) => flow = guard.read_notification(id, read_buffer),
        }
        if flow.is_break() {
            return Ok(flow);
        }
    }
}

impl Inner {
    #[inline]
    fn read_completion(
        &mut self,
        thread: ThreadId,
        id: CompletionId,
        read_buffer: &mut ReadBuffer,
    ) {
        let code = match self.remove_completion(id) {
            CompletionKind::FailedReply => {
                self.threads.table[thread].has_unread_error = false;
                br::TRANSACTION_COMPLETE
            }
            CompletionKind::OnewaySpamSuspect if !self.threads.oneway_spam_detection_enabled => {
                br::TRANSACTION_COMPLETE
            }
            kind => kind.code(),
        };
        read_buffer.put_code(code, &mut self.counters);
    }

    fn read_deferred_complete(&mut self, thread: ThreadId, read_buffer: &mut ReadBuffer) {
        if mem::take(&mut self.threads.table[thread].has_deferred_complete) {
            read_buffer.put_code(br::TRANSACTION_COMPLETE, &mut self.counters);
        }
    }

    fn read_reply_error(&mut self, call: OutgoingId, read_buffer: &mut ReadBuffer) {
        self.dequeue(Work::ReplyError(call));
        let code = self.take_reply_error(call);
        read_buffer.put_code(code, &mut self.counters);
    }

    fn read_return_error(&mut self, thread: ThreadId, read_buffer: &mut ReadBuffer) {
        self.dequeue(Work::ReturnError(thread));
        let thread = &mut self.threads.table[thread];
        thread.has_unread_error = false;
        read_buffer.put_code(thread.return_error.code, &mut self.counters);
        if thread.return_error.code == br::ERROR {
            read_buffer.put(thread.return_error.errno.to_ne_bytes());
        }
    }

    /// Reads the `BR_INCREFS`, `BR_ACQUIRE`, `BR_RELEASE` and `BR_DECREFS` that are due for a node.
    fn read_node_work(&mut self, node: NodeId, read_buffer: &mut ReadBuffer) {
        self.dequeue(Work::Node(node));
        let (ptr, cookie) = self.nodes.ptr_and_cookie(node);
        self.nodes.update_owner(node, |code| {
            read_buffer.put_code(code, &mut self.counters);
            read_buffer.put(PtrCookie { ptr, cookie }.to_bytes());
        });
    }

    /// Reads a notification. A death or a freeze ends the read, because userspace may answer it
    /// with transactions.
    fn read_notification(
        &mut self,
        id: NotificationId,
        read_buffer: &mut ReadBuffer,
    ) -> ControlFlow<()> {
        self.dequeue(Work::Notification(id));
        let (report, cookie) = self.take_report(id);
        let (code, flow) = match report {
            Report::Dead => (br::DEAD_BINDER, Break(())),
            Report::Frozen(_) => (br::FROZEN_BINDER, Break(())),
            Report::Cleared(Event::Death) => (br::CLEAR_DEATH_NOTIFICATION_DONE, Continue(())),
            Report::Cleared(Event::Freeze) => (br::CLEAR_FREEZE_NOTIFICATION_DONE, Continue(())),
        };
        read_buffer.put_code(code, &mut self.counters);
        match report {
            Report::Frozen(is_frozen) => {
                let info = FrozenStateInfo {
                    cookie,
                    is_frozen: is_frozen.into(),
                    reserved: 0,
                };
                read_buffer.put(info.to_bytes());
            }
            Report::Dead | Report::Cleared(_) => read_buffer.put(cookie.to_ne_bytes()),
        }
        flow
    }

    /// Tells a thread that has been idle for too long to leave the pool.
    #[cold]
    fn read_finished(&mut self, thread: ThreadId, read_buffer: &mut ReadBuffer) {
        self.read_deferred_complete(thread, read_buffer);
        if !read_buffer.has_room() {
            return;
        }
        debug!(Threads, "{} has been idle for too long", log::current());
        let threads = &mut self.threads;
        threads.table[thread].looper.finish(&mut threads.pool);
        read_buffer.put_code(br::FINISHED, &mut self.counters);
    }
}
