// SPDX-License-Identifier: GPL-2.0

//! Load, traffic and unload, again and again. The suite ends with a scan for leaks.

use crate::cgroup::{Cgroup, SLACK};
use conformance::support::*;
use std::{ffi::CString, fs, os::fd::AsRawFd};

const ROUNDS: usize = 100;
const MESSAGE_SIZE: usize = 128 << 10;

fn load() {
    let module = fs::File::open("/modules/rust_binder.ko").unwrap();
    // SAFETY: The parameters are a C string.
    check(unsafe { libc::syscall(libc::SYS_finit_module, module.as_raw_fd(), c"".as_ptr(), 0) })
        .expect("loading");
}

/// A file or a mount is released a moment after its last user has gone.
fn unload() {
    let name = CString::new(our_module().unwrap()).unwrap();
    wait_until(|| {
        let name = name.as_ptr();
        // SAFETY: The name is a C string.
        match check(unsafe { libc::syscall(libc::SYS_delete_module, name, libc::O_NONBLOCK) }) {
            Err(Errno(EAGAIN)) => false,
            result => result.map(|_| true).expect("unloading"),
        }
    });
}

/// The processes are killed with nodes, notifications, a file, a call and its pages still in the driver.
fn traffic(context: &Context) {
    let [server, client] = [(); 2].map(|()| process_in(context, Options::default()));
    let server = make_manager(server, NODE_ACCEPTS_FDS);
    round_trip(&client, 0, &server);
    let handle = publish(&client, NODE, 0, &server);
    server.write(&[RequestDeath(handle, COOKIE), RequestFreeze(handle, COOKIE)]);
    client.fails(Call(7, &Message::new()), EINVAL);
    let message = of_size(MESSAGE_SIZE).object(Object::Fd(0)).object(Object::Binder(node(2), 0));
    assert!(!client.transact(&[Call(0, &message)]).contains(&FailedReply));
}

tests!(
    fn a_hundred_rounds_leave_nothing() {
        // kmemleak does not follow whole pages, but a cgroup counts them.
        let cgroup = Cgroup::around(std::process::id() as i32);
        for round in 0..ROUNDS {
            unload();
            load();
            if round % 2 == 0 {
                traffic(&Context::at("/dev/binder"));
            } else {
                let mount = Binderfs::mount("stats=global").unwrap();
                traffic(&Context::at(mount.path("binder")));
            }
        }
        unload();
        reclaim();
        let left = cgroup.kernel_bytes();
        load();
        println!("{} KiB are still charged", left >> 10);
        assert!(left < 2 * SLACK);
    }
);
