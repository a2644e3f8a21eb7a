// SPDX-License-Identifier: GPL-2.0

//! A seed decides a sequence of steps. A scenario is some of those steps.

use std::fmt;

const LENGTH: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scenario {
    pub seed: u64,
    pub steps: Vec<usize>,
}

impl Scenario {
    pub fn whole(seed: u64) -> Self {
        Self { seed, steps: (0..LENGTH).collect() }
    }

    pub fn encode(&self) -> String {
        let mask: u128 = self.steps.iter().map(|step| 1 << step).sum();
        format!("{}/{mask:x}", self.seed)
    }

    pub fn decode(text: &str) -> Option<Self> {
        let (seed, mask) = text.split_once('/')?;
        let mask = u128::from_str_radix(mask, 16).ok()?;
        let steps = (0..LENGTH).filter(|step| (mask >> step) & 1 == 1).collect();
        Some(Self { seed: seed.parse().ok()?, steps })
    }

    /// Removes runs of steps, ever shorter, until no single step can go and leave it failing.
    pub fn shrink(mut self, mut fails: impl FnMut(&Self) -> bool) -> Self {
        let mut run = self.steps.len().div_ceil(2);
        loop {
            let length = self.steps.len();
            for start in (0..length).step_by(run).rev() {
                let mut shorter = self.clone();
                shorter.steps.drain(start..self.steps.len().min(start + run));
                if fails(&shorter) {
                    self = shorter;
                }
            }
            if run == 1 && self.steps.len() == length {
                return self;
            }
            run = run.div_ceil(2);
        }
    }
}

/// The variables that replay it.
impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let steps: Vec<String> = self.steps.iter().map(usize::to_string).collect();
        write!(f, "SEED={} STEPS={}", self.seed, steps.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shrinks_to_the_steps_that_matter() {
        let needed = [3, 41, 42, 99];
        let fails = |scenario: &Scenario| needed.iter().all(|step| scenario.steps.contains(step));
        let shrunk = Scenario::whole(7).shrink(fails);
        assert_eq!(shrunk.steps, needed);
        assert_eq!(Scenario::decode(&shrunk.encode()), Some(shrunk));
    }
}
