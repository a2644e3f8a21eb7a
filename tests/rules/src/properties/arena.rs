// SPDX-License-Identifier: GPL-2.0

//! The arena, against a `BTreeMap` from slots to values.

use std::{collections::BTreeMap, iter};

use proptest::{collection::vec, prelude::*};

use super::{for_all, make_room};
use crate::{
    sys::heap::rationed,
    table::{Arena, Grow, Id},
};

/// So large that a shelf holds eight.
type Value = [u64; 32];
type Table = Arena<Value, 3>;

#[derive(Clone, Debug)]
enum Step {
    Claim {
        skip_zero: bool,
    },
    /// Some of these slots are free, and some do not exist.
    Remove {
        from: u32,
        count: u32,
    },
}

fn assert_holds(arena: &Table, model: &BTreeMap<u32, u64>) {
    let walk = iter::successors(arena.after(None), |&id| arena.after(Some(id)));
    assert!(walk.map(|id| (id.index(), arena[id][0])).eq(model.clone()));
    assert_eq!((arena.len(), arena.is_empty()), (model.len(), model.is_empty()));
    for slot in (0..70).chain([u32::MAX - 1, u32::MAX]) {
        assert_eq!(arena.get(Id::at(slot)).map(|value| &value[0]), model.get(&slot));
    }
}

#[test]
fn takes_the_lowest_free_slot_and_keeps_its_value() {
    let step = prop_oneof![
        8 => any::<bool>().prop_map(|skip_zero| Step::Claim { skip_zero }),
        1 => (0..60u32, 1..20u32).prop_map(|(from, count)| Step::Remove { from, count }),
    ];
    for_all(100, vec(step, 0..150), |steps| {
        let (mut arena, mut model) = (Table::default(), BTreeMap::new());
        for (value, step) in (1..).zip(steps) {
            match step {
                Step::Claim { skip_zero } => {
                    make_room(&mut arena, 1 + usize::from(skip_zero));
                    let id = rationed(0, || arena.claim_from(skip_zero)).unwrap();
                    let lowest = (u32::from(skip_zero)..).find(|slot| !model.contains_key(slot));
                    assert_eq!((Some(id.index()), arena[id]), (lowest, Value::default()));
                    arena[id][0] = value;
                    model.insert(id.index(), value);
                }
                Step::Remove { from, count } => (from..from + count).for_each(|slot| {
                    assert_eq!(arena.remove(Id::at(slot))[0], model.remove(&slot).unwrap_or(0));
                }),
            }
            assert_holds(&arena, &model);
        }
    });
}

/// Threads ask for memory with the lock dropped, so a supply may be stale when it arrives.
#[test]
fn grows_by_supplies_that_come_late_or_never() {
    for_all(200, vec((0..4, any::<usize>()), 0..80), |steps| {
        let (mut arena, mut model, mut on_the_way) =
            (Table::default(), BTreeMap::new(), Vec::new());
        for (step, dice) in steps {
            match (step, arena.shortage(1)) {
                (0, _) if !on_the_way.is_empty() => {
                    let mut supply = on_the_way.swap_remove(dice % on_the_way.len());
                    rationed(0, || arena.grow(&mut supply));
                }
                (_, Some(shortage)) => {
                    assert!(arena.claim().is_err());
                    on_the_way.extend(rationed(dice % 4, || Table::supply(shortage)));
                }
                (_, None) => {
                    while arena.shortage(1).is_none() {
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
