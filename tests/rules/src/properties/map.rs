// SPDX-License-Identifier: GPL-2.0

//! The map and its tree, against a sorted `Vec`.

use std::{cell::Cell, cmp::Ordering};

use proptest::collection::vec;

use super::{for_all, reserve};
use crate::collections::{Id, Map};

type Table = Map<u8, u32>;

fn add<K: Copy + Default + Ord, V: Default>(map: &mut Map<K, V>, key: K) -> Id<V> {
    let slot = reserve(map.slab());
    map.insert(slot, key, V::default())
}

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
    let mut entries: Vec<_> = tree.ids().map(entry).collect();
    let mut expected = model.to_vec();
    entries.sort_by_key(|entry| entry.slot);
    expected.sort_by_key(|entry| entry.slot);
    assert_eq!(entries, expected);
    assert_eq!((tree.len(), tree.is_empty()), (model.len(), model.is_empty()));
    assert_eq!(tree.verify(), Ok(()));

    let first = |suits: &dyn Fn(&Entry) -> bool| model.iter().copied().find(suits);
    let found = tree.find(probe).map(entry);
    assert_eq!(found.map(|found| found.key), first(&|entry| entry.key == probe).map(|_| probe));
    assert!(found.is_none_or(|found| model.contains(&found)));
    for key in 0..64 {
        assert_eq!(tree.lower_bound(key).map(entry), first(&|entry| entry.key >= key));
        assert_eq!(tree.find_first(key).map(entry), first(&|entry| entry.key == key));
    }
}

#[test]
fn keeps_keys_in_order_and_equal_ones_as_they_came() {
    for_all(150, vec((0..7, 0..1000usize, 0..60u8), 0..200), |steps| {
        let (mut tree, mut model) = (Table::default(), Vec::<Entry>::new());
        for (step, dice, number) in steps {
            let chosen = dice
                .checked_rem(model.len())
                .map(|place| (place, tree.id_at(model[place].slot).unwrap()));
            match (step, chosen) {
                (0 | 1, Some((place, id))) => assert_eq!(tree.remove(id), model.remove(place).slot),
                (2, Some((place, id))) => {
                    tree.set_key(id, number);
                    let moved = Entry { key: number, ..model.remove(place) };
                    insert(&mut model, moved);
                }
                _ => {
                    let id = add(&mut tree, number);
                    tree[id] = id.index();
                    insert(&mut model, Entry { key: number, slot: id.index() });
                }
            }
            assert_holds(&tree, &model, dice as u8 % 64);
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
fn is_never_higher_than_an_avl_tree() {
    const SIZE: u32 = 2000;
    let orders: [fn(u32) -> u32; 4] =
        [|n| n, |n| SIZE - n, |n| if n % 2 == 0 { n } else { 2 * SIZE - n }, |n| n * 7919 % SIZE];

    for order in orders {
        let mut tree = Map::<Counted, ()>::default();
        let mut ids: Vec<_> = (0..SIZE).map(|n| add(&mut tree, Counted(order(n)))).collect();
        while ids.len() > 1 {
            let highest = (1.4405 * (ids.len() as f64 + 2.0).log2() - 0.3277) as u32;
            for &id in &ids {
                COMPARISONS.set(0);
                assert!(tree.lower_bound(tree.key(id)) == Some(id));
                assert!((1..=highest).contains(&COMPARISONS.get()));
            }
            // Sparing every power of two leaves a spine, unless removing balances too.
            let is_spared = |id: &Id<()>| id.index().is_power_of_two() && ids.len() > 11;
            let removed: Vec<_> =
                ids.iter().copied().filter(|id| !is_spared(id)).take(ids.len() / 2).collect();
            removed.iter().for_each(|&id| tree.remove(id));
            ids.retain(|&id| tree.get(id).is_some());
        }
    }
}

/// Mistakes in the balance lose no entry, and show only as a tree that grows lopsided over time.
#[test]
fn stays_low_while_entries_come_and_go() {
    for_all(20, vec((0..4u32, 0..1000usize), 6000), |steps| {
        let (mut tree, mut ids) = (Map::<Counted, ()>::default(), Vec::new());
        for (number, (end, dice)) in (0..).zip(steps) {
            if ids.len() > 30 + dice % 30 {
                tree.remove(ids.remove(if end == 0 { dice % ids.len() } else { 0 }));
            }
            ids.push(add(&mut tree, Counted(if end == 1 { dice as u32 * 6 } else { number })));
            assert_eq!(tree.verify(), Ok(()));
            for &id in &ids[ids.len().saturating_sub(2)..] {
                COMPARISONS.set(0);
                tree.lower_bound(tree.key(id));
                assert!(f64::from(COMPARISONS.get()) <= 2.0 * (ids.len() as f64).log2() + 1.0);
            }
        }
    });
}
