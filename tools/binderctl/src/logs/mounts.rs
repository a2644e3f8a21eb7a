// SPDX-License-Identifier: GPL-2.0

//! Where binderfs and debugfs are mounted.

use std::{
    ffi::{CString, OsString},
    fs, mem,
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        fs::MetadataExt,
    },
    path::{Path, PathBuf},
};

pub const BINDERFS_MAGIC: u32 = 0x6c6f_6f70;
const DEBUGFS_MAGIC: u32 = 0x6462_6720;

pub struct Mount {
    pub path: PathBuf,
    pub kind: String,
    options: String,
}

impl Mount {
    pub fn all() -> Vec<Self> {
        Self::parse(&fs::read("/proc/self/mounts").unwrap_or_default())
    }

    pub fn parse(table: &[u8]) -> Vec<Self> {
        let mount = |line: &[u8]| {
            let mut fields = line.split(|&byte| byte == b' ').skip(1);
            let path = unescape(fields.next()?);
            let mut text = || Some(String::from_utf8_lossy(fields.next()?).into_owned());
            Some(Self { path, kind: text()?, options: text()? })
        };
        table.split(|&byte| byte == b'\n').filter_map(mount).collect()
    }
}

/// Undoes the kernel's octal escapes, such as `\040`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut path = Vec::from(pieces.next().unwrap_or_default());
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        path.push(digits.iter().fold(0, |byte, digit| (byte << 3) | (digit & 7)));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

/// Those that show every process come first.
pub fn log_folders(mounts: &[Mount]) -> Vec<PathBuf> {
    let places = [
        ("debugfs", "", "binder"),
        ("binder", "stats=global", "binder_logs"),
        ("binder", "stats=local", "binder_logs"),
    ];
    let folders = places.into_iter().flat_map(|(kind, option, folder)| {
        let fits = move |mount: &&Mount| mount.kind == kind && mount.options.contains(option);
        mounts.iter().filter(fits).map(move |mount| mount.path.join(folder))
    });
    folders.collect()
}

/// Whether the folder is in a mount with `stats=local`, whose pids are the reader's.
pub(super) fn is_local(folder: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).map(|it| it.dev()).ok();
    let is_local = |mount: &&Mount| mount.kind == "binder" && mount.options.contains("stats=local");
    Mount::all().iter().filter(is_local).any(|mount| device(&mount.path) == device(folder))
}

pub(super) fn is_the_kernels(folder: &Path) -> bool {
    matches!(filesystem_of(folder), Some(BINDERFS_MAGIC | DEBUGFS_MAGIC))
}

/// Splits a device number into its major and its minor.
#[allow(unused_unsafe, reason = "these functions are safe only in later versions of libc")]
pub fn major_and_minor(device: u64) -> (u32, u32) {
    // SAFETY: Both only compute.
    unsafe { (libc::major(device), libc::minor(device)) }
}

/// Returns the magic number of the filesystem.
pub fn filesystem_of(path: &Path) -> Option<u32> {
    let path = CString::new(path.as_os_str().as_bytes()).ok()?;
    // SAFETY: Zeroes are a valid `statfs`, and both pointers outlive the call.
    let magic = unsafe {
        let mut status: libc::statfs = mem::zeroed();
        libc::statfs(path.as_ptr(), &mut status);
        status.f_type
    };
    Some(magic as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_folders_that_show_most_come_first() {
        let table = b"binder /a\\040box binder rw,max=4,stats=local 0 0\n\
                      binder /quiet binder rw,max=4 0 0\n\
                      none /dev/binderfs binder rw,stats=global 0 0\n\
                      debugfs /d debugfs rw 0 0\n";
        let expected = ["/d/binder", "/dev/binderfs/binder_logs", "/a box/binder_logs"];
        assert_eq!(log_folders(&Mount::parse(table)), expected.map(PathBuf::from));
    }
}
