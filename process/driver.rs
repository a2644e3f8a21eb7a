// SPDX-License-Identifier: GPL-2.0

//! What all contexts share: the list of processes, and the records of what they did.

use core::{
    cmp::Reverse,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
};

use crate::{
    defs::Pid,
    process::{
        roster::{key, Key, Opens, Roster},
        Process,
    },
    record::{counters::Counters, history::History, log},
    sys::{
        heap::{self, RBTree, RBTreeNodeReservation},
        params::Listen,
        prelude::*,
        shrinker::Lru,
        sync::{new_condvar, new_spinlock, CondVar, SpinLock},
        task,
        text::CName,
        wait::Waker,
    },
};

/// A process takes this many debug ids at once, so that a call writes no shared cache line.
pub(crate) const ID_BLOCK: u32 = 256;

#[pin_data]
pub(crate) struct Driver {
    pub(crate) waker: Waker,
    pub(crate) history: History,
    pub(crate) lru: Arc<Lru>,
    serials: AtomicU64,
    ids: AtomicU32,
    has_said_no_labels: AtomicBool,
    #[pin]
    registry: SpinLock<Registry>,
    /// A frozen process has no call left.
    #[pin]
    pub(crate) drained: CondVar,
    /// `stop_on_user_error` has been written. Goes with the lock of `registry`.
    #[pin]
    resumed: CondVar,
}

#[derive(Default)]
struct Registry {
    /// Each process from its open until, after its release, nobody holds anything of it.
    processes: RBTree<Key, Open>,
    /// What the processes that have left had counted.
    retired: Counters,
}

struct Open {
    process: Arc<Process>,
    /// The open that keeps the counts of the thread group, unless that is this one.
    eldest: Option<Arc<Process>>,
}

impl Driver {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let driver = try_pin_init!(Self {
            waker: Waker::new(),
            history: History::new()?,
            lru: Lru::new(&CName::new(b"rust_binder"))?,
            serials: AtomicU64::new(1),
            ids: AtomicU32::new(0),
            has_said_no_labels: AtomicBool::new(false),
            registry <- new_spinlock!(Registry::default(), "binder::registry"),
            drained <- new_condvar!(),
            resumed <- new_condvar!(),
        });
        Arc::pin_init(driver, GFP_KERNEL)
    }

    pub(super) fn new_serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed)
    }

    /// The first of the ids up to the next multiple of [`ID_BLOCK`]. All are positive as `i32`.
    #[cold]
    pub(crate) fn new_id_block(&self) -> u32 {
        (self.ids.fetch_add(ID_BLOCK, Relaxed) & i32::MAX as u32) + 1
    }

    /// Returns the eldest open of its thread group, unless it is the only one.
    pub(super) fn register(&self, process: &Arc<Process>) -> Result<Option<Arc<Process>>> {
        let node = RBTreeNodeReservation::new(heap::flags())?;
        let processes = &mut self.registry.lock().processes;
        let newest = processes.cursor_lower_bound(&(process.pid, Reverse(u64::MAX)));
        let eldest = newest.and_then(|newest| {
            let (_, open) = newest.current();
            let is_sibling = task::same_thread_group(&open.process.task, &process.task);
            is_sibling.then(|| open.eldest.as_ref().unwrap_or(&open.process).clone())
        });
        let open = Open {
            process: process.clone(),
            eldest: eldest.clone(),
        };
        processes.insert(node.into_node(key(process), open));
        Ok(eldest)
    }

    /// Does nothing the second time.
    pub(super) fn retire(&self, process: &Process, counters: &Counters) {
        let mut registry = self.registry.lock();
        let node = registry.processes.remove_node(&key(process));
        if node.is_some() {
            registry.retired.add(counters);
        }
        drop(registry);
    }

    pub(crate) fn retired_counters(&self) -> Counters {
        self.registry.lock().retired
    }

    pub(super) fn find(&self, pid: Pid, serial: u64) -> Option<Arc<Process>> {
        let registry = self.registry.lock();
        registry
            .processes
            .get(&(pid, Reverse(serial)))
            .map(|open| open.process.clone())
    }

    /// Holds no lock between two steps.
    pub(crate) fn processes(&self) -> Opens<'_> {
        Opens::of_all(self)
    }

    /// Of any device, the newest first. Some may be dead, or be those of an earlier process.
    pub(crate) fn opens_of(&self, pid: Pid) -> Opens<'_> {
        Opens::of_pid(self, pid)
    }

    /// Holds the calling thread for as long as `stop_on_user_error` says so.
    #[cold]
    pub(crate) fn wait_while_stopped(&self) -> Result {
        let mut registry = self.registry.lock();
        while log::is_stopped() {
            if self.resumed.wait_interruptible_freezable(&mut registry) {
                return Err(ERESTARTSYS);
            }
        }
        Ok(())
    }

    pub(crate) fn say_once_that_there_are_no_labels(&self) {
        if !self.has_said_no_labels.load(Relaxed) && !self.has_said_no_labels.swap(true, Relaxed) {
            pr_info!("no security module has labels, so calls carry no security context\n");
        }
    }
}

impl Roster for Driver {
    fn first_from(&self, key: Key) -> Option<Arc<Process>> {
        let registry = &mut *self.registry.lock();
        let cursor = registry.processes.cursor_lower_bound(&key)?;
        Some(cursor.current().1.process.clone())
    }
}

impl Listen for Driver {
    fn parameter_changed(&self) {
        // Whoever has seen the old value is on the wait queue once the lock is free.
        drop(self.registry.lock());
        self.resumed.notify_all();
        for process in self.processes() {
            process.lock().wake_sleepers();
        }
    }
}
