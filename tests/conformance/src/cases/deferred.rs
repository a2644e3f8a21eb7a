// SPDX-License-Identifier: GPL-2.0

//! `TF_DEFER_COMPLETE`: one ioctl replies and sleeps for the next call.

use crate::support::*;

fn deferring() -> Message {
    Message::new().flags(TF_DEFER_COMPLETE)
}

/// A server that has received the client's call.
fn serving() -> (Process, Process) {
    differs_from_c("has TF_DEFER_COMPLETE only from Linux 7.4");
    let (server, client) = pair();
    client.call(0, &Message::new());
    server.receive();
    (server, client)
}

/// The completion comes out when `disturb` ends the server's sleep.
fn completes_on(disturb: impl Fn(&Process, &Thread)) {
    let (server, client) = serving();
    let other = server.thread();
    block(&server);
    let waiting = server.block(&[Answer(&deferring())]);
    client.reply();
    disturb(&server, &other);
    let exchange = waiting.finish();
    assert_eq!((exchange.result, exchange.returns), (Ok(()), vec![Noop, Complete]));
    unblock(&server);
    server.is_idle();
}

tests!(
    fn the_completion_comes_with_the_next_call() {
        let (server, client) = serving();
        block(&server);
        let waiting = server.block(&[Answer(&deferring())]);
        client.reply();
        client.call(0, &Message::new());
        assert!(matches!(waiting.finish().work()[..], [Complete, Transaction(_)]));
    }

    fn the_completion_comes_before_work_that_was_already_queued() {
        let (server, client) = serving();
        client.thread().post(0, &Message::oneway());
        block(&server);
        assert!(matches!(server.transact(&[Answer(&deferring())])[..], [Complete, Transaction(_)]));
    }

    fn a_nonblocking_read_gets_the_completion() {
        let (server, _client) = serving();
        assert_eq!(server.transact(&[Answer(&deferring())]), [Complete]);
        server.is_idle();
    }

    fn a_flush_brings_the_completion() {
        completes_on(|_, other| flush(other));
    }

    fn a_signal_brings_the_completion() {
        completes_on(|server, _| server.interrupt());
    }

    fn a_failed_reply_still_completes_once() {
        let (server, client) = serving();
        assert_eq!(server.transact(&[Answer(&deferring().object(Object::Handle(9)))]), [Complete]);
        server.is_idle();
        client.reads(&[Complete, FailedReply]);
    }

    fn the_flag_does_not_hold_a_oneway_calls_completion() {
        let (_server, client) = pair();
        block(&client);
        client.post(0, &deferring().flags(TF_ONE_WAY));
    }

    fn no_read_size_loses_or_reorders_work() {
        let (server, client) = serving();
        block(&server);
        for size in (0..=92).filter(|size| !(1..4).contains(size)) {
            let first = server.start_exchange(&[Answer(&deferring())], size);
            first.sleeps();
            client.reply();
            client.call(0, &Message::new().code(size as u32));
            let mut work = first.finish().work();
            while work.len() < 2 {
                work.extend(server.read());
            }
            assert!(
                matches!(work[..], [Complete, Transaction(call)] if call.code == size as u32),
                "{size} bytes: {work:?}"
            );
        }
    }
);
