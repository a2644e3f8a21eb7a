// SPDX-License-Identifier: GPL-2.0

//! How many objects of each kind the driver holds.

use std::time::{Duration, Instant};
use std::{collections::BTreeMap, fs};

const STATS: &str = "/sys/kernel/debug/binder/stats";

/// A worker releases a process after its end, and a large one takes long. So only counts that have
/// stood still for this time are a leak.
const TIMEOUT: Duration = Duration::from_secs(20);

/// The kinds (`proc`, `thread`, `node` and so on) that have live objects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counts(pub BTreeMap<String, i64>);

impl Counts {
    pub fn read() -> Self {
        let stats = fs::read_to_string(STATS).expect(STATS);
        let parse = |line: &str| {
            let (kind, figures) = line.split_once(": active ")?;
            let active = figures.split(' ').next()?.parse().expect("a count");
            (active != 0).then(|| (kind.to_owned(), active))
        };
        let global = stats.lines().take_while(|line| !line.starts_with("proc "));
        Self(global.filter_map(parse).collect())
    }

    pub fn of(&self, kind: &str) -> i64 {
        self.0.get(kind).copied().unwrap_or(0)
    }

    /// Waits for the counts to be these again.
    pub fn wait_for_return(&self) -> Result<(), String> {
        let (mut last, mut changed_at) = (Self::read(), Instant::now());
        crate::os::wait_until(|| {
            if std::mem::replace(&mut last, Self::read()) != last {
                changed_at = Instant::now();
            }
            last == *self || changed_at.elapsed() > TIMEOUT
        });
        match Self::read() {
            now if now == *self => Ok(()),
            now => Err(format!("object counts went from {:?} to {:?}", self.0, now.0)),
        }
    }
}
