// SPDX-License-Identifier: GPL-2.0

//! A message that is being written into its receiver.

use core::ops::Range;

use super::Sending;
use crate::{
    allocator::Pool,
    defs::{
        payload::{Flaw, Layout},
        Kind, Strength,
    },
    node::{NodeAddress, NodeId},
    process::{Held, Process, Purpose},
    record::failure::Cause,
    sys::{
        pages::Access,
        params,
        prelude::*,
        security::{self, SecurityCtx},
        task, trace,
    },
    thread::CallId,
    transaction::buffer::BufferId,
};

/// What in the receiver a message is for.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Call(&'a NodeAddress),
    Oneway(&'a NodeAddress),
    Caller { call: CallId, accepts_fds: bool },
}

/// A buffer that its sender owns. If it is dropped instead of sent, it is freed, and gives back the
/// references and files that it has gathered. That takes the receiver's lock.
pub(super) struct Draft<'a> {
    pub(super) receiver: &'a Arc<Process>,
    pub(super) buffer: BufferId,
    /// The node that is called.
    pub(super) node: Option<NodeId>,
}

/// Where the parts of a draft go.
pub(super) struct Site {
    /// In the receiver's pages.
    pub(super) span: Range<usize>,
    /// As the receiver sees it.
    pub(super) address: u64,
    pub(super) layout: Layout,
}

impl Target<'_> {
    pub(super) fn accepts_fds(self) -> bool {
        match self {
            Self::Call(node) | Self::Oneway(node) => node.flags.accepts_fds(),
            Self::Caller { accepts_fds, .. } => accepts_fds,
        }
    }
}

impl Sending<'_> {
    /// Makes a buffer in the receiver, and fills it. This is the one copy of the payload.
    #[inline(always)]
    pub(super) fn write<'r>(
        &mut self,
        receiver: &'r Arc<Process>,
        target: Target<'_>,
        label: Option<&SecurityCtx>,
    ) -> Result<Draft<'r>, Cause> {
        let label = label.map(text_of);
        let label_size = label.map_or(0, |label| label.len() + 1);
        self.trace();

        let (draft, site) = self.allocate(receiver, target, label_size)?;
        let pages = receiver.pages.populate(site.span.clone())?;
        let Site {
            span,
            address,
            layout,
        } = site;
        if let Some(label) = label {
            write_label(&pages, span.start + layout.label_at(), label);
        }
        if layout.offsets | layout.buffers != 0 {
            let (buffer, accepts_fds) = (draft.buffer, target.accepts_fds());
            let site = Site {
                span,
                address,
                layout,
            };
            self.translate(receiver, buffer, &pages, site, accepts_fds)?;
        } else if !pages.copy_from_user(
            self.request.data,
            span.start..span.start + layout.data as usize,
        ) {
            return Err(Flaw::UnreadableData.into());
        }
        Ok(draft)
    }

    #[inline(always)]
    fn allocate<'r>(
        &mut self,
        receiver: &'r Arc<Process>,
        target: Target<'_>,
        label_size: usize,
    ) -> Result<(Draft<'r>, Site), Cause> {
        let (header, request) = (&self.header, self.request);
        let sender_euid = task::euid();
        let mut locked = receiver.lock();
        if !locked.buffers.table.has_room_for(header.from.pid) {
            locked.make_room_for_buffer(self.purpose_in_receiver(), header.from.pid)?;
        }
        let node = locked.check_target(target)?;
        if !locked.buffers.is_mapped() {
            return Err(Cause::NoMapping);
        }
        let size = Layout::size_of(request, label_size).ok_or(Flaw::SizeOverflow)?;
        let pool = match target {
            Target::Oneway(_) => Pool::Oneway {
                share: params::oneway_share(),
            },
            Target::Call(_) | Target::Caller { .. } => Pool::Whole,
        };

        let state = locked.state();
        let (id, buffer) = state
            .buffers
            .table
            .allocate(size, header.from.pid, || self.sender.name(), pool)
            .map_err(Cause::NoSpace)?;
        let (layout, span) = (Layout::new(request, label_size), buffer.span());
        buffer.reset(header, layout, node, sender_euid);
        match target {
            Target::Call(node) => {
                let inherited = header.priority.inheritable();
                let priority = inherited.unwrap_or(receiver.default_priority);
                buffer.priority = priority.for_call_to(node.flags);
            }
            Target::Oneway(node) => {
                buffer.priority = receiver.default_priority.for_call_to(node.flags);
            }
            Target::Caller { .. } => buffer.answers = self.answers,
        }
        buffer.trace(trace::binder_transaction_alloc_buf);
        if let Some(node) = node {
            state.nodes.hold_for_buffer(node, Strength::Strong);
        }
        state.clock.witness(header.sent_at);
        let address = state.buffers.address_of(span.start);
        if let Target::Oneway(_) = target {
            self.is_spam = state.buffers.table.catches_spam(id);
        }
        Ok((
            Draft {
                receiver,
                buffer: id,
                node,
            },
            Site {
                span,
                address,
                layout,
            },
        ))
    }

    fn purpose_in_receiver(&self) -> Purpose<'static> {
        match self.header.kind {
            Kind::Reply => Purpose::Keeping,
            Kind::Call | Kind::Oneway => Purpose::Call,
        }
    }

    /// The sender's security context, if the node asks for it.
    #[inline]
    pub(super) fn label_for(&self, node: &NodeAddress) -> Result<Option<SecurityCtx>, Cause> {
        match node.flags.wants_security_context() {
            true => self.label(),
            false => Ok(None),
        }
    }

    #[inline(never)]
    fn label(&self) -> Result<Option<SecurityCtx>, Cause> {
        let label = security::secctx_of(&self.sender.credentials);
        let label = label.map_err(|error| Cause::Label(error.to_errno() as i16))?;
        if label.is_none() {
            self.sender
                .context
                .driver
                .say_once_that_there_are_no_labels();
        }
        Ok(label)
    }
}

/// Only some security modules count the final 0, so the driver writes its own.
fn text_of(label: &SecurityCtx) -> &[u8] {
    let bytes = label.as_bytes();
    bytes.strip_suffix(&[0]).unwrap_or(bytes)
}

fn write_label(pages: &Access<'_>, at: usize, text: &[u8]) {
    pages.write(at, text);
    pages.write(at + text.len(), &[0]);
}

impl Drop for Draft<'_> {
    #[inline]
    fn drop(&mut self) {
        self.receiver.give_up(self.buffer);
    }
}

impl Process {
    #[cold]
    fn give_up(self: &Arc<Self>, draft: BufferId) {
        let mut receiver = self.lock();
        receiver.buffers[draft].trace(trace::binder_transaction_failed_buffer_release);
        receiver.free_buffer(draft);
        receiver.unlock_and_bury();
    }
}

impl Held<'_> {
    /// Whether `target` is still there. Returns its node, if it is one.
    #[inline(always)]
    fn check_target(&self, target: Target<'_>) -> Result<Option<NodeId>, Cause> {
        let is_dead = self.process.is_dead();
        let node = match target {
            Target::Call(_) | Target::Oneway(_) if is_dead => return Err(Cause::Dead),
            // Another thread of the sender may have released the handle.
            Target::Call(node) | Target::Oneway(node) => Some(
                self.nodes
                    .at(node, Strength::Strong)
                    .ok_or(Cause::BadTarget)?,
            ),
            Target::Caller { call, .. } if !is_dead && self.waiting_thread(call).is_some() => None,
            Target::Caller { .. } => return Err(Cause::Died),
        };
        Ok(node)
    }
}
