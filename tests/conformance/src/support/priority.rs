// SPDX-License-Identifier: GPL-2.0

//! Reading and setting the priority of a thread.

use super::*;
use Priority::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    Normal(i32),
    Batch(i32),
    Fifo(i32),
    RoundRobin(i32),
    Idle(i32),
}

/// A minimum priority that never applies.
pub const NO_MINIMUM: Priority = Normal(19);

impl Priority {
    /// Of a thread; 0 is the calling one.
    pub fn of(tid: i32) -> Self {
        let mut parameter = libc::sched_param { sched_priority: 0 };
        // SAFETY: `parameter` outlives the call.
        let nice = unsafe {
            check(libc::sched_getparam(tid, &mut parameter)).unwrap();
            libc::getpriority(libc::PRIO_PROCESS, tid as _)
        };
        match policy_of(tid) & !libc::SCHED_RESET_ON_FORK {
            libc::SCHED_OTHER => Normal(nice),
            libc::SCHED_BATCH => Batch(nice),
            libc::SCHED_FIFO => Fifo(parameter.sched_priority),
            libc::SCHED_RR => RoundRobin(parameter.sched_priority),
            _ => Idle(nice),
        }
    }

    pub fn give_to(self, tid: i32) {
        let (policy, value) = self.parts();
        let is_real_time = matches!(self, Fifo(_) | RoundRobin(_));
        let (sched_priority, nice) = if is_real_time { (value, 0) } else { (0, value) };
        // SAFETY: The parameter outlives the call.
        unsafe {
            check(libc::sched_setscheduler(tid, policy, &libc::sched_param { sched_priority }))
                .unwrap();
            check(libc::setpriority(libc::PRIO_PROCESS, tid as _, nice)).unwrap();
        }
    }

    fn parts(self) -> (i32, i32) {
        match self {
            Normal(nice) => (libc::SCHED_OTHER, nice),
            Batch(nice) => (libc::SCHED_BATCH, nice),
            Fifo(priority) => (libc::SCHED_FIFO, priority),
            RoundRobin(priority) => (libc::SCHED_RR, priority),
            Idle(nice) => (libc::SCHED_IDLE, nice),
        }
    }

    /// The node flags that make this the minimum priority.
    pub fn as_minimum(self) -> u32 {
        let (policy, value) = self.parts();
        ((policy as u32) << NODE_POLICY_SHIFT) | u32::from(value as u8)
    }
}

pub fn policy_of(tid: i32) -> i32 {
    // SAFETY: Takes no pointer.
    check(unsafe { libc::sched_getscheduler(tid) }).unwrap()
}

/// `struct sched_attr`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C)]
pub struct Attributes {
    size: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    level: u32,
    slice: u64,
    deadline_and_period: [u64; 2],
    clamps: [u32; 2],
}

/// All that inheritance could disturb: the attributes, the nice value and the timer slack.
pub fn settings(thread: &Thread) -> (Attributes, i32, i64) {
    // SAFETY: The attributes are as long as they are said to be.
    thread.run(|_| unsafe {
        let (mut all, size) = (Attributes::default(), size_of::<Attributes>());
        check(libc::syscall(libc::SYS_sched_getattr, 0, &raw mut all, size, 0)).unwrap();
        let slack = libc::syscall(libc::SYS_prctl, libc::PR_GET_TIMERSLACK, 0, 0, 0, 0);
        (all, libc::getpriority(libc::PRIO_PROCESS, 0), slack)
    })
}

/// Gives the thread `own`, and a value of its own for every other setting.
pub fn customize(thread: &Thread, own: Priority, resets_on_fork: bool) {
    const SLACK: u64 = 5_000_000_000;
    const UTIL_CLAMPS: u64 = 0x60;
    let (policy, value) = own.parts();
    let is_real_time = matches!(own, Fifo(_) | RoundRobin(_));
    let (level, nice) = if is_real_time { (value as u32, 3) } else { (0, value) };
    let (size, flags) = (size_of::<Attributes>() as u32, u64::from(resets_on_fork));
    let fair = Attributes { size, flags, nice, slice: 7_000_000, ..Attributes::default() };
    // SAFETY: The attributes are as long as they are said to be.
    thread.run(move |_| unsafe {
        let set = |all: Attributes| check(libc::syscall(libc::SYS_sched_setattr, 0, &all, 0));
        // Not every kernel has the clamps.
        let clamped = Attributes { flags: flags | UTIL_CLAMPS, clamps: [100, 900], ..fair };
        set(clamped).or_else(|_| set(fair)).unwrap();
        check(libc::prctl(libc::PR_SET_TIMERSLACK, SLACK)).unwrap();
        set(Attributes { policy: policy as u32, level, ..fair }).unwrap();
    });
}

/// A manager that opened the device at priority `default`.
pub fn server_at(default: Priority, node_flags: u32) -> Process {
    default.give_to(0);
    let server = process();
    Normal(0).give_to(0);
    make_manager(server, node_flags)
}

pub fn unprivileged_server(nice_limit: u64, real_time_limit: u64) -> Process {
    let server = server_at(Normal(0), NO_MINIMUM.as_minimum() | NODE_INHERIT_RT);
    set_limit(&server, libc::RLIMIT_NICE, nice_limit);
    set_limit(&server, libc::RLIMIT_RTPRIO, real_time_limit);
    set_euid(&server, 1000);
    server
}
