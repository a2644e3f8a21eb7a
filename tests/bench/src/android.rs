// SPDX-License-Identifier: GPL-2.0

//! What Android does: an app calls a service that has a pool of threads and many nodes.

mod app;
pub mod clients;
mod crowd;
mod mix;
pub mod neighbour;
pub mod placement;
mod service;
pub mod urgent;

pub use crowd::Crowd;

use crate::client::{sized, MANAGER};
use crate::ipc::{self, Parcel};
use crate::meter::{self, Meter, BATCH};
use crate::sched;
use app::App;
use binder_client::{abi::*, Binder, Device, Message, Object, Parent, Port};
use mix::Mix;
use service::{code, Kind, Service};
use std::{ffi::CStr, hint, thread, time::Duration};

/// The rows that share a [`Crowd`] come last.
pub const ROWS: [&str; 13] = [
    "pool",
    "nice",
    "hidl",
    "nested",
    "epoll",
    "objects",
    "mix",
    "yield",
    "burst",
    "open",
    "freeze",
    "open-crowd",
    "freeze-crowd",
];

pub const UNCROWDED_ROWS: &[&str] = ROWS.split_at(11).0;

/// The rows whose operation is one call, which can be timed by itself.
pub const TIMED_ROWS: &[&str] = ROWS.split_at(8).0;

/// `pool` with the caller's security context, which needs a security module.
pub const LABELLED: &str = "labelled";

const CALL_SIZE: usize = 200;
const REPLY_SIZE: usize = 32;
const BURST: usize = 64;
const HIDL_INTERFACE: &[u8] = b"android.hardware.example@1.0::IExample\0";

/// A freeze can cost as much as many calls, and always costs the same.
const FREEZE_BATCH: usize = 32;

const DEVICE: &CStr = c"/dev/binder";

/// libbinder's default flags, which make the node's `min_priority` nice 19.
const NODE_FLAGS: u32 = NODE_ACCEPTS_FDS | 19;

fn open(max_threads: u32) -> Binder {
    open_at(DEVICE, max_threads)
}

/// Opens a device as libbinder's `ProcessState` does.
fn open_at(path: &CStr, max_threads: u32) -> Binder {
    let device = Device::open(path, 0).expect("opening the device");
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

/// A call whose `code` has the handler work for `duration`.
fn with_work(code: u32, duration: Duration) -> Message {
    call(code).bytes((duration.as_micros() as u32).as_bytes())
}

fn parcel(handle: u32, message: Message) -> Parcel {
    Parcel::new(handle, sized(message, CALL_SIZE))
}

fn reply() -> Parcel {
    Parcel::new(0, sized(Message::new(), REPLY_SIZE))
}

/// Measures a row whose `operation` makes at most one synchronous call.
///
/// On several CPUs it also prints the percentage of those calls for which the send, the handler and
/// the return to the caller were not all on one CPU. The scheduler can move the threads together or apart at any time,
/// so this watches the very calls that are measured.
fn measure_calls(
    figure: &str,
    meter: Meter,
    batch: usize,
    service: &Service,
    mut operation: impl FnMut(),
) {
    if !sched::has_several_cpus() {
        return meter.run(figure, batch, |count| (0..count).for_each(|_| operation()));
    }
    let (mut calls, mut changes) = (0, 0);
    meter.run(figure, batch, |count| {
        for _ in 0..count {
            let sent_on = sched::current_cpu();
            if let Some(handled_on) = service.cpu_of_handler(&mut operation) {
                calls += 1;
                changes += u32::from(handled_on != sent_on || sched::current_cpu() != sent_on);
            }
        }
    });
    println!("{figure}/changes-cpu {}", 100.0 * f64::from(changes) / f64::from(calls));
}

fn operate(row: &str, meter: Meter, service: &Service, device: Device) {
    let figure = &format!("android/{row}");
    let mut app = App::new(device);
    let handle = app.take_handles();
    let oneway = |code| parcel(handle, Message::oneway().code(code));
    meter::settle();
    let message = match row.trim_end_matches("-crowd") {
        "pool" | "epoll" => call(code::PING),
        LABELLED => call(code::CHECK_SECCTX),
        "nice" => {
            sched::set_own_nice(-10);
            call(code::PING)
        }
        "hidl" => with_hidl_string(with_hidl_string(call(code::PING).bytes(HIDL_INTERFACE))),
        "nested" => with_nodes(call(code::CALL_BACK), 1, NODE_FLAGS),
        "objects" => with_nodes(call(code::PING), 8, NODE_FLAGS),
        "mix" => {
            sched::set_own_nice(-10);
            let mut mix = Mix::new(handle);
            let send_next = || mix.send_next(&mut app, service);
            return measure_calls(figure, meter, mix::LENGTH, service, send_next);
        }
        "yield" => {
            let oneway = oneway(code::COUNTED_ONEWAY);
            return meter.run(figure, BATCH, |count| {
                for _ in 0..count {
                    let handled = service.oneways_handled();
                    app.send_oneway(&oneway);
                    thread::yield_now();
                    while service.oneways_handled() == handled {
                        // The pause makes QEMU run the other CPU, if the handler is there.
                        hint::spin_loop();
                        thread::yield_now();
                    }
                }
            });
        }
        "burst" => {
            let (oneway, last_oneway) = (oneway(code::ONEWAY), oneway(code::LAST_ONEWAY));
            return meter.run(figure, BATCH, |count| {
                for _ in 0..count / BURST {
                    (1..BURST).for_each(|_| app.send_oneway(&oneway));
                    app.send_oneway(&last_oneway);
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
    measure_calls(figure, meter, BATCH, service, || app.call(&parcel));
}

/// An app's first thread is seldom the one that calls.
fn operate_in_thread(row: &str, meter: Meter, service: &Service, device: Device) {
    thread::scope(|scope| scope.spawn(|| operate(row, meter, service, device)).join()).unwrap();
}

pub fn run(row: &str, meter: Meter) {
    let service = Service::start(match row {
        "epoll" => Kind::Polling,
        LABELLED => Kind::SecctxPool,
        _ => Kind::Pool,
    });
    operate_in_thread(row, meter, &service, *open(app::MAX_THREADS));
}
