// SPDX-License-Identifier: GPL-2.0

//! Sleeping and waking: signals, flushes, the freezer and poll.

use crate::support::*;
use std::fs;

fn is_readable(thread: &Thread) -> bool {
    thread.run(|device| poll(device, 0))
}

fn poll(device: Device, timeout_ms: i32) -> bool {
    let mut request =
        libc::pollfd { fd: device.0, events: libc::POLLIN | libc::POLLOUT, revents: 0 };
    // SAFETY: `request` outlives the call.
    check(unsafe { libc::poll(&mut request, 1, timeout_ms) }).unwrap();
    assert_eq!(request.revents & !libc::POLLIN, 0);
    request.revents != 0
}

/// A new epoll instance that watches the thread's device.
fn epoll(thread: &Thread) -> i32 {
    // SAFETY: `event` outlives the call.
    thread.run(|device| unsafe {
        let epoll = check(libc::epoll_create1(0)).unwrap();
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
        check(libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, device.0, &mut event)).unwrap();
        epoll
    })
}

fn has_event(epoll: i32, timeout_ms: i32) -> bool {
    let mut event = libc::epoll_event { events: 0, u64: 0 };
    // SAFETY: There is room for one event.
    check(unsafe { libc::epoll_wait(epoll, &mut event, 1, timeout_ms) }).unwrap() == 1
}

tests!(
    /// Android's `ps` prints this in a column.
    fn the_wchan_of_a_waiting_thread_is_short_and_names_binder() {
        let (server, client) = pair();
        let idle = looper(&client);
        block(&client);
        let _waiting = (idle.block(&[]), client.block(&[Call(0, &Message::new())]));
        server.receive();
        for thread in [&idle, &*client] {
            let path = format!("/proc/{}/wchan", thread.tid());
            requires(&path, "wchan");
            // It reads as 0 until the thread has left its CPU.
            let mut wchan = String::new();
            wait_until(|| {
                wchan = fs::read_to_string(&path).unwrap();
                wchan != "0"
            });
            assert!(wchan.len() <= 32 && wchan.contains("binder"), "{wchan}");
        }
    }

    fn a_signal_interrupts_a_read_after_its_write() {
        let (server, client) = pair();
        block(&client);
        let waiting = client.block(&[Call(0, &Message::new())]);
        client.interrupt();
        let result = Err(Errno(EINTR));
        assert_eq!(
            waiting.finish(),
            Exchange { result, write_consumed: 68, read_consumed: 0, returns: vec![] }
        );
        server.answer(&server.receive(), &Message::new());
        client.reply();
    }

    fn a_flush_makes_every_thread_return() {
        let process = process();
        let threads = [(); 3].map(|()| looper(&process));
        block(&process);
        let waiting = threads.each_ref().map(|thread| thread.block(&[]));
        flush(&process);
        for exchange in waiting.map(Pending::finish) {
            assert_eq!((exchange.result, exchange.returns), (Ok(()), vec![Noop]));
        }
        drop(threads[0].block(&[]));
    }

    fn a_flush_wakes_no_poller() {
        let (server, client) = pair();
        let (poller, reader) = (looper(&server), looper(&server));
        block(&server);
        let polling = poller.start(|device| poll(device, -1));
        assert!(polling.sleeps());
        let reading = reader.block(&[]);
        flush(&server);
        assert_eq!(reading.finish().returns, [Noop]);
        assert!(polling.sleeps());
        client.post(0, &Message::oneway());
        assert!(polling.finish());
    }

    /// Invariant 11: A signal or flush neither loses nor repeats work.
    fn numbered_calls_survive_signals_and_flushes() {
        const CALLS: u32 = 200;
        let (server, client) = pair();
        let flushers = [server.thread(), client.thread()];
        flushers.iter().for_each(block);
        let serving = server.start(|device| {
            for number in 0..CALLS {
                let call = traffic::next_call(device);
                assert_eq!(call.code, number);
                traffic::echo(device, &call);
            }
        });
        let calling = client.start(|device| traffic::checked_calls(device, CALLS, 8));
        while !calling.is_finished() {
            server.interrupt();
            client.interrupt();
            flushers.iter().for_each(flush);
        }
        serving.finish();
        flushers.iter().for_each(unblock);
        server.reads(&[Complete]);
        server.is_idle();
        client.is_idle();
    }

    fn the_freezer_does_not_disturb_a_sleeping_reader() {
        requires("/sys/power/pm_test", "CONFIG_PM_DEBUG");
        let (server, client) = pair();
        block(&server);
        let waiting = server.block(&[]);
        fs::write("/sys/module/suspend/parameters/pm_test_delay", "0").unwrap();
        fs::write("/sys/power/pm_test", "freezer").unwrap();
        fs::write("/sys/power/state", "freeze").unwrap();
        fs::write("/sys/power/pm_test", "none").unwrap();
        client.post(0, &Message::oneway());
        only_call(waiting.finish().work());
    }

    fn poll_shows_what_this_thread_could_read() {
        let (server, client) = pair();
        let (other, other_client) = (looper(&server), client.thread());
        assert!(!is_readable(&server));
        client.call(0, &Message::new());
        assert!(is_readable(&server) && is_readable(&other) && !is_readable(&client));
        let call = server.receive();
        other_client.post(0, &Message::oneway());
        assert!(!is_readable(&server) && is_readable(&other));
        server.answer(&call, &Message::new());
        assert!(is_readable(&client) && !is_readable(&other_client));
    }

    fn a_call_and_a_reply_each_wake_a_poller() {
        let (server, client) = pair();
        let polling = server.start(|device| poll(device, -1));
        assert!(polling.sleeps());
        client.call(0, &Message::new());
        assert!(polling.finish());

        let polling = client.start(|device| poll(device, -1));
        assert!(polling.sleeps());
        server.answer(&server.receive(), &Message::new());
        assert!(polling.finish());
        client.reply();
    }

    fn a_death_wakes_epoll() {
        let (holder, owner) = holder_and_owner();
        holder.write(&[RequestDeath(1, COOKIE)]);
        let epoll = epoll(&holder);
        let polling = holder.start(move |_| has_event(epoll, -1));
        assert!(polling.sleeps());
        owner.kill();
        assert!(polling.finish());
        holder.reads(&[DeadBinder(COOKIE)]);
    }

    /// Invariant 10: Work that a polling thread queues for itself wakes its poller.
    fn a_threads_own_completion_wakes_its_epoll() {
        let (_server, client) = pair();
        let epoll = epoll(&client);
        for (handle, answer) in [(0, Complete), (7, FailedReply)] {
            assert!(!client.run(move |_| has_event(epoll, 0)));
            client.call(handle, &Message::oneway());
            assert!(client.run(move |_| has_event(epoll, 0)));
            client.reads(&[answer]);
        }
    }

    /// Invariant 9: A wait queue outlives, or is detached from, everything that polls it.
    fn thread_file_and_epoll_end_in_any_order() {
        let process = context().process_with(mapping_of(0));
        close(&process, process.device.0);
        for order in orders(&["thread", "file", "epoll"]) {
            let thread = process.using(process.open(context().path(), 0).unwrap());
            let epoll = epoll(&thread);
            let (mut is_open, mut is_watched) = (true, true);
            for what in order {
                match what {
                    "thread" => assert_eq!(
                        thread.thread_exit(),
                        if is_open { Ok(()) } else { Err(Errno(EBADF)) }
                    ),
                    "file" => close(&thread, thread.device.0),
                    _ => close(&thread, epoll),
                }
                is_open &= what != "file";
                is_watched &= what != "epoll";
                let has_event = is_watched && thread.run(move |_| has_event(epoll, 0));
                assert!(is_open || !has_event);
            }
        }
    }
);
