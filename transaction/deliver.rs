// SPDX-License-Identifier: GPL-2.0

//! Giving a transaction to the thread that reads it. This is the last part of C's
//! `binder_thread_read`.

use core::{
    mem,
    ops::ControlFlow::{self, Break, Continue},
};

use super::buffer::{self, Buffer, BufferId, HeldObject, Stage};
use crate::{
    collections::SmallVec,
    defs::{br, Kind, Party, Pid, TransactionData},
    process::{Guard, Inner, Process},
    record::{counters::Counters, failure::TransactionError},
    sys::{
        file::{File, FileDescriptorReservation, O_CLOEXEC},
        prelude::*,
        task, trace,
    },
    thread::{self, priority, stack, todo::Work, ReadBuffer, ThreadId},
};

/// Files that have fd numbers, but are not in the fd table yet. So they are installed all or none.
type ReservedFds = SmallVec<(FileDescriptorReservation, ARef<File>)>;

/// What is left to do for a transaction once the read buffer has been copied out, or could not be.
#[derive(Default)]
pub(crate) struct Delivery {
    /// This buffer counts as delivered already.
    buffer: Option<BufferId>,
    is_call: bool,
    fds: Option<ReservedFds>,
}

/// Puts the `BR_TRANSACTION` or `BR_REPLY` for a queued buffer into `read_buffer`.
///
/// That ends the read, so this returns `Continue` only for a call that could not be delivered.
#[inline]
pub(crate) fn deliver(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    id: BufferId,
    read_buffer: &mut ReadBuffer,
    delivery: &mut Delivery,
) -> ControlFlow<()> {
    guard.dequeue(Work::Transaction(id));
    if guard.buffers[id].has_files {
        match reserve_fds(guard, id) {
            Ok(fds) => delivery.fds = Some(fds),
            Err(error) => return fail_delivery(guard, thread, id, error, read_buffer),
        }
    }

    let reader = Party {
        pid: guard.process.pid,
        tid: guard.threads[thread].tid,
    };
    let inner: &mut Inner = guard;
    let (buffer, address) = inner.buffers.mark_delivered(id);
    super::log::note_delivery(buffer, reader);
    let call = buffer.call.take();
    let (priority, received_at) = (buffer.priority, buffer.received_at);
    let must_inherit = buffer.target_node.is_some() && !buffer.is_priority_inherited;
    let sender_pid = call.map_or(0, |call| inner.calls.incoming()[call].sender_pid());
    let target = buffer.target_node;
    let target = target.map_or((0, 0), |node| inner.nodes.ptr_and_cookie(node));
    let counters = &mut inner.counters;
    put_transaction(buffer, address, target, sender_pid, read_buffer, counters);

    if must_inherit {
        let saved_priority = inner.threads.inherit_priority(thread, priority);
        if let Some(call) = call {
            inner.assign(call, thread, saved_priority);
        }
    }
    match call {
        Some(call) => inner.push_incoming(thread, call, received_at),
        None => inner.dec_outstanding_txns(),
    }
    delivery.buffer = Some(id);
    delivery.is_call = call.is_some();
    Break(())
}

/// Stages the return for a buffer, which its process sees at `address`.
#[inline]
fn put_transaction(
    buffer: &Buffer,
    address: u64,
    (target, cookie): (u64, u64),
    sender_pid: Pid,
    read_buffer: &mut ReadBuffer,
    counters: &mut Counters,
) {
    let layout = &buffer.layout;
    let code = match buffer.header.kind {
        Kind::Reply => br::REPLY,
        _ if layout.secctx != 0 => br::TRANSACTION_SEC_CTX,
        _ => br::TRANSACTION,
    };
    trace::binder_transaction_received(buffer.header.debug_id);
    read_buffer.put_code(code, counters);
    let data = TransactionData {
        sender_euid: task::visible_uid(buffer.sender_euid),
        target,
        cookie,
        code: buffer.header.code,
        flags: buffer.header.flags,
        sender_pid,
        data_size: layout.data.into(),
        offsets_size: layout.offsets.into(),
        buffer: address,
        offsets: address + layout.offsets_at() as u64,
    };
    read_buffer.put(data.to_bytes());
    if code == br::TRANSACTION_SEC_CTX {
        read_buffer.put((address + layout.secctx_at() as u64).to_ne_bytes());
    }
}

/// Gives each file of a buffer an fd number, and writes that into the buffer. This is C's
/// `binder_apply_fd_fixups`.
fn reserve_fds(guard: &mut Guard<'_>, id: BufferId) -> Result<ReservedFds, TransactionError> {
    let pages = guard.buffers.pages().cloned();
    let pages = pages.ok_or(TransactionError::NoMapping)?;
    let buffer = &mut guard.buffers.table[id];
    let debug_id = buffer.header.debug_id;
    let span = buffer.span();
    let mut objects = mem::take(&mut buffer.objects);
    let result = guard.unlocked(|| {
        let pages = pages.access(span.clone());
        let mut fds = ReservedFds::default();
        for object in objects.iter_mut() {
            let HeldObject::File { file, at, in_array } = object else {
                continue;
            };
            let file = file.take().ok_or(TransactionError::NoMapping)?;
            let reservation = FileDescriptorReservation::get_unused_fd_flags(O_CLOEXEC)
                .map_err(|_| TransactionError::ReceiverFds)?;
            let fd = reservation.reserved_fd();
            fds.push((reservation, file))?;
            pages.write(span.start + *at as usize, &fd.to_ne_bytes());
            trace::binder_transaction_fd_recv(debug_id, fd, *at as usize);
            if *in_array {
                *object = HeldObject::Fd(fd);
            }
        }
        Ok(fds)
    });
    guard.buffers.table[id].objects = objects;
    result
}

/// Gives up a transaction whose files could not be given fds.
#[cold]
fn fail_delivery(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    id: BufferId,
    error: TransactionError,
    read_buffer: &mut ReadBuffer,
) -> ControlFlow<()> {
    let buffer = &guard.buffers[id];
    let is_reply = buffer.header.kind == Kind::Reply;
    match buffer.call {
        Some(call) if buffer.is_priority_inherited => {
            priority::restore_for_undelivered(guard, thread, call);
        }
        // Failing the call logs it.
        Some(_) => {}
        None => super::log::log_undelivered(guard, id, error),
    }
    buffer::discard(guard, id, error);
    if is_reply {
        read_buffer.put_code(br::FAILED_REPLY, &mut guard.counters);
        return Break(());
    }
    // Any number of calls in a row may fail in this way.
    guard.cond_resched_lock();
    Continue(())
}

impl Delivery {
    /// Installs the fds if the read buffer `was_copied` out, and otherwise takes the transaction back.
    #[inline]
    pub(crate) fn finish(self, process: &Arc<Process>, was_copied: bool) {
        if let Some(buffer) = self.buffer.filter(|_| !was_copied) {
            revoke(process, buffer, self.is_call);
        }
        if let Some(mut fds) = self.fds {
            if was_copied {
                install(&mut fds);
            }
        }
    }
}

fn install(fds: &mut ReservedFds) {
    for (reservation, file) in fds.drain() {
        reservation.fd_install(file);
    }
}

/// Takes back a transaction of which the current thread could not be told.
#[cold]
fn revoke(process: &Arc<Process>, id: BufferId, is_call: bool) {
    const ERROR: TransactionError = TransactionError::ReceiverBuffer;

    let mut guard = process.lock();
    let Ok(thread) = thread::get_current(&mut guard) else {
        return;
    };
    if let Some(call) = guard.threads[thread].handled_call().filter(|_| is_call) {
        let call = guard.pop_unanswered(thread, call);
        guard.dec_outstanding_txns();
        stack::fail_incoming(&mut guard, call, ERROR);
        priority::apply(&mut guard, thread);
    }
    // Another thread may have guessed the buffer's address, and freed it.
    if guard
        .buffers
        .get(id)
        .is_some_and(|it| it.stage == Stage::Delivered)
    {
        guard.buffers.table[id].stage = Stage::Busy;
        if !is_call {
            super::log::log_undelivered(&mut guard, id, ERROR);
        }
        buffer::free(&mut guard, id);
    }
}
