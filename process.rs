// SPDX-License-Identifier: GPL-2.0

//! One open of a binder device, which binder calls a process. This is C's `binder_proc`.

use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::{
    collections::Verified,
    death::Notifications,
    defs::{clock::Clock, names::ShortName, priority::Priority, Pid},
    node::{refs::Refs, Nodes},
    record::counters::{Counted, Counters},
    sys::{
        heap, memcg,
        pages::SharedPages,
        pid::{self, PidRef, TaskState},
        poll::Pollers,
        prelude::*,
        security::Credential,
        sync::{new_condvar, new_spinlock, CondVar, SpinLock},
        task,
        workqueue::Work,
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
pub(crate) use lock::{for_each, try_for_each, ChargeTo, Guard, Wakeups};
pub(crate) use release::free_if_unused;
use release::Deferred;

/// The part of a process that never changes, or that may be read without its lock.
///
/// Dropping the last reference may sleep, so no reference is dropped under a process's lock.
#[pin_data]
pub(crate) struct Process {
    pub(crate) context: Arc<Context>,
    /// No other process has this number, and a later one has a higher number.
    pub(crate) serial: u64,
    /// This thread group has opened the device. Its tasks are not kept, because the `Process` lasts
    /// for as long as anybody has a handle to it.
    pub(crate) group: PidRef,
    /// The group had this name when the file was last opened or closed. The halves are `Relaxed`
    /// because they are only printed.
    last_name: [AtomicU64; 2],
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
    /// The flush and the release run through this.
    #[pin]
    deferred_work: Work<Process>,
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
    deferred: Deferred,
    /// The release has ended, and whatever is left is held by other processes.
    is_released: bool,
    /// In a checked build, this counts the unlocks since the tables were last verified.
    unverified_unlocks: u32,
}

// Nothing in it is pinned, but older kernels do not declare that an `ARef<Task>` may be moved.
impl Unpin for Inner {}

impl Process {
    /// Makes a process and registers it. This is C's `binder_open`.
    ///
    /// The caller must call [`Self::release`] in the end, because the registry has a reference.
    pub(crate) fn open(
        context: &Arc<Context>,
        serial: u64,
        pages: &Arc<SharedPages>,
        cred: &Credential,
    ) -> Result<Arc<Self>> {
        let current = current!();
        let driver = &context.driver;
        let process = try_pin_init!(Self {
            context: context.clone(),
            serial,
            group: PidRef::of_group(current),
            last_name: Default::default(),
            pid: task::tgid(current),
            cred: cred.into(),
            default_priority: priority::default_for(current),
            is_dead: AtomicBool::new(false),
            is_frozen: AtomicBool::new(false),
            unsent_calls: AtomicU32::new(0),
            group_ref_count: AtomicU32::new(0),
            deferred_work <- Work::new(),
            pollers <- Pollers::new(),
            freeze_wait <- new_condvar!(),
            inner <- new_spinlock!(Inner::new(DebugIds::new(driver), pages.clone()), "binder::process"),
        });
        // Others decide how long this outlives its opener, whose file and pages bound the opens.
        let process = memcg::uncharged(|| Arc::pin_init(process, heap::flags()))?;
        process.remember_name();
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
            _ if self.group.group_has_exited() => Some(TaskState::Exited),
            _ if self.is_frozen() => Some(TaskState::Frozen),
            0 => pid::task_state(self.pid),
            _ => pid::task_state(tid),
        }
    }

    pub(crate) fn name(&self) -> ShortName<16> {
        ShortName(self.group.name().unwrap_or_else(|| {
            let [low, high] = [0, 1].map(|half| u128::from(self.last_name[half].load(Relaxed)));
            (high << 64 | low).to_le_bytes()
        }))
    }

    /// Keeps the group's name for when its tasks are gone.
    fn remember_name(&self) {
        let name = u128::from_le_bytes(self.name().0);
        self.last_name[0].store(name as u64, Relaxed);
        self.last_name[1].store((name >> 64) as u64, Relaxed);
    }
}

impl Inner {
    fn new(debug_ids: DebugIds, pages: Arc<SharedPages>) -> Self {
        let mut counters = Counters::default();
        counters.created(Counted::Process);
        Self {
            threads: Threads::default(),
            calls: Calls::default(),
            todo: Todo::default(),
            buffers: Buffers::new(pages),
            nodes: Nodes::default(),
            refs: Refs::default(),
            notifications: Notifications::default(),
            freeze: FreezeState::default(),
            wakeups: Wakeups::default(),
            clock: Clock::default(),
            counters,
            debug_ids,
            deferred: Deferred::default(),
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
