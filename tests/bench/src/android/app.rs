// SPDX-License-Identifier: GPL-2.0

//! A thread that calls the service.

use super::service::code;
use crate::client::MANAGER;
use crate::ipc::{Event, Ipc, Parcel};
use binder_client::{abi::*, Command, Device};

/// libbinder's default.
pub const MAX_THREADS: u32 = 15;

pub struct App {
    ipc: Ipc,
    reply: Parcel,
}

impl App {
    pub fn new(device: Device) -> Self {
        Self { ipc: Ipc::new(device), reply: super::reply() }
    }

    /// Starts afresh on another open, as a new process would.
    pub fn move_to(&mut self, device: Device) {
        self.ipc = Ipc::new(device);
    }

    /// Takes a handle to each of the service's nodes, and returns the middle one.
    pub fn take_handles(&mut self) -> u32 {
        let reply = self.call_and_keep(&Parcel::new(MANAGER, super::call(code::GET_NODES)));
        let handles = self.ipc.acquire_handles(&reply);
        self.ipc.queue(Command::FreeBuffer(reply.buffer));
        self.ipc.flush();
        handles[handles.len() / 2]
    }

    /// libbinder's `waitForResponse`, which answers nested calls.
    #[inline(always)]
    fn call_and_keep(&mut self, parcel: &Parcel) -> TransactionData {
        self.ipc.queue_call(parcel);
        loop {
            match self.ipc.next_event() {
                Event::Reply(reply) => return reply,
                Event::Call(call) => {
                    self.ipc.queue(Command::FreeBuffer(call.buffer));
                    self.ipc.reply(&self.reply);
                }
                Event::Complete | Event::Handled => {}
                Event::Death(_) | Event::DeathCleared(_) => panic!("an app watches nothing"),
            }
        }
    }

    pub fn call(&mut self, parcel: &Parcel) {
        let reply = self.call_and_keep(parcel);
        self.ipc.queue(Command::FreeBuffer(reply.buffer));
    }

    pub fn send_oneway(&mut self, parcel: &Parcel) {
        self.ipc.send_oneway(parcel);
    }
}
