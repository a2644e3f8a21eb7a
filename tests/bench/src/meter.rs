// SPDX-License-Identifier: GPL-2.0

//! Measuring by the guest's clock. With `-icount shift=0`, each instruction of any CPU advances
//! that clock by a nanosecond, so a time is a count of instructions.

use std::time::{Duration, Instant};

pub const BATCH: usize = 256;

/// How long [`Meter::Time`] warms an operation up, and how long it then times it.
const WARM_UP: Duration = Duration::from_millis(200);
const TIMED: Duration = Duration::from_secs(1);

/// What the whole guest executes during `work`, which must never leave every CPU idle.
pub fn instructions(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64
}

/// What the current thread has executed so far.
pub fn own_instructions() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}

pub fn median(samples: impl Iterator<Item = f64>) -> f64 {
    let mut samples: Vec<f64> = samples.collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The smallest of the `sorted` samples that `percent` of them do not exceed.
fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}

/// Prints the mean and three percentiles of `samples`.
pub fn print_distribution(figure: &str, mut samples: Vec<f64>) {
    samples.sort_by(f64::total_cmp);
    println!("{figure}/mean {}", samples.iter().sum::<f64>() / samples.len() as f64);
    for percent in [50, 90, 99] {
        println!("{figure}/p{percent} {}", percentile(&samples, percent));
    }
}

/// Times `operation` again and again until `duration` has passed.
fn times_during(duration: Duration, mut operation: impl FnMut()) -> Vec<f64> {
    let start = Instant::now();
    let mut times = Vec::new();
    while start.elapsed() < duration {
        times.push(instructions(&mut operation));
    }
    times
}

/// Times `operation` `count` times, each after a sleep of `shortest` to twice that. The sleeps
/// differ, so that the operations begin at all points between two timer ticks.
pub fn times_after_sleeps(count: u32, shortest: Duration, mut operation: impl FnMut()) -> Vec<f64> {
    let time = |round| {
        std::thread::sleep(shortest + shortest * (round * 37 % 100) / 100);
        instructions(&mut operation)
    };
    (0..count).map(time).collect()
}

/// The cost of one warm operation. `repeat` performs as many as it is told.
pub fn per_operation(repeat: impl FnMut(usize)) -> f64 {
    in_batches_of(BATCH, repeat)
}

fn in_batches_of(batch: usize, mut repeat: impl FnMut(usize)) -> f64 {
    repeat(batch);
    median((0..5).map(|_| instructions(|| repeat(batch)))) / batch as f64
}

/// What to do with an operation that is ready to run.
#[derive(Clone, Copy)]
pub enum Meter {
    /// Prints its cost.
    Count,
    /// Times single operations, and prints their distribution. This is for a real clock.
    Time,
    /// Runs this many for the profiler.
    Trace(usize),
}

impl Meter {
    pub fn run(self, figure: &str, batch: usize, mut repeat: impl FnMut(usize)) {
        match self {
            Self::Count => println!("{figure} {}", in_batches_of(batch, repeat)),
            Self::Time => {
                times_during(WARM_UP, || repeat(1));
                print_distribution(figure, times_during(TIMED, || repeat(1)));
            }
            Self::Trace(count) => {
                repeat(count);
                toggle_profiler();
                repeat(count);
                toggle_profiler();
            }
        }
    }
}

/// Lets every other task run until it sleeps. QEMU skips idle time, so this costs no more.
pub fn settle() {
    std::thread::sleep(Duration::from_secs(1));
}

/// Starts or stops the profiler's count: its plugin looks for this no-op.
pub fn toggle_profiler() {
    // SAFETY: It does nothing.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("nop dword ptr [rax + 0x626e6462]");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_sample_of_that_rank() {
        let samples: Vec<f64> = (1..=200).map(f64::from).collect();
        assert_eq!([50, 90, 99].map(|percent| percentile(&samples, percent)), [100., 180., 198.]);
        assert_eq!(percentile(&[7.0], 50), 7.0);
    }
}
