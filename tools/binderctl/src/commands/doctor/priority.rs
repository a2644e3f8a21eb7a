// SPDX-License-Identifier: GPL-2.0

//! Whether the processes that use binder may inherit a caller's negative nice value.

use super::{
    machine::{quote, Machine},
    Finding,
};
use crate::{
    logs::mounts::{log_folders, Mount},
    units::list,
};

const CAP_SYS_NICE: u32 = 23;

/// `RLIMIT_NICE` counts down from nice 20, so it allows a negative value only above this.
const LIMIT_OF_NICE_ZERO: u32 = 20;

const MOST_PROCESSES_SHOWN: usize = 3;

pub fn check(machine: &impl Machine) -> Option<Finding> {
    let limited = Vec::from_iter(
        binder_pids(machine).into_iter().filter(|&pid| is_limited(machine, pid) == Some(true)),
    );
    let first = limited.first()?;
    let mut names = Vec::from_iter(limited.iter().take(MOST_PROCESSES_SHOWN).map(|pid| {
        let name = machine.read(&format!("/proc/{pid}/comm")).unwrap_or_default();
        format!("{} ({pid})", quote(&name))
    }));
    if limited.len() > names.len() {
        names.push(format!("{} more", limited.len() - names.len()));
    }
    let text = format!(
        "RLIMIT_NICE keeps the handlers of {} from inheriting a caller's negative nice value. For \
         good, set LimitNICE=-20 in the systemd unit, or --ulimit nice=40 for the container.",
        list(names)
    );
    Some(Finding::note("priority", text).run(format!("sudo prlimit --pid {first} --nice=40")))
}

/// The logs have a file in `proc/` for each process that has a device open.
fn binder_pids(machine: &impl Machine) -> Vec<u32> {
    let mounts = Mount::parse(machine.read("/proc/self/mounts").unwrap_or_default().as_bytes());
    let listings = log_folders(&mounts)
        .into_iter()
        .map(|folder| machine.list(&folder.join("proc").to_string_lossy()));
    let files = listings.into_iter().find(|files| !files.is_empty()).unwrap_or_default();
    let mut pids =
        Vec::from_iter(files.iter().filter_map(|file| file.rsplit('/').next()?.parse().ok()));
    pids.sort_unstable();
    pids
}

/// Follows the kernel's `can_nice()`. Returns nothing if the process has gone.
fn is_limited(machine: &impl Machine, pid: u32) -> Option<bool> {
    let word_after = |file: &str, label: &str| {
        let text = machine.read(&format!("/proc/{pid}/{file}"))?;
        let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
        rest.split_whitespace().next().map(String::from)
    };
    let limit = word_after("limits", "Max nice priority")?;
    let capabilities = u64::from_str_radix(&word_after("status", "CapEff:")?, 16).ok()?;
    // The capability counts only in the initial user namespace, which maps every user id.
    let uid_map = machine.read(&format!("/proc/{pid}/uid_map"));
    let is_capable = capabilities & (1 << CAP_SYS_NICE) != 0
        && uid_map.is_none_or(|map| map.split_whitespace().eq(["0", "0", "4294967295"]));
    Some(!is_capable && limit.parse().is_ok_and(|limit: u32| limit <= LIMIT_OF_NICE_ZERO))
}
