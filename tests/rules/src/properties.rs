// SPDX-License-Identifier: GPL-2.0

//! The rules against simple models: on seeded random inputs, and in every order of few events.

use std::{env, fmt::Debug, thread};

use proptest::{
    collection::vec,
    sample::select,
    strategy::Strategy,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};

use crate::table::Grow;

mod allocator;
mod arena;
mod clock;
mod counts;
mod deadlock;
mod giving_way;
mod looper;
mod names;
mod notices;
mod parsers;
mod priority;
mod queues;
mod tree;

/// Runs `test` on so many inputs, which `SEED` decides. One that fails is shrunk, and shown.
fn for_all<S: Strategy>(cases: u32, inputs: S, test: impl Fn(S::Value)) {
    let seed: u64 = env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"));
    let rng = TestRng::from_seed(
        RngAlgorithm::XorShift,
        [seed, !seed].map(u64::to_le_bytes).as_flattened(),
    );
    let config = Config { cases, failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new_with_rng(config, rng).run(&inputs, |input| {
        test(input);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("with SEED={seed}: {failure}"));
}

/// Grows a table in the steps that a process takes.
fn make_room<T: Grow>(table: &mut T, count: usize) {
    while table.lacks(count) {
        table.grow(&mut T::supply(table.shortage()).unwrap());
    }
}

/// One of `choices`, unless there are none.
fn pick<T>(
    choices: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    dice: usize,
) -> Option<T> {
    let mut choices = choices.into_iter();
    choices.nth(dice.checked_rem(choices.len())?)
}

/// A state machine of the driver, together with what userspace has seen of it.
trait Story: Clone + Default {
    type Event: Copy + Debug + 'static;
    const EVENTS: &'static [Self::Event];

    /// Returns false, and changes nothing, if the event cannot happen now.
    fn happen(&mut self, event: Self::Event) -> bool;

    /// Checks that all ends well if nothing more happens but that userspace does its part.
    fn conclude(self);
}

/// Shows how a story went, if it fails.
struct Trail<E: Debug>(Vec<E>);

impl<E: Debug> Drop for Trail<E> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("after {:?}", self.0);
        }
    }
}

/// Tells every story of up to `length` events, and some far longer ones.
fn in_every_order<S: Story>(length: usize) {
    fn go_on<S: Story>(story: &S, trail: &mut Trail<S::Event>, left: usize) {
        story.clone().conclude();
        for &event in S::EVENTS.iter().filter(|_| left != 0) {
            let mut next = story.clone();
            trail.0.push(event);
            if next.happen(event) {
                go_on(&next, trail, left - 1);
            }
            trail.0.pop();
        }
    }

    go_on(&S::default(), &mut Trail(Vec::new()), length);
    for_all(300, vec(select(S::EVENTS), 0..150), |events| {
        let mut story = S::default();
        for event in events {
            story.happen(event);
            story.clone().conclude();
        }
    });
}
