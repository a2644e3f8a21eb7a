// SPDX-License-Identifier: GPL-2.0

//! A node's reference counts, against what its holders and its owner can see.

use super::{in_every_order, Story};
use crate::{
    defs::{
        br,
        Strength::{self, Strong, Weak},
    },
    node::counts::{Aftermath, Counts, Holder},
};

const WEAK: usize = 0;
const STRONG: usize = 1;
const STRENGTHS: [Strength; 2] = [Weak, Strong];

#[derive(Clone, Copy, Debug)]
enum Event {
    /// The owner sends the object to a process that has no handle to it.
    Send(usize),
    /// A strong handle becomes weak, or a weak one goes.
    Release(usize),
    /// A strong handle goes at once.
    Drop,
    /// A holder sends the object back to its owner, or calls it.
    Return(usize),
    FreeBuffer(usize),
    Read,
    Acknowledge(usize),
    OwnerDies,
}

#[derive(Clone, Default)]
struct Life {
    counts: Counts,
    exists: bool,
    is_queued: bool,
    is_orphan: bool,
    /// These four are by strength.
    handles: [u32; 2],
    buffers: [u32; 2],
    owner_holds: [bool; 2],
    owner_owes: [bool; 2],
}

impl Life {
    /// Whether others rely on the owner's reference of this strength.
    fn is_needed(&self, strength: usize) -> bool {
        (strength..=STRONG)
            .any(|at| self.handles[at] + self.buffers[at] != 0 || self.owner_owes[at])
    }

    fn act(&mut self, aftermath: Aftermath) {
        match aftermath {
            Aftermath::Nothing => {}
            Aftermath::TellOwner => {
                assert!(!self.is_orphan);
                self.is_queued = true;
            }
            Aftermath::Delete => self.delete(),
        }
    }

    fn delete(&mut self) {
        assert!(!self.is_needed(WEAK) && self.owner_holds == [false; 2]);
        *self = Self { is_orphan: self.is_orphan, ..Self::default() };
    }

    fn release(&mut self, holder: Holder) {
        let aftermath = self.counts.release(holder);
        self.act(aftermath);
    }

    fn end_handle(&mut self, strength: usize) {
        self.handles[strength] -= 1;
        self.counts.uncount(Holder::Handle);
        let aftermath = self.counts.end_handle(strength == STRONG);
        self.act(aftermath);
    }

    fn read(&mut self) {
        self.is_queued = false;
        let mut orders = Vec::new();
        let is_held = self.counts.tell(|order| orders.push(order));
        assert_eq!(is_held, self.counts.is_held());
        for order in orders {
            let (strength, take) = match order {
                br::INCREFS => (WEAK, true),
                br::ACQUIRE => (STRONG, true),
                br::RELEASE => (STRONG, false),
                br::DECREFS => (WEAK, false),
                _ => panic!("{order:#x} is no order"),
            };
            assert_eq!((self.is_needed(strength), self.owner_holds[strength]), (take, !take));
            (self.owner_holds[strength], self.owner_owes[strength]) = (take, take);
            assert!(self.owner_holds != [false, true], "a strong reference needs a weak one");
        }
        if !is_held {
            self.delete();
        }
    }

    fn send(&mut self, strength: usize) {
        self.exists = true;
        self.is_queued |= !self.counts.owner_is_told(STRENGTHS[strength]);
        self.handles[strength] += 1;
        self.counts.take(Holder::Handle);
        if strength == STRONG {
            self.counts.take(Holder::StrongHandle);
        }
    }

    fn assert_consistent(&self) {
        assert_eq!(self.counts.is_callable(), self.handles[STRONG] != 0);
        assert_eq!(self.counts.is_held(), self.is_needed(WEAK));
        assert!(self.is_queued || self.exists == self.is_needed(WEAK), "the node has leaked");
        for at in [WEAK, STRONG] {
            assert_eq!(
                self.counts.local(STRENGTHS[at]),
                self.buffers[at] + u32::from(self.owner_owes[at])
            );
            let is_up_to_date = self.owner_holds[at] == self.is_needed(at);
            assert!(is_up_to_date || self.is_queued || self.is_orphan, "the owner is not told");
        }
    }
}

impl Story for Life {
    type Event = Event;
    #[rustfmt::skip]
    const EVENTS: &'static [Event] = &[
        Event::Send(WEAK), Event::Release(WEAK), Event::Return(WEAK), Event::FreeBuffer(WEAK),
        Event::Send(STRONG), Event::Release(STRONG), Event::Return(STRONG), Event::FreeBuffer(STRONG),
        Event::Read, Event::Acknowledge(WEAK), Event::Acknowledge(STRONG), Event::OwnerDies,
        Event::Drop,
    ];

    fn happen(&mut self, event: Event) -> bool {
        let holds = |strength: usize| self.handles[strength..].iter().sum::<u32>();
        match event {
            Event::Send(at) if !self.is_orphan && holds(WEAK) < 2 => self.send(at),
            Event::Release(STRONG) if self.handles[STRONG] != 0 => {
                self.handles[STRONG] -= 1;
                self.handles[WEAK] += 1;
                self.release(Holder::StrongHandle);
            }
            Event::Release(WEAK) if self.handles[WEAK] != 0 => self.end_handle(WEAK),
            Event::Drop if self.handles[STRONG] != 0 => self.end_handle(STRONG),
            Event::Return(at) if holds(at) != 0 && self.buffers[at] == 0 => {
                self.buffers[at] = 1;
                self.counts.take(Holder::Buffer(STRENGTHS[at]));
            }
            Event::FreeBuffer(at) if self.buffers[at] != 0 => {
                self.buffers[at] = 0;
                self.release(Holder::Buffer(STRENGTHS[at]));
            }
            Event::Read if self.is_queued => self.read(),
            Event::Acknowledge(at) => {
                let aftermath = self.counts.acknowledge(STRENGTHS[at]);
                assert_eq!(aftermath.is_some(), std::mem::take(&mut self.owner_owes[at]));
                let Some(aftermath) = aftermath else { return false };
                self.act(aftermath);
            }
            // Only late, or few stories would get far with a living owner.
            Event::OwnerDies if !self.is_orphan && self.owner_owes == [false, true] => {
                self.counts.orphan();
                (self.is_orphan, self.is_queued) = (true, false);
                (self.owner_holds, self.owner_owes) = Default::default();
                if !self.counts.is_held() {
                    self.delete();
                }
            }
            _ => return false,
        }
        self.assert_consistent();
        true
    }

    fn conclude(mut self) {
        use Event::*;

        let endings = [
            Read,
            Acknowledge(WEAK),
            Acknowledge(STRONG),
            FreeBuffer(WEAK),
            FreeBuffer(STRONG),
            Release(STRONG),
            Release(WEAK),
        ];
        while endings.iter().any(|&event| self.happen(event)) {}
        assert!(!self.exists);
    }
}

#[test]
fn the_owner_holds_a_reference_for_as_long_as_others_do() {
    in_every_order::<Life>(8);
}

#[test]
fn the_managers_node_stays_and_its_owner_hears_nothing() {
    let mut counts = Counts::default();
    counts.make_manager();
    for holder in
        [Holder::Handle, Holder::StrongHandle, Holder::Buffer(Weak), Holder::Buffer(Strong)]
    {
        counts.take(holder);
        assert!(counts.tell(|order| panic!("the manager was told {order:#x}")));
        assert!(counts.release(holder) == Aftermath::Nothing && counts.is_callable());
    }
    assert!(STRENGTHS.iter().all(|&strength| counts.acknowledge(strength).is_none()));
    counts.orphan();
    assert!(!counts.is_held() && !counts.is_callable());
}
