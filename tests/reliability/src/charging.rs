// SPDX-License-Identifier: GPL-2.0

//! A process is charged for what its own threads make for themselves, and for its handles. Nodes that
//! others hold, the records of buffers and incoming calls are shared by its clients, and are charged
//! to nobody.

use crate::cgroup::{machine_kernel_bytes, meminfo, Cgroup, SLACK};
use crate::records::take_kernel_log;
use crate::setup::*;
use conformance::support::*;
use std::{fs, ops::Range};

/// `action` costs the hog so many bytes, until both have gone. It costs the service no more than
/// the pages of its mapping.
fn costs_the_hog(bytes: Range<usize>, action: impl FnOnce(&Setup)) {
    let setup = Setup::with_mappings_of(MAPPING_SIZE);
    let [hog, service] = [&setup.hog, &setup.service].map(|process| Cgroup::around(process.pid()));
    action(&setup);
    let [of_hog, of_service] = [&hog, &service].map(Cgroup::kernel_bytes);
    println!("the hog is charged {} KiB, and the service {} KiB", of_hog >> 10, of_service >> 10);
    assert!(bytes.contains(&of_hog));
    assert!(of_service < MAPPING_SIZE + SLACK);
    drop(setup);
    wait_until(|| hog.kernel_bytes() + service.kernel_bytes() < SLACK);
}

/// `action` makes `count` entries that nobody is charged for. Each is small, so a limit on their
/// number bounds their memory.
fn costs_nobody(count: usize, action: impl FnOnce(&Setup)) {
    const MOST_BYTES_EACH: usize = 320;
    costs_the_hog(0..SLACK, |setup| {
        let before = machine_kernel_bytes();
        action(setup);
        let bytes = machine_kernel_bytes() - before;
        println!("each takes {} bytes", bytes / count);
        assert!((2 * SLACK..count * MOST_BYTES_EACH).contains(&bytes));
    });
}

/// Starts a process that gives the manager a handle to a node of its own, and exits.
fn publish_and_exit() {
    let mut child = Child::fork(|| {
        let binder = Binder::open(context().path(), MAPPING_SIZE).unwrap();
        binder.call(0, &Message::oneway().object(Object::Binder(NODE, 0)));
    });
    assert!(child.wait().success());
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
        costs_nobody(CALLS, |Setup { hog, .. }| {
            hog.write(&vec![Call(1, &Message::oneway()); CALLS]);
            assert_eq!(catch_up(hog).len(), CALLS);
        });
    }

    /// No handle holds them, so only their owner's charge can bound them.
    fn nodes_that_it_sends_and_never_acknowledges() {
        const NODES: usize = 50_000;
        costs_the_hog(NODES * 60..usize::MAX, |Setup { hog, service, .. }| {
            batches(0..NODES).for_each(|batch| service.free(&send_nodes(hog, service, batch)));
        });
    }

    fn handles() {
        const HANDLES: usize = 100_000;
        costs_the_hog(HANDLES * 40..usize::MAX, |Setup { hog, service, .. }| {
            hand_out(service, hog, 0..HANDLES);
        });
    }

    fn a_client_that_keeps_no_object_does_not_pay_for_those_that_another_keeps() {
        let setup = Setup::with_mappings_of(MAPPING_SIZE);
        let (Setup { hog, service, .. }, client) = (&setup, setup.newcomer());
        let [of_client, ..] = [&client, hog, service].map(|process| Cgroup::around(process.pid()));
        of_client.set("memory.max", 4 << 20);
        for start in (0..100_000).step_by(1000) {
            return_nodes(service, &client, start..start + 1000);
            let reply = client.reply();
            hand_out(service, hog, start..start + 1000);
            client.free(&reply);
        }
        println!("it is charged {} KiB", of_client.kernel_bytes() >> 10);
        assert!(of_client.kernel_bytes() < SLACK);
    }

    fn a_handle_to_a_dead_process_leaves_under_1_kib_charged_to_it() {
        const PROCESSES: usize = 500;
        let (holder, cgroup) = (manager(), Cgroup::new());
        // A task is charged to the cgroup of the process that forks it.
        let mut parent = Child::fork(|| {
            cgroup.admit(0);
            (0..PROCESSES).for_each(|_| publish_and_exit());
        });
        assert!(parent.wait().success());
        (0..PROCESSES).for_each(|_| keep_handles(&holder, &holder.receive()));
        let charged = cgroup.kernel_bytes_once_under(PROCESSES << 10);
        println!("each leaves {} bytes", charged / PROCESSES);
        assert!(charged < PROCESSES << 10);
    }

    fn calls_between_cgroups_succeed_while_the_machine_has_a_hog_to_kill() {
        const REPLIES: usize = 20;
        let (service, client, mut hog) = (manager(), process(), process());
        let _cgroups = [&service, &client, &hog].map(|process| Cgroup::around(process.pid()));
        fs::write(format!("/proc/{}/oom_score_adj", hog.pid()), "1000").unwrap();
        let open = |_| {
            let open = client.using(client.open(context().path(), libc::O_NONBLOCK).unwrap());
            open.map(LARGEST_MAPPING).unwrap();
            open.call(0, &Message::new());
            open
        };
        let opens: Vec<_> = (0..REPLIES).map(open).collect();
        // From here on only the driver allocates much, so it is the one that finds memory short.
        let reply = map_anonymous(&service, 0, LARGEST_MAPPING, 1);
        let (data_address, data_size) = (Some(reply.address), Some(reply.size as u64));
        let reply = Message { data_address, data_size, ..Message::new() };
        expecting_a_kill(|| {
            map_anonymous(&hog, 0, meminfo("MemAvailable") - REPLIES * LARGEST_MAPPING / 2, 1);
            (0..REPLIES).for_each(|_| service.answer(&service.receive(), &reply));
        });
        opens.iter().for_each(|open| _ = open.reply());
        assert!(!hog.child.wait().success());
    }

    fn a_hog_that_cannot_pay_for_more_handles_fails_its_own_call() {
        let setup = Setup::with_mappings_of(MAPPING_SIZE);
        let Setup { hog, service, .. } = &setup;
        let [of_hog, of_service] = [hog, service].map(|process| Cgroup::around(process.pid()));
        of_service.set("memory.max", 8 << 20);
        hand_out(service, hog, 0..20_000);
        // The reply's handles need more than this, and than the 2 MiB by which a sender may exceed it.
        of_hog.leave_room_for(SLACK / 2);
        return_nodes(service, hog, 20_000..50_000);
        of_hog.set("memory.max", 1 << 30);
        hog.reads(&[Complete, FailedReply]);
        hog.last_error_is(BR_FAILED_REPLY, libc::ENOMEM);
        hand_out(service, &setup.newcomer(), 50_000..50_100);
        assert!(!of_hog.has_met_the_oom_killer() && !of_service.has_met_the_oom_killer());
    }

    fn notifications() {
        const NOTIFICATIONS: usize = 100_000;
        costs_the_hog(NOTIFICATIONS * 40 - SLACK..usize::MAX, |setup| {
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

    /// Phones boot so. The limits, and the size of each mapping, are then the only bounds.
    fn with_nokmem_nothing_is_charged() {
        if !fs::read_to_string("/proc/cmdline").unwrap().contains("cgroup.memory=nokmem") {
            skip("needs cgroup.memory=nokmem");
        }
        costs_the_hog(0..1, |Setup { hog, service, .. }| {
            request_and_clear_notifications(&hog.thread(), 50_000);
            hand_out(service, &hog.thread(), 0..10_000);
        });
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
