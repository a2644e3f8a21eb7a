// SPDX-License-Identifier: GPL-2.0

//! Giving a message to the thread that reads it.

use core::mem;

use kernel::{
    fs::{
        file::{flags::O_CLOEXEC, FileDescriptorReservation},
        File,
    },
    sync::{aref::ARef, Arc},
};

use crate::{
    buffer::{BufferId, Item, Kind, Stage},
    defs::{br, Delivery, Pid},
    failure::Cause,
    process::Process,
    sys::{heap::Vec, task, trace},
    thread::{Current, IncomingId, Returns},
};

/// Fds that have numbers, but are not yet in the table. So they are installed all or none.
type Fds = Vec<(FileDescriptorReservation, ARef<File>)>;

/// A message that counts as delivered, though the thread's read buffer has yet to be written.
pub(crate) struct Handover {
    buffer: BufferId,
    id: u32,
    is_call: bool,
    fds: Fds,
}

impl Current<'_> {
    /// If the message has to be given up, returns whether it was a reply. May drop the lock.
    #[inline(always)]
    pub(crate) fn deliver(
        &mut self,
        id: BufferId,
        returns: &mut Returns,
    ) -> Result<Handover, bool> {
        self.dequeue_message(id);
        let fds = if self.buffers[id].has_files {
            self.reserve_fds(id)
                .map_err(|cause| self.refuse(id, cause, returns))?
        } else {
            Fds::new()
        };
        let me = self.me;
        if !self.buffers[id].has_lent_priority {
            self.lend_priority(me, id);
        }
        self.settle_priority(me);

        let call = self.buffers[id].call.take();
        let sender_pid = call.map_or(0, |call| self.caller_pid(call));
        match call {
            Some(call) => self.push_incoming(call),
            None => self.one_less_outstanding(),
        }
        self.describe(id, sender_pid, returns);
        let buffer = &mut self.buffers[id];
        buffer.stage = Stage::Delivered;
        Ok(Handover {
            buffer: id,
            id: buffer.header.id,
            is_call: call.is_some(),
            fds,
        })
    }

    /// In the reader's namespace, and 0 if the caller has gone. May drop the lock.
    #[inline(always)]
    fn caller_pid(&mut self, call: IncomingId) -> Pid {
        let Some(link) = self.incoming[call].caller.link() else {
            return 0;
        };
        let pid = link.process.task.tgid_nr_ns(None);
        if link.may_be_orphan() {
            let link = link.clone();
            if !self.unlocked(move || link.is_awaited()) {
                return 0;
            }
        }
        pid
    }

    #[inline(always)]
    fn describe(&mut self, id: BufferId, sender_pid: Pid, returns: &mut Returns) {
        let state = &mut ***self;
        let buffer = &state.buffers[id];
        let (header, layout) = (&buffer.header, &buffer.layout);
        let data = state
            .mapping_address
            .wrapping_add(state.buffers.span(id).start as u64);
        let (ptr, cookie) = buffer.node.map_or((0, 0), |node| {
            (state.nodes.key(node), state.nodes[node].cookie)
        });
        let delivery = Delivery {
            ptr,
            cookie,
            code: header.code,
            flags: header.flags,
            sender_pid,
            sender_euid: task::visible_uid(buffer.sender_euid),
            data_size: layout.data,
            offsets_size: layout.offsets,
            data,
            offsets: data.wrapping_add(layout.offsets_at() as u64),
        };
        let code = match header.kind {
            Kind::Reply => br::REPLY,
            _ if layout.label != 0 => br::TRANSACTION_SEC_CTX,
            _ => br::TRANSACTION,
        };
        trace::binder_transaction_received(header.id);
        returns.code(code, &mut state.counters);
        returns.argument(delivery.encode().0);
        if layout.label != 0 {
            returns.argument(data.wrapping_add(layout.label_at() as u64).to_ne_bytes());
        }
    }

    /// Gives each file a number, and writes that into the message. Drops the lock.
    #[inline(never)]
    fn reserve_fds(&mut self, id: BufferId) -> Result<Fds, Cause> {
        let (pages, start) = (&self.process.pages, self.buffers.span(id).start);
        let buffer = &mut self.buffers[id];
        let (transaction, mut items) = (buffer.header.id, mem::take(&mut buffer.items));
        let fds = self.unlocked(|| {
            let (pages, mut fds) = (pages.access(), Fds::new());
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
            // Freeing the buffer then has no reason to drop the lock.
            if !must_keep_items {
                items = Vec::new();
            }
            Ok(fds)
        });
        self.buffers[id].items = items;
        fds
    }

    /// Returns whether the message was a reply. Drops the lock.
    #[cold]
    fn refuse(&mut self, id: BufferId, cause: Cause, returns: &mut Returns) -> bool {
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
        is_reply
    }
}

impl Handover {
    /// `was_told` says whether the read buffer has been written.
    #[inline(always)]
    pub(crate) fn finish(mut self, process: &Arc<Process>, was_told: bool) {
        if !was_told {
            return self.revoke(process);
        }
        if !self.fds.is_empty() {
            self.fds
                .drain()
                .for_each(|(reservation, file)| reservation.fd_install(file));
        }
    }

    #[cold]
    fn revoke(self, process: &Arc<Process>) {
        let Ok(mut current) = Current::enter(process) else {
            return;
        };
        if let Some(call) = self.is_call.then(|| current.pop_incoming()).flatten() {
            current.one_less_outstanding();
            current.abandon_call(call, Cause::ReceiverBuffer);
            let me = current.me;
            current.settle_priority(me);
        }
        // Another thread may have guessed the buffer's address, and freed it.
        let buffer = &mut current.buffers[self.buffer];
        if buffer.header.id == self.id && buffer.stage == Stage::Delivered {
            buffer.stage = Stage::Owned;
            if !self.is_call {
                current.report_undelivered(self.buffer, Cause::ReceiverBuffer);
            }
            current.free_buffer(self.buffer, None);
        }
    }
}
