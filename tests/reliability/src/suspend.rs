// SPDX-License-Identifier: GPL-2.0

//! System suspend, as far as the freezer.

use conformance::support::{traffic::*, *};
use std::fs;

/// Freezes every task, and thaws it again.
fn suspend() {
    requires("/sys/power/pm_test", "pm_test");
    let successes = || fs::read_to_string("/sys/power/suspend_stats/success").unwrap();
    let before = successes();
    fs::write("/sys/module/suspend/parameters/pm_test_delay", "0").unwrap();
    fs::write("/sys/power/pm_test", "freezer").unwrap();
    fs::write("/sys/power/state", "freeze").expect("suspending");
    assert_ne!(successes(), before);
}

fn poll(device: Device) -> i16 {
    let mut file = libc::pollfd { fd: device.0, events: libc::POLLIN, revents: 0 };
    // SAFETY: `file` outlives the call.
    check(unsafe { libc::poll(&mut file, 1, -1) }).unwrap();
    file.revents
}

tests!(
    /// No wait ends, not even with `EINTR`, and each still gets what it was waiting for.
    fn threads_wait_on_through_a_suspend() {
        let (server, owner) = holder_and_owner();
        let (client, idler) = (process(), looper(&server));
        block(&server);
        block(&client);
        let caller = client.block(&[Call(0, &Message::new())]);
        let call = server.receive();
        let (idle, polling) = (idler.block(&[]), owner.start(poll));
        assert!(polling.sleeps());

        suspend();
        assert!(caller.sleeps() && idle.sleeps() && polling.sleeps());
        server.answer(&call, &Message::new());
        assert!(matches!(caller.finish().work()[..], [Complete, Reply(_)]));
        client.post(0, &Message::oneway());
        only_call(idle.finish().work());
        server.post(1, &Message::oneway());
        assert_eq!(polling.finish(), libc::POLLIN);
    }

    fn a_freeze_waits_on_for_the_call_in_flight() {
        let ((server, client), freezer) = (pair(), process());
        client.call(0, &Message::new());
        let (call, pid) = (server.receive(), server.pid());
        let freezing = freezer.start(move |device| device.freeze(pid, true, 600_000));
        assert!(freezing.sleeps());

        suspend();
        assert!(freezing.sleeps());
        server.answer(&call, &Message::new());
        assert_eq!(freezing.finish(), Ok(()));
    }

    fn checked_calls_go_on_across_suspends() {
        let (server, client) = pair();
        echo_forever(&server);
        block(&client);
        let mut suspends = 0;
        while suspends < 10 {
            let calls = client.start(|device| checked_calls(device, 200, 100));
            while !calls.is_finished() {
                suspend();
                suspends += 1;
                vary_timing(suspends);
            }
            calls.finish();
        }
    }
);
