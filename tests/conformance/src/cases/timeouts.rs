// SPDX-License-Identifier: GPL-2.0

//! `BINDER_SET_CALL_TIMEOUT`.
//!
//! A caller learns of its time-out in a read. Most callers here do not block, so the test chooses
//! what happens before that read, and a slow machine changes no result.

use crate::support::{logs::*, priority::Priority, *};
use libc::ETIMEDOUT;
use std::time::{Duration, Instant};
use std::{fs, thread};

const TIMEOUT: Duration = Duration::from_millis(50);

#[track_caller]
fn set_timeout(thread: &Thread, timeout: Duration) {
    differs_from_c("has no BINDER_SET_CALL_TIMEOUT");
    thread.set_call_timeout(timeout.as_nanos() as i64).unwrap();
}

/// A server, and a client whose main thread has the time-out.
fn timed_pair() -> (Process, Process) {
    let (server, client) = pair();
    set_timeout(&client, TIMEOUT);
    (server, client)
}

fn let_the_timeout_pass() {
    thread::sleep(TIMEOUT);
}

/// The thread's next read ends the call that it has sent.
#[track_caller]
fn times_out(caller: &Thread) {
    let_the_timeout_pass();
    caller.reads(&[Complete, FailedReply]);
    caller.last_error_is(BR_FAILED_REPLY, ETIMEDOUT);
}

/// A call that is answered only after [`TIMEOUT`] still gets its reply.
#[track_caller]
fn waits_for_a_slow_reply(client: &Thread, server: &Thread) {
    client.call(0, &Message::new());
    let_the_timeout_pass();
    client.is_idle();
    server.answer(&server.receive(), &Message::new());
    client.free(&client.reply());
}

/// For a case whose first steps must come before the time-out. `attempt` returns false if they were
/// too slow, and is then given twice the time.
fn with_enough_time(attempt: impl Fn(Duration) -> bool) {
    (2..).find(|doublings| attempt(TIMEOUT * (1 << doublings)));
}

/// Reads until there is nothing more.
fn all_work(thread: &Thread) -> Vec<Return> {
    let reads = std::iter::repeat_with(|| traffic::step(thread, &[]));
    reads.take_while(|work| !work.is_empty()).flatten().collect()
}

/// The client's thread has called the server, whose main thread has called back and has timed out.
/// The client's thread still handles that nested call. Also returns the call and the nested call.
fn abandoned_nested_call() -> (Process, Process, Thread, [TransactionData; 2]) {
    let (server, client) = holder_and_owner();
    set_timeout(&server, TIMEOUT);
    let caller = client.thread();
    caller.is_idle();
    caller.call(0, &Message::new());
    let call = server.receive();
    server.call(1, &Message::new());
    let nested = caller.receive_nested();
    times_out(&server);
    set_timeout(&server, Duration::ZERO);
    (server, client, caller, [call, nested])
}

tests!(
    fn the_ioctl_turns_it_off_with_0_and_refuses_less() {
        let (server, client) = timed_pair();
        for negative in [-1, i64::MIN] {
            assert_eq!(client.set_call_timeout(negative), Err(Errno(EINVAL)));
        }
        assert_eq!(client.raw_ioctl(BINDER_SET_CALL_TIMEOUT, BAD_ADDRESS), Err(Errno(EFAULT)));
        client.call(0, &Message::new());
        times_out(&client);

        for endless in [0, i64::MAX] {
            client.set_call_timeout(endless).unwrap();
            waits_for_a_slow_reply(&client, &server);
        }
    }

    fn binderfs_announces_it() {
        differs_from_c("has no features/call_timeout");
        let mount = Binderfs::mount("").unwrap();
        assert_eq!(fs::read_to_string(mount.path("features/call_timeout")).unwrap(), "1\n");
    }

    fn a_32_bit_caller_has_it_too() {
        let (_server, client) = (manager(), process_32());
        set_timeout(&client, TIMEOUT);
        client.call(0, &Message::new());
        times_out(&client);
    }

    fn it_is_for_the_later_synchronous_calls_of_one_thread() {
        let (server, client) = timed_pair();
        let other = looper(&client);
        waits_for_a_slow_reply(&other, &server);

        other.call(0, &Message::new());
        set_timeout(&other, Duration::from_nanos(1));
        other.is_idle();
        server.answer(&server.receive(), &Message::new());
        other.reply();

        client.post(0, &Message::oneway().code(7));
        let_the_timeout_pass();
        client.is_idle();
        assert_eq!(server.drain(), [7]);
    }

    fn a_sleeping_caller_is_woken_at_the_timeout_and_no_sooner() {
        let (_server, client) = timed_pair();
        block(&client);
        let start = Instant::now();
        assert_eq!(client.transact(&[Call(0, &Message::new())]), [Complete, FailedReply]);
        assert!(start.elapsed() >= TIMEOUT);
        client.last_error_is(BR_FAILED_REPLY, ETIMEDOUT);
    }

    fn a_signal_does_not_restart_it() {
        let (_server, client) = pair();
        with_enough_time(|timeout| {
            set_timeout(&client, timeout);
            block(&client);
            let waiting = client.start_exchange(&[Call(0, &Message::new())], 256);
            if waiting.sleeps() {
                client.interrupt();
            }
            if waiting.finish().result != Err(Errno(EINTR)) {
                return false;
            }
            thread::sleep(timeout);
            unblock(&client);
            client.reads(&[Complete, FailedReply]);
            true
        });
    }

    fn a_reply_in_time_ends_it() {
        let (server, client) = pair();
        with_enough_time(|timeout| {
            set_timeout(&client, timeout);
            let start = Instant::now();
            client.call(0, &Message::new());
            server.answer(&server.receive(), &Message::new());
            let was_in_time = start.elapsed() < timeout;
            thread::sleep(timeout);
            let work = client.read();
            assert!(!was_in_time || matches!(work[..], [Complete, Reply(_)]), "{work:?}");
            client.is_idle();
            was_in_time
        });
    }

    fn a_queued_call_is_withdrawn_with_its_buffer_references_and_files() {
        let (server, client) = timed_pair();
        let [reader, writer] = pipe(&client);
        let message = of_size(MAPPING_SIZE * 3 / 4).object(Object::Binder(NODE, 0));
        client.call(0, &message.object(Object::Fd(writer)));
        close(&client, writer);
        let_the_timeout_pass();
        let work = all_work(&client);
        assert!(work.contains(&FailedReply), "{work:?}");
        assert_eq!(work.contains(&FirstStrong(NODE)), work.contains(&LastStrong(NODE)), "{work:?}");
        assert!(!client.has_nodes() && is_at_eof(&client, reader));
        server.is_idle();

        client.call(0, &of_size(MAPPING_SIZE).code(2));
        assert_eq!(server.receive().code, 2);
    }

    fn withdrawing_a_call_leaves_the_others_in_their_order() {
        let (server, client) = timed_pair();
        let [first, last] = [(); 2].map(|()| client.thread());
        first.call(0, &Message::new().code(1));
        client.call(0, &Message::new().code(2));
        last.call(0, &Message::new().code(3));
        times_out(&client);
        for code in [1, 3] {
            let call = server.receive();
            assert_eq!(call.code, code);
            server.answer(&call, &Message::new());
        }
        server.is_idle();
    }

    fn a_call_that_a_woken_thread_has_not_read_is_withdrawn() {
        let raised = Priority::Normal(-10);
        let (server, client) = (make_manager(process(), raised.as_minimum()), process());
        set_timeout(&client, TIMEOUT);
        block(&server);
        let too_small_for_a_call = server.start_exchange(&[], 8);
        assert!(too_small_for_a_call.sleeps());
        client.call(0, &Message::new());
        assert_eq!(too_small_for_a_call.finish().work(), []);
        times_out(&client);

        unblock(&server);
        server.is_idle();
        assert_eq!(Priority::of(server.tid()), Priority::Normal(0));
    }

    fn a_withdrawn_call_holds_up_no_freeze() {
        let ((server, client), freezer) = (timed_pair(), process());
        let pid = server.pid();
        client.call(0, &Message::new());
        let freezing = freezer.start(move |device| device.freeze(pid, true, u32::MAX / 2));
        assert!(freezing.sleeps());
        times_out(&client);
        assert_eq!(freezing.finish(), Ok(()));
    }

    fn a_caller_that_has_timed_out_can_be_frozen() {
        let (server, client) = timed_pair();
        client.call(0, &Message::new());
        let call = server.receive();
        times_out(&client);
        assert_eq!(server.freeze(client.pid(), true, 0), Ok(()));
        server.answer(&call, &Message::new());
    }

    fn a_call_that_is_being_handled_runs_on_and_its_reply_is_dropped() {
        let (server, client) = timed_pair();
        client.call(0, &Message::new().flags(TF_ACCEPT_FDS).bytes(b"ping"));
        let call = server.receive();
        times_out(&client);
        assert_eq!(server.payload(&call).data, b"ping");

        let [reader, writer] = pipe(&server);
        server.answer(&call, &Message::new().object(Object::Fd(writer)));
        close(&server, writer);
        assert!(is_at_eof(&server, reader));
        client.is_idle();
        set_timeout(&client, Duration::ZERO);
        round_trip(&client, 0, &server);
    }

    fn a_late_reply_is_not_taken_for_that_of_the_next_call() {
        let (server, client) = pair();
        let other = looper(&server);
        for is_late_reply_first in [true, false] {
            set_timeout(&client, TIMEOUT);
            client.call(0, &Message::new());
            let first = server.receive();
            times_out(&client);
            set_timeout(&client, Duration::ZERO);
            client.call(0, &Message::new());
            let second = other.receive();
            if is_late_reply_first {
                server.answer(&first, &Message::new().code(1));
                client.is_idle();
            }
            other.answer(&second, &Message::new().code(2));
            if !is_late_reply_first {
                server.answer(&first, &Message::new().code(1));
            }
            assert_eq!(client.reply().code, 2);
            client.is_idle();
        }
    }

    fn the_death_of_the_handler_does_not_end_the_call_again() {
        let (client, server) = holder_and_owner();
        set_timeout(&client, TIMEOUT);
        client.call(1, &Message::new());
        server.receive();
        times_out(&client);
        kill_owner(server, &client, 1);
        client.is_idle();
    }

    fn it_ends_a_call_whose_handler_has_died_in_a_call_of_its_own() {
        let (client, service) = holder_and_owner();
        let (third, watcher) = (process(), looper(&client));
        let to_third = look_up(&service, &client, publish(&third, NODE, 0, &client));
        set_timeout(&client, TIMEOUT);
        client.call(1, &Message::new());
        service.receive();
        service.call(to_third, &Message::new());
        let call = third.receive();
        kill_owner(service, &watcher, 1);
        times_out(&client);
        third.answer(&call, &Message::new());
        client.is_idle();
    }

    fn a_thread_that_handles_a_nested_call_is_not_interrupted() {
        let (server, client) = holder_and_owner();
        let other = looper(&server);
        set_timeout(&client, TIMEOUT);
        client.call(0, &Message::new());
        server.receive();
        server.call(1, &Message::new());
        let nested = client.receive_nested();
        let_the_timeout_pass();
        client.is_idle();

        // Nor is a call that its handler makes, which goes to the thread that waits in the chain.
        set_timeout(&client, Duration::ZERO);
        client.call(0, &Message::new());
        client.is_idle();
        other.is_idle();
        server.answer(&server.receive_nested(), &Message::new());
        client.reply();

        client.write(&[FreeBuffer(nested.buffer), Answer(&Message::new())]);
        assert_eq!(all_work(&client), [Complete, FailedReply]);
        client.last_error_is(BR_FAILED_REPLY, ETIMEDOUT);
        assert!(matches!(server.read()[..], [Reply(_)]));
    }

    fn a_nested_call_that_came_before_the_timeout_was_noticed_is_handled_first() {
        let (server, client) = holder_and_owner();
        set_timeout(&client, TIMEOUT);
        client.call(0, &Message::new());
        server.receive();
        server.call(1, &Message::new());
        let_the_timeout_pass();
        client.write(&[FreeBuffer(client.receive_nested().buffer), Answer(&Message::new())]);
        assert_eq!(all_work(&client), [Complete, FailedReply]);
        server.reply();
    }

    fn a_nested_call_after_the_timeout_goes_to_the_pool() {
        let (server, client) = holder_and_owner();
        let caller = client.thread();
        set_timeout(&caller, TIMEOUT);
        caller.call(0, &Message::new());
        server.receive();
        times_out(&caller);
        // The thread waits again, for a call that is no part of the server's chain.
        set_timeout(&caller, Duration::ZERO);
        caller.call(0, &Message::new());

        server.call(1, &Message::new());
        caller.is_idle();
        client.answer(&client.receive(), &Message::new());
        server.reply();
    }

    fn a_nested_call_that_is_unread_is_withdrawn_from_its_thread() {
        let (server, client) = holder_and_owner();
        set_timeout(&server, TIMEOUT);
        client.call(0, &Message::new());
        let call = server.receive();
        server.call(1, &Message::new());
        times_out(&server);
        server.answer(&call, &Message::new());
        client.reply();
    }

    fn a_reply_waits_for_the_end_of_a_nested_call_that_has_timed_out() {
        let (server, _client, caller, [call, nested]) = abandoned_nested_call();
        server.answer(&call, &Message::new().code(1));
        caller.is_idle();

        caller.call(0, &Message::new());
        caller.is_idle();
        server.answer(&server.receive(), &Message::new().code(2));
        assert_eq!(caller.reply().code, 2);

        caller.write(&[FreeBuffer(nested.buffer), Answer(&Message::new())]);
        assert!(matches!(all_work(&caller)[..], [Complete, Reply(reply)] if reply.code == 1));
        server.is_idle();
    }

    fn a_thread_that_handles_a_nested_call_that_has_timed_out_is_given_no_other() {
        let (server, client, caller, _) = abandoned_nested_call();
        server.call(1, &Message::new());
        caller.is_idle();
        client.answer(&client.receive(), &Message::new());
        server.reply();
    }

    fn poll_reports_the_timeout() {
        let (_server, client) = timed_pair();
        let start = Instant::now();
        client.run(|device| {
            device.call(0, &Message::new());
            wait_for_input(device.0);
        });
        assert!(start.elapsed() >= TIMEOUT);
        client.reads(&[Complete, FailedReply]);
        client.last_error_is(BR_FAILED_REPLY, ETIMEDOUT);
    }

    fn failures_says_whether_the_call_was_queued_or_being_handled() {
        let (server, client) = timed_pair();
        for (code, detail) in [(1, "queued"), (2, "handling")] {
            client.call(0, &Message::new().code(code));
            if detail == "handling" {
                server.receive();
            }
            times_out(&client);
            let record = Record::all_in("failures").pop().expect("a record");
            record.has(&format!("kind=call code={code} cause=timed-out detail={detail}"));
            record.has(&format!("from_tid={} to_pid={}", client.tid(), server.pid()));
            record.has(&format!("result=BR_FAILED_REPLY errno={ETIMEDOUT}"));
        }
    }
);
