// SPDX-License-Identifier: GPL-2.0

//! Has two guests play the same scenarios, and reports where their transcripts part.

use crate::guest::{Booting, Guest};
use crate::player::EVENTS;
use crate::scenario::Scenario;
use std::ops::Range;
use std::process::ExitCode;

/// From this many sequences on, each kind of event must have happened.
const ENOUGH_TO_COVER: u64 = 200;

/// The C driver's guest, and that of the driver under test.
pub struct Pair([Guest; 2]);

impl Pair {
    pub fn boot(script: &str, driver: &str) -> Self {
        let booting = [("c", "reference"), (driver, "subject")]
            .map(|(driver, role)| Booting::start(script, driver, role));
        Self(booting.map(Booting::finish).map(|guest| guest.expect("a guest did not start")))
    }

    fn ask(&mut self, request: &str, scenario: &Scenario) -> [Vec<String>; 2] {
        self.0.iter_mut().for_each(|guest| guest.ask(request, scenario));
        self.0.each_mut().map(|guest| {
            let answer = guest.answer();
            answer.unwrap_or_else(|| panic!("DRIVER={} hung or crashed: {scenario}", guest.driver))
        })
    }

    fn differs(&mut self, scenario: &Scenario) -> bool {
        let [reference, subject] = self.ask("summary", scenario);
        reference != subject
    }

    /// Prints the last `context` lines on which the drivers agree, and what each saw next. Returns
    /// whether they agree to the end.
    fn show(&mut self, scenario: &Scenario, context: usize) -> bool {
        let [reference, subject] = self.ask("transcript", scenario);
        let shared = reference.iter().zip(&subject).take_while(|(a, b)| a == b).count();
        for line in &reference[shared.saturating_sub(context)..shared] {
            println!("#       {line}");
        }
        if reference != subject {
            for (guest, lines) in self.0.iter().zip([&reference, &subject]) {
                let line = lines.get(shared).map_or("(the end)", String::as_str);
                println!("# {:>4}: {line}", guest.driver);
            }
        }
        reference == subject
    }

    fn conclude(mut self, passed: u64, mut failed: u64) -> ExitCode {
        for guest in &mut self.0 {
            if !guest.shut_down() {
                println!("not ok - the guest of DRIVER={} ended badly", guest.driver);
                failed += 1;
            }
        }
        println!("random: {passed} passed, {failed} failed, 0 skipped");
        ExitCode::from(u8::from(failed != 0))
    }

    pub fn replay(mut self, scenario: &Scenario) -> ExitCode {
        let agree = self.show(scenario, usize::MAX);
        self.conclude(agree.into(), (!agree).into())
    }

    pub fn test(mut self, seeds: Range<u64>, most_shrunk: u64) -> ExitCode {
        let (mut passed, mut failed, mut events) = (0, 0, 0);
        for seed in seeds.clone() {
            let scenario = Scenario::whole(seed);
            let [reference, subject] = self.ask("summary", &scenario);
            events |= reference[0].parse::<u64>().expect("a mask of events");
            if reference == subject {
                passed += 1;
                continue;
            }
            failed += 1;
            println!("not ok - seed {seed}");
            if failed <= most_shrunk {
                let shrunk = scenario.shrink(|shorter| self.differs(shorter));
                println!("# make test SUITE=random {shrunk}");
                self.show(&shrunk, usize::MAX);
            } else {
                self.show(&scenario, 0);
            }
        }
        for (bit, event) in EVENTS.iter().enumerate() {
            if (events >> bit) & 1 == 0 && seeds.end - seeds.start >= ENOUGH_TO_COVER {
                println!("not ok - no sequence led to {event}");
                failed += 1;
            }
        }
        self.conclude(passed, failed)
    }
}
