// SPDX-License-Identifier: GPL-2.0

//! 32-bit processes among 64-bit ones.

use crate::support::*;

/// Sends one of each kind of object, and gets a call back through the node.
fn exchanges_everything(server: Process, client: Process) {
    let server = make_manager(server, NODE_ACCEPTS_FDS);
    let message = fd_array(&[1])
        .buffer([0u64, 7].as_bytes(), None)
        .buffer(b"child", Some(within(2, 0)))
        .object(Object::Fd(1))
        .object(Object::Binder(NODE, 0));
    client.call(0, &message);
    let call = server.receive();
    assert_eq!(
        (call.target, call.cookie, call.sender_pid),
        (MANAGER.ptr, MANAGER.cookie, client.pid())
    );
    let [.., Object::Fd(fd), Object::Handle(1)] = server.objects(&call)[..] else {
        panic!("no fd and handle")
    };
    for fd in [fd, server.array_fds(&call)[0]] {
        assert_eq!(files(&server)[&fd], files(&client)[&1]);
    }
    let (address, child) = server.buffer(&call, 3);
    assert_eq!(
        (&server.buffer(&call, 2).1[..], &child[..]),
        ([address, 7].as_bytes(), &b"child"[..])
    );

    server.write(&[Acquire(1), RequestDeath(1, COOKIE)]);
    server.answer(&call, &Message::new().object(Object::Handle(1)));
    let work = client.read();
    let [FirstWeak(NODE), FirstStrong(NODE), Complete, Reply(reply)] = work[..] else {
        panic!("{work:?}")
    };
    assert_eq!(client.objects(&reply), [Object::Binder(NODE, 0)]);
    round_trip(&server, 1, &client);
    client.kill();
    server.awaits(&[DeadBinder(COOKIE)]);
}

tests!(
    fn a_32_bit_process_speaks_version_8() {
        let process = process_32();
        assert!(process.mapping.address < 1 << 32);
        assert_eq!(process.version(), Ok(8));
        process.fails(Call(7, &Message::new()), EINVAL);
    }

    fn a_32_bit_client_calls_a_64_bit_server() {
        exchanges_everything(process(), process_32());
    }

    fn a_64_bit_client_calls_a_32_bit_server() {
        exchanges_everything(process_32(), process());
    }

    fn a_32_bit_process_adds_a_binderfs_device() {
        let process = process_32();
        let Ok(mount) = Binderfs::mount("") else { skip("needs binderfs") };
        let control = process.using(process.open(&mount.path("binder-control"), 0).unwrap());
        let mut request = BinderfsDevice::default();
        request.name[0] = b'x';
        control.ioctl(BINDER_CTL_ADD, request).unwrap();
        assert_eq!(process.using(process.open(&mount.path("x"), 0).unwrap()).version(), Ok(8));
    }
);
