// SPDX-License-Identifier: GPL-2.0

//! The context manager: a directory of the newest worker in each slot. A call's code is the slot.
//! A call with a worker's id and a binder registers; an empty one gets the same back, if there is one.

use crate::ipc::{self, Ipc};
use crate::shared::{shared, WORKERS};
use binder_client::{abi::Pod, Command, Message, Object, Payload, Port, Return};

pub const HANDLE: u32 = 0;

pub fn entry(id: u64, object: Object) -> Message {
    Message::new().bytes(id.as_bytes()).object(object)
}

/// Takes references to the entry's handle, and returns it with the worker's id.
pub fn acquire_entry(ipc: &mut Ipc, payload: &Payload) -> Option<(u64, u32)> {
    let id = u64::take(&mut &payload.data[..])?;
    let [Object::Handle(handle)] = payload.objects()[..] else { panic!("no handle: {payload:?}") };
    ipc.queue(Command::IncRefs(handle));
    ipc.queue(Command::Acquire(handle));
    Some((id, handle))
}

pub fn release(ipc: &mut Ipc, handle: u32) {
    ipc.queue(Command::Release(handle));
    ipc.queue(Command::DecRefs(handle));
}

pub fn serve() {
    let binder = ipc::open();
    binder.set_context_manager().expect("becoming the context manager");
    shared().has_manager.set(true);
    let mut ipc = Ipc::new(*binder);
    let mut slots = [None; WORKERS];
    ipc.queue(Command::EnterLooper);
    loop {
        let call = match ipc.next() {
            Return::Transaction(call) => call,
            other => panic!("the manager got {other:?}"),
        };
        let slot = &mut slots[call.code as usize];
        let reply = match acquire_entry(&mut ipc, &binder.payload(&call)) {
            Some(new) => {
                if let Some((_, old)) = slot.replace(new) {
                    release(&mut ipc, old);
                }
                None
            }
            None => slot.map(|(id, handle)| entry(id, Object::Handle(handle))),
        };
        ipc.queue(Command::FreeBuffer(call.buffer));
        ipc.queue(Command::Answer(&reply.unwrap_or_default()));
        assert_eq!(ipc.next(), Return::Complete);
    }
}
