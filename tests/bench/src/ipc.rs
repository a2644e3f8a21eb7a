// SPDX-License-Identifier: GPL-2.0

//! One thread's side of the protocol, with the ioctls that libbinder's `IPCThreadState` makes.

use binder_client::{abi::*, Binder, Command, Commands, Device, Heap, Message, Object, Port};
use binder_client::{Return, Returns};

const PAGE_SIZE: usize = 4096;

/// libbinder's sizes.
const MAPPING_SIZE: usize = (1 << 20) - 2 * PAGE_SIZE;
const READ_SIZE: usize = 256;

pub fn open() -> Binder {
    Binder::open("/dev/binder", MAPPING_SIZE).expect("opening /dev/binder")
}

/// A message that is laid out once and sent many times.
pub struct Parcel {
    header: TransactionData,
    _memory: Heap,
}

impl Parcel {
    pub fn new(handle: u32, message: Message) -> Self {
        let mut memory = Heap::default();
        let (header, _) = message.flags(TF_ACCEPT_FDS).place(handle, &mut memory);
        Self { header, _memory: memory }
    }
}

/// Reads a byte of each page, for a driver that maps pages only when they are used.
fn touch(received: &TransactionData) {
    for offset in (0..received.data_size).step_by(PAGE_SIZE) {
        // SAFETY: The buffer is in our mapping, and not yet freed.
        unsafe { ((received.buffer + offset) as *const u8).read_volatile() };
    }
}

pub struct Ipc {
    device: Device,
    output: Commands,
    input: [u8; READ_SIZE],
    unread: std::ops::Range<usize>,
}

impl Ipc {
    pub fn new(device: Device) -> Self {
        Self { device, output: Commands::default(), input: [0; READ_SIZE], unread: 0..0 }
    }

    /// The command goes out with the next ioctl.
    #[inline]
    pub fn queue(&mut self, command: Command<'_>) {
        self.output.push(command);
    }

    pub fn flush(&mut self) {
        self.talk(0);
    }

    fn talk(&mut self, read_size: usize) {
        let output = self.output.as_bytes();
        let (result, written, read) = self.device.write_read(output, &mut self.input[..read_size]);
        assert_eq!((result, written), (Ok(()), output.len()));
        self.output.clear();
        self.unread = 0..read;
    }

    /// The next return that is not bookkeeping.
    #[inline(always)]
    fn next(&mut self) -> Return {
        loop {
            let mut returns = Returns(&self.input[self.unread.clone()]);
            let next = returns.next();
            self.unread.start = self.unread.end - returns.0.len();
            match next {
                None => self.talk(READ_SIZE),
                Some(Return::FirstWeak(node)) => self.queue(Command::IncRefsDone(node)),
                Some(Return::FirstStrong(node)) => self.queue(Command::AcquireDone(node)),
                Some(Return::Noop | Return::LastStrong(_) | Return::LastWeak(_)) => {}
                Some(work) => return work,
            }
        }
    }

    fn complete(&mut self) {
        match self.next() {
            Return::Complete => {}
            other => panic!("expected a completion, got {other:?}"),
        }
    }

    pub fn send_oneway(&mut self, parcel: &Parcel) {
        self.queue(Command::RawTransaction(parcel.header));
        self.complete();
    }

    /// The caller must free the reply.
    pub fn call_and_keep(&mut self, parcel: &Parcel) -> TransactionData {
        self.queue(Command::RawTransaction(parcel.header));
        self.complete();
        match self.next() {
            Return::Reply(reply) => {
                touch(&reply);
                reply
            }
            other => panic!("expected a reply, got {other:?}"),
        }
    }

    pub fn call(&mut self, parcel: &Parcel) {
        let reply = self.call_and_keep(parcel);
        self.queue(Command::FreeBuffer(reply.buffer));
    }

    pub fn receive(&mut self) -> TransactionData {
        match self.next() {
            Return::Transaction(call) => {
                touch(&call);
                call
            }
            other => panic!("expected a call, got {other:?}"),
        }
    }

    pub fn reply(&mut self, parcel: &Parcel) {
        self.queue(Command::RawReply(parcel.header));
        self.complete();
    }

    /// Takes references to the handles in a buffer, so that they outlive it.
    pub fn acquire_handles(&mut self, received: &TransactionData) -> Vec<u32> {
        let objects = self.device.payload(received).objects();
        let acquire = |object| {
            let Object::Handle(handle) = object else { panic!("expected a handle: {object:?}") };
            self.queue(Command::IncRefs(handle));
            self.queue(Command::Acquire(handle));
            handle
        };
        objects.into_iter().map(acquire).collect()
    }
}

/// Adds nodes to a message. A number always stands for the same node of the sender.
pub fn with_nodes(message: Message, numbers: std::ops::Range<u32>) -> Message {
    numbers.fold(message, |message, number| {
        let ptr = 0x1000 + u64::from(number) * 64;
        message.object(Object::Binder(Node { ptr, cookie: ptr + 8 }, NODE_ACCEPTS_FDS))
    })
}
