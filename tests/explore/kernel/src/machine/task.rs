// SPDX-License-Identifier: GPL-2.0

//! A thread, and how it sleeps.

use std::{
    cell::{Cell, RefCell},
    rc::{Rc, Weak},
};

use super::{current, leave_cpu, machine, might_sleep, mix, now, Job, Trail, Worker};
use crate::note;

pub type Tid = i32;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Runnable,
    /// Interruptibly, in the driver.
    Asleep {
        has_timer: bool,
    },
    /// For a mutex.
    Blocked,
    /// In userspace.
    Parked,
    Ended,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Woken {
    Call,
    Signal,
    Timer,
}

/// What `sched_getattr` would show.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sched {
    pub policy: u8,
    pub nice: i8,
    pub real_time: u8,
    pub resets_on_fork: bool,
}

pub struct Task {
    pub tid: Tid,
    pub name: String,
    pub(crate) leader: Option<Rc<Task>>,
    pub(crate) me: Weak<Task>,
    pub(super) state: Cell<State>,
    pub(super) past: Cell<u64>,
    pub(super) job: Cell<Option<Job>>,
    pub(super) worker: Cell<Option<Worker>>,
    /// Of its state and its signals.
    pub(super) trail: Trail,
    has_signal: Cell<bool>,
    is_killed: Cell<bool>,
    has_timed_out: Cell<bool>,
    awake_since: Cell<u64>,
    sched: Cell<Sched>,
    sched_trail: Trail,
}

impl Task {
    pub(super) fn new(
        tid: Tid,
        name: String,
        leader: Option<Rc<Task>>,
        job: Option<Job>,
    ) -> Rc<Self> {
        Rc::new_cyclic(|me| Self {
            tid,
            name,
            leader,
            me: me.clone(),
            state: Cell::new(State::Runnable),
            past: Cell::new(if tid == 0 { 0 } else { mix(super::trail::past(), tid as u64) }),
            job: Cell::new(job),
            worker: Cell::new(None),
            trail: Trail::new(),
            has_signal: Cell::new(false),
            is_killed: Cell::new(false),
            has_timed_out: Cell::new(false),
            awake_since: Cell::new(0),
            sched: Cell::default(),
            sched_trail: Trail::new(),
        })
    }

    #[inline]
    pub fn sched(&self) -> Sched {
        self.sched_trail.read();
        self.sched.get()
    }

    pub fn set_sched(&self, sched: Sched) {
        self.sched_trail.write();
        self.sched.set(sched);
    }

    /// When its last sleep in the driver ended.
    pub fn awake_since(&self) -> u64 {
        self.awake_since.get()
    }

    pub fn is_runnable(&self) -> bool {
        self.state.get() == State::Runnable
    }

    pub fn signal(&self) {
        self.has_signal.set(true);
        self.wake();
    }

    pub fn kill(&self) {
        self.is_killed.set(true);
        self.wake();
        if self.state.get() == State::Parked {
            self.make_runnable();
        }
    }

    pub fn is_killed(&self) -> bool {
        self.trail.read();
        self.is_killed.get()
    }

    pub(crate) fn signal_pending(&self) -> bool {
        self.is_killed() || self.has_signal.get()
    }

    pub(super) fn take_signal(&self) {
        self.trail.read();
        if self.has_signal.replace(false) {
            self.trail.write();
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.trail.read();
        self.state.get() == State::Ended
    }

    pub(crate) fn wake(&self) {
        self.trail.write();
        if matches!(self.state.get(), State::Asleep { .. }) {
            note!("wakes {}", self.name);
            self.make_runnable();
        }
    }

    pub(super) fn expire_timer(&self) -> bool {
        let has_timer = self.state.get() == State::Asleep { has_timer: true };
        if has_timer {
            note!("lets the time-out of {} pass", self.name);
            self.has_timed_out.set(true);
            self.trail.write();
            self.make_runnable();
        }
        has_timer
    }

    fn make_runnable(&self) {
        self.state.set(State::Runnable);
        machine().runnable.borrow_mut().push(self.tid);
    }

    /// Puts the current task to sleep, unless `deadline` has passed on the clock of [`now`].
    #[allow(dead_code, reason = "it is for the stand-in of `sys::wait`")]
    pub(crate) fn sleep_until(&self, deadline: Option<u64>) -> Woken {
        match deadline {
            Some(deadline) if deadline <= now() => Woken::Timer,
            _ => self.sleep(deadline.is_some()),
        }
    }

    /// Puts the current task to sleep. Only [`super::expire_timers`] ends the timer.
    pub(crate) fn sleep(&self, has_timer: bool) -> Woken {
        might_sleep("sleeps");
        self.trail.write();
        if !self.signal_pending() {
            note!("sleeps");
            leave_cpu(State::Asleep { has_timer });
            self.awake_since.set(now());
        }
        match (self.has_timed_out.take(), self.signal_pending()) {
            (_, true) => Woken::Signal,
            (true, _) => Woken::Timer,
            _ => Woken::Call,
        }
    }
}

#[derive(Default)]
pub struct WaitQueue {
    waiters: RefCell<Vec<Rc<Task>>>,
    trail: Trail,
}

impl WaitQueue {
    pub(crate) fn wait(&self, has_timer: bool) -> Woken {
        let task = self.join();
        let woken = task.sleep(has_timer);
        self.trail.write();
        self.waiters.borrow_mut().retain(|waiter| waiter.tid != task.tid);
        woken
    }

    /// Only [`Self::wake_all`] ends this wait.
    pub(crate) fn block(&self) {
        might_sleep("sleeps");
        let task = self.join();
        leave_cpu(State::Blocked);
        task.trail.read();
    }

    /// Waits in userspace, which a kill ends too. Nothing but the controller may wake the queue.
    pub fn park(&self) {
        let task = current();
        if !task.is_killed() {
            self.waiters.borrow_mut().push(task.clone());
            task.trail.write();
            leave_cpu(State::Parked);
            task.trail.read();
        }
    }

    fn join(&self) -> Rc<Task> {
        let task = current();
        self.trail.write();
        self.waiters.borrow_mut().push(task.clone());
        task
    }

    pub fn wake_all(&self) {
        self.trail.write();
        for task in self.waiters.borrow_mut().drain(..) {
            task.wake();
            if matches!(task.state.get(), State::Blocked | State::Parked) {
                task.make_runnable();
            }
        }
    }
}
