// SPDX-License-Identifier: GPL-2.0

//! What all contexts share: the list of processes, and the records of what they did.

use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::{
    defs::Pid,
    process::{
        registry::{first_key_of, EntryReservation, Key, ProcList, Processes, Registry},
        Process,
    },
    record::{counters::Counters, history::History, log},
    sys::{
        heap,
        params::Listen,
        prelude::*,
        shrinker::Lru,
        sync::{new_condvar, new_spinlock, CondVar, SpinLock},
        text::CName,
        wait,
    },
    thread::todo,
};

/// A process takes this many debug ids at once, so that a call writes no shared cache line.
const DEBUG_ID_BLOCK: u32 = 256;

// The atomics here only hand out distinct values, and order nothing, so they are all `Relaxed`.
#[pin_data]
pub(crate) struct Driver {
    pub(crate) history: History,
    pub(crate) lru: Arc<Lru>,
    next_serial: AtomicU64,
    next_debug_id_block: AtomicU32,
    has_logged_missing_secctx: AtomicBool,
    /// With each process, this has the first process of its thread group, unless that is itself.
    #[pin]
    registry: SpinLock<Registry<Option<Arc<Process>>>>,
    /// Threads wait here, with the lock of `registry`, while `stop_on_user_error` holds them.
    #[pin]
    user_error_wait: CondVar,
}

/// The source of one process's debug ids, which are all positive as an `i32`.
pub(super) struct DebugIds {
    driver: Arc<Driver>,
    next: u32,
}

impl DebugIds {
    pub(super) fn new(driver: &Arc<Driver>) -> Self {
        Self {
            driver: driver.clone(),
            next: 0,
        }
    }

    pub(super) fn take(&mut self) -> u32 {
        if self.next % DEBUG_ID_BLOCK == 0 {
            let blocks = &self.driver.next_debug_id_block;
            self.next = (blocks.fetch_add(DEBUG_ID_BLOCK, Relaxed) & i32::MAX as u32) + 1;
        }
        let id = self.next;
        self.next += 1;
        id
    }
}

impl Driver {
    pub(crate) fn new() -> Result<Arc<Self>> {
        wait::init();
        let driver = try_pin_init!(Self {
            history: History::new()?,
            lru: Lru::new(&CName::new(b"rust_binder"))?,
            next_serial: AtomicU64::new(1),
            next_debug_id_block: AtomicU32::new(0),
            has_logged_missing_secctx: AtomicBool::new(false),
            registry <- new_spinlock!(Registry::new(), "binder::registry"),
            user_error_wait <- new_condvar!(),
        });
        Arc::pin_init(driver, GFP_KERNEL)
    }

    pub(crate) fn new_serial(&self) -> u64 {
        self.next_serial.fetch_add(1, Relaxed)
    }

    /// Lists a new process. Returns the first process of its thread group, unless it is the first.
    pub(super) fn register(&self, process: &Arc<Process>) -> Result<Option<Arc<Process>>> {
        let memory = EntryReservation::new(heap::flags())?;
        let mut registry = self.registry.lock();
        let group_first = registry.lower_bound(first_key_of(process.pid), |newest, its_first| {
            (newest.group == process.group).then(|| its_first.as_ref().unwrap_or(newest).clone())
        });
        let group_first = group_first.flatten();
        registry.insert(memory, process, group_first.clone());
        Ok(group_first)
    }

    pub(super) fn unregister(&self, process: &Process, counters: &Counters) {
        let entry = self.registry.lock().remove(process, counters);
        drop(entry);
    }

    /// Returns the sum of the counters of the processes that are no longer listed.
    pub(crate) fn past_counters(&self) -> Counters {
        self.registry.lock().past_counters
    }

    pub(crate) fn find(&self, pid: Pid, serial: u64) -> Option<Arc<Process>> {
        let registry = self.registry.lock();
        registry.get(pid, serial).map(|entry| entry.0.clone())
    }

    /// Holds the calling thread for as long as `stop_on_user_error` says so.
    #[cold]
    pub(crate) fn wait_while_stopped(&self) -> Result {
        let mut registry = self.registry.lock();
        while log::is_stopped() {
            if self
                .user_error_wait
                .wait_interruptible_freezable(&mut registry)
            {
                return Err(ERESTARTSYS);
            }
        }
        Ok(())
    }

    pub(crate) fn log_missing_secctx_once(&self) {
        let has_logged = &self.has_logged_missing_secctx;
        if !has_logged.load(Relaxed) && !has_logged.swap(true, Relaxed) {
            pr_info!("no security module has labels, so calls carry no security context\n");
        }
    }
}

impl ProcList for Driver {
    fn lower_bound(&self, key: Key) -> Option<Arc<Process>> {
        let mut registry = self.registry.lock();
        registry.lower_bound(key, |process, _| process.clone())
    }
}

impl Listen for Driver {
    fn parameter_changed(&self) {
        // Whoever has seen the old value is on the wait queue once the lock is free.
        drop(self.registry.lock());
        self.user_error_wait.notify_all();
        for process in Processes::all(self) {
            todo::wake_all_threads(&mut process.lock());
        }
    }
}
