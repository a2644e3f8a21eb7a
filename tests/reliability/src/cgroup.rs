// SPDX-License-Identifier: GPL-2.0

//! Memory cgroups.

use binder_client::os::c_path;
use conformance::support::*;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, path::PathBuf, ptr};

const ROOT: &str = "/tmp/cgroup";

pub struct Cgroup(PathBuf);

/// The mount goes with the test's namespace.
fn mount() {
    fs::create_dir_all(ROOT).unwrap();
    let (kind, target) = (c"cgroup2".as_ptr(), c_path(ROOT));
    // SAFETY: All are C strings, and the options may be null.
    let mounted = check(unsafe { libc::mount(kind, target.as_ptr(), kind, 0, ptr::null()) });
    if mounted.is_err() || fs::write(format!("{ROOT}/cgroup.subtree_control"), "+memory").is_err() {
        skip("needs memory cgroups");
    }
}

impl Cgroup {
    pub fn new() -> Self {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let number = MADE.fetch_add(1, Relaxed);
        if number == 0 {
            mount();
        }
        let cgroup = Self(format!("{ROOT}/{}-{number}", std::process::id()).into());
        fs::create_dir(&cgroup.0).unwrap();
        cgroup
    }

    /// A new cgroup, with this process in it.
    pub fn around(pid: i32) -> Self {
        let cgroup = Self::new();
        cgroup.admit(pid);
        cgroup
    }

    /// Makes an empty cgroup inside it, with a memory controller of its own.
    pub fn child(&self, number: usize) -> Self {
        fs::write(self.0.join("cgroup.subtree_control"), "+memory").unwrap();
        let child = Self(self.0.join(number.to_string()));
        fs::create_dir(&child.0).unwrap();
        child
    }

    pub fn admit(&self, pid: i32) {
        self.set("cgroup.procs", pid as usize);
    }

    /// Sets `memory.max` to so much more than it has now.
    pub fn leave_room_for(&self, bytes: usize) {
        self.set("memory.max", self.bytes("memory.current") + bytes);
    }

    /// Reads a file that holds one number.
    pub fn bytes(&self, file: &str) -> usize {
        fs::read_to_string(self.0.join(file)).unwrap().trim().parse().unwrap()
    }

    /// Reclaims from it alone. The kernel does not count what shrinkers free, and so may complain.
    pub fn reclaim(&self) {
        let result = fs::write(self.0.join("memory.reclaim"), "16M").map_err(Errno::from);
        assert!(matches!(result, Ok(()) | Err(Errno(EAGAIN))), "{result:?}");
    }

    /// Whether it has woken the OOM killer, or would have if that had found a victim.
    pub fn has_met_the_oom_killer(&self) -> bool {
        self.figure("memory.events", "oom") != 0
    }

    pub fn set(&self, file: &str, value: usize) {
        fs::write(self.0.join(file), value.to_string()).unwrap();
    }

    pub fn figure(&self, file: &str, name: &str) -> usize {
        let text = fs::read_to_string(self.0.join(file)).unwrap();
        let figure = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        figure.expect(name).parse().unwrap()
    }

    /// The kernel updates this in batches, so it can be off by [`SLACK`].
    pub fn kernel_bytes(&self) -> usize {
        self.figure("memory.stat", "kernel")
    }

    pub fn kernel_bytes_once_under(&self, bytes: usize) -> usize {
        once_under(bytes, || {
            reclaim();
            self.kernel_bytes()
        })
    }
}

/// Gives the kernel time to free what it frees late, such as a task or a proc that has ended.
pub fn once_under(bytes: usize, measure: impl Fn() -> usize) -> usize {
    let start = Instant::now();
    wait_until(|| measure() < bytes || start.elapsed() > Duration::from_secs(20));
    measure()
}

/// A figure of `/proc/meminfo`, in bytes.
pub fn meminfo(name: &str) -> usize {
    let text = fs::read_to_string("/proc/meminfo").unwrap();
    let figure = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    figure.expect(name).trim().trim_end_matches(" kB").parse::<usize>().unwrap() << 10
}

/// The slab and vmalloc memory that reclaim cannot free, whoever is charged for it, or nobody.
pub fn machine_kernel_bytes() -> usize {
    reclaim();
    // The slab allocator keeps freed objects for each CPU, and those would count as used.
    for cache in fs::read_dir("/sys/kernel/slab").into_iter().flatten().flatten() {
        let name = cache.file_name().to_string_lossy().into_owned();
        if name.starts_with("kmalloc-") && !name.contains("rcl") {
            fs::write(cache.path().join("shrink"), "1").unwrap();
        }
    }
    // The kernel adds each CPU's part of its counters to the totals only now and then.
    fs::write("/proc/sys/vm/stat_refresh", "1").unwrap();
    meminfo("SUnreclaim") + meminfo("VmallocUsed")
}

pub const SLACK: usize = 1 << 20;
