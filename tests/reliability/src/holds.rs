// SPDX-License-Identifier: GPL-2.0

//! No hold of a process's lock is long, however much the process has.
//!
//! The suite loads a checked build, which counts the steps of each hold and warns of a long one. The
//! warning fails the suite. The cases in [`crate::limits`] fill each table to its limit under it;
//! these add the steps that would take too long there, with tables that are still far longer than a
//! hold may be.

use crate::setup::*;
use conformance::support::{logs::*, priority::Priority, *};
use std::fs;

const MANY: usize = 20_000;

/// Reads every log, and returns the number of lines in `state`.
fn read_every_log(setup: &Setup) -> usize {
    let entries = fs::read_dir(DEBUGFS).unwrap().map(|entry| entry.unwrap().path());
    entries.filter(|path| path.is_file()).for_each(|path| drop(fs::read(path).unwrap()));
    read_log(&format!("proc/{}", setup.service.pid()));
    read_log("state").lines().count()
}

tests!(
    fn nodes_and_notifications_are_listed_frozen_and_released() {
        let setup = Setup::new();
        let Setup { hog, service, .. } = &setup;
        hand_out(service, hog, 0..MANY);
        let requests =
            |handle| [RequestDeath(handle, handle.into()), RequestFreeze(handle, handle.into())];
        hog.write(&(2..2 + MANY as u32).flat_map(requests).collect::<Vec<_>>());
        assert!(read_every_log(&setup) > 2 * MANY);
        setup.walk_the_tables();

        let watcher = setup.newcomer();
        service.child.signal(libc::SIGKILL);
        watcher.awaits(&[DeadBinder(COOKIE)]);
    }

    fn queued_calls_are_listed_overtaken_updated_and_unmapped() {
        let setup = Setup::new();
        let (Setup { hog, service, .. }, urgent) = (&setup, setup.newcomer());
        abandon_calls(hog, MANY);
        hog.write(&vec![Call(1, &Message::oneway().object(Object::Fd(0))); MANY]);
        assert!(read_every_log(&setup) > 2 * MANY);
        setup.walk_the_tables();

        Priority::Normal(-10).give_to(urgent.tid());
        urgent.call(1, &Message::new().code(1));
        assert_eq!(service.receive().code, 1);
        urgent.thread().fails(Call(1, &of_size(LARGEST_MAPPING)), ENOSPC);
        unmap(service, service.mapping).unwrap();
    }

    fn a_mapping_full_of_gaps_is_searched_and_reclaimed() {
        let setup = Setup::new();
        let Setup { hog, service, .. } = &setup;
        abandon_calls(hog, MANY);
        service.run(|device| {
            let take = |_| {
                let call = device.receive();
                assert_eq!(device.transact(&[Answer(&Message::new())]), [Complete]);
                call
            };
            let calls: Vec<_> = (0..MANY).map(take).collect();
            calls.iter().step_by(2).for_each(|call| device.free(call));
        });
        hog.fails(Call(1, &of_size(LARGEST_MAPPING)), ENOSPC);
        setup.walk_the_tables();
        setup.others_carry_on();
    }

    fn a_thread_exits_with_much_unread_work() {
        let setup = Setup::new();
        let sender = setup.hog.thread();
        sender.call(1, &new_nodes(0..BATCH));
        sender.write(&vec![Call(1, &Message::oneway()); MANY]);
        sender.thread_exit().unwrap();
        assert_eq!(catch_up(&setup.hog).len(), 2 * BATCH);
    }
);
