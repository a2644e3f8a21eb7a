// SPDX-License-Identifier: GPL-2.0

//! A message in its receiver's mapping, and what the message keeps alive.

use core::{
    mem,
    ops::{Deref, Range},
};

use crate::{
    allocator::{Allocation, Allocator},
    defs::{payload::Layout, priority::Priority, tf, Header, Pid, Strength},
    node::{give_back, NodeId},
    process::{Locked, Purpose, State},
    record::failure::Cause,
    sys::{
        array_vec::ArrayVec,
        file::{File, Ioctl},
        heap::NoMemory,
        prelude::*,
        task, trace,
    },
    table::{ensure, Few, Id, Verdict},
    thread::{work::FOR_ANY_THREAD, IncomingId, ThreadId},
};

pub(crate) type BufferId = Id<Allocation<Buffer>>;

/// The mapping of a process, and the messages in it.
#[derive(Default)]
pub(crate) struct Buffers {
    pub(super) table: Allocator<Buffer>,
    /// Where the process sees them.
    address: u64,
    is_mapped: bool,
    /// Some message has had files.
    pub(super) has_had_files: bool,
}

#[derive(Default)]
pub(crate) struct Buffer {
    pub(crate) header: Header,
    pub(crate) layout: Layout,
    pub(crate) items: Few<Item>,
    pub(crate) stage: Stage,
    /// The node that is called, which the buffer holds strongly.
    pub(crate) node: Option<NodeId>,
    /// The record of a synchronous call, until it is delivered.
    pub(crate) call: Option<IncomingId>,
    /// The oneway call that waits behind this one.
    pub(crate) next_oneway: Option<BufferId>,
    /// Of a reply, for the logs: the id of the node that was called, and the code.
    pub(crate) answers: (u32, u32),
    /// What a call is to be handled at.
    pub(crate) priority: Priority,
    /// As a `kuid_t`.
    pub(crate) sender_euid: u32,
    pub(crate) has_files: bool,
    /// It was handed to a thread, which has been given the priority to handle it at.
    pub(crate) has_lent_priority: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Stage {
    /// Someone is filling, delivering or freeing it, perhaps without the lock. Others keep off.
    #[default]
    Owned,
    Queued,
    /// Userspace may free it.
    Delivered,
    /// Its process has died, and it holds nothing any more.
    Spent,
}

/// Something that an object in the message stands for.
pub(crate) enum Item {
    Node(NodeId, Strength),
    Handle(u32, Strength),
    /// A file whose fd is to be stored at `at`. It is gone once it is installed or given up.
    File {
        file: Option<ARef<File>>,
        at: u32,
        in_array: bool,
    },
    /// An installed fd of an array, which is closed with the buffer.
    Fd(u32),
}

/// Other modules may read the table.
impl Deref for Buffers {
    type Target = Allocator<Buffer>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl Buffers {
    pub(crate) fn mapped(&mut self, addresses: Range<usize>) {
        self.table.set_size(addresses.len() as u32);
        (self.address, self.is_mapped) = (addresses.start as u64, true);
    }

    pub(super) fn is_mapped(&self) -> bool {
        self.is_mapped
    }

    /// Where the process sees the byte at `offset`.
    pub(super) fn address_of(&self, offset: usize) -> u64 {
        self.address.wrapping_add(offset as u64)
    }

    /// For the line of a node's oneway calls.
    pub(crate) fn link(&mut self, call: BufferId, next: Option<BufferId>) {
        self.table[call].next_oneway = next;
    }
}

impl Buffer {
    /// Takes over from a freed buffer, which has no items. Field by field is cheaper than a move.
    #[inline]
    pub(super) fn reset(
        &mut self,
        header: &Header,
        layout: Layout,
        node: Option<NodeId>,
        euid: u32,
    ) {
        self.header = *header;
        (self.layout, self.node, self.sender_euid) = (layout, node, euid);
        (self.stage, self.call, self.next_oneway) = (Stage::Owned, None, None);
        (self.has_files, self.has_lent_priority) = (false, false);
    }

    /// Fires one of the tracepoints that describe a buffer.
    #[inline]
    pub(crate) fn trace(&self, event: impl FnOnce(u32, usize, usize, usize)) {
        let Layout { data, offsets, .. } = self.layout;
        event(
            self.header.id,
            data as usize,
            offsets as usize,
            self.layout.extra(),
        );
    }
}

impl Locked<'_> {
    /// For a message from `sender`.
    #[cold]
    pub(super) fn make_room_for_buffer(
        &mut self,
        purpose: Purpose<'_>,
        sender: Pid,
    ) -> Result<(), NoMemory> {
        loop {
            let (gaps, tallies) = self.buffers.needs(sender);
            if !(self.make_room(purpose, |state| state.buffers.table.range_room(), 1)?
                || self.make_room(purpose, |state| state.buffers.table.gap_room(), gaps)?
                || self.make_room(purpose, |state| state.buffers.table.tally_room(), tallies)?)
            {
                return Ok(());
            }
        }
    }

    pub(crate) fn shrink_buffers(&mut self) {
        self.shrink(|state| state.buffers.table.range_room());
        self.shrink(|state| state.buffers.table.gap_room());
        self.shrink(|state| state.buffers.table.tally_room());
    }

    /// `BC_FREE_BUFFER`. `reader` is the current thread, if it goes on to read at once. Returns whether fds have been closed.
    #[inline]
    pub(crate) fn free_delivered(
        &mut self,
        address: u64,
        ioctl: &Ioctl<'_>,
        reader: Option<ThreadId>,
    ) -> bool {
        let offset = u32::try_from(address.wrapping_sub(self.buffers.address));
        let id = offset.ok().and_then(|offset| self.buffers.find(offset));
        let Some(id) = id.filter(|&id| self.buffers[id].stage == Stage::Delivered) else {
            user_error!("freed a buffer that it has not been given");
            return false;
        };
        self.buffers[id].trace(trace::binder_transaction_buffer_release);
        // A child that inherited the device has other fds under those numbers.
        let may_close =
            self.buffers[id].has_files && task::same_thread_group(current!(), &self.process.task);
        self.release_buffer(id, may_close.then_some(ioctl), reader);
        may_close && ioctl.has_closed_fds()
    }

    /// Gives up a message that was accepted, and is in no queue.
    #[cold]
    pub(crate) fn discard(&mut self, id: BufferId, cause: Cause) {
        self.one_less_outstanding();
        self.buffers[id].trace(trace::binder_transaction_failed_buffer_release);
        let call = self.buffers.table[id].call.take();
        self.free_buffer(id);
        if let Some(call) = call {
            self.abandon_call(call, cause);
        }
    }

    /// Frees a buffer without being asked to by userspace.
    #[inline(never)]
    pub(super) fn free_buffer(&mut self, id: BufferId) {
        self.release_buffer(id, None, None);
    }

    /// Frees a buffer that is in no queue. With `closer`, its arrays' fds are closed too.
    #[inline(always)]
    fn release_buffer(
        &mut self,
        id: BufferId,
        closer: Option<&Ioctl<'_>>,
        reader: Option<ThreadId>,
    ) {
        self.let_go(id, closer, reader);
        self.offer_pages_of(id);
        self.buffers.table.free(id);
    }

    /// Gives back all that the buffer holds, but its space.
    #[inline(always)]
    fn let_go(&mut self, id: BufferId, closer: Option<&Ioctl<'_>>, reader: Option<ThreadId>) {
        let buffer = &mut self.buffers.table[id];
        let needs_more = !buffer.items.is_empty() || buffer.header.flags & tf::CLEAR_BUF != 0;
        buffer.stage = Stage::Owned;
        if let (Some(node), next_oneway) = (buffer.node, buffer.next_oneway) {
            self.release_target(node, id, next_oneway, |process| {
                !needs_more
                    && reader.is_some_and(|reader| process.threads[reader].is_free(&process.works))
            });
        }
        if needs_more {
            self.empty_buffer(id, closer);
        }
    }

    #[inline(never)]
    fn empty_buffer(&mut self, id: BufferId, closer: Option<&Ioctl<'_>>) {
        let buffer = &mut self.buffers.table[id];
        buffer.node = None;
        let (mut items, mut spent) = (mem::take(&mut buffer.items), ArrayVec::new());
        let (must_wipe, span) = (buffer.header.flags & tf::CLEAR_BUF != 0, buffer.span());
        for item in items.iter_mut() {
            match (&*item, closer) {
                (&Item::Node(node, strength), _) => self.release_from_buffer(node, strength),
                (&Item::Handle(number, strength), _) => {
                    if let Some(node) = self.uncount(number, strength) {
                        spent.push(Some(node));
                    }
                }
                (&Item::Fd(fd), Some(ioctl)) => self.unlocked(|| ioctl.close_fd(fd)),
                (Item::Fd(_) | Item::File { .. }, _) => {}
            }
            if spent.is_full() {
                self.unlocked(|| give_back(&mut spent));
                spent.clear();
            }
            self.pace();
        }
        // `fput` leaves a release for later, and so needs no right to sleep.
        if !must_wipe && !items.has_allocated() && spent.is_empty() {
            return;
        }
        let pages = &self.process.pages;
        self.unlocked(|| {
            give_back(&mut spent);
            drop(items);
            if must_wipe {
                pages.access(span.clone()).zero(span);
            }
        });
    }

    /// The process can never read the messages that wait for it, so their files are dropped. One of
    /// them may be its own file, which would otherwise never be released.
    pub(crate) fn unmap_buffers(&mut self) {
        self.buffers.is_mapped = false;
        if !self.buffers.has_had_files {
            return;
        }
        self.for_each(
            |state, last| state.buffers.after(last),
            Self::drop_queued_files,
        );
    }

    #[inline]
    fn drop_queued_files(&mut self, id: BufferId) {
        // No buffer is made any more, so the slot is this one's or free.
        let is_waiting =
            |buffer: &Allocation<Buffer>| buffer.has_files && buffer.stage == Stage::Queued;
        let mut number = 0;
        while self.buffers.get(id).is_some_and(is_waiting) {
            match self.buffers.table[id].items.get_mut(number) {
                // `fput` leaves the release for later, and so needs no right to sleep.
                Some(Item::File { file, .. }) => *file = None,
                Some(_) => {}
                None => return,
            }
            number += 1;
            self.pace();
        }
    }

    /// The process has died, and has no thread left. What others are still writing stays.
    pub(crate) fn remove_all_messages(&mut self) {
        self.buffers.table.stop_finding();
        while let Some(entry) = self.works.front(FOR_ANY_THREAD) {
            if let Some(message) = self.take_work(entry).message() {
                self.discard(message, Cause::Died);
            }
            self.pace();
        }
        let mut spent = 0;
        self.for_each(
            |state, last| state.buffers.after(last),
            |process, buffer| match process.buffers[buffer].stage {
                Stage::Owned | Stage::Spent => {}
                Stage::Queued => process.discard(buffer, Cause::Died),
                Stage::Delivered => {
                    process.let_go(buffer, None, None);
                    process.offer_pages_of(buffer);
                    let buffer = &mut process.buffers.table[buffer];
                    (buffer.stage, buffer.node) = (Stage::Spent, None);
                    spent += 1;
                }
            },
        );
        if spent > 1 && spent == self.buffers.len() {
            let tables = self.buffers.table.clear();
            return self.unlocked(|| drop(tables));
        }
        self.for_each(
            |state, last| state.buffers.after(last),
            |process, buffer| {
                if process.buffers[buffer].stage == Stage::Spent {
                    process.buffers.table.free(buffer);
                }
            },
        );
    }
}

impl State {
    pub(crate) fn verify_buffers(&self) -> Verdict {
        self.buffers.verify()?;
        self.buffers.ids().try_for_each(|id| {
            let Buffer {
                node, call, stage, ..
            } = *self.buffers[id];
            let is_held = |node| self.nodes[node].counts.local(Strength::Strong) != 0;
            ensure(node.is_none_or(is_held), "a call holds its node")?;
            let is_its_own =
                |call| stage == Stage::Queued && self.calls.incoming()[call].buffer == id;
            ensure(
                call.is_none_or(is_its_own),
                "a queued call and its record name each other",
            )
        })
    }
}
