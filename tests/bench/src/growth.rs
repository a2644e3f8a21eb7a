// SPDX-License-Identifier: GPL-2.0

//! What a small call costs when the processes hold a lot.

use crate::client::{ping, ping_with_binder, sized, Client};
use crate::ipc::Parcel;
use crate::server::{code, Server};
use crate::{meter, sched};
use binder_client::{abi::BINDER_THREAD_EXIT, counts::Counts, Message, Port};

/// Each process has `count` nodes, and handles to the other's.
fn with_handles(count: u32) {
    let _server = Server::start();
    let mut client = Client::open();
    let service = client.take_handles(count);
    client.give_nodes(count);
    println!("growth/handles/{count} {}", client.cost_of(service, ping(64)));
    println!("growth/binder/{count} {}", client.cost_of(service, ping_with_binder()));
}

/// The server holds `count` buffers, with holes between them that are too small for the call.
fn with_buffers(count: u32) {
    let _server = Server::start();
    let mut client = Client::open();
    let service = client.take_handles(1);
    for _ in 0..2 * count {
        client.request(code::KEEP_BUFFER, sized(Message::new(), 32));
    }
    client.request(code::FREE_EVERY_OTHER_BUFFER, Message::new());
    println!("growth/buffers/{count} {}", client.cost_of(service, ping(64)));
}

fn with_threads(count: u32) {
    let _server = Server::start();
    let mut client = Client::open();
    let service = client.take_handles(1);
    for _ in 0..count {
        client.request(code::START_THREAD, Message::new());
    }
    println!("growth/threads/{count} {}", client.cost_of(service, ping(64)));
}

/// The cost of the ioctl that sends a call to a stopped server, for which `count` others wait. It is
/// the median of the nine calls around that number.
///
/// A thread can have only one call waiting, so the sender leaves the driver after each. The earlier
/// calls are from all the nice values, and the measured ones from nice 0, so that a sorted list
/// would have to be searched from either end.
fn with_waiting_calls(count: u32) {
    let server = Server::start();
    let mut client = Client::open();
    let parcel = Parcel::new(client.take_handles(1), ping(64));
    server.stop();
    let mut send = |nice| {
        sched::set_own_nice(nice);
        client.ipc.flush();
        client.ipc.queue_call(&parcel);
        let cost = meter::instructions(|| client.ipc.flush());
        client.binder.raw_ioctl(BINDER_THREAD_EXIT, 0).expect("BINDER_THREAD_EXIT");
        cost
    };
    for number in 0..count - 4 {
        send((number * 7 % 40) as i32 - 20);
    }
    let cost = meter::median((0..9).map(|_| send(0)));
    assert_eq!(Counts::read().of("transaction"), (count + 5).into(), "some calls do not wait");
    println!("growth/waiting/{count} {cost}");
}

pub fn measure() {
    [10, 1000, 100_000].into_iter().for_each(with_handles);
    [10, 10_000].into_iter().for_each(with_buffers);
    [10, 1000].into_iter().for_each(with_threads);
    [10, 100, 10_000].into_iter().for_each(with_waiting_calls);
}
