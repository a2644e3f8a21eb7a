// SPDX-License-Identifier: GPL-2.0

//! Synchronous calls, replies and the transaction stack.

use crate::support::*;

tests!(
    fn a_call_and_its_reply_arrive_with_every_field() {
        let (server, client) = pair();
        client.call(
            0,
            &Message::new().code(0x1234_5678).flags(TF_ACCEPT_FDS | TF_ROOT_OBJECT).bytes(b"hello"),
        );
        let call = server.receive();
        let expected = TransactionData {
            target: MANAGER.ptr,
            cookie: MANAGER.cookie,
            code: 0x1234_5678,
            flags: TF_ACCEPT_FDS | TF_ROOT_OBJECT,
            sender_pid: client.pid(),
            data_size: 5,
            buffer: server.mapping.address,
            offsets: server.mapping.address + 8,
            ..TransactionData::default()
        };
        assert_eq!((call, server.payload(&call).data), (expected, b"hello".to_vec()));

        server.answer(&call, &Message::new().code(9).flags(TF_STATUS_CODE).bytes(b"nine bytes"));
        let reply = client.reply();
        let expected = TransactionData {
            code: 9,
            flags: TF_STATUS_CODE,
            data_size: 10,
            buffer: client.mapping.address,
            offsets: client.mapping.address + 16,
            ..TransactionData::default()
        };
        assert_eq!((reply, client.payload(&reply).data), (expected, b"nine bytes".to_vec()));
    }

    fn unknown_flags_pass_through() {
        let (server, client) = pair();
        assert_eq!(deliver(&client, &server, Message::new().flags(0xffff_ff02)).flags, 0xffff_ff03);
    }

    fn payloads_of_every_awkward_size_arrive_intact() {
        let (server, client) = pair();
        let page = page_size();
        for size in [0, 1, 7, 8, 9, page - 1, page, page + 1, 3 * page + 5, MAPPING_SIZE] {
            client.call(0, &of_size(size));
            let call = server.receive();
            assert!(server.payload(&call).data == pattern(0, size), "call of {size} bytes");
            server.answer(&call, &Message::new().bytes(&pattern(1, size)));
            let reply = client.reply();
            assert!(client.payload(&reply).data == pattern(1, size), "reply of {size} bytes");
            client.free(&reply);
        }
    }

    fn a_callers_completion_waits_for_its_reply() {
        let (server, client) = pair();
        block(&client);
        let waiting = client.block(&[Call(0, &Message::new())]);
        server.answer(&server.receive(), &Message::new());
        assert!(matches!(waiting.finish().returns[..], [Noop, Complete, Reply(_)]));
    }

    fn calls_queue_in_order_and_each_ends_a_read() {
        let (server, client) = pair();
        let callers = [1, 2, 3].map(|code| (code, client.thread()));
        for (code, caller) in &callers {
            caller.call(0, &Message::new().code(*code));
        }
        for (code, caller) in &callers {
            let call = server.receive();
            assert_eq!(call.code, *code);
            server.answer(&call, &Message::new().code(*code));
            assert_eq!(caller.reply().code, *code);
        }
    }

    fn a_reply_ends_a_read() {
        let (server, client) = pair();
        client.call(0, &Message::new());
        server.answer(&server.receive(), &Message::new());
        client.call(0, &Message::oneway());
        client.reply();
        client.reads(&[Complete]);
    }

    fn a_call_through_a_handle_names_the_node() {
        let (holder, owner) = holder_and_owner();
        holder.call(1, &Message::new());
        let call = owner.receive();
        assert_eq!(Node { ptr: call.target, cookie: call.cookie }, NODE);
    }

    fn a_call_to_an_unknown_handle_fails() {
        let (server, client) = pair();
        client.fails(Call(1, &Message::new()), EINVAL);
        client.fails(Call(u32::MAX, &Message::oneway()), EINVAL);
        round_trip(&client, 0, &server);
    }

    fn a_reply_needs_a_call_that_this_thread_received() {
        let (server, client) = pair();
        server.fails(Answer(&Message::new()), EPROTO);
        client.call(0, &Message::new());
        let call = server.receive();
        looper(&server).fails(Answer(&Message::new()), EPROTO);
        assert_eq!(client.transact(&[Answer(&Message::new())]), [Complete, FailedReply]);
        client.last_error_is(BR_FAILED_REPLY, EPROTO);
        server.answer(&call, &Message::new());
        assert!(matches!(client.read()[..], [Reply(_)]));
        server.fails(Answer(&Message::new()), EPROTO);
    }

    fn a_waiting_caller_may_send_only_oneway_calls() {
        let (_server, client) = pair();
        client.call(0, &Message::new());
        assert_eq!(client.transact(&[Call(0, &Message::new())]), [Complete, FailedReply]);
        client.last_error_is(BR_FAILED_REPLY, EPROTO);
        client.post(0, &Message::oneway());
    }

    fn a_thread_with_a_call_unread_may_not_call() {
        let (server, client) = holder_and_owner();
        assert_eq!(
            client.transact(&[Call(0, &Message::new()), Call(0, &Message::oneway())]),
            [Complete; 2]
        );
        server.receive();
        server.call(1, &Message::new());
        client.call(0, &Message::new());
        client.last_error_is(BR_FAILED_REPLY, EPROTO);
        client.receive();
        client.reads(&[FailedReply]);
    }

    fn nested_calls_go_to_the_waiting_threads() {
        let (server, client) = holder_and_owner();
        let (idle_server, idle_client) = (looper(&server), looper(&client));
        let sides = [(&client, 0), (&server, 1)];
        client.call(0, &Message::new());
        let mut calls = vec![server.receive()];
        for depth in 1..20 {
            let ((caller, handle), (callee, _)) = (sides[depth % 2], sides[(depth + 1) % 2]);
            caller.call(handle, &Message::new());
            idle_server.is_idle();
            idle_client.is_idle();
            calls.push(callee.receive_nested());
        }
        for (depth, call) in calls.iter().enumerate().rev() {
            let (caller, callee) = (sides[depth % 2].0, sides[(depth + 1) % 2].0);
            callee.answer(call, &Message::new().code(depth as u32));
            assert!(matches!(caller.read()[..], [.., Reply(reply)] if reply.code == depth as u32));
        }
    }

    fn a_oneway_call_back_goes_to_the_pool() {
        let (server, client) = holder_and_owner();
        client.call(0, &Message::new());
        server.receive();
        server.post(1, &Message::oneway().code(1));
        client.is_idle();
        assert_eq!(looper(&client).drain(), [1]);
    }

    fn a_call_back_from_another_thread_goes_to_the_pool() {
        let (server, client) = holder_and_owner();
        client.call(0, &Message::new());
        server.receive();
        server.thread().call(1, &Message::new());
        client.is_idle();
        looper(&client).receive();
    }

    /// Invariant 7: A failed reply gives the replier one completion and the caller one error.
    fn a_reply_that_does_not_fit_fails_only_the_caller() {
        let (server, client) = pair();
        client.call(0, &Message::new());
        server.answer(&server.receive(), &of_size(MAPPING_SIZE + 1));
        server.last_error_is(BR_OK, 0);
        client.reads(&[Complete, FailedReply]);
        client.last_error_is(BR_FAILED_REPLY, ENOSPC);
        server.is_idle();
        client.is_idle();
        round_trip(&client, 0, &server);
    }

    fn a_malformed_reply_fails_only_the_caller() {
        let (server, client) = pair();
        client.call(0, &Message::new());
        server.answer(&server.receive(), &Message::new().object(Object::Handle(9)));
        client.reads(&[Complete, FailedReply]);
        client.last_error_is(BR_FAILED_REPLY, EINVAL);
        round_trip(&client, 0, &server);
    }
);
