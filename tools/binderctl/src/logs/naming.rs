// SPDX-License-Identifier: GPL-2.0

//! Adds to a record the names that the driver does not know.

use std::{
    cell::{OnceCell, RefCell},
    collections::{BTreeMap, HashSet},
    fmt::Write,
    io::{self, ErrorKind},
    time::{Duration, Instant},
};

use super::{
    classic::Classic,
    lines,
    party::{Party, Pid, RunState},
    read_in,
    record::Record,
    tasks::{procfs, ThreadFacts},
    transaction::Transaction,
    wait::Waits,
    Logs,
};
use crate::{
    error::reason,
    name::Name,
    names::{aidl::Aidl, servicemanager::ServiceManager, Domain, Method},
};

/// A command that goes on asks for the services again after this long.
const SERVICES_LAST: Duration = Duration::from_secs(10);

/// A manager that has had a call for this long is not asked, since the question would only add to
/// its queue.
const MANAGER_IS_STUCK_MS: u64 = 1000;

#[derive(Default)]
pub struct Naming {
    pub aidl: Aidl,
    /// Forbids calls to servicemanager, and reading other processes' memory.
    pub is_passive: bool,
    services: OnceCell<(Instant, BTreeMap<u64, Name>)>,
    /// The interface of each transaction, by its id.
    interfaces: RefCell<BTreeMap<u64, Name>>,
    /// The interface of each node, as some call to it or the node itself has named it.
    interfaces_of_nodes: RefCell<BTreeMap<u64, Name>>,
    has_read_saved: OnceCell<()>,
}

impl Naming {
    pub(super) fn refresh(&mut self) {
        self.interfaces.get_mut().clear();
        if self.services.get().is_some_and(|(asked, _)| asked.elapsed() > SERVICES_LAST) {
            self.services.take();
        }
    }

    /// Returns all that has been looked up, as the records of a snapshot's `names`.
    pub(super) fn save(&self) -> String {
        let mut text = String::new();
        for (node, service) in self.services.get().iter().flat_map(|(_, services)| services) {
            _ = writeln!(text, "node={node} service={}", service.escaped());
        }
        for (id, interface) in self.interfaces.borrow().iter() {
            _ = writeln!(text, "id={id} interface={}", interface.escaped());
        }
        text
    }
}

impl Logs {
    /// Adds what is known of a party as it is now.
    pub fn identify(&self, party: &mut Party) {
        self.identify_at(party, None);
        let tasks = self.tasks();
        let thread = tasks.thread(party.pid, if party.tid == 0 { party.pid } else { party.tid });
        party.state = match party.state {
            _ if tasks.process(party.pid).has_exited => RunState::Exited,
            RunState::Running if thread.is_frozen() => RunState::Frozen,
            RunState::Running if matches!(thread.state, Some('T' | 't')) => RunState::Stopped,
            state => state,
        };
        if party.tid != 0 {
            party.thread = thread;
        }
    }

    /// Adds what is known of a party to a record that was made at `time`.
    pub fn identify_at(&self, party: &mut Party, time: Option<f64>) {
        let facts = self.tasks().process(party.pid);
        if facts.started.zip(time).is_some_and(|(started, time)| started > time) {
            return;
        }
        if !facts.name.is_empty() {
            party.name = facts.name;
        } else if party.name.is_empty() && party.pid != 0 && !self.tasks().is_live {
            self.note("These files lack the names of some processes, or of all.");
        }
        (party.uid, party.cgroup) = (facts.uid, facts.cgroup);
        party.is_android |= facts.is_android;
        let name = self.tasks().thread(party.pid, party.tid).name;
        party.thread = ThreadFacts { name, ..ThreadFacts::default() };
    }

    /// Names all in a transaction that has ended.
    pub fn name_past(&self, transaction: &mut Transaction, time: Option<f64>) {
        self.identify_at(&mut transaction.from, time);
        self.identify_at(&mut transaction.to, time);
        self.name_method_of(transaction);
    }

    /// Names all in the transactions that are in flight.
    pub(super) fn name_waits(&self, waits: &mut Waits) {
        self.read_interfaces(waits);
        for transaction in waits.transactions_mut() {
            self.identify(&mut transaction.to);
            self.identify(&mut transaction.from);
        }
        // Asking servicemanager takes time, so it comes after the look at the threads.
        waits.transactions_mut().for_each(|transaction| self.name_method_of(transaction));
        waits.unfreed.iter_mut().for_each(|unfreed| self.identify(&mut unfreed.owner));
    }

    fn name_method_of(&self, transaction: &mut Transaction) {
        let Transaction { id, node, method, .. } = transaction;
        self.read_saved_names();
        let mut interfaces = self.naming.interfaces.borrow_mut();
        if !method.interface.is_empty() {
            interfaces.insert(*id, method.interface.clone());
        } else if let Some(interface) = interfaces.get(id) {
            method.interface = interface.clone();
        }
        drop(interfaces);
        self.name_method(*node, method);
    }

    /// Adds the service and the method's name.
    pub fn name_method(&self, node: u64, method: &mut Method) {
        if node != 0 {
            method.service = self.service_of(node);
        }
        if let (true, Some(code)) = (method.name.is_empty(), method.code) {
            method.name = self.naming.aidl.method(&method.interface, code).unwrap_or_default();
        }
    }

    pub fn service_of(&self, node: u64) -> Name {
        self.read_saved_names();
        let (_, services) = self.naming.services.get_or_init(|| self.look_up(&HashSet::new()));
        services.get(&node).cloned().unwrap_or_default()
    }

    /// Learns the interfaces of nodes from the calls that are in flight, were slow or have failed.
    pub fn learn_interfaces(&self) {
        let mut waits = self.unnamed_waits().unwrap_or_default();
        self.read_interfaces(&waits);
        let slow = self.slow_calls().into_iter().flatten().map(|slow| slow.transaction);
        let failed = self.failures().into_iter().flatten().map(|failure| failure.transaction);
        for call in failed.chain(slow).chain(waits.transactions_mut().map(|call| call.clone())) {
            let known = self.naming.interfaces.borrow().get(&call.id).cloned();
            let interface = known.unwrap_or(call.method.interface.clone());
            if !interface.is_empty() && !call.method.is_reserved() {
                self.naming.interfaces_of_nodes.borrow_mut().insert(call.node, interface);
            }
        }
    }

    /// Asks those of the nodes that are registered services for their interfaces.
    pub fn ask_interfaces(&self, nodes: &HashSet<u64>) {
        self.naming.services.get_or_init(|| self.look_up(nodes));
    }

    pub fn interface_of(&self, node: u64) -> Name {
        self.naming.interfaces_of_nodes.borrow().get(&node).cloned().unwrap_or_default()
    }

    fn may_look_into_processes(&self) -> bool {
        self.tasks().is_live && !self.naming.is_passive
    }

    pub(super) fn read_saved_names(&self) {
        self.naming.has_read_saved.get_or_init(|| {
            let Some(text) = self.read("names").ok().flatten() else { return };
            let mut services = BTreeMap::new();
            for record in lines(&text).map(Record::new) {
                services.extend(record.number::<u64>("node").zip(record.name("service")));
                let interface = record.number::<u64>("id").zip(record.name("interface"));
                self.naming.interfaces.borrow_mut().extend(interface);
            }
            _ = self.naming.services.set((Instant::now(), services));
        });
    }

    /// Reads each call's interface from its receiver's memory.
    fn read_interfaces(&self, waits: &Waits) {
        if !self.may_look_into_processes() {
            return;
        }
        let read = |call: &Transaction| match procfs::interface_at(
            call.to.pid,
            &call.context,
            call.offset?,
        ) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                self.note("Only root can name the interfaces of other users' calls.");
                None
            }
            interface => Some((call.id, interface.ok()??)),
        };
        let mut found: BTreeMap<_, _> = waits.transactions().filter_map(read).collect();
        if found.is_empty() {
            return;
        }
        // A buffer that has been freed meanwhile may hold another call.
        let later = Self::new(self.path.clone(), None).unnamed_waits().unwrap_or_default();
        let kept = later.transactions().filter(|call| call.offset.is_some());
        self.naming
            .interfaces
            .borrow_mut()
            .extend(kept.filter_map(|call| found.remove_entry(&call.id)));
    }

    /// Asks each running servicemanager for its services, and returns their names by node.
    fn look_up(&self, ask_interfaces: &HashSet<u64>) -> (Instant, BTreeMap<u64, Name>) {
        let mut services = BTreeMap::new();
        if !self.may_look_into_processes() {
            return (Instant::now(), services);
        }
        // These logs have notes of their own, which are not about what the command shows.
        let logs = Self::new(self.path.clone(), None);
        let waits = logs.unnamed_waits().unwrap_or_default();
        for mut manager in logs.unnamed_processes().unwrap_or_default() {
            self.identify(&mut manager.party);
            let (party, context) = (&manager.party, &manager.context);
            let is_named = |domain: Domain| party.name.as_str() == domain.manager();
            if !is_named(Domain::Framework) && !is_named(Domain::Vendor) {
                continue;
            }
            let is_stuck = waits.calls.iter().any(|call| {
                let call = &call.transaction;
                call.to.pid == party.pid && call.age_ms >= Some(MANAGER_IS_STUCK_MS)
            });
            let result = match party.state {
                RunState::Running if !is_stuck => {
                    self.ask_manager(party.pid, context, is_named(Domain::Vendor), ask_interfaces)
                }
                _ => Err(ErrorKind::TimedOut.into()),
            };
            match result {
                Ok(found) => services.extend(found),
                Err(error) if error.kind() == ErrorKind::TimedOut => {
                    self.note(format!("{party} does not answer, so its services have no names."));
                }
                Err(error) => {
                    self.note(format!("The services of {party} have no names: {}.", reason(&error)))
                }
            }
        }
        (Instant::now(), services)
    }

    fn ask_manager(
        &self,
        pid: Pid,
        context: &Name,
        is_vendors: bool,
        ask_interfaces: &HashSet<u64>,
    ) -> io::Result<BTreeMap<u64, Name>> {
        // The manager's own fd leads to the right device, also in a container.
        let links = procfs::fds_of_device(pid, context);
        let link = links.first().ok_or(io::Error::other("only root can reach its device"))?;
        let manager = ServiceManager::open(link, context, is_vendors)?;
        let (handles, mut services) = (manager.services()?, BTreeMap::new());
        let nodes = self.own_nodes(context);
        for (service, handle) in handles {
            let Some(&node) = nodes.get(&handle) else { continue };
            if ask_interfaces.contains(&node) && !services.contains_key(&node) {
                let interface = manager.interface_of(handle).filter(|name| !name.is_empty());
                self.naming
                    .interfaces_of_nodes
                    .borrow_mut()
                    .extend(interface.map(|name| (node, name)));
            }
            services.entry(node).or_insert(service);
        }
        Ok(services)
    }

    /// Returns the node behind each handle of this process's newest open of the device.
    fn own_nodes(&self, context: &Name) -> BTreeMap<u32, u64> {
        let pid = std::process::id();
        let read = |name: &str| read_in(&self.path, name).ok().flatten();
        let text = read(&format!("proc/{pid}")).or_else(|| read("state"));
        let state = Classic::new("state", text.unwrap_or_default());
        let sections = state.processes();
        let own = sections.iter().find(|section| section.pid == pid && section.context == *context);
        let refs = own.into_iter().flat_map(|section| section.starting(&["ref"]));
        refs.filter_map(|line| line.number("desc").zip(line.number("node"))).collect()
    }

    /// Returns the processes that may hold the fd that an exited process opened.
    pub fn keepers(&self, context: &Name) -> Vec<Party> {
        let processes = self.unnamed_processes().unwrap_or_default();
        let opens = |pid| {
            processes.iter().filter(|it| it.party.pid == pid && it.context == *context).count()
        };
        let mut keepers =
            Vec::from_iter(self.tasks().keepers(context, opens).into_iter().map(Party::of));
        keepers.iter_mut().for_each(|keeper| self.identify(keeper));
        keepers
    }
}
