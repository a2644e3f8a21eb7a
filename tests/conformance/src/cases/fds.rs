// SPDX-License-Identifier: GPL-2.0

//! File descriptors, alone and in arrays.

use crate::support::*;
use Object::Fd;

/// Leaves the process room for one more fd.
fn leave_one_fd(thread: &Thread) {
    let open = files(thread);
    let second_free = (0..).filter(|fd| !open.contains_key(fd)).nth(1).unwrap();
    set_limit(thread, libc::RLIMIT_NOFILE, second_free as u64);
}

fn two_fds(fd: i32) -> [Message; 2] {
    [Message::new().object(Fd(fd)).object(Fd(fd)), fd_array(&[fd, fd])]
}

tests!(
    fn an_fd_is_installed_on_reading_with_close_on_exec_and_outlives_the_buffer() {
        let (server, client) = pair();
        let [reader, writer] = pipe(&client);
        let before = files(&server);
        client.post(0, &Message::oneway().object(Fd(writer)));
        close(&client, writer);
        assert_eq!(files(&server), before);

        let call = server.receive();
        let fd = (0..).find(|fd| !before.contains_key(fd)).unwrap();
        assert_eq!(server.objects(&call), [Fd(fd)]);
        // SAFETY: Takes no pointer.
        assert_eq!(
            server.run(move |_| unsafe { libc::fcntl(fd, libc::F_GETFD) }),
            libc::FD_CLOEXEC
        );
        server.free(&call);
        assert!(!is_at_eof(&client, reader));
        close(&server, fd);
        assert!(is_at_eof(&client, reader));
    }

    fn a_node_takes_fds_only_if_it_says_so() {
        let (server, client) = (make_manager(process(), 0), process());
        for message in two_fds(1) {
            client.fails(Call(0, &message.flags(TF_ACCEPT_FDS)), EPERM);
        }
        round_trip(&client, 0, &server);
    }

    fn a_reply_takes_fds_only_if_the_call_says_so() {
        let (server, client) = pair();
        let [fd, _] = pipe(&server);
        client.call(0, &Message::new());
        server.answer(&server.receive(), &Message::new().object(Fd(fd)).flags(TF_ACCEPT_FDS));
        client.reads(&[Complete, FailedReply]);
        client.last_error_is(BR_FAILED_REPLY, EPERM);

        client.call(0, &Message::new().flags(TF_ACCEPT_FDS));
        server.answer(&server.receive(), &Message::new().object(Fd(fd)));
        let [Fd(received)] = client.objects(&client.reply())[..] else { panic!("no fd") };
        assert_eq!(files(&client)[&received], files(&server)[&fd]);
    }

    fn an_fd_that_is_not_open_fails_the_call_and_releases_the_others() {
        let (_server, client) = pair();
        let [reader, writer] = pipe(&client);
        for bad in [999, -1] {
            client.fails(Call(0, &Message::new().object(Fd(writer)).object(Fd(bad))), EBADF);
            client.fails(Call(0, &fd_array(&[writer, bad])), EBADF);
        }
        close(&client, writer);
        assert!(is_at_eof(&client, reader));
    }

    fn the_fds_of_an_array_are_closed_with_the_buffer() {
        let (server, client) = pair();
        let sent = [pipe(&client)[0], pipe(&client)[1], 1];
        let before = files(&server);
        let call = deliver(&client, &server, fd_array(&sent));
        let (theirs, ours) = (files(&server), files(&client));
        let received: Vec<_> = server.array_fds(&call).iter().map(|fd| &theirs[fd]).collect();
        assert_eq!(
            (received, theirs.len()),
            (sent.map(|fd| &ours[&fd]).to_vec(), before.len() + 3)
        );
        server.free(&call);
        assert_eq!(files(&server), before);
    }

    /// Invariant 20: Closing an fd never frees the file this ioctl runs on, and the close takes
    /// effect promptly.
    fn freeing_an_array_closes_at_once_even_the_ioctls_own_fd() {
        let (server, client) = pair();
        let [reader, writer] = pipe(&client);
        let call = deliver(&client, &server, fd_array(&[writer, client.device.0]));
        close(&client, writer);
        client.write(&[IncRefs(0), RequestDeath(0, COOKIE)]);

        // Make the array's fd the only reference to the server's open file.
        let fd = server.array_fds(&call)[1];
        // SAFETY: Takes no pointer.
        server.run(move |device| check(unsafe { libc::dup2(device.0, fd) })).unwrap();
        close(&server, server.device.0);
        unmap(&server, server.mapping).unwrap();
        let server = server.using(Device(fd));
        block(&server);

        assert_eq!(server.transact(&[FreeBuffer(call.buffer), EnterLooper]), []);
        assert!(is_at_eof(&client, reader));
        assert_eq!(server.version(), Err(Errno(EBADF)));
        client.awaits(&[DeadBinder(COOKIE)]);
    }

    fn a_read_that_frees_an_array_returns_without_sleeping() {
        let (server, client) = pair();
        let call = deliver(&client, &server, fd_array(&[1]));
        block(&server);
        let freeing = server.start_exchange(&[FreeBuffer(call.buffer)], 256);
        assert!(!freeing.sleeps());
        assert_eq!(freeing.finish().returns, [Noop]);
    }

    /// Invariant 21: Fds are installed all or none, and only installed ones are closed, in their
    /// own process.
    fn at_the_fd_limit_calls_and_replies_fail_and_install_nothing() {
        let (server, client) = pair();
        let [reader, writer] = pipe(&client);
        leave_one_fd(&server);
        leave_one_fd(&client);
        let before = (files(&server), files(&client));
        for (call, reply) in two_fds(writer).iter().zip(&two_fds(1)) {
            client.call(0, call);
            server.is_idle();
            client.reads(&[Complete, FailedReply]);

            client.call(0, &Message::new().flags(TF_ACCEPT_FDS));
            server.answer(&server.receive(), reply);
            client.reads(&[Complete, FailedReply]);
        }
        assert_eq!((files(&server), files(&client)), before);
        close(&client, writer);
        assert!(is_at_eof(&client, reader));
        round_trip(&client, 0, &server);
    }

    fn at_the_fd_limit_a_oneway_call_is_dropped_and_the_next_follows() {
        let (server, client) = pair();
        leave_one_fd(&server);
        client.post(0, &fd_array(&[1, 1]).flags(TF_ONE_WAY).code(1));
        client.post(0, &Message::oneway().code(2));
        assert_eq!(server.drain(), [2]);
    }

    fn freeing_an_array_whose_fd_is_already_closed_does_no_harm() {
        let (server, client) = pair();
        let before = files(&server);
        let call = deliver(&client, &server, fd_array(&[1, 1]));
        close(&server, server.array_fds(&call)[0]);
        server.free(&call);
        assert_eq!(files(&server), before);
    }
);
