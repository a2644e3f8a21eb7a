// SPDX-License-Identifier: GPL-2.0

//! `BINDER_SET_IDLE_TIMEOUT` and `idle_timeout_ms`: pool threads that have nothing to do are let go.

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

/// Adds a looper that stays idle, so that the pool can do without any other.
fn add_sleeper(server: &Thread) {
    let sleeper = server.thread();
    sleeper.write(&[EnterLooper]);
    drop(sleeper.block(&[]));
}

/// Has the driver ask for a thread, and starts it.
#[track_caller]
fn grow(server: &Thread, client: &Thread) -> Thread {
    client.post(0, &Message::oneway());
    let [SpawnLooper, Transaction(call)] = server.read()[..] else {
        panic!("nobody was asked for")
    };
    server.free(&call);
    let thread = server.thread();
    thread.write(&[RegisterLooper]);
    thread
}

fn set_timeout(server: &Thread, nanoseconds: i64) -> Result {
    differs_from_c("fails BINDER_SET_IDLE_TIMEOUT");
    server.ioctl(BINDER_SET_IDLE_TIMEOUT, nanoseconds as u64).map(drop)
}

// Counted in the server.
static SPAWNED: AtomicU32 = AtomicU32::new(0);
static FINISHED: AtomicU32 = AtomicU32::new(0);
static ONEWAY_CALLS: AtomicU32 = AtomicU32::new(0);

/// What a new thread does before it joins the pool. It is given the tid of the one that started it.
type Prelude = fn(i32);

/// A pool thread, as in libbinder.
fn serve(device: Device, prelude: Prelude) {
    // SAFETY: Takes no pointer.
    let tid = unsafe { libc::gettid() };
    let mut work = step(&device, &[RegisterLooper]);
    loop {
        for work in work {
            match work {
                SpawnLooper => {
                    SPAWNED.fetch_add(1, Relaxed);
                    std::thread::spawn(move || {
                        prelude(tid);
                        serve(device, prelude);
                    });
                }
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

/// A server whose main thread is in a call that never ends, and whose pool [`serve`]s.
fn busy_server(prelude: Prelude) -> (Process, Process) {
    let (server, client) = pair();
    server.set_max_threads(3).unwrap();
    client.thread().call(0, &Message::new());
    assert!(matches!(server.read()[..], [SpawnLooper, Transaction(_)]));
    block(&server);
    block(&client);
    server.run(move |device| drop(std::thread::spawn(move || serve(device, prelude))));
    (server, client)
}

tests!(
    fn by_default_no_thread_leaves_and_a_new_value_reaches_sleepers() {
        let timeout = Parameter::named("idle_timeout_ms");
        assert_eq!(timeout.get(), 0);
        let (server, thread, _client) = full_pool();
        add_sleeper(&server);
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
            let (idle, start) = (server.block(&[]), Instant::now());
            thread.reads(&[Finished]);
            assert!(start.elapsed() >= Duration::from_millis(100));
            server.interrupt();
            idle.finish();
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

    fn an_idle_pool_starts_no_thread_during_one_long_call() {
        Parameter::named("idle_timeout_ms").set(1);
        // A thread that joined before its starter was idle again would rightly ask for another.
        let (server, client) = busy_server(|starter| wait_until(|| os::is_asleep(starter)));
        let_time_outs_pass();
        // A new thread may ask for one more, as it may in a pool that never shrinks.
        let spawned = server.run(|_| SPAWNED.load(Relaxed));
        assert!(spawned <= 1, "{spawned} threads");
        client.run(|device| checked_calls(device, 1, 16));
    }

    /// The main thread is busy throughout, so a call that a leaving thread missed would never end.
    fn no_call_is_lost_to_a_thread_that_is_leaving() {
        const LEAVERS: u32 = 40;
        Parameter::named("idle_timeout_ms").set(1);
        let (server, client) = busy_server(|_| {});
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

    fn the_ioctl_reaches_the_sleepers_of_one_open() {
        let (server, thread, _client) = full_pool();
        let other_context = Context::at("/dev/hwbinder");
        let other = server.using(server.open(other_context.path(), 0).unwrap());
        other.map(MAPPING_SIZE).unwrap();
        wait_until(|| other.set_context_manager().is_ok());
        other.set_max_threads(1).unwrap();
        other.write(&[EnterLooper]);
        let other_thread = grow(&other, &other_context.process());

        [&*server, &other].into_iter().for_each(add_sleeper);
        let (idle, staying) = (thread.block(&[]), other_thread.block(&[]));
        set_timeout(&server, 1).unwrap();
        assert_eq!(idle.finish().work(), [Finished]);
        let_time_outs_pass();
        assert!(!staying.is_finished());
    }

    fn the_ioctl_takes_nanoseconds_and_overrides_the_parameter() {
        Parameter::named("idle_timeout_ms").set(1);
        let (server, thread, _client) = full_pool();
        add_sleeper(&server);
        set_timeout(&server, 100_000_000).unwrap();
        let start = Instant::now();
        thread.reads(&[Finished]);
        assert!(start.elapsed() >= Duration::from_millis(100));
    }

    fn the_ioctl_turns_it_off_with_0_and_refuses_less() {
        let timeout = Parameter::named("idle_timeout_ms");
        timeout.set(60_000);
        let (server, thread, _client) = full_pool();
        add_sleeper(&server);
        let idle = thread.block(&[]);
        for never in [0, i64::MAX, (1 << 32) * 1_000_000] {
            set_timeout(&server, never).unwrap();
            timeout.set(1);
            for negative in [-1, i64::MIN] {
                assert_eq!(set_timeout(&server, negative), Err(Errno(EINVAL)));
            }
            let_time_outs_pass();
            assert!(!idle.is_finished(), "{never}");
        }
        assert_eq!(server.raw_ioctl(BINDER_SET_IDLE_TIMEOUT, BAD_ADDRESS), Err(Errno(EFAULT)));
        set_timeout(&server, 1_000_000).unwrap();
        assert_eq!(idle.finish().work(), [Finished]);
    }
);
