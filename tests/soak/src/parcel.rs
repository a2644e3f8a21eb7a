// SPDX-License-Identifier: GPL-2.0

//! The payloads that workers exchange: a checksum, a header, random bytes, and then objects.

use crate::shared::{count, shared, Event};
use binder_client::{abi::*, os, Device, Message, Object, Parent, Port};
use fastrand::Rng;
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::{fs::File, mem::ManuallyDrop};

#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    /// A reply repeats its call's.
    pub nonce: u64,
    pub sender: u64,
    /// A oneway call's number among those that one thread has sent to one worker.
    pub sequence: u64,
    /// How many more nested calls are to go back and forth between the two processes.
    pub nesting: u64,
    /// The time-out of the call in nanoseconds, or 0. Its nested calls have the same: after a
    /// time-out they go to the pool, and two pools could otherwise wait for each other for ever.
    pub timeout: u64,
}

fn checksum(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

/// An eventfd that holds the nonce. Reading it empties it, so it can be checked only once.
fn token(nonce: u64) -> File {
    // SAFETY: Takes no pointer, and the fd is new.
    unsafe {
        let fd = libc::eventfd(nonce as u32 | 1, libc::EFD_NONBLOCK);
        File::from_raw_fd(os::check(fd).expect("eventfd"))
    }
}

fn check_token(fd: RawFd, nonce: u64) {
    // SAFETY: The driver installed the fd, and this does not close it.
    let mut file = ManuallyDrop::new(unsafe { File::from_raw_fd(fd) });
    let mut value = [0; 8];
    file.read_exact(&mut value).expect("reading a received fd");
    assert_eq!(u64::from_ne_bytes(value), u64::from(nonce as u32 | 1), "the wrong file arrived");
    count(Event::Fd);
}

/// A message, with the file that must stay open until it is sent.
pub struct Parcel {
    pub message: Message,
    _token: Option<File>,
}

impl Parcel {
    pub fn new(header: Header, rng: &mut Rng) -> Self {
        let limit = match rng.u8(..100) {
            0..85 => 64,
            85..97 => 2 << 10,
            _ => 24 << 10,
        };
        let mut filler = vec![0; 4 * rng.usize(..limit)];
        rng.fill(&mut filler);
        let Header { nonce, sender, sequence, nesting, timeout } = header;
        let body = [[nonce, sender, sequence, nesting, timeout].as_bytes(), &filler].concat();
        let flags = TF_ACCEPT_FDS | if rng.u8(..10) == 0 { TF_CLEAR_BUF } else { 0 };
        let mut message =
            Message::new().flags(flags).bytes(checksum(&body).as_bytes()).bytes(&body);

        let token = (rng.u8(..5) == 0).then(|| token(nonce));
        if let Some(fd) = token.as_ref().map(File::as_raw_fd) {
            message = if rng.bool() {
                message.object(Object::Fd(fd))
            } else {
                let array = Object::FdArray { count: 1, parent: Parent { index: 0, offset: 8 } };
                message.buffer(&[nonce.as_bytes(), fd.as_bytes()].concat(), None).object(array)
            };
        }
        Self { message, _token: token }
    }

    pub fn with(mut self, change: impl FnOnce(Message) -> Message) -> Self {
        self.message = change(self.message);
        self
    }
}

/// Checks all that a parcel holds. Returns its header, and the handle in it if there is one.
pub fn open(device: Device, received: &TransactionData) -> (Header, Option<u32>) {
    let payload = device.payload(received);
    let end = payload.offsets.first().map_or(payload.data.len(), |&offset| offset as usize);
    let mut body = &payload.data[..end];
    assert_eq!(u64::take(&mut body), Some(checksum(body)), "a byte is wrong in {received:x?}");
    shared().add(Event::Byte, end);
    let [nonce, sender, sequence, nesting, timeout] = Pod::take(&mut body).expect("a header");

    let mut handle = None;
    for object in payload.objects() {
        match object {
            Object::Handle(number) => handle = Some(number),
            Object::Fd(fd) => {
                check_token(fd, nonce);
                Device(fd).close().expect("closing a received fd");
            }
            Object::Buffer { address, length: 12, .. } => {
                let mut contents = &device.peek(address, 12)[..];
                assert_eq!(u64::take(&mut contents), Some(nonce), "a nested buffer is wrong");
                check_token(i32::take(&mut contents).unwrap(), nonce);
            }
            Object::FdArray { count: 1, .. } => {}
            _ => panic!("nobody sends {object:?}"),
        }
    }
    (Header { nonce, sender, sequence, nesting, timeout }, handle)
}
