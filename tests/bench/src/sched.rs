// SPDX-License-Identifier: GPL-2.0

//! The current thread's priority and CPU, and ways to keep that CPU busy.

use crate::meter;
use binder_client::os;
use std::time::Duration;
use std::{hint, mem};

pub fn set_own_nice(nice: i32) {
    // SAFETY: Takes no pointer.
    os::check(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) }).expect("setpriority");
}

pub fn become_real_time(sched_priority: i32) {
    let priority = libc::sched_param { sched_priority };
    // SAFETY: `priority` outlives the call.
    os::check(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) }).unwrap();
}

/// Keeps this thread, and the threads and processes that it starts from now on, on `cpus`.
pub fn set_own_affinity(cpus: &[usize]) {
    // SAFETY: All zeros is the empty set, which outlives the call.
    unsafe {
        let mut set = mem::zeroed();
        cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        os::check(libc::sched_setaffinity(0, size_of_val(&set), &set)).expect("sched_setaffinity");
    }
}

pub fn current_cpu() -> u32 {
    // SAFETY: Takes no pointer.
    os::check(unsafe { libc::sched_getcpu() }).expect("sched_getcpu") as u32
}

pub fn has_several_cpus() -> bool {
    std::thread::available_parallelism().expect("counting the CPUs").get() > 1
}

/// Executes about 8,000 instructions that do nothing.
///
/// While QEMU counts instructions it runs one CPU at a time, for milliseconds unless that CPU halts
/// or pauses. The pause lets the other CPU run at once, as a real one would. The rest are no-ops
/// because QEMU counts those without spending the host's time on them.
pub fn spin() {
    hint::spin_loop();
    for _ in 0..16 {
        // SAFETY: No-ops touch nothing.
        unsafe { std::arch::asm!(".rept 500", "nop", ".endr", options(nomem, nostack)) };
    }
}

/// Spins until this thread has had its CPU for `duration`. The CPUs share one clock, so threads on
/// two of them make progress side by side even while QEMU takes them in turns.
pub fn work_for(duration: Duration) {
    let end = meter::own_instructions() + duration.as_nanos() as f64;
    while meter::own_instructions() < end {
        spin();
    }
}
