// SPDX-License-Identifier: GPL-2.0

//! Each process's threads and nodes, and who holds whose nodes, from `state`.

use std::collections::{BTreeMap, HashMap};

use super::{
    classic::{Classic, Role, Section},
    party::{Party, Pid},
    Logs,
};
use crate::{error::Result, name::Name};

#[derive(Default)]
pub struct Holdings {
    pub has_state: bool,
    pub processes: BTreeMap<Pid, Party>,
    /// The binderfs of each open, where `processes` tells it.
    pub mounts: HashMap<(Pid, Name), u32>,
    /// The nodes that each link stands for.
    pub links: BTreeMap<Link, Vec<u64>>,
    pub threads: Vec<Thread>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    pub holder: Pid,
    pub owner: Owner,
    pub context: Name,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Dead,
    /// The file does not have the node.
    Unknown,
    Process(Pid),
}

/// A thread as one device knows it.
pub struct Thread {
    pub pid: Pid,
    pub tid: Pid,
    pub context: Name,
    pub is_looper: bool,
    /// The call on top of its stack, and whether the thread waits for it rather than handles it.
    pub call: Option<(u64, bool)>,
    pub is_idle: bool,
}

impl Logs {
    pub fn holdings(&self) -> Result<Holdings> {
        let state = self.state()?;
        let mut holdings = Holdings { has_state: state.is_some(), ..Holdings::default() };
        for process in self.process_records()?.unwrap_or_default() {
            let pid = process.party.pid;
            holdings.mounts.extend(process.mount.map(|mount| ((pid, process.context), mount)));
            holdings.processes.insert(pid, process.party);
        }
        if state.is_none() {
            self.note("There is no `state` file, so who holds whose objects is unknown.");
        }
        holdings.add(&state.as_ref().map(Classic::processes).unwrap_or_default());
        holdings.processes.values_mut().for_each(|party| self.identify(party));
        Ok(holdings)
    }
}

impl Holdings {
    fn add(&mut self, sections: &[Section<'_>]) {
        for section in sections {
            self.processes.entry(section.pid).or_insert_with(|| Party::of(section.pid));
        }
        let (mut owners, mut unlisted) = (HashMap::new(), Vec::new());
        for section in sections {
            for line in section.starting(&["node"]) {
                let Some(node) = line.number::<u64>("node") else { continue };
                owners.insert(node, section.pid);
                // A `proc/<pid>` file has no sections for the holders, but the node's line names them.
                let holders = line
                    .words()
                    .skip_while(|&word| word != "proc")
                    .filter_map(|pid| pid.parse().ok());
                let holders = holders.filter(|holder| !self.processes.contains_key(holder));
                unlisted.extend(holders.map(|holder: Pid| (holder, section, node)));
            }
        }
        for (holder, section, node) in unlisted {
            self.processes.insert(holder, Party::of(holder));
            self.link(holder, Owner::Process(section.pid), section, node);
        }
        for section in sections {
            // With `s`, the node's number is known to be whole.
            for handle in section.starting(&["ref"]).filter(|line| line.after("s").is_some()) {
                let Some(node) = handle.number("node") else { continue };
                let owner = match owners.get(&node) {
                    _ if handle.after("dead").is_some() => Owner::Dead,
                    Some(&owner) => Owner::Process(owner),
                    None => Owner::Unknown,
                };
                self.link(section.pid, owner, section, node);
            }
            self.threads.extend(section.threads().iter().map(|thread| Thread {
                pid: section.pid,
                tid: thread.tid,
                context: section.context.clone(),
                is_looper: thread.is_looper(),
                call: thread.stack.first().and_then(|top| {
                    Some((top.number("transaction")?, top.role() == Some(Role::Outgoing)))
                }),
                is_idle: thread.is_idle(),
            }));
        }
    }

    fn link(&mut self, holder: Pid, owner: Owner, section: &Section<'_>, node: u64) {
        self.links
            .entry(Link { holder, owner, context: section.context.clone() })
            .or_default()
            .push(node);
    }

    pub fn mount_of(&self, pid: Pid, context: &Name) -> Option<u32> {
        self.mounts.get(&(pid, context.clone())).copied()
    }
}

impl Owner {
    pub fn pid(self) -> Option<Pid> {
        match self {
            Self::Process(pid) => Some(pid),
            _ => None,
        }
    }
}
