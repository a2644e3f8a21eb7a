// SPDX-License-Identifier: GPL-2.0

//! Memory is charged to the cgroup of the process that causes it, whoever's tables it is in.

use crate::cgroup::{Cgroup, SLACK};
use crate::limits::{request_and_clear_notices, send_nodes, Scene};
use crate::records::take_kernel_log;
use conformance::support::*;
use std::fs;

/// `action` costs the hog `least` bytes or more and the service nothing, until both have gone.
fn is_charged_to_the_hog(least: usize, action: impl FnOnce(&Scene)) {
    let scene = Scene::new();
    let [hog, service] = [&scene.hog, &scene.service].map(|process| Cgroup::around(process.pid()));
    action(&scene);
    println!("the hog is charged {} KiB", hog.kernel_bytes() >> 10);
    assert!(least > 2 * SLACK && hog.kernel_bytes() > least - SLACK);
    assert!(service.kernel_bytes() < SLACK, "the service is charged {}", service.kernel_bytes());
    drop(scene);
    wait_until(|| hog.kernel_bytes() < SLACK);
}

/// The kernel logs a stack with each kill for lack of memory, and a stack on the console fails the
/// suite. So this judges the log itself.
fn expecting_a_kill(action: impl FnOnce()) {
    const PRINTK: &str = "/proc/sys/kernel/printk";
    let levels = fs::read(PRINTK).unwrap();
    take_kernel_log();
    fs::write(PRINTK, "3").unwrap();
    action();
    fs::write(PRINTK, levels).unwrap();
    let log = take_kernel_log();
    assert!(!log.contains("WARNING:") && !log.contains("BUG:"), "{log}");
}

tests!(
    fn the_pages_of_a_message() {
        const SIZE: usize = 4 << 20;
        is_charged_to_the_hog(SIZE, |Scene { hog, service, .. }| {
            hog.call(1, &of_size(SIZE));
            let call = service.receive();
            assert!(service.payload(&call).data == pattern(0, SIZE));
        });
    }

    fn the_records_of_queued_calls() {
        const CALLS: usize = 60_000;
        is_charged_to_the_hog(CALLS * 100, |scene| {
            scene.hog.write(&vec![Call(1, &Message::oneway()); CALLS]);
        });
    }

    fn nodes_and_the_handles_to_them() {
        const NODES: usize = 25_000;
        is_charged_to_the_hog(NODES * 200, |Scene { hog, service, .. }| {
            send_nodes(hog, service, 0..NODES);
        });
    }

    fn notices() {
        const NOTICES: usize = 100_000;
        is_charged_to_the_hog(NOTICES * 40, |scene| {
            request_and_clear_notices(&scene.hog.thread(), NOTICES);
        });
    }

    fn a_handle_to_a_dead_process_does_not_keep_its_notices() {
        let scene = Scene::new();
        let cgroup = Cgroup::around(scene.hog.pid());
        send_nodes(&scene.hog, &scene.service, 0..1);
        request_and_clear_notices(&scene.hog.thread(), 200_000);
        let alive = cgroup.kernel_bytes();
        kill_owner(scene.hog, &scene.service, 1);
        // Its queue entries share a table with those of the node, and stay.
        wait_until(|| cgroup.kernel_bytes() < alive / 2);
        scene.service.write(&[Release(1)]);
        wait_until(|| cgroup.kernel_bytes() < SLACK);
    }

    fn a_process_that_outgrows_its_cgroup_is_killed_alone() {
        let mut scene = Scene::new();
        let cgroup = Cgroup::around(scene.hog.pid());
        cgroup.set("memory.max", 4 << 20);
        expecting_a_kill(|| {
            drop(scene.hog.start(|device| {
                let mut commands = Commands::default();
                for _ in 0..1000 {
                    commands.push(RequestDeath(1, COOKIE)).push(ClearDeath(1, COOKIE));
                }
                while device.write_read(commands.as_bytes(), &mut []).0.is_ok() {}
            }));
            scene.hog.child.wait();
        });
        assert_eq!(cgroup.figure("memory.events", "oom_kill"), 1);
        scene.others_carry_on();
    }
);
