// SPDX-License-Identifier: GPL-2.0

//! Giving a message to the thread that reads it.

use core::mem;

use crate::{
    defs::{br, Delivery, Kind, Pid},
    process::Process,
    record::{counters::Counters, failure::Cause},
    sys::{
        file::{File, FileDescriptorReservation, O_CLOEXEC},
        prelude::*,
        task, trace,
    },
    table::Few,
    thread::{Current, IncomingId, Returns, Then},
    transaction::buffer::{Buffer, BufferId, Item, Stage},
};

/// Fds that have numbers, but are not yet in the table. So they are installed all or none.
type Fds = Few<(FileDescriptorReservation, ARef<File>)>;

/// What is left to do once the thread's read buffer has been written, or could not be.
#[derive(Default)]
pub(crate) struct Handover {
    /// A message that counts as delivered already, and its id.
    message: Option<(BufferId, u32)>,
    is_call: bool,
    fds: Option<Fds>,
}

impl Current<'_> {
    /// The message is in no queue.
    #[inline]
    pub(crate) fn deliver(
        &mut self,
        id: BufferId,
        returns: &mut Returns,
        handover: &mut Handover,
    ) -> Then {
        let Buffer {
            call, has_files, ..
        } = *self.buffers[id];
        if has_files {
            if let Err(cause) = self.reserve_fds(id, &mut handover.fds) {
                return self.refuse(id, cause, returns);
            }
        }
        let sender_pid = call.map_or(0, |call| self.caller_pid(call));

        let (me, state) = (self.me, self.state());
        let (mapping, buffer) = (state.buffers.address_of(0), &mut state.buffers.table[id]);
        let (node, priority) = (
            buffer.node,
            Some(buffer.priority).filter(|_| !buffer.has_lent_priority),
        );
        (buffer.stage, buffer.call) = (Stage::Delivered, None);
        (handover.message, handover.is_call) = (Some((id, buffer.header.id)), call.is_some());
        let is_unsettled = node.is_some()
            && state
                .threads
                .begin_handling(me, &mut state.calls, call, priority);
        let node = node.map(|node| state.nodes.ptr_and_cookie(node));
        let data = mapping.wrapping_add(buffer.span().start as u64);
        describe(
            buffer,
            node.unwrap_or_default(),
            data,
            sender_pid,
            returns,
            &mut state.counters,
        );
        state.buffers.table.publish(id);
        if call.is_none() {
            self.one_less_outstanding();
        }
        if is_unsettled {
            self.settle_priority();
        }
        Then::Stop
    }

    /// In the reader's namespace, and 0 if the caller has gone.
    #[inline]
    fn caller_pid(&mut self, call: IncomingId) -> Pid {
        let Some(link) = self.calls.incoming()[call].caller.link() else {
            return 0;
        };
        let pid = task::visible_tgid(&link.process.task);
        if link.may_be_orphan() {
            let link = link.clone();
            if !self.unlocked(move || link.is_awaited()) {
                return 0;
            }
        }
        pid
    }

    /// Gives each file a number, and writes that into the message.
    #[inline(never)]
    fn reserve_fds(&mut self, id: BufferId, reserved: &mut Option<Fds>) -> Result<(), Cause> {
        let pages = &self.process.pages;
        let buffer = &mut self.buffers.table[id];
        let (transaction, span) = (buffer.header.id, buffer.span());
        let start = span.start;
        let mut items = mem::take(&mut buffer.items);
        let result = self.unlocked(|| {
            let (pages, mut fds) = (pages.access(span), Fds::default());
            let mut must_keep_items = false;
            for item in items.iter_mut() {
                let Item::File { file, at, in_array } = item else {
                    must_keep_items = true;
                    continue;
                };
                let file = file.take().ok_or(Cause::NoMapping)?;
                let reservation = FileDescriptorReservation::get_unused_fd_flags(O_CLOEXEC);
                let reservation = reservation.map_err(|_| Cause::ReceiverFds)?;
                let fd = reservation.reserved_fd();
                fds.push((reservation, file))?;
                pages.write(start + *at as usize, &fd.to_ne_bytes());
                trace::binder_transaction_fd_recv(transaction, fd, *at as usize);
                if *in_array {
                    (*item, must_keep_items) = (Item::Fd(fd), true);
                }
            }
            if !must_keep_items {
                items = Few::default();
            }
            *reserved = Some(fds);
            Ok(())
        });
        self.buffers.table[id].items = items;
        result
    }

    #[cold]
    fn refuse(&mut self, id: BufferId, cause: Cause, returns: &mut Returns) -> Then {
        let is_reply = self.buffers[id].header.kind == Kind::Reply;
        if is_reply {
            returns.code(br::FAILED_REPLY, &mut self.counters);
        }
        match self.buffers[id].call {
            Some(call) if self.buffers[id].has_lent_priority => self.end_loan(call),
            Some(_) => {}
            None => self.report_undelivered(id, cause),
        }
        self.discard(id, cause);
        if is_reply {
            Then::Stop
        } else {
            Then::GoOn
        }
    }
}

#[inline]
fn describe(
    buffer: &Buffer,
    (ptr, cookie): (u64, u64),
    data: u64,
    sender_pid: Pid,
    returns: &mut Returns,
    counters: &mut Counters,
) {
    let sender_euid = task::visible_uid(buffer.sender_euid);
    let Buffer { header, layout, .. } = buffer;
    trace::binder_transaction_received(header.id);
    let code = match header.kind {
        Kind::Reply => br::REPLY,
        _ if layout.label != 0 => br::TRANSACTION_SEC_CTX,
        _ => br::TRANSACTION,
    };
    returns.code(code, counters);
    let delivery = Delivery {
        ptr,
        cookie,
        code: header.code,
        flags: header.flags,
        sender_pid,
        sender_euid,
        data_size: layout.data,
        offsets_size: layout.offsets,
        data,
        offsets: data.wrapping_add(layout.offsets_at() as u64),
    };
    returns.argument(delivery.encode().0);
    if layout.label != 0 {
        returns.argument(data.wrapping_add(layout.label_at() as u64).to_ne_bytes());
    }
}

impl Handover {
    /// `was_told` says whether the read buffer has been written.
    #[inline]
    pub(crate) fn finish(&mut self, process: &Arc<Process>, was_told: bool) {
        match self.message {
            Some((buffer, id)) if !was_told => revoke(process, buffer, id, self.is_call),
            Some(_) if self.fds.is_some() => self.install_fds(),
            _ => {}
        }
    }

    #[inline(never)]
    fn install_fds(&mut self) {
        if let Some(fds) = self.fds.take() {
            fds.consume(|(reservation, file)| reservation.fd_install(file));
        }
    }
}

#[cold]
fn revoke(process: &Arc<Process>, id: BufferId, transaction: u32, is_call: bool) {
    let Ok(mut current) = Current::enter(process) else {
        return;
    };
    let me = current.me;
    if let Some(call) = is_call.then(|| current.pop_incoming(me)).flatten() {
        current.one_less_outstanding();
        current.abandon_call(call, Cause::ReceiverBuffer);
        current.settle_priority();
    }
    // Another thread may have guessed the buffer's address, and freed it.
    let buffer = current.buffers.get(id);
    if buffer
        .is_some_and(|buffer| buffer.header.id == transaction && buffer.stage == Stage::Delivered)
    {
        current.buffers.table[id].stage = Stage::Owned;
        if !is_call {
            current.report_undelivered(id, Cause::ReceiverBuffer);
        }
        current.free_buffer(id);
    }
}
