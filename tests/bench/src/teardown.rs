// SPDX-License-Identifier: GPL-2.0

//! What closing the device costs for each object held, and how long it keeps the CPU to itself.
//!
//! Releasing a handle gives its owner two commands to read, and the plain row counts as much of that
//! as runs before the close is over. A stall is the longest that a real-time thread has waited for
//! the CPU. It includes the wake-up and any timer tick, and can be 20,000 longer than was seen.

use crate::client::{ping, Client, MANAGER};
use crate::ipc::{Ipc, Parcel};
use crate::server::Server;
use crate::{meter, sched};
use binder_client::counts::Counts;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// Makes a client hold a number of objects.
type Fill = fn(&mut Client, u32);

const HANDLES: [u32; 3] = [1000, 10_000, 100_000];

const KINDS: [(&str, Fill, &[u32]); 4] = [
    ("nodes", Client::give_nodes, &[1000, 10_000, 100_000]),
    ("handles", hold_handles, &HANDLES),
    ("buffers", hold_buffers, &[1000, 10_000]),
    ("threads", hold_threads, &[100, 1000]),
];

/// How often the real-time thread asks for the CPU. A stall can be this much longer than it saw.
const PROBE_PERIOD: Duration = Duration::from_micros(20);

fn hold_handles(client: &mut Client, count: u32) {
    client.take_handles(count);
}

fn hold_buffers(client: &mut Client, count: u32) {
    let parcel = Parcel::new(MANAGER, ping(64));
    for _ in 0..count {
        client.ipc.call_and_keep(&parcel);
    }
}

/// The threads end without `BINDER_THREAD_EXIT`, which leaves them to the release.
fn hold_threads(client: &mut Client, count: u32) {
    let device = *client.binder;
    for _ in 0..count {
        thread::spawn(move || Ipc::new(device).flush()).join().unwrap();
    }
}

fn only_the_server_is_left() -> bool {
    Counts::read().of("proc") == 1
}

/// The context manager's node stays.
fn the_nodes_are_released() -> bool {
    only_the_server_is_left() && Counts::read().of("node") == 1
}

/// A driver may leave the release to a worker. We keep the CPU from idling until that is over, and
/// take off what our own waiting cost.
fn cost_of_closing(client: Client, is_over: fn() -> bool) -> f64 {
    let mut waiting = 0.0;
    let total = meter::instructions(|| {
        drop(client);
        let start = meter::own_instructions();
        thread::yield_now();
        while !is_over() {
            thread::yield_now();
        }
        waiting = meter::own_instructions() - start;
    });
    total - waiting
}

/// The longest that a real-time thread waits for the CPU until `done`. The kernel is preemptible,
/// so only a spinlock or the like holds it up.
fn probe(done: &AtomicBool) -> Duration {
    sched::become_real_time(1);
    let mut longest = Duration::ZERO;
    while !done.load(Relaxed) {
        let start = Instant::now();
        thread::sleep(PROBE_PERIOD);
        longest = longest.max(start.elapsed().saturating_sub(PROBE_PERIOD));
    }
    longest
}

/// Reading the driver's counts would stall too, so this waits for a multiple of the known `cost`.
fn stall_of_closing(client: Client, cost: f64) -> Duration {
    let done = AtomicBool::new(false);
    let longest = thread::scope(|scope| {
        let probe = scope.spawn(|| probe(&done));
        thread::sleep(Duration::from_millis(1));
        drop(client);
        thread::sleep(Duration::from_nanos(3 * cost as u64));
        done.store(true, Relaxed);
        probe.join().unwrap()
    });
    assert!(only_the_server_is_left(), "the release outlasted the probe");
    longest
}

fn with_filled_client<T>(fill: Fill, count: u32, close: impl FnOnce(Client, &Server) -> T) -> T {
    let server = Server::start();
    let mut client = Client::open();
    fill(&mut client, count);
    meter::settle();
    close(client, &server)
}

/// A close counts as much of the owner's reading as the scheduler happens to run before it is seen
/// to be over. These count none of it, and all.
fn measure_with_owner(count: u32) {
    let stopped = with_filled_client(hold_handles, count, |client, owner| {
        owner.stop();
        cost_of_closing(client, only_the_server_is_left)
    });
    let reading = with_filled_client(hold_handles, count, |client, _| {
        cost_of_closing(client, the_nodes_are_released)
    });
    println!("teardown/stopped/{count} {}", stopped / f64::from(count));
    println!("teardown/reading/{count} {}", reading / f64::from(count));
}

pub fn measure() {
    for (name, fill, counts) in KINDS {
        for &count in counts {
            let cost = with_filled_client(fill, count, |client, _| {
                cost_of_closing(client, only_the_server_is_left)
            });
            let stall = with_filled_client(fill, count, |client, _| stall_of_closing(client, cost));
            println!("teardown/{name}/{count} {}", cost / f64::from(count));
            println!("stall/{name}/{count} {}", stall.as_nanos());
        }
    }
    HANDLES.into_iter().for_each(measure_with_owner);
}
