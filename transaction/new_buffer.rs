// SPDX-License-Identifier: GPL-2.0

//! Allocating a buffer in the receiver, and copying a transaction into it.

use core::ops::Range;

use super::{
    buffer::{self, Buffer, BufferId, Stage},
    Transaction,
};
use crate::{
    allocator::AllocRequest,
    collections::{Links, SmallVec},
    defs::{
        names::ShortName,
        payload::{Layout, PayloadError},
        priority::Priority,
        Kind,
    },
    node::{Callable, Nodes, WeakNodeRef},
    process::{free_if_unused, ChargeTo, Process},
    record::failure::TransactionError,
    sys::{
        pages::SharedPages,
        params,
        prelude::*,
        security::{self, SecurityCtx},
        task, trace,
    },
    thread::stack::{Calls, OutgoingId},
};

/// What in the receiver a transaction is for.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Node(&'a WeakNodeRef),
    /// The transaction is the reply to this call.
    Caller {
        call: OutgoingId,
        accepts_fds: bool,
    },
}

/// A buffer that its sender has not queued yet.
///
/// Dropping it frees the buffer, with the references and files that it has gathered. That takes the
/// receiver's lock.
pub(super) struct NewBuffer<'a> {
    pub(super) receiver: &'a Arc<Process>,
    pub(super) id: BufferId,
}

/// Where a new buffer and its parts are.
pub(super) struct Placement {
    pages: Arc<SharedPages>,
    /// These are the buffer's offsets in the receiver's mapping.
    pub(super) span: Range<usize>,
    /// The receiver sees the buffer at this address.
    pub(super) address: u64,
    pub(super) layout: Layout,
}

impl Target<'_> {
    fn accepts_fds(self) -> bool {
        match self {
            Self::Node(node) => node.flags.accepts_fds(),
            Self::Caller { accepts_fds, .. } => accepts_fds,
        }
    }
}

impl Transaction<'_> {
    /// Makes a buffer in the receiver, and fills it. This is the one copy of the payload.
    #[inline(always)]
    pub(super) fn write_buffer<'r>(
        &mut self,
        receiver: &'r Arc<Process>,
        target: Target<'_>,
    ) -> Result<NewBuffer<'r>, TransactionError> {
        let secctx = match target {
            Target::Node(node) if node.flags.txn_security_ctx() => self.secctx()?,
            _ => None,
        };
        // Only some security modules count the final 0, so the driver writes its own.
        let secctx = secctx.as_ref().map(|secctx| {
            let bytes = secctx.as_bytes();
            bytes.strip_suffix(&[0]).unwrap_or(bytes)
        });
        self.trace();

        let secctx_size = secctx.map_or(0, |secctx| secctx.len() + 1);
        let (buffer, placement) = self.allocate(receiver, target, secctx_size)?;
        let Placement { span, layout, .. } = &placement;
        let pages = placement.pages.populate(span.clone())?;
        if let Some(secctx) = secctx {
            let at = span.start + layout.secctx_at();
            pages.write(at, secctx);
            pages.write(at + secctx.len(), &[0]);
        }
        if layout.offsets != 0 || layout.buffers != 0 {
            self.translate(&buffer, &pages, &placement, target.accepts_fds())?;
        } else {
            let data = span.start..span.start + layout.data as usize;
            if !pages.copy_from_user(self.data.transaction_data.buffer, data) {
                return Err(PayloadError::UnreadableData.into());
            }
        }
        Ok(buffer)
    }

    /// Returns the sender's security context, or `None` if no security module has any.
    fn secctx(&self) -> Result<Option<SecurityCtx>, TransactionError> {
        let secctx = security::secctx_of(&self.sender.cred)
            .map_err(|error| TransactionError::Secctx(error.to_errno() as i16))?;
        if secctx.is_none() {
            self.sender.context.driver.log_missing_secctx_once();
        }
        Ok(secctx)
    }

    /// Allocates the buffer. This is C's `binder_alloc_new_buf`.
    #[inline(always)]
    fn allocate<'r>(
        &mut self,
        receiver: &'r Arc<Process>,
        target: Target<'_>,
        secctx_size: usize,
    ) -> Result<(NewBuffer<'r>, Placement), TransactionError> {
        let mut guard = receiver.lock();
        let (inner, slots) = guard.reserve_two(
            ChargeTo::Nobody,
            |inner| inner.buffers.table.allocation_slab(),
            |inner| inner.buffers.table.sender_slab(),
        )?;
        let node = check_target_exists(receiver, &mut inner.nodes, &inner.calls, target)?;
        let pages = inner.buffers.pages().filter(|_| inner.buffers.is_mapped());
        let pages = pages.ok_or(TransactionError::NoMapping)?.clone();
        let request = AllocRequest {
            size: Layout::size_of(self.data, secctx_size).ok_or(PayloadError::SizeOverflow)?,
            sender: self.sender.pid,
            sender_name: ShortName(task::name(current!().group_leader())),
            is_async: self.header.kind == Kind::Oneway,
            oneway_share: params::oneway_share(),
        };
        let sender_euid = task::euid();
        let table = &mut inner.buffers.table;
        let (id, span) = table.allocate(slots, &request, || Buffer {
            header: self.header,
            layout: Layout::new(self.data, secctx_size),
            objects: SmallVec::default(),
            stage: Stage::Busy,
            work: Links::default(),
            target_node: node.as_ref().map(|node| node.id),
            call: None,
            in_reply_to: self.in_reply_to,
            priority: self.priority_in(receiver, target),
            received_at: 0,
            received_by: 0,
            sender_euid,
            has_files: false,
            is_priority_inherited: false,
        })?;
        let layout = Layout::new(self.data, secctx_size);
        layout.trace(self.header.debug_id, trace::binder_transaction_alloc_buf);
        self.is_oneway_spam_suspect = request.is_async && table.oneway_spam_suspect(id);

        if let Some(node) = node {
            node.inc_local();
        }
        inner.clock.observe(self.header.start_time);
        let placement = Placement {
            pages,
            address: inner.buffers.address_of(span.start),
            span,
            layout,
        };
        Ok((NewBuffer { receiver, id }, placement))
    }

    /// Returns the priority at which the receiver is to handle a call.
    fn priority_in(&self, receiver: &Process, target: Target<'_>) -> Priority {
        let Target::Node(node) = target else {
            return Priority::default();
        };
        let inherited = match self.header.kind {
            Kind::Call => self.header.priority.inheritable(),
            Kind::Oneway | Kind::Reply => None,
        };
        let start = inherited.unwrap_or(receiver.default_priority);
        start.for_call_to(node.flags)
    }
}

/// Checks that `target` is still there. Returns its node, if it is one.
#[inline]
fn check_target_exists<'n>(
    receiver: &Process,
    nodes: &'n mut Nodes,
    calls: &Calls,
    target: Target<'_>,
) -> Result<Option<Callable<'n>>, TransactionError> {
    match target {
        Target::Node(_) if receiver.is_dead() => Err(TransactionError::Dead),
        Target::Node(node) => {
            // Another thread of the sender may have released the ref.
            let node = nodes.callable(node);
            node.map(Some).ok_or(TransactionError::BadTarget)
        }
        Target::Caller { call, .. } => match calls.waiting_thread(call) {
            Some(_) if !receiver.is_dead() => Ok(None),
            _ => Err(TransactionError::Died),
        },
    }
}

impl Drop for NewBuffer<'_> {
    #[cold]
    fn drop(&mut self) {
        let mut guard = self.receiver.lock();
        guard.buffers[self.id].trace(trace::binder_transaction_failed_buffer_release);
        buffer::free(&mut guard, self.id);
        free_if_unused(guard);
    }
}
