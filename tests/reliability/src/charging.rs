// SPDX-License-Identifier: GPL-2.0

//! A process pays for its own tables up to the size of its mapping. Beyond that the caller pays,
//! whoever's tables they are, except that each process pays for its handles.

use crate::cgroup::{Cgroup, SLACK};
use crate::records::take_kernel_log;
use crate::setup::*;
use conformance::support::*;
use std::fs;

/// `action` costs the hog `least` bytes or more, until both have gone. It costs the service its
/// mapping and as much again at most.
fn is_charged_to_the_hog(least: usize, action: impl FnOnce(&Setup)) {
    let setup = Setup::with_mappings_of(MAPPING_SIZE);
    let [hog, service] = [&setup.hog, &setup.service].map(|process| Cgroup::around(process.pid()));
    action(&setup);
    let [of_hog, of_service] = [&hog, &service].map(Cgroup::kernel_bytes);
    println!("the hog is charged {} KiB, and the service {} KiB", of_hog >> 10, of_service >> 10);
    assert!(least > 3 * SLACK && of_hog > least - SLACK);
    assert!(of_service < 2 * MAPPING_SIZE + SLACK);
    drop(setup);
    wait_until(|| hog.kernel_bytes() + service.kernel_bytes() < SLACK);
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
    fn the_records_of_queued_calls() {
        const CALLS: usize = 60_000;
        is_charged_to_the_hog(CALLS * 100, |setup| {
            setup.hog.write(&vec![Call(1, &Message::oneway()); CALLS]);
        });
    }

    fn nodes_that_it_sends() {
        const NODES: usize = 50_000;
        is_charged_to_the_hog(NODES * 100, |Setup { hog, service, .. }| {
            batches(0..NODES).for_each(|batch| service.free(&send_nodes(hog, service, batch)));
        });
    }

    fn nodes_that_it_is_handed_and_the_handles_to_them() {
        const NODES: usize = 50_000;
        is_charged_to_the_hog(NODES * 150, |Setup { hog, service, .. }| {
            hand_out(service, hog, 0..NODES);
        });
    }

    fn a_hog_that_cannot_pay_for_more_nodes_fails_its_own_call() {
        let setup = Setup::with_mappings_of(MAPPING_SIZE);
        let Setup { hog, service, .. } = &setup;
        let [of_hog, of_service] = [hog, service].map(|process| Cgroup::around(process.pid()));
        of_service.set("memory.max", 8 << 20);
        hand_out(service, hog, 0..20_000);
        // The reply's pages are there, but its nodes and handles need more than this.
        of_hog.leave_room_for(SLACK / 2);
        return_nodes(service, hog, 20_000..36_000);
        of_hog.set("memory.max", 1 << 30);
        hog.reads(&[Complete, FailedReply]);
        hog.last_error_is(BR_FAILED_REPLY, libc::ENOMEM);
        hand_out(service, &setup.newcomer(), 40_000..40_100);
        assert!(!of_hog.has_met_the_oom_killer() && !of_service.has_met_the_oom_killer());
    }

    fn notifications() {
        const NOTIFICATIONS: usize = 100_000;
        is_charged_to_the_hog(NOTIFICATIONS * 40, |setup| {
            request_and_clear_notifications(&setup.hog.thread(), NOTIFICATIONS);
        });
    }

    fn a_handle_to_a_dead_process_does_not_keep_its_notifications() {
        let setup = Setup::new();
        let cgroup = Cgroup::around(setup.hog.pid());
        send_nodes(&setup.hog, &setup.service, 0..1);
        request_and_clear_notifications(&setup.hog.thread(), 200_000);
        assert!(cgroup.kernel_bytes() > 4 * SLACK);
        kill_owner(setup.hog, &setup.service, 1);
        wait_until(|| cgroup.kernel_bytes() < SLACK);
    }

    fn a_process_that_outgrows_its_cgroup_is_killed_alone() {
        let mut setup = Setup::new();
        let cgroup = Cgroup::around(setup.hog.pid());
        cgroup.set("memory.max", 4 << 20);
        expecting_a_kill(|| {
            drop(setup.hog.start(|device| {
                let mut commands = Commands::default();
                for _ in 0..1000 {
                    commands.push(RequestDeath(1, COOKIE)).push(ClearDeath(1, COOKIE));
                }
                while device.write_read(commands.as_bytes(), &mut []).0.is_ok() {}
            }));
            setup.hog.child.wait();
        });
        assert_eq!(cgroup.figure("memory.events", "oom_kill"), 1);
        setup.others_carry_on();
    }
);
