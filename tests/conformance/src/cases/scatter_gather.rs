// SPDX-License-Identifier: GPL-2.0

//! Buffer objects, and the fix-ups between them.

use crate::support::*;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

fn empty_array(parent: Parent) -> Object {
    Object::FdArray { count: 0, parent }
}

fn one_fd(parent: Parent) -> Object {
    Object::FdArray { count: 1, parent }
}

/// A message whose first object is a buffer of 32 bytes: eight times fd 1.
fn with_parent() -> Message {
    hidl().buffer([1u32; 8].as_bytes(), None)
}

/// Calls with an object whose type another thread keeps changing.
fn send_while_changing(device: Device) {
    // Pointer 0x50 would be a handle that the sender does not have.
    static OBJECT: [AtomicU32; 6] = [const { AtomicU32::new(0) }; 6];
    OBJECT[2].store(0x50, Relaxed);
    std::thread::spawn(|| {
        for kind in [TYPE_BINDER, TYPE_HANDLE, TYPE_FD].into_iter().cycle() {
            OBJECT[0].store(kind, Relaxed);
        }
    });
    let message = Message {
        data_address: Some(OBJECT.as_ptr() as u64),
        ..Message::new().raw_object(&[0; 24])
    };
    let replies = std::iter::repeat_with(|| traffic::call(device, 0, &message));
    for data in replies.filter(|reply| *reply != Err(FailedReply)).take(30) {
        let seen = Payload { data: data.unwrap(), offsets: vec![0] };
        assert_eq!(seen.objects(), [Object::Handle(1)]);
    }
}

tests!(
    fn buffers_follow_the_offsets_each_aligned_to_8() {
        let (server, client) = pair();
        let contents = [&b"abc"[..], b"", &pattern(0, 3 * page_size()), b"z"];
        let call = deliver(
            &client,
            &server,
            contents.iter().fold(Message::new(), |m, bytes| m.buffer(bytes, None)),
        );
        let mut address = call.offsets + call.offsets_size;
        for (index, bytes) in contents.iter().enumerate() {
            assert!(server.buffer(&call, index) == (address, bytes.to_vec()), "buffer {index}");
            address += bytes.len().next_multiple_of(8) as u64;
        }
    }

    fn a_reply_carries_buffers_and_arrays() {
        let (server, client) = pair();
        client.call(0, &Message::new().flags(TF_ACCEPT_FDS));
        let [fd, _] = pipe(&server);
        server.answer(&server.receive(), &fd_array(&[fd]).buffer(b"result", None));
        let reply = client.reply();
        assert_eq!(client.buffer(&reply, 2).1, b"result");
        assert_eq!(files(&client)[&client.array_fds(&reply)[0]], files(&server)[&fd]);
    }

    fn a_tree_of_buffers_points_into_the_receivers_mapping() {
        let (server, client) = pair();
        let tree = hidl()
            .buffer([1u64, 2, 3].as_bytes(), None)
            .buffer([4u64, 5].as_bytes(), Some(within(0, 0)))
            .buffer(b"grandchild", Some(within(1, 8)))
            .buffer(b"second child", Some(within(0, 16)));
        let call = deliver(&client, &server, tree);
        let [root, child, grandchild, second] =
            [0, 1, 2, 3].map(|index| server.buffer(&call, index));
        assert_eq!(root.1, [child.0, 2, second.0].as_bytes());
        assert_eq!(child.1, [4, grandchild.0].as_bytes());
        assert_eq!((&grandchild.1[..], &second.1[..]), (&b"grandchild"[..], &b"second child"[..]));
    }

    /// Invariant 36: Each offset and object is read from the sender once, and the receiver never
    /// sees untranslated values.
    fn every_field_of_every_object_is_translated() {
        const JUNK: u64 = 0xdead_0000_0000_0000;
        let (server, client) = pair();
        client.write(&[Acquire(0)]);
        let flat = |kind, value, cookie| FlatObject { kind, flags: 0x13, value, cookie };
        let fd = (0..).find(|fd| !files(&server).contains_key(fd)).unwrap() as u64;
        let (sent, translated): (Vec<_>, Vec<_>) = [
            (flat(TYPE_BINDER, NODE.ptr, NODE.cookie), flat(TYPE_HANDLE, 1, 0)),
            (flat(TYPE_WEAK_BINDER, NODE.ptr, NODE.cookie), flat(TYPE_WEAK_HANDLE, 1, 0)),
            (flat(TYPE_HANDLE, JUNK, JUNK), flat(TYPE_BINDER, MANAGER.ptr, MANAGER.cookie)),
            (
                flat(TYPE_WEAK_HANDLE, JUNK, JUNK),
                flat(TYPE_WEAK_BINDER, MANAGER.ptr, MANAGER.cookie),
            ),
            (flat(TYPE_FD, JUNK | 1, COOKIE), flat(TYPE_FD, fd, COOKIE)),
        ]
        .into_iter()
        .unzip();
        let build = |objects: &[FlatObject]| {
            objects.iter().fold(hidl(), |m, o| m.raw_object(o.as_bytes()).bytes(b"gap!"))
        };
        let nested = build(&sent)
            .buffer([JUNK, 1].as_bytes(), None)
            .buffer(b"x", Some(within(5, 0)))
            .object(one_fd(within(5, 8)));
        client.call(0, &nested);

        let call = server.receive();
        let (payload, expected) = (server.payload(&call), build(&translated).data);
        assert_eq!(
            (&payload.data[..expected.len()], &payload.offsets),
            (&expected[..], &nested.offsets)
        );
        let address = call.offsets + call.offsets_size;
        let buffers = [
            Object::Buffer { address, length: 16, parent: None },
            Object::Buffer { address: address + 16, length: 1, parent: Some(within(5, 0)) },
            one_fd(within(5, 8)),
        ];
        assert_eq!(payload.objects()[5..], buffers);
        assert_eq!(server.buffer(&call, 5).1, [address + 16, fd + 1].as_bytes());
    }

    /// Also guards invariant 36.
    fn an_object_that_changes_during_the_call_is_translated_or_refused() {
        let (server, client) = pair();
        traffic::echo_forever(&server);
        block(&client);
        client.run(send_while_changing);
    }

    /// Also guards invariant 38.
    fn an_empty_array_fits_anywhere_in_its_parent() {
        let (server, client) = pair();
        for offset in [0, 4, 28, 32] {
            let call =
                deliver(&client, &server, with_parent().object(empty_array(within(0, offset))));
            assert_eq!(server.array_fds(&call), [1; 8], "at {offset}");
            server.free(&call);
        }
        deliver(&client, &server, fd_array(&[]).buffer(b"after", None));
    }

    /// Invariant 38: A parent is an earlier buffer, and fix-ups ascend and fit inside it.
    fn fix_ups_ascend_inside_an_earlier_buffer() {
        let (server, client) = pair();
        let child = |message: Message, parent| message.buffer(b"child", Some(parent));
        let array = |count, offset| {
            with_parent().object(Object::FdArray { count, parent: within(0, offset) })
        };
        for (flaw, message) in [
            ("no earlier object", child(hidl(), within(0, 0))),
            ("its own parent", child(with_parent(), within(1, 0))),
            ("a later parent", child(with_parent(), within(2, 0)).buffer(&[0; 8], None)),
            ("a huge index", child(with_parent(), within(1 << 61, 0))),
            (
                "a parent that is no buffer",
                child(with_parent().object(Object::Fd(1)), within(1, 0)),
            ),
            ("a parent too small", child(hidl().buffer(&[0; 4], None), within(0, 0))),
            ("a pointer past the end", child(with_parent(), within(0, 28))),
            ("an offset that wraps", child(with_parent(), within(0, u64::MAX - 3))),
            ("a misaligned pointer", child(with_parent(), within(0, 2))),
            ("descending pointers", child(child(with_parent(), within(0, 16)), within(0, 0))),
            ("overlapping pointers", child(child(with_parent(), within(0, 8)), within(0, 12))),
            ("a parent already left", child(with_parent().buffer(b"other", None), within(0, 0))),
            ("an array without a parent", hidl().object(one_fd(within(0, 0)))),
            ("an empty array without a parent", hidl().object(empty_array(within(0, 0)))),
            ("an array past the end", array(2, 28)),
            ("an array longer than its parent", array(9, 0)),
            ("an array whose size wraps", array(1 << 62, 0)),
            ("a misaligned array", array(1, 2)),
            ("descending arrays", array(1, 8).object(one_fd(within(0, 4)))),
            ("a pointer inside an array", child(array(4, 0), within(0, 8))),
            (
                "an array inside a pointer",
                child(with_parent(), within(0, 0)).object(one_fd(within(0, 4))),
            ),
        ] {
            assert_eq!(
                client.transact(&[Call(0, &message.flags(TF_ONE_WAY))]),
                [FailedReply],
                "{flaw}"
            );
            assert_eq!(client.extended_error().unwrap().param, -EINVAL, "{flaw}");
        }
        for at_the_very_end in [child(array(6, 0), within(0, 24)), array(1, 28)] {
            server.free(&deliver(&client, &server, at_the_very_end));
        }
    }

    fn buffers_must_fit_an_aligned_area_and_be_readable() {
        let (server, client) = pair();
        let sized = |buffers_size, message| Message { buffers_size, ..message };
        let pointing =
            |address, length| hidl().object(Object::Buffer { address, length, parent: None });
        client.fails(Call(0, &sized(None, with_parent())), EINVAL);
        client.fails(Call(0, &sized(Some(24), with_parent())), EINVAL);
        client.fails(Call(0, &sized(Some(36), with_parent())), EINVAL);
        client
            .fails(Call(0, &sized(Some(8), hidl().buffer(b"1", None).buffer(b"2", None))), EINVAL);
        client.fails(Call(0, &sized(Some(8), pointing(BAD_ADDRESS, u64::MAX))), EINVAL);
        client.fails(Call(0, &sized(Some(8), pointing(BAD_ADDRESS, 8))), EINVAL);
        client.fails(
            Call(0, &sized(Some(8), pointing(BAD_ADDRESS, 8).object(one_fd(within(0, 0))))),
            EINVAL,
        );
        deliver(&client, &server, sized(None, pointing(BAD_ADDRESS, 0)));
    }

    fn a_parent_may_be_at_offset_0() {
        differs_from_c("takes that offset for no parent");
        let (server, client) = pair();
        let tree = Message::new().buffer(&[0; 8], None).buffer(b"child", Some(within(0, 0)));
        let call = deliver(&client, &server, tree);
        assert_eq!(server.buffer(&call, 0).1, server.buffer(&call, 1).0.as_bytes());
    }
);
