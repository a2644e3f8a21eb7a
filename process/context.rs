// SPDX-License-Identifier: GPL-2.0

//! What the processes of one device share. This is C's `binder_context`.

use crate::{
    defs::{
        names::{Escaped, ShortName},
        FlatBinderObject,
    },
    node::{self, WeakNodeRef},
    process::{driver::Driver, mount::Mount, Process},
    record::{
        devices::{DeviceStats, Listed},
        history::{LocalHistory, Records},
        log,
    },
    sys::{
        heap,
        prelude::*,
        security,
        sync::{new_spinlock, SpinLock},
        task,
    },
};

#[pin_data]
pub(crate) struct Context {
    pub(crate) driver: Arc<Driver>,
    /// The binderfs that has the device, if that was mounted with logs.
    pub(crate) mount: Option<Arc<Mount>>,
    /// The logs know the device's binderfs by this number, which is 0 for a misc device.
    pub(crate) mount_id: u32,
    pub(crate) stats: Arc<DeviceStats>,
    /// The device is in the driver's list, and in its mount's if that has local logs.
    _listed: (Listed, Option<Listed>),
    name: KVec<u8>,
    /// Records keep this name, because they outlive the context.
    pub(crate) short_name: ShortName<32>,
    /// This is the only lock of the protocol that is taken inside a process's lock.
    #[pin]
    manager: SpinLock<Manager>,
}

#[derive(Default)]
struct Manager {
    node: Option<WeakNodeRef>,
    /// Every context manager must have the euid of the first.
    euid: Option<u32>,
}

impl Context {
    pub(crate) fn new(
        driver: &Arc<Driver>,
        mount: Option<Arc<Mount>>,
        mount_id: u32,
        name: &[u8],
    ) -> Result<Arc<Self>> {
        let mut owned_name = KVec::new();
        owned_name.extend_from_slice(name, heap::flags())?;
        let short_name = ShortName::new(name);
        let stats = DeviceStats::new(short_name, mount_id)?;
        let serial = driver.new_serial();
        let list_in = |records: &Records| Listed::new(&records.devices, serial, &stats);
        let local = mount.as_ref().and_then(|mount| mount.history.as_ref());
        let listed = (
            list_in(&driver.history.records)?,
            local.map(|it| list_in(&it.records)).transpose()?,
        );
        let context = pin_init!(Self {
            driver: driver.clone(),
            mount,
            mount_id,
            stats,
            _listed: listed,
            name: owned_name,
            short_name,
            manager <- new_spinlock!(Manager::default(), "binder::manager"),
        });
        Arc::pin_init(context, heap::flags())
    }

    pub(crate) fn name(&self) -> &[u8] {
        &self.name
    }

    pub(crate) fn escaped_name(&self) -> Escaped<'_> {
        Escaped(&self.name)
    }

    /// Returns the mount and its own records, if the device is in a mount with `stats=local`.
    pub(crate) fn local_history(&self) -> Option<(&Mount, &LocalHistory)> {
        let mount = self.mount.as_deref()?;
        Some((mount, mount.history.as_deref()?))
    }

    /// Returns the node that handle 0 names.
    pub(crate) fn context_mgr_node(&self) -> Option<WeakNodeRef> {
        self.manager.lock().node.clone()
    }

    pub(crate) fn is_context_mgr(&self, process: &Arc<Process>) -> bool {
        self.manager.lock().is(process)
    }

    /// Handles `BINDER_SET_CONTEXT_MGR` and `BINDER_SET_CONTEXT_MGR_EXT`.
    pub(crate) fn set_context_mgr(
        &self,
        process: &Arc<Process>,
        object: &FlatBinderObject,
    ) -> Result {
        // `EBUSY` goes before the security module's answer, which needs the lock dropped.
        self.check_has_no_manager(&self.manager.lock())?;
        security::binder_set_context_mgr(&process.cred)?;

        let mut guard = process.lock();
        let (inner, slot) = node::reserve(&mut guard)?;
        let mut manager = self.manager.lock();
        self.check_has_no_manager(&manager)?;
        let euid = task::euid();
        if *manager.euid.get_or_insert(euid) != euid {
            user_error!("only the user of the first context manager can be the next");
            return Err(EPERM);
        }
        let node = inner.find_or_add_node(slot, object, false)?;
        manager.node = Some(inner.make_context_mgr_node(process, node));
        Ok(())
    }

    fn check_has_no_manager(&self, manager: &Manager) -> Result {
        if manager.node.is_none() {
            return Ok(());
        }
        debug!(
            UserError,
            "{}: {} has a context manager already",
            log::current(),
            self.escaped_name()
        );
        Err(EBUSY)
    }

    /// Leaves the context without a manager, if `process` is that.
    pub(crate) fn clear_context_mgr(&self, process: &Arc<Process>) {
        let mut manager = self.manager.lock();
        if manager.is(process) {
            // The caller has another reference to the process, so this frees nothing.
            manager.node = None;
        }
    }
}

impl Manager {
    fn is(&self, process: &Arc<Process>) -> bool {
        self.node.as_ref().is_some_and(|node| node.is_in(process))
    }
}
