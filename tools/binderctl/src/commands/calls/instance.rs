// SPDX-License-Identifier: GPL-2.0

//! A trace instance of binderctl's own, which leaves whoever else is tracing undisturbed.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use super::event::FAILED_RETURNS;
use crate::{
    error::{reason, Error, Result},
    logs::mounts::Mount,
    name::Name,
};

const PREFIX: &str = "binderctl-";

const EVENTS: [&str; 6] = [
    "binder_transaction",
    "binder_transaction_alloc_buf",
    "binder_transaction_received",
    "binder_transaction_buffer_release",
    "binder_transaction_failed_buffer_release",
    "binder_return",
];

/// A new instance copies the options of the main one, where someone may have changed the format.
const OPTIONS: [&str; 10] = [
    "context-info",
    "record-tgid",
    "record-cmd",
    "noraw",
    "nohex",
    "nobin",
    "nolatency-format",
    "nofields",
    "nostacktrace",
    "nouserstacktrace",
];

pub struct Instance {
    // The pipe is declared first, since the folder cannot be removed while it is open.
    pipe: File,
    folder: Folder,
    /// The start of a line whose end has not been read.
    rest: Vec<u8>,
}

struct Folder(PathBuf);

impl Instance {
    pub fn start(buffer_kib: u64) -> Result<Self> {
        let instances = tracefs().ok_or(Error::Cannot(
            "found no tracefs. Run `sudo mount -t tracefs tracefs /sys/kernel/tracing`.".into(),
        ))?;
        remove_stale(&instances);
        let path = instances.join(format!("{PREFIX}{}", std::process::id()));
        fs::create_dir(&path).map_err(|error| cannot(&path, &error))?;
        let folder = Folder(path);
        let path = folder.0.join("trace_pipe");
        if !folder.0.join("events/binder/binder_transaction").exists() {
            return Err(Error::Cannot("the kernel has no trace events of binder's".into()));
        }
        folder.set("tracing_on", "0")?;
        folder.set("buffer_size_kb", &buffer_kib.to_string())?;
        // The default clock is not the same on all CPUs.
        folder.set("trace_clock", "mono")?;
        for option in OPTIONS {
            // An older kernel lacks some, and has the format that is wanted.
            _ = folder.set("trace_options", option);
        }
        let failed = FAILED_RETURNS.map(|code| format!("cmd == {code}")).join(" || ");
        // Upstream's Rust driver has only some of the events.
        _ = folder.set("events/binder/binder_return/filter", &failed);
        for event in
            EVENTS.into_iter().filter(|event| folder.0.join("events/binder").join(event).exists())
        {
            folder.set(&format!("events/binder/{event}/enable"), "1")?;
        }
        let pipe = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path);
        let pipe = pipe.map_err(|error| cannot(&path, &error))?;
        folder.set("tracing_on", "1")?;
        Ok(Self { pipe, folder, rest: Vec::new() })
    }

    /// Gives each line that is ready to `take`, for as long as `goes_on` says.
    pub fn read(&mut self, goes_on: impl Fn() -> bool, mut take: impl FnMut(&str)) -> Result {
        let mut chunk = [0; 1 << 14];
        while goes_on() {
            match self.pipe.read(&mut chunk) {
                Ok(0) => break,
                Ok(length) => self.rest.extend(&chunk[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(cannot(&self.folder.0, &error)),
            }
            let whole = memchr::memrchr(b'\n', &self.rest).map_or(0, |end| end + 1);
            String::from_utf8_lossy(&self.rest[..whole]).lines().for_each(&mut take);
            self.rest.drain(..whole);
        }
        Ok(())
    }

    pub fn stop(&self) -> Result {
        self.folder.set("tracing_on", "0")
    }

    pub fn lost_events(&self) -> u64 {
        let cpus = fs::read_dir(self.folder.0.join("per_cpu")).into_iter().flatten().flatten();
        let stats = String::from_iter(
            cpus.filter_map(|cpu| fs::read_to_string(cpu.path().join("stats")).ok()),
        );
        let losses = stats.lines().filter_map(|line| line.split_once(": "));
        let losses =
            losses.filter(|(key, _)| ["overrun", "commit overrun", "dropped events"].contains(key));
        losses.filter_map(|(_, count)| count.parse::<u64>().ok()).sum()
    }
}

impl Folder {
    fn set(&self, file: &str, value: &str) -> Result {
        let path = self.0.join(file);
        let mut file =
            File::options().write(true).open(&path).map_err(|error| cannot(&path, &error))?;
        io::Write::write_all(&mut file, value.as_bytes()).map_err(|error| cannot(&path, &error))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // If this fails, the next run removes the instance.
        _ = fs::remove_dir(&self.0);
    }
}

/// Returns the folder of instances.
fn tracefs() -> Option<PathBuf> {
    let mounts = Mount::all();
    let of = |kind, folder| mounts.iter().find(|it| it.kind == kind).map(|it| it.path.join(folder));
    of("tracefs", "instances").or(of("debugfs", "tracing/instances").filter(|path| path.exists()))
}

/// Removes the instances of runs that were killed outright.
fn remove_stale(instances: &Path) {
    for entry in fs::read_dir(instances).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let Some(pid) =
            name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse::<u32>().ok())
        else {
            continue;
        };
        if pid == std::process::id() || !Path::new(&format!("/proc/{pid}")).exists() {
            _ = fs::remove_dir(entry.path());
        }
    }
}

fn cannot(path: &Path, error: &io::Error) -> Error {
    let hint = if error.kind() == ErrorKind::PermissionDenied { "\nRun it with sudo." } else { "" };
    Error::Cannot(format!("cannot trace through {}: {}{hint}", Name::of_path(path), reason(error)))
}
