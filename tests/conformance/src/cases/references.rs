// SPDX-License-Identifier: GPL-2.0

//! Nodes and handles: translation, and the reference-count protocol.

use crate::support::*;
use Object::{Binder, Handle, WeakBinder, WeakHandle};

/// The owner sends a new node, and acknowledges nothing.
fn introduce(holder: &Thread, owner: &Thread) -> TransactionData {
    let message = Message::oneway().object(Binder(NODE, 0));
    assert_eq!(
        owner.transact(&[Call(0, &message)]),
        [FirstWeak(NODE), FirstStrong(NODE), Complete]
    );
    holder.receive()
}

/// Sends `object` again and again. Returns by how many first references the last ones lag.
fn send_repeatedly(device: Device, object: Object) -> [i32; 2] {
    let mut work = Vec::new();
    for _ in 0..60 {
        let start = work.len();
        device.call(0, &Message::oneway().object(object));
        while !work[start..].contains(&Complete) {
            work.extend(traffic::step(&device, &[]));
        }
    }
    balance(&work)
}

fn balance(work: &[Return]) -> [i32; 2] {
    let count = |wanted| work.iter().filter(|work| **work == wanted).count() as i32;
    [
        count(FirstWeak(NODE)) - count(LastWeak(NODE)),
        count(FirstStrong(NODE)) - count(LastStrong(NODE)),
    ]
}

const BATCH: usize = 500;

fn send_batch(device: Device, first: u64) {
    let nodes = (first..).take(BATCH).map(|number| Binder(node(number), 0));
    traffic::call(device, 0, &nodes.fold(Message::new(), Message::object)).unwrap();
}

fn keep_batch(device: Device) -> [u32; BATCH] {
    let call = traffic::next_call(device);
    let objects = device.objects(&call);
    let handles = std::array::from_fn(|i| if let Handle(handle) = objects[i] { handle } else { 0 });
    device.write(&handles.map(Acquire));
    device.answer(&call, &Message::new());
    handles
}

tests!(
    fn a_strong_node_lives_as_long_as_the_buffer() {
        let (holder, owner) = pair();
        let call = introduce(&holder, &owner);
        assert_eq!(holder.objects(&call), [Handle(1)]);
        assert_eq!(owner.transact(&[IncRefsDone(NODE), AcquireDone(NODE)]), []);
        holder.free(&call);
        owner.reads(&[LastStrong(NODE), LastWeak(NODE)]);
        assert!(!owner.has_nodes());
        holder.fails(Call(1, &Message::new()), EINVAL);
    }

    fn a_weak_node_never_hears_of_strong_references() {
        let (holder, owner) = pair();
        let message = Message::oneway().object(WeakBinder(NODE, 0));
        assert_eq!(owner.transact(&[Call(0, &message)]), [FirstWeak(NODE), Complete]);
        let call = holder.receive();
        assert_eq!(holder.objects(&call), [WeakHandle(1)]);
        holder.write(&[IncRefs(1), FreeBuffer(call.buffer)]);
        assert_eq!(owner.transact(&[IncRefsDone(NODE)]), []);
        holder.write(&[DecRefs(1)]);
        owner.reads(&[LastWeak(NODE)]);
    }

    fn strong_and_weak_counts_end_separately_and_strong_can_return() {
        let (holder, owner) = holder_and_owner();
        holder.write(&[IncRefs(1), Acquire(1), Release(1)]);
        owner.is_idle();
        holder.write(&[Release(1)]);
        owner.reads(&[LastStrong(NODE)]);
        let message = Message::oneway().object(Binder(NODE, 0));
        assert_eq!(owner.transact(&[Call(0, &message)]), [FirstStrong(NODE), Complete]);
        assert_eq!(holder.objects(&holder.receive()), [Handle(1)]);
    }

    fn a_synchronous_caller_hears_of_its_node_with_the_reply() {
        let (holder, owner) = pair();
        assert_eq!(owner.transact(&[Call(0, &Message::new().object(Binder(NODE, 0)))]), []);
        holder.receive();
        holder.write(&[Answer(&Message::new())]);
        assert!(matches!(
            owner.read()[..],
            [FirstWeak(NODE), FirstStrong(NODE), Complete, Reply(_)]
        ));
    }

    fn a_reply_can_carry_a_new_node() {
        let (server, client) = pair();
        client.call(0, &Message::new());
        server.receive();
        let work = server.transact(&[Answer(&Message::new().object(Binder(NODE, 0)))]);
        assert_eq!(work, [FirstWeak(NODE), FirstStrong(NODE), Complete]);
        assert_eq!(client.objects(&client.reply()), [Handle(1)]);
        round_trip(&client, 1, &server);
    }

    fn a_node_dropped_before_its_owner_reads_is_never_mentioned() {
        let (holder, owner) = pair();
        owner.call(0, &Message::oneway().object(Binder(NODE, 0)));
        holder.drain();
        owner.reads(&[Complete]);
        assert!(!owner.has_nodes());
    }

    fn only_the_right_acknowledgement_lets_a_release_through() {
        let (holder, owner) = pair();
        holder.free(&introduce(&holder, &owner));
        let wrong_cookie = Node { cookie: 1, ..NODE };
        assert_eq!(
            owner.transact(&[
                AcquireDone(wrong_cookie),
                AcquireDone(node(2)),
                IncRefsDone(wrong_cookie)
            ]),
            []
        );
        assert_eq!(owner.transact(&[AcquireDone(NODE)]), [LastStrong(NODE)]);
        assert_eq!(owner.transact(&[AcquireDone(NODE)]), []);
        assert_eq!(owner.transact(&[IncRefsDone(NODE)]), [LastWeak(NODE)]);
    }

    fn a_surplus_acknowledgement_releases_nothing() {
        let (holder, owner) = holder_and_owner();
        assert_eq!(owner.transact(&[AcquireDone(NODE), IncRefsDone(NODE)]), []);
        round_trip(&holder, 1, &owner);
    }

    fn a_handle_comes_home_as_a_node_and_keeps_it_alive() {
        let (holder, owner) = holder_and_owner();
        let second = publish(&owner, node(2), 0, &holder);
        holder.post(second, &Message::oneway().object(Handle(1)).object(WeakHandle(1)));
        holder.write(&[Release(1)]);
        let call = owner.receive();
        assert_eq!(owner.objects(&call), [Binder(NODE, 0), WeakBinder(NODE, 0)]);
        owner.is_idle();
        assert_eq!(owner.transact(&[FreeBuffer(call.buffer)]), [LastStrong(NODE), LastWeak(NODE)]);
    }

    fn a_call_keeps_its_target_alive_until_the_buffer_is_freed() {
        let (holder, owner) = holder_and_owner();
        holder.post(1, &Message::oneway());
        holder.write(&[Release(1)]);
        let call = owner.receive();
        owner.is_idle();
        assert_eq!(owner.transact(&[FreeBuffer(call.buffer)]), [LastStrong(NODE), LastWeak(NODE)]);
    }

    fn a_handle_passes_to_a_third_process_under_its_own_number() {
        let (manager, owner) = holder_and_owner();
        let (second, client) = (publish(&owner, node(2), 0, &manager), process());
        assert_eq!((second, look_up(&client, &manager, second)), (2, 1));
        assert_eq!(look_up(&client, &manager, second), 1);
        manager.write(&[Release(second)]);
        round_trip(&client, 1, &owner);
        client.write(&[Release(1), Release(1)]);
        owner.reads(&[LastStrong(node(2)), LastWeak(node(2))]);
    }

    fn the_lowest_free_handle_is_used_first() {
        let (holder, owner) = pair();
        let publish = |number| publish(&owner, node(number), 0, &holder);
        assert_eq!([1, 2, 3, 4].map(publish), [1, 2, 3, 4]);
        holder.write(&[Release(3), Release(1)]);
        owner.reads(&[
            LastStrong(node(3)),
            LastWeak(node(3)),
            LastStrong(node(1)),
            LastWeak(node(1)),
        ]);
        assert_eq!([5, 6, 7].map(publish), [1, 3, 5]);
    }

    fn the_managers_node_is_handle_0_everywhere() {
        let (manager, client) = pair();
        client.fails(Call(0, &Message::oneway().object(Handle(0))), EINVAL);
        client.call(0, &Message::new());
        manager.answer(&manager.receive(), &Message::new().object(Binder(MANAGER, 0)));
        let reply = client.reply();
        assert_eq!(client.objects(&reply), [Handle(0)]);
        let call = deliver(&client, &manager, Message::new().object(Handle(0)));
        assert_eq!(manager.objects(&call), [Binder(MANAGER, 0)]);
        client.free(&reply);
        assert_eq!(manager.transact(&[FreeBuffer(call.buffer)]), []);
    }

    fn a_node_keeps_its_first_cookie_and_flags() {
        let (holder, owner) = pair();
        publish(&owner, NODE, 0, &holder);
        owner.fails(Call(0, &Message::new().object(Binder(Node { cookie: 1, ..NODE }, 0))), EINVAL);
        deliver(&owner, &holder, Message::new().object(Binder(NODE, NODE_ACCEPTS_FDS)));
        holder.fails(Call(1, &Message::new().object(Object::Fd(1))), EPERM);
    }

    /// Invariant 32: Counts never go below zero, and a weak handle never acts as a strong one.
    fn surplus_releases_harm_nobody_and_weak_stays_weak() {
        let (manager, owner) = holder_and_owner();
        let client = process();
        look_up(&client, &manager, 1);
        client.write(&[DecRefs(1), IncRefs(1), Release(1), Release(1), Release(1), Acquire(1)]);
        client.write(&[Acquire(9), IncRefs(9), Release(9), DecRefs(9), Release(0), DecRefs(0)]);
        client.fails(Call(1, &Message::new()), EINVAL);
        client.fails(Call(0, &Message::new().object(Handle(1))), EINVAL);
        let call = deliver(&client, &manager, Message::new().object(WeakHandle(1)));
        assert_eq!(manager.objects(&call), [WeakHandle(1)]);
        client.write(&[DecRefs(1), DecRefs(1)]);
        owner.is_idle();
        round_trip(&manager, 1, &owner);
    }

    fn the_work_of_many_nodes_fills_each_read_and_keeps_its_place_among_calls() {
        let (holder, owner) = pair();
        let handles: Vec<_> = (1..=30).map(|n| publish(&owner, node(n), 0, &holder)).collect();
        let release = |handles: &[u32]| handles.iter().for_each(|&it| holder.write(&[Release(it)]));
        release(&handles[..20]);
        holder.post(handles[29], &Message::oneway());
        release(&handles[20..29]);

        let node_work = |numbers: std::ops::RangeInclusive<u64>| -> Vec<_> {
            numbers.flat_map(|number| [LastStrong(node(number)), LastWeak(node(number))]).collect()
        };
        // A node is taken while 76 bytes are left.
        for (size, numbers) in [(80, 1..=1), (119, 2..=2), (120, 3..=4), (256, 5..=9)] {
            assert_eq!(owner.exchange(&[], size).work(), node_work(numbers), "{size} bytes");
        }
        let mut work = owner.exchange(&[], 1024).work();
        only_call(work.split_off(22));
        assert_eq!(work, node_work(10..=20));
        assert_eq!(owner.exchange(&[], 1024).work(), node_work(21..=29));
        owner.is_idle();
    }

    /// Invariant 31: The owner hears of a first reference before its send completes, and of a
    /// release only after acknowledging.
    fn two_threads_send_one_node_weak_and_strong() {
        let (holder, owner) = pair();
        let other = looper(&owner);
        owner.call(0, &Message::oneway().object(WeakBinder(NODE, 0)));
        let strong = Message::oneway().object(Binder(NODE, 0));
        assert_eq!(
            other.transact(&[Call(0, &strong)]),
            [FirstWeak(NODE), FirstStrong(NODE), Complete]
        );
        owner.reads(&[Complete]);
        holder.drain();
        owner.is_idle();
        assert_eq!(
            owner.transact(&[IncRefsDone(NODE), AcquireDone(NODE)]),
            [LastStrong(NODE), LastWeak(NODE)]
        );
    }

    /// Also guards invariant 31.
    fn first_and_last_references_balance_when_senders_race() {
        let (holder, owner) = pair();
        let other = looper(&owner);
        traffic::echo_forever(&holder);
        let weak = owner.start(|device| send_repeatedly(device, WeakBinder(NODE, 0)));
        let strong = other.start(|device| send_repeatedly(device, Binder(NODE, 0)));
        let (weak, strong, mut rest) = (weak.finish(), strong.finish(), Vec::new());
        wait_until(|| {
            rest.extend(traffic::step(&owner, &[]));
            !owner.has_nodes()
        });
        assert_eq!([0, 1].map(|kind| weak[kind] + strong[kind] + balance(&rest)[kind]), [0, 0]);
    }

    /// Invariant 34: The handle table stays consistent while it grows.
    fn threads_create_and_drop_thousands_of_handles() {
        let (holder, owner) = pair();
        let threads = [0, 1, 2, 3].map(|index| (index * 1000, looper(&holder), looper(&owner)));
        block(&holder);
        block(&owner);
        let keeping = threads.each_ref().map(|(_, keeper, _)| keeper.start(keep_batch));
        let sending = threads
            .each_ref()
            .map(|&(first, _, ref sender)| sender.start(move |device| send_batch(device, first)));
        let batches = keeping.map(Pending::finish);
        sending.into_iter().for_each(Pending::finish);
        let mut handles = batches.concat();
        handles.sort();
        assert!(handles.into_iter().eq(1..=4 * BATCH as u32));

        let releasing =
            [0, 1, 2, 3].map(|i| threads[i].1.start_exchange(&batches[i].map(Release), 0));
        assert_eq!(releasing.map(|pending| pending.finish().result), [Ok(()); 4]);
        while owner.has_nodes() {
            traffic::step(&owner, &[]);
        }
        unblock(&owner);
        assert_eq!(publish(&owner, NODE, 0, &holder), 1);
    }
);
