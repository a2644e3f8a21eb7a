// SPDX-License-Identifier: GPL-2.0

//! The thread pool: who takes which work, and when the driver asks for another thread.

use crate::support::*;

/// Has `thread` take a oneway call, and tells whether the driver asked it for another thread.
fn is_asked_to_spawn(thread: &Thread, client: &Thread) -> bool {
    client.post(0, &Message::oneway());
    let returns = thread.exchange(&[], 256).returns;
    let [first @ (Noop | SpawnLooper), Transaction(call)] = returns[..] else {
        panic!("{returns:?}")
    };
    thread.free(&call);
    first == SpawnLooper
}

fn pool_of(max_threads: u32) -> (Process, Process) {
    let (server, client) = pair();
    server.set_max_threads(max_threads).unwrap();
    (server, client)
}

tests!(
    fn by_default_no_thread_is_asked_for() {
        let (server, client) = pair();
        assert!(!is_asked_to_spawn(&server, &client));
    }

    fn the_pool_grows_one_request_at_a_time_to_its_limit() {
        let (server, client) = pool_of(2);
        for _ in 0..2 {
            assert!(is_asked_to_spawn(&server, &client));
            assert!(!is_asked_to_spawn(&server, &client));
            server.thread().write(&[RegisterLooper]);
        }
        assert!(!is_asked_to_spawn(&server, &client));
        server.set_max_threads(3).unwrap();
        assert!(is_asked_to_spawn(&server, &client));
    }

    fn only_a_looper_is_asked() {
        let (server, client) = pool_of(2);
        let thread = server.thread();
        assert!(!is_asked_to_spawn(&thread, &client));
        assert!(is_asked_to_spawn(&server, &client));
        thread.write(&[RegisterLooper]);
        assert!(is_asked_to_spawn(&thread, &client));
    }

    fn nobody_is_asked_while_a_thread_is_idle() {
        let (server, client) = pool_of(1);
        let (first, second) = (looper(&server), looper(&server));
        block(&server);
        let (idle, busy) = (first.block(&[]), second.block(&[]));
        client.call(0, &Message::new());
        assert!(matches!(busy.finish().returns[..], [Noop, Transaction(_)]));
        client.thread().call(0, &Message::new());
        assert!(matches!(idle.finish().returns[..], [SpawnLooper, Transaction(_)]));
    }

    fn threads_that_enter_or_register_unasked_are_not_counted() {
        let (server, client) = pool_of(1);
        looper(&server);
        server.thread().write(&[RegisterLooper]);
        assert!(is_asked_to_spawn(&server, &client));
    }

    fn an_entered_thread_cannot_answer_the_request() {
        let (server, client) = pool_of(5);
        assert!(is_asked_to_spawn(&server, &client));
        server.write(&[RegisterLooper]);
        assert!(!is_asked_to_spawn(&server, &client));
    }

    fn invalid_and_exited_loopers_are_still_served() {
        let (server, client) = pair();
        for commands in [
            [EnterLooper, RegisterLooper],
            [RegisterLooper, EnterLooper],
            [EnterLooper, ExitLooper],
        ] {
            let thread = server.thread();
            thread.write(&commands);
            round_trip(&client, 0, &thread);
        }
    }

    fn a_thread_takes_its_own_work_first_and_alone() {
        let (server, client) = holder_and_owner();
        client.post(0, &Message::oneway());
        server.post(1, &Message::oneway());
        server.receive();
    }

    fn a_thread_with_a_call_on_its_stack_leaves_process_work() {
        let (server, client) = pair();
        client.call(0, &Message::new());
        let call = server.receive();
        client.thread().post(0, &Message::oneway().code(1));
        server.is_idle();
        server.answer(&call, &Message::new());
        assert_eq!(server.drain(), [1]);
    }

    fn the_most_recently_idle_thread_gets_the_call() {
        let (server, client) = pair();
        let threads = [(); 3].map(|()| looper(&server));
        block(&server);
        let waiting = threads.each_ref().map(|thread| thread.block(&[]));
        for (code, thread) in (0..).zip(waiting.into_iter().rev()) {
            client.thread().call(0, &Message::new().code(code));
            assert_eq!(only_call(thread.finish().work()).code, code);
        }
    }

    fn a_reader_that_leaves_work_behind_wakes_another() {
        let (holder, owner) = holder_and_owner();
        let (roomy, cramped) = (looper(&owner), looper(&owner));
        block(&owner);
        let first = roomy.block(&[]);
        let second = cramped.start_exchange(&[], 8);
        assert!(second.sleeps());
        holder.write(&[Release(1)]);
        assert_eq!(second.finish().returns, [Noop]);
        assert_eq!(first.finish().work(), [LastStrong(NODE), LastWeak(NODE)]);
    }
);
