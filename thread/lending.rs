// SPDX-License-Identifier: GPL-2.0

//! Running a thread at the priority of the call that it handles.
//!
//! Changing a policy may sleep, so it takes two steps. The priority is chosen under the lock, and
//! from then on counts as the thread's. It is then settled, without the lock, by a sender or by
//! the thread itself.
//!
//! Only undoing the driver's own change needs no permission. All else is held to the thread's limits.

use super::{key, Current, IncomingId, Thread, ThreadId};
use crate::{
    defs::{
        priority::{Own, Priority, Rlimits},
        Pid,
    },
    process::{Locked, Process},
    sys::{
        prelude::*,
        sched,
        task::{self, Task},
        trace,
    },
};

#[derive(Clone, Copy, Default)]
pub(super) struct Loan {
    /// Goes up with each choice, so that a settler can tell that it was overtaken.
    serial: u16,
    /// The latest choice, and what it would have been without the thread's limits.
    chosen: Priority,
    desired: Priority,
    /// The depth of the thread's stack below the call that began the loan.
    began_at: u16,
    own: Own,
    /// The thread's own, which another policy hides.
    resets_on_fork: bool,
    timer_slack: u64,
    settlers: u8,
    status: Status,
}

#[derive(Clone, Copy, Default, PartialEq)]
#[repr(align(2))] // so that testing both is one instruction
struct Status {
    /// The scheduler may not have the latest choice.
    is_unsettled: bool,
    /// The thread has a priority that it is to give back.
    is_running: bool,
}

#[inline]
fn priority_of(task: &Task) -> Priority {
    let (policy, rank) = sched::priority(task);
    Priority::ranked(policy, rank)
}

/// The priority at which the threads of a process wait, if `opener` has opened the device.
pub(crate) fn default_for(opener: &Task) -> Priority {
    Some(priority_of(opener))
        .filter(|priority| priority.is_restorable())
        .unwrap_or_default()
}

#[inline]
fn limits_of(task: &Task) -> Rlimits {
    let (real_time, nice) = sched::limits(task);
    Rlimits { real_time, nice }
}

impl Loan {
    /// Takes note of what others have changed. Returns whether the task's priority may be changed.
    #[inline(always)]
    fn catch_up(&mut self, task: &Task) -> bool {
        if self.status.is_unsettled {
            return true;
        }
        let now = priority_of(task);
        // Real time hides a change of the nice value.
        if (now != self.chosen || now.is_real_time()) && !self.follow(now, sched::nice(task)) {
            return false;
        }
        if now.policy() == self.own.priority.policy() {
            self.resets_on_fork = sched::resets_on_fork(task);
        }
        if !now.is_real_time() {
            self.timer_slack = sched::timer_slack(task);
        }
        true
    }

    /// Returns false if the priority is one that could not be given back.
    #[cold]
    fn follow(&mut self, now: Priority, nice: i8) -> bool {
        if !now.is_restorable() {
            return false;
        }
        self.own.follow(self.chosen, now, nice);
        if now != self.chosen {
            self.chosen = now;
            self.status.is_running &= now != self.own.priority;
        }
        true
    }

    #[inline]
    fn choose(&mut self, chosen: Priority, desired: Priority) {
        (self.chosen, self.desired) = (chosen, desired);
        self.status.is_unsettled = true;
        self.serial = self.serial.wrapping_add(1);
    }

    #[inline]
    fn is_only_nice(&self, new: Priority) -> bool {
        !self.status.is_unsettled && new.policy() == self.chosen.policy() && !new.is_real_time()
    }

    /// Has the scheduler follow the choice. May sleep.
    #[inline]
    fn apply(&self, task: &Task) {
        let (old, new) = (priority_of(task), self.chosen);
        let nice = self.own.nice_at(new);
        // So that no child inherits a policy that is only lent.
        let resets_on_fork = self.resets_on_fork || new.policy() != self.own.priority.policy();
        if old != new {
            self.trace(task, old);
        }
        if old.policy() != new.policy()
            || new.is_real_time()
            || sched::resets_on_fork(task) != resets_on_fork
        {
            self.change_policy(task, old, nice, resets_on_fork);
        }
        sched::set_nice(task, nice);
    }

    #[cold]
    fn change_policy(&self, task: &Task, old: Priority, nice: i8, resets_on_fork: bool) {
        let new = self.chosen;
        let level = if new.is_real_time() { new.level() } else { 0 };
        if sched::set_policy(task, new.policy(), level as u32, nice, resets_on_fork).is_err() {
            let tid = task.pid();
            debug!(
                PriorityCap,
                "the scheduler refused thread {tid} the priority {new}"
            );
        } else if old.is_real_time() && !new.is_real_time() && self.timer_slack != 0 {
            sched::set_timer_slack(task, self.timer_slack);
        }
    }

    #[inline]
    fn trace(&self, task: &Task, old: Priority) {
        let [old, new, desired] = [old, self.chosen, self.desired].map(|one| one.rank().into());
        trace::binder_set_priority(task::tgid(task), task.pid(), old, new, desired);
    }

    /// For a task that is no longer a thread of the process. May sleep.
    #[cold]
    fn repay(mut self, task: &Task) {
        if self.catch_up(task) {
            self.choose(self.own.priority, self.own.priority);
            self.apply(task);
        }
    }
}

impl Thread {
    #[inline]
    pub(crate) fn priority(&self) -> Priority {
        match &self.task {
            Some(task) if !self.loan.status.is_unsettled => priority_of(task),
            _ => self.loan.chosen,
        }
    }

    /// Chooses the priority at which it is to handle a call, and returns the one that it had.
    #[inline]
    pub(super) fn borrow_priority(&mut self, priority: Priority) -> Priority {
        let before = self.priority();
        if priority != before {
            self.borrow(priority);
        }
        before
    }

    pub(super) fn has_loan(&self) -> bool {
        self.loan.status != Status::default()
    }

    /// Whether [`Current::settle_priority`] has anything to do.
    #[inline]
    pub(super) fn is_unsettled(&self) -> bool {
        self.loan.status.is_unsettled
    }

    /// Whether it has this priority, and not on loan.
    #[inline]
    pub(super) fn rests_at(&self, priority: Priority) -> bool {
        self.loan.status == Status::default() && self.priority() == priority
    }

    /// `priority` is what it had before a call that is now off its stack.
    #[inline]
    pub(super) fn restore_priority(&mut self, priority: Priority) {
        if self.priority() != priority {
            self.go_back(priority, self.depth);
        }
    }

    #[cold]
    pub(super) fn return_to_default(&mut self, process: &Process) {
        if !self.rests_at(process.default_priority) {
            self.go_back(process.default_priority, 0);
        }
    }

    /// Ends a thread that is out of its process, and any loan that it still has. May sleep.
    pub(super) fn repay(self) {
        match &self.task {
            Some(task) if self.has_loan() => self.loan.repay(task),
            _ => {}
        }
    }

    #[inline(never)]
    fn borrow(&mut self, desired: Priority) {
        let (is_waiting, loan) = (self.is_waiting(), &mut self.loan);
        let Some(task) = self.task.as_deref().filter(|task| loan.catch_up(task)) else {
            return;
        };
        let mut allowed = desired.capped(loan.own.priority, limits_of(task));
        if allowed != Some(desired) {
            if sched::is_unlimited(task) {
                allowed = Some(desired);
            } else {
                log_cap(self.tid, desired);
            }
        }
        let Some(allowed) = allowed.filter(|&it| it != loan.chosen && it.is_restorable()) else {
            return;
        };
        // Another loan is likely, and to lend to a runnable thread costs as much as to wake it.
        self.giving_way.leave_one_out();
        if !loan.status.is_running {
            (loan.status.is_running, loan.began_at) = (true, self.depth);
        }
        if is_waiting && loan.is_only_nice(allowed) {
            // That neither sleeps nor takes long, which saves a round of the lock.
            let old = loan.chosen;
            (loan.chosen, loan.desired) = (allowed, desired);
            loan.trace(task, old);
            return sched::set_nice(task, allowed.level() as i8);
        }
        loan.choose(allowed, desired);
    }

    /// To `desired`, as far as the thread has a right to it. `depth` is that of the calls that go on.
    #[inline(never)]
    fn go_back(&mut self, desired: Priority, depth: u16) {
        let loan = &mut self.loan;
        let Some(task) = self.task.as_deref().filter(|task| loan.catch_up(task)) else {
            return;
        };
        if !desired.is_restorable() {
            return;
        }
        let (own, mut allowed) = (loan.own.priority, desired);
        if desired != own {
            allowed = desired.approached_from(own, limits_of(task));
            if allowed != desired && sched::is_unlimited(task) {
                allowed = desired;
            } else if allowed != desired {
                log_cap(self.tid, desired);
            }
        }
        let ends = loan.status.is_running && depth <= loan.began_at;
        loan.status.is_running &= !ends;
        if !loan.status.is_running {
            loan.own.adopt(allowed);
        }
        if allowed != loan.chosen || ends {
            loan.choose(allowed, desired);
        }
    }
}

#[cold]
fn log_cap(tid: Pid, desired: Priority) {
    debug!(
        PriorityCap,
        "the limits of thread {tid} do not allow {desired}"
    );
}

impl Locked<'_> {
    /// Has the scheduler follow the latest choice for another thread. Returns it if it is still there.
    #[inline(never)]
    pub(crate) fn settle_priority_of(&mut self, thread: ThreadId) -> Option<ThreadId> {
        let task = self.threads[thread].task.clone()?;
        self.settle_task(thread, &task, |process| process.threads.find(key(&task)))
    }

    /// `find` looks for the thread after the lock was dropped.
    #[inline]
    fn settle_task(
        &mut self,
        mut thread: ThreadId,
        task: &Task,
        find: impl Fn(&Self) -> Option<ThreadId>,
    ) -> Option<ThreadId> {
        let loan = &mut self.threads.table[thread].loan;
        loan.settlers = loan.settlers.saturating_add(1);
        let mut applied = *loan;
        loop {
            self.unlocked(|| applied.apply(task));
            let Some(found) = find(self) else {
                // It has left, perhaps before this came through.
                self.unlocked(|| applied.repay(task));
                return None;
            };
            thread = found;
            let loan = &mut self.threads.table[thread].loan;
            // If there is a newer choice, this may just have undone it.
            if loan.serial == applied.serial || !loan.status.is_unsettled {
                loan.settlers = loan.settlers.saturating_sub(1);
                loan.status.is_unsettled = loan.settlers != 0;
                return Some(thread);
            }
            applied = *loan;
        }
    }
}

impl Current<'_> {
    /// Has the scheduler follow the latest choice.
    #[inline]
    pub(crate) fn settle_priority(&mut self) {
        if self.thread().is_unsettled() {
            self.settle();
        }
    }

    #[inline(never)]
    fn settle(&mut self) {
        let me = self.me;
        self.settle_task(me, current!(), |_| Some(me));
    }

    /// The thread will not handle this call after all.
    pub(crate) fn end_loan(&mut self, call: IncomingId) {
        let before = self.calls.incoming()[call].restore;
        self.thread().restore_priority(before);
        self.settle_priority();
    }
}
