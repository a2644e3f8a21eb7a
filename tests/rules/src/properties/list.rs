// SPDX-License-Identifier: GPL-2.0

//! The lists, against a `Vec` for each.

use std::{array, iter};

use proptest::collection::vec;

use super::for_all;
use crate::collections::{Links, Lists};

/// The first links are the heads of the lists, and the others are items.
const HEADS: usize = 3;
const LINKS: usize = 12;

struct Owner([Links<usize>; LINKS]);

impl Lists<usize> for Owner {
    fn links(&self, link: usize) -> &Links<usize> {
        &self.0[link]
    }

    fn links_mut(&mut self, link: usize) -> &mut Links<usize> {
        &mut self.0[link]
    }
}

/// Returns the list that a head or an item belongs to, and the index in front of which it stands.
fn position(model: &[Vec<usize>; HEADS], link: usize) -> Option<(usize, usize)> {
    let index = |list: &Vec<usize>| list.iter().position(|&item| item == link);
    let as_head = model.get(link).map(|list| (link, list.len()));
    as_head.or_else(|| (0..HEADS).find_map(|head| Some((head, index(&model[head])?))))
}

#[test]
fn an_item_is_unlinked_without_naming_its_list() {
    for_all(150, vec((HEADS..LINKS, 0..LINKS), 0..150), |steps| {
        let mut owner = Owner(array::from_fn(|_| Links::default()));
        let mut model = [const { Vec::new() }; HEADS];
        for (item, next) in steps {
            let old = position(&model, item).map(|(head, index)| model[head].remove(index));
            assert_eq!(owner.unlink(item), old.is_some());
            if let Some((head, index)) = position(&model, next) {
                owner.link_before(next, item);
                model[head].insert(index, item);
            }

            for (head, list) in model.iter().enumerate() {
                let walk = |step: fn(&Links<usize>) -> Option<usize>| {
                    let links = iter::successors(Some(head), |&link| step(&owner.0[link]));
                    links.skip(1).take_while(|&link| link != head).take(99).collect::<Vec<_>>()
                };
                assert_eq!(walk(Links::next), *list);
                assert!(walk(Links::previous).iter().rev().eq(list));
                assert_eq!(owner.0[head].is_linked(), !list.is_empty());
            }
            for item in HEADS..LINKS {
                assert_eq!(owner.0[item].is_linked(), position(&model, item).is_some());
                assert!(owner.is_consistent(item));
            }
        }
    });
}
