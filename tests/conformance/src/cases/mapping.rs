// SPDX-License-Identifier: GPL-2.0

//! `mmap`, and what a process can do to its mapping.

use crate::support::*;
use std::fs;

fn remap(process: &Process, size: usize, flags: i32, destination: u64) -> Result {
    let old = process.mapping;
    // SAFETY: No reference points into either range.
    process.run(move |_| check(unsafe { libc::mremap(old.address as _, old.size, size, flags, destination) } as isize).map(drop))
}

/// Has a server move its mapping, shrink it, and punch a hole in it.
fn after_each_change(check: impl Fn(Result, &Process, &Process)) {
    let changes: [fn(&Process) -> Result; 3] = [
        |server| {
            let destination = map_anonymous(server, 0, MAPPING_SIZE, 0).address;
            remap(server, MAPPING_SIZE, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, destination)
        },
        |server| remap(server, MAPPING_SIZE / 2, 0, 0),
        |server| {
            unmap(
                server,
                Mapping { address: server.mapping.address + page_size() as u64, size: page_size() },
            )
        },
    ];
    for change in changes {
        let (server, client) = pair();
        round_trip(&client, 0, &server);
        check(change(&server), &server, &client);
    }
}

tests!(
    /// Invariant 12: There is one mapping, read-only, in the opener's address space.
    fn the_opener_maps_once_and_read_only() {
        let server = make_manager(process_with(mapping_of(0)), 0);
        let writable = libc::PROT_READ | libc::PROT_WRITE;
        for flags in [libc::MAP_PRIVATE, libc::MAP_SHARED] {
            assert_eq!(
                server.run(move |device| device.map_with(MAPPING_SIZE, writable, flags)),
                Err(Errno(EPERM))
            );
        }
        assert_eq!(server.fork().map(MAPPING_SIZE), Err(Errno(EINVAL)));
        let mapping = server.thread().map(MAPPING_SIZE).unwrap();
        assert_eq!(server.map(MAPPING_SIZE), Err(Errno(EBUSY)));
        // SAFETY: Changes no memory.
        let protect =
            move |_| check(unsafe { libc::mprotect(mapping.address as _, mapping.size, writable) });
        assert_eq!(server.run(protect), Err(Errno(libc::EACCES)));
        round_trip(&process(), 0, &server);
        unmap(&server, mapping).unwrap();
        assert_eq!(server.map(MAPPING_SIZE), Err(Errno(EBUSY)));
    }

    fn a_shared_mapping_works_too() {
        let server = make_manager(process_with(mapping_of(0)), 0);
        server
            .run(|device| device.map_with(MAPPING_SIZE, libc::PROT_READ, libc::MAP_SHARED))
            .unwrap();
        round_trip(&process(), 0, &server);
    }

    fn a_child_does_not_inherit_the_mapping() {
        let (server, client) = pair();
        let child = server.fork();
        map_anonymous(&child, server.mapping.address, MAPPING_SIZE, 0);
        round_trip(&client, 0, &server);
    }

    fn the_kernel_will_not_write_to_the_mapping_for_its_owner() {
        use std::os::unix::fs::FileExt;
        let (server, client) = pair();
        let call = deliver(&client, &server, Message::new().bytes(b"original"));
        assert_eq!(server.payload(&call).data, b"original");
        assert_eq!(server.raw_ioctl(BINDER_GET_EXTENDED_ERROR, call.buffer), Err(Errno(EFAULT)));
        let memory =
            fs::File::options().write(true).open(format!("/proc/{}/mem", server.pid())).unwrap();
        assert!(memory.write_at(b"tampered", call.buffer).is_err());
        assert_eq!(server.payload(&call).data, b"original");
    }

    fn only_4_mib_of_a_larger_mapping_are_used() {
        let (server, client) = (make_manager(process_with(mapping_of(6 << 20)), 0), process());
        client.fails(Call(0, &of_size((4 << 20) + 1)), ENOSPC);
        client.fails(Call(0, &of_size((2 << 20) + 1).flags(TF_ONE_WAY)), ENOSPC);
        client.call(0, &of_size(4 << 20));
        assert!(server.payload(&server.receive()).data == pattern(0, 4 << 20));
    }

    fn one_page_is_enough() {
        let (server, client) = (make_manager(process_with(mapping_of(page_size())), 0), process());
        client.fails(Call(0, &of_size(page_size() + 1)), ENOSPC);
        round_trip(&client, 0, &server);
    }

    /// Invariant 17: A process with no mapping is safe to send to and to inspect.
    fn a_process_without_a_mapping_is_dead_to_callers_until_it_maps() {
        let (server, client) = (make_manager(process_with(mapping_of(0)), 0), process());
        client.finds_dead(Call(0, &Message::new()), ESRCH);
        client.finds_dead(Call(0, &Message::oneway()), ESRCH);
        server.write(&[FreeBuffer(0)]);
        let own_file = format!("proc/{}", server.pid());
        for log in ["state", "stats", &own_file] {
            let text = fs::read_to_string(format!("/sys/kernel/debug/binder/{log}")).expect(log);
            assert!(text.contains(&format!("proc {}\n", server.pid())), "{log}: {text}");
        }
        server.map(MAPPING_SIZE).unwrap();
        round_trip(&client, 0, &server);
    }

    fn a_caller_without_a_mapping_gets_a_dead_reply() {
        let (server, client) = (manager(), process_with(mapping_of(0)));
        client.call(0, &Message::new());
        server.answer(&server.receive(), &Message::new());
        client.reads(&[Complete, DeadReply]);
        client.last_error_is(BR_DEAD_REPLY, ESRCH);
    }

    /// Invariant 13: Pages are inserted into and removed from our own mapping only.
    fn memory_that_replaces_the_mapping_is_left_alone() {
        let (server, client) = pair();
        let call = deliver(&client, &server, of_size(MAPPING_SIZE / 2).flags(TF_CLEAR_BUF));
        server.payload(&call);
        unmap(&server, server.mapping).unwrap();
        map_anonymous(&server, server.mapping.address, MAPPING_SIZE, 0x77);
        client.finds_dead(Call(0, &of_size(MAPPING_SIZE / 2)), ESRCH);
        server.free(&call);
        reclaim();
        assert!(server.peek(server.mapping.address, MAPPING_SIZE) == vec![0x77; MAPPING_SIZE]);
    }

    /// Invariant 14: The mapping cannot be moved or split unnoticed.
    fn a_change_to_the_mapping_is_refused_or_ends_its_use() {
        after_each_change(|result, server, client| match result {
            Ok(()) => client.finds_dead(Call(0, &Message::new()), ESRCH),
            Err(_) => round_trip(client, 0, server),
        });
    }

    fn the_mapping_refuses_to_move_or_split() {
        differs_from_c("allows it, and takes the process for dead");
        after_each_change(|result, _, _| assert_eq!(result, Err(Errno(EINVAL))));
    }

    fn unmapping_releases_the_files_of_unread_messages() {
        differs_from_c("keeps them until the device is closed");
        let (server, client) = pair();
        let [reader, writer] = pipe(&client);
        client.post(0, &Message::oneway().object(Object::Fd(writer)));
        close(&client, writer);
        assert!(!is_at_eof(&client, reader));
        unmap(&server, server.mapping).unwrap();
        wait_until(|| is_at_eof(&client, reader));
    }
);
