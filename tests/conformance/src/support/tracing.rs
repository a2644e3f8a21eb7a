// SPDX-License-Identifier: GPL-2.0

//! The kernel's tracing, for seeing what a step does without timing it.

use super::*;
use std::{fs, path::Path, path::PathBuf};

pub const TRACEFS: &str = "/sys/kernel/tracing";

/// A trace buffer of the test's own.
pub struct Instance(PathBuf);

impl Instance {
    pub fn create() -> Self {
        requires(&format!("{TRACEFS}/instances"), "tracing");
        let this = Self(format!("{TRACEFS}/instances/{}", std::process::id()).into());
        fs::create_dir(&this.0).unwrap();
        this
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.join(file)
    }

    #[track_caller]
    pub fn set(&self, file: &str, value: &str) {
        fs::write(self.path(file), value).expect(file);
    }

    pub fn read(&self) -> String {
        fs::read_to_string(self.path("trace")).unwrap()
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // If a file of it is still open, a test has failed already.
        let _ = fs::remove_dir(&self.0);
    }
}

/// Counts how often the driver takes a spinlock, which it must do to look at a process.
pub struct LockCounter(Instance);

impl LockCounter {
    pub fn create() -> Self {
        let has = |file| Path::new(TRACEFS).join(file).exists();
        if !has("events/lock/lock_acquire") && !has("set_ftrace_filter") {
            skip("needs lockdep's trace events, or the function tracer");
        }
        let instance = Instance::create();
        instance.set("tracing_on", "0");
        if has("events/lock/lock_acquire") {
            instance.set(
                "events/lock/lock_acquire/filter",
                r#"name ~ "*binder*" || name ~ "&proc->*""#,
            );
            instance.set("events/lock/lock_acquire/enable", "1");
        } else {
            let is_rt = fs::read_to_string("/proc/version").unwrap().contains("PREEMPT_RT");
            let function = if is_rt { "rt_spin_lock" } else { "_raw_spin_lock" };
            instance.set("set_ftrace_filter", function);
            instance.set("current_tracer", "function");
        }
        Self(instance)
    }

    /// In all tasks, since a driver may leave a step to a worker.
    #[track_caller]
    pub fn during(&self, step: impl FnOnce()) -> usize {
        self.0.set("trace", "");
        self.0.set("tracing_on", "1");
        step();
        self.0.set("tracing_on", "0");
        // Lockdep's events have the name of the lock, and the function tracer's that of its taker.
        let is_the_drivers = |line: &&str| {
            ["binder", "&proc->", "rust_helper_spin_lock"].iter().any(|name| line.contains(name))
        };
        self.0.read().lines().filter(is_the_drivers).count()
    }
}
