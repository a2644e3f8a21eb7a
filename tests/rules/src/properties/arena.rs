// SPDX-License-Identifier: GPL-2.0

//! The arena, against a `BTreeMap` from slots to values.

use std::collections::BTreeMap;

use proptest::{collection::vec, prelude::*};

use super::{for_all, make_room};
use crate::{
    sys::heap::rationed,
    table::{Arena, Grow, Id},
};

/// So large that a shelf holds seven, and a rack 448.
type Value = [u64; 32];
type Table = Arena<Value, 3>;

#[derive(Clone, Debug)]
enum Step {
    Claim {
        skip_zero: bool,
        count: u32,
    },
    /// The used ones of these slots.
    Remove {
        from: u32,
        count: u32,
    },
    Shrink,
}

fn assert_holds(arena: &Table, model: &BTreeMap<u32, u64>) {
    assert!(arena.ids().map(|id| (id.index(), arena[id][0])).eq(model.clone()));
    assert_eq!((arena.len(), arena.is_empty()), (model.len(), model.is_empty()));
    for slot in (0..2400).chain([u32::MAX - 1, u32::MAX]) {
        assert_eq!(arena.get(Id::at(slot)).map(|value| &value[0]), model.get(&slot));
        let peeked = arena.peek(slot).map(|value| &value[0]);
        assert_eq!(peeked.filter(|&&value| value != 0), model.get(&slot));
    }
    assert_eq!(arena.verify(), Ok(()));
}

fn claim(arena: &mut Table) -> Id<Value> {
    make_room(arena, 1);
    arena.claim().unwrap()
}

fn shrink(arena: &mut Table) {
    while arena.has_surplus() {
        assert!(arena.is_large() && rationed(0, || arena.shrink()).is_some());
    }
    assert!(arena.shrink().is_none());
}

#[test]
fn takes_the_lowest_free_slot_and_keeps_its_value() {
    let count = || prop_oneof![1..4u32, 1..700u32];
    let step = prop_oneof![
        (any::<bool>(), count()).prop_map(|(skip_zero, count)| Step::Claim { skip_zero, count }),
        (prop_oneof![0..4u32, 0..2000u32], count())
            .prop_map(|(from, count)| Step::Remove { from, count }),
        Just(Step::Shrink),
    ];
    for_all(12, vec(step, 0..45), |steps| {
        let (mut arena, mut model) = (Table::default(), BTreeMap::new());
        for (value, step) in (1..).zip(steps) {
            match step {
                Step::Claim { skip_zero, count } => {
                    let mut lowest = u32::from(skip_zero);
                    for _ in 0..count {
                        make_room(&mut arena, 1 + usize::from(skip_zero));
                        while arena.would_pass_over(skip_zero) {
                            arena.grow(&mut Table::supply(arena.shortage()).unwrap());
                        }
                        let id = rationed(0, || arena.claim_from(skip_zero)).unwrap();
                        lowest = (lowest..).find(|slot| !model.contains_key(slot)).unwrap();
                        assert_eq!((id.index(), arena[id]), (lowest, Value::default()));
                        arena[id][0] = value;
                        model.insert(id.index(), value);
                    }
                }
                Step::Remove { from, count } => (from..from + count).for_each(|slot| {
                    let removed = arena.id_at(slot).map(|id| rationed(0, || arena.remove(id))[0]);
                    assert_eq!(removed, model.remove(&slot));
                }),
                Step::Shrink => shrink(&mut arena),
            }
            assert_holds(&arena, &model);
            let left = arena.all_mut().map(|value| value[0]).filter(|&value| value != 0);
            assert!(left.eq(model.values().copied()));
        }
    });
}

/// Threads ask for memory with the lock dropped, so a supply may be stale when it arrives.
#[test]
fn grows_by_supplies_that_come_late_or_never() {
    for_all(12, vec((0..80, any::<usize>()), 0..1200), |steps| {
        let (mut arena, mut model, mut on_the_way) =
            (Table::default(), BTreeMap::new(), Vec::new());
        for (step, dice) in steps {
            match step {
                0 => model.split_off(&(dice as u32 % 2000)).into_keys().for_each(|slot| {
                    arena.remove(Id::at(slot));
                }),
                1 => shrink(&mut arena),
                2..40 if !on_the_way.is_empty() => {
                    let mut supply = on_the_way.swap_remove(dice % on_the_way.len());
                    rationed(0, || arena.grow(&mut supply));
                }
                _ if arena.lacks(1) => {
                    assert!(arena.claim().is_err());
                    on_the_way.extend(rationed(dice % 8, || Table::supply(arena.shortage())));
                }
                _ => {
                    while !arena.lacks(1) {
                        let id = arena.claim().unwrap();
                        arena[id][0] = dice as u64;
                        assert_eq!(model.insert(id.index(), dice as u64), None);
                    }
                }
            }
        }
        assert_holds(&arena, &model);
    });
}

#[test]
fn shrinks_around_what_stays_in_whatever_order_the_rest_goes() {
    for_all(8, Just((0..3000).collect::<Vec<usize>>()).prop_shuffle(), |order| {
        let mut arena = Table::default();
        let ids: Vec<_> = order.iter().map(|_| claim(&mut arena)).collect();
        order.iter().skip(5).for_each(|&place| arena.vacate(ids[place]));
        assert!(arena.bytes() > 700 << 10);
        shrink(&mut arena);
        assert!(arena.bytes() <= 1024 * 264 + (5 + 8) * 2048);
    });
}

/// A slot's shelf is found by multiplying, which is exact only up to a point, and differently so
/// for each size of shelf.
#[test]
fn each_number_leads_to_its_own_slot_or_to_none() {
    fn check<const WORDS: usize>()
    where
        [u32; WORDS]: Default,
    {
        const SLOTS: u32 = 300_000;
        let mut arena = Arena::<[u32; WORDS], 1>::default();
        make_room(&mut arena, SLOTS as usize);
        for number in 0..SLOTS {
            let id = arena.claim().unwrap();
            assert_eq!((id.index(), arena[id][0]), (number, 0));
            arena[id][0] = number + 1;
        }
        assert!((0..SLOTS).all(|number| arena.get(Id::at(number)).unwrap()[0] == number + 1));
        let starts = (19..32).map(|bit| 1 << bit).chain([u32::MAX - 5000]);
        for number in starts.flat_map(|start| start..=start + 5000) {
            assert!(arena.id_at(number).is_none() && arena.peek(number).is_none());
        }
    }

    // With its generation, each is a word longer. So a shelf holds 64, 51, 25, 21 or 15.
    [check::<3>, check::<9>, check::<19>, check::<23>, check::<32>].iter().for_each(|it| it());
}

#[test]
fn traffic_at_the_edge_of_a_shelf_allocates_once() {
    let mut arena = Table::default();
    for _ in 0..1600 {
        claim(&mut arena);
        for round in 0..3 {
            let burst = |arena: &mut Table| [(); 20].map(|()| claim(arena));
            let ids = rationed(if round == 0 { usize::MAX } else { 0 }, || burst(&mut arena));
            ids.into_iter().for_each(|id| arena.vacate(id));
            shrink(&mut arena);
        }
    }
}

#[test]
#[should_panic(expected = "is stale")]
fn an_id_whose_slot_is_free_is_caught() {
    let mut arena = Table::default();
    let id = claim(&mut arena);
    arena.vacate(id);
    arena.vacate(id);
}

#[test]
#[should_panic(expected = "is stale")]
fn an_id_whose_slot_has_a_new_tenant_is_caught() {
    let mut arena = Table::default();
    let old = claim(&mut arena);
    arena.vacate(old);
    assert!(claim(&mut arena) == old && arena.get(old).is_some());
    arena[old][0] = 1;
}
