// SPDX-License-Identifier: GPL-2.0

//! Whether a newer module waits to be loaded, and what would keep the running one from unloading.

use std::collections::BTreeSet;

use super::{
    loading::Module,
    machine::{quote, Machine},
    Finding,
};
use crate::logs::mounts::Mount;

/// A host of many containers has a binderfs in each, and a list of them all would hide the rest.
const MOST_MOUNTS_SHOWN: usize = 5;

pub fn check(machine: &impl Machine, module: &str) -> Vec<Finding> {
    upgrade(machine, module).into_iter().chain(other_namespaces(machine)).collect()
}

fn upgrade(machine: &impl Machine, module: &str) -> Option<Finding> {
    let installed = Module::find(machine)?.installed_version(machine)?;
    let running = machine.read(&format!("/sys/module/{module}/version"));
    if running.as_ref() == Some(&installed) {
        return None;
    }
    let text = format!(
        "Version {installed} is installed, and {} is still running. Stop what uses binder, unmount \
         each binderfs, and load the module again.",
        running.as_deref().unwrap_or("an older one")
    );
    let command = "sudo modprobe -r rust_binder && sudo modprobe rust_binder";
    Some(Finding::note("upgrade", text).run(command))
}

/// A line of `/proc/PID/mountinfo`.
struct MountInfo<'a> {
    /// No two mounts have the same id, even in different namespaces.
    id: &'a str,
    device: &'a str,
    root: &'a str,
    path: String,
    /// The peer groups whose unmounts reach this mount.
    peer_groups: Vec<&'a str>,
    kind: String,
}

impl<'a> MountInfo<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (mount, filesystem) = line.split_once(" - ")?;
        let fields = Vec::from_iter(mount.split(' '));
        let [id, _parent, device, root, path, _options, ref tags @ ..] = fields[..] else {
            return None;
        };
        let peer_groups = tags.iter().filter_map(|tag| Some(tag.split_once(':')?.1)).collect();
        // `Mount` undoes the kernel's escapes in the path.
        let Mount { path, kind, .. } =
            Mount::parse(format!("none {path} {filesystem}").as_bytes()).pop()?;
        Some(Self { id, device, root, path: path.to_string_lossy().into(), peer_groups, kind })
    }

    fn goes_with(&self, other: &Self) -> bool {
        let is_shared = self.peer_groups.iter().any(|group| other.peer_groups.contains(group));
        self.id == other.id || (self.device == other.device && is_shared)
    }
}

/// A mount namespace, which a process or a mounted namespace file keeps alive.
struct Namespace {
    /// The pid or the file, as `umount -N` takes it.
    argument: String,
    owner: String,
    mountinfo: String,
}

fn namespaces(machine: &impl Machine, own_mounts: &[MountInfo]) -> Vec<Namespace> {
    let mut pids = Vec::from_iter(
        machine.list("/proc").iter().filter_map(|path| path["/proc/".len()..].parse::<u32>().ok()),
    );
    pids.sort_unstable();
    let of_processes = pids.into_iter().filter_map(|pid| {
        let mountinfo = machine.read(&format!("/proc/{pid}/mountinfo"))?;
        let name = quote(&machine.read(&format!("/proc/{pid}/comm"))?);
        Some(Namespace { argument: pid.to_string(), owner: format!("{name} ({pid})"), mountinfo })
    });
    let files = own_mounts.iter().filter(|it| it.kind == "nsfs" && it.root.starts_with("mnt:"));
    let of_files = files.filter_map(|file| {
        let mountinfo = machine.mountinfo_of_namespace(&file.path)?;
        Some(Namespace { argument: quote(&file.path), owner: quote(&file.path), mountinfo })
    });
    of_processes.chain(of_files).filter(|it| it.mountinfo.contains(" - binder ")).collect()
}

/// Names each binderfs that `mount` does not list here, and that an unmount here would not remove.
fn other_namespaces(machine: &impl Machine) -> Vec<Finding> {
    let own_mountinfo = machine.read("/proc/self/mountinfo").unwrap_or_default();
    let own_mounts = Vec::from_iter(own_mountinfo.lines().filter_map(MountInfo::parse));
    let mut seen = BTreeSet::new();
    let mut findings = Vec::new();
    for Namespace { argument, owner, mountinfo } in namespaces(machine, &own_mounts) {
        for mount in mountinfo.lines().filter_map(MountInfo::parse) {
            let is_hidden =
                mount.kind == "binder" && !own_mounts.iter().any(|own| mount.goes_with(own));
            if is_hidden && seen.insert(mount.id.to_owned()) {
                let path = quote(&mount.path);
                let text = format!(
                    "A binderfs is mounted at {path} in the mount namespace of {owner}. The module \
                     cannot be unloaded until that is unmounted."
                );
                let command = format!("sudo umount -N {argument} {path}");
                findings.push(Finding::note("unloading", text).run(command));
            }
        }
    }
    if findings.len() > MOST_MOUNTS_SHOWN {
        let text = format!("Other namespaces have {} binderfs mounts in all.", findings.len());
        findings.truncate(MOST_MOUNTS_SHOWN);
        findings.push(Finding::note("unloading", text));
    }
    findings
}
