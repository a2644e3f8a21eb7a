// SPDX-License-Identifier: GPL-2.0

//! The kernel memory that each object takes, slab overhead included. Nothing is freed until the
//! end, because new objects would fill the holes unseen.

use crate::client::{ping, Client, MANAGER};
use crate::ipc::Parcel;
use crate::meter;
use crate::server::Server;
use binder_client::{os, Child};
use std::fs;

const PROCESSES: u32 = 1000;
const NODES: u32 = 100_000;

/// The bytes that the kernel has not taken: free, on a CPU's free list, or a program's own.
/// Page tables count as a program's, since it is chance whether a mapping needs a new one.
fn spare_memory() -> f64 {
    meter::settle();
    fs::write("/proc/sys/vm/stat_refresh", "1").expect("stat_refresh");
    let zones = fs::read_to_string("/proc/zoneinfo").expect("zoneinfo");
    let pages = zones.lines().filter_map(|line| {
        let (name, pages) = line.trim().split_once(' ')?;
        ["nr_free_pages", "count:", "nr_anon_pages", "nr_page_table_pages"]
            .contains(&name)
            .then(|| pages.trim())
    });
    pages.map(|pages| pages.parse::<f64>().unwrap()).sum::<f64>() * os::page_size() as f64
}

fn bytes_each(count: u32, create: impl FnOnce()) -> f64 {
    let before = spare_memory();
    create();
    (before - spare_memory()) / f64::from(count)
}

fn stop() {
    // SAFETY: Takes no pointer.
    unsafe { libc::raise(libc::SIGSTOP) };
}

fn await_stop(child: &Child) {
    let mut status = 0;
    // SAFETY: `status` outlives the call.
    unsafe { libc::waitpid(child.pid(), &mut status, libc::WUNTRACED) };
    assert!(libc::WIFSTOPPED(status), "a client died");
}

/// A process that opens the device when first continued, and makes a call when next continued.
fn stopped_client() -> Child {
    let child = Child::fork(|| {
        stop();
        let mut client = Client::open();
        stop();
        client.ipc.call(&Parcel::new(MANAGER, ping(64)));
        client.ipc.flush();
        stop();
    });
    await_stop(&child);
    child
}

fn advance(child: &Child) {
    child.signal(libc::SIGCONT);
    await_stop(child);
}

pub fn measure() {
    let _server = Server::start();
    let children: Vec<Child> = (0..PROCESSES).map(|_| stopped_client()).collect();
    let idle = bytes_each(PROCESSES, || children.iter().for_each(advance));
    let call = bytes_each(PROCESSES, || children.iter().for_each(advance));
    println!("memory/idle {idle}\nmemory/used {}", idle + call);

    // The first client's handles need new nodes. The second's lead to the same ones.
    let mut clients = [Client::open(), Client::open()];
    let [both, handle] = clients.each_mut().map(|client| {
        bytes_each(NODES, || {
            client.take_handles(NODES);
        })
    });
    println!("memory/node {}\nmemory/handle {handle}", both - handle);
}
