// SPDX-License-Identifier: GPL-2.0

//! `waits`: who is blocked, and on whom.

use crate::support::{halting::*, logs::*, *};
use std::time::{Duration, Instant};

fn waits() -> Vec<Record> {
    Record::all_in("waits")
}

/// The newest call that `thread` waits for.
#[track_caller]
fn wait_of(thread: &Thread) -> Record {
    let is_its = |record: &Record| record.number("from_tid") == thread.tid().into();
    waits().into_iter().rfind(is_its).expect("a record")
}

fn chain(threads: &[&Thread]) -> String {
    format!("chain={}", Vec::from_iter(threads.iter().map(|thread| party(thread))).join(">"))
}

fn deadlocked() -> usize {
    waits().iter().filter(|record| record.get("deadlock") == Some("1")).count()
}

/// `caller` calls, and `handler` takes the call.
fn occupy(caller: &Thread, handle: u32, handler: &Thread) -> TransactionData {
    caller.call(handle, &Message::new());
    handler.receive()
}

tests!(
    fn a_call_is_listed_from_its_sending_to_its_reply() {
        let (server, client) = pair();
        rename(&server, c"server");
        rename(&client, c"client");
        assert_eq!(waits(), []);
        let caller = client.thread();
        let (from, to, name) = (party(&caller), server.pid(), context_name());
        let line = |holder: i32, state: &str, starved: u8, tail: &str| {
            [format!(
                "kind=call id=# context={name} from_pid={} from_tid={} from_name=client \
                 to_pid={to} to_tid={holder} to_name=server node=# code=42 age_ms=# state={state} \
                 chain={from}>{to}:{holder} end_pid={to} end_tid={holder} end_name=server \
                 starved={starved} deadlock=0 {tail}{}",
                caller.pid(),
                caller.tid(),
                mount_field(),
            )]
        };
        caller.call(0, &Message::new().code(42).bytes(b"data"));
        assert_fits(&read_log("waits"), &line(0, "queued", 1, "offset=0 "));
        let handler = looper(&server);
        let call = handler.receive();
        assert_fits(
            &read_log("waits"),
            &line(handler.tid(), "handling", 0, "handling_ms=# offset=0 "),
        );
        handler.answer(&call, &Message::new());
        assert_eq!(waits(), []);
    }

    fn the_age_counts_from_the_sending() {
        let (server, client) = pair();
        let start = Instant::now();
        client.call(0, &Message::new());
        std::thread::sleep(Duration::from_millis(50));
        server.receive();
        let age = wait_of(&client).number("age_ms") as u128;
        assert!((50..=start.elapsed().as_millis()).contains(&age), "{age}");
    }

    fn binderfs_has_the_same_file() {
        let (_server, client) = pair();
        client.call(0, &Message::new());
        let id = wait_of(&client).number("id");
        let mount = Binderfs::mount("stats=global").unwrap();
        let text = std::fs::read_to_string(mount.path("binder_logs/waits")).unwrap();
        assert!(text.starts_with(&format!("kind=call id={id} ")), "{text}");
        assert!(read_log("transactions").contains(&format!("outgoing transaction {id}: ")));
    }

    fn a_chain_is_followed_across_processes() {
        let (middle, last) = holder_and_owner();
        rename(&last, c"culprit");
        let first = process();
        occupy(&first, 0, &middle);
        let call = occupy(&middle, 1, &last);
        let end = format!("end_pid={0} end_tid={0} end_name=culprit deadlock=0", last.pid());
        wait_of(&first).has(&chain(&[&first, &middle, &last])).has(&end);
        wait_of(&middle).has(&chain(&[&middle, &last])).has(&end);
        assert_eq!(wait_of(&first).get("next_id"), wait_of(&middle).get("id"));
        last.answer(&call, &Message::new());
        wait_of(&first).has(&chain(&[&first, &middle]));
    }

    fn a_chain_is_followed_across_contexts() {
        let (middle, first) = pair();
        let hardware = Context::at("/dev/hwbinder");
        let last = make_manager(process_in(&hardware, Options::default()), 0);
        occupy(&first, 0, &middle);
        occupy(&middle.using(middle.open(hardware.path(), 0).unwrap()), 0, &last);
        wait_of(&first).has(&chain(&[&first, &middle, &last]));
        wait_of(&middle).has("context=hwbinder");
    }

    fn calls_back_and_forth_are_no_deadlock_and_a_long_chain_names_its_end() {
        let (holder, owner) = holder_and_owner();
        occupy(&holder, 1, &owner);
        for _ in 0..10 {
            owner.call(0, &Message::new());
            holder.receive_nested();
            holder.call(1, &Message::new());
            owner.receive_nested();
        }
        let (all, shown) = (waits(), [&*holder, &*owner].repeat(9));
        assert_eq!((all.len(), deadlocked()), (21, 0));
        all[0].has(&chain(&shown[..17])).has(&format!("end_tid={}", owner.tid()));
    }

    fn a_pool_with_no_free_thread_is_starved() {
        let (server, client) = pair();
        let (other, callers) = (looper(&server), [(); 3].map(|()| client.thread()));
        let call = occupy(&callers[0], 0, &server);
        occupy(&callers[1], 0, &other);
        callers[2].call(0, &Message::new());
        wait_of(&callers[1]).has("state=handling starved=0");
        wait_of(&callers[2]).has("state=queued to_tid=0 starved=1 deadlock=0");
        server.answer(&call, &Message::new());
        server.receive();
        wait_of(&callers[2]).has("state=handling starved=0");
    }

    fn two_processes_that_call_each_other_with_one_thread_each_are_deadlocked() {
        let (holder, owner) = holder_and_owner();
        let (bystander, spare) = (process(), owner.thread());
        [&holder, &owner].into_iter().for_each(|process| block(process));
        let first = holder.block(&[Call(1, &Message::new())]);
        wait_of(&holder).has("deadlock=0");
        let _second = owner.block(&[Call(0, &Message::new())]);
        bystander.call(0, &Message::new());
        for (thread, end) in [(&holder, &owner), (&owner, &holder), (&bystander, &holder)] {
            wait_of(thread).has(&format!("end_pid={} starved=1 deadlock=1", end.pid()));
        }

        spare.write(&[EnterLooper]);
        assert_eq!((waits().len(), deadlocked()), (3, 0));
        spare.answer(&spare.receive(), &Message::new());
        assert!(matches!(first.finish().work()[..], [Complete, Reply(_)]));
    }

    fn two_pools_are_deadlocked_once_their_last_thread_waits() {
        let (holder, owner) = holder_and_owner();
        let client = process();
        let handle = look_up(&client, &holder, 1);
        let threads = [looper(&holder), looper(&owner), holder.clone(), owner.clone()];
        for (thread, handle) in threads.iter().zip([0, handle, 0, handle]) {
            occupy(&client.thread(), handle, thread);
        }
        for (thread, handle) in threads.iter().zip([1, 0, 1, 0]) {
            assert_eq!(deadlocked(), 0);
            thread.call(handle, &Message::new());
        }
        assert_eq!(deadlocked(), 8);
    }

    fn a_pool_that_is_asked_for_a_thread_has_a_second_to_start_it() {
        let (holder, owner) = holder_and_owner();
        let start = Instant::now();
        for (server, client, handle) in [(&owner, &holder, 1), (&holder, &owner, 0)] {
            server.set_max_threads(15).unwrap();
            client.post(handle, &Message::oneway());
            assert!(matches!(server.read()[..], [SpawnLooper, Transaction(_)]));
        }
        holder.call(1, &Message::new());
        owner.call(0, &Message::new());
        wait_until(|| deadlocked() != 0);
        assert!(start.elapsed() >= Duration::from_secs(1));
        let is_overdue =
            |record: &Record| record.get("spawn_ms").is_some() && record.number("spawn_ms") >= 1000;
        assert_eq!((waits().into_iter().filter(is_overdue).count(), deadlocked()), (2, 2));

        let late = owner.thread();
        late.write(&[RegisterLooper]);
        assert_eq!((deadlocked(), wait_of(&holder).get("spawn_ms")), (0, None));
    }

    fn a_call_whose_caller_has_gone_is_abandoned_until_its_reply() {
        let ((middle, last), first) = (holder_and_owner(), process());
        let call = occupy(&first, 0, &middle);
        let inner = occupy(&middle, 1, &last);
        wait_of(&first).has("kind=call");
        let tid = first.tid();
        first.kill();
        wait_until(|| waits()[0].get("kind") == Some("abandoned"));
        let abandoned = &waits()[0];
        abandoned.has(&format!("from_tid={tid} to_tid={} state=handling", middle.tid()));
        assert_eq!(abandoned.get("next_id"), wait_of(&middle).has("kind=call").get("id"));
        last.answer(&inner, &Message::new());
        middle.free(&middle.reply());
        middle.transact(&[FreeBuffer(call.buffer), Answer(&Message::new())]);
        assert_eq!(waits(), []);
    }

    fn a_thread_that_has_given_up_its_call_is_not_taken_to_wait() {
        let (holder, owner) = holder_and_owner();
        holder.call(1, &Message::new());
        holder.thread_exit().unwrap();
        holder.write(&[EnterLooper]);
        owner.call(0, &Message::new());
        assert_eq!((waits().len(), deadlocked()), (2, 0));
    }

    fn the_offset_leads_to_the_data_unless_that_is_secret() {
        let (server, client) = pair();
        let _in_the_way = deliver(&client, &server, of_size(100));
        let caller = client.thread();
        caller.call(0, &Message::new().bytes(b"data"));
        let offset = server.receive().buffer - server.mapping.address;
        wait_of(&caller).has(&format!("offset={offset}"));
        for message in [Message::new().bytes(b"data").flags(TF_CLEAR_BUF), Message::new()] {
            let caller = client.thread();
            caller.call(0, &message);
            assert_eq!(wait_of(&caller).get("offset"), None);
        }
    }

    fn a_receiver_whose_child_keeps_its_device_open_is_said_to_have_exited() {
        let (server, client) = pair();
        let _child = server.fork();
        client.call(0, &Message::new());
        assert_eq!(wait_of(&client).get("to_state"), None);
        server.child.signal(libc::SIGKILL);
        wait_until(|| wait_of(&client).get("to_state") == Some("exited"));
        let late = process();
        wait_until(|| late.thread().transact(&[Call(0, &Message::new())]) == [DeadReply]);
        Record::all_in("failures").pop().unwrap().has("detail=no-mapping to_state=exited");
    }

    fn a_missed_free_holds_up_the_nodes_oneway_calls() {
        let (server, client) = pair();
        rename(&server, c"server");
        rename(&client, c"client");
        let forgotten = deliver(&client, &server, Message::new().code(7));
        wait_of(&client).has("kind=oneway state=unfreed waiting=0");
        std::thread::sleep(Duration::from_millis(50));
        (8..=10).for_each(|code| client.post(0, &Message::oneway().code(code)));
        server.is_idle();

        let (from, to, name) = (client.pid(), server.pid(), context_name());
        let line = format!(
            "kind=oneway id=# context={name} from_pid={from} from_tid={from} from_name=client \
             to_pid={to} to_name=server node=# code=7 age_ms=# state=unfreed waiting=3 \
             to_tid={to} handling_ms=# {}",
            mount_field()
        );
        assert_fits(&read_log("waits"), &[line]);
        assert!(wait_of(&client).number("age_ms") >= 50);
        server.free(&forgotten);
        wait_of(&client).has("code=8 state=queued waiting=2");
        assert_eq!((server.drain(), waits()), (vec![8, 9, 10], vec![]));
    }

    fn a_name_cannot_forge_a_field_or_a_line() {
        let (server, client) = pair();
        rename(&client, c"a b=1\nkind=x");
        rename(&server, c"\\\"',\x1b\xff");
        occupy(&client, 0, &server);
        let [record] = &waits()[..] else { panic!("{:?}", waits()) };
        record.has(r"from_name=a\x20b\x3d1\x0akind\x3dx to_name=\x5c\x22\x27\x2c\x1b\xff");
    }

    fn a_receiver_of_oneway_calls_is_said_to_be_frozen_or_stopped() {
        let (server, client) = pair();
        for_each_halt(&server, &client, &[&Message::oneway(); 2], |state| {
            wait_of(&client).has(&format!("kind=oneway state=queued waiting=1 to_state={state}"));
            assert!(read_log("processes").contains(&format!(" state={state} ")));
        });
        wait_until(|| wait_of(&client).get("to_state").is_none());
    }

    fn the_end_of_a_chain_is_said_to_be_stopped() {
        let ((middle, last), first) = (holder_and_owner(), process());
        occupy(&first, 0, &middle);
        occupy(&middle, 1, &last);
        stop(&last);
        assert_eq!(wait_of(&first).has("end_state=stopped").get("to_state"), None);
        wait_of(&middle).has("to_state=stopped end_state=stopped");
    }

    fn a_receiver_that_answers_and_frees_nothing_is_listed() {
        const SIZE: usize = MAPPING_SIZE / 8;
        let (server, client) = pair();
        rename(&server, c"leaky");
        let leak = |size| {
            client.call(0, &of_size(size));
            let call = server.receive();
            assert_eq!(waits().len(), 1, "a call in hand is no leak");
            server.transact(&[Answer(&Message::new())]);
            client.free(&client.reply());
            call
        };
        leak(SIZE);
        assert_eq!(waits(), []);
        let call = leak(2 * SIZE);
        let line = format!(
            "kind=space context={} to_pid={} to_name=leaky state=unfreed mapping={MAPPING_SIZE} \
             unfreed_bytes={} unfreed_buffers=2 {}",
            context_name(),
            server.pid(),
            3 * SIZE,
            mount_field()
        );
        assert_fits(&read_log("waits"), &[line]);
        server.free(&call);
        assert_eq!(waits(), []);
    }
);
