// SPDX-License-Identifier: GPL-2.0

//! Flush and release of all but the smallest proc run in a worker, so what they cost whoever closes
//! the fd does not grow with the proc.

use super::*;
use crate::setup::*;
use conformance::support::priority::Priority;
use std::{fs, mem};

/// What it costs the service to close the hog's own binder fd, which a call has brought many times.
fn cost_of_closing(Setup { hog, service, .. }: &Setup) -> u64 {
    let fd = Object::Fd(hog.device.0);
    hog.call(1, &(0..100).fold(Message::oneway(), |message, _| message.object(fd)));
    service.run(|device| {
        let call = device.receive();
        let fds = device.objects(&call);
        device.free(&call);
        own_cost(|| {
            for fd in fds {
                let Object::Fd(fd) = fd else { panic!("{fd:?}") };
                Device(fd).close().unwrap();
            }
        })
    })
}

fn cost_of_the_last_close(handles: usize) -> u64 {
    let Setup { hog, service, .. } = &Setup::new();
    hand_out(service, hog, 0..handles);
    unmap(hog, hog.mapping).unwrap();
    let cost = hog.run(|device| own_cost(|| device.close().unwrap()));
    let mut released = 0;
    wait_until(|| {
        released += catch_up(service).iter().filter(|work| matches!(work, LastWeak(_))).count();
        released == handles
    });
    cost
}

/// The instructions that the process's main thread has run, which still show while it is a zombie.
fn instructions_of(process: &Process) -> u64 {
    let figures = fs::read_to_string(format!("/proc/{}/schedstat", process.pid())).unwrap();
    figures.split(' ').next().unwrap().parse().unwrap()
}

/// What a nice 19 service runs to die, if the hog has asked for so many death notifications on it.
fn cost_of_dying(notifications: u32) -> u64 {
    const NODES: u32 = 20_000;
    let setup = Setup::new();
    let (Setup { hog, service, .. }, watcher, caller) =
        (&setup, setup.newcomer(), setup.newcomer());
    hand_out(service, hog, 0..NODES as usize);
    let requests = (2..2 + notifications).map(|handle| RequestDeath(handle, handle.into()));
    hog.write(&requests.collect::<Vec<_>>());
    caller.thread().call(1, &Message::new());
    Priority::Normal(19).give_to(service.tid());

    let before = instructions_of(service);
    service.child.signal(libc::SIGKILL);
    // SAFETY: A zeroed `siginfo_t` is valid, and outlives the call.
    check(unsafe {
        let flags = libc::WEXITED | libc::WNOWAIT;
        libc::waitid(libc::P_PID, service.pid() as _, &mut mem::zeroed(), flags)
    })
    .unwrap();
    watcher.awaits(&[DeadBinder(COOKIE)]);
    instructions_of(service) - before
}

tests!(
    fn closing_a_received_binder_fd_costs_the_same_however_many_threads_have_used_it() {
        let setup = Setup::new();
        start_threads(&setup.hog, 20);
        let with_few = cost_of_closing(&setup);
        start_threads(&setup.hog, 1000);
        assert_within(150, with_few, cost_of_closing(&setup));
    }

    fn the_last_close_costs_the_same_however_many_handles_there_are() {
        assert_within(300, cost_of_the_last_close(20), cost_of_the_last_close(20_000));
    }

    /// The dying process may have so low a priority that every other watcher would wait for it.
    fn a_dying_process_does_not_deliver_a_strangers_notifications_itself() {
        // An exit also runs whatever deferred work the kernel has due, so the two are never equal.
        // To deliver one notification takes over a thousand instructions.
        const MOST_EACH: u64 = 50;
        let (alone, loaded) = (cost_of_dying(0), cost_of_dying(20_000));
        println!("{loaded} instructions, against {alone} without the notifications");
        assert!(alone != 0 && loaded < alone + 20_000 * MOST_EACH);
    }
);
