// SPDX-License-Identifier: GPL-2.0

//! Memory cgroups.

use binder_client::os::c_path;
use conformance::support::*;
use std::{fs, path::PathBuf, ptr, sync::Once};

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
    /// A new cgroup, with this process in it.
    pub fn around(pid: i32) -> Self {
        static MOUNTED: Once = Once::new();
        MOUNTED.call_once(mount);
        let cgroup = Self(format!("{ROOT}/{pid}").into());
        fs::create_dir(&cgroup.0).unwrap();
        cgroup.set("cgroup.procs", pid as usize);
        cgroup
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
}

pub const SLACK: usize = 1 << 20;
