// SPDX-License-Identifier: GPL-2.0

//! The process that every benchmark calls.

use crate::ipc::{self, Ipc, Parcel};
use crate::meter;
use binder_client::{abi::*, os, Child, Command, Device, Message, Port};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::thread;

/// What a call asks for. The reply is 4 bytes unless it says otherwise.
pub mod code {
    pub const PING: u32 = 1;
    /// Replies with `TF_DEFER_COMPLETE`.
    pub const PING_DEFERRED: u32 = 2;
    /// Closes the fd with which the payload starts.
    pub const CLOSE_FD: u32 = 3;
    /// Replies with the nodes in a range of numbers.
    pub const GET_NODES: u32 = 4;
    pub const KEEP_HANDLES: u32 = 5;
    pub const KEEP_BUFFER: u32 = 6;
    pub const FREE_EVERY_OTHER_BUFFER: u32 = 7;
    pub const START_THREAD: u32 = 8;
    /// Closes the device after replying, and opens it again.
    pub const REOPEN: u32 = 9;
    /// The two oneway calls.
    pub const ONEWAY: u32 = 10;
    pub const LAST_ONEWAY: u32 = 11;
}

/// The end to read, and the end to write.
pub fn pipe() -> [File; 2] {
    let mut pipe = [0; 2];
    // SAFETY: `pipe` has room for two fds, which are then new.
    unsafe {
        os::check(libc::pipe(pipe.as_mut_ptr())).expect("pipe");
        pipe.map(|fd| File::from_raw_fd(fd))
    }
}

pub struct Server {
    process: Child,
    bursts_handled: File,
}

impl Server {
    /// Returns once the server is the context manager.
    pub fn start() -> Self {
        let [bursts_handled, report] = pipe();
        let process = Child::fork(|| manage(Box::leak(Box::new(report))));
        meter::settle();
        Self { process, bursts_handled }
    }

    pub fn stop(&self) {
        self.process.signal(libc::SIGSTOP);
        meter::settle();
    }

    /// Waits until the server has handled a `LAST_ONEWAY`.
    pub fn await_burst(&self) {
        (&self.bursts_handled).read_exact(&mut [0]).expect("the server died");
    }
}

pub fn arguments<T: Pod>(call: &TransactionData) -> T {
    assert!(call.data_size as usize >= size_of::<T>());
    // SAFETY: The buffer is in our mapping and long enough, and any bytes will do.
    unsafe { (call.buffer as *const T).read_unaligned() }
}

fn manage(report: &'static File) {
    loop {
        let binder = ipc::open();
        // The driver may still be releasing the last manager.
        os::wait_until(|| binder.set_context_manager().is_ok());
        serve(*binder, report);
    }
}

fn serve(device: Device, mut report: &'static File) {
    let status = || Message::new().bytes(&[0; 4]);
    let deferred = Parcel::new(0, status().flags(TF_DEFER_COMPLETE));
    let plain = Parcel::new(0, status());
    let mut kept_buffers = Vec::new();
    let mut ipc = Ipc::new(device);
    ipc.queue(Command::EnterLooper);
    loop {
        let call = ipc.receive();
        let nodes;
        let mut reply = &plain;
        match call.code {
            code::PING | code::ONEWAY | code::REOPEN => {}
            code::PING_DEFERRED => reply = &deferred,
            code::CLOSE_FD => Device(arguments::<FlatObject>(&call).value as i32).close().unwrap(),
            code::GET_NODES => {
                let [start, end] = arguments(&call);
                nodes = Parcel::new(0, ipc::with_nodes(Message::new(), start..end));
                reply = &nodes;
            }
            code::KEEP_HANDLES => drop(ipc.acquire_handles(&call)),
            code::KEEP_BUFFER => kept_buffers.push(call.buffer),
            code::FREE_EVERY_OTHER_BUFFER => {
                let buffers = kept_buffers.drain(..).step_by(2);
                buffers.for_each(|buffer| ipc.queue(Command::FreeBuffer(buffer)));
            }
            code::START_THREAD => {
                let builder = thread::Builder::new().stack_size(64 << 10);
                builder.spawn(move || serve(device, report)).unwrap();
            }
            code::LAST_ONEWAY => report.write_all(&[0]).unwrap(),
            unknown => panic!("unknown code {unknown}"),
        }
        if call.code != code::KEEP_BUFFER {
            ipc.queue(Command::FreeBuffer(call.buffer));
        }
        if call.flags & TF_ONE_WAY == 0 {
            ipc.reply(reply);
        }
        if call.code == code::REOPEN {
            return;
        }
    }
}
