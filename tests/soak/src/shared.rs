// SPDX-License-Identifier: GPL-2.0

//! Memory that all the processes share: the truth against which they check what the driver says.

use binder_client::{os, Device};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering::SeqCst};
use std::sync::LazyLock;
use std::{panic, process};

pub const WORKERS: usize = 32;
pub const CALLERS: usize = 2;
const MOST_WORKERS: usize = 1 << 22;

pub struct Flag(AtomicBool);

impl Flag {
    pub fn get(&self) -> bool {
        self.0.load(SeqCst)
    }

    pub fn set(&self, value: bool) {
        self.0.store(value, SeqCst);
    }
}

pub struct Counter(AtomicU64);

impl Counter {
    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn increment(&self) {
        self.0.fetch_add(1, SeqCst);
    }
}

/// One worker, from its start to its death.
pub struct WorkerStatus {
    pub pid: AtomicI32,
    /// Set before it is killed or told to unmap. Until then, nothing may call it dead.
    pub may_be_dead: Flag,
    pub gone: Flag,
    pub must_unmap: Flag,
    pub unmapped: Flag,
    /// It makes no calls while this is set, so that a freeze can succeed.
    pub paused: Flag,
    pub ever_frozen: Flag,
    /// At the end: its calls are over.
    pub has_stopped_calling: Flag,
    /// After that: it has received all that it was owed.
    pub settled: Flag,
    pub progress: [Counter; CALLERS],
    pub oneways_accepted: Counter,
    pub oneways_received: Counter,
}

macro_rules! events {
    ($($event:ident $label:literal,)*) => {
        #[derive(Clone, Copy)]
        pub enum Event { $($event),* }

        const EVENTS: &[(Event, &str)] = &[$((Event::$event, $label)),*];
    };
}

events! {
    Reply "calls answered",
    Nested "of them nested",
    DeadTarget "sent to the dead",
    FrozenTarget "refused as frozen",
    NoSpace "refused for space",
    TimedOut "timed out",
    Urgent "urgent steps",
    Oneway "oneway calls",
    Byte "bytes checked",
    Binder "binders",
    Fd "fds",
    DeathNotification "death notifications",
    FreezeNotification "freeze notifications",
    ThreadExit "thread exits",
    Kill "kills",
    Freeze "freezes",
    Signal "signals",
    Unmap "unmaps",
    CacheDrop "cache drops",
    CgroupReclaim "cgroup reclaims",
    Mount "mounts",
    LargeReply "large replies to the hog",
    HogRefused "of its calls refused for memory",
}

pub struct Shared {
    pub has_manager: Flag,
    pub stopping: Flag,
    /// Every worker has stopped calling.
    pub settling: Flag,
    pub hog_progress: Counter,
    failed: Flag,
    totals: [Counter; EVENTS.len()],
    workers: [WorkerStatus; MOST_WORKERS],
}

/// The first use must come before the first fork.
pub fn shared() -> &'static Shared {
    static SHARED: LazyLock<&Shared> = LazyLock::new(|| {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let mapping = Device(-1).map_with(size_of::<Shared>(), protection, flags).expect("mmap");
        // SAFETY: The mapping stays for good, and zeroed atomics are valid.
        unsafe { &*(mapping.address as *const Shared) }
    });
    &SHARED
}

pub fn status(id: u64) -> &'static WorkerStatus {
    &shared().workers[id as usize]
}

pub fn count(event: Event) {
    shared().add(event, 1);
}

impl Shared {
    pub fn add(&self, event: Event, amount: usize) {
        self.totals[event as usize].0.fetch_add(amount as u64, SeqCst);
    }

    pub fn total(&self, event: Event) -> u64 {
        self.totals[event as usize].get()
    }

    /// The kinds of event that have not happened yet.
    pub fn missing(&self) -> impl Iterator<Item = Event> + '_ {
        EVENTS.iter().map(|event| event.0).filter(|&event| self.total(event) == 0)
    }

    pub fn totals(&self) -> String {
        let total = |&(event, label): &(Event, &str)| format!("{} {label}", self.total(event));
        EVENTS.iter().map(total).collect::<Vec<_>>().join(", ")
    }

    /// Makes a panic in any thread of any process known to the supervisor, even if that process is
    /// about to be killed.
    pub fn fail_on_panic(&'static self) {
        panic::set_hook(Box::new(|panic| {
            self.failed.set(true);
            eprintln!("soak: process {} {panic}", process::id());
            os::exit(101);
        }));
    }

    pub fn check(&self) {
        assert!(!self.failed.get(), "a process found a fault, after {}", self.totals());
    }
}
