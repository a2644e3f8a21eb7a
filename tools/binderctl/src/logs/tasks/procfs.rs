// SPDX-License-Identifier: GPL-2.0

//! Reads `/proc`. What cannot be read there is left unknown.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use super::{state_letter, ProcessFacts, ThreadFacts};
use crate::{
    logs::party::Pid,
    name::Name,
    names::{parcel, Domain},
    units::clock,
};

/// The inode number of the initial pid namespace.
const HOSTS_PIDS: u64 = 0xefff_fffc;

/// A process chooses its own command line, and could fill the screen with it.
const LONGEST_NAME: u64 = 128;

pub fn has_hosts_pids() -> bool {
    fs::metadata("/proc/self/ns/pid").map_or(true, |namespace| namespace.ino() == HOSTS_PIDS)
}

pub fn pids() -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

pub(super) fn process(pid: Pid) -> ProcessFacts {
    let status = text(&format!("/proc/{pid}/status"));
    // A process outlives its main thread, which is a zombie meanwhile.
    let is_zombie = field(&status, "State") == Some("Z") && field(&status, "Threads") == Some("1");
    let cgroups = text(&format!("/proc/{pid}/cgroup"));
    let paths = cgroups.lines().rev().filter_map(|line| line.splitn(3, ':').nth(2));
    ProcessFacts {
        name: command(pid),
        uid: field(&status, "Uid").and_then(|uid| uid.parse().ok()),
        // The last line is that of cgroup v2. Where v1 is in use, it has only the root.
        cgroup: paths.min_by_key(|&path| path == "/").unwrap_or_default().into(),
        started: started(pid),
        is_android: Path::new(&format!("/proc/{pid}/root/system/bin/debuggerd")).exists(),
        has_exited: is_zombie || is_gone(pid),
    }
}

pub(super) fn thread(pid: Pid, tid: Pid) -> ThreadFacts {
    let read = |file| fs::read(format!("/proc/{pid}/task/{tid}/{file}")).unwrap_or_default();
    let (name, wchan) = (read("comm"), read("wchan"));
    ThreadFacts {
        name: Name::of_bytes(name.strip_suffix(b"\n").unwrap_or(&name)),
        state: field(&String::from_utf8_lossy(&read("status")), "State").and_then(state_letter),
        wchan: if wchan == b"0" { Name::default() } else { Name::of_bytes(&wchan) },
    }
}

/// Returns the process that a thread belongs to.
pub fn process_of(tid: Pid) -> Option<Pid> {
    field(&text(&format!("/proc/{tid}/status")), "Tgid")?.parse().ok()
}

fn text(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

/// Returns the first word of a field of `status`.
fn field<'a>(status: &'a str, key: &str) -> Option<&'a str> {
    let value = status.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'))?;
    value.split_whitespace().next()
}

/// Returns the first word of the command line, without its folders.
fn command(pid: Pid) -> Name {
    let mut line = Vec::new();
    let file = File::open(format!("/proc/{pid}/cmdline"));
    _ = file.and_then(|file| file.take(LONGEST_NAME).read_to_end(&mut line));
    let program = line.split(|&byte| byte == 0).next().unwrap_or_default();
    match program {
        [b'/' | b'.', ..] => {
            Name::of_bytes(program.rsplit(|&byte| byte == b'/').next().unwrap_or_default())
        }
        _ => Name::of_bytes(program),
    }
}

/// `stat` counts the time in suspend and the logs do not, so the result may be too early.
fn started(pid: Pid) -> Option<f64> {
    let stat = text(&format!("/proc/{pid}/stat"));
    let ticks: f64 = stat.rsplit_once(')')?.1.split_whitespace().nth(19)?.parse().ok()?;
    // SAFETY: The call has no precondition.
    let ticks_per_second = unsafe { libc::sysconf(libc::_SC_CLK_TCK) } as f64;
    let monotonic = clock(libc::CLOCK_MONOTONIC);
    Some(ticks / ticks_per_second - (clock(libc::CLOCK_BOOTTIME) - monotonic))
}

/// `/proc` may hide other users' processes, and `kill` does not.
fn is_gone(pid: Pid) -> bool {
    let Ok(pid) = libc::pid_t::try_from(pid) else { return true };
    // SAFETY: Signal 0 sends nothing.
    let has_failed = unsafe { libc::kill(pid, 0) } != 0;
    has_failed && io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
}

/// Keeps the items whose paths are those of the device `context`. A container may know a device by
/// another name, as Waydroid's `anbox-binder` is `/dev/binder`.
fn of_device<T: Clone>(context: &Name, items: Vec<(PathBuf, T)>) -> Vec<T> {
    let named = |fits: &dyn Fn(&str) -> bool| {
        let fits = |path: &Path| path.file_name().and_then(|name| name.to_str()).is_some_and(fits);
        Vec::from_iter(items.iter().filter(|item| fits(&item.0)).map(|item| item.1.clone()))
    };
    let exact = named(&|name| name == context.as_str());
    let usual = Domain::of(context).device();
    if exact.is_empty() {
        named(&|name| name == usual)
    } else {
        exact
    }
}

/// Returns the links in `/proc/PID/fd` that lead to the device.
pub fn fds_of_device(pid: Pid, context: &Name) -> Vec<PathBuf> {
    let links = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let links = links.filter_map(|link| Some((fs::read_link(link.path()).ok()?, link.path())));
    let mut links = of_device(context, links.collect());
    // A folder may have the same name, as `binder` in debugfs has.
    links.retain(|link| fs::metadata(link).is_ok_and(|file| file.rdev() != 0));
    links
}

/// Reads the interface's name from the call at `offset` in the process's mapping of the device.
pub fn interface_at(pid: Pid, context: &Name, offset: u64) -> io::Result<Option<Name>> {
    let maps = fs::read(format!("/proc/{pid}/maps"))?;
    let mapping = |line: &str| {
        let start = u64::from_str_radix(line.split('-').next()?, 16).ok()?;
        Some((line[line.find('/')?..].into(), start))
    };
    let mappings = String::from_utf8_lossy(&maps).lines().filter_map(mapping).collect();
    // With two opens of one device, the logs do not say which has the call.
    let [start] = of_device(context, mappings)[..] else { return Ok(None) };
    let (memory, mut head) = (File::open(format!("/proc/{pid}/mem"))?, [0; parcel::HEAD_SIZE]);
    let length = memory.read_at(&mut head, start.saturating_add(offset)).unwrap_or(0);
    Ok(parcel::interface(&head[..length]))
}
