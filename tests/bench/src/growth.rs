// SPDX-License-Identifier: GPL-2.0

//! What a small call costs when the processes hold a lot.

use crate::client::{ping, ping_with_binder, sized, Client};
use crate::server::{code, Server};
use binder_client::Message;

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

pub fn measure() {
    [10, 1000, 100_000].into_iter().for_each(with_handles);
    [10, 10_000].into_iter().for_each(with_buffers);
    [10, 1000].into_iter().for_each(with_threads);
}
