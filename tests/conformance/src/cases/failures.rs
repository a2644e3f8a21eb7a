// SPDX-License-Identifier: GPL-2.0

//! `failures`: why a call failed. `tests/guest/selinux.sh` has the refusals by security.

use crate::support::{halting::*, logs::*, *};

const KIB: usize = 1024;

#[track_caller]
fn last_failure() -> Record {
    Record::all_in("failures").pop().expect("a record")
}

/// Sends a call that fails at once, and returns its record.
#[track_caller]
fn refusal(client: &Thread, command: Command<'_>) -> Record {
    assert!(matches!(client.transact(&[command])[..], [FailedReply | DeadReply | FrozenReply]));
    let (error, record) = (client.extended_error().unwrap(), last_failure());
    record.has(&format!("id={} from_tid={} errno={}", error.id, client.tid(), -error.param));
    record
}

fn holder(rank: u32, process: &Process, bytes: usize, buffers: u32) -> String {
    let key = format!("holder{rank}");
    format!("{key}_pid={} {key}_bytes={bytes} {key}_buffers={buffers}", process.pid())
}

tests!(
    /// The sizes are those of Android's `TransactionTooLargeException`.
    fn a_call_larger_than_libbinders_whole_mapping() {
        let mapping = (1 << 20) - 2 * page_size();
        let (server, client) = (make_manager(process_with(mapping_of(mapping)), 0), process());
        rename(&server, c"system server");
        rename(&client, c"app");
        let record = refusal(&client, Call(0, &of_size(1_056_768).code(3)));
        let (from, to, name) = (client.pid(), server.pid(), context_name());
        let line = format!(
            "time=#.# id=# kind=call context={name} from_pid={from} from_tid={from} from_name=app \
             to_pid={to} to_tid=0 to_name=system\\x20server node=# code=3 size=1056768 \
             result=BR_FAILED_REPLY errno={ENOSPC} cause=too-large detail=larger-than-mapping \
             needed=1056768 mapping={mapping} largest_gap={mapping} oneway_free={} {} head=%",
            mapping / 2,
            mount_field()
        );
        assert_fits(&record.0, &[line]);
        let mount = Binderfs::mount("stats=global").unwrap();
        let in_binderfs = std::fs::read_to_string(mount.path("binder_logs/failures")).unwrap();
        assert_eq!(in_binderfs, read_log("failures"));
    }

    fn a_full_mapping_names_the_three_who_hold_most() {
        let (server, client) = pair();
        let senders = [(); 4].map(|()| process());
        rename(&senders[2], c"hog");
        for (sender, kib) in [(0, 100), (1, 8), (2, 200), (2, 300), (3, 250)] {
            senders[sender].thread().call(0, &of_size(kib * KIB));
        }
        let record = refusal(&client, Call(0, &of_size(200 * KIB)));
        record.has(&format!("cause=mapping-full to_pid={} needed={}", server.pid(), 200 * KIB));
        record.has(&format!("largest_gap={} holder1_name=hog", 166 * KIB));
        record.has(&holder(1, &senders[2], 500 * KIB, 2));
        record.has(&holder(2, &senders[3], 250 * KIB, 1));
        record.has(&holder(3, &senders[0], 100 * KIB, 1));
        assert_eq!(record.get("holder4_pid"), None);
    }

    fn a_full_oneway_half_names_only_oneway_senders() {
        let (_server, client) = pair();
        let (flooder, caller) = (process(), process());
        caller.call(0, &of_size(300 * KIB));
        (0..2).for_each(|_| flooder.post(0, &of_size(250 * KIB).flags(TF_ONE_WAY)));
        let record = refusal(&client, Call(0, &of_size(16 * KIB).flags(TF_ONE_WAY)));
        record.has(&format!("kind=oneway cause=oneway-full oneway_free={}", 12 * KIB));
        record.has(&holder(1, &flooder, 500 * KIB, 2));
        assert_eq!(record.get("holder2_pid"), None);
    }

    fn a_reply_that_does_not_fit_is_put_down_to_the_replier() {
        let (server, client) = (manager(), process_with(mapping_of(64 * KIB)));
        client.call(0, &Message::new());
        server.answer(&server.receive(), &of_size(65 * KIB));
        client.reads(&[Complete, FailedReply]);
        let parties = format!("from_pid={} to_pid={1} to_tid={1}", server.pid(), client.pid());
        last_failure().has("kind=reply cause=too-large mapping=65536").has(&parties);
    }

    fn a_frozen_receiver_refuses_only_synchronous_calls() {
        let (server, client) = pair();
        client.freeze(server.pid(), true, 0).unwrap();
        let record = refusal(&client, Call(0, &Message::new()));
        record.has(&format!("to_pid={} result=BR_FROZEN_REPLY cause=frozen", server.pid()));
        assert_eq!(client.transact(&[Call(0, &Message::oneway())]), [PendingFrozen]);
        assert_eq!(last_failure(), record);
    }

    fn a_receiver_that_is_missing_unmapped_or_dead() {
        let (client, message) = (process(), Message::new());
        let dead = |detail| format!("result=BR_DEAD_REPLY cause=dead detail={detail}");
        refusal(&client, Call(0, &message)).has(&dead("no-context-manager")).has("to_pid=0");
        let unmapped = make_manager(process_with(mapping_of(0)), 0);
        refusal(&client, Call(0, &message)).has(&dead("no-mapping"));
        unmapped.kill();

        let (holder, owner) = holder_and_owner();
        rename(&owner, c"late");
        let parties = format!("to_pid={} to_name=late", owner.pid());
        kill_owner(owner, &holder, 1);
        refusal(&holder, Call(1, &message)).has(&dead("already-dead")).has(&parties);
    }

    fn a_receiver_that_dies_with_calls_in_hand_and_queued() {
        let (server, client) = pair();
        let (queued, pid) = (client.thread(), server.pid());
        client.call(0, &Message::new().code(1));
        server.receive();
        queued.call(0, &Message::new().code(2));
        server.kill();
        for (code, caller) in [(1, &*client), (2, &queued)] {
            caller.awaits(&[Complete, DeadReply]);
            let is_its = |record: &Record| record.number("from_tid") == caller.tid().into();
            let record = Record::all_in("failures").into_iter().rfind(is_its).expect("a record");
            record.has(&format!("to_pid={pid} code={code} cause=dead detail=died-meanwhile"));
        }
    }

    fn a_malformed_message_names_the_flaw_and_the_object() {
        let (_server, client) = pair();
        let good = || Message::new().object(Object::Fd(1)).object(Object::Binder(NODE, 0));
        let stranger = Object::Binder(Node { cookie: 1, ..NODE }, 0);
        let buffers = || hidl().buffer(&[0; 8], None);
        for (message, flaw, object) in [
            (good().object(Object::Handle(9)), "bad-handle", Some("2")),
            (good().object(Object::Fd(1)).object(Object::Fd(-1)), "bad-fd", Some("3")),
            (good().object(stranger), "bad-cookie", Some("2")),
            (Message::new().raw_object(&[0x55; 40]), "bad-object", Some("0")),
            (Message { offsets: vec![0, 0], ..good() }, "misplaced-object", Some("1")),
            (buffers().buffer(&[0; 8], Some(within(5, 0))), "bad-parent", Some("1")),
            (buffers().buffer(&[0; 8], Some(within(0, 8))), "bad-fixup", Some("1")),
            (Message { buffers_size: Some(0), ..buffers() }, "buffers-overflow", Some("0")),
            (Message { offsets_size: Some(12), ..good() }, "misaligned-size", None),
            (Message { data_size: Some(u64::MAX), ..good() }, "size-overflow", None),
            (Message { data_address: Some(BAD_ADDRESS), ..of_size(8) }, "unreadable-data", None),
        ] {
            let record = refusal(&client, Call(0, &message));
            record.has(&format!("cause=malformed detail={flaw}"));
            assert_eq!(record.get("object"), object, "{flaw}");
        }
    }

    fn a_bad_target_and_a_command_out_of_turn() {
        let ((server, client), message) = (pair(), Message::new());
        refusal(&client, Call(9, &message)).has("cause=bad-target detail=no-strong-handle");
        refusal(&server, Call(0, &message)).has("cause=bad-target detail=own-process");
        refusal(&server, Answer(&message)).has("cause=protocol detail=reply-without-call");
        client.write(&[Call(0, &message), Call(0, &message)]);
        last_failure().has("cause=protocol detail=call-while-waiting");
    }

    fn a_receiver_without_a_free_fd() {
        let (server, client) = pair();
        set_limit(&server, libc::RLIMIT_NOFILE, 0);
        client.call(0, &Message::new().object(Object::Fd(1)));
        server.is_idle();
        client.reads(&[Complete, FailedReply]);
        let parties = format!("from_pid={} to_pid={}", client.pid(), server.pid());
        last_failure().has("cause=receiver detail=no-free-fd size=24").has(&parties);
    }

    fn the_last_64_are_kept_in_order_and_successes_push_none_out() {
        let (server, client) = pair();
        (1..=70).for_each(|code| client.fails(Call(9, &Message::new().code(code)), EINVAL));
        round_trip(&client, 0, &server);
        let records = Record::all_in("failures");
        assert!(records.iter().map(|record| record.number("code")).eq(7..=70), "{records:?}");
        let times =
            records.iter().map(|record| record.get("time").unwrap().parse::<f64>().unwrap());
        assert!(times.is_sorted());
    }

    fn a_oneway_call_that_can_never_fit_is_too_large() {
        let mapping = (1 << 20) - 2 * page_size();
        let (server, client) = (make_manager(process_with(mapping_of(mapping)), 0), process());
        for size in [534_228, mapping / 2 + 1, mapping + 1] {
            let record = refusal(&client, Call(0, &of_size(size).flags(TF_ONE_WAY)));
            record.has(&format!("kind=oneway size={size} cause=too-large"));
        }
        deliver(&client, &server, of_size(mapping / 2));
        refusal(&client, Call(0, &Message::oneway())).has("cause=oneway-full");
    }

    fn a_reply_that_fails_names_the_node_and_the_code_that_were_called() {
        let (server, client) = pair();
        for reply in [of_size(1_800_000), Message::new().object(Object::Handle(9))] {
            client.call(0, &Message::new().code(77));
            let node = Record::all_in("waits")[0].number("node");
            server.answer(&server.receive(), &reply);
            client.reads(&[Complete, FailedReply]);
            last_failure().has(&format!("kind=reply node={node} code=77"));
        }
    }

    fn a_reply_that_its_caller_cannot_take_or_has_not_waited_for_names_them_too() {
        let ((server, client), leaver) = (pair(), process());
        leaver.call(0, &Message::new().code(78));
        let (node, call) = (Record::all_in("waits")[0].number("node"), server.receive());
        leaver.thread_exit().unwrap();
        server.transact(&[FreeBuffer(call.buffer), Answer(&Message::new())]);
        last_failure().has(&format!("kind=reply node={node} code=78 cause=dead"));

        set_limit(&client, libc::RLIMIT_NOFILE, 0);
        client.call(0, &Message::new().code(79).flags(TF_ACCEPT_FDS));
        server.answer(&server.receive(), &Message::new().object(Object::Fd(1)));
        client.read();
        last_failure().has(&format!("kind=reply node={node} code=79 detail=no-free-fd"));
    }

    fn a_receiver_whose_space_fills_is_said_to_be_frozen_or_stopped() {
        let (server, client) = pair();
        let message = of_size(300 * KIB).flags(TF_ONE_WAY);
        let record = || refusal(&client, Call(0, &message));
        for_each_halt(&server, &client, &[&message], |state| {
            record().has(&format!("cause=oneway-full to_state={state}"));
        });
        wait_until(|| record().get("to_state").is_none());
    }

    fn space_that_is_read_and_not_freed_is_said_to_be_unfreed() {
        let (server, client) = pair();
        let message = of_size(300 * KIB);
        let first = process();
        first.call(0, &message);
        let record = || refusal(&client, Call(0, &of_size(MAPPING_SIZE)));
        assert_eq!(record().get("unfreed_bytes"), None);
        server.receive();
        server.transact(&[Answer(&Message::new())]);
        for _ in 0..2 {
            client.call(0, &message);
            server.receive();
            server.transact(&[Answer(&Message::new())]);
            client.free(&client.reply());
        }
        let unfreed = format!("unfreed_bytes={} unfreed_buffers=3", 900 * KIB);
        refusal(&client, Call(0, &message)).has("cause=mapping-full").has(&unfreed);
    }

    fn a_flooder_that_has_exited_keeps_its_name() {
        let ((_server, victim), flooder) = (pair(), process());
        rename(&flooder, c"flooder");
        let message = of_size(250 * KIB).flags(TF_ONE_WAY);
        (0..2).for_each(|_| flooder.post(0, &message));
        let (held, file) = (holder(1, &flooder, 500 * KIB, 2), format!("proc {}\n", flooder.pid()));
        flooder.kill();
        wait_until(|| !read_log("state").contains(&file));
        refusal(&victim, Call(0, &message)).has(&held).has("holder1_name=flooder");
        Record::all_in("waits")[0].has("kind=oneway from_name=flooder");
    }

    /// The flooders take turns, from two threads each and with messages of many sizes.
    fn repeats_fold_into_one_record_and_push_none_out() {
        let ((_server, victim), flooders) = (pair(), [process(), process()]);
        let message = |kib| Message { data_size: Some(kib * KIB as u64), ..Message::oneway() };
        flooders[0].post(0, &of_size(500 * KIB).flags(TF_ONE_WAY));
        let victims = refusal(&victim, Call(0, &message(16)));
        assert_eq!(victims.get("count"), None);
        let threads = flooders.each_ref().map(|flooder| [flooder.thread(), flooder.thread()]);
        let first = refusal(&threads[0][0], Call(0, &message(16)));
        for round in 0..70 {
            for pair in &threads {
                pair[round % 2].fails(Call(0, &message(100 + round as u64)), ENOSPC);
            }
        }
        let [.., kept, one, other] = &Record::all_in("failures")[..] else { panic!() };
        assert_eq!(*kept, victims);
        one.has(&format!("count=71 first_time={}", first.get("time").unwrap()));
        other.has(&format!("count=70 from_tid={} size={}", threads[1][1].tid(), 169 * KIB));
    }

    fn space_in_calls_that_are_still_open_is_told_from_space_that_is_kept() {
        let (server, client) = pair();
        let message = of_size(300_000);
        let handlers = [(); 3].map(|()| looper(&server));
        for handler in &handlers {
            client.thread().call(0, &message);
            handler.receive();
        }
        let record = || refusal(&client, Call(0, &message));
        record().has("unfreed_bytes=900000 handling_bytes=900000 handling_buffers=3");
        handlers[0].transact(&[Answer(&Message::new())]);
        record().has("unfreed_bytes=900000 handling_bytes=600000 handling_buffers=2");
    }

    fn a_broadcast_that_fails_for_many_nodes_of_one_receiver_is_one_record() {
        let (holder, owner) = holder_and_owner();
        let node = |number: u64| Node { ptr: NODE.ptr + 8 * number, ..NODE };
        let handles = Vec::from_iter((1..=70).map(|it| publish(&owner, node(it), 0, &holder)));
        let earlier = refusal(&holder, Call(999, &Message::new()));
        holder.freeze(owner.pid(), true, 0).unwrap();
        let mut last = earlier.clone();
        for handle in handles {
            last = refusal(&holder, Call(handle, &Message::new()));
        }
        last.has("cause=frozen count=70 several_nodes=1");
        assert!(Record::all_in("failures").ends_with(&[earlier, last]));
    }

    fn a_fault_of_the_sender_is_kept_for_each_node() {
        let (holder, owner) = holder_and_owner();
        let other = publish(&owner, Node { ptr: NODE.ptr + 8, ..NODE }, 0, &holder);
        for handle in [1, other] {
            let record = refusal(&holder, Call(handle, &Message::new().object(Object::Handle(9))));
            assert_eq!(record.get("count"), None);
        }
    }

    fn a_receiver_that_dies_with_oneway_calls_unread_leaves_their_count() {
        let (server, client) = pair();
        let _read = deliver(&client, &server, Message::new());
        (5..8).for_each(|code| client.post(0, &Message::oneway().code(code).bytes(b"name")));
        let parties = format!("from_pid={} to_pid={}", client.pid(), server.pid());
        let is_its = |record: &Record| record.0.contains(&format!(" from_pid={} ", client.pid()));
        server.kill();
        wait_until(|| Record::all_in("failures").iter().any(is_its));
        last_failure()
            .has("kind=oneway code=5 cause=dead detail=died-unread unread=3")
            .has(&parties);
    }

    fn a_freeze_that_fails_names_the_transaction_in_its_way() {
        let ((server, client), freezer) = (pair(), process());
        rename(&client, c"client");
        rename(&freezer, c"freezer");
        let refused = |process: &Process, peer: &Process| {
            assert_eq!(freezer.freeze(process.pid(), true, 0), Err(Errno(libc::EAGAIN)));
            let record = last_failure();
            record.has("kind=freeze from_name=freezer result=EAGAIN errno=11 cause=busy");
            record.has(&format!("to_pid={} peer_pid={}", process.pid(), peer.pid()));
            record
        };
        client.post(0, &Message::oneway().code(4));
        refused(&server, &client).has("detail=unread-oneway code=4 peer_name=client");
        server.drain();

        client.call(0, &Message::new().code(5).bytes(b"name"));
        let id = format!("id={} code=5", client.extended_error().unwrap().id);
        refused(&client, &server).has("detail=outgoing-call").has(&id);
        refused(&server, &client).has("detail=incoming-call").has(&head_field(b"name"));
        let call = server.receive();
        refused(&server, &client).has("detail=incoming-call count=2").has(&id);
        server.answer(&call, &Message::new());
        refused(&client, &server).has("detail=unread-reply code=5");
    }

    fn a_failed_call_keeps_its_head_unless_that_is_secret() {
        let (server, client) = pair();
        let message = || Message::new().bytes(b"name");
        refusal(&client, Call(9, &message())).has(&head_field(b"name"));
        assert_eq!(refusal(&client, Call(9, &message().flags(TF_CLEAR_BUF))).get("head"), None);

        // The first call is being handled when its receiver dies, and the second is queued.
        let callers = [b"read", b"left"].map(|name| {
            let caller = client.thread();
            caller.call(0, &Message::new().code(name[0].into()).bytes(name));
            caller
        });
        server.receive();
        server.kill();
        callers.iter().for_each(|caller| caller.awaits(&[Complete, DeadReply]));
        let [.., read, left] = &Record::all_in("failures")[..] else { panic!() };
        read.has(&head_field(b"read"));
        left.has(&head_field(b"left"));
    }
);
