// SPDX-License-Identifier: GPL-2.0

//! A step costs what it touches, however many opens take no part in it.

use crate::support::{logs::read_log, tracing::LockCounter, *};
use std::fs;

const BYSTANDERS: usize = 100;

/// Has the thread open the device many times more, and write `commands` to each open.
fn open_many(thread: &Thread, count: usize, commands: &'static [Command<'static>]) {
    set_limit(thread, libc::RLIMIT_NOFILE, 4096);
    thread.run(move |_| {
        let path = os::c_path(context().path());
        for _ in 0..count {
            Device::open(&path, libc::O_NONBLOCK).unwrap().write(commands);
        }
    });
}

/// `count` counts the locks of a step. Other opens that have written `commands` add none.
#[track_caller]
fn ignores_bystanders(
    commands: &'static [Command<'static>],
    count: impl Fn(&LockCounter) -> usize,
) {
    let (locks, bystander) = (LockCounter::create(), process());
    let alone = count(&locks);
    open_many(&bystander, BYSTANDERS, commands);
    let beside_bystanders = count(&locks);
    assert!(
        alone != 0 && beside_bystanders < alone + BYSTANDERS / 2,
        "{alone} locks alone, {beside_bystanders} beside bystanders"
    );
}

fn freeze_and_thaw(freezer: &Thread, target: &Thread) {
    for enable in [true, false] {
        freezer.freeze(target.pid(), enable, 0).unwrap();
        freezer.frozen_info(target.pid()).unwrap();
    }
}

fn watch_freezes(watcher: &Thread, handle: u32) {
    watcher.write(&[RequestFreeze(handle, COOKIE)]);
    assert!(matches!(watcher.read()[..], [FrozenBinder(..)]));
    watcher.write(&[FreezeDone(COOKIE)]);
}

/// Another open by the thread's process, and the manager's handle to a node of it.
fn open_with_node(thread: &Thread, manager: &Thread) -> (Thread, u32) {
    let open = open_again(thread);
    let handle = publish(&open, NODE, 0, manager);
    (open, handle)
}

fn is_frozen(holder: &Thread, handle: u32) -> bool {
    match holder.transact(&[Call(handle, &Message::oneway())])[..] {
        [Complete] => false,
        [PendingFrozen] => true,
        ref work => panic!("{work:?}"),
    }
}

/// How often the threads that the process has started have gone to sleep.
fn sleeps_of_other_threads(process: &Process) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap().skip(1);
    let sleeps = |status: String| {
        status.lines().find(|line| line.starts_with("voluntary_ctxt")).unwrap().to_owned()
    };
    tasks
        .map(|task| sleeps(fs::read_to_string(task.unwrap().path().join("status")).unwrap()))
        .collect()
}

tests!(
    fn a_freeze_wakes_nobody_who_waits_to_freeze_another_process() {
        let (busy, other) = holder_and_owner();
        let (app, freezer) = (process(), process());
        app.call(0, &Message::new());
        let (threads, busy_pid) = ([(); 4].map(|()| app.thread()), busy.pid());
        for thread in &threads {
            assert!(thread
                .start(move |device| device.freeze(busy_pid, true, u32::MAX / 2))
                .sleeps());
        }
        // A thread shows as asleep a moment before its sleep is counted.
        let is_counted = |thread: &Thread| {
            fs::read_to_string(format!("/proc/{}/syscall", thread.tid())).unwrap() != "running\n"
        };
        wait_until(|| threads.iter().all(is_counted));
        let before = sleeps_of_other_threads(&app);

        let (caller, other_pid) = (busy.thread(), other.pid());
        caller.call(1, &Message::new());
        let call = other.receive();
        let freezing = freezer.start(move |device| device.freeze(other_pid, true, u32::MAX / 2));
        assert!(freezing.sleeps());
        other.answer(&call, &Message::new());
        assert_eq!(freezing.finish(), Ok(()));
        wait_until(|| threads.iter().all(is_counted));
        assert_eq!(sleeps_of_other_threads(&app), before);
    }

    fn a_freeze_visits_no_bystander() {
        let (watcher, owner) = holder_and_owner();
        watch_freezes(&watcher, 1);
        ignores_bystanders(&[EnterLooper], |locks| {
            locks.during(|| freeze_and_thaw(&watcher, &owner))
        });
    }

    fn a_freeze_visits_no_holder_that_did_not_ask() {
        differs_from_c("looks at every handle to the process");
        let (server, freezer) = pair();
        ignores_bystanders(&[Acquire(0)], |locks| {
            locks.during(|| freeze_and_thaw(&freezer, &server))
        });
    }

    fn a_death_visits_no_bystander() {
        let holder = manager();
        ignores_bystanders(&[EnterLooper], |locks| {
            let owner = process();
            let handle = publish(&owner, NODE, 0, &holder);
            locks.during(|| kill_owner(owner, &holder, handle))
        });
    }

    fn the_log_of_a_pid_visits_no_bystander() {
        let (_holder, owner) = holder_and_owner();
        let log = format!("proc/{}", owner.pid());
        ignores_bystanders(&[EnterLooper], |locks| locks.during(|| drop(read_log(&log))));
    }

    fn the_shrinker_visits_no_process_that_has_no_pages() {
        let (server, client) = pair();
        ignores_bystanders(&[EnterLooper], |locks| {
            locks.during(|| {
                server.free(&deliver(&client, &server, of_size(MAPPING_SIZE / 4)));
                reclaim();
            })
        });
    }

    fn reading_the_state_is_linear_in_what_it_prints() {
        let (locks, holder, bystander) = (LockCounter::create(), manager(), process());
        for _ in 0..BYSTANDERS / 2 {
            open_with_node(&bystander, &holder);
        }
        let mut lines = 0;
        let taken = locks.during(|| lines = read_log("state").lines().count());
        assert!((1..10 * lines).contains(&taken), "{taken} locks for {lines} lines");
    }

    fn freezing_a_pid_is_linear_in_its_opens() {
        let (locks, freezer, target) = (LockCounter::create(), manager(), process());
        let (_, oldest) = open_with_node(&target, &freezer);
        open_many(&target, BYSTANDERS, &[]);
        let taken = locks.during(|| freeze_and_thaw(&freezer, &target));
        assert!(
            (BYSTANDERS..30 * BYSTANDERS).contains(&taken),
            "{taken} locks for {BYSTANDERS} opens"
        );

        open_many(&target, 2000 - BYSTANDERS, &[]);
        let (_, newest) = open_with_node(&target, &freezer);
        for enable in [true, false] {
            freezer.freeze(target.pid(), enable, 0).unwrap();
            assert_eq!([oldest, newest].map(|handle| is_frozen(&freezer, handle)), [enable; 2]);
        }
    }

    fn a_kill_ends_a_freeze_of_many_opens() {
        differs_from_c("freezes them all first");
        let (watcher, target, mut freezer) = (manager(), process(), process());
        let [oldest, middle, newest] = [(); 3].map(|()| {
            open_many(&target, BYSTANDERS, &[]);
            open_with_node(&target, &watcher).1
        });
        watch_freezes(&watcher, middle);
        let (freezer_pid, target_pid) = (freezer.pid(), target.pid());
        // The notification that the middle one is frozen has the watcher take the freezer's CPU.
        let killer = looper(&watcher);
        preempts(&killer, &freezer);
        let killing = killer.start(move |device| {
            wait_for_input(device.0);
            // SAFETY: Takes no pointer.
            unsafe { libc::kill(freezer_pid, libc::SIGKILL) };
        });
        assert!(killing.sleeps());
        drop(freezer.start(move |device| device.freeze(target_pid, true, 0)));
        killing.finish();
        freezer.child.wait();
        assert!(matches!(watcher.read()[..], [FrozenBinder(..)]));
        assert_ne!(is_frozen(&watcher, oldest), is_frozen(&watcher, newest));
    }
);
