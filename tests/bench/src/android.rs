// SPDX-License-Identifier: GPL-2.0

//! What Android does: an app calls a service that has a pool of threads and many nodes.

mod app;
pub mod clients;
mod crowd;
pub mod neighbour;
mod service;

pub use crowd::Crowd;

use crate::client::{sized, MANAGER};
use crate::ipc::{self, Parcel};
use crate::meter::{self, Meter, BATCH};
use app::App;
use binder_client::{abi::*, Binder, Device, Message, Object, Parent, Port};
use service::{code, Kind, Service};
use std::thread;

/// The rows that share a [`Crowd`] come last.
pub const ROWS: [&str; 12] = [
    "pool",
    "nice",
    "hidl",
    "nested",
    "epoll",
    "objects",
    "yield",
    "burst",
    "open",
    "freeze",
    "open-crowd",
    "freeze-crowd",
];

/// `pool` with the caller's security context, which needs a security module.
pub const LABELLED: &str = "labelled";

const CALL_SIZE: usize = 200;
const REPLY_SIZE: usize = 32;
const BURST: usize = 64;
const HIDL_INTERFACE: &[u8] = b"android.hardware.example@1.0::IExample\0";

/// A freeze can cost as much as many calls, and always costs the same.
const FREEZE_BATCH: usize = 32;

/// libbinder's default, which sets the floor at nice 19.
const NODE_FLAGS: u32 = NODE_ACCEPTS_FDS | 19;

/// Opens the device as libbinder's `ProcessState` does.
fn open(max_threads: u32) -> Binder {
    let device = Device::open(c"/dev/binder", 0).expect("opening /dev/binder");
    for (request, mut argument) in [
        (BINDER_VERSION, 0),
        (BINDER_SET_MAX_THREADS, max_threads),
        (BINDER_ENABLE_ONEWAY_SPAM_DETECTION, 1),
    ] {
        device.raw_ioctl(request, &raw mut argument as u64).expect("setting up the device");
    }
    Binder { device, mapping: device.map(ipc::MAPPING_SIZE).expect("mapping the device") }
}

/// A number always stands for the same node of the sender.
fn node(number: u32, flags: u32) -> Object {
    let ptr = 0x1000 + u64::from(number) * 64;
    Object::Binder(Node { ptr, cookie: ptr + 8 }, flags)
}

fn with_nodes(message: Message, count: u32, flags: u32) -> Message {
    (0..count).fold(message, |message, number| message.object(node(number, flags)))
}

/// A `hidl_string` is a buffer of 16 bytes that points to another with the text.
fn with_hidl_string(message: Message) -> Message {
    let parent = Parent { index: message.offsets.len() as u64, offset: 0 };
    message.buffer(&[0; 16], None).buffer(&[b'a'; 32], Some(parent))
}

fn call(code: u32) -> Message {
    Message::new().code(code)
}

fn parcel(handle: u32, message: Message) -> Parcel {
    Parcel::new(handle, sized(message, CALL_SIZE))
}

fn reply() -> Parcel {
    Parcel::new(0, sized(Message::new(), REPLY_SIZE))
}

fn operate(row: &str, meter: Meter, service: &Service, device: Device) {
    let figure = &format!("android/{row}");
    let mut app = App::new(device);
    let handle = app.take_handles();
    let note = |code| parcel(handle, Message::oneway().code(code));
    meter::settle();
    let message = match row.trim_end_matches("-crowd") {
        "pool" | "epoll" => call(code::PING),
        LABELLED => call(code::CHECK_LABEL),
        "nice" => {
            meter::set_own_nice(-10);
            call(code::PING)
        }
        "hidl" => with_hidl_string(with_hidl_string(call(code::PING).bytes(HIDL_INTERFACE))),
        "nested" => with_nodes(call(code::CALL_BACK), 1, NODE_FLAGS),
        "objects" => with_nodes(call(code::PING), 8, NODE_FLAGS),
        "yield" => {
            let note = note(code::COUNTED_NOTE);
            return meter.run(figure, BATCH, |count| {
                for _ in 0..count {
                    let handled = service.notes_handled();
                    app.send_oneway(&note);
                    thread::yield_now();
                    while service.notes_handled() == handled {
                        thread::yield_now();
                    }
                }
            });
        }
        "burst" => {
            let (note, last_note) = (note(code::NOTE), note(code::LAST_NOTE));
            return meter.run(figure, BATCH, |count| {
                for _ in 0..count / BURST {
                    (1..BURST).for_each(|_| app.send_oneway(&note));
                    app.send_oneway(&last_note);
                    service.await_report();
                }
            });
        }
        "open" => {
            let register = parcel(MANAGER, with_nodes(call(code::REGISTER), 1, NODE_FLAGS));
            return meter.run(figure, BATCH, |count| {
                for _ in 0..count {
                    let binder = open(app::MAX_THREADS);
                    app.move_to(*binder);
                    app.call(&register);
                    drop(binder);
                    service.await_report();
                }
            });
        }
        "freeze" => {
            let set_frozen = |enable| {
                let info = FreezeInfo { pid: service.pid() as u32, enable, timeout_ms: 0 };
                device.raw_ioctl(BINDER_FREEZE, &raw const info as u64).expect("BINDER_FREEZE");
            };
            return meter.run(figure, FREEZE_BATCH, |count| {
                (0..count).for_each(|_| [1, 0].into_iter().for_each(set_frozen));
            });
        }
        _ => unreachable!("{row} is not in ROWS"),
    };
    let parcel = parcel(handle, message);
    meter.run(figure, BATCH, |count| (0..count).for_each(|_| app.call(&parcel)));
}

/// An app's first thread is seldom the one that calls.
fn operate_in_thread(row: &str, meter: Meter, service: &Service, device: Device) {
    thread::scope(|scope| scope.spawn(|| operate(row, meter, service, device)).join()).unwrap();
}

pub fn run(row: &str, meter: Meter) {
    let service = Service::start(match row {
        "epoll" => Kind::Polling,
        LABELLED => Kind::LabelledPool,
        _ => Kind::Pool,
    });
    operate_in_thread(row, meter, &service, *open(app::MAX_THREADS));
}
