// SPDX-License-Identifier: GPL-2.0

//! Where devices come from: binderfs mounts, or `/dev`.

use crate::os::{c_path, check};
use crate::{abi::*, Device, Options, Port, Process, Result};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

/// A binderfs mount in a new folder. Dropping it detaches it.
#[derive(Debug)]
pub struct Binderfs(PathBuf);

impl Binderfs {
    pub fn is_available() -> bool {
        fs::read_to_string("/proc/filesystems").is_ok_and(|list| list.contains("\tbinder\n"))
    }

    pub fn mount(options: &str) -> Result<Self> {
        static MOUNTS: AtomicU32 = AtomicU32::new(0);
        let number = MOUNTS.fetch_add(1, Ordering::Relaxed);
        let mount = Self(format!("/tmp/binderfs-{}-{number}", std::process::id()).into());
        fs::create_dir_all(&mount.0)?;
        mount.mount_with(0, options)?;
        Ok(mount)
    }

    pub fn remount(&self, options: &str) -> Result {
        self.mount_with(libc::MS_REMOUNT, options)
    }

    fn mount_with(&self, flags: libc::c_ulong, options: &str) -> Result {
        let (kind, target, options) = (c"binder".as_ptr(), c_path(&self.0), c_path(options));
        // SAFETY: All are C strings.
        check(unsafe { libc::mount(kind, target.as_ptr(), kind, flags, options.as_ptr().cast()) })
            .map(drop)
    }

    pub fn unmount(&self, flags: i32) -> Result {
        // SAFETY: The path is a C string.
        check(unsafe { libc::umount2(c_path(&self.0).as_ptr(), flags) }).map(drop)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// `BINDER_CTL_ADD`, with as much of `name` as fits.
    pub fn add(&self, name: &str) -> Result<BinderfsDevice> {
        let mut device = BinderfsDevice::default();
        device.name.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from);
        let control = File::open(self.path("binder-control"))?;
        Device(control.as_raw_fd()).ioctl(BINDER_CTL_ADD, device)
    }
}

impl Drop for Binderfs {
    fn drop(&mut self) {
        let _ = self.unmount(libc::MNT_DETACH);
        let _ = fs::remove_dir(&self.0);
    }
}

/// A device for processes to meet on.
pub struct Context {
    path: PathBuf,
    _mount: Option<Binderfs>,
}

impl Context {
    /// A device that nobody has used, or `/dev/binder` if the driver has no binderfs.
    #[allow(clippy::new_without_default, reason = "it mounts a filesystem")]
    pub fn new() -> Self {
        if !Binderfs::is_available() {
            return Self::at("/dev/binder");
        }
        let mount = Binderfs::mount("").expect("mounting binderfs");
        mount.add("test").expect("adding a device");
        Self { path: mount.path("test"), _mount: Some(mount) }
    }

    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), _mount: None }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A new process that has the device open and mapped. Its reads do not block.
    pub fn process(&self) -> Process {
        self.process_with(Options::default())
    }

    pub fn process_with(&self, options: Options) -> Process {
        Process::spawn(&self.path, options)
    }
}
