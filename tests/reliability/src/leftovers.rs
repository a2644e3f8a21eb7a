// SPDX-License-Identifier: GPL-2.0

//! What a burst has needed goes when the burst is over, though the service lives on.

use crate::cgroup::{machine_kernel_bytes, once_under, Cgroup};
use crate::setup::*;
use conformance::support::*;
use std::thread;

const CALLS: usize = 130_000;
const NODES: usize = 100_000;
const THREADS: usize = 500;
const MOST_LEFT: usize = 1 << 20;

/// The hog makes a burst and exits, and then the service catches up.
fn leaves_little(burst: impl FnOnce(&Setup), catch_up: impl FnOnce(&Thread)) {
    let setup = Setup::new();
    let cgroup = Cgroup::around(setup.hog.pid());
    cgroup.admit(setup.service.pid());
    let before = machine_kernel_bytes();
    burst(&setup);
    let peak = machine_kernel_bytes();
    let Setup { hog, service, .. } = setup;
    hog.kill();
    catch_up(&service);
    assert_little_is_left(&cgroup, before, peak);
}

/// Some tables are charged to nobody, so this looks at the whole machine as well as at the cgroup.
fn assert_little_is_left(cgroup: &Cgroup, before: usize, peak: usize) {
    let charged = cgroup.kernel_bytes_once_under(MOST_LEFT);
    let left = once_under(MOST_LEFT, || machine_kernel_bytes().saturating_sub(before));
    let peak = peak - before;
    println!("{} KiB are left of {}, and {} are charged", left >> 10, peak >> 10, charged >> 10);
    assert!(peak > 8 * MOST_LEFT && left < MOST_LEFT && charged < MOST_LEFT);
}

fn serve_the_calls(service: &Thread) {
    service.run(|device| {
        for _ in 0..CALLS {
            let call = device.receive();
            match call.flags & TF_ONE_WAY {
                0 => device.answer(&call, &Message::new()),
                _ => device.free(&call),
            }
        }
    });
    service.is_idle();
}

fn send_objects(Setup { hog, service, .. }: &Setup) {
    for batch in batches(0..NODES) {
        keep_handles(service, &send_nodes(hog, service, batch));
    }
}

fn releases_from(handle: u32) -> Vec<Command<'static>> {
    (handle..=NODES as u32).map(Release).collect()
}

tests!(
    fn a_process_that_once_held_800_buffers_keeps_under_48_kib() {
        const PROCS: u32 = 100;
        let (client, owner) = (make_manager(process(), 0), process());
        let services: Vec<_> = (0..PROCS).map(|_| open_again(&owner)).collect();
        services.iter().for_each(|service| _ = publish(service, NODE, 0, &client));
        let before = machine_kernel_bytes();
        for (handle, service) in (1..).zip(&services) {
            client.write(&[Call(handle, &Message::oneway()); 800]);
            assert_eq!(catch_up(&client).len(), 800);
            assert_eq!(service.run(|device| device.drain().len()), 800);
        }
        let kept = machine_kernel_bytes().saturating_sub(before) / PROCS as usize;
        println!("each keeps {} KiB", kept >> 10);
        assert!(kept < 48 << 10);
    }

    fn a_burst_of_calls() {
        let burst = |setup: &Setup| {
            abandon_calls(&setup.open_again(), CALLS / 2);
            abandon_calls(&setup.hog, CALLS / 2);
        };
        leaves_little(burst, serve_the_calls);
    }

    fn a_burst_of_oneway_calls() {
        let burst = |setup: &Setup| {
            for batch in batches(0..CALLS) {
                setup.hog.write(&vec![Call(1, &Message::oneway()); batch.len()]);
                assert_eq!(catch_up(&setup.hog).len(), batch.len());
            }
        };
        leaves_little(burst, serve_the_calls);
    }

    fn a_burst_of_objects_from_the_service() {
        leaves_little(
            |Setup { hog, service, .. }| hand_out(service, hog, 0..NODES),
            |service| {
                // A worker releases the hog's handles, and may not be done yet.
                let mut read = 0;
                wait_until(|| {
                    read += catch_up(service).len();
                    read >= 2 * NODES
                });
                assert_eq!(read, 2 * NODES);
            },
        );
    }

    fn a_burst_of_objects_for_the_service() {
        leaves_little(send_objects, |service| service.write(&releases_from(1)));
    }

    fn a_dead_owner_of_which_one_object_is_kept() {
        leaves_little(send_objects, |service| service.write(&releases_from(2)));
    }

    fn objects_that_go_one_ioctl_at_a_time() {
        leaves_little(send_objects, |service| {
            service.run(|device| releases_from(1).chunks(1).for_each(|one| device.write(one)));
        });
    }

    fn objects_that_go_in_an_ioctl_which_then_waits() {
        leaves_little(send_objects, |service| {
            block(service);
            drop(service.block(&releases_from(1)));
        });
    }

    fn a_burst_of_notifications() {
        const NOTIFICATIONS: usize = 200_000;
        let setup = Setup::new();
        let cgroup = Cgroup::around(setup.hog.pid());
        let before = machine_kernel_bytes();
        request_and_clear_notifications(&setup.hog.thread(), NOTIFICATIONS);
        let peak = machine_kernel_bytes();
        assert_eq!(catch_up(&setup.hog).len(), NOTIFICATIONS);
        assert_little_is_left(&cgroup, before, peak);
    }

    fn threads_that_end_without_a_word() {
        for commands in [&[] as &[Command], &[EnterLooper]] {
            let process = process();
            let cgroup = Cgroup::around(process.pid());
            process.run(move |device| {
                for _ in 0..THREADS {
                    thread::spawn(move || device.write(commands)).join().unwrap();
                }
            });
            let left = cgroup.kernel_bytes_once_under(MOST_LEFT);
            println!("{} KiB are left after {commands:?}", left >> 10);
            assert!(left < MOST_LEFT);
        }
    }
);
