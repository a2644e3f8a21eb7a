// SPDX-License-Identifier: GPL-2.0

//! Space in the mapping, and `BC_FREE_BUFFER`.

use crate::support::*;

/// Makes a call whose buffer the server keeps.
fn hold(server: &Thread, client: &Thread, message: &Message) -> TransactionData {
    client.call(0, message);
    let call = server.receive();
    assert_eq!(server.transact(&[Answer(&Message::new())]), [Complete]);
    client.free(&client.reply());
    call
}

tests!(
    fn a_full_mapping_refuses_calls_until_a_buffer_is_freed() {
        let (server, client) = pair();
        client.fails(Call(0, &of_size(MAPPING_SIZE + 1)), ENOSPC);
        let whole = hold(&server, &client, &of_size(MAPPING_SIZE));
        client.fails(Call(0, &Message::new()), ENOSPC);
        server.free(&whole);
        round_trip(&client, 0, &server);
    }

    fn empty_buffers_have_addresses_of_their_own() {
        let (server, client) = pair();
        let offsets = [(); 3]
            .map(|()| hold(&server, &client, &Message::new()).buffer - server.mapping.address);
        assert_eq!(offsets, [0, 8, 16]);
    }

    fn free_neighbours_merge() {
        const QUARTER: usize = MAPPING_SIZE / 4;
        let (server, client) = pair();
        let quarters = [(); 4].map(|()| hold(&server, &client, &of_size(QUARTER)));
        server.free(&quarters[0]);
        server.free(&quarters[2]);
        client.fails(Call(0, &of_size(QUARTER + 1)), ENOSPC);
        server.free(&quarters[1]);
        assert_eq!(hold(&server, &client, &of_size(3 * QUARTER)).buffer, quarters[0].buffer);
        assert!(server.payload(&quarters[3]).data == pattern(0, QUARTER));
    }

    fn the_smallest_gap_that_fits_is_used() {
        let (server, client) = pair();
        let buffers = [256, 8, 64, 8, 128, 8].map(|size| hold(&server, &client, &of_size(size)));
        buffers.iter().step_by(2).for_each(|gap| server.free(gap));
        assert_eq!(hold(&server, &client, &of_size(100)).buffer, buffers[4].buffer);
    }

    fn a_new_page_holds_nothing_but_the_message() {
        let (server, client) = pair();
        // Leave the kernel some free pages that are not zero.
        unmap(&client, map_anonymous(&client, 0, MAPPING_SIZE, 0xaa)).unwrap();
        let unfilled = Message { buffers_size: Some(8 * page_size() as u64), ..of_size(1) };
        let call = hold(&server, &client, &unfilled);
        assert!(server.peek(call.buffer + 1, 9 * page_size() - 1).iter().all(|&byte| byte == 0));
    }

    fn a_buffer_is_wiped_when_freed_if_its_sender_asks() {
        let (server, client) = pair();
        let secret = of_size(page_size()).buffer(b"secret", None).flags(TF_CLEAR_BUF);
        client.call(0, &secret);
        let call = server.receive();
        let length = (server.buffer(&call, 0).0 + 6 - call.buffer) as usize;
        server.answer(&call, &secret);
        let reply = client.reply();
        assert_eq!(client.buffer(&reply, 0).1, b"secret");
        client.free(&reply);
        for (receiver, message) in [(&server, call), (&client, reply)] {
            assert!(receiver.peek(message.buffer, length).iter().all(|&byte| byte == 0));
        }
    }

    /// Invariant 19: A buffer can be freed once, and only after delivery.
    fn wrong_early_and_repeated_frees_are_ignored() {
        let (server, client) = pair();
        let start = server.mapping.address;
        let is_full = || client.thread().fails(Call(0, &Message::new()), ENOSPC);
        client.call(0, &of_size(MAPPING_SIZE));
        server.write(&[FreeBuffer(start)]);
        is_full();

        let call = server.receive();
        let end = start + MAPPING_SIZE as u64;
        server.write(
            &[0, start - 8, start + 1, start + 8, end, start + (1 << 32), u64::MAX].map(FreeBuffer),
        );
        client.write(&[FreeBuffer(start)]);
        is_full();

        server.write(&[FreeBuffer(call.buffer); 2]);
        client.thread().call(0, &of_size(MAPPING_SIZE));
        server.write(&[FreeBuffer(call.buffer)]);
        is_full();
    }

    /// Also guards invariant 19.
    fn two_threads_free_a_buffer_while_a_third_replies() {
        let (server, client) = holder_and_owner();
        let others = [server.thread(), server.thread()];
        for _ in 0..40 {
            client.call(0, &Message::new().object(Object::Binder(NODE, 0)));
            let call = server.receive();
            let freeing =
                others.each_ref().map(|other| other.start_exchange(&[FreeBuffer(call.buffer)], 0));
            assert_eq!(server.transact(&[Answer(&Message::new())]), [Complete]);
            assert_eq!(freeing.map(|pending| pending.finish().result), [Ok(()); 2]);
            client.free(&client.reply());
        }
        // Had any buffer been freed twice, it would have taken the handle with it.
        round_trip(&server, 1, &client);
        hold(&server, &client, &of_size(MAPPING_SIZE));
    }
);
