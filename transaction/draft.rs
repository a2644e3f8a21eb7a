// SPDX-License-Identifier: GPL-2.0

//! A message that is being written into its receiver.

use core::{mem, ops::Range};

use kernel::{sync::Arc, task::Kuid};

use super::{translate::Translator, Sending};
use crate::{
    allocator::Pool,
    buffer::{Buffer, BufferId, Header, Item, Kind, Stage},
    defs::{Request, Strength},
    failure::{Cause, Failure},
    node::{Holder, NodeAddress, NodeId},
    payload::{self, Flaw, Layout},
    process::{Locked, Process},
    sys::{
        heap::{NoMemory, Vec},
        params, trace,
    },
    thread::CallLink,
    work::WorkId,
};

/// What in the receiver a message is for.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Node(&'a NodeAddress),
    Caller {
        link: &'a CallLink,
        accepts_fds: bool,
    },
}

/// A buffer that its sender owns. If it is dropped before it is sent, it is freed, and gives back
/// the references and files that it has gathered. That takes the receiver's lock.
pub(super) struct Draft<'a> {
    pub(super) receiver: &'a Arc<Process>,
    pub(super) buffer: BufferId,
    span: Range<usize>,
    address: u64,
    layout: Layout,
    items: Vec<Item>,
    pub(super) has_files: bool,
    /// The sender is to be told that it floods the receiver.
    pub(super) is_spam: bool,
    is_sent: bool,
}

impl<'a> Draft<'a> {
    #[inline(always)]
    pub(super) fn new(
        receiver: &'a Arc<Process>,
        target: Target<'_>,
        header: &Header,
        request: &Request,
        label_size: usize,
    ) -> Result<Self, Cause> {
        let sender_euid = Kuid::current_euid().into_raw().val;
        let mut locked = receiver.lock();
        while locked.make_room_for_buffer()? {}
        let node = locked.check_target(target)?;
        let size = Layout::size_of(request, label_size).ok_or(Flaw::SizeOverflow)?;
        let pool = match header.kind {
            Kind::Oneway => Pool::Oneway {
                share: params::oneway_share(),
            },
            Kind::Call | Kind::Reply => Pool::Whole,
        };

        let state = &mut *locked;
        state.clock.witness(header.sent_at);
        let id = state
            .buffers
            .allocate(size, header.from.pid, pool)
            .map_err(Cause::NoSpace)?;
        if let Some(node) = node {
            state.nodes[node]
                .counts
                .take(Holder::Buffer(Strength::Strong));
        }
        let layout = Layout::new(request, label_size);
        let buffer = &mut state.buffers[id];
        (buffer.header, buffer.layout) = (*header, layout);
        (buffer.node, buffer.sender_euid) = (node, sender_euid);
        buffer.trace(trace::binder_transaction_alloc_buf);
        let span = state.buffers.span(id);
        Ok(Self {
            receiver,
            buffer: id,
            address: state.mapping_address.wrapping_add(span.start as u64),
            span,
            layout,
            items: Vec::new(),
            has_files: false,
            is_spam: header.kind == Kind::Oneway && state.buffers.catches_spam(id),
            is_sent: false,
        })
    }

    /// The one copy of the payload.
    #[inline(always)]
    pub(super) fn fill(
        &mut self,
        sending: &Sending<'_>,
        label: Option<&[u8]>,
        accepts_fds: bool,
        completion: WorkId,
    ) -> Result<(), Failure> {
        let pages = self.receiver.pages.access();
        pages.populate(self.span.clone()).map_err(Cause::from)?;
        if let Some(label) = label {
            let at = self.span.start + self.layout.label_at();
            pages.write(at, label);
            pages.write(at + label.len(), &[0]);
        }
        let mut translator = Translator {
            sending,
            receiver: self.receiver,
            pages,
            start: self.span.start,
            items: &mut self.items,
            has_files: &mut self.has_files,
            accepts_fds,
            completion,
        };
        payload::copy(&mut translator, sending.request, &self.layout, self.address)
    }

    /// Gives the buffer to the receiver, in whose queue `work` is about to stand for it.
    #[inline(always)]
    pub(super) fn hand_in<'l>(
        &mut self,
        receiver: &'l mut Locked<'_>,
        work: WorkId,
    ) -> &'l mut Buffer {
        self.is_sent = true;
        receiver.outstanding = receiver.outstanding.wrapping_add(1);
        let buffer = &mut receiver.buffers[self.buffer];
        if self.items.capacity() != 0 {
            mem::swap(&mut buffer.items, &mut self.items);
        }
        (buffer.stage, buffer.has_files) = (Stage::Queued(work), self.has_files);
        buffer
    }

    #[cold]
    fn give_up(&mut self) {
        let mut receiver = self.receiver.lock();
        let buffer = &mut receiver.buffers[self.buffer];
        mem::swap(&mut buffer.items, &mut self.items);
        buffer.trace(trace::binder_transaction_failed_buffer_release);
        receiver.free_buffer(self.buffer, None);
        receiver.unlock_and_bury();
    }
}

impl Drop for Draft<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.is_sent {
            self.give_up();
        }
    }
}

impl Locked<'_> {
    /// See [`Self::make_room`].
    #[inline(always)]
    fn make_room_for_buffer(&mut self) -> Result<bool, NoMemory> {
        let gaps = self.buffers.gaps_to_come();
        Ok(self.make_room(|state| state.buffers.gap_room(), gaps)?
            || self.make_room(|state| state.buffers.range_room(), 1)?
            || self.make_room(|state| state.buffers.tally_room(), 1)?)
    }

    /// Whether a buffer may be made for `target`. Returns its node, if it is one.
    #[inline(always)]
    fn check_target(&self, target: Target<'_>) -> Result<Option<NodeId>, Cause> {
        let node = match target {
            Target::Node(_) if self.process.is_dead() => return Err(Cause::Dead),
            // Another thread of the sender may have released the handle.
            Target::Node(node) => Some(
                self.find_node(node, Strength::Strong)
                    .ok_or(Cause::BadTarget)?,
            ),
            Target::Caller { link, .. } => {
                self.waiting_thread(link)
                    .filter(|_| !self.process.is_dead())
                    .ok_or(Cause::Died)?;
                None
            }
        };
        self.is_mapped.then_some(node).ok_or(Cause::NoMapping)
    }
}
