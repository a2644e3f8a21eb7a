// SPDX-License-Identifier: GPL-2.0

//! The ioctls and commands that carry no message.

use super::*;
use libc::ENOMEM;

type Notification = fn(u32, u64) -> Command<'static>;

/// A request that fails must leave no notification, and one that succeeds must leave one.
fn requests_fail_cleanly(request: Notification, clear: Notification, cleared: Return) {
    sweep_with_cast(&[ENOMEM, EFAULT], |fault, Cast { client, .. }| {
        // A process has room for one notification without allocating.
        client.write(&[RequestDeath(0, 0)]);
        let mut result = fault.on(client).exchange(&[request(1, COOKIE)], 0).result;
        for work in unread_work(client) {
            match work {
                Error(errno) => result = result.and(Err(Errno(-errno))),
                FrozenBinder(COOKIE, false) => client.write(&[FreezeDone(COOKIE)]),
                _ => panic!("{work:?}"),
            }
        }
        client.exchange(&[clear(1, COOKIE)], 0);
        match (result, &unread_work(client)[..]) {
            // `EFAULT` can come before the command, or after it.
            (Ok(()) | Err(Errno(EFAULT)), [work]) if *work == cleared => {}
            (Err(_), []) => {}
            outcome => panic!("{outcome:?}"),
        }
        assert_eq!(client.transact(&[ClearDeath(0, 0)]), [DeathCleared(0)]);
        result
    });
}

tests!(
    fn a_threads_first_ioctl() {
        let (server, process) = pair();
        let [second, third] = [(); 2].map(|()| process.thread());
        sweep(&[ENOMEM, EINVAL], |fault| {
            let open = Open::by(&process);
            // Two threads fill the table's first allocation.
            second.using(open.device).version().unwrap();
            let third = third.using(open.device);
            let result = fault.on(&third).version();
            round_trip(&third, 0, &server);
            result.map(|version| assert_eq!(version, 8))
        });
    }

    fn a_threads_first_poll() {
        let (server, process) = pair();
        let second = process.thread();
        sweep(&[ENOMEM, EFAULT], |fault| {
            let open = Open::by(&process);
            let second = second.using(open.device);
            let events = fault.run(&second, |device| {
                let mut file = libc::pollfd { fd: device.0, events: libc::POLLIN, revents: 0 };
                // SAFETY: `file` outlives the call. Only a poll that may wait joins a wait queue.
                check(unsafe { libc::poll(&mut file, 1, 1000) }).map(|_| file.revents)
            });
            round_trip(&second, 0, &server);
            match events? {
                libc::POLLIN => Ok(()),
                libc::POLLERR => Err(Errno(ENOMEM)),
                events => panic!("{events:#x}"),
            }
        });
    }

    fn becoming_the_manager() {
        let (process, client) = (process(), process());
        sweep(&[ENOMEM, EINVAL], |fault| {
            // The nodes that it gave an earlier manager fill the table's first allocation.
            let (earlier, server) = (Open::by(&client), Open::by(&process));
            earlier.set_context_manager().unwrap();
            publish(&server, NODE, 0, &earlier);
            publish(&server, LABELLED, 0, &earlier);
            drop(earlier);
            let result = fault.on(&server).set_context_manager_ext(MANAGER, 0);
            assert_eq!(server.set_context_manager_ext(MANAGER, 0).is_ok(), result.is_err());
            assert_eq!(unread_work(&server), []);
            round_trip(&client, 0, &*server);
            result
        });
    }

    fn acquiring_the_manager() {
        let (_server, process) = pair();
        sweep(&[ENOMEM, EFAULT], |fault| {
            // The first ref of an open allocates its table.
            let open = Open::by(&process);
            let before = Counts::read().of("ref");
            let result = fault.on(&open).exchange(&[Acquire(0)], 0).result;
            let has_handle = Counts::read().of("ref") > before;
            assert!(has_handle == result.is_ok() || result == Err(Errno(EFAULT)), "{result:?}");
            open.write(&[Release(0)]);
            result
        });
    }

    fn requesting_a_death_notification() {
        requests_fail_cleanly(RequestDeath, ClearDeath, DeathCleared(COOKIE));
    }

    fn requesting_a_freeze_notification() {
        requests_fail_cleanly(RequestFreeze, ClearFreeze, FreezeCleared(COOKIE));
    }

    fn freezing_tells_watchers_without_allocating() {
        sweep_with_cast(&[EFAULT], |fault, Cast { server, client, owner }| {
            let hears = |is_frozen| {
                assert_eq!(unread_work(client), [FrozenBinder(COOKIE, is_frozen)]);
                client.write(&[FreezeDone(COOKIE)]);
            };
            client.write(&[RequestFreeze(1, COOKIE)]);
            hears(false);
            let result = fault.on(server).freeze(owner.pid(), true, 0);
            if result.is_ok() {
                hears(true);
                server.freeze(owner.pid(), false, 0).unwrap();
                hears(false);
            }
            assert_eq!(client.transact(&[ClearFreeze(1, COOKIE)]), [FreezeCleared(COOKIE)]);
            result
        });
    }

    fn a_thread_exits_and_fails_its_caller_without_allocating() {
        sweep_with_cast(&[], |fault, Cast { server, client, .. }| {
            client.call(0, &Message::new());
            let call = server.receive();
            let result = fault.on(server).thread_exit();
            assert!(!fault.has_struck.get());
            assert_eq!(unread_work(client), [DeadReply]);
            server.write(&[EnterLooper, FreeBuffer(call.buffer)]);
            result
        });
    }
);
