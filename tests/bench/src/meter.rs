// SPDX-License-Identifier: GPL-2.0

//! Counting instructions. With `-icount shift=0`, each one advances the clock by a nanosecond.

use binder_client::os;
use std::time::{Duration, Instant};

pub const BATCH: usize = 256;

/// What the whole guest executes during `work`, which must never leave the CPU idle.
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
    /// Runs this many for the profiler.
    Trace(usize),
}

impl Meter {
    pub fn run(self, figure: &str, batch: usize, mut repeat: impl FnMut(usize)) {
        match self {
            Self::Count => println!("{figure} {}", in_batches_of(batch, repeat)),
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

pub fn set_own_nice(nice: i32) {
    // SAFETY: Takes no pointer.
    os::check(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) }).expect("setpriority");
}

pub fn become_real_time(sched_priority: i32) {
    let priority = libc::sched_param { sched_priority };
    // SAFETY: `priority` outlives the call.
    os::check(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) }).unwrap();
}

/// Starts or stops the profiler's count: its plugin looks for this no-op.
pub fn toggle_profiler() {
    // SAFETY: It does nothing.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("nop dword ptr [rax + 0x626e6462]");
    }
}
