// SPDX-License-Identifier: GPL-2.0

//! `idle_timeout_ms`: pool threads that have nothing to do are let go.

use crate::support::{logs::*, traffic::*, *};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Many times the shortest time-out.
fn let_time_outs_pass() {
    std::thread::sleep(Duration::from_millis(150));
}

/// A server whose pool may have one thread besides its main one, and has it. Its reads block.
fn full_pool() -> (Process, Thread, Process) {
    let (server, client) = pair();
    server.set_max_threads(1).unwrap();
    block(&server);
    let thread = grow(&server, &client);
    (server, thread, client)
}

/// Has the driver ask for a thread, and starts it.
#[track_caller]
fn grow(server: &Process, client: &Thread) -> Thread {
    client.post(0, &Message::oneway());
    let [SpawnLooper, Transaction(call)] = server.read()[..] else {
        panic!("nobody was asked for")
    };
    server.free(&call);
    let thread = server.thread();
    thread.write(&[RegisterLooper]);
    thread
}

// Counted in the server.
static FINISHED: AtomicU32 = AtomicU32::new(0);
static ONEWAY_CALLS: AtomicU32 = AtomicU32::new(0);

/// A pool thread, as in libbinder.
fn serve(device: Device) {
    let mut work = step(&device, &[RegisterLooper]);
    loop {
        for work in work {
            match work {
                SpawnLooper => drop(std::thread::spawn(move || serve(device))),
                Transaction(call) => {
                    ONEWAY_CALLS.fetch_add(call.flags & TF_ONE_WAY, Relaxed);
                    echo(device, &call);
                }
                Finished => {
                    FINISHED.fetch_add(1, Relaxed);
                    device.write(&[ExitLooper]);
                    return device.thread_exit().unwrap();
                }
                _ => {}
            }
        }
        work = step(&device, &[]);
    }
}

tests!(
    fn by_default_no_thread_leaves_and_a_new_value_reaches_sleepers() {
        let timeout = Parameter::named("idle_timeout_ms");
        assert_eq!(timeout.get(), 0);
        let (_server, thread, _client) = full_pool();
        let idle = thread.block(&[]);
        let_time_outs_pass();
        assert!(!idle.is_finished());
        timeout.set(1);
        assert_eq!(idle.finish().work(), [Finished]);
    }

    fn a_thread_leaves_no_sooner_than_the_time_out_and_its_place_is_free_again() {
        Parameter::named("idle_timeout_ms").set(100);
        let (server, mut thread, client) = full_pool();
        for _ in 0..2 {
            let start = Instant::now();
            thread.reads(&[Finished]);
            assert!(start.elapsed() >= Duration::from_millis(100));
            thread.write(&[ExitLooper]);
            thread.thread_exit().unwrap();
            thread = grow(&server, &client);
        }
    }

    fn an_entered_looper_and_a_thread_that_nobody_asked_for_stay() {
        Parameter::named("idle_timeout_ms").set(1);
        let (server, thread, _client) = full_pool();
        let unasked = server.thread();
        unasked.write(&[RegisterLooper]);
        let staying = [server.block(&[]), unasked.block(&[])];
        thread.reads(&[Finished]);
        let_time_outs_pass();
        assert!(!staying.iter().any(Pending::is_finished));
    }

    fn a_thread_that_waits_for_a_reply_is_not_idle() {
        Parameter::named("idle_timeout_ms").set(1);
        let (server, thread, owner) = full_pool();
        let handle = publish(&owner, NODE, 0, &server);
        let waiting = thread.block(&[Call(handle, &Message::new())]);
        let_time_outs_pass();
        owner.answer(&owner.receive(), &Message::new());
        assert!(matches!(waiting.finish().work()[..], [Complete, Reply(_)]));
    }

    fn the_last_free_thread_of_a_busy_pool_starts_a_successor() {
        Parameter::named("idle_timeout_ms").set(1);
        let (server, thread, client) = full_pool();
        client.call(0, &Message::new());
        server.receive();
        thread.reads(&[SpawnLooper, Finished]);
    }

    /// The main thread is busy throughout, so a call that a leaving thread missed would never end.
    fn no_call_is_lost_to_a_thread_that_is_leaving() {
        const LEAVERS: u32 = 40;
        Parameter::named("idle_timeout_ms").set(1);
        let (server, client) = pair();
        server.set_max_threads(3).unwrap();
        client.thread().call(0, &Message::new());
        assert!(matches!(server.read()[..], [SpawnLooper, Transaction(_)]));
        block(&server);
        block(&client);
        server.run(|device| drop(std::thread::spawn(move || serve(device))));
        let mut rounds = 0;
        while rounds < 5 || server.run(|_| FINISHED.load(Relaxed)) < LEAVERS {
            client.run(|device| {
                for pause in 0..20 {
                    std::thread::sleep(Duration::from_micros(pause * 500));
                    step(&device, &[Call(0, &Message::oneway())]);
                    checked_calls(device, 1, 16);
                }
            });
            rounds += 1;
        }
        wait_until(|| server.run(|_| ONEWAY_CALLS.load(Relaxed)) == rounds * 20);
    }

    fn the_ioctl_for_it_stays_invalid() {
        Parameter::named("idle_timeout_ms").set(1000);
        assert_eq!(process().ioctl(BINDER_SET_IDLE_TIMEOUT, 1000u64), Err(Errno(EINVAL)));
    }
);
