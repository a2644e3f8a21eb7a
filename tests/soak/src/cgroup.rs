// SPDX-License-Identifier: GPL-2.0

//! Memory limits. On a kernel without memory cgroups, all of this does nothing.
//!
//! The kernel logs a stack whenever it wakes the OOM killer, and that fails the run.

use binder_client::{os, Errno};
use std::{fs, path::Path, path::PathBuf, ptr};

const ROOT: &str = "/tmp/cgroup";

pub fn mount() {
    fs::create_dir_all(ROOT).expect("a mount point");
    let (kind, target) = (c"cgroup2".as_ptr(), os::c_path(ROOT));
    // SAFETY: All are C strings, and the options may be null.
    let mounted = os::check(unsafe { libc::mount(kind, target.as_ptr(), kind, 0, ptr::null()) });
    if mounted.is_err() || fs::write(format!("{ROOT}/cgroup.subtree_control"), "+memory").is_err() {
        println!("soak: this kernel has no memory cgroups, so there are no limits");
    }
}

pub fn is_available() -> bool {
    Path::new(ROOT).join("memory.reclaim").exists()
}

pub struct Cgroup(Option<PathBuf>);

impl Cgroup {
    /// Makes it, unless it is there.
    pub fn named(name: &str, limit: usize) -> Self {
        let cgroup = Self(is_available().then(|| Path::new(ROOT).join(name)));
        cgroup.0.iter().try_for_each(fs::create_dir_all).expect("making a cgroup");
        cgroup.set("memory.max", limit).expect("memory.max");
        cgroup
    }

    fn set(&self, file: &str, value: usize) -> os::Result {
        Ok(self.0.iter().try_for_each(|path| fs::write(path.join(file), value.to_string()))?)
    }

    /// 0 stands for the calling process.
    pub fn admit(&self, pid: i32) {
        self.set("cgroup.procs", pid as usize).expect("cgroup.procs");
    }

    /// Reclaims from it alone. The kernel complains if it gets less than it was asked for.
    pub fn reclaim(&self) {
        let result = self.set("memory.reclaim", 1 << 20);
        assert!(matches!(result, Ok(()) | Err(Errno(libc::EAGAIN))), "memory.reclaim: {result:?}");
    }

    /// Its parent takes over what it still pays for.
    pub fn remove(self) {
        self.0.iter().try_for_each(fs::remove_dir).expect("removing a cgroup");
    }
}
