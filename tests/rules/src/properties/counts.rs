// SPDX-License-Identifier: GPL-2.0

//! A node's reference counts, against what its holders and its owner can see.

use super::{in_every_order, Model};
use crate::{
    defs::{
        br,
        Strength::{self, Strong, Weak},
    },
    node::counts::{Counts, Holder, RefAction},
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
struct NodeModel {
    counts: Counts,
    exists: bool,
    is_queued: bool,
    owner_is_dead: bool,
    /// These four are by strength.
    handles: [u32; 2],
    buffers: [u32; 2],
    owner_holds: [bool; 2],
    owner_owes: [bool; 2],
}

impl NodeModel {
    /// Whether others rely on the owner's reference of this strength.
    fn is_needed(&self, strength: usize) -> bool {
        (strength..=STRONG)
            .any(|at| self.handles[at] + self.buffers[at] != 0 || self.owner_owes[at])
    }

    fn act(&mut self, action: RefAction) {
        match action {
            RefAction::Nothing => {}
            RefAction::QueueWork => {
                assert!(!self.owner_is_dead);
                self.is_queued = true;
            }
            RefAction::Free => self.delete(),
        }
    }

    fn delete(&mut self) {
        assert!(!self.is_needed(WEAK) && self.owner_holds == [false; 2]);
        *self = Self { owner_is_dead: self.owner_is_dead, ..Self::default() };
    }

    fn release(&mut self, holder: Holder) {
        let action = self.counts.dec(holder);
        self.act(action);
    }

    fn end_handle(&mut self, strength: usize) {
        self.handles[strength] -= 1;
        if strength == STRONG {
            self.release(Holder::StrongRef);
        }
        self.release(Holder::Ref);
    }

    fn read(&mut self) {
        self.is_queued = false;
        let mut codes = Vec::new();
        let is_held = self.counts.is_held();
        self.counts.update_owner(|code| codes.push(code));
        assert_eq!(is_held, self.counts.is_held());
        for code in codes {
            let (strength, take) = match code {
                br::INCREFS => (WEAK, true),
                br::ACQUIRE => (STRONG, true),
                br::RELEASE => (STRONG, false),
                br::DECREFS => (WEAK, false),
                _ => panic!("{code:#x} is not about a node"),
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
        self.is_queued |= !self.counts.owner_has_ref(STRENGTHS[strength]);
        self.handles[strength] += 1;
        self.counts.inc(Holder::Ref);
        if strength == STRONG {
            self.counts.inc(Holder::StrongRef);
        }
    }

    fn assert_consistent(&self) {
        assert_eq!(self.counts.is_callable(), self.handles[STRONG] != 0);
        assert_eq!(self.counts.is_held(), self.is_needed(WEAK));
        assert!(self.is_queued || self.exists == self.is_needed(WEAK), "the node has leaked");
        for at in [WEAK, STRONG] {
            assert_eq!(
                self.counts.local_refs(STRENGTHS[at]),
                self.buffers[at] + u32::from(self.owner_owes[at])
            );
            let is_up_to_date = self.owner_holds[at] == self.is_needed(at);
            assert!(is_up_to_date || self.is_queued || self.owner_is_dead, "the owner is not told");
        }
    }
}

impl Model for NodeModel {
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
            Event::Send(at) if !self.owner_is_dead && holds(WEAK) < 2 => self.send(at),
            Event::Release(STRONG) if self.handles[STRONG] != 0 => {
                self.handles[STRONG] -= 1;
                self.handles[WEAK] += 1;
                self.release(Holder::StrongRef);
            }
            Event::Release(WEAK) if self.handles[WEAK] != 0 => self.end_handle(WEAK),
            Event::Drop if self.handles[STRONG] != 0 => self.end_handle(STRONG),
            Event::Return(at) if holds(at) != 0 && self.buffers[at] == 0 => {
                self.buffers[at] = 1;
                self.counts.inc(Holder::Local(STRENGTHS[at]));
            }
            Event::FreeBuffer(at) if self.buffers[at] != 0 => {
                self.buffers[at] = 0;
                self.release(Holder::Local(STRENGTHS[at]));
            }
            Event::Read if self.is_queued => self.read(),
            Event::Acknowledge(at) => {
                let action = self.counts.acknowledge(STRENGTHS[at]);
                assert_eq!(action.is_some(), std::mem::take(&mut self.owner_owes[at]));
                let Some(action) = action else { return false };
                self.act(action);
            }
            // Only late, or few runs would get far with a living owner.
            Event::OwnerDies if !self.owner_is_dead && self.owner_owes == [false, true] => {
                self.counts.forget_owner();
                (self.owner_is_dead, self.is_queued) = (true, false);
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
    in_every_order::<NodeModel>(8);
}

#[test]
fn the_managers_node_stays_and_its_owner_hears_nothing() {
    let mut counts = Counts::default();
    counts.make_context_mgr();
    for holder in [Holder::Ref, Holder::StrongRef, Holder::Local(Weak), Holder::Local(Strong)] {
        counts.inc(holder);
        counts.update_owner(|code| panic!("the manager was told {code:#x}"));
        assert!(counts.is_held());
        assert!(counts.dec(holder) == RefAction::Nothing && counts.is_callable());
    }
    assert!(STRENGTHS.iter().all(|&strength| counts.acknowledge(strength).is_none()));
    counts.forget_owner();
    assert!(!counts.is_held() && !counts.is_callable());
}
