// SPDX-License-Identifier: GPL-2.0

//! `urgent_first`: an urgent call overtakes others in the process's todo list, and raises the
//! priority of a handler that it has to wait for.

use crate::support::priority::{Priority::*, *};
use crate::support::{logs::Parameter, *};
use std::iter;

/// How often the first item of a todo list may be overtaken.
const MOST_OVERTAKES: usize = 8;

const URGENT: Priority = Normal(-10);
const BACKGROUND: Priority = Normal(19);

/// The code of the calls of a flood.
const FLOOD: u32 = 100;

/// A server whose handlers inherit any priority, and a client.
fn server_and_client() -> (Process, Process) {
    differs_from_c("takes calls in the order of their arrival");
    (server_at(Normal(0), NO_MINIMUM.as_minimum() | NODE_INHERIT_RT), process())
}

/// Has a new thread of `client` send a message at this priority.
fn send(client: &Process, priority: Priority, handle: u32, message: Message) -> Thread {
    let caller = client.thread();
    priority.give_to(caller.tid());
    caller.call(handle, &message);
    caller
}

fn call_at(client: &Process, priority: Priority, code: u32) -> Thread {
    send(client, priority, 0, Message::new().code(code))
}

/// Frees the call, and answers it unless it is oneway. Returns its code.
fn finish(server: &Thread, call: &TransactionData) -> u32 {
    match call.flags & TF_ONE_WAY {
        0 => server.answer(call, &Message::new()),
        _ => server.free(call),
    }
    call.code
}

/// Handles calls until there are none, and returns their codes.
fn serve_all(server: &Thread) -> Vec<u32> {
    let reads = iter::repeat_with(|| server.read()).take_while(|work| !work.is_empty());
    reads.map(|work| finish(server, &only_call(work))).collect()
}

/// Sends a call at each priority, with its index as the code, and returns the order of their service.
fn order_of(server: &Thread, client: &Process, priorities: &[Priority]) -> Vec<u32> {
    for (code, &priority) in (0..).zip(priorities) {
        call_at(client, priority, code);
    }
    serve_all(server)
}

/// Keeps an urgent call queued until the server has read `count` other items. Returns each of
/// those, with the number of the read that gave it, counted from 1.
fn flood(server: &Thread, client: &Process, count: usize) -> Vec<(usize, Return)> {
    let (flooder, mut others) = (call_at(client, URGENT, FLOOD), Vec::new());
    for read in 1.. {
        let work = server.read();
        match work[..] {
            [Transaction(call)] if call.code == FLOOD => {
                server.answer(&call, &Message::new());
                flooder.free(&flooder.reply());
                flooder.call(0, &Message::new().code(FLOOD));
            }
            [Transaction(call)] => {
                finish(server, &call);
                others.push((read, Transaction(call)));
            }
            [other] => others.push((read, other)),
            _ => panic!("{work:?}"),
        }
        assert!(read <= (MOST_OVERTAKES + 1) * count, "after {read} reads: {others:?}");
        if others.len() == count {
            break;
        }
    }
    others
}

/// Has `handler` take a call at this priority.
fn occupy(handler: &Thread, client: &Process, priority: Priority) -> TransactionData {
    call_at(client, priority, 0);
    let call = handler.receive();
    assert_eq!(Priority::of(handler.tid()), priority);
    call
}

/// An urgent call with this time-out raises the only handler, which replies after `meanwhile`.
fn restores_after(timeout: i64, meanwhile: impl Fn(&Process, &Thread)) {
    for (own, urgent) in [(Normal(2), URGENT), (Batch(2), Fifo(5)), (RoundRobin(3), Fifo(5))] {
        differs_from_c("leaves a handler at its own caller's priority");
        let server = server_at(own, NO_MINIMUM.as_minimum() | NODE_INHERIT_RT);
        let (client, urgent_client) = (process(), process());
        customize(&server, own, false);
        let before = settings(&server);
        let call = occupy(&server, &client, BACKGROUND);
        let caller = urgent_client.thread();
        urgent.give_to(caller.tid());
        caller.set_call_timeout(timeout).unwrap();
        caller.call(0, &Message::new());
        assert_eq!(Priority::of(server.tid()), urgent);

        meanwhile(&urgent_client, &caller);
        server.write(&[FreeBuffer(call.buffer), Answer(&Message::new())]);
        assert_eq!(settings(&server), before, "{own:?} after {urgent:?}");
    }
}

tests!(
    fn calls_are_taken_by_priority_and_equal_ones_in_the_order_of_their_arrival() {
        let (server, client) = server_and_client();
        let priorities = [Normal(19), Normal(0), URGENT, Normal(19), Fifo(5), URGENT, Normal(0)];
        assert_eq!(order_of(&server, &client, &priorities), [4, 2, 5, 1, 6, 0, 3]);
    }

    fn real_time_counts_as_nice_0_if_the_handler_would_not_inherit_it() {
        differs_from_c("takes calls in the order of their arrival");
        let (server, client) = (server_at(Normal(0), NO_MINIMUM.as_minimum()), process());
        let priorities = [Normal(1), Normal(0), Fifo(50), Normal(-1)];
        assert_eq!(order_of(&server, &client, &priorities), [3, 1, 2, 0]);
    }

    fn a_call_counts_at_the_minimum_priority_of_its_node() {
        let (client, server) = (server_and_client().0, process());
        let [plain, raised] = [(1, NO_MINIMUM), (2, URGENT)]
            .map(|(number, minimum)| publish(&server, node(number), minimum.as_minimum(), &client));
        send(&client, Normal(-5), plain, Message::new().code(0));
        send(&client, BACKGROUND, raised, Message::new().code(1));
        assert_eq!(serve_all(&server), [1, 0]);
    }

    /// The C driver passes this too.
    fn with_equal_priorities_all_work_comes_in_the_order_of_its_arrival() {
        let (server, client) = holder_and_owner();
        let owner = process();
        let (handle, watcher) = (publish(&owner, NODE, 0, &server), process());
        let watched = look_up(&watcher, &server, handle);
        server.write(&[RequestDeath(handle, COOKIE)]);
        call_at(&client, Normal(0), 0);
        client.post(0, &Message::oneway().code(1));
        kill_owner(owner, &watcher, watched);
        wait_until(|| {
            logs::read_log(&format!("proc/{}", server.pid())).contains("has dead binder")
        });
        call_at(&client, Normal(0), 2);

        assert_eq!([(); 2].map(|()| finish(&server, &server.receive())), [0, 1]);
        server.reads(&[DeadBinder(COOKIE)]);
        assert_eq!(serve_all(&server), [2]);
    }

    fn the_oneway_calls_of_a_node_keep_their_order() {
        let (server, client) = server_and_client();
        for (code, priority) in (0..).zip([BACKGROUND, Fifo(5), Normal(0), URGENT]) {
            send(&client, priority, 0, Message::oneway().code(code));
        }
        call_at(&client, URGENT, 9);
        assert_eq!(serve_all(&server), [9, 0, 1, 2, 3]);
    }

    fn no_call_overtakes_the_br_acquire_of_its_node() {
        let (holder, owner) = server_and_client();
        let sender = owner.thread();
        sender.call(0, &Message::oneway().object(Object::Binder(NODE, NO_MINIMUM.as_minimum())));
        sender.thread_exit().unwrap();
        holder.receive();
        send(&holder, URGENT, 1, Message::new());
        let work = owner.read();
        assert!(
            matches!(work[..], [FirstWeak(NODE), FirstStrong(NODE), Transaction(_)]),
            "{work:?}"
        );
    }

    fn br_release_waits_for_a_call_that_was_overtaken() {
        let (holder, owner) = server_and_client();
        let handle = publish(&owner, NODE, NO_MINIMUM.as_minimum(), &holder);
        send(&holder, BACKGROUND, handle, Message::new().code(0));
        send(&holder, URGENT, handle, Message::new().code(1));
        holder.write(&[Release(handle)]);
        assert_eq!(finish(&owner, &owner.receive()), 1);
        let overtaken = owner.receive();
        owner.write(&[FreeBuffer(overtaken.buffer), Answer(&Message::new())]);
        owner.awaits(&[Complete, LastStrong(NODE), LastWeak(NODE)]);
    }

    fn a_flood_overtakes_a_background_call_8_times() {
        let (server, client) = server_and_client();
        call_at(&client, BACKGROUND, 0);
        assert_eq!(flood(&server, &client, 1)[0].0, MOST_OVERTAKES + 1);
    }

    fn a_flood_overtakes_a_oneway_call_8_times() {
        let (server, client) = server_and_client();
        client.post(0, &Message::oneway());
        assert_eq!(flood(&server, &client, 1)[0].0, MOST_OVERTAKES + 1);
    }

    fn a_flood_overtakes_a_death_notification_8_times() {
        let ((server, client), owner) = (server_and_client(), process());
        let handle = publish(&owner, NODE, 0, &server);
        kill_owner(owner, &server, handle);
        server.thread().write(&[RequestDeath(handle, COOKIE)]);
        assert_eq!(flood(&server, &client, 1), [(MOST_OVERTAKES + 1, DeadBinder(COOKIE))]);
    }

    fn under_a_flood_an_item_with_n_before_it_is_read_within_9_times_n_plus_1_reads() {
        let (server, client) = server_and_client();
        client.post(0, &Message::oneway().code(0));
        for code in 1..5 {
            call_at(&client, BACKGROUND, code);
        }
        for (before, (read, work)) in flood(&server, &client, 5).into_iter().enumerate() {
            assert!(matches!(work, Transaction(call) if call.code as usize == before), "{work:?}");
            assert!(read <= (MOST_OVERTAKES + 1) * (before + 1), "item {before} in read {read}");
        }
    }

    fn a_handler_inherits_from_a_queued_call_until_it_replies() {
        restores_after(0, |_, _| {});
    }

    fn a_handler_gets_its_own_back_if_the_urgent_caller_exits() {
        restores_after(0, |_, caller| caller.thread_exit().unwrap());
    }

    fn a_handler_gets_its_own_back_if_the_urgent_caller_dies() {
        restores_after(0, |client, _| {
            let threads = || counts::Counts::read().of("thread");
            let (before, log) = (threads(), format!("{}/proc/{}", logs::DEBUGFS, client.pid()));
            client.child.signal(libc::SIGKILL);
            wait_until(|| threads() < before && !std::path::Path::new(&log).exists());
        });
    }

    fn a_handler_gets_its_own_back_if_the_urgent_caller_times_out() {
        restores_after(1, |_, caller| caller.reads(&[Complete, FailedReply]));
    }

    fn one_handler_of_lower_priority_inherits() {
        let (server, client) = server_and_client();
        // These loopers do not wait, so each of these calls is queued. The urgent ones come first,
        // because they would raise a handler too.
        let pool = [Normal(-15), URGENT, BACKGROUND, BACKGROUND].map(|priority| {
            let handler = looper(&server);
            (occupy(&handler, &client, priority), handler)
        });
        let priorities = || pool.each_ref().map(|(_, handler)| Priority::of(handler.tid()));
        call_at(&client, URGENT, 1);
        let raised = priorities();
        let one_raised = [[URGENT, BACKGROUND], [BACKGROUND, URGENT]];
        assert!(one_raised.contains(&[raised[2], raised[3]]), "{raised:?}");
        assert_eq!([raised[0], raised[1]], [Normal(-15), URGENT]);

        call_at(&client, URGENT, 2);
        assert_eq!(priorities(), [Normal(-15), URGENT, URGENT, URGENT]);
        for (call, handler) in &pool {
            handler.write(&[FreeBuffer(call.buffer), Answer(&Message::new())]);
        }
        assert_eq!(priorities(), [Normal(0); 4]);
    }

    fn no_handler_inherits_while_a_thread_is_free() {
        let (server, client) = server_and_client();
        let free = looper(&server);
        occupy(&server, &client, BACKGROUND);
        block(&free);
        let waiting = free.block(&[]);
        call_at(&client, URGENT, 1);
        assert_eq!(only_call(waiting.finish().work()).code, 1);
        assert_eq!(Priority::of(server.tid()), BACKGROUND);
    }

    fn no_handler_inherits_from_a_oneway_call_or_a_less_urgent_one() {
        let (server, client) = server_and_client();
        occupy(&server, &client, Normal(5));
        send(&client, URGENT, 0, Message::oneway());
        call_at(&client, Normal(6), 1);
        assert_eq!(Priority::of(server.tid()), Normal(5));
    }

    fn the_handlers_limits_cap_what_it_inherits_from_a_queued_call() {
        differs_from_c("leaves a handler at its own caller's priority");
        let cases = [(URGENT, 0, Normal(-5)), (Fifo(50), 0, Normal(-5)), (Fifo(50), 10, Fifo(10))];
        let client = process();
        for (urgent, real_time_limit, capped) in cases {
            let server = unprivileged_server(25, real_time_limit);
            let call = occupy(&server, &client, BACKGROUND);
            call_at(&client, urgent, 1);
            assert_eq!(Priority::of(server.tid()), capped);
            server.write(&[FreeBuffer(call.buffer), Answer(&Message::new())]);
            assert_eq!(Priority::of(server.tid()), Normal(0));
        }
    }

    fn the_parameter_turns_it_off_and_on_again() {
        let (parameter, (server, client)) = (Parameter::named("urgent_first"), server_and_client());
        assert_eq!(parameter.text(), "Y");
        parameter.try_set("N").unwrap();
        let call = occupy(&server, &client, BACKGROUND);
        call_at(&client, BACKGROUND, 1);
        call_at(&client, URGENT, 2);
        assert_eq!(Priority::of(server.tid()), BACKGROUND);
        finish(&server, &call);
        assert_eq!(serve_all(&server), [1, 2]);

        parameter.try_set("Y").unwrap();
        assert_eq!(order_of(&server, &client, &[BACKGROUND, URGENT]), [1, 0]);
    }
);
