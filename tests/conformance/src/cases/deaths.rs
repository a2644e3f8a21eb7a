// SPDX-License-Identifier: GPL-2.0

//! Death notifications.

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Request,
    Death,
    Clear,
    Acknowledge,
    DropHandle,
}

/// What the holder should hear after each event, if it reads after each.
fn expected(order: &[Event], cookie: u64) -> Vec<Vec<Return>> {
    let (mut has_handle, mut is_dead) = (true, false);
    let (mut is_watching, mut owes_acknowledgement, mut is_clearing) = (false, false, false);
    let mut hear = |event| {
        match event {
            Event::Request if has_handle => is_watching = true,
            Event::Death => is_dead = true,
            Event::Clear if is_watching => (is_watching, is_clearing) = (false, true),
            Event::Acknowledge => owes_acknowledgement = false,
            Event::DropHandle => (has_handle, is_watching) = (false, false),
            _ => {}
        }
        if is_watching && is_dead && matches!(event, Event::Request | Event::Death) {
            owes_acknowledgement = true;
            return Some(DeadBinder(cookie));
        }
        (!owes_acknowledgement && std::mem::take(&mut is_clearing)).then_some(DeathCleared(cookie))
    };
    order.iter().map(|&event| Vec::from_iter(hear(event))).collect()
}

fn command(event: Event, handle: u32, cookie: u64) -> Option<Command<'static>> {
    match event {
        Event::Request => Some(RequestDeath(handle, cookie)),
        Event::Death => None,
        Event::Clear => Some(ClearDeath(handle, cookie)),
        Event::Acknowledge => Some(DeadBinderDone(cookie)),
        Event::DropHandle => Some(Release(handle)),
    }
}

/// A holder that has read the death notification of handle 1.
fn notified_holder() -> Process {
    let (holder, owner) = holder_and_owner();
    holder.write(&[RequestDeath(1, COOKIE)]);
    owner.kill();
    holder.awaits(&[DeadBinder(COOKIE)]);
    holder
}

/// Gives the holder handles 1 to `count`, to nodes of one owner.
fn many_handles(count: u32) -> (Process, Process) {
    let (holder, owner) = pair();
    let nodes = (1..=count).map(|number| Object::Binder(node(number.into()), 0));
    owner.call(0, &nodes.fold(Message::oneway(), Message::object));
    let call = holder.receive();
    holder.write(&(1..=count).map(Acquire).chain([FreeBuffer(call.buffer)]).collect::<Vec<_>>());
    (holder, owner)
}

/// Clears the notifications of `handles`, and checks what the driver says until all are cleared.
fn clear_all(device: Device, handles: u32) {
    let mut work = Vec::new();
    for handle in 1..=handles {
        device.write(&[ClearDeath(handle, handle.into())]);
        while !work.contains(&DeathCleared(handle.into())) {
            for item in device.read() {
                assert!(!work.contains(&item), "{item:?} came twice");
                if let DeadBinder(cookie) = item {
                    assert!(
                        !work.contains(&DeathCleared(cookie)),
                        "{item:?} came after its clearing"
                    );
                    device.write(&[DeadBinderDone(cookie)]);
                }
                work.push(item);
            }
        }
    }
}

tests!(
    fn a_notification_fires_once_and_then_calls_find_the_node_dead() {
        let holder = notified_holder();
        assert_eq!(holder.transact(&[DeadBinderDone(COOKIE)]), []);
        holder.finds_dead(Call(1, &Message::new()), EINVAL);
        holder.finds_dead(Call(1, &Message::oneway()), EINVAL);
    }

    fn a_handle_has_one_notification() {
        let (holder, owner) = holder_and_owner();
        holder.write(&[RequestDeath(1, COOKIE), RequestDeath(1, 2)]);
        owner.kill();
        holder.awaits(&[DeadBinder(COOKIE)]);
        assert_eq!(holder.transact(&[DeadBinderDone(COOKIE), RequestDeath(1, 3)]), []);
    }

    fn commands_that_match_nothing_are_ignored() {
        let (holder, owner) = holder_and_owner();
        let strays =
            [ClearDeath(1, COOKIE), RequestDeath(9, 1), ClearDeath(9, 1), DeadBinderDone(1)];
        assert_eq!(holder.transact(&strays), []);
        assert_eq!(
            holder.transact(&[RequestDeath(1, COOKIE), ClearDeath(1, 2), DeadBinderDone(COOKIE)]),
            []
        );
        owner.kill();
        holder.awaits(&[DeadBinder(COOKIE)]);
    }

    fn weak_handles_and_handle_0_can_be_watched() {
        let (manager, client) = pair();
        client.write(&[IncRefs(0), RequestDeath(0, COOKIE)]);
        manager.kill();
        client.awaits(&[DeadBinder(COOKIE)]);
    }

    fn closing_the_device_is_a_death() {
        let (holder, owner) = holder_and_owner();
        holder.write(&[RequestDeath(1, COOKIE)]);
        close(&owner, owner.device.0);
        holder.is_idle();
        unmap(&owner, owner.mapping).unwrap();
        holder.awaits(&[DeadBinder(COOKIE)]);
    }

    fn each_death_ends_a_read() {
        let (holder, owner) = many_handles(2);
        kill_owner(owner, &holder, 2);
        holder.write(&[RequestDeath(1, 1), RequestDeath(2, 2)]);
        holder.reads(&[DeadBinder(1)]);
        holder.reads(&[DeadBinder(2)]);
    }

    fn a_notification_cleared_while_queued_is_still_delivered() {
        let (holder, owner) = holder_and_owner();
        kill_owner(owner, &holder, 1);
        assert_eq!(
            holder.transact(&[RequestDeath(1, COOKIE), ClearDeath(1, COOKIE)]),
            [DeadBinder(COOKIE)]
        );
        holder.is_idle();
        assert_eq!(holder.transact(&[DeadBinderDone(COOKIE)]), [DeathCleared(COOKIE)]);
    }

    fn a_queued_notification_goes_with_its_handle() {
        let (holder, owner) = holder_and_owner();
        kill_owner(owner, &holder, 1);
        assert_eq!(holder.transact(&[RequestDeath(1, COOKIE), Release(1)]), []);
    }

    fn a_new_notification_can_follow_one_that_is_being_cleared() {
        let holder = notified_holder();
        assert_eq!(holder.transact(&[ClearDeath(1, COOKIE), RequestDeath(1, 2)]), [DeadBinder(2)]);
        assert_eq!(
            holder.transact(&[DeadBinderDone(2), DeadBinderDone(COOKIE)]),
            [DeathCleared(COOKIE)]
        );
    }

    fn a_dead_node_can_still_be_passed_on_and_watched() {
        let (manager, owner) = holder_and_owner();
        kill_owner(owner, &manager, 1);
        let client = process();
        let handle = look_up(&client, &manager, 1);
        assert_eq!(client.transact(&[RequestDeath(handle, COOKIE)]), [DeadBinder(COOKIE)]);
    }

    fn a_looper_hears_of_its_own_clearing() {
        let (holder, _owner) = holder_and_owner();
        holder.write(&[RequestDeath(1, COOKIE), ClearDeath(1, COOKIE)]);
        looper(&holder).is_idle();
        holder.reads(&[DeathCleared(COOKIE)]);
    }

    /// Invariant 29: Acknowledging or clearing works from any thread without retaking a held lock.
    fn the_pool_hears_of_a_clearing_by_a_plain_thread() {
        let holder = notified_holder();
        let plain = holder.thread();
        plain.write(&[ClearDeath(1, COOKIE)]);
        holder.is_idle();
        plain.write(&[DeadBinderDone(COOKIE)]);
        holder.reads(&[DeathCleared(COOKIE)]);
    }

    /// Invariant 30: A death is reported at most once, and "clear done" follows its acknowledgement.
    fn every_order_of_request_death_clear_acknowledge_and_drop() {
        let orders = orders(&[
            Event::Request,
            Event::Death,
            Event::Clear,
            Event::Acknowledge,
            Event::DropHandle,
        ]);
        // Each order has a handle of its own, so one death serves them all.
        let (holder, owner) = many_handles(orders.len() as u32 + 1);
        let mut heard = vec![Vec::new(); orders.len()];
        let mut play = |after_death: bool| {
            for (handle, order) in (1..).zip(&orders) {
                let (before, after) =
                    order.split_at(order.iter().position(|e| *e == Event::Death).unwrap());
                for command in if after_death { after } else { before }
                    .iter()
                    .map(|&e| command(e, handle, handle.into()))
                {
                    heard[handle as usize - 1]
                        .push(command.map(|command| holder.transact(&[command])));
                }
            }
        };
        play(false);
        let last = orders.len() as u32 + 1;
        holder.write(&[RequestDeath(last, last.into())]);
        owner.kill();
        let mut deaths = Vec::new();
        wait_until(|| {
            deaths.extend(std::iter::from_fn(|| holder.read().pop()));
            deaths.contains(&DeadBinder(last.into()))
        });
        play(true);
        for ((cookie, order), heard) in (1..).zip(&orders).zip(heard) {
            let at_death: Vec<_> =
                deaths.iter().copied().filter(|death| *death == DeadBinder(cookie)).collect();
            let heard: Vec<_> =
                heard.into_iter().map(|work| work.unwrap_or(at_death.clone())).collect();
            assert_eq!(heard, expected(order, cookie), "{order:?}");
        }
    }

    /// Invariant 28: An entry is unlinked only from the list it is on, under that list's lock.
    fn watchers_clear_their_notifications_while_the_owner_exits() {
        const HANDLES: u32 = 30;
        for round in 0..3 {
            let (manager, owner) = many_handles(HANDLES);
            let watchers = [(); 3].map(|()| process());
            for watcher in &watchers {
                watcher.call(0, &Message::new());
                manager.answer(
                    &manager.receive(),
                    &(1..=HANDLES).map(Object::Handle).fold(Message::new(), Message::object),
                );
                watcher.reply();
                watcher.write(
                    &(1..=HANDLES)
                        .map(|handle| RequestDeath(handle, handle.into()))
                        .collect::<Vec<_>>(),
                );
            }
            owner.child.signal(libc::SIGKILL);
            traffic::vary_timing(round);
            let clearing = watchers
                .each_ref()
                .map(|watcher| watcher.start(|device| clear_all(device, HANDLES)));
            clearing.into_iter().for_each(Pending::finish);
            watchers.iter().for_each(|watcher| watcher.is_idle());
        }
    }
);
