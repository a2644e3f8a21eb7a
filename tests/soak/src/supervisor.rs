// SPDX-License-Identifier: GPL-2.0

//! Starts the workers, disturbs them, and notices if one hangs.

use crate::shared::{count, shared, status, Event, WorkerStatus, CALLERS, WORKERS};
use crate::waiting::{wait_or_fail, wait_until, Progress, TIMEOUT};
use crate::{cgroup, cgroup::Cgroup, hog, ipc, manager, worker};
use binder_client::{os, Binder, Binderfs, Child, Errno, Port};
use fastrand::Rng;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};
use std::{fs, mem, ptr, thread};

/// Disturbances keep in step with the traffic, however fast the guest is.
const CALLS_PER_ROUND: u64 = 20;
const LONGEST_ROUND: Duration = Duration::from_millis(500);

/// Several times what a worker or the manager needs for itself.
const MEMORY_LIMIT: usize = 16 << 20;

/// With the rounds that it has left.
#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    Unmapping(u32),
    Pausing(u32),
    Frozen(u32),
}

struct Slot {
    /// The ids of a slot's workers are `WORKERS` apart.
    id: u64,
    child: Child,
    cgroup: Cgroup,
    state: State,
    progress: [Progress; CALLERS],
}

pub fn set_nice(nice: i32) {
    // SAFETY: Takes no pointer.
    os::check(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) }).expect("setpriority");
}

/// What the driver says of the calls that have not ended.
fn waits() -> String {
    let read = |log| fs::read_to_string(format!("/sys/kernel/debug/binder/{log}"));
    ["processes", "waits"].into_iter().flat_map(read).collect()
}

impl Slot {
    fn start(id: u64, seed: u64) -> Self {
        let cgroup = Cgroup::named(&format!("worker-{}", id % WORKERS as u64), MEMORY_LIMIT);
        let child = Child::fork(|| {
            cgroup.admit(0);
            set_nice(0);
            worker::run(id, seed);
        });
        Self { id, child, cgroup, state: State::Running, progress: [Progress::new(); CALLERS] }
    }

    fn status(&self) -> &'static WorkerStatus {
        status(self.id)
    }

    fn kill(&mut self) {
        self.status().may_be_dead.set(true);
        self.child.signal(libc::SIGKILL);
        assert_eq!(self.child.wait().signal(), Some(libc::SIGKILL), "a worker had ended");
        self.status().gone.set(true);
    }

    fn replace(&mut self, rng: &mut Rng) {
        self.kill();
        count(if self.status().unmapped.get() { Event::Unmap } else { Event::Kill });
        *self = Self::start(self.id + WORKERS as u64, rng.u64(..));
    }

    fn freeze(&self, binder: &Binder) -> bool {
        self.status().ever_frozen.set(true);
        match binder.freeze(self.child.pid(), true, 20) {
            Ok(()) => self.child.signal(libc::SIGSTOP),
            // It has a call in flight, or has yet to open the device.
            Err(Errno(libc::EAGAIN | libc::EINVAL)) => return false,
            Err(error) => panic!("BINDER_FREEZE: {error:?}"),
        }
        count(Event::Freeze);
        true
    }

    /// Ends any disturbance.
    fn restore(&mut self, binder: &Binder, rng: &mut Rng) {
        match mem::replace(&mut self.state, State::Running) {
            State::Unmapping(_) => self.replace(rng),
            State::Frozen(_) => {
                self.child.signal(libc::SIGCONT);
                binder.freeze(self.child.pid(), false, 0).expect("thawing");
            }
            State::Running | State::Pausing(_) => {}
        }
        self.status().paused.set(false);
    }

    fn advance(&mut self, binder: &Binder, rng: &mut Rng) {
        self.state = match self.state {
            State::Running => return,
            State::Unmapping(0) | State::Pausing(0) | State::Frozen(0) => {
                return self.restore(binder, rng)
            }
            State::Unmapping(left) if self.status().unmapped.get() => State::Unmapping(left / 2),
            State::Unmapping(left) => State::Unmapping(left - 1),
            State::Pausing(left) if left % 4 == 0 && self.freeze(binder) => {
                State::Frozen(rng.u32(..30))
            }
            State::Pausing(left) => State::Pausing(left - 1),
            State::Frozen(left) => State::Frozen(left - 1),
        };
    }

    fn watch(&mut self) {
        let (id, counters) = (self.id, &self.status().progress);
        for (progress, counter) in self.progress.iter_mut().zip(counters) {
            assert!(progress.goes_on(counter), "a call of worker {id} never ended:\n{}", waits());
        }
    }

    /// Interrupts every thread.
    fn signal(&self) {
        let pid = self.child.pid();
        for task in fs::read_dir(format!("/proc/{pid}/task")).expect("/proc").flatten() {
            let tid: i32 = task.file_name().to_string_lossy().parse().expect("a tid");
            // SAFETY: Takes no pointer.
            if unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, libc::SIGUSR1) } == 0 {
                count(Event::Signal);
            }
        }
    }
}

/// Without `SA_RESTART`. The workers inherit it.
fn catch_signal() {
    extern "C" fn ignore(_: i32) {}
    // SAFETY: A zeroed `sigaction` is valid, and the handler does nothing.
    unsafe {
        let action = libc::sigaction { sa_sigaction: ignore as usize, ..mem::zeroed() };
        libc::sigaction(libc::SIGUSR1, &action, ptr::null_mut());
    }
}

/// The device outlives its mount half of the time.
fn mount_and_unmount(rng: &mut Rng) {
    let mount = Binderfs::mount(if rng.bool() { "stats=global" } else { "" }).expect("mount");
    mount.add("soak").expect("BINDER_CTL_ADD");
    let binder = Binder::open(mount.path("soak"), 64 << 10).expect("opening a new device");
    let survivor = rng.bool().then_some(binder);
    drop(mount);
    if let Some(binder) = survivor {
        binder.set_context_manager().expect("using a device after its unmount");
    }
    count(Event::Mount);
}

fn disturb(slot: &mut Slot, rng: &mut Rng) {
    let is_running = slot.state == State::Running;
    match rng.u8(..100) {
        0..10 => slot.replace(rng),
        10..16 if is_running => {
            slot.status().may_be_dead.set(true);
            slot.status().must_unmap.set(true);
            slot.state = State::Unmapping(30);
        }
        16..28 if is_running => {
            slot.status().paused.set(true);
            slot.state = State::Pausing(40);
        }
        28..36 => {
            fs::write("/proc/sys/vm/drop_caches", "2").expect("drop_caches");
            count(Event::CacheDrop);
        }
        36..42 if Binderfs::is_available() => mount_and_unmount(rng),
        42..54 if cgroup::is_available() => {
            slot.cgroup.reclaim();
            count(Event::CgroupReclaim);
        }
        _ => slot.signal(),
    }
}

fn await_traffic() {
    let (start, calls) = (Instant::now(), shared().total(Event::Reply));
    while shared().total(Event::Reply) < calls + CALLS_PER_ROUND && start.elapsed() < LONGEST_ROUND
    {
        thread::sleep(Duration::from_millis(10));
    }
}

/// A run goes on past its time until it has done everything, so that a short one tests something.
fn has_done_everything() -> bool {
    shared().missing().all(|event| match event {
        Event::NoSpace => true,
        Event::Mount => !Binderfs::is_available(),
        Event::CgroupReclaim => !cgroup::is_available(),
        Event::TimedOut => !*ipc::IS_OURS,
        Event::HogRefused => !cgroup::is_available() || !*ipc::IS_OURS,
        _ => false,
    })
}

/// Returns how long the traffic lasted.
pub fn run(duration: Duration, seed: u64) -> Duration {
    let mut rng = Rng::with_seed(seed);
    catch_signal();
    cgroup::mount();
    let mut manager = Child::fork(manager::serve);
    Cgroup::named("manager", MEMORY_LIMIT).admit(manager.pid());
    wait_or_fail(|| (!shared().has_manager.get()).then(|| "the manager".into()));
    set_nice(-20);
    // It is as urgent as the supervisor, or it would get little done among so many threads.
    let (hog_seed, mut hog_progress) = (rng.u64(..), Progress::new());
    let mut hog = Child::fork(|| hog::run(hog_seed));
    let binder = ipc::open();
    let mut slots: Vec<Slot> = (0..WORKERS as u64).map(|id| Slot::start(id, rng.u64(..))).collect();

    let (start, mut minutes) = (Instant::now(), 0);
    while start.elapsed() < duration || !has_done_everything() {
        await_traffic();
        shared().check();
        assert!(
            start.elapsed() < duration + TIMEOUT,
            "something never happened: {}",
            shared().totals()
        );
        assert!(hog_progress.goes_on(&shared().hog_progress), "a call of the hog never ended");
        for slot in &mut slots {
            slot.watch();
            slot.advance(&binder, &mut rng);
        }
        disturb(&mut slots[rng.usize(..WORKERS)], &mut rng);
        if mem::replace(&mut minutes, start.elapsed().as_secs() / 60) != minutes {
            println!("soak: minute {minutes}, {} calls answered", shared().total(Event::Reply));
        }
    }
    let elapsed = start.elapsed();

    slots.iter_mut().for_each(|slot| slot.restore(&binder, &mut rng));
    shared().stopping.set(true);
    wait_or_fail(|| {
        let late = slots.iter().find(|slot| !slot.status().has_stopped_calling.get())?;
        Some(format!("the last call of worker {}", late.id))
    });
    wait_or_fail(|| hog.try_wait().is_none().then(|| "the last call of the hog".into()));
    assert!(hog.wait().success(), "the hog has died");
    shared().settling.set(true);
    // A worker that waits in vain says for what.
    wait_until(|| {
        shared().check();
        slots.iter().all(|slot| slot.status().settled.get())
    });
    slots.iter_mut().for_each(Slot::kill);
    assert_eq!(manager.try_wait(), None, "the manager has ended");
    elapsed
}
