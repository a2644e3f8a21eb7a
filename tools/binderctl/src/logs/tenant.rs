// SPDX-License-Identifier: GPL-2.0

//! Tells the containers of one host apart. Each has a binderfs mount, and a cgroup, of its own.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use super::{party::Party, transaction::Transaction, Logs};
use crate::{
    error::{Error, Result},
    name::Name,
};

/// For each mount that is in use, the lowest cgroup that has all its processes.
pub type Tenants = BTreeMap<u32, Name>;

/// What `--mount` and `--cgroup` ask for.
#[derive(Default)]
pub struct Filter {
    pub mount: Option<u32>,
    pub cgroup: Option<PathBuf>,
}

impl Logs {
    pub fn tenants(&self) -> &Tenants {
        self.tenants.get_or_init(|| {
            let mut cgroups: BTreeMap<u32, Option<PathBuf>> = BTreeMap::new();
            for process in self.process_records().ok().flatten().unwrap_or_default() {
                // The files may list this process, which has just asked a tenant's servicemanager.
                let is_own = self.tasks().is_live && process.party.pid == std::process::id();
                let Some(mount) = process.mount.filter(|_| !is_own) else { continue };
                let (common, own) =
                    (cgroups.entry(mount).or_default(), self.tasks().process(process.party.pid));
                let own = Path::new(own.cgroup.as_str());
                if own.has_root() {
                    let shared = own
                        .ancestors()
                        .find(|it| common.as_ref().is_none_or(|all| all.starts_with(it)));
                    *common = shared.map(PathBuf::from);
                }
            }
            let name = |cgroup: Option<PathBuf>| Name::of_path(&cgroup.unwrap_or_default());
            cgroups.into_iter().map(|(mount, cgroup)| (mount, name(cgroup))).collect()
        })
    }

    /// Whether there are other mounts in use to tell this one from.
    pub fn is_one_of_several(&self, mount: Option<u32>) -> bool {
        mount.is_some_and(|mount| mount != 0 && self.tenants().keys().any(|&other| other != mount))
    }

    /// Returns ` [mount 41, cgroup /docker/abc]`, or nothing where there is only one tenant.
    pub fn tenant_label(&self, mount: Option<u32>) -> String {
        let Some(mount) = mount.filter(|_| self.is_one_of_several(mount)) else {
            return String::new();
        };
        match self.tenants().get(&mount).filter(|cgroup| !cgroup.is_empty()) {
            Some(cgroup) => format!(" [mount {mount}, cgroup {cgroup}]"),
            None => format!(" [mount {mount}]"),
        }
    }

    /// Fails if the logs cannot tell what the filter asks, and so would seem to have nothing.
    pub fn check(&self, filter: &Filter) -> Result {
        let cannot = |what| Err(Error::Cannot(format!("{self} does not tell {what}")));
        if filter.mount.is_some() && self.read("devices")?.is_none() && self.tenants().is_empty() {
            return cannot("mounts: --mount needs the logs of rust_binder 0.3 or later");
        }
        if filter.cgroup.is_some() && !self.tasks().is_live && self.read("tasks")?.is_none() {
            return cannot("cgroups: --cgroup needs the running system or a snapshot");
        }
        Ok(())
    }
}

impl Filter {
    pub fn is_set(&self) -> bool {
        self.mount.is_some() || self.cgroup.is_some()
    }

    /// The parties must have been identified.
    pub fn admits(&self, logs: &Logs, mount: Option<u32>, parties: &[&Party]) -> bool {
        let is_in_cgroup = |wanted: &PathBuf| {
            let mut known = Vec::from_iter(
                parties.iter().map(|party| &party.cgroup).filter(|it| !it.is_empty()),
            );
            // Processes that have exited were most likely where the others of their mount are.
            if known.is_empty() {
                known.extend(mount.and_then(|mount| logs.tenants().get(&mount)));
            }
            known.iter().any(|cgroup| Path::new(cgroup.as_str()).starts_with(wanted))
        };
        self.mount.is_none_or(|wanted| mount == Some(wanted))
            && self.cgroup.as_ref().is_none_or(is_in_cgroup)
    }

    pub fn admits_call(&self, logs: &Logs, call: &Transaction) -> bool {
        self.admits(logs, call.mount, &[&call.from, &call.to])
    }
}
