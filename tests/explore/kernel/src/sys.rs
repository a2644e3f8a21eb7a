// SPDX-License-Identifier: GPL-2.0

//! Stands in for the driver's `sys`, module for module. What only keeps records does nothing here.
//!
//! To add a function: call `might_sleep` if the real one may sleep, give whatever threads share a
//! `Trail`, and call `preemption_point` before a change that another thread can see.

pub(crate) mod core;
pub(crate) mod debugfs;
pub(crate) mod file;
pub(crate) mod heap;
pub(crate) mod pages;
pub(crate) mod poll;
pub(crate) mod prelude;
pub(crate) mod sched;
pub(crate) mod shrinker;
pub(crate) mod sync;
pub(crate) mod task;
pub(crate) mod text;
pub(crate) mod user;
pub(crate) mod wait;
pub(crate) mod waking_guard;

pub(crate) use crate::machine::now;
use prelude::*;

pub(crate) fn may_log() -> bool {
    true
}

pub(crate) fn eproto() -> Error {
    EPROTO
}

pub(crate) fn edquot() -> Error {
    EDQUOT
}

pub(crate) fn etimedout() -> Error {
    ETIMEDOUT
}

pub(crate) fn errno(result: Result) -> i32 {
    result.err().map_or(0, Error::to_errno)
}

pub(crate) mod memcg {
    use super::{prelude::*, task};

    #[derive(Clone)]
    pub(crate) struct Memcg(i32);

    impl Memcg {
        pub(crate) fn current() -> Self {
            Self(task::tgid(current!()))
        }

        pub(crate) fn is_current(&self) -> bool {
            self.0 == Self::current().0
        }

        pub(crate) fn charge<R>(&self, allocate: impl FnOnce() -> R) -> R {
            crate::machine::might_sleep("charges a cgroup");
            allocate()
        }
    }

    pub(crate) fn uncharged<R>(allocate: impl FnOnce() -> R) -> R {
        allocate()
    }
}

/// Work runs at once, in the task that queues it.
pub(crate) mod workqueue {
    use std::{cell::Cell, marker::PhantomData};

    use super::prelude::*;
    use crate::machine::{self, Trail};

    pub(crate) trait WorkItem: Sized {
        fn work(&self) -> &Work<Self>;
        fn run(self: Arc<Self>);
    }

    pub(crate) struct Work<T> {
        is_pending: Cell<bool>,
        is_running: Cell<bool>,
        trail: Trail,
        item: PhantomData<fn(T)>,
    }

    impl<T> Work<T> {
        pub(crate) fn new() -> Result<Self> {
            let (is_pending, is_running, trail, item) = Default::default();
            Ok(Self { is_pending, is_running, trail, item })
        }
    }

    /// If another task is running the work, that task runs it once more.
    pub(crate) fn enqueue<T: WorkItem>(item: Arc<T>) {
        machine::might_sleep("queues work");
        let work = item.work();
        work.trail.write();
        work.is_pending.set(true);
        if !work.is_running.replace(true) {
            while work.is_pending.take() {
                item.clone().run();
                work.trail.write();
            }
            work.is_running.set(false);
        }
    }
}

pub(crate) mod check {
    use std::cell::Cell;

    pub(crate) use crate::machine::steps_per_unlock;

    thread_local!(static STEPS: Cell<u32> = const { Cell::new(0) });

    pub(crate) fn count_step() {
        STEPS.set(STEPS.get().saturating_add(1));
    }

    pub(crate) fn take_steps() -> u32 {
        STEPS.take()
    }

    pub(crate) fn warn(what: std::fmt::Arguments<'_>) {
        crate::fail!("WARN: {what}, at {}", crate::machine::whereabouts());
    }
}

pub(crate) fn current_cpu() -> u32 {
    0
}

pub(crate) fn cpu_count() -> u32 {
    1
}

/// No signal or cgroup halts a task here.
pub(crate) mod pid {
    use super::{prelude::*, task::Task};
    use crate::machine::Tid;

    #[derive(Clone)]
    pub(crate) struct PidRef(ARef<Task>);

    impl PartialEq for PidRef {
        fn eq(&self, other: &Self) -> bool {
            self.0.tid == other.0.tid
        }
    }

    impl PidRef {
        pub(crate) fn of(task: &Task) -> Self {
            Self(task.into())
        }

        pub(crate) fn of_group(task: &Task) -> Self {
            Self::of(task.group_leader())
        }

        pub(crate) fn is_current_group(&self) -> bool {
            *self == Self::of_group(current!())
        }

        /// No task is ever reaped here.
        pub(crate) fn live_vnr(&self) -> Tid {
            self.vnr()
        }

        pub(crate) fn name(&self) -> Option<[u8; 16]> {
            Some(super::task::name(&self.0))
        }

        /// Only a mount with `stats=local` looks tasks up, and nothing is mounted.
        pub(crate) fn find(_: Tid) -> Option<Self> {
            unreachable!()
        }

        pub(crate) fn vnr(&self) -> Tid {
            self.0.tid
        }

        /// No address, since tables are sorted by this and a replay must find the same order.
        pub(crate) fn key_of(task: &Task) -> usize {
            task.tid as usize
        }

        /// No file outlives the process that opened it here.
        pub(crate) fn group_has_exited(&self) -> bool {
            false
        }

        pub(crate) fn has_exited(&self) -> bool {
            self.0.has_ended()
        }
    }

    #[derive(Clone, Copy, PartialEq)]
    pub(crate) enum TaskState {
        Frozen,
        Stopped,
        Exited,
    }

    pub(crate) fn task_state(_: i32) -> Option<TaskState> {
        None
    }
}

pub(crate) mod percpu {
    use super::heap::NoMemory;

    pub(crate) struct Counters<const N: usize>;

    impl<const N: usize> Counters<N> {
        pub(crate) fn new() -> Result<Self, NoMemory> {
            Ok(Self)
        }

        pub(crate) fn inc(&self, _index: usize) {}

        pub(crate) fn sum(&self, _index: usize) -> u64 {
            0
        }
    }
}

pub(crate) mod netlink {
    use super::prelude::*;

    pub(crate) struct Family;

    impl Family {
        pub(crate) fn new(_name: &[u8], _version: u32, _group: &[u8]) -> Result<Self> {
            Ok(Self)
        }

        pub(crate) fn register(&self) {}

        pub(crate) fn has_listeners(&self) -> bool {
            true
        }

        pub(crate) fn broadcast(&self, _command: u8, _attributes: &[(u16, Option<&[u8]>)]) {
            crate::machine::might_sleep("broadcasts");
        }
    }
}

/// All have their defaults, but a story has the log's lines on mistakes and failed calls.
pub(crate) mod params {
    pub(crate) fn debug_mask() -> u32 {
        if crate::machine::is_tracing() {
            0b111
        } else {
            0
        }
    }

    pub(crate) fn stop_on_user_error() -> u32 {
        0
    }

    pub(crate) fn replace_stop_on_user_error(_old: u32, _new: u32) {}

    pub(crate) fn idle_timeout_ms() -> u32 {
        0
    }

    pub(crate) fn oneway_share() -> u32 {
        0
    }

    pub(crate) fn slow_call_ms() -> u32 {
        100
    }

    pub(crate) fn urgent_first() -> bool {
        true
    }

    /// A bit for each fault of `planted.patch` that is on, in a copy of the driver that has them.
    pub(crate) fn planted() -> u32 {
        static BITS: std::sync::LazyLock<u32> = std::sync::LazyLock::new(|| {
            let faults = std::env::var("PLANTED").unwrap_or_default();
            faults.split(' ').flat_map(str::parse::<u32>).map(|fault| 1 << fault).sum()
        });
        *BITS
    }

    pub(crate) trait Listen {
        fn parameter_changed(&self);
    }
}

/// Allows everything, and has no labels.
pub(crate) mod security {
    use super::{file::File, prelude::*};

    #[derive(Clone)]
    pub(crate) struct Credential;

    impl Shared for Credential {
        fn share(&self) -> Arc<Self> {
            Arc::new(Self)
        }
    }

    pub(crate) enum SecurityCtx {}

    impl SecurityCtx {
        pub(crate) fn as_bytes(&self) -> &[u8] {
            match *self {}
        }
    }

    fn allow() -> Result {
        crate::machine::might_sleep("asks the security module");
        Ok(())
    }

    pub(crate) fn binder_set_context_mgr(_: &Credential) -> Result {
        allow()
    }

    pub(crate) fn binder_transaction(_: &Credential, _: &Credential) -> Result {
        allow()
    }

    pub(crate) fn binder_transfer_binder(_: &Credential, _: &Credential) -> Result {
        allow()
    }

    pub(crate) fn binder_transfer_file(_: &Credential, _: &Credential, _: &File) -> Result {
        allow()
    }

    pub(crate) fn secctx_of(_: &Credential) -> Result<Option<SecurityCtx>> {
        allow().map(|()| None)
    }
}

/// The real file, which needs no kernel.
#[rustfmt::skip]
#[path = "../../../../sys/array_vec.rs"]
pub(crate) mod array_vec;

/// The real file, which has no tracepoint without `CONFIG_TRACEPOINTS`.
#[allow(unexpected_cfgs)]
#[rustfmt::skip]
#[path = "../../../../sys/trace.rs"]
pub(crate) mod trace;
