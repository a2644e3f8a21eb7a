// SPDX-License-Identifier: GPL-2.0

//! A process reaches each limit. The refusal names it, others carry on, and so does the process
//! once it has released something. In the checked build that the suite loads, no hold of a lock may
//! be long meanwhile: see [`crate::holds`].

use crate::records::{take_kernel_log, Failure};
use crate::setup::*;
use conformance::support::*;
use libc::EDQUOT;
use std::fs;
use std::os::unix::fs::MetadataExt;

/// The name of a limit in the logs, and its value.
#[derive(Clone, Copy)]
struct Limit(&'static str, usize);

const THREADS: Limit = Limit("threads", 8192);
const NODES: Limit = Limit("nodes", 262_144);
const HANDLES: Limit = Limit("handles", 262_144);
const NOTIFICATIONS: Limit = Limit("notices", 262_144);
const UNREAD_RESULTS: Limit = Limit("unread-results", 65_536);
const CALL_DEPTH: Limit = Limit("call-depth", 1024);
const OPEN_CALLS: Limit = Limit("open-calls", 65_536);
const OBJECTS: Limit = Limit("objects", 65_536);

impl Limit {
    /// The latest failure is that of a send by `sender`, which met this limit and failed `caller`.
    #[track_caller]
    fn has_refused(self, caller: &Thread, sender: &Thread) {
        caller.last_error_is(BR_FAILED_REPLY, EDQUOT);
        let failure = Failure::latest();
        assert_eq!([failure.text("cause"), failure.text("detail")], ["limit", self.0]);
        assert_eq!(failure.number("limit") as usize, self.1);
        assert_eq!(failure.number("from_pid"), sender.pid());
    }

    #[track_caller]
    fn refuses(self, sender: &Thread, command: Command<'_>) {
        assert_eq!(sender.transact(&[command]), [FailedReply]);
        self.has_refused(sender, sender);
    }

    #[track_caller]
    fn is_in_the_kernel_log(self) {
        let log = take_kernel_log();
        assert!(log.contains(&format!("has reached its limit of {} {}", self.1, self.0)), "{log}");
    }
}

tests!(
    fn threads() {
        let setup = Setup::new();
        let (hog, late) = (&setup.hog, setup.hog.thread());
        let keeper = start_threads(hog, THREADS.1 - 1);
        assert_eq!(late.version(), Err(Errno(EDQUOT)));
        THREADS.is_in_the_kernel_log();
        round_trip(hog, 1, &setup.service);
        setup.walk_the_tables();
        setup.others_carry_on();

        // They end without `BINDER_THREAD_EXIT`.
        close(hog, keeper);
        let tasks = format!("/proc/{}/task", hog.pid());
        wait_until(|| fs::metadata(&tasks).unwrap().nlink() == 2 + 2);
        round_trip(&late, 1, &setup.service);
    }

    fn notifications() {
        let setup = Setup::new();
        let (hog, thread) = (&setup.hog, setup.hog.thread());
        request_and_clear_notifications(&thread, NOTIFICATIONS.1);
        assert_eq!(thread.transact(&[RequestDeath(1, COOKIE)]), [Error(-EDQUOT)]);
        assert_eq!(thread.exchange(&[RequestFreeze(1, COOKIE)], 0).result, Err(Errno(EDQUOT)));
        NOTIFICATIONS.is_in_the_kernel_log();
        setup.walk_the_tables();
        setup.others_carry_on();

        assert_eq!(hog.read()[0], DeathCleared(COOKIE));
        assert_eq!(hog.transact(&[RequestDeath(1, 7), ClearDeath(1, 7)]), [DeathCleared(7)]);
    }

    fn nodes_of_one_owner() {
        let setup = Setup::new();
        let Setup { hog, service, .. } = &setup;
        for batch in batches(0..NODES.1) {
            service.free(&send_nodes(hog, service, batch));
        }
        let one_more = nodes([0].into_iter());
        NODES.refuses(hog, Call(1, &one_more));
        setup.walk_the_tables();
        setup.others_carry_on();

        let released = hog.transact(&[IncRefsDone(node(2)), AcquireDone(node(2))]);
        assert_eq!(released, [LastStrong(node(2)), LastWeak(node(2))]);
        assert_eq!(hog.transact(&[Call(1, &one_more)]).last(), Some(&Complete));
    }

    fn handles() {
        let setup = Setup::new();
        let Setup { hog, service, .. } = &setup;
        for batch in batches(0..HANDLES.1) {
            keep_handles(service, &send_nodes(hog, service, batch));
        }
        let (sender, one_more) = (setup.newcomer(), nodes([2].into_iter()));
        HANDLES.refuses(&sender, Call(1, &one_more));
        assert_eq!(service.exchange(&[Acquire(0)], 0).result, Err(Errno(EDQUOT)));
        HANDLES.is_in_the_kernel_log();
        setup.walk_the_tables();
        setup.others_carry_on();

        service.write(&[Release(77)]);
        sender.call(1, &one_more);
        assert_eq!(service.objects(&service.receive()), [Object::Handle(77)]);
    }

    fn a_holder_meets_its_own_limit_however_many_opens_it_has() {
        let setup = Setup::new();
        let (Setup { hog, service, .. }, again) = (&setup, setup.open_again());
        // Each open has a handle to the service already.
        let (half, all) = (HANDLES.1 / 2, HANDLES.1 - 2);
        hand_out(service, hog, 0..half);
        hand_out(service, &again, half..all);
        hand_out(service, &setup.newcomer(), all..all + 100);
        catch_up(service);

        for holder in [&**hog, &again] {
            return_nodes(service, holder, all..all + 1);
            holder.reads(&[Complete, FailedReply]);
            HANDLES.has_refused(holder, service);
        }
        hog.write(&[Release(77)]);
        catch_up(service);
        hand_out(service, &again, all..all + 1);
    }

    fn holders_that_die_together_do_not_get_others_refused() {
        let setup = Setup::new();
        let (accomplice, bystander) = (setup.newcomer(), setup.newcomer());
        let Setup { hog, service, .. } = setup;
        hand_out(&service, &hog, 0..NODES.1 - 100);
        hand_out(&service, &accomplice, NODES.1 - 100..NODES.1);
        bystander.call(1, &Message::new());
        let call = service.receive();

        hog.kill();
        accomplice.kill();
        service.write(&[FreeBuffer(call.buffer), Answer(&new_nodes(NODES.1..NODES.1 + 1))]);
        keep_handles(&bystander, &bystander.reply());
    }

    fn unread_results() {
        let setup = Setup::new();
        let (Setup { hog, service, .. }, message) = (&setup, Message::oneway());
        hog.write(&vec![Call(1, &message); UNREAD_RESULTS.1]);
        // The limit is the process's, not the thread's.
        UNREAD_RESULTS.refuses(&hog.thread(), Call(1, &message));
        // While it holds the first oneway call, the service gets no other.
        service.receive();
        setup.walk_the_tables();
        setup.others_carry_on();

        assert!(read_all(hog) == [Complete; UNREAD_RESULTS.1]);
        hog.post(1, &message);
    }

    fn call_depth() {
        let setup = Setup::new();
        let (Setup { hog, service, .. }, message) = (&setup, Message::new());
        hog.call(1, &Message::new().object(Object::Binder(NODE, 0)));
        service.receive();
        let (mut caller, mut callee) = (service, hog);
        for _ in 1..CALL_DEPTH.1 {
            caller.call(1, &message);
            assert!(matches!(callee.read().last(), Some(Transaction(_))));
            (caller, callee) = (callee, caller);
        }
        CALL_DEPTH.refuses(caller, Call(1, &message));
        setup.walk_the_tables();
        round_trip(&setup.newcomer(), 1, &looper(service));

        for _ in 0..CALL_DEPTH.1 {
            assert_eq!(caller.transact(&[Answer(&message)]), [Complete]);
            assert!(matches!(callee.read().last(), Some(Reply(_))));
            (caller, callee) = (callee, caller);
        }
        round_trip(hog, 1, service);
    }

    fn open_calls() {
        let setup = Setup::new();
        let (Setup { hog, service, .. }, message) = (&setup, Message::new());
        abandon_calls(hog, OPEN_CALLS.1);
        OPEN_CALLS.refuses(hog, Call(1, &message));
        setup.walk_the_tables();
        setup.newcomer();

        service.answer(&service.receive(), &message);
        hog.call(1, &message);
        hog.last_error_is(BR_OK, 0);
    }

    fn objects_in_a_message() {
        let setup = Setup::new();
        let Setup { hog, service, .. } = &setup;
        let handles =
            |count| (0..count).fold(Message::new(), |all, _| all.object(Object::Handle(1)));
        OBJECTS.refuses(hog, Call(1, &handles(OBJECTS.1 + 1)));
        assert_eq!(Failure::latest().number("object") as usize, OBJECTS.1);
        // With the array and its buffer, that is one too many.
        OBJECTS.refuses(hog, Call(1, &fd_array(&vec![0; OBJECTS.1 - 1])));
        setup.walk_the_tables();
        setup.others_carry_on();

        hog.call(1, &handles(OBJECTS.1));
        assert_eq!(service.objects(&service.receive()).len(), OBJECTS.1);
    }

    fn a_mapping_holds_four_mebibytes_however_large_it_is() {
        let (server, client) = (make_manager(process_with(mapping_of(64 << 20)), 0), process());
        client.fails(Call(0, &of_size(LARGEST_MAPPING + 1)), ENOSPC);
        client.call(0, &of_size(LARGEST_MAPPING));
        assert_eq!(server.receive().data_size as usize, LARGEST_MAPPING);
    }
);
