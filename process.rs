// SPDX-License-Identifier: GPL-2.0

//! One open of a device, and the lock that guards all it has.

use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crate::{
    death::Notices,
    defs::{clock::Clock, names::ShortName, priority::Priority, Pid},
    node::{handle::Handles, Nodes},
    record::counters::{Counted, Counters},
    sys::{
        heap,
        memcg::Memcg,
        pages::SharedPages,
        pid::{self, TaskState},
        poll::Pollers,
        prelude::*,
        security::Credential,
        sync::{new_spinlock, SpinLock},
        task::{self, Task},
        wait::Waker,
    },
    thread::{lending, work::Works, Calls, Threads, Unawaited},
    transaction::buffer::Buffers,
};

mod check;
pub(crate) mod context;
pub(crate) mod driver;
mod freezer;
mod lock;
mod mapping;
pub(crate) mod mount;
mod release;
mod room;
pub(crate) mod roster;

use context::Context;
use driver::ID_BLOCK;
use freezer::Freezer;
pub(crate) use lock::{Held, Locked};
pub(crate) use room::Purpose;

/// What never changes, or may be read without the lock.
///
/// Dropping the last reference may sleep, so no reference is dropped under a process's lock.
#[pin_data]
pub(crate) struct Process {
    pub(crate) context: Arc<Context>,
    /// Never used twice, and higher for a later open.
    pub(crate) serial: u64,
    /// The leader of the thread group that opened the device, and the credentials it had then.
    pub(crate) task: ARef<Task>,
    pub(crate) pid: Pid,
    pub(crate) credentials: ARef<Credential>,
    /// The opener's address space: the only one that may map the file, and whose cgroup pays.
    pub(crate) account: Memcg,
    pub(crate) default_priority: Priority,
    pub(crate) waker: Waker,
    // These two are written under the lock, and read under that of another process.
    is_dead: AtomicBool,
    /// What its watchers have been told, or are about to be.
    is_known_frozen: AtomicBool,
    pub(crate) unawaited: Unawaited,
    /// If this is the eldest open of its thread group: how many handles they all have.
    pub(crate) handles_of_group: AtomicU32,
    pub(crate) pages: Arc<SharedPages>,
    #[pin]
    pub(crate) pollers: Pollers,
    #[pin]
    state: SpinLock<State>,
}

/// Any module may read a part, but only its own can change it. The tables have inline room for a
/// process that does one thing at a time. With this, a [`Process`] just fills an allocation of 2 KiB.
#[derive(Default)]
pub(crate) struct State {
    pub(crate) threads: Threads,
    pub(crate) calls: Calls,
    pub(crate) works: Works,
    pub(crate) buffers: Buffers,
    pub(crate) nodes: Nodes,
    pub(crate) handles: Handles,
    pub(crate) notices: Notices,
    pub(crate) freezer: Freezer,
    pub(crate) clock: Clock,
    pub(crate) counters: Counters,
    next_id: u32,
    /// Its release has ended, and what is left is held by others.
    is_released: bool,
    /// Some table has had shelves. Saves a small process from looking for any to shrink.
    has_large_table: bool,
    checks: check::Budget,
}

impl State {
    fn furnish(&mut self) -> Result {
        let _for_any_thread = self.works.create_queue()?;
        self.counters.created(Counted::Process);
        Ok(())
    }

    pub(crate) fn is_released(&self) -> bool {
        self.is_released
    }
}

impl Held<'_> {
    /// Counts a new object, and returns the id that the logs and tracepoints know it by.
    #[inline]
    pub(crate) fn new_id(&mut self, kind: Counted) -> u32 {
        if self.next_id % ID_BLOCK == 0 {
            self.next_id = self.process.context.driver.new_id_block();
        }
        self.counters.created(kind);
        let id = self.next_id;
        self.next_id = id.wrapping_add(1);
        id
    }
}

impl Process {
    /// It stays in the driver's list until some time after [`Self::release`].
    pub(crate) fn open(context: &Arc<Context>, credentials: &Credential) -> Result<Arc<Self>> {
        let (current, driver) = (current!(), &context.driver);
        let serial = driver.new_serial();
        let owner = (task::tgid(current) as u64, serial);
        let process = try_pin_init!(Self {
            context: context.clone(),
            serial,
            task: current.group_leader().into(),
            pid: task::tgid(current),
            credentials: credentials.into(),
            account: Memcg::current(),
            default_priority: lending::default_for(current),
            waker: driver.waker,
            is_dead: AtomicBool::new(false),
            is_known_frozen: AtomicBool::new(false),
            unawaited: Unawaited::default(),
            handles_of_group: AtomicU32::new(0),
            pages: SharedPages::new(&driver.lru, owner)?,
            pollers <- Pollers::new(),
            state <- new_spinlock!(State::default(), "binder::process"),
        });
        let process = Arc::pin_init(process, heap::flags())?;
        // In place, since the state is large.
        process.lock().furnish()?;
        if let Some(eldest) = driver.register(&process)? {
            process.lock().handles.count_with(eldest);
        }
        debug!(
            OpenClose,
            "{} opened {}",
            process.pid,
            context.escaped_name()
        );
        Ok(process)
    }

    /// Its release has begun. Nothing is added to it from then on.
    #[inline]
    pub(crate) fn is_dead(&self) -> bool {
        self.is_dead.load(Relaxed)
    }

    /// Why it does not run, or why its thread `tid` does not, unless that is 0.
    pub(crate) fn halt(&self, tid: Pid) -> Option<TaskState> {
        match tid {
            _ if self.is_dead() => None,
            _ if self.is_known_frozen() => Some(TaskState::Frozen),
            0 => pid::task_state(self.pid),
            _ => pid::task_state(tid),
        }
    }

    pub(crate) fn name(&self) -> ShortName<16> {
        ShortName(task::name(&self.task))
    }
}
