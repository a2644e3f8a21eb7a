// SPDX-License-Identifier: GPL-2.0

//! What a client writes: the `BC_` commands.

use crate::{abi::*, Heap, Memory, Message};
use std::io::Write;

#[derive(Clone, Copy, Debug)]
pub enum Command<'a> {
    /// `BC_TRANSACTION` to a handle, or `BC_TRANSACTION_SG` if the message has buffers.
    Call(u32, &'a Message),
    /// `BC_REPLY`, or `BC_REPLY_SG` if the message has buffers.
    Answer(&'a Message),
    RawTransaction(TransactionData),
    RawReply(TransactionData),
    /// With the size of the buffers.
    RawTransactionSg(TransactionData, u64),
    RawReplySg(TransactionData, u64),
    FreeBuffer(u64),
    IncRefs(u32),
    Acquire(u32),
    Release(u32),
    DecRefs(u32),
    IncRefsDone(Node),
    AcquireDone(Node),
    RegisterLooper,
    EnterLooper,
    ExitLooper,
    /// A handle and a cookie, as in the other requests and clears.
    RequestDeath(u32, u64),
    ClearDeath(u32, u64),
    DeadBinderDone(u64),
    RequestFreeze(u32, u64),
    ClearFreeze(u32, u64),
    FreezeDone(u64),
    /// Any bytes at all.
    Raw(&'a [u8]),
}

impl Command<'_> {
    /// Appends the command to `out`, and places what it points to in `memory`.
    #[inline(always)]
    pub fn encode(&self, memory: &mut impl Memory, out: &mut impl Write) {
        match self {
            Self::Call(handle, message) => match message.place(*handle, memory) {
                (data, None) => put(out, BC_TRANSACTION, &[data.as_bytes()]),
                (data, Some(size)) => {
                    put(out, BC_TRANSACTION_SG, &[data.as_bytes(), size.as_bytes()])
                }
            },
            Self::Answer(message) => match message.place(0, memory) {
                (data, None) => put(out, BC_REPLY, &[data.as_bytes()]),
                (data, Some(size)) => put(out, BC_REPLY_SG, &[data.as_bytes(), size.as_bytes()]),
            },
            Self::RawTransaction(data) => put(out, BC_TRANSACTION, &[data.as_bytes()]),
            Self::RawReply(data) => put(out, BC_REPLY, &[data.as_bytes()]),
            Self::RawTransactionSg(data, size) => {
                put(out, BC_TRANSACTION_SG, &[data.as_bytes(), size.as_bytes()])
            }
            Self::RawReplySg(data, size) => {
                put(out, BC_REPLY_SG, &[data.as_bytes(), size.as_bytes()])
            }
            Self::FreeBuffer(address) => put(out, BC_FREE_BUFFER, &[address.as_bytes()]),
            Self::IncRefs(handle) => put(out, BC_INCREFS, &[handle.as_bytes()]),
            Self::Acquire(handle) => put(out, BC_ACQUIRE, &[handle.as_bytes()]),
            Self::Release(handle) => put(out, BC_RELEASE, &[handle.as_bytes()]),
            Self::DecRefs(handle) => put(out, BC_DECREFS, &[handle.as_bytes()]),
            Self::IncRefsDone(node) => put(out, BC_INCREFS_DONE, &[node.as_bytes()]),
            Self::AcquireDone(node) => put(out, BC_ACQUIRE_DONE, &[node.as_bytes()]),
            Self::RegisterLooper => put(out, BC_REGISTER_LOOPER, &[]),
            Self::EnterLooper => put(out, BC_ENTER_LOOPER, &[]),
            Self::ExitLooper => put(out, BC_EXIT_LOOPER, &[]),
            Self::RequestDeath(h, c) => put(out, BC_REQUEST_DEATH_NOTIFICATION, &packed(h, c)),
            Self::ClearDeath(h, c) => put(out, BC_CLEAR_DEATH_NOTIFICATION, &packed(h, c)),
            Self::DeadBinderDone(cookie) => put(out, BC_DEAD_BINDER_DONE, &[cookie.as_bytes()]),
            Self::RequestFreeze(h, c) => put(out, BC_REQUEST_FREEZE_NOTIFICATION, &packed(h, c)),
            Self::ClearFreeze(h, c) => put(out, BC_CLEAR_FREEZE_NOTIFICATION, &packed(h, c)),
            Self::FreezeDone(cookie) => put(out, BC_FREEZE_NOTIFICATION_DONE, &[cookie.as_bytes()]),
            Self::Raw(bytes) => out.write_all(bytes).expect("room for the command"),
        }
    }
}

#[inline(always)]
fn put(out: &mut impl Write, code: u32, parts: &[&[u8]]) {
    out.write_all(code.as_bytes()).expect("room for the command");
    for part in parts {
        out.write_all(part).expect("room for the command");
    }
}

fn packed<'a>(handle: &'a u32, cookie: &'a u64) -> [&'a [u8]; 2] {
    [handle.as_bytes(), cookie.as_bytes()]
}

/// A write buffer to use again and again. It allocates only to grow, and for a [`Message`].
#[derive(Default)]
pub struct Commands {
    bytes: Vec<u8>,
    memory: Heap,
}

impl Commands {
    pub fn push(&mut self, command: Command<'_>) -> &mut Self {
        command.encode(&mut self.memory, &mut self.bytes);
        self
    }

    pub fn clear(&mut self) -> &mut Self {
        self.bytes.clear();
        self.memory = Heap::default();
        self
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}
