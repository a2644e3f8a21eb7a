// SPDX-License-Identifier: GPL-2.0

//! The context manager: a directory of the newest worker in each slot. A call's code is the slot.
//! A call with a life's id and a binder registers; an empty one gets the same back, if there is one.

use crate::board::{board, WORKERS};
use crate::ipc::{self, Ipc};
use binder_client::{abi::Pod, Command, Message, Object, Payload, Port, Return};

pub const HANDLE: u32 = 0;

pub fn entry(life: u64, object: Object) -> Message {
    Message::new().bytes(life.as_bytes()).object(object)
}

/// Takes references to the entry's handle, and returns it with the life's id.
pub fn acquire_entry(ipc: &mut Ipc, payload: &Payload) -> Option<(u64, u32)> {
    let life = u64::take(&mut &payload.data[..])?;
    let [Object::Handle(handle)] = payload.objects()[..] else { panic!("no handle: {payload:?}") };
    ipc.queue(Command::IncRefs(handle));
    ipc.queue(Command::Acquire(handle));
    Some((life, handle))
}

pub fn release(ipc: &mut Ipc, handle: u32) {
    ipc.queue(Command::Release(handle));
    ipc.queue(Command::DecRefs(handle));
}

pub fn serve() {
    let binder = ipc::open();
    binder.set_context_manager().expect("becoming the context manager");
    board().has_manager.set(true);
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
            None => slot.map(|(life, handle)| entry(life, Object::Handle(handle))),
        };
        ipc.queue(Command::FreeBuffer(call.buffer));
        ipc.queue(Command::Answer(&reply.unwrap_or_default()));
        assert_eq!(ipc.next(), Return::Complete);
    }
}
