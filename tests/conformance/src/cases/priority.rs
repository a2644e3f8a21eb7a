// SPDX-License-Identifier: GPL-2.0

//! Priority inheritance, by the rules of Android's kernels.

use crate::support::priority::{Priority::*, *};
use crate::support::*;

/// Takes away its privileges, and leaves it no way to become more urgent.
fn confine(thread: &Thread) {
    set_limit(thread, libc::RLIMIT_NICE, 0);
    set_limit(thread, libc::RLIMIT_RTPRIO, 0);
    set_euid(thread, 1000);
}

fn android_only() {
    if !is_androids() {
        differs_from_c("knows only nice values, and minimum priorities from 0 up");
    }
}

/// For each pair, a caller of the first priority is served at the second, and the server then
/// returns to its own.
#[track_caller]
fn serves(server: &Process, cases: &[(Priority, Priority)]) {
    let (client, own) = (process(), Priority::of(server.tid()));
    for &(caller, expected) in cases {
        caller.give_to(client.tid());
        client.call(0, &Message::new());
        Normal(0).give_to(client.tid());
        let call = server.receive();
        assert_eq!(Priority::of(server.tid()), expected, "for a caller at {caller:?}");
        server.write(&[FreeBuffer(call.buffer), Answer(&Message::new())]);
        assert_eq!(Priority::of(server.tid()), own, "after a caller at {caller:?}");
        server.reads(&[Complete]);
        client.reply();
    }
}

const NESTED_CALLS: i32 = 100;

fn nested_priority(round: i32) -> Priority {
    Normal(round * 7 % 30 - 15)
}

/// Takes one call, and calls back again and again before it answers.
fn call_back_repeatedly(device: Device) {
    let outer = traffic::next_call(device);
    for round in 0..NESTED_CALLS {
        nested_priority(round).give_to(0);
        traffic::call(device, 1, &Message::new()).unwrap();
    }
    traffic::echo(device, &outer);
}

fn serve_call_backs(device: Device) {
    device.call(0, &Message::new());
    for round in 0..NESTED_CALLS {
        let call = traffic::next_call(device);
        assert_eq!(Priority::of(0), nested_priority(round), "in call {round}");
        traffic::echo(device, &call);
    }
    traffic::until(device, &[], |work| matches!(work, Reply(_)).then_some(()));
}

tests!(
    fn the_server_takes_the_callers_nice_value() {
        serves(
            &server_at(Normal(2), NO_MINIMUM.as_minimum()),
            &[(Normal(-10), Normal(-10)), (Normal(10), Normal(10))],
        );
    }

    fn a_minimum_lifts_less_urgent_callers() {
        serves(
            &server_at(Normal(0), Normal(4).as_minimum()),
            &[(Normal(10), Normal(4)), (Normal(-3), Normal(-3))],
        );
    }

    fn a_minimum_is_signed_and_has_a_policy() {
        android_only();
        serves(
            &server_at(Normal(0), Normal(-8).as_minimum()),
            &[(Normal(0), Normal(-8)), (Normal(-9), Normal(-9))],
        );
        serves(
            &server_at(Normal(0), Batch(3).as_minimum()),
            &[(Normal(5), Batch(3)), (Normal(3), Normal(3))],
        );
        serves(
            &server_at(Normal(0), RoundRobin(7).as_minimum()),
            &[(Normal(-20), RoundRobin(7)), (Fifo(9), RoundRobin(7))],
        );
    }

    fn the_server_takes_the_callers_policy_if_the_node_allows() {
        android_only();
        let same =
            [Fifo(1), Fifo(99), RoundRobin(30), Batch(6)].map(|priority| (priority, priority));
        serves(&server_at(Normal(2), NO_MINIMUM.as_minimum() | NODE_INHERIT_RT), &same);
    }

    fn real_time_without_inherit_rt_is_nice_0() {
        android_only();
        serves(
            &server_at(Normal(5), NO_MINIMUM.as_minimum()),
            &[(Fifo(10), Normal(0)), (RoundRobin(10), Normal(0))],
        );
    }

    fn an_equal_minimum_wins_only_if_it_is_fifo() {
        android_only();
        let cases = [
            (RoundRobin(9), Fifo(10)),
            (RoundRobin(10), Fifo(10)),
            (RoundRobin(11), RoundRobin(11)),
        ];
        serves(&server_at(Normal(0), Fifo(10).as_minimum() | NODE_INHERIT_RT), &cases);
        serves(
            &server_at(Normal(0), RoundRobin(10).as_minimum() | NODE_INHERIT_RT),
            &[(Fifo(10), Fifo(10))],
        );
    }

    fn a_caller_of_another_policy_is_served_at_the_default() {
        android_only();
        serves(&server_at(Normal(3), NO_MINIMUM.as_minimum()), &[(Idle(0), Normal(3))]);
    }

    fn a_real_time_server_comes_down_to_its_caller_and_returns() {
        android_only();
        serves(&server_at(Fifo(5), NO_MINIMUM.as_minimum()), &[(Normal(4), Normal(4))]);
    }

    fn a_oneway_call_runs_at_the_default_or_the_minimum_until_the_next_wait() {
        for (minimum, expected) in [(NO_MINIMUM, Normal(6)), (Normal(2), Normal(2))] {
            let (server, client) = (server_at(Normal(6), minimum.as_minimum()), process());
            Normal(-10).give_to(client.tid());
            deliver(&client, &server, Message::new());
            assert_eq!(Priority::of(server.tid()), expected);
            server.is_idle();
            assert_eq!(Priority::of(server.tid()), Normal(6));
        }
    }

    fn a_thread_waits_at_the_priority_of_the_opener() {
        let server = server_at(Normal(6), 0);
        let thread = looper(&server);
        Normal(-4).give_to(thread.tid());
        block(&server);
        drop(thread.block(&[]));
        assert_eq!(Priority::of(thread.tid()), Normal(6));
    }

    fn a_reply_leaves_the_callers_priority_alone() {
        let (server, client) = pair();
        Normal(7).give_to(client.tid());
        client.call(0, &Message::new());
        let call = server.receive();
        Normal(-7).give_to(server.tid());
        server.answer(&call, &Message::new());
        client.reply();
        assert_eq!(Priority::of(client.tid()), Normal(7));
    }

    fn a_failed_reply_restores_too() {
        let (server, client) = pair();
        Normal(-9).give_to(client.tid());
        client.call(0, &Message::new());
        server.receive();
        server.write(&[Answer(&Message::new().object(Object::Handle(9)))]);
        assert_eq!(Priority::of(server.tid()), Normal(0));
    }

    fn rlimit_nice_caps_an_unprivileged_server() {
        serves(&unprivileged_server(25, 0), &[(Normal(-10), Normal(-5)), (Normal(-2), Normal(-2))]);
    }

    fn rlimit_rtprio_caps_an_unprivileged_server() {
        android_only();
        serves(
            &unprivileged_server(25, 10),
            &[(Fifo(50), Fifo(10)), (RoundRobin(3), RoundRobin(3))],
        );
        serves(&unprivileged_server(25, 0), &[(Fifo(50), Normal(-5))]);
        serves(&unprivileged_server(0, 0), &[(Fifo(50), Normal(0)), (Normal(-10), Normal(0))]);
    }

    fn an_inherited_policy_is_reset_on_fork() {
        android_only();
        let (server, client) = (server_at(Normal(0), Fifo(5).as_minimum()), process());
        client.call(0, &Message::new());
        server.receive();
        assert_eq!(policy_of(server.tid()), libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK);
        assert_eq!(Priority::of(server.fork().tid()), Normal(0));
    }

    fn the_server_is_raised_before_it_runs() {
        android_only();
        let (server, client) = (server_at(Normal(0), Normal(-10).as_minimum()), process());
        let tid = server.tid();
        // On one CPU, the server cannot run until the real-time caller sleeps.
        [tid, client.tid()].into_iter().for_each(pin_to_first_cpu);
        Fifo(50).give_to(client.tid());
        block(&server);
        let waiting = server.block(&[]);
        let seen = client.run(move |device| {
            device.call(0, &Message::new());
            Priority::of(tid)
        });
        assert_eq!(seen, Normal(-10));
        only_call(waiting.finish().work());
    }

    /// Invariant 41: A thread's priority returns to its earlier value after nested calls.
    fn back_to_back_nested_calls_each_have_their_priority_and_restore() {
        differs_from_android("may restore a priority over that of the next call");
        let (server, client) = pair();
        publish(&client, NODE, NO_MINIMUM.as_minimum(), &server);
        Normal(3).give_to(client.tid());
        block(&server);
        block(&client);
        let calling_back = server.start(call_back_repeatedly);
        client.run(serve_call_backs);
        calling_back.finish();
        assert_eq!([&server, &client].map(|side| Priority::of(side.tid())), [Normal(0), Normal(3)]);
    }

    fn the_openers_priority_is_capped_for_a_process_that_was_given_the_fd() {
        differs_from_android("does not cap the opener's priority");
        let server = server_at(Normal(-10), 0);
        let child = server.fork();
        Normal(5).give_to(child.tid());
        set_limit(&child, libc::RLIMIT_NICE, 18);
        set_euid(&child, 1000);
        child.transact(&[EnterLooper]);
        assert_eq!(Priority::of(child.tid()), Normal(2));
    }

    fn an_idle_opener_stays_idle() {
        differs_from_android("makes it nice 0");
        for is_confined in [true, false] {
            let server = server_at(Idle(19), 0);
            if is_confined {
                confine(&server);
            }
            server.is_idle();
            assert_eq!(Priority::of(server.tid()), Idle(19));
        }
    }

    fn waiting_does_not_undo_a_renice() {
        differs_from_android("undoes it");
        for (opener, demoted) in
            [(Normal(0), Normal(19)), (Normal(0), Idle(0)), (Fifo(9), Normal(0))]
        {
            let server = server_at(opener, 0);
            confine(&server);
            demoted.give_to(server.tid());
            server.is_idle();
            assert_eq!(Priority::of(server.tid()), demoted, "opened at {opener:?}");
        }
    }

    fn a_reply_does_not_undo_a_renice() {
        differs_from_android("undoes it");
        for caller in [Normal(0), Normal(-5), Fifo(5)] {
            let (server, client) = (unprivileged_server(25, 5), process());
            caller.give_to(client.tid());
            client.call(0, &Message::new());
            let call = server.receive();
            set_limit(&server, libc::RLIMIT_NICE, 0);
            // SAFETY: Takes no pointer.
            check(unsafe { libc::setpriority(libc::PRIO_PROCESS, server.tid() as _, 19) }).unwrap();
            server.answer(&call, &Message::new());
            assert_eq!(Priority::of(server.tid()), Normal(19), "after a caller at {caller:?}");
        }
    }

    fn rlimit_rtprio_alone_does_not_lift_an_idle_thread() {
        differs_from_android("lets it inherit real time");
        let server = server_at(Idle(0), Fifo(5).as_minimum());
        set_limit(&server, libc::RLIMIT_RTPRIO, 5);
        set_limit(&server, libc::RLIMIT_NICE, 0);
        set_euid(&server, 1000);
        serves(&server, &[(Normal(0), Idle(0))]);
    }

    fn a_thread_gets_back_more_than_its_limits_allow_if_it_had_it() {
        android_only();
        let (server, client) = (server_at(Normal(-10), Normal(-15).as_minimum()), process());
        set_limit(&server, libc::RLIMIT_NICE, 25);
        set_euid(&server, 1000);
        serves(&server, &[(Normal(0), Normal(-5))]);
        deliver(&client, &server, Message::new());
        server.is_idle();
        assert_eq!(Priority::of(server.tid()), Normal(-10));
    }

    fn inheritance_leaves_every_setting_as_it_was() {
        differs_from_c("does not give a real-time thread its nice value back");
        let owns = [Normal(2), Batch(2), Idle(2), Fifo(4), RoundRobin(4)];
        for (own, resets_on_fork) in owns.into_iter().flat_map(|own| [(own, false), (own, true)]) {
            let (server, client) =
                (server_at(own, NO_MINIMUM.as_minimum() | NODE_INHERIT_RT), process());
            customize(&server, own, resets_on_fork);
            let before = settings(&server);
            for caller in [Normal(-3), Batch(0), Fifo(9), RoundRobin(1)] {
                caller.give_to(client.tid());
                round_trip(&client, 0, &server);
                assert_eq!(settings(&server), before, "{own:?} after a caller at {caller:?}");
            }
        }
    }

    fn a_oneway_calls_priority_leaves_every_setting_as_it_was() {
        android_only();
        differs_from_android("leaves SCHED_RESET_ON_FORK set, and loses other settings");
        for (own, minimum) in [(Normal(2), Fifo(3)), (Normal(2), Batch(0)), (Fifo(2), Fifo(3))] {
            let (server, client) = (server_at(own, minimum.as_minimum()), process());
            customize(&server, own, false);
            let before = settings(&server);
            deliver(&client, &server, Message::new());
            assert_eq!(Priority::of(server.tid()), minimum);
            server.is_idle();
            assert_eq!(settings(&server), before, "{own:?} after {minimum:?}");
        }
    }

    fn each_nested_inheritance_leaves_every_setting_as_it_was() {
        android_only();
        differs_from_android("leaves SCHED_RESET_ON_FORK set, and loses other settings");
        let flags = NO_MINIMUM.as_minimum() | NODE_INHERIT_RT;
        for order in orders(&[Normal(2), Batch(-4), Fifo(6)]) {
            let [own, outer, inner] = order[..] else { unreachable!() };
            let (server, client) = (server_at(own, flags), process());
            assert_eq!(publish(&client, NODE, flags, &server), 1);
            customize(&server, own, false);
            let at_first = settings(&server);
            outer.give_to(client.tid());
            client.call(0, &Message::new());
            let first = server.receive();
            let in_between = settings(&server);

            server.call(1, &Message::new());
            let call_back = client.receive_nested();
            inner.give_to(client.tid());
            client.call(0, &Message::new());
            let second = server.receive_nested();
            assert_eq!(Priority::of(server.tid()), inner);
            server.answer(&second, &Message::new());
            assert_eq!(settings(&server), in_between, "{order:?}");

            client.reply();
            client.answer(&call_back, &Message::new());
            assert!(matches!(server.read()[..], [Reply(_)]));
            server.answer(&first, &Message::new());
            assert_eq!(settings(&server), at_first, "{order:?}");
        }
    }

    fn a_server_can_still_set_its_own_policy_after_inheriting() {
        differs_from_android("leaves SCHED_RESET_ON_FORK set");
        let (server, client) = (unprivileged_server(40, 0), process());
        Batch(0).give_to(client.tid());
        round_trip(&client, 0, &server);
        server.run(|_| Batch(1).give_to(0));
    }

    fn a_thread_that_leaves_in_a_call_gets_its_own_priority_back() {
        differs_from_c("leaves the thread at its caller's nice value");
        for caller in [Normal(-8), Fifo(3)] {
            let server = server_at(Normal(1), NO_MINIMUM.as_minimum() | NODE_INHERIT_RT);
            let (client, before) = (process(), settings(&server));
            caller.give_to(client.tid());
            client.call(0, &Message::new());
            server.receive();
            server.thread_exit().unwrap();
            assert_eq!(settings(&server), before, "after BINDER_THREAD_EXIT");
            assert_eq!(client.read(), [Complete, DeadReply]);

            server.write(&[EnterLooper]);
            client.call(0, &Message::new());
            server.receive();
            unmap(&server, server.mapping).unwrap();
            close(&server, server.device.0);
            wait_until(|| settings(&server) == before);
        }
    }
);
