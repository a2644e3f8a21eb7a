// SPDX-License-Identifier: GPL-2.0

//! A new node is sent twice at once. Whichever send fails, its owner is told to keep it.

use crate::support::{stall::Stall, tracing::Instance, *};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// In the owner: the node that is being sent.
static NUMBER: AtomicU64 = AtomicU64::new(0);

fn carrying(node: Node) -> Message {
    Message::oneway().object(Object::Binder(node, 0))
}

/// Returns whether it got as far as the `nth` allocation or copy.
fn send_with_failure(device: Device, nth: u32) -> bool {
    let mut memory = Heap::default();
    let message = carrying(node(NUMBER.load(Relaxed)));
    let argument = Exchange::prepare(&mut memory, &[Call(0, &message)], 0);
    with_failure(nth, || device.raw_ioctl(BINDER_WRITE_READ, argument)).1
}

/// Keeps the handles that have arrived, and returns whether there were any.
fn keep_handles(holder: &Thread) -> bool {
    let mut has_any = false;
    while let [Transaction(call)] = holder.read()[..] {
        let [Object::Handle(handle)] = holder.objects(&call)[..] else { panic!("no handle") };
        holder.write(&[Acquire(handle), FreeBuffer(call.buffer)]);
        has_any = true;
    }
    has_any
}

/// By the `work` that the owner's threads have read, and all that they have yet to.
fn is_told_to_keep(node: Node, mut work: Vec<Return>, threads: [&Thread; 2]) -> bool {
    let read = || threads.map(|thread| traffic::step(thread, &[])).concat();
    work.extend(std::iter::repeat_with(read).take_while(|more| !more.is_empty()).flatten());
    let count = |what| work.iter().filter(|&&one| one == what).count();
    count(FirstStrong(node)) == count(LastStrong(node)) + 1
}

tests!(
    fn node_work_comes_in_the_order_of_the_objects_if_one_is_first_sent_weakly() {
        let (_holder, owner) = pair();
        let weakly = Message::oneway().object(Object::WeakBinder(NODE, 0));
        let message = weakly.object(Object::Binder(NODE, 0)).object(Object::Binder(node(2), 0));
        let node_work = [NODE, node(2)].map(|node| [FirstWeak(node), FirstStrong(node)]);
        assert_eq!(
            owner.transact(&[Call(0, &message)]),
            [&node_work.concat()[..], &[Complete]].concat()
        );
    }

    fn the_owner_is_told_if_the_first_sender_fails_on_a_later_object() {
        let (holder, first) = pair();
        let (second, stall) = (looper(&first), Stall::within(&first));
        let good = carrying(NODE).bytes(&[0; 104]);
        let data_address = Some(stall.precede_with::<128>(good.data[..].try_into().unwrap()));
        let message = Message { data_address, ..good.raw_object(&[0; 24]) };
        let sending = first.start_exchange(&[Call(0, &message)], 0);
        stall.wait_for_reader();
        second.call(0, &carrying(NODE));
        stall.release();
        assert_eq!(sending.finish().result, Ok(()));
        assert!(keep_handles(&holder));
        assert!(is_told_to_keep(NODE, vec![], [&first, &second]));
    }

    /// The trace event of the allocation that fails wakes the second sender, which preempts the first.
    fn the_owner_is_told_if_the_first_sender_has_no_memory() {
        configure_injection();
        let (instance, (holder, first)) = (Instance::create(), pair());
        let second = looper(&first);
        instance.set("buffer_percent", "0");
        instance.set("events/kmem/kmalloc/filter", "ptr == 0");
        instance.set("events/kmem/kmalloc/enable", "1");
        let events = second.open(&instance.path("trace_pipe"), libc::O_NONBLOCK).unwrap();
        preempts(&second, &first);
        let stand_by = || {
            instance.set("trace", "");
            let sending = second.start(move |device| {
                wait_for_input(events.0);
                send_with_failure(device, 0);
            });
            assert!(sending.sleeps());
            sending
        };

        // Enough nodes that the owner's tables have to grow at each point of a send.
        for number in 1..=40 {
            first.run(move |_| NUMBER.store(number, Relaxed));
            let sending = stand_by();
            let mut work = Vec::new();
            for nth in 1.. {
                let has_struck = first.run(move |device| send_with_failure(device, nth));
                if !has_struck || !sending.sleeps() {
                    break;
                }
                work.extend(traffic::step(&*first, &[]));
            }
            instance.set("trace_marker", "at the latest, now");
            sending.finish();
            assert!(keep_handles(&holder));
            assert!(is_told_to_keep(node(number), work, [&first, &second]), "node {number}");
        }
    }
);
