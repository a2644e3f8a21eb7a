// SPDX-License-Identifier: GPL-2.0

//! Tests a driver against the C driver with random sequences of valid and slightly wrong commands.
//!
//! The C driver cannot be unloaded, so each driver has a guest with a [`player`] in it. [`compare`]
//! runs outside, and has both play the same [`scenario`]s. A player takes one step at a time on
//! devices that never block, so a scenario always gives the same transcript.
//!
//! The documented differences are kept out of the scenarios, not out of the comparison:
//!
//! - No command is cut short, and no read buffer is partly used.
//! - No thread exits with node notifications or a message unread.
//! - No process unmaps with files on their way to it, or looks for work that a freeze made up.
//! - Nothing sets `TF_DEFER_COMPLETE` or a priority, or asks for spam warnings.
//! - No parent buffer is at offset 0.
//! - There is one pid namespace, and a node asks for security contexts only under SELinux.

mod actions;
mod choices;
mod compare;
mod describe;
mod guest;
mod messages;
mod player;
mod scenario;
mod world;

use std::process::ExitCode;

const USAGE: &str = "usage: binder-random play [--find-leaks]
       binder-random compare BOOT_SCRIPT DRIVER SEED SEQUENCES SHRINK [STEPS]";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let number = |text: &str| text.parse::<u64>().expect("a number");
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["play"] => player::serve(false),
        ["play", "--find-leaks"] => player::serve(true),
        ["compare", script, driver, seed, sequences, shrink] => {
            let seeds = number(seed)..number(seed) + number(sequences);
            compare::Pair::boot(script, driver).test(seeds, number(shrink))
        }
        ["compare", script, driver, seed, _, _, steps] => {
            let steps = steps.split(',').map(|step| number(step) as usize).collect();
            let scenario = scenario::Scenario { seed: number(seed), steps };
            compare::Pair::boot(script, driver).replay(&scenario)
        }
        _ => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}
