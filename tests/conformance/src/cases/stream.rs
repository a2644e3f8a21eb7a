// SPDX-License-Identifier: GPL-2.0

//! `BINDER_WRITE_READ`: the two buffers, and how much of each is consumed.

use crate::support::*;
use std::{fs, io::Write, os::fd::AsRawFd, ptr, slice};

const UNTOUCHED: u32 = 0x5555_5555;

/// Runs the ioctl with a request that `edit` has changed. Returns the read buffer as words.
fn edited(
    port: &impl Port,
    write: &[u32],
    edit: impl Fn(&mut WriteRead),
) -> (Result, WriteRead, [u32; 64]) {
    let mut memory = port.memory();
    let write: Vec<u8> = write.iter().flat_map(|word| word.to_ne_bytes()).collect();
    let read_buffer = memory.place([UNTOUCHED; 64].as_bytes());
    let write_buffer = memory.place(&write);
    let mut request = WriteRead {
        write_size: write.len() as u64,
        write_buffer,
        read_buffer,
        read_size: 256,
        ..WriteRead::default()
    };
    edit(&mut request);
    let argument = memory.place(request.as_bytes());
    let result = port.raw_ioctl(BINDER_WRITE_READ, argument);
    (result, memory.fetch_value(argument), memory.fetch_value(read_buffer))
}

/// Asks for a death notification while the `nth` allocation or copy fails. Returns the first work and
/// the word after it.
fn request_death_failing(device: Device, nth: u32) -> [u32; 2] {
    let mut commands = Commands::default();
    commands.push(RequestDeath(1, COOKIE));
    let _ = with_failure(nth, || device.write_read(commands.as_bytes(), &mut []));
    let (_, _, words) = edited(&device, &[], |_| ());
    [words[1], words[2]]
}

/// Writes 8 GiB of `BC_ACQUIRE`, which are one file mapped again and again.
fn acquire_for_ever(device: Device) {
    const PIECE: usize = 4 << 20;
    const TOTAL: usize = 8 << 30;
    let mut file = fs::File::create_new("/tmp/commands").unwrap();
    fs::remove_file("/tmp/commands").unwrap();
    (0..PIECE / 4096).for_each(|_| file.write_all([[BC_ACQUIRE, 0]; 512].as_bytes()).unwrap());
    // SAFETY: The pieces replace only the area that the first call reserves, and are never changed.
    let commands = unsafe {
        let map =
            |at, size, flags| libc::mmap(at, size, libc::PROT_READ, flags, file.as_raw_fd(), 0);
        let area = map(ptr::null_mut(), TOTAL, libc::MAP_SHARED);
        for start in (0..TOTAL).step_by(PIECE).map(|offset| area.add(offset)) {
            assert_eq!(map(start, PIECE, libc::MAP_SHARED | libc::MAP_FIXED), start);
        }
        slice::from_raw_parts(area.cast(), TOTAL)
    };
    let _ = device.write_read(commands, &mut []);
}

tests!(
    fn two_empty_buffers_do_nothing() {
        assert_eq!(
            process().ioctl(BINDER_WRITE_READ, WriteRead::default()),
            Ok(WriteRead::default())
        );
    }

    fn a_read_starts_with_a_noop() {
        let (_server, client) = pair();
        let exchange = client.exchange(&[Call(0, &Message::oneway())], 256);
        let returns = vec![Noop, Complete];
        assert_eq!(
            exchange,
            Exchange { result: Ok(()), write_consumed: 68, read_consumed: 8, returns }
        );
    }

    fn without_work_a_nonblocking_read_is_eagain() {
        let exchange = process().exchange(&[Acquire(9)], 256);
        let result = Err(Errno(EAGAIN));
        assert_eq!(
            exchange,
            Exchange { result, write_consumed: 8, read_consumed: 0, returns: vec![] }
        );
    }

    fn a_new_thread_returns_from_its_first_read_at_once() {
        let process = context().process_with(Options { blocking: true, ..Options::default() });
        let first = process.start_exchange(&[EnterLooper], 256);
        assert!(!first.sleeps());
        assert_eq!(first.finish().returns, [Noop]);
        drop(process.block(&[]));
    }

    fn a_long_write_is_consumed_whole() {
        let (holder, owner) = holder_and_owner();
        let commands = [vec![Acquire(1); 700], vec![EnterLooper], vec![Release(1); 700]].concat();
        assert_eq!(holder.exchange(&commands, 0).write_consumed, 1400 * 8 + 4);
        owner.is_idle();
        holder.write(&[Release(1)]);
        owner.reads(&[LastStrong(NODE), LastWeak(NODE)]);
    }

    fn a_write_resumes_at_write_consumed() {
        let (result, request, _) = edited(&process(), &[0xbad, BC_ENTER_LOOPER], |request| {
            (request.write_consumed, request.read_size) = (4, 0);
        });
        assert_eq!((result, request.write_consumed), (Ok(()), 8));
    }

    fn a_read_resumes_at_read_consumed_without_a_noop() {
        let (_server, client) = pair();
        client.call(0, &Message::oneway());
        let (result, request, words) = edited(&client, &[], |request| request.read_consumed = 8);
        assert_eq!((result, request.read_consumed), (Ok(()), 12));
        assert_eq!(words[..4], [UNTOUCHED, UNTOUCHED, BR_TRANSACTION_COMPLETE, UNTOUCHED]);
    }

    fn a_spawn_request_overwrites_only_our_own_noop() {
        differs_from_c("overwrites the first word of a partly used read buffer");
        let (server, client) = pair();
        server.set_max_threads(1).unwrap();
        client.post(0, &Message::oneway());
        let (result, request, words) = edited(&server, &[], |request| request.read_consumed = 8);
        assert_eq!((result, &words[..2]), (Ok(()), &[UNTOUCHED; 2][..]));
        let mut work: Vec<_> =
            Returns(&words.as_bytes()[8..request.read_consumed as usize]).collect();
        work.extend(server.transact(&[Call(7, &Message::new())]));
        assert_eq!(work.iter().filter(|work| **work == SpawnLooper).count(), 1, "{work:?}");
        assert!(work.iter().any(|work| matches!(work, Transaction(_))), "{work:?}");
    }

    fn an_unknown_command_ends_the_ioctl_where_it_stands() {
        let process = process();
        for code in
            [0, u32::MAX, BC_ACQUIRE + (4 << 16), BC_ATTEMPT_ACQUIRE, BC_ACQUIRE_RESULT, BR_NOOP]
        {
            let write = [BC_ENTER_LOOPER, code, 0, 0];
            let (result, request, words) =
                edited(&process, &write, |request| request.read_consumed = 8);
            assert_eq!(
                (result, request.write_consumed, request.read_consumed),
                (Err(Errno(EINVAL)), 4, 0)
            );
            assert_eq!(words, [UNTOUCHED; 64]);
        }
    }

    fn a_command_cut_short_is_refused() {
        differs_from_c("reads past write_size");
        let (holder, owner) = holder_and_owner();
        for size in 5..12 {
            let write = [BC_ENTER_LOOPER, BC_RELEASE, 1];
            let (result, request, _) = edited(&holder, &write, |request| request.write_size = size);
            assert_eq!((result, request.write_consumed), (Err(Errno(EINVAL)), 4), "{size} bytes");
        }
        owner.is_idle();
    }

    fn commands_before_an_unmapped_page_still_run() {
        let (holder, owner) = holder_and_owner();
        let bytes: [u8; 12] = [BC_RELEASE, 1, BC_ACQUIRE].as_bytes().try_into().unwrap();
        let address = before_a_hole(&holder, bytes);
        let (result, request, _) = edited(&holder, &[], |request| {
            (request.write_buffer, request.write_size) = (address, 16);
        });
        assert_eq!((result, request.write_consumed), (Err(Errno(EFAULT)), 8));
        owner.reads(&[LastStrong(NODE), LastWeak(NODE)]);
    }

    fn a_bad_read_buffer_faults_after_the_write_and_loses_no_work() {
        let (server, client) = pair();
        client.post(0, &Message::oneway().code(1));
        let (result, request, _) =
            edited(&server, &[BC_ENTER_LOOPER], |request| request.read_buffer = BAD_ADDRESS);
        assert_eq!(
            (result, request.write_consumed, request.read_consumed),
            (Err(Errno(EFAULT)), 4, 0)
        );
        assert_eq!(server.drain(), [1]);
    }

    fn a_call_that_cannot_be_copied_out_fails_its_caller() {
        let (server, client) = pair();
        let address = before_a_hole(&server, [0; 16]);
        client.call(0, &Message::new());
        assert_eq!(
            edited(&server, &[], |request| request.read_buffer = address).0,
            Err(Errno(EFAULT))
        );
        client.reads(&[Complete, FailedReply]);
        round_trip(&client, 0, &server);
    }

    fn a_pending_error_stops_the_write_until_it_is_read() {
        let (server, client) = pair();
        let good = Message::oneway().code(1);
        let exchange = client.exchange(&[Call(0, &good), Call(7, &good), Call(0, &good)], 0);
        assert_eq!((exchange.result, exchange.write_consumed), (Ok(()), 2 * 68));
        let exchange = client.exchange(&[Call(0, &good)], 256);
        assert_eq!((exchange.write_consumed, exchange.work()), (0, vec![Complete, FailedReply]));
        assert_eq!(server.drain(), [1]);
    }

    fn work_waits_for_a_buffer_with_room_for_the_largest_command() {
        let (server, client) = pair();
        client.post(0, &Message::oneway());
        for size in [4, 8, 72, 79] {
            let exchange = server.exchange(&[], size);
            assert_eq!((exchange.result, exchange.returns), (Ok(()), vec![Noop]), "{size} bytes");
        }
        only_call(server.exchange(&[], 80).work());
    }

    fn completions_that_do_not_fit_come_in_the_next_read() {
        let (_server, client) = pair();
        client.write(&[Call(0, &Message::oneway()); 5]);
        assert_eq!(client.exchange(&[], 88).work(), [Complete; 3]);
        client.reads(&[Complete; 2]);
    }

    fn a_death_request_without_memory_is_br_error() {
        configure_injection();
        let mut answers = (1..32).map(|nth| {
            let (holder, owner) = holder_and_owner();
            // A process has room for one notification without allocating.
            holder.write(&[RequestDeath(publish(&owner, node(2), 0, &holder), COOKIE)]);
            holder.run(move |device| request_death_failing(device, nth))
        });
        let errno = if is_ours() { -libc::ENOMEM as u32 } else { UNTOUCHED };
        assert_eq!(answers.find(|answer| answer[0] != UNTOUCHED), Some([BR_ERROR, errno]));
    }

    fn a_read_buffer_too_small_for_a_noop_is_left_alone() {
        differs_from_c("writes past read_size");
        let exchange = process().thread().exchange(&[], 3);
        assert_eq!(exchange.read_consumed, 0);
    }

    fn a_kill_ends_a_write_that_would_take_many_minutes() {
        differs_from_c("runs it to its end");
        let (_server, client) = pair();
        let observer = client.thread();
        let endless = client.start(acquire_for_ever);
        let with_handle = Message::oneway().object(Object::Handle(0));
        wait_until(|| observer.transact(&[Call(0, &with_handle)]) == [Complete]);
        assert!(!endless.is_finished());
        drop(endless);
        client.kill();
    }
);
