// SPDX-License-Identifier: GPL-2.0

//! A process pays for the pages of its own mapping and of no other, and gets the idle ones back
//! when it is short of memory.

use crate::cgroup::{Cgroup, SLACK};
use conformance::support::{stall::Stall, *};
use libc::ENOMEM;
use std::{fs::File, os::fd::AsRawFd};

const MIB: usize = 1 << 20;

/// Senders may charge a cgroup this far past its `memory.max`.
fn excess_over(limit: usize) -> usize {
    2 * MIB + limit / 64
}

/// With the largest mapping. It is moved to its cgroup after it has opened the device.
fn process_in_a_cgroup() -> (Process, Cgroup) {
    let process = process_with(mapping_of(4 * MIB));
    let cgroup = Cgroup::around(process.pid());
    (process, cgroup)
}

fn ask_for(size: usize, client: &Thread, service: &Thread) {
    client.call(0, &Message::new());
    service.answer(&service.receive(), &of_size(size));
}

fn fetch(size: usize, client: &Thread, service: &Thread) -> TransactionData {
    ask_for(size, client, service);
    client.reply()
}

/// A service has 3 MiB of idle pages, and a sender is stalled while it copies 8 bytes to it.
fn with_a_stalled_sender(check: impl FnOnce(Process, &Cgroup)) {
    let ((service, cgroup), client) = (process_in_a_cgroup(), process());
    let service = make_manager(service, 0);
    client.call(0, &of_size(3 * MIB));
    service.answer(&service.receive(), &Message::new());
    client.reply();
    is_charged(&cgroup, 3 * MIB);

    let stall = Stall::within(&client);
    let message = Message { data_address: Some(stall.address), ..of_size(8) };
    let sending = client.start_exchange(&[Call(0, &message)], 0);
    stall.wait_for_reader();
    check(service, &cgroup);
    stall.release();
    assert_eq!(sending.finish().result, Ok(()));
}

#[track_caller]
fn is_charged(cgroup: &Cgroup, bytes: usize) {
    let charged = cgroup.kernel_bytes();
    assert!(charged.abs_diff(bytes) < SLACK, "{charged} bytes are charged, not {bytes}");
}

tests!(
    fn a_service_does_not_pay_for_its_replies() {
        const CLIENTS: usize = 100;
        let service = manager();
        let (of_service, of_clients) = (Cgroup::around(service.pid()), Cgroup::new());
        of_service.set("memory.max", 32 * MIB);
        let serve_a_newcomer = |_| {
            let client = process();
            of_clients.admit(client.pid());
            client.free(&fetch(MIB / 2, &client, &service));
            is_charged(&of_service, 0);
            client
        };
        let _clients: Vec<_> = (0..CLIENTS).map(serve_a_newcomer).collect();
        assert!(of_clients.kernel_bytes() > CLIENTS * MIB / 2 - SLACK);
    }

    fn a_service_pays_for_the_calls_in_its_mapping_until_it_has_gone() {
        let [(service, of_service), (client, of_client)] = [(); 2].map(|()| process_in_a_cgroup());
        let service = make_manager(service, 0);
        client.call(0, &of_size(4 * MIB));
        is_charged(&of_service, 4 * MIB);
        is_charged(&of_client, 0);
        service.kill();
        wait_until(|| of_service.kernel_bytes() < SLACK);
    }

    fn a_client_that_is_out_of_memory_fails_its_own_call() {
        let [(service, of_service), (client, of_client)] = [(); 2].map(|()| process_in_a_cgroup());
        let service = make_manager(service, 0);
        of_client.leave_room_for(MIB);
        ask_for(4 * MIB, &client, &service);
        client.reads(&[Complete, FailedReply]);
        client.last_error_is(BR_FAILED_REPLY, ENOMEM);
        round_trip(&client, 0, &service);
        assert!(!of_client.has_met_the_oom_killer() && !of_service.has_met_the_oom_killer());
    }

    fn a_call_far_beyond_the_limit_of_a_service_fails_and_kills_nobody() {
        let ((service, of_service), client) = (process_in_a_cgroup(), process());
        let service = make_manager(service, 0);
        of_service.leave_room_for(MIB);
        client.fails(Call(0, &of_size(4 * MIB)), ENOMEM);
        round_trip(&client, 0, &service);
        assert!(!of_service.has_met_the_oom_killer());
    }

    /// Idle pages stand in for the page cache that fills a healthy cgroup.
    fn a_receiver_at_its_limit_gets_its_call_and_does_the_reclaim_itself() {
        let ((service, cgroup), client) = (process_in_a_cgroup(), process());
        let service = make_manager(service, 0);
        let other = process_with(mapping_of(4 * MIB));
        cgroup.admit(other.pid());
        other.free(&fetch(4 * MIB, &other, &service));
        cgroup.leave_room_for(0);
        let limit = cgroup.bytes("memory.max");

        client.call(0, &of_size(3 * MIB / 2));
        assert!(cgroup.bytes("memory.current") > limit + MIB, "the sender has reclaimed");
        map_anonymous(&service, 0, MIB / 2, 1);
        assert!(cgroup.bytes("memory.current") <= limit);
        assert_eq!(service.peek(service.receive().buffer, 64), pattern(0, 64));
        assert!(!cgroup.has_met_the_oom_killer());
    }

    fn senders_cannot_push_a_cgroup_far_past_its_limit() {
        let (service, cgroup) = (manager(), Cgroup::new());
        let clients = [(); 8].map(|()| process_with(mapping_of(4 * MIB)));
        // Each call stays open, so that no client has to run once the cgroup is full.
        let call_of = |client: &Process| {
            cgroup.admit(client.pid());
            client.call(0, &Message::new());
            let handler = looper(&service);
            let call = handler.receive();
            (handler, call)
        };
        let calls = clients.each_ref().map(call_of);
        cgroup.leave_room_for(0);
        let limit = cgroup.bytes("memory.max");
        for (handler, call) in &calls {
            handler.answer(call, &of_size(MIB));
        }
        let excess = cgroup.bytes("memory.current") - limit;
        cgroup.set("memory.max", 1 << 30);
        assert!(excess.abs_diff(excess_over(limit)) < MIB / 8, "{excess} bytes too many");
        clients[0].reply();
        clients[7].reads(&[Complete, FailedReply]);
        clients[7].last_error_is(BR_FAILED_REPLY, ENOMEM);
        assert!(!cgroup.has_met_the_oom_killer());
    }

    fn a_call_can_push_its_receiver_past_memory_high() {
        let ((service, cgroup), client) = (process_in_a_cgroup(), process());
        let _service = make_manager(service, 0);
        let high = cgroup.bytes("memory.current") + MIB;
        cgroup.set("memory.high", high);
        client.call(0, &of_size(4 * MIB));
        assert!(cgroup.bytes("memory.current") > high + 2 * MIB);
        cgroup.set("memory.high", 1 << 30);
    }

    fn a_stalled_sender_keeps_only_its_own_page_from_the_shrinker() {
        with_a_stalled_sender(|_service, cgroup| {
            cgroup.reclaim();
            is_charged(cgroup, 0);
        });
    }

    fn a_stalled_sender_keeps_only_its_own_page_of_a_dead_receiver() {
        with_a_stalled_sender(|service, cgroup| {
            service.kill();
            wait_until(|| cgroup.kernel_bytes() < SLACK);
        });
    }

    fn idle_pages_make_room_in_their_own_cgroup_only() {
        let service = manager();
        let clients = [(); 2].map(|()| process_in_a_cgroup());
        for (client, cgroup) in &clients {
            client.free(&fetch(4 * MIB, client, &service));
            is_charged(cgroup, 4 * MIB);
        }
        let [(client, of_client), (_, of_bystander)] = &clients;
        of_client.leave_room_for(MIB);
        map_anonymous(client, 0, 4 * MIB, 1);
        assert!(!of_client.has_met_the_oom_killer());
        is_charged(of_bystander, 4 * MIB);
    }

    fn idle_pages_make_room_for_others_of_the_same_mapping() {
        let (service, (client, cgroup)) = (manager(), process_in_a_cgroup());
        let [idle, _kept] = [3 * MIB / 2, 8].map(|size| fetch(size, &client, &service));
        client.free(&idle);
        cgroup.leave_room_for(3 * MIB / 2);
        // It does not fit where the idle pages are.
        let reply = fetch(9 * MIB / 4, &client, &service);
        assert!(cgroup.figure("memory.events", "max") != 0 && !cgroup.has_met_the_oom_killer());
        assert_eq!(client.peek(reply.buffer, 64), pattern(0, 64));
    }

    fn each_cgroup_of_a_process_that_moves_gets_back_what_it_paid_for() {
        let (service, (client, first)) = (manager(), process_in_a_cgroup());
        let early = fetch(2 * MIB, &client, &service);
        let second = Cgroup::around(client.pid());
        let late = fetch(2 * MIB, &client, &service);
        first.reclaim();
        is_charged(&first, 2 * MIB);

        client.free(&early);
        client.free(&late);
        first.reclaim();
        is_charged(&first, 0);
        is_charged(&second, 2 * MIB);
        second.reclaim();
        is_charged(&second, 0);
    }

    /// `MADV_DONTNEED` frees a page table that it has emptied, even while a fault is filling it.
    fn a_buffer_stays_readable_while_its_page_table_is_freed() {
        const TABLE: usize = 2 * MIB;
        const READS: usize = 10_000;
        let (service, client) = (manager(), process_with(mapping_of(4 * MIB)));
        let address = (fetch(4 * MIB, &client, &service).buffer as usize).next_multiple_of(TABLE);
        // SAFETY: The pages are the driver's, which maps them again.
        let zap = move || check(unsafe { libc::madvise(address as _, TABLE, libc::MADV_DONTNEED) });
        let zapper = client.thread();
        drop(zapper.start(move |_| while zap().is_ok() {}));
        let failure = client.run(move |_| {
            let (copy, last) = (File::create("/tmp/copy").unwrap(), address + TABLE - 1);
            // SAFETY: The kernel checks the address.
            let read = || check(unsafe { libc::pwrite(copy.as_raw_fd(), last as _, 1, 0) });
            (0..READS).find_map(|round| Some((round, zap().and_then(|_| read()).err()?)))
        });
        assert_eq!(failure, None);
    }
);
