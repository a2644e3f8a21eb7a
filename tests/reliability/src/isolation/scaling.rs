// SPDX-License-Identifier: GPL-2.0

//! The cost of a step does not grow with what others have in the driver.

use super::*;
use crate::cgroup::Cgroup;
use crate::setup::*;
use conformance::support::{logs::read_log, priority::Priority};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{thread, time::Duration};

/// Starts threads outside the pool that wait for the device, in `poll` or in `epoll_wait`.
fn start_pollers(process: &Process, count: usize) {
    static READY: AtomicUsize = AtomicUsize::new(0);
    let wait = |device: Device, uses_epoll: bool| {
        // A new thread is readable until its first read, which returns at once.
        device.read();
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
        // SAFETY: `event` outlives the calls, and is room for one event.
        unsafe {
            let epoll = check(libc::epoll_create1(0)).unwrap();
            if uses_epoll {
                check(libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, device.0, &mut event)).unwrap();
            }
            READY.fetch_add(1, SeqCst);
            match uses_epoll {
                true => _ = libc::epoll_wait(epoll, &mut event, 1, -1),
                false => wait_for_input(device.0),
            }
        }
        eprintln!("a poller was told of work that is not for it");
        os::exit(1);
    };
    process.run(move |device| {
        (0..count).for_each(|number| drop(thread::spawn(move || wait(device, number % 2 == 0))));
        wait_until(|| READY.load(SeqCst) == count);
    });
}

/// Writes `commands`, and reads until a call or a reply comes. It allocates nothing, so that what is
/// counted is the driver's work.
fn exchange(device: Device, commands: &Commands) -> TransactionData {
    let (mut commands, mut buffer) = (commands.as_bytes(), [0; 256]);
    loop {
        let (result, _, length) = device.write_read(commands, &mut buffer);
        result.unwrap();
        match Returns(&buffer[..length]).last() {
            Some(Transaction(message) | Reply(message)) => return message,
            _ => commands = &[],
        }
    }
}

fn answer_forever(device: Device) {
    let mut commands = Commands::default();
    loop {
        let call = exchange(device, &commands);
        commands.clear().push(FreeBuffer(call.buffer)).push(RawReply(TransactionData::default()));
    }
}

/// All instructions that the machine runs for a call and its reply.
fn cost_of_a_call(client: &Thread) -> u64 {
    const CALLS: u64 = 20;
    client.run(|device| {
        let mut commands = Commands::default();
        median_of(|| {
            let start = clock(libc::CLOCK_MONOTONIC);
            for _ in 0..CALLS {
                let reply = exchange(device, commands.push(RawTransaction(Default::default())));
                commands.clear().push(FreeBuffer(reply.buffer));
            }
            (clock(libc::CLOCK_MONOTONIC) - start) / CALLS
        })
    })
}

/// Each new open has a node, to which the manager has a handle, and so has the open before it.
fn cost_of_the_log_of(process: &Process, more_opens: usize, manager: &Process) -> u64 {
    (0..more_opens).fold(Thread::clone(process), |last, _| {
        let open = open_again(process);
        look_up(&last, manager, publish(&open, NODE, 0, manager));
        open
    });
    own_cost(|| drop(read_log(&format!("proc/{}", process.pid()))))
}

/// What it costs the service to send a large reply to a client whose cgroup is full.
fn cost_of_replying_to_a_full_cgroup(service: &Process, children: usize) -> u64 {
    let client = process();
    let cgroup = Cgroup::new();
    cgroup.child(0).admit(client.pid());
    (1..=children).for_each(|number| drop(cgroup.child(number)));
    cgroup.leave_room_for(256 << 10);
    client.call(0, &Message::new());
    service.run(|device| {
        let (call, mut reply) = (device.receive(), Commands::default());
        reply.push(FreeBuffer(call.buffer)).push(Answer(&of_size(960 << 10)));
        own_cost(|| device.write_read(reply.as_bytes(), &mut [0; 256]).0.unwrap())
    })
}

/// What it costs to send an urgent call, and to take it, with so many more calls waiting before it.
fn cost_of_an_urgent_call(Setup { hog, service, .. }: &Setup, more_waiting: usize) -> u64 {
    Priority::Normal(5).give_to(hog.tid());
    abandon_calls(hog, more_waiting);
    Priority::Normal(-10).give_to(hog.tid());
    median_of(|| {
        let sending = hog.run(|device| own_cost(|| device.call(1, &Message::new().code(1))));
        // The first call in the list may be overtaken only so often, and then comes before it.
        let taking = loop {
            let (code, cost) = service.run(|device| {
                let mut call = None;
                let cost = own_cost(|| call = Some(device.receive()));
                device.answer(&call.unwrap(), &Message::new());
                (call.unwrap().code, cost)
            });
            if code == 1 {
                break cost;
            }
        };
        hog.free(&hog.reply());
        sending + taking
    })
}

tests!(
    fn queuing_a_call_costs_the_same_with_10_waiting_as_with_10_000() {
        let setup = Setup::new();
        let behind_10 = cost_of_an_urgent_call(&setup, 10);
        assert_within(120, behind_10, cost_of_an_urgent_call(&setup, 10_000));
    }

    fn a_call_costs_the_same_beside_64_polling_threads() {
        let (server, client) = pair();
        block(&server);
        drop(server.start(answer_forever));
        // The driver must tell a caller that has ever polled of its reply in that way too.
        client.run(|device| {
            let mut request = libc::pollfd { fd: device.0, events: libc::POLLIN, revents: 0 };
            // SAFETY: `request` outlives the call.
            check(unsafe { libc::poll(&mut request, 1, 0) }).unwrap();
        });
        block(&client);
        let alone = cost_of_a_call(&client);
        start_pollers(&client, 64);
        thread::sleep(Duration::from_millis(10));
        assert_within(120, alone, cost_of_a_call(&client));
    }

    fn the_log_of_a_pid_is_linear_in_its_opens() {
        let (manager, process) = pair();
        let of_125 = cost_of_the_log_of(&process, 125, &manager);
        assert_within(600, of_125, cost_of_the_log_of(&process, 375, &manager));
    }

    fn a_sender_does_not_reclaim_for_another_cgroup() {
        let service = manager();
        let _of_service = Cgroup::around(service.pid());
        let alone = cost_of_replying_to_a_full_cgroup(&service, 0);
        assert_within(150, alone, cost_of_replying_to_a_full_cgroup(&service, 200));
    }
);
