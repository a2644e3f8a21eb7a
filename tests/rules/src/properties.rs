// SPDX-License-Identifier: GPL-2.0

//! The rules against simple models: on seeded random inputs, and in every order of few events.

use std::{env, fmt::Debug, thread};

use proptest::{
    collection::vec,
    sample::select,
    strategy::Strategy,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};

use crate::collections::{Reservation, Slab};

mod allocator;
mod clock;
mod counts;
mod deadlock;
mod list;
mod looper;
mod map;
mod names;
mod notifications;
mod parsers;
mod priority;
mod slab;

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

/// Reserves a slot in the steps that a process takes.
fn reserve<'a, T: Default>(slab: &mut Slab<T>) -> Reservation<'a, T> {
    loop {
        match slab.reserve() {
            Ok(slot) => return slot,
            Err(request) => slab.grow(request.allocate().unwrap()),
        }
    }
}

/// A state machine of the driver, together with what userspace has seen of it.
trait Model: Clone + Default {
    type Event: Copy + Debug + 'static;
    const EVENTS: &'static [Self::Event];

    /// Returns false, and changes nothing, if the event cannot happen now.
    fn happen(&mut self, event: Self::Event) -> bool;

    /// Checks that all ends well if nothing more happens but that userspace does its part.
    fn conclude(self);
}

/// Prints the events so far, if a check fails.
struct EventLog<E: Debug>(Vec<E>);

impl<E: Debug> Drop for EventLog<E> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("after {:?}", self.0);
        }
    }
}

/// Tries every sequence of up to `length` events, and some far longer ones.
fn in_every_order<S: Model>(length: usize) {
    fn go_on<S: Model>(model: &S, log: &mut EventLog<S::Event>, left: usize) {
        model.clone().conclude();
        for &event in S::EVENTS.iter().filter(|_| left != 0) {
            let mut next = model.clone();
            log.0.push(event);
            if next.happen(event) {
                go_on(&next, log, left - 1);
            }
            log.0.pop();
        }
    }

    go_on(&S::default(), &mut EventLog(Vec::new()), length);
    for_all(300, vec(select(S::EVENTS), 0..150), |events| {
        let mut model = S::default();
        for event in events {
            model.happen(event);
            model.clone().conclude();
        }
    });
}
