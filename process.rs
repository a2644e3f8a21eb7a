// SPDX-License-Identifier: GPL-2.0

//! One open of a binder device, which binder calls a process. This is C's `binder_proc`.

use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crate::{
    collections::Verified,
    death::Notifications,
    defs::{clock::Clock, names::ShortName, priority::Priority, Pid},
    node::{refs::Refs, Nodes},
    record::counters::{Counted, Counters},
    sys::{
        heap,
        pages::SharedPages,
        pid::{self, TaskState},
        poll::Pollers,
        prelude::*,
        security::Credential,
        sync::{new_condvar, new_spinlock, CondVar, SpinLock},
        task::{self, Task},
    },
    thread::{priority, stack::Calls, todo::Todo, Threads},
    transaction::buffer::Buffers,
};

pub(crate) mod context;
pub(crate) mod driver;
mod freeze;
mod lock;
mod mapping;
pub(crate) mod mount;
pub(crate) mod registry;
mod release;

use context::Context;
use driver::DebugIds;
use freeze::FreezeState;
use lock::Wakeups;
pub(crate) use lock::{for_each, try_for_each, ChargeTo, Guard};
pub(crate) use release::free_if_unused;

/// The part of a process that never changes, or that may be read without its lock.
///
/// Dropping the last reference may sleep, so no reference is dropped under a process's lock.
#[pin_data]
pub(crate) struct Process {
    pub(crate) context: Arc<Context>,
    /// No other process has this number, and a later one has a higher number.
    pub(crate) serial: u64,
    /// The leader of the thread group that opened the device.
    pub(crate) task: ARef<Task>,
    pub(crate) pid: Pid,
    /// The credentials that the opener had.
    pub(crate) cred: ARef<Credential>,
    pub(crate) default_priority: Priority,
    /// See [`Self::is_dead`].
    is_dead: AtomicBool,
    /// See [`Self::is_frozen`].
    is_frozen: AtomicBool,
    /// How many calls are on a transaction stack while their senders are still copying them.
    ///
    /// `Relaxed` is enough. A sender adds under this process's lock, and subtracts before it takes
    /// the receiver's lock to queue the call, so whoever has seen the call also sees the count.
    pub(crate) unsent_calls: AtomicU32,
    /// In the first process of a thread group, this counts the refs of all its processes. It is
    /// `Relaxed` because it only enforces a limit, and orders nothing.
    pub(crate) group_ref_count: AtomicU32,
    pub(crate) pages: Arc<SharedPages>,
    #[pin]
    pub(crate) pollers: Pollers,
    /// `BINDER_FREEZE` waits here until no transaction is outstanding.
    #[pin]
    freeze_wait: CondVar,
    #[pin]
    inner: SpinLock<Inner>,
}

/// The part of a process that its lock guards.
///
/// A method of this type cannot drop the lock. Any module may read a field's tables, but only the
/// module that defines them can change them.
pub(crate) struct Inner {
    pub(crate) threads: Threads,
    pub(crate) calls: Calls,
    pub(crate) todo: Todo,
    pub(crate) buffers: Buffers,
    pub(crate) nodes: Nodes,
    pub(crate) refs: Refs,
    pub(crate) notifications: Notifications,
    pub(crate) freeze: FreezeState,
    pub(crate) wakeups: Wakeups,
    pub(crate) clock: Clock,
    pub(crate) counters: Counters,
    debug_ids: DebugIds,
    /// The release has ended, and whatever is left is held by other processes.
    is_released: bool,
    /// In a checked build, this counts the unlocks since the tables were last verified.
    unverified_unlocks: u32,
}

impl Process {
    /// Makes a process and registers it. This is C's `binder_open`.
    ///
    /// The caller must call [`Self::release`] in the end, because the registry has a reference.
    pub(crate) fn open(context: &Arc<Context>, cred: &Credential) -> Result<Arc<Self>> {
        let current = current!();
        let driver = &context.driver;
        let serial = driver.new_serial();
        let pid = task::tgid(current);
        let pages = SharedPages::new(&driver.lru, (pid as u64, serial))?;
        let process = try_pin_init!(Self {
            context: context.clone(),
            serial,
            task: current.group_leader().into(),
            pid,
            cred: cred.into(),
            default_priority: priority::default_for(current),
            is_dead: AtomicBool::new(false),
            is_frozen: AtomicBool::new(false),
            unsent_calls: AtomicU32::new(0),
            group_ref_count: AtomicU32::new(0),
            pages,
            pollers <- Pollers::new(),
            freeze_wait <- new_condvar!(),
            inner <- new_spinlock!(Inner::new(DebugIds::new(driver)), "binder::process"),
        });
        let process = Arc::pin_init(process, heap::flags())?;
        if let Some(group_first) = driver.register(&process)? {
            process.lock().refs.set_group_first(group_first);
        }
        debug!(
            OpenClose,
            "{} opened {}",
            process.pid,
            context.escaped_name()
        );
        Ok(process)
    }

    /// Returns whether the release has begun. Nothing is added to the process from then on.
    ///
    /// The flag is set under the lock, so under the lock it is exact. Elsewhere `Relaxed` may give
    /// an old value, which is harmless for two reasons. A sender looks again once it has the lock.
    /// A watcher takes the lock to join the watchers, and reads the flag afterwards: if the release
    /// has had the lock first, the watcher sees the flag, and otherwise the release sees the watcher.
    pub(crate) fn is_dead(&self) -> bool {
        self.is_dead.load(Relaxed)
    }

    /// Returns why the process does not run, or why its thread `tid` does not, unless that is 0.
    pub(crate) fn task_state(&self, tid: Pid) -> Option<TaskState> {
        match tid {
            _ if self.is_dead() => None,
            _ if self.is_frozen() => Some(TaskState::Frozen),
            0 => pid::task_state(self.pid),
            _ => pid::task_state(tid),
        }
    }

    pub(crate) fn name(&self) -> ShortName<16> {
        ShortName(task::name(&self.task))
    }
}

impl Inner {
    fn new(debug_ids: DebugIds) -> Self {
        let mut counters = Counters::default();
        counters.created(Counted::Process);
        Self {
            threads: Threads::default(),
            calls: Calls::default(),
            todo: Todo::default(),
            buffers: Buffers::default(),
            nodes: Nodes::default(),
            refs: Refs::new(),
            notifications: Notifications::default(),
            freeze: FreezeState::default(),
            wakeups: Wakeups::default(),
            clock: Clock::default(),
            counters,
            debug_ids,
            is_released: false,
            unverified_unlocks: 0,
        }
    }

    /// Counts a new object, and returns the id that the logs and tracepoints know it by.
    pub(crate) fn new_debug_id(&mut self, kind: Counted) -> u32 {
        self.counters.created(kind);
        self.debug_ids.take()
    }

    pub(crate) fn is_released(&self) -> bool {
        self.is_released
    }

    /// Returns how many objects are in all tables together.
    pub(crate) fn object_count(&self) -> usize {
        let references = self.nodes.len() + self.refs.len() + self.notifications.len();
        let transactions = self.buffers.len() + self.calls.len() + self.todo.unread_completions();
        self.threads.len() + references + transactions
    }

    /// Checks every table, and the counts that span tables.
    fn verify(&self) -> Verified {
        self.verify_threads()?;
        self.verify_todo()?;
        self.verify_calls()?;
        self.verify_buffers()?;
        self.verify_nodes()?;
        self.verify_refs()?;
        self.verify_notifications()?;
        self.verify_outstanding_txns()
    }
}
