// SPDX-License-Identifier: GPL-2.0

//! `slow_calls`, and who may see the first bytes of a call.

use crate::support::{logs::*, *};
use std::time::{Duration, Instant};
use std::{fs, io::Read};

const PAUSE: Duration = Duration::from_millis(20);

/// Makes every call slow that takes a [`PAUSE`].
fn lower_the_threshold() -> Parameter {
    let threshold = Parameter::named("slow_call_ms");
    threshold.set(10);
    threshold
}

fn records_of(server: &Process) -> Vec<Record> {
    let is_its = |record: &Record| record.number("to_pid") == server.pid().into();
    Record::all_in("slow_calls").into_iter().filter(is_its).collect()
}

/// The server frees the call before it replies, as libbinder does.
fn call_slowly(client: &Thread, handle: u32, server: &Thread, message: &Message, time: Duration) {
    client.call(handle, message);
    let call = server.receive();
    std::thread::sleep(time);
    server.answer(&call, &Message::new());
    client.free(&client.reply());
}

tests!(
    fn a_slow_call_has_its_parties_and_its_two_times() {
        assert_eq!(Parameter::named("slow_call_ms").get(), 100);
        let (server, client) = pair();
        rename(&server, c"server");
        rename(&client, c"client");
        let (caller, handler, start) = (client.thread(), looper(&server), Instant::now());
        caller.call(0, &Message::new().code(7).bytes(b"name"));
        std::thread::sleep(3 * PAUSE);
        let before_reading = start.elapsed();
        let call = handler.receive();
        let after_reading = start.elapsed();
        std::thread::sleep(6 * PAUSE);
        assert_eq!(records_of(&server), []);
        handler.answer(&call, &Message::new());

        let [record] = &records_of(&server)[..] else { panic!() };
        let line = format!(
            "time=#.# id={} kind=call context={} from_pid={} from_tid={} from_name=client to_pid={} \
             to_tid={} to_name=server node=# code=7 size=4 queue_us=# handler_us=# {} {}",
            caller.extended_error().unwrap().id, context_name(), client.pid(), caller.tid(), server.pid(),
            handler.tid(), mount_field(), head_field(b"name"),
        );
        assert_fits(&record.0, &[line]);
        let time = |key| Duration::from_micros(record.number(key) as u64);
        assert!((3 * PAUSE..=after_reading).contains(&time("queue_us")), "{record:?}");
        assert!(
            (6 * PAUSE..=start.elapsed() - before_reading).contains(&time("handler_us")),
            "{record:?}"
        );
    }

    fn the_threshold_decides_and_zero_is_off() {
        let (threshold, (server, client)) = (lower_the_threshold(), pair());
        for (milliseconds, records) in [(u32::MAX, 0), (0, 0), (10, 1)] {
            threshold.set(milliseconds);
            call_slowly(&client, 0, &server, &Message::new(), PAUSE);
            assert_eq!(records_of(&server).len(), records, "{milliseconds}");
        }
    }

    fn a_oneway_call_ends_when_its_buffer_is_freed() {
        let (_threshold, (server, client)) = (lower_the_threshold(), pair());
        let handler = looper(&server);
        let call = deliver(&client, &handler, Message::new().code(8).bytes(b"name"));
        std::thread::sleep(PAUSE);
        assert_eq!(records_of(&server), []);
        server.free(&call);
        let record = &records_of(&server)[0];
        record
            .has(&format!("kind=oneway code=8 to_tid={}", handler.tid()))
            .has(&head_field(b"name"));
        assert!(record.number("handler_us") >= PAUSE.as_micros() as i64);
    }

    fn a_call_is_kept_although_its_caller_was_killed_and_its_buffer_is_not_freed() {
        let (_threshold, (server, client)) = (lower_the_threshold(), pair());
        rename(&client, c"impatient");
        client.call(0, &Message::new().bytes(b"name"));
        server.receive();
        client.kill();
        std::thread::sleep(PAUSE);
        server.transact(&[Answer(&Message::new())]);
        records_of(&server)[0].has("from_name=impatient").has(&head_field(b"name"));
    }

    fn repeats_fold_into_the_slowest() {
        let (_threshold, (server, client)) = (lower_the_threshold(), pair());
        let mut slowest = 0;
        for pauses in [1, 10, 1] {
            call_slowly(&client, 0, &server, &Message::new(), pauses * PAUSE);
            let [record] = &records_of(&server)[..] else { panic!() };
            let time = record.number("queue_us") + record.number("handler_us");
            assert!(time >= slowest.max((pauses * PAUSE).as_micros() as i64), "{record:?}");
            slowest = time;
        }
        let record = &records_of(&server)[0];
        let times = ["first_time", "time", "last_time"]
            .map(|key| record.get(key).unwrap().parse::<f64>().unwrap());
        assert!(
            times.is_sorted() && times[0] < times[2] && record.number("count") == 3,
            "{record:?}"
        );
    }

    fn one_noisy_receiver_pushes_out_only_its_own_records() {
        let (_threshold, (quiet, noisy)) = (lower_the_threshold(), holder_and_owner());
        call_slowly(&noisy, 0, &quiet, &Message::new(), PAUSE);
        let kept = records_of(&quiet);
        (1..=200).for_each(|code| quiet.post(1, &Message::oneway().code(code)));
        std::thread::sleep(PAUSE);
        assert_eq!(noisy.drain().len(), 200);
        assert!(!kept.is_empty() && records_of(&quiet) == kept);
        assert!(records_of(&noisy).iter().map(|record| record.number("code")).eq(169..=200));
    }

    fn a_head_is_short_and_is_not_kept_of_a_secret_call() {
        let (_threshold, (server, client)) = (lower_the_threshold(), pair());
        call_slowly(&client, 0, &server, &Message::new().code(1).bytes(&[7; 500]), PAUSE);
        call_slowly(
            &client,
            0,
            &server,
            &Message::new().code(2).bytes(b"name").flags(TF_CLEAR_BUF),
            PAUSE,
        );
        let [long, secret] = &records_of(&server)[..] else { panic!() };
        long.has(&head_field(&[7; 192]));
        assert_eq!(secret.get("head"), None);
    }

    fn only_a_reader_that_could_trace_both_parties_sees_a_head() {
        let (_threshold, (server, client)) = (lower_the_threshold(), pair());
        let message = Message::new().bytes(b"name");
        call_slowly(&client, 0, &server, &message, PAUSE);
        client.fails(Call(9, &message), EINVAL);
        let mount = Binderfs::mount("stats=global").unwrap();
        std::env::set_current_dir(mount.path("binder_logs")).unwrap();
        for log in ["slow_calls", "failures"] {
            let has_heads = |text: String| {
                assert!(text.contains(" mount="), "{text}");
                text.contains("head=")
            };
            let sees = move |_| has_heads(fs::read_to_string(log).unwrap());
            assert!(process().run(sees));
            assert!(!process_with(inside(libc::CLONE_NEWPID)).run(sees));
            assert!(!process_with(inside(libc::CLONE_NEWUSER)).run(sees));

            // Neither an open file nor a privileged reader is enough alone.
            for (opener, reader) in [(1000, 0), (0, 1000)] {
                assert!(!process().run(move |_| {
                    // SAFETY: Takes no pointer, and changes only this thread.
                    let become_user =
                        |euid: i32| unsafe { libc::syscall(libc::SYS_setresuid, -1, euid, -1) };
                    become_user(opener);
                    let (mut file, mut text) = (fs::File::open(log).unwrap(), String::new());
                    become_user(reader);
                    file.read_to_string(&mut text).unwrap();
                    has_heads(text)
                }));
            }
        }
    }
);
