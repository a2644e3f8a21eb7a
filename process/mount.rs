// SPDX-License-Identifier: GPL-2.0

//! What a binderfs with logs keeps of the opens of its own devices.
//!
//! It has a lock of its own, so that reading a container's logs takes none that others need.

use core::{cmp::Reverse, mem};

use super::{
    roster::{key, Key, Roster},
    Process,
};
use crate::{
    defs::Pid,
    record::{counters::Counters, history::LocalHistory},
    sys::{
        heap::{self, RBTree, RBTreeNodeReservation},
        pid::PidRef,
        prelude::*,
        sync::{new_spinlock, SpinLock},
    },
};

/// The pids of this many processes can still be translated after they have left.
const DEPARTURES: usize = 32;

#[pin_data]
pub(crate) struct Mount {
    /// With `stats=local`.
    pub(crate) history: Option<Arc<LocalHistory>>,
    #[pin]
    members: SpinLock<Members>,
}

#[derive(Default)]
struct Members {
    /// For as long as the driver lists them.
    processes: RBTree<Key, Member>,
    /// What the processes that have left had counted.
    retired: Counters,
    /// The latest first.
    departed: [Option<(Pid, PidRef)>; DEPARTURES],
}

struct Member {
    process: Arc<Process>,
    identity: PidRef,
}

impl Mount {
    pub(crate) fn new(history: Option<Arc<LocalHistory>>) -> Result<Arc<Self>> {
        let mount = pin_init!(Self {
            history,
            members <- new_spinlock!(Members::default(), "binder::mount"),
        });
        Arc::pin_init(mount, heap::flags())
    }

    /// Lists the process that `open` makes, which cannot fail once that has succeeded.
    pub(crate) fn admit(
        &self,
        open: impl FnOnce() -> Result<Arc<Process>>,
    ) -> Result<Arc<Process>> {
        let node = RBTreeNodeReservation::new(heap::flags())?;
        let process = open()?;
        let member = Member {
            process: process.clone(),
            identity: PidRef::of(&process.task),
        };
        let node = node.into_node(key(&process), member);
        self.members.lock().processes.insert(node);
        Ok(process)
    }

    /// Does nothing the second time.
    pub(super) fn retire(&self, process: &Process, counters: &Counters) {
        let (key, mut members) = (key(process), self.members.lock());
        let identity = members.processes.get(&key).map(|it| it.identity.clone());
        let Some(identity) = identity else {
            return;
        };
        let node = members.processes.remove_node(&key);
        members.retired.add(counters);
        let mut oldest = Some((process.pid, identity));
        for place in &mut members.departed {
            mem::swap(place, &mut oldest);
        }
        drop(members);
        drop((node, oldest));
    }

    pub(crate) fn retired_counters(&self) -> Counters {
        self.members.lock().retired
    }

    /// A task that is alive, or a process of this mount whose messages or records have outlived it.
    pub(crate) fn identify(&self, pid: Pid) -> Option<PidRef> {
        PidRef::find(pid).or_else(|| {
            let members = &mut *self.members.lock();
            let cursor = members
                .processes
                .cursor_lower_bound(&(pid, Reverse(u64::MAX)));
            let member = cursor.and_then(|cursor| {
                let (key, member) = cursor.current();
                (key.0 == pid).then(|| member.identity.clone())
            });
            let mut departed = members.departed.iter().flatten();
            member.or_else(|| departed.find(|it| it.0 == pid).map(|it| it.1.clone()))
        })
    }
}

impl Roster for Mount {
    fn first_from(&self, key: Key) -> Option<Arc<Process>> {
        let members = &mut *self.members.lock();
        let cursor = members.processes.cursor_lower_bound(&key)?;
        Some(cursor.current().1.process.clone())
    }
}
