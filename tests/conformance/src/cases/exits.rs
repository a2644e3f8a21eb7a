// SPDX-License-Identifier: GPL-2.0

//! Thread exit and process release.

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Stage {
    Queued,
    Received,
    Answered,
}

/// Runs one call up to `stage`.
fn call_at(stage: Stage) -> (Process, Process) {
    let (server, client) = pair();
    client.call(0, &Message::new());
    if stage >= Stage::Received {
        server.receive();
    }
    if stage >= Stage::Answered {
        assert_eq!(server.transact(&[Answer(&Message::new())]), [Complete]);
    }
    (server, client)
}

/// A server whose caller has gone can finish the call, and serve the next.
fn carries_on(server: &Thread, stage: Stage) {
    if stage < Stage::Received {
        server.receive();
    }
    if stage < Stage::Answered {
        assert_eq!(server.transact(&[Answer(&Message::new())]), [Complete]);
    }
    round_trip(&process(), 0, server);
}

/// A calls B, which calls C, which calls A back.
fn chain() -> [Process; 3] {
    let (a, b) = holder_and_owner();
    let c = process();
    let to_c = look_up(&b, &a, publish(&c, NODE, 0, &a));
    a.call(1, &Message::new());
    b.receive();
    b.call(to_c, &Message::new());
    c.receive();
    c.call(0, &Message::new());
    a.receive_nested();
    [a, b, c]
}

fn reply_to(caller: &Thread, callee: &Thread) {
    callee.write(&[Answer(&Message::new())]);
    assert!(matches!(caller.read()[..], [.., Complete, Reply(_)]));
}

/// Kills a series of servers, each at another moment of the client's calls.
fn kill_servers_during(calls: fn(Device)) -> Process {
    let client = process();
    block(&client);
    for round in 0..8 {
        let server = manager();
        traffic::echo_forever(&server);
        let calling = client.start(calls);
        traffic::vary_timing(round);
        server.kill();
        calling.finish();
    }
    unblock(&client);
    client
}

tests!(
    /// Invariant 1: A transaction never uses a thread or process that it does not keep alive.
    fn either_process_or_both_die_at_each_stage() {
        for stage in [Stage::Queued, Stage::Received, Stage::Answered] {
            let (server, client) = call_at(stage);
            client.kill();
            carries_on(&server, stage);
            server.kill();

            let (server, client) = call_at(stage);
            server.kill();
            match stage {
                Stage::Answered => drop(client.reply()),
                _ => client.awaits(&[Complete, DeadReply]),
            }

            let (server, client) = call_at(stage);
            server.child.signal(libc::SIGKILL);
            client.kill();
        }
    }

    /// Also guards invariant 1.
    fn the_calling_thread_exits_at_each_stage() {
        for stage in [Stage::Queued, Stage::Received, Stage::Answered] {
            let (server, client) = call_at(stage);
            client.thread_exit().unwrap();
            carries_on(&server, stage);
            client.is_idle();
            round_trip(&client, 0, &server);
        }
    }

    fn each_of_many_threads_finds_its_own_work_while_others_exit_and_return() {
        let (_server, client) = pair();
        let threads: Vec<_> = (0..40).map(|_| client.thread()).collect();
        for exiting in 0..3 {
            let exits = |number| number % 3 == exiting;
            threads.iter().for_each(|thread| thread.call(0, &Message::oneway()));
            for (_, thread) in threads.iter().enumerate().filter(|&(number, _)| exits(number)) {
                thread.thread_exit().unwrap();
                thread.call(7, &Message::oneway());
            }
            for (number, thread) in threads.iter().enumerate().rev() {
                thread.reads(&[if exits(number) { FailedReply } else { Complete }]);
            }
        }
    }

    fn a_call_whose_sender_has_exited_has_no_pid() {
        let (server, client) = call_at(Stage::Queued);
        client.thread_exit().unwrap();
        assert_eq!(server.receive().sender_pid, 0);
    }

    fn the_serving_thread_exits_and_fails_only_the_call_that_it_took() {
        let (server, client) = call_at(Stage::Received);
        let second = client.thread();
        second.call(0, &Message::new());
        server.thread_exit().unwrap();
        client.reads(&[Complete, DeadReply]);
        server.answer(&server.receive(), &Message::new());
        second.reply();
    }

    fn a_thread_that_exits_with_a_nested_call_unread_fails_it() {
        let (server, client) = holder_and_owner();
        client.call(0, &Message::new());
        let call = server.receive();
        server.call(1, &Message::new());
        client.thread_exit().unwrap();
        server.reads(&[Complete, DeadReply]);
        server.answer(&call, &Message::new());
    }

    /// Invariant 2: Every accepted synchronous call ends in exactly one reply or error.
    fn each_member_of_a_chain_dies_in_turn() {
        let [a, b, c] = chain();
        a.kill();
        c.awaits(&[Complete, DeadReply]);
        reply_to(&b, &c);
        assert_eq!(b.transact(&[Answer(&Message::new())]), [Complete]);

        let [a, b, c] = chain();
        b.kill();
        reply_to(&c, &a);
        c.write(&[Answer(&Message::new())]);
        a.awaits(&[Complete, DeadReply]);
        a.is_idle();
        a.kill();

        let [a, b, c] = chain();
        c.kill();
        a.write(&[Answer(&Message::new())]);
        b.awaits(&[Complete, DeadReply]);
        reply_to(&a, &b);
    }

    /// `timeouts::` has the way out for a caller that cannot wait so long.
    fn a_call_whose_handler_dies_in_a_call_of_its_own_ends_only_with_that_call() {
        let (client, service) = holder_and_owner();
        let (third, watcher) = (process(), looper(&client));
        let to_third = look_up(&service, &client, publish(&third, NODE, 0, &client));
        client.call(1, &Message::new());
        service.receive();
        service.call(to_third, &Message::new());
        let call = third.receive();
        kill_owner(service, &watcher, 1);
        client.is_idle();
        third.answer(&call, &Message::new());
        client.awaits(&[Complete, DeadReply]);
    }

    fn a_dying_holder_drops_its_references() {
        let (holder, owner) = holder_and_owner();
        holder.kill();
        wait_until(|| {
            let work = owner.read();
            assert!(work.iter().all(|work| [LastStrong(NODE), LastWeak(NODE)].contains(work)));
            work.contains(&LastWeak(NODE))
        });
        assert!(!owner.has_nodes());
    }

    fn each_owner_is_woken_for_a_dying_holders_handles_and_hears_in_their_order() {
        let (holder, first) = pair();
        let owners = [first, process()];
        // Runs of each length up to more than one hold of a lock, with holes in and between them.
        let runs = [1, 1, 40, 2, 17, 33, 1].into_iter().zip([0, 1].into_iter().cycle());
        let whose = runs.flat_map(|(length, owner)| std::iter::repeat_n(owner, length));
        let mut held: Vec<_> = (1..)
            .zip(whose)
            .map(|(number, owner)| {
                (owner, node(number), publish(&owners[owner], node(number), 0, &holder))
            })
            .collect();
        for (owner, node, handle) in [60, 44, 43, 9, 2].map(|place| held.remove(place)) {
            holder.write(&[Release(handle)]);
            owners[owner].reads(&[LastStrong(node), LastWeak(node)]);
        }

        owners.iter().for_each(|owner| block(owner));
        let waits = owners.each_ref().map(|owner| owner.block(&[]));
        holder.kill();
        for (number, (owner, wait)) in owners.iter().zip(waits).enumerate() {
            let own = held.iter().filter(|held| held.0 == number);
            let expected: Vec<_> =
                own.flat_map(|&(_, node, _)| [LastStrong(node), LastWeak(node)]).collect();
            let mut heard = wait.finish().work();
            while heard.len() < expected.len() {
                heard.extend(owner.read());
            }
            assert_eq!(heard, expected);
            assert!(!owner.has_nodes());
        }
    }

    /// Invariant 3: Work belongs to whoever dequeued it, and teardown frees every kind.
    fn a_process_dies_with_every_kind_of_work_unread() {
        let (victim, peer) = holder_and_owner();
        let (frozen, dead) = (process(), process());
        let [to_frozen, to_dead] = [&frozen, &dead].map(|owner| publish(owner, NODE, 0, &victim));
        kill_owner(dead, &victim, to_dead);
        victim.freeze(frozen.pid(), true, 0).unwrap();
        victim.detect_spam(true).unwrap();

        victim.thread().call(1, &Message::new());
        peer.answer(&peer.receive(), &Message::new().object(Object::Fd(1)).flags(TF_ACCEPT_FDS));
        victim.thread().call(1, &Message::new());
        peer.answer(&peer.receive(), &Message::new());
        victim.call(1, &of_size(MAPPING_SIZE / 2 - 64).flags(TF_ONE_WAY));
        victim.call(to_frozen, &Message::oneway().object(Object::Binder(NODE, 0)));
        victim.write(&[RequestDeath(1, 1), ClearDeath(1, 1), RequestDeath(to_dead, 2)]);
        victim.write(&[RequestFreeze(to_frozen, 3), RequestFreeze(1, 4), ClearFreeze(1, 4)]);
        victim.call(9, &Message::new());
        let caller = peer.thread();
        let [reader, writer] = pipe(&peer);
        (0..2).for_each(|_| caller.post(0, &Message::oneway().object(Object::Fd(writer))));
        caller.call(0, &Message::new());
        close(&peer, writer);

        victim.kill();
        caller.awaits(&[Complete, DeadReply]);
        wait_until(|| is_at_eof(&peer, reader));
    }

    /// Invariant 4: Nothing is added to a process once its release has begun.
    fn nodes_sent_to_a_dying_process_are_all_released() {
        let client = kill_servers_during(|device| {
            let nodes =
                |first: u64| (first * 20..).take(20).map(|number| Object::Binder(node(number), 0));
            traffic::call_until_dead(device, |number| {
                nodes(number).fold(Message::new(), Message::object)
            });
        });
        wait_until(|| traffic::step(&client, &[]).is_empty() && !client.has_nodes());
    }

    /// Invariant 6: A dying target gives a dead reply, not a failed one.
    fn large_calls_to_a_dying_process_find_it_dead() {
        kill_servers_during(|device| {
            traffic::call_until_dead(device, |_| of_size(MAPPING_SIZE / 4))
        })
        .is_idle();
    }

    /// Invariant 16: A sender or the shrinker never tears down another process's address space inline.
    fn the_receiver_dies_while_its_pages_are_filled_and_reclaimed() {
        reclaim();
        let _reclaimer = Child::fork(|| loop {
            reclaim()
        });
        kill_servers_during(|device| traffic::call_until_dead(device, |_| of_size(MAPPING_SIZE)))
            .is_idle();
    }

    /// Invariant 5: One thread's exit loses no work that another could do.
    fn pool_threads_exit_after_each_call_under_load() {
        let (server, client) = pair();
        let (pool, callers) =
            ([(); 3].map(|()| server.thread()), [(); 3].map(|()| client.thread()));
        block(&server);
        block(&client);
        for thread in &pool {
            drop(thread.start(|device| loop {
                device.write(&[EnterLooper]);
                let call = traffic::next_call(device);
                let reply = Message::new()
                    .code(call.code)
                    .object(Object::Binder(node(call.code.into()), 0));
                device.write(&[FreeBuffer(call.buffer), Answer(&reply)]);
                device.thread_exit().unwrap();
            }));
        }
        let calls = |device| {
            (0..30)
                .filter(|&code| traffic::call(device, 0, &Message::new().code(code)).is_ok())
                .count()
        };
        assert_eq!(
            callers.each_ref().map(|caller| caller.start(calls)).map(Pending::finish),
            [30; 3]
        );
    }

    /// Also guards invariant 5.
    fn an_exiting_threads_node_notifications_go_to_the_process() {
        differs_from_c("drops them");
        let (_holder, owner) = pair();
        let sender = owner.thread();
        block(&owner);
        let waiting = owner.block(&[]);
        sender.call(0, &Message::oneway().object(Object::Binder(NODE, 0)));
        sender.thread_exit().unwrap();
        assert_eq!(waiting.finish().work(), [FirstWeak(NODE), FirstStrong(NODE)]);
    }

    fn a_call_that_an_exiting_pool_thread_has_not_read_goes_to_the_process() {
        differs_from_c("fails the call");
        let (server, client) = pair();
        let leaver = looper(&server);
        block(&server);
        let too_small_for_a_call = leaver.start_exchange(&[], 8);
        assert!(too_small_for_a_call.sleeps());
        client.call(0, &Message::new().code(7));
        assert_eq!(too_small_for_a_call.finish().work(), []);
        leaver.thread_exit().unwrap();
        unblock(&server);
        assert_eq!(server.receive().code, 7);
    }

    fn a_reply_that_an_exiting_thread_has_not_read_is_freed() {
        differs_from_c("keeps its buffer");
        let (server, client) = pair();
        for _ in 0..2 {
            let caller = client.thread();
            caller.call(0, &Message::new());
            server.answer(&server.receive(), &of_size(MAPPING_SIZE));
            assert_eq!(caller.extended_error().unwrap().command, BR_OK);
            caller.thread_exit().unwrap();
        }
    }

    fn a_reply_to_a_dead_process_completes_before_the_call_that_it_held_fails() {
        let (server, client) = pair();
        client.call(0, &Message::new().object(Object::Binder(NODE, 0)));
        server.receive();
        server.call(1, &Message::new());
        assert!(matches!(client.read()[..], [.., Complete, Transaction(_)]));
        let watcher = looper(&client);
        watcher.write(&[Acquire(0)]);
        kill_owner(server, &watcher, 0);
        assert_eq!(client.transact(&[Answer(&Message::new())]), [Complete, DeadReply]);
    }
);
