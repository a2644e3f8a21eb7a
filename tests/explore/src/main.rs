// SPDX-License-Identifier: GPL-2.0

//! Runs the driver's own code under a scheduler that the test controls. See docs/exploring.md.

mod scenarios;
mod search;
mod seeded;
mod user;

use binder_kernel::machine::{self, Failure};
use scenarios::{Scenario, OPERATIONS};
use search::{Schedule, Search};
use std::{
    env,
    process::ExitCode,
    rc::Rc,
    str::FromStr,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc, Mutex,
    },
    time::Instant,
};
use user::TIMEOUTS;

/// A table grows by chunks of so many slots.
const MOST_PREFILL: usize = 8;

/// The one pair that is also played with fuller tables, since each of its senders relies on node work
/// that the other may fail to queue.
const PAIR_WITH_GROWTH: &str = "new-node+new-node";

/// A pair with one of these words in its name has millions of schedules with two preemptions, so it
/// gets one less.
const LONGEST: [&str; 3] = ["chain", "timeout", "urgent"];

/// Some scenarios with those words have millions even so. They get this many, unless `SCHEDULES` is set.
const SCHEDULES_OF_THE_LONGEST: u64 = 2000;

/// So many failures are printed in full, each with so many lines of the end of its trace.
const MOST_TRACES: usize = 3;
const TRACE_LINES: usize = 80;

/// Variables that have a second name, under which they were first released.
const ALIASES: [(&str, &str); 2] = [("SCENARIO", "SCENE"), ("TRACE_LINES", "STORY")];

fn setting<T: FromStr>(name: &str) -> Option<T> {
    let aliases = ALIASES.iter().filter(|alias| alias.0 == name).map(|alias| alias.1);
    let text = [name].into_iter().chain(aliases).flat_map(env::var).find(|it| !it.is_empty())?;
    Some(text.parse().unwrap_or_else(|_| {
        eprintln!("explore: {name} cannot be '{text}'");
        std::process::exit(2)
    }))
}

/// Plays a run again, with its trace. Returns whether it passed.
fn replay(command: &str, run: impl FnOnce() + Send + 'static) -> bool {
    let ending = machine::isolate(true, move || {
        run();
        machine::take_trace()
    });
    let (trace, verdict) = match &ending {
        Ok(trace) => (trace, "passed".to_owned()),
        Err(Failure { what, trace }) => (trace, format!("FAILED: {what}")),
    };
    let skipped = trace.len().saturating_sub(setting("TRACE_LINES").unwrap_or(TRACE_LINES));
    if skipped != 0 {
        println!("          ({skipped} earlier lines: TRACE_LINES={} shows all)", trace.len());
    }
    trace[skipped..].iter().for_each(|line| println!("{line}"));
    println!("{verdict}\nTo replay: make explore {command}\n");
    ending.is_ok()
}

fn replay_scenario(scenario: Scenario, schedule: Schedule) -> bool {
    replay(&format!("SCENARIO={scenario} SCHEDULE={schedule}"), move || {
        scenario.play(Some(Rc::new(Search::replaying(schedule))), || false);
    })
}

fn replay_round(seed: u64, round: u64) -> bool {
    replay(&format!("SEED={seed} ROUND={round}"), move || _ = seeded::play(seed, round))
}

/// The amounts of prefill at which one more table must grow in the middle of this scenario.
fn growth_points(scenario: &Scenario) -> Vec<Scenario> {
    let loaded = |entries| Scenario { prefill: Some(entries), ..scenario.clone() };
    let scenarios: Vec<_> = (1..=MOST_PREFILL).map(loaded).collect();
    let fallback = vec![loaded(0)];
    let found = machine::isolate(false, move || {
        let counts: Vec<_> =
            scenarios.iter().map(|scenario| scenario.play(None, || true).allocations).collect();
        let usual = *counts.iter().min().expect("a count");
        scenarios
            .into_iter()
            .zip(counts)
            .filter(|(_, count)| *count > usual)
            .map(|(scenario, _)| scenario)
            .collect()
    });
    found.unwrap_or(fallback)
}

fn is_long(scenario: &Scenario) -> bool {
    let name = scenario.to_string();
    LONGEST.iter().any(|word| name.contains(word))
}

/// Each scenario, and its budget.
fn chosen_scenarios(budget: usize) -> Vec<(Scenario, usize)> {
    let words: String = setting("CASES").unwrap_or_default();
    let is_chosen =
        |name: &str| words.is_empty() || words.split(' ').any(|word| name.contains(word));
    let mut scenarios = Vec::new();
    for (at, one) in OPERATIONS.iter().enumerate() {
        let pairs = OPERATIONS[at..].iter().map(|other| vec![one, other]);
        for operations in [vec![one]].into_iter().chain(pairs) {
            let (is_alone, scenario) =
                (operations.len() == 1, Scenario { operations, prefill: None });
            let name = scenario.to_string();
            if !is_chosen(&name) {
                continue;
            }
            let growth_points = if is_alone || name == PAIR_WITH_GROWTH {
                growth_points(&scenario)
            } else {
                Vec::new()
            };
            assert!(
                name != PAIR_WITH_GROWTH || !growth_points.is_empty(),
                "no amount of prefill makes a table grow"
            );
            let budget = match is_alone {
                true => budget + 1,
                false if is_long(&scenario) && budget > 1 => budget - 1,
                false => budget,
            };
            scenarios.extend(
                [scenario].into_iter().chain(growth_points).map(|scenario| (scenario, budget)),
            );
        }
    }
    scenarios
}

#[derive(Default)]
struct Totals {
    schedules: u64,
    commands: u64,
    /// Scenarios that have more schedules than were played.
    cut_short: u64,
}

/// Fails with the first schedule that does.
fn search(scenario: Scenario, budget: usize) -> Result<Totals, (Schedule, Failure)> {
    let remembers = setting("PRUNE") != Some(0);
    let most = setting("SCHEDULES").or(is_long(&scenario).then_some(SCHEDULES_OF_THE_LONGEST));
    let latest = Arc::new(Mutex::new(Schedule::default()));
    let running = latest.clone();
    let totals = machine::isolate(false, move || {
        let (search, mut totals) = (Rc::new(Search::new(budget, remembers)), Totals::default());
        while search.advance() {
            if Some(totals.schedules) == most {
                return Totals { cut_short: 1, ..totals };
            }
            *running.lock().expect("no panic") = search.schedule();
            totals.schedules += 1;
            totals.commands +=
                scenario.play(Some(search.clone()), || search.is_redundant()).commands;
        }
        totals
    });
    totals.map_err(|failure| (latest.lock().expect("no panic").clone(), failure))
}

fn explore_scenarios() -> bool {
    let (budget, start) = (setting("PREEMPTIONS").unwrap_or(2), Instant::now());
    let (mut passed, mut failed, mut sum) = (0, 0, Totals::default());
    for (scenario, budget) in chosen_scenarios(budget) {
        let timeouts = TIMEOUTS.load(Relaxed);
        match search(scenario.clone(), budget) {
            Ok(Totals { schedules, commands, cut_short }) => {
                let is_about_timeouts =
                    matches!(scenario.operations[..], [one] if one.name.contains("timeout"));
                assert!(
                    !is_about_timeouts || TIMEOUTS.load(Relaxed) != timeouts,
                    "no call of {scenario} timed out"
                );
                passed += 1;
                sum.schedules += schedules;
                sum.commands += commands;
                sum.cut_short += cut_short;
                if setting("VERBOSE") == Some(1) {
                    println!(
                        "ok {scenario}: {schedules} schedules{}",
                        ", and more".repeat(cut_short as usize)
                    );
                }
            }
            Err((schedule, failure)) => {
                failed += 1;
                println!("not ok {scenario}, in the schedule {schedule}: {}", failure.what);
                if failed <= MOST_TRACES {
                    replay_scenario(scenario, schedule);
                }
                if setting("FAIL_FAST") == Some(1) {
                    break;
                }
            }
        }
    }
    let (Totals { schedules, commands, cut_short }, seconds) = (sum, start.elapsed().as_secs());
    println!(
        "# {schedules} schedules with up to {budget} preemptions, {commands} commands, \
         {cut_short} scenarios cut short, {seconds} s"
    );
    println!("explore/scenarios: {passed} passed, {failed} failed, 0 skipped");
    failed == 0 && passed != 0
}

/// Plays rounds until `is_enough` says so of their number and of the seconds that they have taken.
fn explore_rounds(seed: u64, is_enough: impl Fn(u64, f64) -> bool + Send + 'static) -> bool {
    static ROUNDS: AtomicU64 = AtomicU64::new(0);
    static COMMANDS: AtomicU64 = AtomicU64::new(0);
    let start = Instant::now();
    let outcome = machine::isolate(false, move || {
        while !is_enough(ROUNDS.load(Relaxed), start.elapsed().as_secs_f64()) {
            COMMANDS.fetch_add(seeded::play(seed, ROUNDS.load(Relaxed)), Relaxed);
            ROUNDS.fetch_add(1, Relaxed);
        }
        [machine::preemptions(), machine::failed_allocations()]
    });
    let (rounds, commands, seconds) =
        (ROUNDS.load(Relaxed), COMMANDS.load(Relaxed), start.elapsed().as_secs());
    match &outcome {
        Ok([preemptions, failures]) => println!(
            "# seed {seed}: {commands} commands in {rounds} rounds, {preemptions} preemptions, \
             {failures} failed allocations, {} time-outs, {seconds} s",
            TIMEOUTS.load(Relaxed)
        ),
        Err(failure) => {
            println!(
                "not ok round {rounds} of seed {seed}, after {commands} commands: {}",
                failure.what
            );
            replay_round(seed, rounds);
        }
    }
    println!("explore/seeded: {rounds} passed, {} failed, 0 skipped", u8::from(outcome.is_err()));
    outcome.is_ok()
}

fn main() -> ExitCode {
    let seed = setting("SEED").unwrap_or(1);
    let has_passed = if let Some(scenario) = setting("SCENARIO") {
        replay_scenario(scenario, setting("SCHEDULE").unwrap_or_default())
    } else if let Some(round) = setting("ROUND") {
        replay_round(seed, round)
    } else if let Some(most) = setting::<u64>("ROUNDS") {
        explore_rounds(seed, move |rounds, _| rounds >= most)
    } else if let Some(minutes) = setting::<f64>("MINUTES") {
        explore_rounds(seed, move |_, seconds| seconds >= 60.0 * minutes)
    } else {
        explore_scenarios()
    };
    ExitCode::from(u8::from(!has_passed))
}
