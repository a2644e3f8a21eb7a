// SPDX-License-Identifier: GPL-2.0

//! The tree, against a sorted `Vec`.

use std::{cell::Cell, cmp::Ordering, iter};

use proptest::collection::vec;

use super::{for_all, make_room};
use crate::table::{Id, Tree};

type Table = Tree<u8, u32, 2>;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Entry {
    key: u8,
    slot: u32,
}

/// Behind all that have the same key.
fn insert(model: &mut Vec<Entry>, entry: Entry) {
    model.insert(model.partition_point(|other| other.key <= entry.key), entry);
}

fn assert_holds(tree: &Table, model: &[Entry], probe: u8) {
    let entry = |id| Entry { key: tree.key(id), slot: tree[id] };
    let walk = iter::successors(tree.first_from(0), |&id| tree.next(id));
    assert_eq!(walk.map(entry).take(999).collect::<Vec<_>>(), model);
    assert_eq!((tree.len(), tree.is_empty()), (model.len(), model.is_empty()));
    assert_eq!((tree.last().map(entry), tree.verify()), (model.last().copied(), Ok(())));

    let first = |suits: &dyn Fn(&Entry) -> bool| model.iter().copied().find(suits);
    let found = tree.find(probe).map(entry);
    assert_eq!(found.map(|found| found.key), first(&|entry| entry.key == probe).map(|_| probe));
    assert!(found.is_none_or(|found| model.contains(&found)));
    assert_eq!(tree.first_from(probe).map(entry), first(&|entry| entry.key >= probe));
}

#[test]
fn keeps_keys_in_order_and_equal_ones_as_they_came() {
    for_all(150, vec((0..7, 0..1000usize, 0..60u8), 0..200), |steps| {
        let (mut tree, mut model) = (Table::default(), Vec::<Entry>::new());
        for (step, dice, number) in steps {
            let chosen =
                dice.checked_rem(model.len()).map(|place| (place, Id::at(model[place].slot)));
            match (step, chosen) {
                (0, Some((place, id))) => assert_eq!(tree.remove(id), model.remove(place).slot),
                (1, Some((place, id))) => tree.vacate_if(id, |key, &mut slot| {
                    assert_eq!(Entry { key, slot }, model[place]);
                    (number % 8 != 0).then(|| model.remove(place)).is_some()
                }),
                (2, Some((place, id))) => {
                    tree.rekey(id, number);
                    let moved = Entry { key: number, ..model.remove(place) };
                    insert(&mut model, moved);
                }
                _ => {
                    make_room(tree.room(), 1);
                    let id = tree.claim(number).unwrap();
                    tree[id] = id.index();
                    insert(&mut model, Entry { key: number, slot: id.index() });
                }
            }
            assert_holds(&tree, &model, dice as u8 % 64);
            // A slot that has just been left still has its key.
            let suspect = chosen.map_or(0, |(_, id)| id.index());
            for key in 0..60 {
                let found = tree.find_at(key, suspect as u16).map(|(id, _)| id.index());
                assert_eq!(found, model.contains(&Entry { key, slot: suspect }).then_some(suspect));
            }
        }
    });
}

thread_local! {
    static COMPARISONS: Cell<u32> = const { Cell::new(0) };
}

/// A key that counts how often it is compared.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Counted(u32);

impl Ord for Counted {
    fn cmp(&self, other: &Self) -> Ordering {
        COMPARISONS.set(COMPARISONS.get() + 1);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Counted {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Userspace chooses the keys, and must not be able to make a search long.
#[test]
fn is_never_higher_than_a_weak_avl_tree() {
    const SIZE: u32 = 2000;
    let orders: [fn(u32) -> u32; 4] =
        [|n| n, |n| SIZE - n, |n| if n % 2 == 0 { n } else { 2 * SIZE - n }, |n| n * 7919 % SIZE];

    for order in orders {
        let mut tree = Tree::<Counted, (), 1>::default();
        make_room(tree.room(), SIZE as usize);
        let mut ids: Vec<_> = (0..SIZE).map(|n| tree.claim(Counted(order(n))).unwrap()).collect();
        while ids.len() > 1 {
            let as_avl = 1.4405 * (f64::from(SIZE) + 2.0).log2() - 0.3277;
            let highest = as_avl.min(2.0 * (ids.len() as f64).log2() + 1.0);
            for &id in &ids {
                COMPARISONS.set(0);
                assert!(tree.first_from(tree.key(id)) == Some(id));
                assert!((1..=highest as u32).contains(&COMPARISONS.get()));
            }
            // Sparing every power of two leaves a spine, unless removing balances too.
            let is_spared = |id: &Id<()>| id.index().is_power_of_two() && ids.len() > 11;
            let doomed: Vec<_> =
                ids.iter().copied().filter(|id| !is_spared(id)).take(ids.len() / 2).collect();
            doomed.iter().for_each(|&id| tree.remove(id));
            ids.retain(|&id| tree.get(id).is_some());
        }
    }
}

/// Mistakes in the ranks lose no entry, and show only as a tree that grows lopsided over time.
#[test]
fn stays_low_while_entries_come_and_go() {
    for_all(20, vec((0..4u32, 0..1000usize), 6000), |steps| {
        let (mut tree, mut ids) = (Tree::<Counted, (), 1>::default(), Vec::new());
        make_room(tree.room(), 64);
        for (number, (end, dice)) in (0..).zip(steps) {
            if ids.len() > 30 + dice % 30 {
                tree.remove(ids.remove(if end == 0 { dice % ids.len() } else { 0 }));
            }
            ids.push(tree.claim(Counted(if end == 1 { dice as u32 * 6 } else { number })).unwrap());
            assert_eq!(tree.verify(), Ok(()));
            for &id in &ids[ids.len().saturating_sub(2)..] {
                COMPARISONS.set(0);
                tree.first_from(tree.key(id));
                assert!(f64::from(COMPARISONS.get()) <= 2.0 * (ids.len() as f64).log2() + 1.0);
            }
        }
    });
}
