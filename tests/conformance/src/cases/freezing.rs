// SPDX-License-Identifier: GPL-2.0

//! `BINDER_FREEZE` and `BINDER_GET_FROZEN_INFO`.

use crate::support::{stall::Stall, *};

/// In `sync_recv`: a synchronous call was refused; a call is in flight.
const REFUSED: u32 = 1;
const IN_FLIGHT: u32 = 2;
const A_MINUTE: u32 = 60_000;

fn received(asker: &Thread, pid: i32) -> (u32, u32) {
    let status = asker.frozen_info(pid).unwrap();
    (status.sync_recv, status.async_recv)
}

fn start_freeze<'a>(freezer: &'a Thread, target: &Thread) -> Pending<'a, Result> {
    let pid = target.pid();
    let freezing = freezer.start(move |device| device.freeze(pid, true, A_MINUTE));
    assert!(freezing.sleeps());
    freezing
}

/// A server that is pid 1 in a namespace, a process beside it, and a client outside.
fn container(context: &Context) -> (Process, Thread, Process) {
    let server = make_manager(process_in(context, inside(libc::CLONE_NEWPID)), 0);
    let neighbour = server.fork();
    let neighbour = neighbour.using(neighbour.open(context.path(), 0).unwrap());
    (server, neighbour, process_in(context, Options::default()))
}

tests!(
    fn a_frozen_process_refuses_calls_until_it_thaws() {
        let (server, client) = pair();
        client.freeze(server.pid(), true, 0).unwrap();
        assert_eq!(client.transact(&[Call(0, &Message::new())]), [FrozenReply]);
        client.last_error_is(BR_FROZEN_REPLY, 0);
        server.is_idle();
        client.freeze(server.pid(), false, 0).unwrap();
        round_trip(&client, 0, &server);
    }

    fn oneway_calls_to_a_frozen_process_are_pending() {
        let (server, client) = pair();
        client.freeze(server.pid(), true, 0).unwrap();
        let (first, second) = (Message::oneway().code(1), Message::oneway().code(2));
        assert_eq!(client.transact(&[Call(0, &first), Call(0, &second)]), [PendingFrozen; 2]);
        client.freeze(server.pid(), false, 0).unwrap();
        assert_eq!(server.drain(), [1, 2]);
    }

    fn a_refused_call_leaves_no_reference_or_file() {
        let (server, client) = pair();
        let [reader, writer] = pipe(&client);
        client.freeze(server.pid(), true, 0).unwrap();
        let message = Message::new().object(Object::Binder(NODE, 0)).object(Object::Fd(writer));
        assert_eq!(client.transact(&[Call(0, &message)]), [FrozenReply]);
        close(&client, writer);
        assert!(is_at_eof(&client, reader) && !client.has_nodes());
    }

    fn the_status_tells_what_came_since_the_freeze() {
        let (server, client) = pair();
        client.freeze(server.pid(), true, 0).unwrap();
        assert_eq!(received(&client, server.pid()), (0, 0));
        client.transact(&[Call(0, &Message::new())]);
        assert_eq!(received(&client, server.pid()), (REFUSED, 0));
        client.transact(&[Call(0, &Message::oneway())]);
        assert_eq!(received(&client, server.pid()), (REFUSED | IN_FLIGHT, 1));
        client.freeze(server.pid(), false, 0).unwrap();
        assert_eq!(received(&client, server.pid()), (IN_FLIGHT, 0));
        server.receive();
        assert_eq!(received(&client, server.pid()), (0, 0));
    }

    fn a_pid_without_an_open_device_is_invalid() {
        let process = process();
        for pid in [0, -1, std::process::id() as i32, process.thread().tid()] {
            assert_eq!(process.freeze(pid, true, 0), Err(Errno(EINVAL)), "{pid}");
            assert_eq!(process.frozen_info(pid), Err(Errno(EINVAL)), "{pid}");
        }
    }

    fn a_freeze_covers_every_device_that_the_process_has_open() {
        let (server, client) = pair();
        let other = Context::at("/dev/hwbinder");
        let second = server.using(server.open(other.path(), 0).unwrap());
        second.map(MAPPING_SIZE).unwrap();
        second.set_context_manager().unwrap();
        client.freeze(server.pid(), true, 0).unwrap();
        assert_eq!(other.process().transact(&[Call(0, &Message::new())]), [FrozenReply]);
        assert_eq!(received(&client, server.pid()), (REFUSED, 0));
    }

    fn a_busy_server_is_not_frozen_when_the_time_runs_out() {
        let (server, client) = pair();
        let other = client.thread();
        client.call(0, &Message::new());
        assert_eq!(other.freeze(server.pid(), true, 0), Err(Errno(EAGAIN)));
        server.receive();
        assert_eq!(other.freeze(server.pid(), true, 20), Err(Errno(EAGAIN)));
        round_trip(&other, 0, &looper(&server));
    }

    fn a_freeze_refuses_new_calls_while_it_waits_for_the_last() {
        let (server, client) = pair();
        let (freezer, late) = (client.thread(), client.thread());
        client.call(0, &Message::new());
        let call = server.receive();
        let freezing = start_freeze(&freezer, &server);
        assert_eq!(late.transact(&[Call(0, &Message::new())]), [FrozenReply]);
        server.answer(&call, &Message::new());
        assert_eq!(freezing.finish(), Ok(()));
        client.reply();
    }

    fn a_signal_abandons_a_freeze() {
        let (server, client) = pair();
        client.post(0, &Message::oneway());
        let freezing = start_freeze(&client, &server);
        client.interrupt();
        assert_eq!(freezing.finish(), Err(Errno(EINTR)));
        client.post(0, &Message::oneway());
    }

    /// Invariant 24: A freeze succeeds only with no call in flight, and replies are never refused.
    fn a_waiting_caller_cannot_be_frozen_and_gets_its_reply() {
        let (server, client) = pair();
        client.call(0, &Message::new());
        let call = server.receive();
        assert_eq!(received(&server, client.pid()), (IN_FLIGHT, 0));
        assert_eq!(server.freeze(client.pid(), true, 0), Err(Errno(EAGAIN)));
        server.answer(&call, &Message::new());
        assert_eq!(server.freeze(client.pid(), true, 0), Err(Errno(EAGAIN)));
        client.reply();
        assert_eq!(server.freeze(client.pid(), true, 0), Ok(()));
        round_trip(&client, 0, &server);
    }

    /// Invariant 27: A sender does not touch a transaction after queueing it.
    fn pending_calls_are_reported_while_the_target_consumes_them() {
        let (server, client) = pair();
        let mut listener = netlink::Listener::join();
        traffic::echo_forever(&server);
        for _ in 0..20 {
            wait_until(|| client.freeze(server.pid(), true, A_MINUTE).is_ok());
            assert_eq!(client.transact(&[Call(0, &Message::oneway()); 4]), [PendingFrozen; 4]);
            client.freeze(server.pid(), false, 0).unwrap();
            assert_eq!([(); 4].map(|()| listener.next_error()), [BR_TRANSACTION_PENDING_FROZEN; 4]);
        }
    }

    fn pids_are_those_of_the_callers_namespace() {
        differs_from_c("compares with host pids");
        let other_context = Context::at("/dev/hwbinder");
        let (frozen, freezer, frozen_client) = container(context());
        let (running, bystander, running_client) = container(&other_context);
        assert_eq!([&frozen, &running].map(|server| server.run(|_| std::process::id())), [1, 1]);

        freezer.freeze(1, true, 0).unwrap();
        assert_eq!(frozen_client.transact(&[Call(0, &Message::new())]), [FrozenReply]);
        round_trip(&running_client, 0, &running);
        assert_eq!((received(&freezer, 1), received(&bystander, 1)), ((REFUSED, 0), (0, 0)));
        assert_eq!(freezer.freeze(running.pid(), true, 0), Err(Errno(EINVAL)));
        assert_eq!(freezer.frozen_info(frozen.pid()), Err(Errno(EINVAL)));

        frozen_client.freeze(frozen.pid(), false, 0).unwrap();
        round_trip(&frozen_client, 0, &frozen);
    }

    fn opens_are_frozen_newest_first_up_to_one_that_is_busy() {
        for (busy, expected) in [(0, [Complete, PendingFrozen]), (1, [Complete, Complete])] {
            let (holder, oldest) = holder_and_owner();
            let newest = open_again(&oldest);
            let handles = [1, publish(&newest, NODE, 0, &holder)];
            holder.post(handles[busy], &Message::oneway());
            assert_eq!(holder.freeze(oldest.pid(), true, 0), Err(Errno(EAGAIN)));
            let answers =
                handles.map(|handle| holder.transact(&[Call(handle, &Message::oneway())]));
            assert_eq!(answers.concat(), expected, "open {busy} is busy");
        }
    }

    fn a_caller_that_is_still_copying_can_be_frozen() {
        let (server, client) = pair();
        let stall = Stall::within(&client);
        let message = Message { data_address: Some(stall.address), ..of_size(64) };
        let calling = client.start_exchange(&[Call(0, &message)], 0);
        stall.wait_for_reader();
        assert_eq!(received(&server, client.pid()), (0, 0));
        assert_eq!(server.freeze(client.pid(), true, 0), Ok(()));
        stall.release();
        assert_eq!(calling.finish().result, Ok(()));
        assert_eq!(received(&server, client.pid()), (IN_FLIGHT, 0));
        server.answer(&server.receive(), &Message::new());
        client.reply();
    }
);
