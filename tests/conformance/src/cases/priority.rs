// SPDX-License-Identifier: GPL-2.0

//! Priority inheritance, by the rules of Android's kernels.

use crate::support::*;
use Priority::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Priority {
    Normal(i32),
    Batch(i32),
    Fifo(i32),
    RoundRobin(i32),
    Idle,
}

/// A floor that never applies.
const NO_FLOOR: Priority = Normal(19);

impl Priority {
    /// Of a thread; 0 is the calling one.
    fn of(tid: i32) -> Self {
        let mut parameter = libc::sched_param { sched_priority: 0 };
        // SAFETY: `parameter` outlives the call.
        let nice = unsafe {
            check(libc::sched_getparam(tid, &mut parameter)).unwrap();
            libc::getpriority(libc::PRIO_PROCESS, tid as _)
        };
        match policy_of(tid) & !libc::SCHED_RESET_ON_FORK {
            libc::SCHED_OTHER => Normal(nice),
            libc::SCHED_BATCH => Batch(nice),
            libc::SCHED_FIFO => Fifo(parameter.sched_priority),
            libc::SCHED_RR => RoundRobin(parameter.sched_priority),
            _ => Idle,
        }
    }

    fn give_to(self, tid: i32) {
        let (policy, value) = self.parts();
        let is_real_time = matches!(self, Fifo(_) | RoundRobin(_));
        let (sched_priority, nice) = if is_real_time { (value, 0) } else { (0, value) };
        // SAFETY: The parameter outlives the call.
        unsafe {
            check(libc::sched_setscheduler(tid, policy, &libc::sched_param { sched_priority }))
                .unwrap();
            check(libc::setpriority(libc::PRIO_PROCESS, tid as _, nice)).unwrap();
        }
    }

    fn parts(self) -> (i32, i32) {
        match self {
            Normal(nice) => (libc::SCHED_OTHER, nice),
            Batch(nice) => (libc::SCHED_BATCH, nice),
            Fifo(priority) => (libc::SCHED_FIFO, priority),
            RoundRobin(priority) => (libc::SCHED_RR, priority),
            Idle => (libc::SCHED_IDLE, 0),
        }
    }

    /// The node flags that make this the floor.
    fn floor(self) -> u32 {
        let (policy, value) = self.parts();
        ((policy as u32) << NODE_POLICY_SHIFT) | u32::from(value as u8)
    }
}

fn policy_of(tid: i32) -> i32 {
    // SAFETY: Takes no pointer.
    check(unsafe { libc::sched_getscheduler(tid) }).unwrap()
}

fn android_only() {
    differs_from_c("knows only nice values, and floors from 0 up");
}

/// A manager that opened the device at priority `default`.
fn server_at(default: Priority, node_flags: u32) -> Process {
    default.give_to(0);
    let server = process();
    Normal(0).give_to(0);
    crown(server, node_flags)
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

fn unprivileged_server(nice_limit: u64, real_time_limit: u64) -> Process {
    let server = server_at(Normal(0), NO_FLOOR.floor() | NODE_INHERIT_RT);
    set_limit(&server, libc::RLIMIT_NICE, nice_limit);
    set_limit(&server, libc::RLIMIT_RTPRIO, real_time_limit);
    set_euid(&server, 1000);
    server
}

fn pin_to_first_cpu(tid: i32) {
    // SAFETY: The mask is as long as it is said to be.
    check(unsafe { libc::syscall(libc::SYS_sched_setaffinity, tid, 8, &1u64) }).unwrap();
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
            &server_at(Normal(2), NO_FLOOR.floor()),
            &[(Normal(-10), Normal(-10)), (Normal(10), Normal(10))],
        );
    }

    fn a_floor_lifts_less_urgent_callers() {
        serves(
            &server_at(Normal(0), Normal(4).floor()),
            &[(Normal(10), Normal(4)), (Normal(-3), Normal(-3))],
        );
    }

    fn a_floor_is_signed_and_has_a_policy() {
        android_only();
        serves(
            &server_at(Normal(0), Normal(-8).floor()),
            &[(Normal(0), Normal(-8)), (Normal(-9), Normal(-9))],
        );
        serves(
            &server_at(Normal(0), Batch(3).floor()),
            &[(Normal(5), Batch(3)), (Normal(3), Normal(3))],
        );
        serves(
            &server_at(Normal(0), RoundRobin(7).floor()),
            &[(Normal(-20), RoundRobin(7)), (Fifo(9), RoundRobin(7))],
        );
    }

    fn the_server_takes_the_callers_policy_if_the_node_allows() {
        android_only();
        let same =
            [Fifo(1), Fifo(99), RoundRobin(30), Batch(6)].map(|priority| (priority, priority));
        serves(&server_at(Normal(2), NO_FLOOR.floor() | NODE_INHERIT_RT), &same);
    }

    fn real_time_without_inherit_rt_is_nice_0() {
        android_only();
        serves(
            &server_at(Normal(5), NO_FLOOR.floor()),
            &[(Fifo(10), Normal(0)), (RoundRobin(10), Normal(0))],
        );
    }

    fn an_equal_floor_wins_only_if_it_is_fifo() {
        android_only();
        let cases = [
            (RoundRobin(9), Fifo(10)),
            (RoundRobin(10), Fifo(10)),
            (RoundRobin(11), RoundRobin(11)),
        ];
        serves(&server_at(Normal(0), Fifo(10).floor() | NODE_INHERIT_RT), &cases);
        serves(
            &server_at(Normal(0), RoundRobin(10).floor() | NODE_INHERIT_RT),
            &[(Fifo(10), Fifo(10))],
        );
    }

    fn a_caller_of_another_policy_is_served_at_the_default() {
        android_only();
        serves(&server_at(Normal(3), NO_FLOOR.floor()), &[(Idle, Normal(3))]);
    }

    fn a_real_time_server_comes_down_to_its_caller_and_returns() {
        android_only();
        serves(&server_at(Fifo(5), NO_FLOOR.floor()), &[(Normal(4), Normal(4))]);
    }

    fn a_oneway_call_runs_at_the_default_or_the_floor_until_the_next_wait() {
        for (floor, expected) in [(NO_FLOOR, Normal(6)), (Normal(2), Normal(2))] {
            let (server, client) = (server_at(Normal(6), floor.floor()), process());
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
        let (server, client) = (server_at(Normal(0), Fifo(5).floor()), process());
        client.call(0, &Message::new());
        server.receive();
        assert_eq!(policy_of(server.tid()), libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK);
        assert_eq!(Priority::of(server.fork().tid()), Normal(0));
    }

    fn the_server_is_raised_before_it_runs() {
        android_only();
        let (server, client) = (server_at(Normal(0), Normal(-10).floor()), process());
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
        let (server, client) = pair();
        publish(&client, NODE, NO_FLOOR.floor(), &server);
        Normal(3).give_to(client.tid());
        block(&server);
        block(&client);
        let calling_back = server.start(call_back_repeatedly);
        client.run(serve_call_backs);
        calling_back.finish();
        assert_eq!([&server, &client].map(|side| Priority::of(side.tid())), [Normal(0), Normal(3)]);
    }

    fn the_openers_priority_is_capped_for_a_process_that_was_given_the_fd() {
        let server = server_at(Normal(-10), 0);
        let heir = server.fork();
        Normal(5).give_to(heir.tid());
        set_limit(&heir, libc::RLIMIT_NICE, 18);
        set_euid(&heir, 1000);
        heir.transact(&[EnterLooper]);
        assert_eq!(Priority::of(heir.tid()), Normal(2));
    }
);
