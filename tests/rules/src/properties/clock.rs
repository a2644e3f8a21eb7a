// SPDX-License-Identifier: GPL-2.0

//! The times of messages, under a kernel clock that mostly stands still.

use proptest::{collection::vec, prop_oneof, strategy::Just};

use super::for_all;
use crate::defs::clock::Clock;

#[test]
fn a_message_is_later_than_all_that_its_sender_has_seen() {
    let pause = prop_oneof![4 => Just(0), 1 => 0..20u64];
    for_all(200, vec((0..3usize, 0..3usize, pause), 0..60), |messages| {
        let (mut clocks, mut seen) = ([Clock::default(); 3], [vec![], vec![], vec![]]);
        let mut now = 1;
        for (earlier_messages, (from, to, pause)) in (0..).zip(messages) {
            now += pause;
            let time = clocks[from].tick(now);
            assert!((now..=now + earlier_messages).contains(&time));
            assert!(seen[from].iter().all(|&earlier| earlier < time));
            clocks[to].observe(time);
            for party in [from, to] {
                seen[party].push(time);
                assert_eq!(Some(&clocks[party].latest()), seen[party].iter().max());
            }
        }
    });
}
