// SPDX-License-Identifier: GPL-2.0

//! What a binderfs with logs keeps of the processes of its own devices.
//!
//! It has a lock of its own, so that reading a container's logs takes none that others need.

use core::mem;

use super::{
    registry::{first_key_of, EntryReservation, Key, ProcList, Registry},
    Process,
};
use crate::{
    defs::Pid,
    record::{counters::Counters, history::LocalHistory},
    sys::{
        heap,
        pid::PidRef,
        prelude::*,
        sync::{new_spinlock, SpinLock},
    },
};

/// The pids of this many processes can still be translated after they have been unregistered.
const PAST_PIDS: usize = 32;

#[pin_data]
pub(crate) struct Mount {
    /// A mount with `stats=local` has records of its own.
    pub(crate) history: Option<Arc<LocalHistory>>,
    #[pin]
    members: SpinLock<Members>,
}

struct Members {
    registry: Registry<PidRef>,
    /// The latest comes first.
    past_pids: [Option<(Pid, PidRef)>; PAST_PIDS],
}

impl Mount {
    pub(crate) fn new(history: Option<Arc<LocalHistory>>) -> Result<Arc<Self>> {
        let members = Members {
            registry: Registry::new(),
            past_pids: Default::default(),
        };
        let mount = pin_init!(Self {
            history,
            members <- new_spinlock!(members, "binder::mount"),
        });
        Arc::pin_init(mount, heap::flags())
    }

    /// Lists the process that `open` makes. Nothing can fail once `open` has succeeded.
    pub(crate) fn register(
        &self,
        open: impl FnOnce() -> Result<Arc<Process>>,
    ) -> Result<Arc<Process>> {
        let memory = EntryReservation::new(heap::flags())?;
        let process = open()?;
        let pid = process.group.clone();
        self.members.lock().registry.insert(memory, &process, pid);
        Ok(process)
    }

    pub(super) fn unregister(&self, process: &Process, counters: &Counters) {
        let mut members = self.members.lock();
        let Some((_, pid)) = members.registry.get(process.pid, process.serial) else {
            return;
        };
        let mut oldest = Some((process.pid, pid.clone()));
        for past in &mut members.past_pids {
            mem::swap(past, &mut oldest);
        }
        let entry = members.registry.remove(process, counters);
        drop(members);
        drop((entry, oldest));
    }

    /// Returns the sum of the counters of the processes that are no longer listed.
    pub(crate) fn past_counters(&self) -> Counters {
        self.members.lock().registry.past_counters
    }

    /// Finds a live task, or a process of this mount whose buffers or records have outlived it.
    pub(crate) fn find_pid(&self, pid: Pid) -> Option<PidRef> {
        PidRef::find(pid).or_else(|| {
            let members = &mut *self.members.lock();
            let listed = members
                .registry
                .lower_bound(first_key_of(pid), |process, found| {
                    (process.pid == pid).then(|| found.clone())
                });
            let mut past = members.past_pids.iter().flatten();
            let listed = listed.flatten();
            listed.or_else(|| past.find(|it| it.0 == pid).map(|it| it.1.clone()))
        })
    }
}

impl ProcList for Mount {
    fn lower_bound(&self, key: Key) -> Option<Arc<Process>> {
        let registry = &mut self.members.lock().registry;
        registry.lower_bound(key, |process, _| process.clone())
    }
}
