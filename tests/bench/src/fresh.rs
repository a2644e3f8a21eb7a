// SPDX-License-Identifier: GPL-2.0

//! What starting costs. Both programs stay and open the device anew, so that their own page faults
//! are not counted.

use crate::client::{ping, Client, MANAGER};
use crate::ipc::Parcel;
use crate::meter;
use crate::server::{code, Server};
use binder_client::Message;

pub fn measure() {
    let _server = Server::start();
    let parcel = Parcel::new(MANAGER, ping(64));
    let round = |_| {
        let mut client = None;
        let open = meter::instructions(|| client = Some(Client::open()));
        let mut client = client.unwrap();
        meter::settle();
        let call = meter::instructions(|| client.ipc.call(&parcel));
        client.request(code::REOPEN, Message::new());
        drop(client);
        meter::settle();
        (open, call)
    };
    let (opens, calls): (Vec<f64>, Vec<f64>) = (0..15).map(round).unzip();
    println!("fresh/open {}", meter::median(opens.into_iter()));
    println!("fresh/call {}", meter::median(calls.into_iter()));
}
