// SPDX-License-Identifier: GPL-2.0

//! A real-time thread does not wait for what a less urgent one does in the driver.

use super::*;
use conformance::support::priority::{Priority::*, *};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, ptr, thread, time::Duration};

/// The most instructions that a real-time thread may wait for the CPU.
const MOST_LATENCY: u64 = 250_000;

/// Returns how late, at worst, a FIFO 50 thread is that wakes every 50,000 instructions.
fn worst_latency_during(action: impl FnOnce()) -> u64 {
    const PERIOD: u64 = 50_000;
    let (has_started, is_over) = (AtomicBool::new(false), AtomicBool::new(false));
    let probe = || {
        Fifo(50).give_to(0);
        has_started.store(true, SeqCst);
        let mut worst = 0;
        while !is_over.load(SeqCst) {
            let due = clock(libc::CLOCK_MONOTONIC) + PERIOD;
            let (tv_sec, tv_nsec) = ((due / 1_000_000_000) as _, (due % 1_000_000_000) as _);
            let (time, flags) = (libc::timespec { tv_sec, tv_nsec }, libc::TIMER_ABSTIME);
            // SAFETY: `time` outlives the call, and the remainder may be null.
            unsafe { libc::clock_nanosleep(libc::CLOCK_MONOTONIC, flags, &time, ptr::null_mut()) };
            worst = worst.max(clock(libc::CLOCK_MONOTONIC) - due);
        }
        worst
    };
    thread::scope(|scope| {
        let probe = scope.spawn(probe);
        wait_until(|| has_started.load(SeqCst));
        action();
        is_over.store(true, SeqCst);
        probe.join().unwrap()
    })
}

#[track_caller]
fn delays_no_real_time_thread(action: impl FnOnce()) {
    let worst = worst_latency_during(action);
    println!("a real-time thread was late by {worst} instructions at most");
    assert!((1..=MOST_LATENCY).contains(&worst));
}

tests!(
    fn reading_the_logs_of_a_thousand_nested_calls() {
        let mount = Binderfs::mount("stats=local").unwrap();
        let context = Context::at(mount.path("binder"));
        let [server, client] = [(); 2].map(|()| process_in(&context, Options::default()));
        let server = make_manager(server, 0);
        let handle = publish(&client, NODE, 0, &server);
        for _ in 0..500 {
            for (caller, handle, callee) in [(&client, 0, &server), (&server, handle, &client)] {
                caller.call(handle, &Message::new());
                assert!(matches!(callee.read().last(), Some(Transaction(_))));
            }
        }
        delays_no_real_time_thread(|| {
            for log in ["state", "transactions", "waits", &format!("proc/{}", server.pid())] {
                let text = fs::read_to_string(mount.path("binder_logs").join(log)).unwrap();
                assert!(text.lines().count() >= 1000, "{log}");
            }
        });
    }

    fn an_update_behind_thousands_of_queued_calls() {
        let (server, client) = pair();
        deliver(&client, &server, Message::new());
        client.freeze(server.pid(), true, 0).unwrap();
        let update = |code| Message::oneway().flags(TF_UPDATE_TXN).code(code);
        // None of these is a match for the last, and none of them searches.
        client.write(&[Call(0, &Message::oneway()); 8200]);
        delays_no_real_time_thread(|| (1..4).for_each(|code| client.call(0, &update(code))));
    }

    /// A sender that has taken the only idle thread must not be preempted before it has woken it.
    fn a_preempted_background_sender_does_not_hold_up_an_urgent_call() {
        const CALLS: u64 = 1000;
        let service = server_at(Fifo(40), Fifo(45).as_minimum() | NODE_INHERIT_RT);
        let (background, urgent) = (process(), process());
        Fifo(40).give_to(service.tid());
        Normal(19).give_to(background.tid());
        traffic::echo_forever(&service);
        block(&background);
        drop(background.start(|device| loop {
            traffic::call(device, 0, &Message::new()).unwrap();
        }));
        let waited = urgent.run(|device| {
            let has_to_wait = |round: &u64| {
                Fifo(50).give_to(0);
                thread::sleep(Duration::from_nanos(100_000 + 137 * round));
                device.call(0, &Message::new());
                // At FIFO 10 this thread preempts the background sender, and runs only once the
                // service has nothing to do. By then it must have the reply.
                Fifo(10).give_to(0);
                let mut work = device.read();
                let has_no_reply = work.is_empty();
                wait_until(|| {
                    work.extend(device.read());
                    !work.is_empty()
                });
                let [Complete, Reply(reply)] = work[..] else { panic!("{work:?}") };
                device.free(&reply);
                has_no_reply
            };
            (0..CALLS).filter(has_to_wait).count()
        });
        assert_eq!(waited, 0, "of {CALLS} calls");
    }
);
