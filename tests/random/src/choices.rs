// SPDX-License-Identifier: GPL-2.0

//! The choices within one step.

use std::hash::{DefaultHasher, Hash, Hasher};

pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

pub struct Choices(fastrand::Rng);

impl Choices {
    pub fn new(seed: impl Hash) -> Self {
        Self(fastrand::Rng::with_seed(digest(seed)))
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.0.usize(..limit)
    }

    pub fn percent(&mut self, chance: usize) -> bool {
        self.below(100) < chance
    }

    pub fn one_of<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    pub fn weighted<T: Copy>(&mut self, options: &[(usize, T)]) -> T {
        let mut roll = self.below(options.iter().map(|option| option.0).sum());
        for &(weight, choice) in options {
            match roll.checked_sub(weight) {
                Some(rest) => roll = rest,
                None => return choice,
            }
        }
        unreachable!("the roll is below the sum")
    }

    /// Two items come in the same order whatever the others are, so a step keeps its meaning when
    /// shrinking removes the steps that it does not need.
    pub fn shuffled<T: Hash>(&mut self, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let salt = self.0.u64(..);
        let mut items: Vec<T> = items.into_iter().collect();
        items.sort_by_cached_key(|item| digest((salt, item)));
        items
    }

    pub fn pick<T: Hash>(&mut self, items: impl IntoIterator<Item = T>) -> Option<T> {
        self.shuffled(items).pop()
    }
}
