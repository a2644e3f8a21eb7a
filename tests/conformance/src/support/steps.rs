// SPDX-License-Identifier: GPL-2.0

//! Steps of a scenario, each of which checks what the driver answers.

use super::*;

pub trait Steps: Port {
    /// One read gives exactly this.
    #[track_caller]
    fn reads(&self, expected: &[Return]) {
        assert_eq!(self.read(), expected);
    }

    #[track_caller]
    fn is_idle(&self) {
        self.reads(&[]);
    }

    /// Like [`Steps::reads`], for work that the driver may queue later, in a deferred release.
    #[track_caller]
    fn awaits(&self, expected: &[Return]) {
        let mut work = Vec::new();
        wait_until(|| {
            work.extend(self.read());
            work.len() >= expected.len()
        });
        assert_eq!(work, expected);
    }

    /// Sends without reading.
    #[track_caller]
    fn call(&self, handle: u32, message: &Message) {
        self.write(&[Call(handle, message)]);
    }

    /// Sends a oneway call, which is accepted.
    #[track_caller]
    fn post(&self, handle: u32, message: &Message) {
        assert_eq!(self.transact(&[Call(handle, message)]), [Complete]);
    }

    /// The next work is a call.
    #[track_caller]
    fn receive(&self) -> TransactionData {
        only_call(self.read())
    }

    /// The next work is a call from the thread that this one has just called.
    #[track_caller]
    fn receive_nested(&self) -> TransactionData {
        match self.read()[..] {
            [Complete, Transaction(call)] => call,
            ref work => panic!("expected a completion and a call, got {work:?}"),
        }
    }

    /// Frees the call's buffer and replies.
    #[track_caller]
    fn answer(&self, call: &TransactionData, message: &Message) {
        assert_eq!(self.transact(&[FreeBuffer(call.buffer), Answer(message)]), [Complete]);
    }

    /// The next work is the completion of this thread's call, and its reply.
    #[track_caller]
    fn reply(&self) -> TransactionData {
        match self.read()[..] {
            [Complete, Reply(reply)] => reply,
            ref work => panic!("expected a completion and a reply, got {work:?}"),
        }
    }

    #[track_caller]
    fn free(&self, message: &TransactionData) {
        self.write(&[FreeBuffer(message.buffer)]);
    }

    /// Takes and frees oneway calls until there are none, and returns their codes.
    #[track_caller]
    fn drain(&self) -> Vec<u32> {
        let mut codes = Vec::new();
        let mut work = self.read();
        while !work.is_empty() {
            let call = only_call(work);
            codes.push(call.code);
            work = self.transact(&[FreeBuffer(call.buffer)]);
        }
        codes
    }

    /// The command is consumed, and answered with `BR_FAILED_REPLY` and this extended error.
    #[track_caller]
    fn fails(&self, command: Command<'_>, errno: i32) {
        assert_eq!(self.transact(&[command]), [FailedReply]);
        self.last_error_is(BR_FAILED_REPLY, errno);
    }

    /// Like [`Steps::fails`], with `BR_DEAD_REPLY`.
    #[track_caller]
    fn finds_dead(&self, command: Command<'_>, errno: i32) {
        assert_eq!(self.transact(&[command]), [DeadReply]);
        self.last_error_is(BR_DEAD_REPLY, errno);
    }

    #[track_caller]
    fn last_error_is(&self, command: u32, errno: i32) {
        let error = self.extended_error().unwrap();
        assert_eq!((error.command, error.param), (command, -errno));
    }

    /// The command fails the ioctl with `EINVAL`, and is not consumed.
    #[track_caller]
    fn rejects(&self, command: Command<'_>) {
        let exchange = self.exchange(&[command], 0);
        assert_eq!((exchange.result, exchange.write_consumed), (Err(Errno(EINVAL)), 0));
    }

    fn objects(&self, message: &TransactionData) -> Vec<Object> {
        self.payload(message).objects()
    }

    /// The address and contents of the buffer object with this index.
    #[track_caller]
    fn buffer(&self, message: &TransactionData, index: usize) -> (u64, Vec<u8>) {
        match self.objects(message)[index] {
            Object::Buffer { address, length, .. } => {
                (address, self.peek(address, length as usize))
            }
            object => panic!("expected a buffer, got {object:?}"),
        }
    }

    /// The fds of a message that [`fd_array`] made.
    fn array_fds(&self, message: &TransactionData) -> Vec<i32> {
        let (_, bytes) = self.buffer(message, 0);
        bytes.chunks(4).map(|mut fd| i32::take(&mut fd).unwrap()).collect()
    }

    fn has_nodes(&self) -> bool {
        self.node_debug_info(0).unwrap().ptr != 0
    }
}

impl<T: Port> Steps for T {}

#[track_caller]
pub fn only_call(work: Vec<Return>) -> TransactionData {
    match work[..] {
        [Transaction(call)] => call,
        _ => panic!("expected one call, got {work:?}"),
    }
}
