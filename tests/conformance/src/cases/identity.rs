// SPDX-License-Identifier: GPL-2.0

//! Who the sender is: its pid, its euid and its security context.

use crate::support::*;
use std::fs;

fn wanting_context() -> (Process, Process) {
    (make_manager(process(), NODE_SECURITY_CTX), process())
}

/// Of the lab's security modules, only SELinux labels credentials. AppArmor does not.
fn has_selinux() -> bool {
    fs::read_to_string("/proc/filesystems").unwrap().contains("selinuxfs")
}

fn label() -> String {
    if !has_selinux() {
        skip("needs SELinux");
    }
    fs::read_to_string("/proc/self/attr/current").unwrap().trim_end_matches('\0').to_owned()
}

/// Returns the call, and the address of a context that is checked to be `label`.
fn receive_labelled(server: &Thread, label: &str) -> (TransactionData, u64) {
    let work = server.read();
    let [TransactionSecCtx(call, context)] = work[..] else { panic!("{work:?}") };
    assert_eq!(server.peek(context, label.len() + 1), [label.as_bytes(), b"\0"].concat());
    (call, context)
}

tests!(
    fn the_sender_cannot_choose_its_pid_or_euid() {
        let (server, client) = pair();
        let forged = TransactionData {
            sender_pid: 1,
            sender_euid: 1000,
            cookie: 5,
            ..TransactionData::default()
        };
        client.thread().write(&[RawTransaction(forged)]);
        let call = server.receive();
        assert_eq!(
            (call.sender_pid, call.sender_euid, call.cookie),
            (client.pid(), 0, MANAGER.cookie)
        );
    }

    /// Invariant 40: The euid is the sender's at send time, and security checks use the opener's
    /// credentials.
    fn the_euid_is_the_senders_when_it_sends() {
        let (server, client) = pair();
        set_euid(&client, 1000);
        client.call(0, &Message::new());
        set_euid(&client, 0);
        let call = server.receive();
        set_euid(&server, 2000);
        server.answer(&call, &Message::new());
        assert_eq!((call.sender_euid, client.reply().sender_euid), (1000, 2000));
    }

    fn a_child_that_uses_the_inherited_fd_has_the_openers_pid() {
        let (server, client) = pair();
        client.fork().call(0, &Message::new());
        assert_eq!(server.receive().sender_pid, client.pid());
    }

    fn the_pid_is_as_the_receiver_would_number_it() {
        let (server, client) = (manager(), process_with(inside(libc::CLONE_NEWPID)));
        let handle = publish(&client, NODE, 0, &server);
        client.thread().call(0, &Message::new());
        assert_eq!(looper(&server).receive().sender_pid, client.pid());
        server.call(handle, &Message::new());
        assert_eq!(client.receive().sender_pid, 0);
    }

    fn the_euid_is_as_the_receiver_would_number_it() {
        let (server, client) =
            (make_manager(process_with(inside(libc::CLONE_NEWUSER)), 0), process());
        fs::write(format!("/proc/{}/uid_map", server.pid()), "7 1000 1").unwrap();
        for (euid, seen) in [(0, u32::MAX), (1000, 7)] {
            set_euid(&client, euid);
            let call = deliver(&client, &server, Message::new());
            assert_eq!(call.sender_euid, seen);
            server.free(&call);
        }
    }

    fn a_node_that_asks_gets_the_security_context_of_calls_only() {
        let (label, (server, client)) = (label(), wanting_context());
        client.call(0, &Message::new().bytes(b"data"));
        let (call, context) = receive_labelled(&server, &label);
        assert_eq!((context, call.sender_pid), (call.buffer + 8, client.pid()));
        server.answer(&call, &Message::new());
        client.reply();
        client.post(0, &Message::oneway());
        receive_labelled(&server, &label);
    }

    /// Invariant 39: Size sums cannot wrap, and the security context has space of its own.
    fn the_security_context_has_space_of_its_own() {
        let (label, (server, client)) = (label(), wanting_context());
        let full = hidl().buffer(&[0xff; 64], None);
        client.fails(Call(0, &Message { buffers_size: Some(56), ..full.clone() }), EINVAL);
        client.fails(
            Call(0, &Message { buffers_size: Some(u64::MAX - 7), ..Message::new() }),
            EINVAL,
        );
        client.fails(Call(0, &of_size(MAPPING_SIZE)), ENOSPC);
        client.call(0, &full);
        let (call, context) = receive_labelled(&server, &label);
        assert_eq!(server.buffer(&call, 0), (context - 64, vec![0xff; 64]));
    }

    fn without_labels_a_node_that_asks_gets_plain_calls() {
        differs_from_c("fails every call");
        if has_selinux() {
            skip("needs a kernel without SELinux");
        }
        let (server, client) = wanting_context();
        round_trip(&client, 0, &server);
    }
);
