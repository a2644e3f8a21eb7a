// SPDX-License-Identifier: GPL-2.0

//! All that `doctor` asks of the machine. The tests stand in for it.

use std::{
    env, fs, io,
    os::{
        fd::AsRawFd,
        unix::fs::{OpenOptionsExt, PermissionsExt},
    },
    path::Path,
    process::Command,
    thread,
};

use crate::name::Name;

/// `_IOWR('b', 9, struct binder_version)`.
const BINDER_VERSION: u32 = 0xc004_6209;

pub trait Machine {
    /// The last line end is left out, and nothing in the rest can steer a terminal.
    fn read(&self, path: &str) -> Option<String>;

    fn exists(&self, path: &str) -> bool;

    /// The paths of what is in a folder, in order.
    fn list(&self, folder: &str) -> Vec<String>;

    /// What a program prints, if it succeeds.
    fn output(&self, program: &str, arguments: &[&str]) -> Option<String>;

    fn variable(&self, name: &str) -> Option<String>;

    /// Opens a device, and asks for the version of its protocol.
    fn probe(&self, device: &str) -> io::Result<Device>;

    /// Reads the `mountinfo` of the mount namespace that this file keeps alive, which takes root.
    fn mountinfo_of_namespace(&self, file: &str) -> Option<String>;

    fn release(&self) -> String {
        self.read("/proc/sys/kernel/osrelease").unwrap_or_default()
    }

    fn headers(&self) -> String {
        self.variable("KDIR").unwrap_or(format!("/lib/modules/{}/build", self.release()))
    }

    /// Nothing if the kernel's configuration is nowhere to be found.
    fn config(&self) -> Option<Settings> {
        let release = self.release();
        let files = [
            format!("{}/.config", self.headers()),
            format!("/boot/config-{release}"),
            format!("/lib/modules/{release}/config"),
        ];
        let text = files.iter().find_map(|file| self.read(file));
        text.or_else(|| self.output("gzip", &["-dc", "/proc/config.gz"])).map(Settings)
    }

    fn distribution(&self) -> Option<Distribution> {
        let release = Settings(self.read("/etc/os-release")?);
        let names = ["ID", "ID_LIKE"].into_iter().filter_map(|key| release.get(key));
        names.flat_map(str::split_whitespace).find_map(|name| match name {
            "debian" => Some(Distribution::Debian),
            "ubuntu" => Some(Distribution::Ubuntu),
            "fedora" => Some(Distribution::Fedora),
            "arch" => Some(Distribution::Arch),
            _ => None,
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Distribution {
    Debian,
    Ubuntu,
    Fedora,
    Arch,
}

pub struct Device {
    pub version: i32,
    pub is_open_to_all: bool,
}

/// Lines of `key=value`.
#[derive(Default)]
pub struct Settings(pub String);

impl Settings {
    pub fn get(&self, key: &str) -> Option<&str> {
        let mut settings = self.0.lines().filter_map(|line| line.split_once('='));
        settings
            .find(|setting| setting.0.trim() == key)
            .map(|(_, value)| value.trim().trim_matches('"'))
    }

    pub fn is_built_in(&self, option: &str) -> bool {
        self.get(option) == Some("y")
    }
}

/// The first two numbers of a version.
pub fn series(release: &str) -> (u32, u32) {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

/// A word as a shell must be given it.
pub fn quote(word: &str) -> String {
    if word.chars().all(|symbol| symbol.is_ascii_alphanumeric() || "/._+-".contains(symbol)) {
        return word.into();
    }
    format!("'{}'", Name::of_bytes(word.as_bytes()).to_string().replace('\'', r"'\''"))
}

pub struct ThisMachine;

fn text(bytes: &[u8]) -> String {
    let is_harmful = |symbol: char| symbol.is_control() && !"\n\t\0\x01".contains(symbol);
    String::from_utf8_lossy(bytes.strip_suffix(b"\n").unwrap_or(bytes)).replace(is_harmful, "")
}

impl Machine for ThisMachine {
    fn read(&self, path: &str) -> Option<String> {
        fs::read(path).ok().map(|bytes| text(&bytes))
    }

    fn exists(&self, path: &str) -> bool {
        Path::new(path).exists()
    }

    fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let mut paths: Vec<_> =
            entries.filter_map(|entry| entry.path().to_str().map(String::from)).collect();
        paths.sort();
        paths
    }

    fn output(&self, program: &str, arguments: &[&str]) -> Option<String> {
        // An ordinary user's `PATH` may lack `modinfo`.
        let path = self.variable("PATH").unwrap_or("/usr/bin:/bin".into()) + ":/usr/sbin:/sbin";
        let output = Command::new(program).args(arguments).env("PATH", path).output().ok()?;
        output.status.success().then(|| text(&output.stdout))
    }

    fn variable(&self, name: &str) -> Option<String> {
        env::var(name).ok().filter(|value| !value.is_empty())
    }

    fn mountinfo_of_namespace(&self, file: &str) -> Option<String> {
        let namespace = fs::File::open(file).ok()?;
        // A thread of its own enters the namespace, so that the rest of the program stays outside.
        let read_inside = move || {
            // The other namespace may have no /proc, so this thread's folder is opened beforehand.
            let folder = fs::File::open("/proc/thread-self").ok()?;
            // SAFETY: These calls take no pointer, and change only the calling thread.
            let is_inside = unsafe {
                libc::unshare(libc::CLONE_FS) == 0
                    && libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNS) == 0
                    && libc::fchdir(folder.as_raw_fd()) == 0
            };
            is_inside.then(|| ThisMachine.read("mountinfo"))?
        };
        thread::spawn(read_inside).join().ok()?
    }

    fn probe(&self, device: &str) -> io::Result<Device> {
        let file =
            fs::File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(device)?;
        let mut version = 0i32;
        // SAFETY: The request writes one `i32`.
        if unsafe { libc::ioctl(file.as_raw_fd(), BINDER_VERSION as _, &mut version) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Device { version, is_open_to_all: file.metadata()?.permissions().mode() & 0o6 == 0o6 })
    }
}
