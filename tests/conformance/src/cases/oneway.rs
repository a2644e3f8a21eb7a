// SPDX-License-Identifier: GPL-2.0

//! Oneway calls: their order, their half of the mapping, updates and spam.

use crate::support::*;

const HALF: usize = MAPPING_SIZE / 2;

fn oneway_of(size: usize) -> Message {
    of_size(size).flags(TF_ONE_WAY)
}

fn update(code: u32) -> Message {
    Message::oneway().flags(TF_UPDATE_TXN).code(code)
}

/// A frozen server that holds the buffer of one oneway call, so that later ones queue.
fn frozen_and_busy() -> (Process, Process, TransactionData) {
    let (server, client) = pair();
    let held = deliver(&client, &server, Message::new());
    client.freeze(server.pid(), true, 0).unwrap();
    (server, client, held)
}

#[track_caller]
fn post_frozen(client: &Thread, message: &Message) {
    assert_eq!(client.transact(&[Call(0, message)]), [PendingFrozen]);
}

tests!(
    fn a_oneway_call_has_no_sender_pid_and_takes_no_reply() {
        let (server, client) = pair();
        let call = deliver(&client, &server, Message::new().bytes(b"note"));
        assert_eq!((call.flags, call.sender_pid), (TF_ONE_WAY, 0));
        assert_eq!(server.payload(&call).data, b"note");
        server.fails(Answer(&Message::new()), EPROTO);
    }

    fn one_node_takes_one_at_a_time_in_order() {
        let (server, client) = pair();
        let senders = [&client, &process()];
        for code in 0..6 {
            senders[code as usize % 2].post(0, &Message::oneway().code(code));
        }
        let (first, other) = (server.receive(), looper(&server));
        other.is_idle();
        other.free(&first);
        assert_eq!((first.code, other.drain()), (0, vec![1, 2, 3, 4, 5]));
    }

    fn a_held_call_delays_neither_other_nodes_nor_synchronous_calls() {
        let (holder, owner) = holder_and_owner();
        let second = publish(&owner, node(2), 0, &holder);
        for (handle, code) in [(1, 1), (1, 2), (second, 3)] {
            holder.post(handle, &Message::oneway().code(code));
        }
        assert_eq!([owner.receive().code, owner.receive().code], [1, 3]);
        round_trip(&holder, 1, &owner);
        owner.is_idle();
    }

    fn oneway_calls_share_half_of_the_mapping() {
        let (server, client) = pair();
        client.fails(Call(0, &oneway_of(HALF + 1)), ENOSPC);
        deliver(&client, &server, of_size(HALF));
        process().fails(Call(0, &Message::oneway()), ENOSPC);
        client.call(0, &of_size(HALF));
        assert_eq!(server.receive().data_size, HALF as u64);
    }

    /// Invariant 18: One-way space is refunded exactly, empty buffers included.
    fn space_is_refunded_exactly() {
        let (server, client) = pair();
        for size in [0, 0, 1, 13] {
            assert_eq!(client.transact(&[Call(0, &oneway_of(size)); 20]), [Complete; 20]);
            client.fails(Call(0, &oneway_of(size).object(Object::Handle(9))), EINVAL);
            assert_eq!(server.drain().len(), 20);
        }
        client.fails(Call(0, &oneway_of(HALF + 1)), ENOSPC);
        client.post(0, &oneway_of(HALF));
    }

    fn an_update_replaces_its_like_in_a_frozen_process() {
        let (server, client, held) = frozen_and_busy();
        post_frozen(&client, &update(1).bytes(b"old"));
        post_frozen(&client, &update(2));
        post_frozen(&client, &update(1).bytes(b"new"));
        client.freeze(server.pid(), false, 0).unwrap();
        let second = only_call(server.transact(&[FreeBuffer(held.buffer)]));
        let first = only_call(server.transact(&[FreeBuffer(second.buffer)]));
        assert_eq!((second.code, server.payload(&first).data), (2, b"new".to_vec()));
        assert_eq!(server.transact(&[FreeBuffer(first.buffer)]), []);
    }

    fn an_update_spares_calls_with_other_flags_or_senders() {
        let (server, client, held) = frozen_and_busy();
        post_frozen(&client, &Message::oneway().code(1));
        post_frozen(&client, &update(1).flags(TF_ACCEPT_FDS));
        post_frozen(&process(), &update(1));
        post_frozen(&client, &update(1));
        server.free(&held);
        assert_eq!(server.drain(), [1; 4]);
    }

    fn an_update_replaces_nothing_in_a_running_process() {
        let (server, client) = pair();
        (0..3).for_each(|_| client.post(0, &update(1)));
        assert_eq!(server.drain(), [1; 3]);
    }

    /// Invariant 22: A superseded one-way call releases its files and closes nothing in the sender.
    fn a_superseded_call_releases_its_files() {
        differs_from_android("closes the sender's fd 0");
        let (server, client, _held) = frozen_and_busy();
        let [reader, writer] = pipe(&client);
        let before = (files(&client), files(&server));
        let with_files = fd_array(&[writer]).object(Object::Fd(writer));
        post_frozen(&client, &with_files.flags(TF_ONE_WAY | TF_UPDATE_TXN));
        post_frozen(&client, &update(0));
        assert_eq!((files(&client), files(&server)), before);
        close(&client, writer);
        assert!(is_at_eof(&client, reader));
    }

    /// Invariant 23: Only the buffer that holds a node's one-way slot releases the next call.
    fn failed_and_superseded_calls_release_no_other() {
        let (server, client, held) = frozen_and_busy();
        for code in [1, 2, 2, 3] {
            post_frozen(&client, &update(code));
            client.fails(Call(0, &Message::oneway().object(Object::Handle(9))), EINVAL);
            server.is_idle();
        }
        client.freeze(server.pid(), false, 0).unwrap();
        round_trip(&client, 0, &server);
        server.is_idle();
        server.free(&held);
        assert_eq!(server.drain(), [1, 2, 3]);
    }

    fn a_sender_that_fills_the_space_is_suspected_once_an_episode() {
        let (server, client) = pair();
        client.detect_spam(true).unwrap();
        for _episode in 0..2 {
            let answers = [(); 8].map(|()| client.transact(&[Call(0, &oneway_of(HALF / 8))])[0]);
            assert_eq!(
                answers,
                [Complete, Complete, Complete, Complete, Complete, Complete, SpamSuspect, Complete]
            );
            assert_eq!(server.drain().len(), 8);
        }
    }

    fn a_sender_of_over_50_calls_is_suspected_when_space_is_low() {
        let (_server, client) = pair();
        let others = [process(), process()];
        for other in &others {
            other.detect_spam(true).unwrap();
            other.post(0, &oneway_of(HALF * 42 / 100));
        }
        client.detect_spam(true).unwrap();
        assert_eq!(client.transact(&[Call(0, &Message::oneway()); 50]), [Complete; 50]);
        // Whether the C driver counts the call that it is judging depends on what it has reused.
        let next = client.transact(&[Call(0, &Message::oneway()); 2]);
        assert!(next == [SpamSuspect, Complete] || next == [Complete, SpamSuspect], "{next:?}");
    }

    fn only_a_sender_that_asks_hears_of_suspicion() {
        let (server, client) = pair();
        server.detect_spam(true).unwrap();
        client.detect_spam(true).unwrap();
        client.detect_spam(false).unwrap();
        client.post(0, &oneway_of(HALF));
    }

    fn an_update_finds_its_call_behind_8192_others() {
        let (_server, client, _held) = frozen_and_busy();
        let filler = Message::oneway();
        for _ in 0..8192 / 64 {
            client.write(&[Call(0, &filler); 64]);
        }
        let [reader, writer] = pipe(&client);
        client.call(0, &update(1).object(Object::Fd(writer)));
        close(&client, writer);
        assert!(!is_at_eof(&client, reader));
        client.call(0, &update(1));
        assert!(is_at_eof(&client, reader));
    }

    fn the_check_for_spam_counts_the_call_that_it_judges() {
        differs_from_c("counts it only by chance");
        let (_server, client) = pair();
        client.detect_spam(true).unwrap();
        assert_eq!(client.transact(&[Call(0, &oneway_of(HALF - 8))]), [SpamSuspect]);
    }
);
