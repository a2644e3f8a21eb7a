// SPDX-License-Identifier: GPL-2.0

//! The longest call of a real-time thread, while a CPU hog has preempted a background thread of its
//! process. If the call needs a lock that the background thread holds, it takes as long as the
//! hog's burst.

use crate::client::{sized, MANAGER};
use crate::ipc::{self, Ipc, Parcel};
use crate::{meter, sched};
use binder_client::{abi::*, os, Binder, Child, Command, Device, Message, Port};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{ptr, thread};

const URGENT: i32 = 50;
const HOG: i32 = 10;
const BURST: Duration = Duration::from_millis(5);

const CALLS: u32 = 1000;
const REPLY_SIZE: usize = 4096;
const MAPPING_SIZE: usize = 4 << 20;

/// After this many full bursts, more would only take time.
const ENOUGH_STALLS: u32 = 10;

/// What the background thread does.
#[derive(Clone, Copy, PartialEq)]
enum Background {
    /// Replies are kept, so that each lands in a page that was never used.
    Mapping,
    /// Replies are freed, so that there is a page to reclaim.
    Reclaim,
}

fn serve() {
    sched::become_real_time(URGENT);
    let binder = ipc::open();
    os::wait_until(|| binder.set_context_manager_ext(Node::default(), NODE_INHERIT_RT).is_ok());
    let reply = Parcel::new(0, sized(Message::new(), REPLY_SIZE));
    let mut ipc = Ipc::new(*binder);
    ipc.queue(Command::EnterLooper);
    loop {
        let call = ipc.receive();
        ipc.queue(Command::FreeBuffer(call.buffer));
        ipc.reply(&reply);
    }
}

fn map_and_unmap() {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: The kernel picks an unused address, and nothing else learns of it.
    unsafe {
        let address = libc::mmap(ptr::null_mut(), REPLY_SIZE, libc::PROT_READ, flags, -1, 0);
        os::check(libc::munmap(address, REPLY_SIZE)).expect("mmap and munmap");
    }
}

fn work_in_background(background: Background, is_over: &AtomicBool) {
    sched::set_own_nice(19);
    let drop_caches = File::create("/proc/sys/vm/drop_caches").expect("drop_caches");
    let request = |what: &[u8]| drop_caches.write_all_at(what, 0).expect("drop_caches");
    request(b"4"); // no more lines in the log
    while !is_over.load(Relaxed) {
        match background {
            Background::Mapping => map_and_unmap(),
            Background::Reclaim => request(b"2"),
        }
    }
}

/// Preempts the background thread at a different point each time, and has the call made then. A
/// burst stops early once the call is over, since the rest could change nothing.
fn hog(go: Sender<()>, is_calling: &AtomicBool) {
    sched::become_real_time(HOG);
    let mut stalls = 0;
    for round in 0..CALLS {
        thread::sleep(Duration::from_nanos(u64::from(5000 + round * 97)));
        let start = Instant::now();
        is_calling.store(true, Relaxed);
        go.send(()).unwrap();
        while is_calling.load(Relaxed) && start.elapsed() < BURST {}
        stalls += u32::from(is_calling.load(Relaxed));
        os::wait_until(|| !is_calling.load(Relaxed));
        if stalls == ENOUGH_STALLS {
            return;
        }
    }
}

fn longest_call(
    device: Device,
    background: Background,
    go: Receiver<()>,
    is_calling: &AtomicBool,
) -> f64 {
    sched::become_real_time(URGENT);
    let parcel = Parcel::new(MANAGER, sized(Message::new(), 64));
    let mut ipc = Ipc::new(device);
    let mut call = || {
        let reply = ipc.call_and_keep(&parcel);
        if background == Background::Reclaim {
            ipc.queue(Command::FreeBuffer(reply.buffer));
            ipc.flush();
        }
    };
    // The program's own page faults are over after this.
    call();
    let timed = go.iter().map(|()| {
        let latency = meter::instructions(&mut call);
        is_calling.store(false, Relaxed);
        latency
    });
    timed.fold(0.0, f64::max)
}

fn worst_latency(background: Background) -> f64 {
    let _server = Child::fork(serve);
    meter::settle();
    let binder = Binder::open("/dev/binder", MAPPING_SIZE).expect("opening /dev/binder");
    let (is_over, is_calling) = (&AtomicBool::new(false), &AtomicBool::new(false));
    let (go, when_to_go) = mpsc::channel();
    thread::scope(|scope| {
        let urgent = scope.spawn(|| longest_call(*binder, background, when_to_go, is_calling));
        meter::settle();
        scope.spawn(|| work_in_background(background, is_over));
        thread::sleep(BURST);
        scope.spawn(|| hog(go, is_calling));
        let latency = urgent.join();
        is_over.store(true, Relaxed);
        latency.unwrap()
    })
}

pub fn measure() {
    println!("latency/mapping {}", worst_latency(Background::Mapping));
    println!("latency/reclaim {}", worst_latency(Background::Reclaim));
}
