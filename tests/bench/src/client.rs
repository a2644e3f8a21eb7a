// SPDX-License-Identifier: GPL-2.0

//! The calling side, and the requests that prepare a measurement.

use crate::ipc::{self, Ipc, Parcel};
use crate::meter;
use crate::server::code;
use binder_client::{abi::Pod, Binder, Command, Message};
use std::ops::Range;

pub const MANAGER: u32 = 0;

/// Pads a message to `size` bytes.
pub fn sized(mut message: Message, size: usize) -> Message {
    message.data.resize(size, 0x5a);
    message
}

pub fn ping(size: usize) -> Message {
    sized(Message::new().code(code::PING), size)
}

/// A 64-byte call with a node to which the server has no handle yet.
pub fn ping_with_binder() -> Message {
    sized(ipc::with_nodes(Message::new().code(code::PING), 0..1), 64)
}

/// Splits node numbers from 1 to `count` into what one small message can carry.
fn batches(count: u32) -> impl Iterator<Item = Range<u32>> {
    const BATCH: u32 = 100;
    (0..count).step_by(BATCH as usize).map(move |done| done + 1..count.min(done + BATCH) + 1)
}

pub struct Client {
    pub ipc: Ipc,
    pub binder: Binder,
}

impl Client {
    /// Opens and maps the device, and makes the thread known to the driver.
    pub fn open() -> Self {
        let binder = ipc::open();
        let mut ipc = Ipc::new(*binder);
        ipc.flush();
        Self { ipc, binder }
    }

    pub fn request(&mut self, code: u32, message: Message) {
        self.ipc.call(&Parcel::new(MANAGER, message.code(code)));
    }

    /// Takes handles to `count` of the server's nodes, and returns the middle one.
    pub fn take_handles(&mut self, count: u32) -> u32 {
        let mut handles = Vec::new();
        for numbers in batches(count) {
            let request = Message::new().bytes([numbers.start, numbers.end].as_bytes());
            let reply =
                self.ipc.call_and_keep(&Parcel::new(MANAGER, request.code(code::GET_NODES)));
            handles.extend(self.ipc.acquire_handles(&reply));
            self.ipc.queue(Command::FreeBuffer(reply.buffer));
        }
        self.ipc.flush();
        handles[handles.len() / 2]
    }

    /// Has the server keep handles to `count` of our nodes.
    pub fn give_nodes(&mut self, count: u32) {
        for numbers in batches(count) {
            self.request(code::KEEP_HANDLES, ipc::with_nodes(Message::new(), numbers));
        }
        self.ipc.flush();
    }

    pub fn cost_of(&mut self, handle: u32, message: Message) -> f64 {
        let parcel = Parcel::new(handle, message);
        meter::settle();
        meter::per_operation(|count| (0..count).for_each(|_| self.ipc.call(&parcel)))
    }
}
