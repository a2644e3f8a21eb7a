// SPDX-License-Identifier: GPL-2.0

//! The queues, against a `VecDeque` for each.

use std::collections::{BTreeMap, VecDeque};

use proptest::{collection::vec, prelude::*};

use super::{for_all, make_room, pick};
use crate::table::{Id, Queue, Queues};

#[derive(Clone, Copy, Debug)]
enum Step {
    Create,
    Destroy,
    PushBack,
    PushBackIfLoose,
    PushFront,
    MoveBefore,
    Dequeue,
    DequeueRun,
}

#[derive(Default)]
struct Both {
    table: Queues<usize, 4>,
    queues: Vec<(Queue<usize>, VecDeque<u32>)>,
    values: BTreeMap<u32, usize>,
}

impl Both {
    /// The queue that an entry is in, and its place there.
    fn find(&self, slot: u32) -> Option<(usize, usize)> {
        let place = |model: &VecDeque<u32>| model.iter().position(|&other| other == slot);
        self.queues.iter().enumerate().find_map(|(queue, (_, model))| Some((queue, place(model)?)))
    }

    fn take(&mut self, step: Step, dice: usize, other_dice: usize) -> Option<()> {
        if let Step::Create = step {
            make_room(self.table.room(), 1);
            let id = self.table.create(dice).unwrap();
            assert_eq!(self.values.insert(id.index(), dice), None);
            return None;
        }
        let slot = *pick(self.values.keys(), dice)?;
        let other = pick(self.values.keys().copied(), other_dice)?;
        if let Step::DequeueRun = step {
            return self.dequeue_run(slot, 1 + other_dice % 4);
        }
        if let Step::MoveBefore = step {
            self.find(other)?;
            self.table.move_before(Id::at(other), Id::at(slot));
            (other != slot).then_some(())?;
        }
        let was_loose = self.find(slot).is_none();
        if let Step::PushBackIfLoose = step {
            let queue = self.queues[other_dice % 3].0;
            assert_eq!(self.table.push_back_if_loose(queue, Id::at(slot)), was_loose);
            was_loose.then_some(())?;
        }
        self.queues.iter_mut().for_each(|(_, model)| model.retain(|&queued| queued != slot));
        let (queue, model) = &mut self.queues[other_dice % 3];
        match step {
            Step::Create | Step::DequeueRun => unreachable!(),
            Step::Destroy => {
                if was_loose && other_dice % 2 == 0 {
                    self.table.destroy_loose(Id::at(slot));
                } else {
                    self.table.destroy(Id::at(slot));
                }
                self.values.remove(&slot);
                assert_eq!(self.table.get_queued(Id::at(slot)), None);
            }
            Step::PushBack => {
                self.table.push_back(*queue, Id::at(slot));
                model.push_back(slot);
            }
            Step::PushBackIfLoose => model.push_back(slot),
            Step::PushFront => {
                self.table.push_front(*queue, Id::at(slot));
                model.push_front(slot);
            }
            Step::MoveBefore => {
                let (queue, place) = self.find(other)?;
                self.queues[queue].1.insert(place, slot);
            }
            Step::Dequeue => assert_eq!(self.table.dequeue(Id::at(slot)), self.values[&slot]),
        }
        None
    }

    /// Takes up to `most` entries, ends at a multiple of 5, and destroys those that are even.
    fn dequeue_run(&mut self, first: u32, most: usize) -> Option<()> {
        let pick = |&value: &usize| (value % 5 != 0).then_some(value);
        let (queue, place) = self.find(first)?;
        let model = &mut self.queues[queue].1;
        let run = model.range(place..).take_while(|slot| pick(&self.values[slot]).is_some());
        let end = place + run.take(most).count();
        let mut left: VecDeque<_> = model.drain(place..end).collect();
        let mut taken = 0;
        let has_taken = self.table.dequeue_run(Id::at(first), pick, |table, value| {
            let slot = left.pop_front().unwrap();
            assert_eq!(value, self.values[&slot]);
            if value % 2 == 0 {
                table.destroy_loose(Id::at(slot));
                self.values.remove(&slot);
            }
            taken += 1;
            taken < most
        });
        assert_eq!((has_taken, left.len(), self.table.verify()), (end != place, 0, Ok(())));
        None
    }

    fn assert_agree(&self) {
        assert_eq!(self.table.len(), self.values.len() + self.queues.len());
        for (queue, model) in &self.queues {
            let behind = |&entry: &Id<usize>| self.table.behind(*queue, entry);
            let walk = std::iter::successors(self.table.front(*queue), behind);
            assert_eq!(*model, walk.map(Id::index).take(999).collect::<Vec<_>>());
        }
        for (&slot, &value) in &self.values {
            let (id, is_queued) = (Id::at(slot), self.find(slot).is_some());
            assert_eq!((self.table[id], self.table.is_queued(id)), (value, is_queued));
            assert_eq!(self.table.get_queued(id), is_queued.then_some(value));
        }
    }
}

#[test]
fn an_entry_moves_from_wherever_it_is() {
    use Step::*;

    let step = prop::sample::select(
        &[
            Create,
            Create,
            Destroy,
            PushBack,
            PushBackIfLoose,
            PushFront,
            MoveBefore,
            Dequeue,
            DequeueRun,
        ][..],
    );
    for_all(150, vec((step, 0..1000usize, 0..1000usize), 0..150), |steps| {
        let mut both = Both::default();
        for _ in 0..3 {
            both.queues.push((both.table.create_queue().unwrap(), VecDeque::new()));
        }
        for (step, dice, other_dice) in steps {
            both.take(step, dice, other_dice);
            both.assert_agree();
        }
    });
}
