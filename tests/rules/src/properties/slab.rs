// SPDX-License-Identifier: GPL-2.0

//! The slab, against a `BTreeMap` from slots to values.

use std::collections::BTreeMap;

use proptest::{collection::vec, prelude::*};

use super::{for_all, reserve};
use crate::{
    collections::{Id, Slab},
    sys::{
        check::count_warnings,
        heap::{boxed_bytes, with_allocations},
    },
};

/// With its id, this fills a slot of 256 bytes, as a buffer does.
type Value = [u64; 31];
type Table = Slab<Value>;

const CHUNK_BYTES: usize = 16 * 256;
const DIRECTORY_BYTES: usize = 1024;

#[derive(Clone, Debug)]
enum Step {
    Insert(u32),
    InsertAtZero,
    /// The objects in these slots go.
    Remove {
        from: u32,
        count: u32,
    },
}

fn insert(slab: &mut Table, number: u64) -> Id<Value> {
    insert_from(slab, 0, number)
}

fn insert_from(slab: &mut Table, first: usize, number: u64) -> Id<Value> {
    loop {
        match slab.reserve_from(first) {
            Ok(slot) => return with_allocations(0, || slab.insert(slot, [number; 31])),
            Err(request) => slab.grow(request.allocate().unwrap()),
        }
    }
}

fn assert_holds(slab: &Table, model: &BTreeMap<u32, u64>) {
    assert!(slab.ids().map(|id| (id.index(), slab[id][0])).eq(model.clone()));
    assert_eq!((slab.len(), slab.is_empty()), (model.len(), model.is_empty()));
    for slot in (0..2400).chain([8192, u32::MAX - 1, u32::MAX]) {
        assert_eq!(slab.id_at(slot).map(|id| &slab[id][0]), model.get(&slot));
    }
    assert_eq!(slab.verify(), Ok(()));
}

#[test]
fn takes_the_lowest_free_slot_and_keeps_its_value() {
    let count = || prop_oneof![1..4u32, 1..700u32];
    let step = prop_oneof![
        count().prop_map(Step::Insert),
        Just(Step::InsertAtZero),
        (prop_oneof![0..4u32, 0..2000u32], count())
            .prop_map(|(from, count)| Step::Remove { from, count }),
    ];
    for_all(24, (any::<bool>(), vec(step, 0..45)), |(protects_zero, steps)| {
        let mut slab = Table::default();
        let mut model = BTreeMap::new();
        for (number, step) in (1..).zip(steps) {
            let lowest = |model: &BTreeMap<u32, u64>, from: u32| {
                (from..).find(|slot| !model.contains_key(slot)).unwrap()
            };
            match step {
                Step::Insert(count) => {
                    let mut expected = u32::from(protects_zero);
                    for _ in 0..count {
                        expected = lowest(&model, expected);
                        assert_eq!(
                            insert_from(&mut slab, protects_zero.into(), number).index(),
                            expected
                        );
                        model.insert(expected, number);
                    }
                }
                Step::InsertAtZero => {
                    let expected = lowest(&model, 0);
                    assert_eq!(insert(&mut slab, number).index(), expected);
                    model.insert(expected, number);
                }
                Step::Remove { from, count } => (from..from + count).for_each(|slot| {
                    let removed =
                        slab.id_at(slot).map(|id| with_allocations(0, || slab.remove(id)));
                    assert_eq!(removed.map(|value| value[0]), model.remove(&slot));
                }),
            }
            assert_holds(&slab, &model);
        }
    });
}

/// Threads allocate with the lock dropped, so the slab may have changed when their memory arrives.
#[test]
fn grows_by_memory_that_comes_late_or_never() {
    for_all(12, vec((0..80, any::<usize>()), 0..1200), |steps| {
        let (mut slab, mut model, mut on_the_way) = (Table::default(), BTreeMap::new(), Vec::new());
        for (step, dice) in steps {
            match step {
                0 => model.split_off(&(dice as u32 % 2000)).into_keys().for_each(|slot| {
                    slab.remove(slab.id_at(slot).unwrap());
                }),
                1..40 if !on_the_way.is_empty() => {
                    let memory = on_the_way.swap_remove(dice % on_the_way.len());
                    with_allocations(0, || slab.grow(memory));
                }
                _ => loop {
                    match with_allocations(0, || slab.reserve()) {
                        Ok(slot) => {
                            let id = slab.insert(slot, [dice as u64; 31]);
                            assert_eq!(model.insert(id.index(), dice as u64), None);
                        }
                        Err(request) => {
                            break on_the_way
                                .extend(with_allocations(dice % 8, || request.allocate()))
                        }
                    }
                },
            }
        }
        assert_holds(&slab, &model);
    });
}

#[test]
fn shrinks_around_what_stays_in_whatever_order_the_rest_goes() {
    for_all(8, Just((0..3000).collect::<Vec<usize>>()).prop_shuffle(), |order| {
        let mut slab = Table::default();
        let ids: Vec<_> = order.iter().map(|_| insert(&mut slab, 1)).collect();
        assert!(boxed_bytes() > 700 << 10);
        order.iter().skip(5).for_each(|&index| _ = slab.remove(ids[index]));
        // Besides the first 16 KiB and the spares, each object that stays keeps its path.
        let path = CHUNK_BYTES + DIRECTORY_BYTES;
        assert!(boxed_bytes() <= (16 << 10) + 2 * DIRECTORY_BYTES + (5 + 1) * path);
    });
}

#[test]
fn each_number_leads_to_its_own_slot_or_to_none() {
    const SLOTS: u32 = 300_000;
    let mut slab = Slab::<u32>::default();
    for number in 0..SLOTS {
        let slot = reserve(&mut slab);
        assert_eq!(slab.insert(slot, number).index(), number);
    }
    assert!((0..SLOTS).all(|number| slab[slab.id_at(number).unwrap()] == number));
    let starts = (19..32).map(|bit| 1 << bit).chain([u32::MAX - 5000]);
    assert!(starts.flat_map(|start| start..=start + 5000).all(|it| slab.id_at(it).is_none()));
}

#[test]
fn traffic_at_the_edge_of_a_chunk_or_a_directory_allocates_once() {
    let mut slab = Table::default();
    for _ in 0..1600 {
        insert(&mut slab, 1);
        for round in 0..3 {
            let allocations = if round == 0 { usize::MAX } else { 0 };
            let ids = [(); 8].map(|()| {
                let slot = with_allocations(allocations, || reserve(&mut slab));
                slab.insert(slot, [2; 31])
            });
            ids.into_iter().for_each(|id| _ = slab.remove(id));
        }
    }
}

#[test]
fn a_stale_id_warns_and_touches_no_live_object() {
    let mut slab = Table::default();
    let [first, freed, reused] = [1, 2, 3].map(|number| insert(&mut slab, number));
    slab.remove(reused);
    let new = insert(&mut slab, 4);
    slab.remove(freed);
    let mut other = Table::default();
    let out_of_range = (0..=256).map(|_| insert(&mut other, 5)).last().unwrap();
    assert_eq!((new.index(), out_of_range.index() % 256), (reused.index(), first.index()));

    for stale in [freed, reused, out_of_range, Id::default()] {
        assert!(slab.get(stale).is_none() && slab.get_mut(stale).is_none());
        assert_eq!(count_warnings(|| slab[stale][0] += 9), 1);
        assert_eq!(count_warnings(|| assert_eq!(slab[stale][1], 0)), 1);
        assert_eq!(count_warnings(|| assert_eq!(slab.remove(stale), [0; 31])), 1);
        assert_holds(&slab, &BTreeMap::from([(first.index(), 1), (new.index(), 4)]));
    }
}

#[test]
fn a_tagged_id_keeps_its_tag_and_its_id() {
    let mut slab = Table::default();
    let ids = (0..300).map(|number| insert(&mut slab, number));
    for id in ids.chain([Id::NONE]) {
        for tag in 0..16 {
            assert_eq!(id.tagged(tag).tag(), tag);
            assert!(id.tagged(tag).id() == id);
        }
    }
}
