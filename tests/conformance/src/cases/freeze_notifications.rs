// SPDX-License-Identifier: GPL-2.0

//! Freeze notifications.

use crate::support::*;

const THAWED: Return = FrozenBinder(COOKIE, false);
const FROZEN: Return = FrozenBinder(COOKIE, true);
const DONE: Command = FreezeDone(COOKIE);
const CLEAR: Command = ClearFreeze(1, COOKIE);

/// A holder that has read its first notification, and not yet acknowledged it.
fn listening() -> (Process, Process) {
    let (holder, owner) = holder_and_owner();
    assert_eq!(holder.transact(&[RequestFreeze(1, COOKIE)]), [THAWED]);
    (holder, owner)
}

fn set_frozen(owner: &Thread, frozen: bool) {
    owner.freeze(owner.pid(), frozen, 0).unwrap();
}

/// Leaves handles 1 to 5 with listeners in different states, whose cookies are the handles.
fn listeners_in_every_state() -> (Process, Process) {
    let (holder, owner) = pair();
    for number in 1..=5 {
        publish(&owner, node(number), 0, &holder);
    }
    for handle in 1..=3 {
        assert_eq!(
            holder.transact(&[RequestFreeze(handle, handle.into())]),
            [FrozenBinder(handle.into(), false)]
        );
    }
    holder.write(&[
        FreezeDone(1),
        ClearFreeze(3, 3),
        RequestFreeze(4, 4),
        RequestFreeze(5, 5),
        ClearFreeze(5, 5),
    ]);
    (holder, owner)
}

tests!(
    fn a_listener_hears_the_present_state_and_each_change() {
        let (holder, owner) = listening();
        for (frozen, notification) in [(true, FROZEN), (false, THAWED)] {
            assert_eq!(holder.transact(&[DONE]), []);
            set_frozen(&owner, frozen);
            holder.reads(&[notification]);
        }
    }

    fn a_listener_on_a_frozen_owner_hears_so_at_once_and_it_ends_the_read() {
        let (holder, owner) = holder_and_owner();
        let second = publish(&owner, node(2), 0, &holder);
        set_frozen(&owner, true);
        assert_eq!(
            holder.transact(&[RequestFreeze(1, COOKIE), RequestFreeze(second, 2)]),
            [FROZEN]
        );
        holder.reads(&[FrozenBinder(2, true)]);
    }

    fn a_change_waits_for_the_acknowledgement() {
        let (holder, owner) = listening();
        set_frozen(&owner, true);
        holder.is_idle();
        assert_eq!(holder.transact(&[DONE]), [FROZEN]);
    }

    fn unread_changes_merge_into_the_latest() {
        let (holder, owner) = listening();
        holder.write(&[DONE]);
        [true, false, true].into_iter().for_each(|frozen| set_frozen(&owner, frozen));
        holder.reads(&[FROZEN]);
        assert_eq!(holder.transact(&[DONE]), []);
    }

    fn a_failed_freeze_is_not_announced() {
        let (holder, owner) = listening();
        holder.write(&[DONE]);
        holder.post(1, &Message::oneway());
        assert_eq!(holder.freeze(owner.pid(), true, 0), Err(Errno(EAGAIN)));
        holder.is_idle();
    }

    fn a_cleared_listener_hears_no_more() {
        let (holder, owner) = listening();
        assert_eq!(holder.transact(&[DONE, CLEAR]), [FreezeCleared(COOKIE)]);
        set_frozen(&owner, true);
        holder.is_idle();
        assert_eq!(holder.transact(&[RequestFreeze(1, COOKIE)]), [FROZEN]);
    }

    fn a_clearing_waits_for_the_acknowledgement() {
        let (holder, _owner) = listening();
        assert_eq!(holder.transact(&[CLEAR]), []);
        assert_eq!(holder.transact(&[DONE]), [FreezeCleared(COOKIE)]);
    }

    fn a_clearing_replaces_an_unread_notification() {
        let (holder, _owner) = holder_and_owner();
        assert_eq!(holder.transact(&[RequestFreeze(1, COOKIE), CLEAR]), [FreezeCleared(COOKIE)]);
    }

    fn commands_that_match_nothing_are_invalid() {
        let (holder, _owner) = listening();
        for command in [
            RequestFreeze(9, 2),
            RequestFreeze(1, 2),
            ClearFreeze(9, COOKIE),
            ClearFreeze(1, 2),
            FreezeDone(2),
        ] {
            holder.rejects(command);
        }
        holder.write(&[DONE, CLEAR]);
        holder.rejects(DONE);
        holder.rejects(CLEAR);
    }

    /// Also guards invariant 26.
    fn a_listener_on_a_dead_node_hears_only_of_its_clearing() {
        let (holder, owner) = holder_and_owner();
        kill_owner(owner, &holder, 1);
        assert_eq!(holder.transact(&[RequestFreeze(1, COOKIE)]), []);
        assert_eq!(holder.transact(&[CLEAR]), [FreezeCleared(COOKIE)]);
    }

    /// Invariant 26: A freeze listener goes with its handle or process, whatever its state.
    fn listeners_in_every_state_go_with_their_handles_or_process() {
        let (holder, owner) = listeners_in_every_state();
        assert_eq!(holder.transact(&[1, 2, 3, 4, 5].map(Release)), [FreezeCleared(5)]);
        set_frozen(&owner, true);
        holder.rejects(FreezeDone(2));
        assert_eq!(holder.transact(&[FreezeDone(3)]), [FreezeCleared(3)]);
        assert_eq!(counts::Counts::read().of("freeze"), 0);
        holder.kill();

        let (holder, owner) = listeners_in_every_state();
        holder.kill();
        set_frozen(&owner, true);
        wait_until(|| counts::Counts::read().of("freeze") == 0);
    }

    /// Invariant 25: The walk over nodes survives node removal and process death.
    fn the_freeze_toggles_while_nodes_go_and_their_owner_dies() {
        let holder = manager();
        let freezer = holder.thread();
        for round in 0..3 {
            let owner = process();
            let handles =
                Vec::from_iter((1..=20).map(|number| publish(&owner, node(number), 0, &holder)));
            holder.write(&Vec::from_iter(
                handles.iter().map(|&handle| RequestFreeze(handle, handle.into())),
            ));
            let pid = owner.pid();
            let toggling = freezer.start(move |device| {
                (0..).find_map(|turn| device.freeze(pid, turn % 2 == 0, 0).err())
            });
            traffic::echo_forever(&owner);
            let (early, late) = handles.split_at(10);
            early.iter().for_each(|&handle| holder.write(&[Release(handle)]));
            owner.child.signal(libc::SIGKILL);
            traffic::vary_timing(round);
            late.iter().for_each(|&handle| holder.write(&[Release(handle)]));
            assert_eq!(toggling.finish(), Some(Errno(EINVAL)));
            holder.is_idle();
        }
    }
);
