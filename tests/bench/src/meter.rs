// SPDX-License-Identifier: GPL-2.0

//! Counting instructions. With `-icount shift=0`, each one advances the clock by a nanosecond.

use std::time::{Duration, Instant};

/// What the whole guest executes during `work`, which must never leave the CPU idle.
pub fn instructions(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64
}

pub fn median(samples: impl Iterator<Item = f64>) -> f64 {
    let mut samples: Vec<f64> = samples.collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The cost of one warm operation. `repeat` performs as many as it is told.
pub fn per_operation(mut repeat: impl FnMut(usize)) -> f64 {
    const BATCH: usize = 256;
    repeat(BATCH);
    median((0..5).map(|_| instructions(|| repeat(BATCH)))) / BATCH as f64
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
