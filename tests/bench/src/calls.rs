// SPDX-License-Identifier: GPL-2.0

//! What one warm operation costs, in both processes together.

use crate::client::{ping, ping_with_binder, sized, Client};
use crate::ipc::Parcel;
use crate::meter::{Meter, BATCH};
use crate::server::{code, Server};
use binder_client::{Message, Object};

pub const ROWS: [&str; 7] = ["64", "4k", "256k", "fd", "binder", "oneway", "defer"];
const BURST: usize = 64;

/// A row of the table, ready to run.
struct Operation {
    client: Client,
    server: Server,
    parcel: Parcel,
    /// For oneway calls.
    end_of_burst: Option<Parcel>,
}

impl Operation {
    fn prepare(row: &str) -> Self {
        let server = Server::start();
        let mut client = Client::open();
        let service = client.take_handles(1);
        let oneway = |code| sized(Message::oneway().code(code), 64);
        let stdin = Object::Fd(libc::STDIN_FILENO);
        let message = match row {
            "64" => ping(64),
            "4k" => ping(4 << 10),
            "256k" => ping(256 << 10),
            "fd" => sized(Message::new().code(code::CLOSE_FD).object(stdin), 64),
            "binder" => ping_with_binder(),
            "oneway" => oneway(code::ONEWAY),
            "defer" => ping(64).code(code::PING_DEFERRED),
            _ => unreachable!("{row} is not in ROWS"),
        };
        let parcel = Parcel::new(service, message);
        let end_of_burst =
            (row == "oneway").then(|| Parcel::new(service, oneway(code::LAST_ONEWAY)));
        Self { client, server, parcel, end_of_burst }
    }

    fn repeat(&mut self, count: usize) {
        let ipc = &mut self.client.ipc;
        let Some(end_of_burst) = &self.end_of_burst else {
            return (0..count).for_each(|_| ipc.call(&self.parcel));
        };
        assert_eq!(count % BURST, 0);
        for _ in 0..count / BURST {
            (1..BURST).for_each(|_| ipc.send_oneway(&self.parcel));
            ipc.send_oneway(end_of_burst);
            self.server.await_burst();
        }
    }
}

pub fn run(row: &str, meter: Meter) {
    let mut operation = Operation::prepare(row);
    meter.run(&format!("calls/{row}"), BATCH, |count| operation.repeat(count));
}
