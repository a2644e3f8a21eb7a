// SPDX-License-Identifier: GPL-2.0

//! When a thread gives way, and so does without the wake-up that would let it preempt.

use proptest::{collection::vec, prelude::any};

use super::for_all;
use crate::thread::giving_way::{GivingWay, SOON};

const WAITS: usize = 10_000;

/// How often it gives way in `WAITS` waits, if that always ends in the same way.
fn tries(thread: &mut GivingWay, has_work: bool, away: u64) -> usize {
    let mut wait = || thread.is_due(|| 0).then(|| thread.note_outcome(has_work, away));
    (0..WAITS).filter_map(|_| wait()).count()
}

#[test]
fn never_gives_way_to_another_cpu() {
    for_all(200, vec((0..3u32, 0..3u32, any::<bool>(), 0..2 * SOON), 0..200), |waits| {
        let mut thread = GivingWay::default();
        for (sender, own, has_work, away) in waits {
            thread.note_sender(sender);
            if thread.is_due(|| own) {
                assert_eq!(sender, own);
                thread.note_outcome(has_work, away);
            }
        }
    });
}

#[test]
fn always_gives_way_while_work_comes_soon() {
    assert_eq!(tries(&mut GivingWay::default(), true, SOON - 1), WAITS);
}

#[test]
fn seldom_waits_out_a_slice_even_if_work_comes() {
    for has_work in [false, true] {
        assert!(tries(&mut GivingWay::default(), has_work, SOON) < WAITS / 200);
    }
}

#[test]
fn seldom_gives_way_on_a_cpu_of_its_own() {
    assert!(tries(&mut GivingWay::default(), false, 0) < WAITS / 50);
}

#[test]
fn a_failure_is_followed_by_a_sleep() {
    for_all(200, vec((any::<bool>(), 0..3u64), 0..600), |waits| {
        let mut thread = GivingWay::default();
        for (has_work, away) in waits {
            if thread.is_due(|| 0) {
                thread.note_outcome(has_work, away * SOON / 2);
                assert!(has_work || !thread.is_due(|| 0), "it would spin");
            }
        }
    });
}

#[test]
fn takes_it_up_again_once_it_works() {
    let mut thread = GivingWay::default();
    tries(&mut thread, false, SOON);
    assert!(tries(&mut thread, true, 1) > WAITS - 256);
}
