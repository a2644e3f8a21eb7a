// SPDX-License-Identifier: GPL-2.0

//! A transaction in its receiver's mapping, and what it keeps alive. This is C's `binder_buffer`,
//! together with the part of `binder_transaction` that the receiver needs.

use core::{
    mem,
    ops::{Deref, Range},
};

use super::{
    log,
    update::{self, Updates},
    RepliedCall,
};
use crate::{
    allocator::{Allocation, Allocator},
    collections::{ensure, Id, Links, SmallVec, Verified},
    defs::{payload::Layout, priority::Priority, tf, Header, Kind, Pid, Strength},
    node::{put_node_refs, refs, NodeId},
    process::{for_each, Guard, Inner},
    record::failure::TransactionError,
    sys::{
        array_vec::ArrayVec,
        file::{File, Ioctl},
        pages::SharedPages,
        prelude::*,
        trace,
    },
    thread::{
        stack::{self, Incoming, IncomingId},
        todo::{Link, TodoList, Work},
        ThreadId,
    },
};

pub(crate) type BufferId = Id<Allocation<Buffer>>;

/// The mapping of a process, and the buffers in it.
pub(crate) struct Buffers {
    pub(super) table: Allocator<Buffer>,
    pub(super) updates: Updates,
    /// These are given up when the process is released and has no buffer left. So while a buffer
    /// exists, a clone is not the last reference, and may be dropped under the lock.
    pages: Option<Arc<SharedPages>>,
    /// The process sees its mapping at this address.
    address: u64,
    is_mapped: bool,
}

#[derive(Default)]
pub(crate) struct Buffer {
    pub(crate) header: Header,
    pub(crate) layout: Layout,
    pub(super) objects: SmallVec<HeldObject>,
    pub(crate) stage: Stage,
    /// The buffer is in a list of work through this, for as long as it is [`Stage::Queued`].
    pub(crate) work: Links<Link>,
    /// A call holds the node that it is for strongly. A reply has none.
    pub(crate) target_node: Option<NodeId>,
    /// A synchronous call has its record here until it is delivered.
    pub(crate) call: Option<IncomingId>,
    pub(super) in_reply_to: RepliedCall,
    /// For the logs: a call has been read at this time, by this thread.
    pub(crate) received_at: u64,
    pub(crate) received_by: Pid,
    /// A call is to be handled at this priority.
    pub(crate) priority: Priority,
    /// This is the value of a `kuid_t`.
    pub(super) sender_euid: u32,
    pub(super) has_files: bool,
    /// The call has been given to a thread, which has inherited `priority`.
    pub(super) is_priority_inherited: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Stage {
    /// Some task is filling or freeing the buffer, perhaps without the lock. Others leave it alone.
    #[default]
    Busy,
    Queued,
    /// Userspace may free the buffer. This is C's `allow_user_free`.
    Delivered,
}

/// What an object in a buffer keeps alive.
pub(super) enum HeldObject {
    /// A node of the receiver.
    Node(NodeId, Strength),
    /// A count on the receiver's ref with this handle.
    Ref(u32, Strength),
    /// A file whose fd is to be stored at the offset `at`. This is C's `binder_txn_fd_fixup`.
    File {
        /// This is `None` once the file has been installed or given up.
        file: Option<ARef<File>>,
        at: u32,
        in_array: bool,
    },
    /// An installed fd of an array, which is closed when the buffer is freed.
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
    pub(crate) fn new(pages: Arc<SharedPages>) -> Self {
        Self {
            table: Allocator::default(),
            updates: Updates::default(),
            pages: Some(pages),
            address: 0,
            is_mapped: false,
        }
    }

    pub(crate) fn pages(&self) -> Option<&Arc<SharedPages>> {
        self.pages.as_ref()
    }

    /// Frees the tables of a process that is released and has no buffer left. Returns its pages, for
    /// the caller to drop without the lock.
    pub(crate) fn shrink(&mut self) -> Option<Arc<SharedPages>> {
        self.table.shrink();
        self.updates.slab().shrink();
        self.pages.take()
    }

    pub(crate) fn set_mapping(&mut self, addresses: Range<usize>) {
        self.table.set_size(addresses.len() as u32);
        self.address = addresses.start as u64;
        self.is_mapped = true;
    }

    pub(super) fn is_mapped(&self) -> bool {
        self.is_mapped
    }

    /// Returns the address at which the process sees the byte at `offset`.
    pub(super) fn address_of(&self, offset: usize) -> u64 {
        self.address + offset as u64
    }

    /// Lets userspace free a buffer. Returns it, and the address at which the process sees it.
    #[inline]
    pub(super) fn mark_delivered(&mut self, id: BufferId) -> (&mut Buffer, u64) {
        let buffer = self.table.mark_delivered(id);
        buffer.stage = Stage::Delivered;
        let address = self.address + buffer.span().start as u64;
        (buffer, address)
    }

    #[inline]
    pub(crate) fn work_mut(&mut self, id: BufferId) -> &mut Links<Link> {
        &mut self.table[id].work
    }
}

impl Buffer {
    /// Fires one of the tracepoints that describe a buffer.
    #[inline]
    pub(super) fn trace(&self, event: impl FnOnce(u32, usize, usize, usize)) {
        self.layout.trace(self.header.debug_id, event);
    }
}

/// Handles `BC_FREE_BUFFER`, and returns whether that has closed fds.
///
/// `reader` is the current thread, if it goes on to read without running another command.
#[inline]
pub(crate) fn free_delivered(
    guard: &mut Guard<'_>,
    address: u64,
    ioctl: &Ioctl<'_>,
    reader: Option<ThreadId>,
) -> bool {
    let buffers = &guard.buffers;
    let offset = address.checked_sub(buffers.address);
    let found = offset.and_then(|offset| buffers.find(offset.try_into().ok()?));
    let Some((id, buffer)) = found.filter(|(_, buffer)| buffer.stage == Stage::Delivered) else {
        user_error!("freed a buffer that it has not been given");
        return false;
    };
    buffer.trace(trace::binder_transaction_buffer_release);
    // A child that has inherited the device has other files under those numbers.
    let may_close = buffer.has_files && guard.process.group.is_current_group();
    if log::is_slow_at_free(&buffer.header) {
        log::log_buffer(guard, id);
    }
    free_for(guard, id, may_close.then_some(ioctl), reader);
    may_close && ioctl.has_closed_fds()
}

/// Frees a buffer that is in no list, although userspace has not asked for that.
pub(super) fn free(guard: &mut Guard<'_>, id: BufferId) {
    free_for(guard, id, None, None);
}

/// Frees a buffer that has been queued, and will not be delivered.
pub(crate) fn free_queued(guard: &mut Guard<'_>, id: BufferId) {
    log::note_unread(guard, id);
    guard.dequeue(Work::Transaction(id));
    guard.dec_outstanding_txns();
    free(guard, id);
}

/// Takes a buffer that will not be delivered out of its list, and removes the record of its call.
pub(crate) fn take_call(inner: &mut Inner, id: BufferId) -> Option<Incoming> {
    inner.dequeue(Work::Transaction(id));
    let buffer = &mut inner.buffers.table[id];
    buffer.trace(trace::binder_transaction_failed_buffer_release);
    let call = buffer.call.take()?;
    Some(inner.remove_incoming(call))
}

/// Frees a buffer that cannot be delivered, and fails its call if it is a synchronous one.
#[cold]
pub(crate) fn discard(guard: &mut Guard<'_>, id: BufferId, error: TransactionError) {
    let head = log::head_of_buffer(guard, id);
    let call = take_call(guard, id);
    free_queued(guard, id);
    if let Some(call) = call {
        stack::fail_incoming_with_head(guard, call, error, &head);
    }
}

/// Frees a buffer that is in no list. This is C's `binder_free_buf`.
///
/// With `closer`, the fds of its arrays are closed too.
#[inline(always)]
fn free_for(
    guard: &mut Guard<'_>,
    id: BufferId,
    closer: Option<&Ioctl<'_>>,
    reader: Option<ThreadId>,
) {
    let buffer = &mut guard.buffers.table[id];
    buffer.stage = Stage::Busy;
    let must_clear = buffer.header.flags & tf::CLEAR_BUF != 0;
    let has_objects = !buffer.objects.is_default();
    let is_oneway = buffer.header.kind == Kind::Oneway;

    if let Some(node) = buffer.target_node.take() {
        if is_oneway && guard.finish_async(node, id) {
            // A thread that is about to read the next oneway call itself need not wake another.
            // That saves a wake-up and a sleep for each call of a burst, which is most of its cost.
            let is_available = |thread| guard.threads[thread].available_for_proc_work();
            if has_objects || must_clear || !reader.is_some_and(is_available) {
                guard.wake_for_process_work();
            }
        }
        guard.dec_local(node, Strength::Strong);
    }
    if has_objects {
        release_objects(guard, id, closer);
    }
    if must_clear {
        clear(guard, id);
    }
    let Buffers { table, pages, .. } = &mut guard.buffers;
    let span = table.free(id);
    if let Some(pages) = pages {
        pages.lru_add(span);
    }
}

/// Overwrites a buffer with zeroes, for `TF_CLEAR_BUF`.
#[cold]
fn clear(guard: &mut Guard<'_>, id: BufferId) {
    let span = guard.buffers[id].span();
    let pages = guard.buffers.pages.clone();
    guard.unlocked(|| pages.map(|pages| pages.access(span.clone()).zero(span)));
}

/// Gives back what a buffer's objects hold. This is C's `binder_transaction_buffer_release`.
fn release_objects(guard: &mut Guard<'_>, id: BufferId, closer: Option<&Ioctl<'_>>) {
    let objects = mem::take(&mut guard.buffers.table[id].objects);
    let mut nodes = ArrayVec::new();
    for object in objects.iter() {
        match (object, closer) {
            (&HeldObject::Node(node, strength), _) => guard.dec_local(node, strength),
            (&HeldObject::Ref(handle, strength), _) => {
                if let Some(node) = refs::dec_ref(guard, handle, strength) {
                    nodes.push(Some(node));
                }
            }
            (&HeldObject::Fd(fd), Some(ioctl)) => guard.unlocked(|| ioctl.close_fd(fd)),
            (HeldObject::Fd(_) | HeldObject::File { .. }, _) => {}
        }
        if nodes.is_full() {
            guard.unlocked(|| put_node_refs(&mut nodes));
            nodes.clear();
        }
        guard.cond_resched_lock();
    }
    guard.unlocked(|| {
        put_node_refs(&mut nodes);
        drop(objects);
    });
}

/// Takes note that the process has unmapped its buffers, and so can never read the queued ones.
///
/// Their files are dropped, because one may be the process's own, which would never be released.
pub(crate) fn clear_mapping(guard: &mut Guard<'_>) {
    guard.buffers.is_mapped = false;
    for_each(
        guard,
        |inner, last| inner.buffers.after(last),
        drop_queued_files,
    );
}

fn drop_queued_files(guard: &mut Guard<'_>, id: BufferId) {
    let has_queued_files = |it: &Allocation<Buffer>| it.has_files && it.stage == Stage::Queued;
    let mut index = 0;
    while guard.buffers.get(id).is_some_and(has_queued_files) {
        match guard.buffers.table[id].objects.get_mut(index) {
            // `fput` leaves the release for later, and so does not sleep.
            Some(HeldObject::File { file, .. }) => *file = None,
            Some(_) => {}
            None => return,
        }
        index += 1;
        guard.cond_resched_lock();
    }
}

/// Frees the buffers of a process that has died, and has no thread left.
///
/// A buffer that a sender is still filling stays, and that sender frees it.
pub(crate) fn release_all(guard: &mut Guard<'_>) {
    update::release_all(guard);
    log::log_unread_oneway(guard);
    // Going by the process's `todo` first fails the calls in the order in which they came.
    while let Some(work) = guard.first_work(TodoList::Process) {
        match work {
            Work::Transaction(id) => discard(guard, id, TransactionError::Died),
            _ => guard.dequeue(work),
        }
        guard.cond_resched_lock();
    }
    for_each(
        guard,
        |inner, last| inner.buffers.after(last),
        |guard, id| match guard.buffers[id].stage {
            Stage::Busy => {}
            Stage::Queued => discard(guard, id, TransactionError::Died),
            Stage::Delivered => free(guard, id),
        },
    );
}

impl Inner {
    pub(crate) fn verify_buffers(&self) -> Verified {
        self.buffers.verify()?;
        self.buffers.ids().try_for_each(|id| {
            let buffer = &self.buffers[id];
            let is_held = |node| self.nodes[node].counts.local_refs(Strength::Strong) != 0;
            ensure(
                buffer.target_node.is_none_or(is_held),
                "a call holds its node",
            )?;
            let is_queued = buffer.stage == Stage::Queued;
            ensure(
                is_queued || !buffer.work.is_linked(),
                "a buffer in a list is queued",
            )?;
            let names_it = |call| is_queued && self.calls.incoming()[call].buffer == id;
            ensure(
                buffer.call.is_none_or(names_it),
                "a queued call and its record name each other",
            )
        })
    }
}
