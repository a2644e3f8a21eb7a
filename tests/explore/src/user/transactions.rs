// SPDX-License-Identifier: GPL-2.0

//! Sending messages, and handling them.

use super::{
    model::{add, Kind, Message, CALL_TIMEOUT},
    write_read::Read,
    Flow, Handle, Object, Role, Thread,
};
use binder_client::{abi::*, Command, Return};
use binder_kernel::{fail, machine, note, PASSABLE_FD};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{cell::Cell, fmt, rc::Rc};

/// How many calls have failed after their time-out, in all runs.
pub static TIMEOUTS: AtomicU64 = AtomicU64::new(0);

const OBJECT_BYTES: usize = size_of::<FlatObject>();

#[derive(Clone)]
pub enum Item {
    /// One of the sender's own, and whether it is sent strongly.
    Object(Rc<Object>, bool),
    Handle(Rc<Handle>),
    File,
}

/// What the receiver of a message does. For a call, it returns the reply.
pub type Handler = fn(&mut Thread) -> Flow<Parcel>;

#[derive(Clone)]
pub struct Parcel {
    pub items: Vec<Item>,
    /// Whether the receiver takes a count on each handle.
    pub is_kept: bool,
    /// Bytes after the objects: a multiple of 8.
    pub padding: usize,
    pub flags: u32,
    /// Whether its sender waits for the reply for only [`CALL_TIMEOUT`].
    pub has_timeout: bool,
    pub handler: Handler,
}

impl Parcel {
    pub fn plain() -> Self {
        Self::running(|_| Ok(Self::plain()))
    }

    pub fn running(handler: Handler) -> Self {
        Self { items: Vec::new(), is_kept: true, padding: 0, flags: 0, has_timeout: false, handler }
    }

    pub fn with(mut self, item: Item) -> Self {
        self.items.push(item);
        self
    }

    pub fn with_timeout(self) -> Self {
        Self { has_timeout: true, ..self }
    }

    pub fn has_file(&self) -> bool {
        self.items.iter().any(|item| matches!(item, Item::File))
    }

    /// The payload ends in the message's number.
    fn size(&self) -> usize {
        self.items.len() * OBJECT_BYTES + self.padding + 8
    }
}

impl Item {
    fn object(&self) -> Option<(&Rc<Object>, bool)> {
        match self {
            Self::Object(object, is_strong) => Some((object, *is_strong)),
            Self::Handle(handle) => Some((&handle.object, handle.is_strong)),
            Self::File => None,
        }
    }

    fn flatten(&self) -> FlatObject {
        let (kind, flags, value, cookie) = match self {
            Self::Object(object, is_strong) => {
                let Node { ptr, cookie } = object.node();
                (if *is_strong { TYPE_BINDER } else { TYPE_WEAK_BINDER }, object.flags, ptr, cookie)
            }
            Self::Handle(handle) if handle.is_strong => (TYPE_HANDLE, 0, handle.number.into(), 0),
            Self::Handle(handle) => (TYPE_WEAK_HANDLE, 0, handle.number.into(), 0),
            Self::File => (TYPE_FD, 0, PASSABLE_FD.into(), 0),
        };
        FlatObject { kind, flags, value, cookie }
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.object() {
            Some((object, true)) => write!(f, "{object}"),
            Some((object, false)) => write!(f, "{object} weakly"),
            None => write!(f, "a file"),
        }
    }
}

impl Thread {
    fn begin_send(
        &mut self,
        kind: Kind,
        target: Option<&Rc<Handle>>,
        parcel: Parcel,
    ) -> Rc<Message> {
        let number = self.world.messages.borrow().len() as u32;
        self.payload.clear();
        for item in &parcel.items {
            self.payload.extend(item.flatten().as_bytes());
            match item {
                Item::Object(object, _) => object.sending.begin(),
                Item::Handle(handle) => _ = add(&handle.users, 1),
                Item::File => {}
            }
        }
        self.payload.resize(parcel.size() - 8, 0);
        self.payload.extend(u64::from(number).as_bytes());
        (0..parcel.items.len())
            .for_each(|at| self.payload.extend(((at * OBJECT_BYTES) as u64).as_bytes()));
        let data = TransactionData {
            target: target.map_or(0, |handle| handle.number.into()),
            code: number,
            flags: parcel.flags | TF_ACCEPT_FDS | if kind == Kind::Oneway { TF_ONE_WAY } else { 0 },
            data_size: parcel.size() as u64,
            offsets_size: 8 * parcel.items.len() as u64,
            buffer: self.payload.as_ptr() as u64,
            offsets: self.payload.as_ptr() as u64 + parcel.size() as u64,
            ..TransactionData::default()
        };
        self.push(if target.is_some() {
            Command::RawTransaction(data)
        } else {
            Command::RawReply(data)
        });

        let message = Rc::new(Message {
            number,
            kind,
            parcel,
            sender: self.process.clone(),
            target: target.cloned(),
            sent_at: machine::now(),
            failures_before: machine::failed_allocations(),
            completed_at: Cell::new(None),
            failed_at: Cell::new(None),
            is_refused: Cell::new(false),
            is_delivered: Cell::new(false),
        });
        note!("writes {message}");
        if let (Kind::Oneway, Some(Handle { object, .. })) = (kind, target.map(Rc::as_ref)) {
            object.async_todo.borrow_mut().push(number);
            add(&object.owner.backlog, 1);
        }
        self.world.messages.borrow_mut().push(message.clone());
        assert!(self.sending.replace(message.clone()).is_none(), "one send at a time");
        message
    }

    /// `outcome` is a completion or a refusal.
    pub(super) fn end_send(&mut self, outcome: Return) {
        let Some(message) = self.sending.take() else {
            fail!("reads a completion, but has sent nothing");
        };
        for item in &message.parcel.items {
            match item {
                Item::Object(object, _) => object.sending.end(),
                Item::Handle(handle) => _ = add(&handle.users, -1),
                Item::File => {}
            }
        }
        if outcome != Return::Complete {
            self.check_cause(&message, outcome);
        }
        if matches!(outcome, Return::Complete | Return::PendingFrozen) {
            return message.completed_at.set(Some(machine::now()));
        }
        message.is_refused.set(true);
        if message.is_delivered.get() {
            fail!("{message} is refused, though it was delivered");
        }
        self.world.remove_from_async_todo(&message);
    }

    fn check_cause(&self, message: &Message, outcome: Return) {
        let Some(target) = &message.target else {
            fail!("{message} ends in {outcome:?}");
        };
        let receiver = &target.object.owner;
        let has_cause = match outcome {
            Return::FrozenReply | Return::PendingFrozen => {
                receiver.maybe_frozen.was_on_since(message.sent_at)
            }
            Return::FailedReply if message.is_late() => {
                TIMEOUTS.fetch_add(1, Relaxed);
                true
            }
            Return::FailedReply if message.met_no_memory() || !target.is_held.get() => true,
            _ => {
                self.world.exits.was_on_since(message.sent_at)
                    || receiver.is_dying.get()
                    || receiver.is_unmapped.get()
                    || self.process.is_unmapped.get()
            }
        };
        if !has_cause {
            fail!("{message} ends in {outcome:?}, for no reason");
        }
    }

    fn await_completion(&mut self) -> Flow {
        while self.sending.is_some() {
            self.await_returns()?;
        }
        Ok(())
    }

    fn await_returns(&mut self) -> Flow {
        match self.waits_in_poll {
            false => self.write_read(Read::Wait),
            true if self.out.is_empty() => self.poll_and_read(),
            true => self.write_read(Read::Try),
        }
    }

    pub fn oneway(&mut self, target: &Rc<Handle>, parcel: Parcel) -> Flow {
        self.begin_send(Kind::Oneway, Some(target), parcel);
        self.await_completion()
    }

    /// Sends a oneway call, and leaves its completion unread.
    pub fn start_oneway(&mut self, target: &Rc<Handle>, parcel: Parcel) -> Flow {
        self.begin_send(Kind::Oneway, Some(target), parcel);
        self.write_read(Read::No)
    }

    fn begin_call(&mut self, target: &Rc<Handle>, parcel: Parcel) -> Flow<Rc<Message>> {
        let call = self.begin_send(Kind::Call, Some(target), parcel);
        let mut timeout = if call.parcel.has_timeout { CALL_TIMEOUT } else { 0 };
        if std::mem::replace(&mut self.call_timeout, timeout) != timeout {
            note!("sets its time-out to {timeout} ns");
            assert_eq!(self.ioctl(BINDER_SET_CALL_TIMEOUT, &mut timeout, true)?, Ok(()));
        }
        Ok(call)
    }

    /// Makes a call, and reads nothing.
    pub fn start_call(&mut self, target: &Rc<Handle>, parcel: Parcel) -> Flow {
        self.begin_call(target, parcel)?;
        self.write_read(Read::No)
    }

    pub fn call(&mut self, target: &Rc<Handle>, parcel: Parcel) -> Flow {
        let call = self.begin_call(target, parcel)?;
        self.me.calls.borrow_mut().push(call.number);
        self.await_completion()?;
        while !call.is_refused.get() {
            match self.unhandled.pop_front() {
                None => self.await_returns()?,
                Some(Return::Transaction(data)) => self.handle(data)?,
                Some(Return::Reply(data)) => {
                    let reply = self.world.message(data.code);
                    if reply.kind != Kind::Reply(call.number) {
                        fail!("waits for {call}, and gets {reply}");
                    }
                    self.receive(&reply, data)?;
                    if !self.keeps_replies {
                        self.free();
                    }
                    break;
                }
                Some(failure) => {
                    self.check_cause(&call, failure);
                    call.failed_at.set(Some(machine::now()));
                    break;
                }
            }
        }
        self.me.calls.borrow_mut().pop();
        Ok(())
    }

    /// The loop of a thread of the pool, until it is dismissed.
    pub fn serve(&mut self) -> Flow {
        let role = self.me.role;
        self.push(if role == Role::Spawned {
            Command::RegisterLooper
        } else {
            Command::EnterLooper
        });
        loop {
            match self.unhandled.pop_front() {
                Some(Return::Transaction(data)) => self.handle(data)?,
                Some(other) => fail!("reads {other:?}, but waits for no call"),
                None if self.me.is_dismissed.get() => return Ok(()),
                // After a oneway call, only a read that would wait gives the default priority back.
                None if role == Role::Poller
                    && self.me.task.sched() != self.me.sched.get()
                    && !self.is_drained =>
                {
                    self.write_read(Read::Try)?;
                }
                None if role == Role::Poller => {
                    self.flush()?;
                    self.me.is_idle.set(true);
                    self.poll_and_read()?;
                }
                None => {
                    self.me.is_idle.set(true);
                    self.write_read(Read::Wait)?;
                }
            }
        }
    }

    fn handle(&mut self, data: TransactionData) -> Flow {
        let message = self.world.message(data.code);
        let object = self.own_object(Node { ptr: data.target, cookie: data.cookie });
        // The number of a handle that was released meanwhile may have gone to another node.
        let is_wrong_target =
            |target: &Rc<Handle>| target.object.id != object.id && target.is_held.get();
        if message.target.as_ref().is_none_or(is_wrong_target) {
            fail!("{message} arrives at {object}");
        } else if message.kind == Kind::Oneway {
            self.check_order(&message, &object);
        } else if self.process.is_surely_frozen.get() {
            fail!("{message} is delivered to a frozen process");
        }
        self.receive(&message, data)?;
        let mut reply = (message.parcel.handler)(self)?;
        self.free();
        if message.kind == Kind::Call {
            // Only a looper that goes back to waiting has a use for this flag.
            let is_last = self.me.calls.borrow().is_empty() && reply.items.is_empty();
            if !is_last || self.me.role == Role::Poller {
                reply.flags &= !TF_DEFER_COMPLETE;
            }
            let reply = self.begin_send(Kind::Reply(message.number), None, reply);
            if reply.parcel.flags & TF_DEFER_COMPLETE == 0 {
                self.await_completion()?;
            }
        }
        Ok(())
    }

    fn check_order(&self, message: &Message, object: &Object) {
        if object.is_in_oneway.replace(true) {
            fail!("{message} is delivered before the last one is freed");
        }
        for &earlier in
            object.async_todo.borrow().iter().take_while(|&&other| other != message.number)
        {
            let earlier = self.world.message(earlier);
            let was_first = earlier.completed_at.get().is_some_and(|time| time < message.sent_at);
            if was_first && !earlier.may_be_lost(&self.process) {
                fail!("{message} overtakes {earlier}");
            }
        }
        self.world.remove_from_async_todo(message);
    }

    pub(super) fn own_object(&self, node: Node) -> Rc<Object> {
        let object = self.world.objects.borrow().get((node.ptr as usize).wrapping_sub(1)).cloned();
        let object = object
            .filter(|object| object.node() == node && Rc::ptr_eq(&object.owner, &self.process));
        object.unwrap_or_else(|| fail!("reads of {node:?}, which it does not have"))
    }

    /// Nothing, if the process has no mapping any more.
    fn load<T: Pod>(&self, message: &Message, address: u64) -> Option<T> {
        let bytes = &mut [0; OBJECT_BYTES][..size_of::<T>()];
        if self.process.is_unmapped.get() {
            return None;
        } else if !self.file.load(address, bytes) {
            fail!("the page of {message} is gone");
        }
        T::take(&mut &*bytes)
    }

    fn check_payload(&self, message: &Message, data: &TransactionData) {
        let size = message.parcel.size() as u64;
        let last = self.load::<u64>(message, data.buffer + size - 8);
        if data.data_size != size || last.is_some_and(|last| last != message.number.into()) {
            fail!("the payload of {message} has changed");
        }
    }

    fn receive(&mut self, message: &Rc<Message>, data: TransactionData) -> Flow {
        if message.is_delivered.replace(true) || message.is_refused.get() {
            fail!("{message} is delivered, though it has been delivered or refused before");
        } else if data.sender_pid != 0 && data.sender_pid != message.sender.pid() {
            fail!("{message} seems to come from pid {}", data.sender_pid);
        }
        self.check_payload(message, &data);
        self.buffers.push((message.clone(), data));
        for (at, item) in message.parcel.items.iter().enumerate() {
            let flat = self.load::<FlatObject>(message, data.buffer + (at * OBJECT_BYTES) as u64);
            let (Some(flat), Some((object, is_strong))) = (flat, item.object()) else {
                continue;
            };
            let is_right = match (Rc::ptr_eq(&object.owner, &self.process), flat.kind) {
                (true, TYPE_BINDER | TYPE_WEAK_BINDER) => flat.value == object.node().ptr,
                (false, TYPE_HANDLE | TYPE_WEAK_HANDLE) => {
                    let handles = self.process.handles.borrow();
                    let mut held = handles.iter().filter(|handle| handle.is_held.get());
                    held.all(|held| {
                        (held.object.id == object.id) == (u64::from(held.number) == flat.value)
                    })
                }
                _ => false,
            };
            if !is_right || is_strong != matches!(flat.kind, TYPE_BINDER | TYPE_HANDLE) {
                fail!("{item} arrives as {flat:?}");
            } else if message.parcel.is_kept && !Rc::ptr_eq(&object.owner, &self.process) {
                self.keep(flat.value as u32, object, is_strong)?;
            }
        }
        Ok(())
    }

    /// Frees the newest of its buffers, with its next ioctl.
    pub(super) fn free(&mut self) {
        let (message, data) = self.buffers.pop().expect("a buffer");
        self.check_payload(&message, &data);
        if message.kind == Kind::Oneway {
            self.own_object(Node { ptr: data.target, cookie: data.cookie }).is_in_oneway.set(false);
        }
        note!("frees #{}", message.number);
        self.push(Command::FreeBuffer(data.buffer));
    }
}
