// SPDX-License-Identifier: GPL-2.0

//! One thread's side of the protocol, with the ioctls that libbinder's `IPCThreadState` makes.

use binder_client::{abi::*, Binder, Command, Device, Heap, Message, Object, Port};

const PAGE_SIZE: usize = 4096;

/// libbinder's sizes.
pub const MAPPING_SIZE: usize = (1 << 20) - 2 * PAGE_SIZE;
const READ_SIZE: usize = 256;

pub fn open() -> Binder {
    Binder::open("/dev/binder", MAPPING_SIZE).expect("opening /dev/binder")
}

/// A transaction that is laid out once and sent many times.
pub struct Parcel {
    header: TransactionData,
    buffers_size: Option<u64>,
    _memory: Heap,
}

impl Parcel {
    pub fn new(handle: u32, message: Message) -> Self {
        let mut memory = Heap::default();
        let (header, buffers_size) = message.flags(TF_ACCEPT_FDS).place(handle, &mut memory);
        Self { header, buffers_size, _memory: memory }
    }

    pub fn is_oneway(&self) -> bool {
        self.header.flags & TF_ONE_WAY != 0
    }

    pub fn address_to(&mut self, handle: u32) {
        self.header.target = handle.into();
    }
}

/// Reads a byte of each page, for a driver that maps pages only when they are used.
fn touch(received: &TransactionData) {
    let mut offset = 0;
    while offset < received.data_size {
        // SAFETY: The buffer is in our mapping, and not yet freed.
        unsafe { ((received.buffer + offset) as *const u8).read_volatile() };
        offset += PAGE_SIZE as u64;
    }
}

/// What a thread has read.
pub enum Event {
    Call(TransactionData),
    Reply(TransactionData),
    Complete,
    /// With the cookie.
    Death(u64),
    DeathCleared(u64),
    /// `BR_NOOP`, `BR_SPAWN_LOOPER` or a reference command, which [`Ipc`] has dealt with.
    Handled,
}

pub struct Ipc {
    device: Device,
    output: Vec<u8>,
    input: [u8; READ_SIZE],
    unread: std::ops::Range<usize>,
    /// Whether a call has come with its sender's security context.
    pub has_seen_secctx: bool,
}

impl Ipc {
    pub fn new(device: Device) -> Self {
        Self {
            device,
            output: Vec::new(),
            input: [0; READ_SIZE],
            unread: 0..0,
            has_seen_secctx: false,
        }
    }

    /// The command goes out with the next ioctl. It must not need memory of its own.
    #[inline(always)]
    pub fn queue(&mut self, command: Command<'_>) {
        command.encode(&mut Heap::default(), &mut self.output);
    }

    pub fn flush(&mut self) {
        self.talk_with_driver(0);
    }

    fn talk_with_driver(&mut self, read_size: usize) {
        let output = &self.output;
        let (result, written, read) = self.device.write_read(output, &mut self.input[..read_size]);
        assert!(result.is_ok() && written == output.len(), "the ioctl failed");
        self.output.clear();
        self.unread = 0..read;
    }

    #[inline(always)]
    fn take<T: Pod>(&mut self) -> T {
        let value = T::take(&mut &self.input[self.unread.clone()]).expect("a whole return");
        self.unread.start += size_of::<T>();
        value
    }

    /// Reads up to the code `wanted`. Only what [`Event::Handled`] covers may come before it.
    #[inline(always)]
    fn await_code(&mut self, wanted: u32) {
        loop {
            if self.unread.is_empty() {
                self.talk_with_driver(READ_SIZE);
            }
            match self.take() {
                code if code == wanted => return,
                BR_NOOP => {}
                code => self.handle_ref_command(code),
            }
        }
    }

    fn handle_ref_command(&mut self, code: u32) {
        // Any read may ask for a thread, but the pools here have their full size from the start.
        if code == BR_SPAWN_LOOPER {
            return;
        }
        assert!(matches!(code, BR_INCREFS | BR_ACQUIRE | BR_RELEASE | BR_DECREFS), "got {code:#x}");
        let node = self.take();
        match code {
            BR_INCREFS => self.queue(Command::IncRefsDone(node)),
            BR_ACQUIRE => self.queue(Command::AcquireDone(node)),
            _ => {}
        }
    }

    #[inline(always)]
    fn await_transaction(&mut self, code: u32) -> TransactionData {
        self.await_code(code);
        let message = self.take();
        touch(&message);
        message
    }

    pub fn send_oneway(&mut self, parcel: &Parcel) {
        self.queue_call(parcel);
        self.await_code(BR_TRANSACTION_COMPLETE);
    }

    /// The caller must free the reply.
    #[inline(always)]
    pub fn call_and_keep(&mut self, parcel: &Parcel) -> TransactionData {
        self.queue(Command::RawTransaction(parcel.header));
        self.await_code(BR_TRANSACTION_COMPLETE);
        self.await_transaction(BR_REPLY)
    }

    pub fn call(&mut self, parcel: &Parcel) {
        let reply = self.call_and_keep(parcel);
        self.queue(Command::FreeBuffer(reply.buffer));
    }

    #[inline(always)]
    pub fn receive(&mut self) -> TransactionData {
        self.await_transaction(BR_TRANSACTION)
    }

    pub fn reply(&mut self, parcel: &Parcel) {
        self.queue(Command::RawReply(parcel.header));
        self.await_code(BR_TRANSACTION_COMPLETE);
    }

    /// Queues a call, in the command that its buffers need.
    #[inline(always)]
    pub fn queue_call(&mut self, parcel: &Parcel) {
        match parcel.buffers_size {
            None => self.queue(Command::RawTransaction(parcel.header)),
            Some(size) => self.queue(Command::RawTransactionSg(parcel.header, size)),
        }
    }

    /// Reads one return, for a thread that cannot tell what comes next.
    #[inline(always)]
    pub fn next_event(&mut self) -> Event {
        if self.unread.is_empty() {
            self.talk_with_driver(READ_SIZE);
        }
        match self.take() {
            BR_NOOP => Event::Handled,
            BR_TRANSACTION_COMPLETE => Event::Complete,
            BR_TRANSACTION => Event::Call(self.take_transaction()),
            BR_REPLY => Event::Reply(self.take_transaction()),
            code => self.rare_event(code),
        }
    }

    #[inline(always)]
    fn take_transaction(&mut self) -> TransactionData {
        let message = self.take();
        touch(&message);
        message
    }

    fn rare_event(&mut self, code: u32) -> Event {
        match code {
            BR_TRANSACTION_SEC_CTX => {
                let call = self.take_transaction();
                self.has_seen_secctx = self.take::<u64>() != 0;
                return Event::Call(call);
            }
            BR_DEAD_BINDER => return Event::Death(self.take()),
            BR_CLEAR_DEATH_NOTIFICATION_DONE => return Event::DeathCleared(self.take()),
            _ => self.handle_ref_command(code),
        }
        Event::Handled
    }

    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// libbinder's `flushCommands`, which keeps what is unread.
    pub fn flush_if_needed(&mut self) {
        if !self.output.is_empty() {
            let unread = self.unread.clone();
            self.flush();
            self.unread = unread;
        }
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
