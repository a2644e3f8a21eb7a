// SPDX-License-Identifier: GPL-2.0

//! Translating a transaction's nodes, handles and files for its receiver.
//!
//! No thread holds the locks of two processes, so a binder object crosses in steps. It is looked up
//! under the sender's lock, counted under its owner's if that is a third process, and given a handle
//! under the receiver's. A [`NodeRef`] keeps the node between two steps.
//!
//! Each step takes up to 16 objects under one hold of its lock. If it fails for one, the later steps
//! still take those before it across, so the objects take effect and fail in their order, as in C.

use core::{iter, mem, ops::Range};

use super::{
    buffer::HeldObject,
    new_buffer::{NewBuffer, Placement},
    Transaction,
};
use crate::{
    collections::SmallVec,
    defs::{
        payload::{self, Binder, CopyError, PayloadError, Transfer},
        Kind,
    },
    node::{self, put_node_refs, refs, NodeRef},
    process::{ChargeTo, Guard, Inner},
    record::failure::{Hook, TransactionError},
    sys::{
        array_vec::ArrayVec, heap::NoMemory, memcg, pages::Access, security, task, trace, user,
        wait,
    },
    thread::todo::CompletionId,
};

struct Translator<'a> {
    transaction: &'a Transaction<'a>,
    completion: CompletionId,
    buffer: &'a NewBuffer<'a>,
    pages: &'a Access<'a>,
    /// The buffer starts at this offset in the receiver's mapping.
    start: usize,
    objects: SmallVec<HeldObject>,
    has_files: bool,
    accepts_fds: bool,
}

/// How far a batch of binder objects has come.
struct Progress {
    /// This many have come through every step so far.
    count: usize,
    /// The next one has failed for this reason.
    error: Option<TransactionError>,
    /// The last one is the sender's node with this pointer, whose work is queued elsewhere. Such a
    /// node ends the batch, so that its work, if it is moved, comes before that of the later ones.
    work_elsewhere: Option<u64>,
}

impl Transaction<'_> {
    /// Copies a payload that has objects. Even if that fails, the buffer gets what they hold.
    pub(super) fn translate(
        &mut self,
        buffer: &NewBuffer<'_>,
        pages: &Access<'_>,
        placement: &Placement,
        accepts_fds: bool,
    ) -> Result<(), TransactionError> {
        let mut translator = Translator {
            transaction: self,
            completion: self.completion.ok_or(TransactionError::NoMemory)?,
            buffer,
            pages,
            start: placement.span.start,
            objects: SmallVec::default(),
            has_files: false,
            accepts_fds,
        };
        let copied = payload::copy(
            &mut translator,
            self.data,
            &placement.layout,
            placement.address,
        );
        if !translator.objects.is_empty() {
            translator.attach_objects(&mut buffer.receiver.lock());
        }
        copied.map_err(|failure| {
            self.bad_object = failure.object;
            failure.error
        })
    }
}

impl Transfer for Translator<'_> {
    type Error = TransactionError;

    fn copy(&mut self, from: u64, to: Range<usize>) -> bool {
        self.pages
            .copy_from_user(from, self.start + to.start..self.start + to.end)
    }

    fn fetch(&mut self, from: u64, into: &mut [u8]) -> bool {
        user::read_into(from, into).is_ok()
    }

    #[inline]
    fn load(&mut self, at: usize, into: &mut [u8]) {
        self.pages.read(self.start + at, into);
    }

    #[inline]
    fn store(&mut self, at: usize, bytes: &[u8]) {
        self.pages.write(self.start + at, bytes);
    }

    fn translate_binders(
        &mut self,
        mut binders: &mut [Binder],
    ) -> Result<(), CopyError<Self::Error>> {
        while !binders.is_empty() {
            let count = self.translate_batch(binders)?;
            binders = binders.get_mut(count..).unwrap_or_default();
        }
        Ok(())
    }

    /// This is C's `binder_translate_fd`.
    fn translate_fd(&mut self, fd: u32, at: usize, in_array: bool) -> Result<(), Self::Error> {
        if !self.accepts_fds {
            return Err(PayloadError::FdsNotAccepted.into());
        }
        let transaction = self.transaction;
        let file = transaction.ioctl.get_file(fd).ok_or(PayloadError::BadFd)?;
        security::binder_transfer_file(&transaction.sender.cred, &self.buffer.receiver.cred, &file)
            .map_err(|_| TransactionError::Security(Hook::TransferFile))?;
        self.reserve_objects(1)?;
        self.objects.push(HeldObject::File {
            file: Some(file),
            at: at as u32,
            in_array,
        })?;
        self.has_files = true;
        trace::binder_transaction_fd_send(transaction.header.debug_id, fd, at);
        Ok(())
    }
}

impl Progress {
    #[cold]
    fn fail(&mut self, index: usize, error: impl Into<TransactionError>) {
        self.count = index;
        self.error = Some(error.into());
        self.work_elsewhere = None;
    }
}

impl Translator<'_> {
    /// Translates one or more of `binders`, and returns how many. This is C's
    /// `binder_translate_binder` and `binder_translate_handle`.
    fn translate_batch(
        &mut self,
        binders: &mut [Binder],
    ) -> Result<usize, CopyError<TransactionError>> {
        let mut nodes = ArrayVec::new();
        let mut progress = Progress {
            count: binders.len(),
            error: None,
            work_elsewhere: None,
        };
        // With room for each object, no reference is taken without being recorded.
        match self.reserve_objects(binders.len()) {
            Ok(()) => self.take_from_sender(binders, &mut nodes, &mut progress),
            Err(error) => progress.fail(0, error),
        }
        let sender = self.transaction.sender;
        if progress.count != 0
            && security::binder_transfer_binder(&sender.cred, &self.buffer.receiver.cred).is_err()
        {
            progress.fail(0, TransactionError::Security(Hook::TransferBinder));
        }
        self.take_from_owners(binders, &mut nodes, &mut progress);
        self.give_to_receiver(binders, &mut nodes, &mut progress);
        put_node_refs(&mut nodes);

        // A transaction can have many batches, and a task that is being killed waits for none.
        wait::cond_resched();
        if progress.error.is_none() && task::fatal_signal_pending() {
            progress.fail(0, TransactionError::Died);
        }
        match progress.error.zip(binders.get(progress.count)) {
            Some((error, binder)) => Err(binder.error(error)),
            None => Ok(progress.count),
        }
    }

    /// Makes room for `count` more objects. Nobody is charged, as for the buffer's record.
    fn reserve_objects(&mut self, count: usize) -> Result<(), NoMemory> {
        if self.objects.has_room_for(count) {
            return Ok(());
        }
        memcg::uncharged(|| self.objects.reserve(count))
    }

    fn attach_objects(&mut self, receiver: &mut Inner) {
        let buffer = &mut receiver.buffers.table[self.buffer.id];
        mem::swap(&mut buffer.objects, &mut self.objects);
        buffer.has_files = self.has_files;
    }

    /// Takes a reference to each of the sender's own nodes, and finds the node behind each handle.
    fn take_from_sender(
        &self,
        binders: &[Binder],
        nodes: &mut ArrayVec<Option<NodeRef>>,
        progress: &mut Progress,
    ) {
        let mut guard = self.transaction.sender.lock();
        for (index, binder) in binders.iter().enumerate() {
            match self.take(&mut guard, binder) {
                Ok((node, false)) => nodes.push(Some(node)),
                Ok((node, true)) => {
                    nodes.push(Some(node));
                    progress.count = index + 1;
                    progress.work_elsewhere = Some(binder.object.binder);
                    return;
                }
                Err(error) => return progress.fail(index, error),
            }
        }
    }

    /// Returns the node of one object, and whether it is the sender's and has its work elsewhere.
    #[inline]
    fn take(
        &self,
        guard: &mut Guard<'_>,
        binder: &Binder,
    ) -> Result<(NodeRef, bool), TransactionError> {
        let Binder {
            object, strength, ..
        } = binder;
        if binder.is_handle {
            let node = guard.refs.node_of(object.handle_or_fd(), *strength);
            let node = node.ok_or(PayloadError::BadHandle)?;
            return Ok((NodeRef::uncounted(node), false));
        }
        let is_reply = self.transaction.header.kind == Kind::Reply;
        let (inner, slot) = node::reserve(guard)?;
        let node = inner.find_or_add_node(slot, object, is_reply)?;
        let work_is_elsewhere =
            inner.prepare_to_send_node(node, object, *strength, self.completion)?;
        let node = inner.get_node_ref(self.transaction.sender, node, *strength);
        Ok((node, work_is_elsewhere))
    }

    /// Takes a reference to each node that belongs to neither the sender nor the receiver.
    fn take_from_owners(
        &self,
        binders: &[Binder],
        nodes: &mut [Option<NodeRef>],
        progress: &mut Progress,
    ) {
        let binders = binders.get(..progress.count).unwrap_or_default();
        for (index, (binder, node)) in iter::zip(binders, nodes).enumerate() {
            let is_foreign =
                |it: &&NodeRef| binder.is_handle && !it.target.is_in(self.buffer.receiver);
            if let Some(foreign) = node.as_ref().filter(is_foreign) {
                *node = foreign.target.upgrade(binder.strength);
                if node.is_none() {
                    return progress.fail(index, PayloadError::BadHandle);
                }
            }
        }
    }

    /// Rewrites each object for the receiver, and has the buffer hold what it names.
    fn give_to_receiver(
        &mut self,
        binders: &mut [Binder],
        nodes: &mut [Option<NodeRef>],
        progress: &mut Progress,
    ) {
        let mut guard = self.buffer.receiver.lock();
        let mut is_first_count = false;
        let binders = binders.get_mut(..progress.count).unwrap_or_default();
        for (index, (binder, node)) in iter::zip(binders, nodes).enumerate() {
            match self.give(&mut guard, binder, node) {
                Ok(is_first) => is_first_count = is_first,
                Err(error) => {
                    progress.fail(index, error);
                    break;
                }
            }
        }
        drop(guard);
        if let Some(ptr) = progress.work_elsewhere.filter(|_| is_first_count) {
            let mut guard = self.transaction.sender.lock();
            guard.move_node_work_to_thread(ptr, self.completion);
        }
    }

    /// Rewrites one object. Returns whether that gave a ref its first count of this strength.
    #[inline]
    fn give(
        &mut self,
        guard: &mut Guard<'_>,
        binder: &mut Binder,
        node: &mut Option<NodeRef>,
    ) -> Result<bool, TransactionError> {
        let strength = binder.strength;
        let target = node.as_ref().map(|node| &node.target);
        if let Some(own) = target.filter(|it| binder.is_handle && it.is_in(self.buffer.receiver)) {
            let id = guard.nodes.upgrade(own, strength);
            let id = id.ok_or(PayloadError::BadHandle)?;
            guard.nodes.inc_local(id, strength);
            let cookie = guard.nodes[id].cookie;
            binder.object = binder.object.into_binder(own.ptr, cookie, strength);
            self.objects.push(HeldObject::Node(id, strength))?;
            return Ok(false);
        }
        let (handle, is_first) = refs::inc_ref_for_node(guard, node, strength, ChargeTo::Owner)?;
        binder.object = binder.object.into_handle(handle, strength);
        self.objects.push(HeldObject::Ref(handle, strength))?;
        Ok(is_first)
    }
}
