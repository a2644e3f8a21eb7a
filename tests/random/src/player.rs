// SPDX-License-Identifier: GPL-2.0

//! The guest's side: plays the scenarios that standard input names. An answer ends with an empty
//! line. A serial port is slow, so the usual answer is only a summary.

use crate::actions;
use crate::choices::{digest, Choices};
use crate::scenario::Scenario;
use crate::world::World;
use binder_client::counts::Counts;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::{io, mem, process::ExitCode};

/// What the generator must be able to bring about, as transcripts spell it.
pub const EVENTS: [&str; 25] = [
    "SpawnLooper",
    "Transaction(",
    "Reply(",
    "Complete",
    "DeadReply",
    "FailedReply",
    "FrozenReply",
    "PendingFrozen",
    "FirstWeak",
    "FirstStrong",
    "LastStrong",
    "LastWeak",
    "DeadBinder(",
    "DeathCleared",
    "FrozenBinder",
    "FreezeCleared",
    "got Binder",
    "got WeakBinder",
    "got Handle",
    "got WeakHandle",
    "got Fd(",
    "got Buffer",
    "got FdArray",
    "(nested)",
    "No space left",
];

/// A scenario that takes this long has hung. The alarm then ends the guest.
const TIMEOUT_SECONDS: u32 = 120;

fn play(world: &mut World, scenario: &Scenario, find_leaks: bool) {
    let before = find_leaks.then(Counts::read);
    world.open_all();
    for &step in &scenario.steps {
        world.step = step;
        actions::perform(world, &mut Choices::new((scenario.seed, step)));
    }
    world.close_all();
    if let Some(Err(leak)) = before.map(|counts| counts.wait_for_return()) {
        world.transcript.push(leak);
    }
}

fn transcript(world: &mut World, scenario: &Scenario, find_leaks: bool) -> Vec<String> {
    // SAFETY: Takes no pointer.
    unsafe { libc::alarm(TIMEOUT_SECONDS) };
    let outcome = catch_unwind(AssertUnwindSafe(|| play(world, scenario, find_leaks)));
    let mut transcript = mem::take(&mut world.transcript);
    if outcome.is_err() {
        transcript.push(format!("{:2} the player panicked", world.step));
        world.close_all();
    }
    // SAFETY: As above.
    unsafe { libc::alarm(0) };
    transcript
}

fn events(transcript: &[String]) -> u64 {
    let text = transcript.concat();
    EVENTS.iter().enumerate().map(|(bit, event)| u64::from(text.contains(event)) << bit).sum()
}

pub fn serve(find_leaks: bool) -> ExitCode {
    let mut world = World::new();
    println!();
    for request in io::stdin().lines().map(Result::unwrap).take_while(|line| line != "quit") {
        let (kind, scenario) = request.split_once(' ').expect("a request");
        let scenario = Scenario::decode(scenario).expect("a scenario");
        let transcript = transcript(&mut world, &scenario, find_leaks);
        match kind {
            "summary" => println!("{}\n{:x}\n", events(&transcript), digest(&transcript)),
            _ => println!("{}", transcript.iter().fold(String::new(), |all, it| all + it + "\n")),
        }
    }
    ExitCode::SUCCESS
}
