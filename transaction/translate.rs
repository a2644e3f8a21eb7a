// SPDX-License-Identifier: GPL-2.0

//! Carrying nodes, handles and files from a sender to a receiver.
//!
//! Binders cross in batches. Each step locks one process once, and a [`NodeRef`] keeps a node
//! between two steps.

use core::{iter, mem, ops::Range};

use super::{draft::Site, Sending};
use crate::{
    defs::{
        payload::{self, Binder, Fault, Flaw, Transfer},
        Kind,
    },
    node::{give_back, NodeRef},
    process::{Held, Locked, Process, Purpose},
    record::failure::{Cause, Hook},
    sys::{
        array_vec::ArrayVec, heap::NoMemory, pages::Access, prelude::*, security, task, trace,
        user, wait,
    },
    table::Few,
    transaction::buffer::{BufferId, Item},
};

struct Translator<'a> {
    sending: &'a Sending<'a>,
    receiver: &'a Arc<Process>,
    pages: &'a Access<'a>,
    buffer: BufferId,
    /// Where in the pages the buffer starts.
    start: usize,
    items: Few<Item>,
    has_files: bool,
    accepts_fds: bool,
}

impl Sending<'_> {
    /// Copies a payload that has objects. Even if that fails, the buffer gets what they hold.
    #[inline(never)]
    pub(super) fn translate(
        &mut self,
        receiver: &Arc<Process>,
        buffer: BufferId,
        pages: &Access<'_>,
        site: Site,
        accepts_fds: bool,
    ) -> Result<(), Cause> {
        let mut translator = Translator {
            sending: self,
            receiver,
            pages,
            buffer,
            start: site.span.start,
            items: Few::default(),
            has_files: false,
            accepts_fds,
        };
        let copied = payload::copy(&mut translator, self.request, &site.layout, site.address);
        if !translator.items.is_empty() {
            translator.attach_items(&mut receiver.lock());
        }
        copied.map_err(|fault| {
            self.bad_object = fault.object;
            fault.error
        })
    }
}

impl Transfer for Translator<'_> {
    type Error = Cause;

    #[inline]
    fn copy(&mut self, from: u64, to: Range<usize>) -> bool {
        self.pages
            .copy_from_user(from, self.start + to.start..self.start + to.end)
    }

    fn fetch(&mut self, from: u64, into: &mut [u8]) -> bool {
        user::read_into(from, into).is_ok()
    }

    fn load(&mut self, at: usize, into: &mut [u8]) {
        self.pages.read(self.start + at, into);
    }

    fn store(&mut self, at: usize, bytes: &[u8]) {
        self.pages.write(self.start + at, bytes);
    }

    #[inline(never)]
    fn pass_binders(&mut self, binders: &mut [Binder], are_last: bool) -> Result<(), Fault<Cause>> {
        let mut rest = binders;
        while !rest.is_empty() {
            let passed = self.pass_batch(rest, are_last)?;
            rest = rest.get_mut(passed..).unwrap_or_default();
        }
        Ok(())
    }

    fn pass_fd(&mut self, fd: u32, at: usize, in_array: bool) -> Result<(), Cause> {
        if !self.accepts_fds {
            return Err(Flaw::FdsNotAccepted.into());
        }
        let Sending {
            sender,
            ioctl,
            header,
            ..
        } = self.sending;
        let file = ioctl.get_file(fd).ok_or(Flaw::BadFd)?;
        security::binder_transfer_file(&sender.credentials, &self.receiver.credentials, &file)
            .map_err(|_| Cause::Security(Hook::TransferFile))?;
        self.reserve_items(1)?;
        self.items.push(Item::File {
            file: Some(file),
            at: at as u32,
            in_array,
        })?;
        self.has_files = true;
        trace::binder_transaction_fd_send(header.id, fd, at);
        Ok(())
    }
}

/// How far a batch of binders has come. A step that fails for one goes no further, and the later steps
/// still carry those before it across.
struct Progress {
    /// How many have come through every step so far.
    count: usize,
    /// Why the next has not.
    failure: Option<Cause>,
    /// The pointer of the last of them, if its owner is to hear of it through another thread. It ends
    /// the batch, so that news that is hurried keeps its place among that of the later ones.
    overtaking: Option<u64>,
}

impl Progress {
    #[cold]
    fn fail(&mut self, place: usize, cause: impl Into<Cause>) {
        (self.count, self.failure, self.overtaking) = (place, Some(cause.into()), None);
    }
}

impl Translator<'_> {
    /// Carries one or more of the binders across, and returns how many.
    #[inline]
    fn pass_batch(
        &mut self,
        binders: &mut [Binder],
        are_last: bool,
    ) -> Result<usize, Fault<Cause>> {
        let mut nodes = ArrayVec::new();
        let mut progress = Progress {
            count: binders.len(),
            failure: None,
            overtaking: None,
        };
        // With room for each item, no reference is taken without being recorded.
        match self.reserve_items(binders.len()) {
            Ok(()) => self.take_from_sender(binders, &mut nodes, &mut progress),
            Err(lack) => progress.fail(0, lack),
        }
        let are_last = are_last && progress.count == binders.len();
        if progress.count != 0 {
            self.check_may_pass_binder()
                .unwrap_or_else(|cause| progress.fail(0, cause));
        }
        self.take_from_third_parties(binders, &mut nodes, &mut progress);
        self.give_to_receiver(binders, &mut nodes, &mut progress, are_last);
        give_back(&mut nodes);
        if !are_last {
            wait::cond_resched();
            if task::fatal_signal_pending() && progress.failure.is_none() {
                progress.fail(0, Cause::Died);
            }
        }
        let failed = progress.failure.zip(binders.get(progress.count));
        failed.map_or(Ok(progress.count), |(cause, binder)| {
            Err(binder.fault(cause))
        })
    }

    /// The caller pays for the list, as it does for large tables.
    #[inline]
    fn reserve_items(&mut self, count: usize) -> Result<(), NoMemory> {
        if self.sending.header.kind == Kind::Reply && (count > 1 || !self.items.is_empty()) {
            return self.receiver.account.charge(|| self.items.reserve(count));
        }
        self.items.reserve(count)
    }

    fn attach_items(&mut self, receiver: &mut Held<'_>) {
        let buffer = &mut receiver.buffers.table[self.buffer];
        mem::swap(&mut buffer.items, &mut self.items);
        buffer.has_files = self.has_files;
        receiver.buffers.has_had_files |= self.has_files;
    }

    fn purpose_in_sender(&self) -> Purpose<'_> {
        match self.sending.header.kind {
            Kind::Reply => Purpose::ReplyTo(self.receiver),
            Kind::Call | Kind::Oneway => Purpose::Own,
        }
    }

    #[inline]
    fn take_from_sender(
        &self,
        binders: &[Binder],
        nodes: &mut ArrayVec<Option<NodeRef>>,
        progress: &mut Progress,
    ) {
        let (thread, is_reply) = (self.sending.thread, self.sending.header.kind == Kind::Reply);
        let mut sender = self.sending.sender.lock();
        for (
            place,
            Binder {
                object,
                strength,
                is_handle,
                ..
            },
        ) in binders.iter().enumerate()
        {
            if *is_handle {
                match sender.handles.node_behind(object.handle_or_fd(), *strength) {
                    Some(address) => nodes.push(Some(NodeRef::uncounted(address))),
                    None => return progress.fail(place, Flaw::BadHandle),
                }
                continue;
            }
            if let Err(lack) = sender.make_room_for_node(self.purpose_in_sender()) {
                return progress.fail(place, lack);
            }
            match sender.send_node(thread, object, *strength, is_reply) {
                Ok((node, is_overtaking)) => {
                    nodes.push(Some(sender.refer_to(node, *strength)));
                    if is_overtaking {
                        (progress.count, progress.overtaking) = (place + 1, Some(object.ptr()));
                        return;
                    }
                }
                Err(cause) => return progress.fail(place, cause),
            }
        }
    }

    fn check_may_pass_binder(&self) -> Result<(), Cause> {
        security::binder_transfer_binder(
            &self.sending.sender.credentials,
            &self.receiver.credentials,
        )
        .map_err(|_| Cause::Security(Hook::TransferBinder))
    }

    #[inline]
    fn take_from_third_parties(
        &self,
        binders: &[Binder],
        nodes: &mut [Option<NodeRef>],
        progress: &mut Progress,
    ) {
        for (place, (binder, node)) in iter::zip(binders, nodes).enumerate().take(progress.count) {
            if let Some(foreign) = node
                .as_ref()
                .filter(|it| binder.is_handle && !it.address.is_in(self.receiver))
            {
                *node = foreign.address.refer(binder.strength);
                if node.is_none() {
                    return progress.fail(place, Flaw::BadHandle);
                }
            }
        }
    }

    #[inline]
    fn give_to_receiver(
        &mut self,
        binders: &mut [Binder],
        nodes: &mut [Option<NodeRef>],
        progress: &mut Progress,
        are_last: bool,
    ) {
        let (mut receiver, mut is_first_count) = (self.receiver.lock(), false);
        for (place, (binder, node)) in iter::zip(binders, nodes).enumerate().take(progress.count) {
            match self.give(&mut receiver, binder, node) {
                Ok(is_first) => is_first_count = is_first,
                Err(cause) => {
                    progress.fail(place, cause);
                    break;
                }
            }
        }
        if are_last {
            self.attach_items(&mut receiver);
        }
        drop(receiver);
        if let Some(ptr) = progress.overtaking.filter(|_| is_first_count) {
            self.hurry_news(ptr)
                .unwrap_or_else(|lack| progress.fail(progress.count - 1, lack));
        }
    }

    /// Returns whether that gave a handle its first count of this strength.
    #[inline]
    fn give(
        &mut self,
        receiver: &mut Locked<'_>,
        binder: &mut Binder,
        node: &mut Option<NodeRef>,
    ) -> Result<bool, Cause> {
        let Binder {
            object, strength, ..
        } = *binder;
        let address = node.as_ref().map(|node| &node.address);
        if let Some(home) =
            address.filter(|address| binder.is_handle && address.is_in(self.receiver))
        {
            let node = receiver.nodes.at(home, strength).ok_or(Flaw::BadHandle)?;
            receiver.nodes.hold_for_buffer(node, strength);
            binder.object = object.into_binder(home.ptr, receiver.nodes[node].cookie, strength);
            self.items.push(Item::Node(node, strength))?;
            return Ok(false);
        }
        receiver.make_room_for_handle(Purpose::Keeping)?;
        let (handle, is_first) = receiver.add_reference(node, strength)?;
        binder.object = object.into_handle(handle.index(), strength);
        self.items.push(Item::Handle(handle.index(), strength))?;
        Ok(is_first)
    }

    #[cold]
    fn hurry_news(&self, ptr: u64) -> Result<(), NoMemory> {
        let mut sender = self.sending.sender.lock();
        sender.make_room_for_node(self.purpose_in_sender())?;
        sender.hurry_news(self.sending.thread, ptr)
    }
}
