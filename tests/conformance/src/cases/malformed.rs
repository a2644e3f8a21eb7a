// SPDX-License-Identifier: GPL-2.0

//! Messages with bad pointers, offsets and sizes.

use crate::support::*;

/// Two good objects, at 0 and 24, and `offsets` in place of theirs.
fn with_offsets(offsets: &[u64]) -> Message {
    Message {
        offsets: offsets.to_vec(),
        ..Message::new().object(Object::Fd(1)).object(Object::Fd(1))
    }
}

fn undoes_partial_translation(server: &Process, client: &Process) {
    client.write(&[Acquire(0)]);
    let before = files(server);
    let good = [
        Object::Binder(node(1), 0),
        Object::Fd(1),
        Object::WeakBinder(node(2), 0),
        Object::Handle(0),
        Object::Binder(node(1), 0),
        Object::WeakHandle(0),
        Object::Binder(node(3), 0),
    ];
    for count in 0..=good.len() {
        let message = good[..count].iter().copied().fold(fd_array(&[1]), Message::object);
        // The last object is never translated, so nothing of it may be undone.
        client.fails(Call(0, &message.object(Object::Handle(9)).object(Object::Handle(0))), EINVAL);
        assert!(!client.has_nodes(), "after {count} objects");
        server.is_idle();
    }
    assert_eq!((files(server), publish(client, NODE, 0, server)), (before, 1));
    let call = deliver(client, server, Message::new().object(Object::Handle(0)));
    assert_eq!(server.objects(&call), [Object::Binder(MANAGER, 0)]);
}

tests!(
    /// Invariant 35: Objects are aligned, in order, disjoint and inside the data, and this is
    /// checked before copying.
    fn each_broken_rule_of_offsets_fails_and_the_next_call_works() {
        let (server, client) = pair();
        let misaligned = Message {
            offsets: vec![2],
            ..Message::new().bytes(&[0; 2]).bytes(&with_offsets(&[]).data)
        };
        for (flaw, message, errno) in [
            ("misaligned", misaligned, EINVAL),
            ("descending", with_offsets(&[24, 0]), EFAULT),
            ("repeated", with_offsets(&[0, 0]), EFAULT),
            ("overlapping", with_offsets(&[0, 20]), EFAULT),
            ("at the end", with_offsets(&[48]), EINVAL),
            ("past the end", with_offsets(&[52]), EFAULT),
            ("past 32 bits", with_offsets(&[1 << 32]), EFAULT),
            ("wrapping", with_offsets(&[u64::MAX - 3]), EFAULT),
            ("cut short", Message { data_size: Some(44), ..with_offsets(&[24]) }, EINVAL),
            ("without data", Message { offsets: vec![0], ..Message::new() }, EINVAL),
            (
                "half an offset",
                Message { offsets_size: Some(12), ..with_offsets(&[0, 24]) },
                EINVAL,
            ),
            ("of no known type", Message::new().raw_object(&[0x55; 40]), EINVAL),
        ] {
            assert_eq!(client.transact(&[Call(0, &message)]), [FailedReply], "{flaw}");
            assert_eq!(client.extended_error().unwrap().param, -errno, "{flaw}");
            round_trip(&client, 0, &server);
        }
    }

    fn unreadable_data_or_offsets_fail_the_call() {
        let (server, client) = pair();
        let (bad, short) = (Some(BAD_ADDRESS), Some(before_a_hole(&client, [0; 16])));
        client.fails(Call(0, &Message { data_address: bad, ..of_size(8) }), EFAULT);
        client.fails(Call(0, &Message { data_address: short, ..of_size(17) }), EFAULT);
        client.fails(Call(0, &Message { data_address: Some(u64::MAX - 7), ..of_size(16) }), EFAULT);
        client.fails(Call(0, &Message { data_address: bad, ..with_offsets(&[0]) }), EINVAL);
        client.fails(Call(0, &Message { data_address: bad, ..with_offsets(&[24]) }), EFAULT);
        client.fails(Call(0, &Message { offsets_address: bad, ..with_offsets(&[0]) }), EFAULT);
        deliver(
            &client,
            &server,
            Message { data_address: bad, offsets_address: bad, ..Message::new() },
        );
    }

    fn data_may_end_at_an_unmapped_page() {
        let (server, client) = pair();
        let message = Message::new().object(Object::Fd(1));
        let address = before_a_hole::<24>(&client, message.data[..].try_into().unwrap());
        let call = deliver(&client, &server, Message { data_address: Some(address), ..message });
        assert!(matches!(server.objects(&call)[..], [Object::Fd(_)]));
    }

    /// Also guards invariant 39.
    fn sizes_that_wrap_are_invalid_and_large_ones_do_not_fit() {
        const HALF: u64 = 1 << 63;
        let (server, client) = pair();
        for (data, offsets, buffers, errno) in [
            (u64::MAX, 0, 0, EINVAL),
            (0, u64::MAX, 0, EINVAL),
            (0, 0, u64::MAX, EINVAL),
            (HALF, HALF, 0, EINVAL),
            (HALF, 0, HALF, EINVAL),
            (8, 8, u64::MAX - 7, EINVAL),
            (HALF, 0, 0, ENOSPC),
            (1 << 32, 0, 0, ENOSPC),
            (0, 1 << 32, 0, ENOSPC),
            (0, 0, 1 << 32, ENOSPC),
        ] {
            let sizes = Message {
                data_size: Some(data),
                offsets_size: Some(offsets),
                buffers_size: Some(buffers),
                ..Message::new()
            };
            assert_eq!(client.transact(&[Call(0, &sizes)]), [FailedReply], "{sizes:x?}");
            assert_eq!(client.extended_error().unwrap().param, -errno, "{sizes:x?}");
        }
        round_trip(&client, 0, &server);
    }

    /// Invariant 37: Cleanup undoes exactly the objects that were translated, with 8-byte offsets
    /// on every architecture.
    fn good_objects_before_a_bad_one_are_undone() {
        undoes_partial_translation(&manager(), &process());
    }

    /// Also guards invariant 37.
    fn good_objects_before_a_bad_one_are_undone_on_32_bits() {
        undoes_partial_translation(&make_manager(process_32(), NODE_ACCEPTS_FDS), &process_32());
    }

    fn a_failed_call_takes_nothing_from_a_handle_that_the_receiver_had() {
        let (holder, owner) = holder_and_owner();
        let node = Object::Binder(NODE, 0);
        owner.fails(
            Call(0, &Message::new().object(node).object(Object::Fd(-1)).object(node)),
            EBADF,
        );
        owner.is_idle();
        holder.write(&[Release(1)]);
        owner.reads(&[LastStrong(NODE), LastWeak(NODE)]);
    }

    fn a_failed_call_leaves_no_node_address_in_the_receivers_mapping() {
        let (server, client) = pair();
        let held = deliver(&client, &server, Message::new());
        let node = Object::Binder(NODE, 0);
        client.fails(
            Call(0, &Message::new().object(node).object(Object::Handle(9)).object(node)),
            EINVAL,
        );
        assert!(!server
            .peek(held.buffer, 1024)
            .windows(8)
            .any(|bytes| bytes == NODE.ptr.as_bytes()));
    }
);
