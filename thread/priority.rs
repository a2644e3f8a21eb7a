// SPDX-License-Identifier: GPL-2.0

//! Priority inheritance: running a thread at the priority of the call that it handles.
//!
//! `defs/priority.rs` says which priority a call gets. A thread *inherits* that when it is given the
//! call, and the call's record keeps the `saved_priority` that the reply *restores*.
//!
//! # Choosing and applying
//!
//! A change has two steps. The priority is *chosen* under the process's lock, and from then on counts
//! as the thread's. It is then *applied*, by whoever chose it or by the thread itself. Until that is
//! done, the choice is *pending*. A thread applies a pending choice before it returns from a read, so
//! it never depends on another task for the priority at which it goes on.
//!
//! A new nice value is applied under the lock, so it cannot arrive late. Changing a task's policy may
//! sleep, so that is done with the lock dropped. Two tasks may then apply different choices at once,
//! and the older choice may reach the scheduler last. So each choice has a serial number. Whoever has
//! applied one takes the lock again, and applies the latest if the number has changed. The choice
//! stays pending until the last of them has finished.
//!
//! # Limits
//!
//! The driver never leaves a thread more urgent than it was or could make itself. So it keeps track
//! of the thread's *own* priority, which is what it would have without inheritance. Going back to
//! that needs no permission. Any other change is capped by the thread's `RLIMIT_NICE` and
//! `RLIMIT_RTPRIO`, unless it has `CAP_SYS_NICE`.

use super::{stack::IncomingId, Thread, ThreadId, Threads};
use crate::{
    defs::priority::{OwnPriority, Priority, Rlimits},
    process::Guard,
    record::log,
    sys::{
        sched,
        task::{self, Task},
        trace,
    },
};

#[derive(Clone, Copy, Default)]
pub(super) struct PriorityState {
    /// This is the latest choice.
    chosen: Priority,
    /// This is what the latest choice would have been without the thread's limits.
    desired: Priority,
    /// This goes up with each choice, and wraps.
    serial: u16,
    /// The scheduler may not have the latest choice.
    is_pending: bool,
    /// This many tasks are applying a choice.
    appliers: u8,
    /// The thread has a priority that it is to give back.
    is_inherited: bool,
    /// The thread's stack had this depth below the call from which it first inherited.
    inherited_at_depth: u16,
    own: OwnPriority,
    /// The thread's own `SCHED_RESET_ON_FORK`, which is always set under an inherited policy.
    resets_on_fork: bool,
    /// The thread's own timer slack, which a real-time policy clears.
    timer_slack: u64,
}

fn priority_of(task: &Task) -> Priority {
    let (policy, prio) = sched::priority(task);
    Priority::from_prio(policy, prio)
}

/// Returns the priority at which the threads of a process wait, if `opener` has opened the device.
pub(crate) fn default_for(opener: &Task) -> Priority {
    Some(priority_of(opener))
        .filter(|priority| priority.is_restorable())
        .unwrap_or_default()
}

fn limits_of(task: &Task) -> Rlimits {
    let (real_time, nice) = sched::limits(task);
    Rlimits { real_time, nice }
}

impl PriorityState {
    /// Returns whether the driver still has to change the thread's priority, now or later.
    pub(super) fn is_in_use(&self) -> bool {
        self.is_pending || self.is_inherited
    }

    /// Takes over the changes that others have made to the task since the driver last looked.
    ///
    /// Returns false if the task has a priority that could not be given back, and so is left alone.
    #[inline]
    fn refresh(&mut self, task: &Task) -> bool {
        if self.is_pending {
            return true;
        }
        let now = priority_of(task);
        // A real-time policy hides a change of the nice value.
        if now != self.chosen || now.is_real_time() {
            if !now.is_restorable() {
                return false;
            }
            self.own.update(self.chosen, now, sched::nice(task));
            if now != self.chosen {
                self.chosen = now;
                self.is_inherited &= now != self.own.priority;
            }
        }
        if now.policy() == self.own.priority.policy() {
            self.resets_on_fork = sched::resets_on_fork(task);
        }
        if !now.is_real_time() {
            self.timer_slack = sched::timer_slack(task);
        }
        true
    }

    fn choose(&mut self, chosen: Priority, desired: Priority) {
        self.chosen = chosen;
        self.desired = desired;
        self.is_pending = true;
        self.serial = self.serial.wrapping_add(1);
    }

    /// Returns whether the thread is to have `SCHED_RESET_ON_FORK` under the latest choice.
    fn chosen_resets_on_fork(&self) -> bool {
        // No child may keep a policy that its parent has only inherited.
        self.resets_on_fork || self.chosen.policy() != self.own.priority.policy()
    }

    /// Returns whether the latest choice takes more than a new nice value.
    fn needs_set_policy(&self, task: &Task) -> bool {
        priority_of(task).policy() != self.chosen.policy()
            || self.chosen.is_real_time()
            || sched::resets_on_fork(task) != self.chosen_resets_on_fork()
    }

    /// Gives the latest choice to the scheduler. May sleep.
    fn apply(&self, task: &Task) {
        self.trace(task);
        if self.needs_set_policy(task) {
            self.set_policy(task);
        }
        self.set_nice(task);
    }

    fn set_nice(&self, task: &Task) {
        sched::set_nice(task, self.own.nice_at(self.chosen));
    }

    fn set_policy(&self, task: &Task) {
        let (old, new) = (priority_of(task), self.chosen);
        let level = if new.is_real_time() { new.level() } else { 0 };
        let (nice, resets_on_fork) = (self.own.nice_at(new), self.chosen_resets_on_fork());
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

    fn trace(&self, task: &Task) {
        let old = priority_of(task);
        if old != self.chosen {
            let [old, new, desired] = [old, self.chosen, self.desired].map(|it| it.prio().into());
            trace::binder_set_priority(task::tgid(task), task.pid(), old, new, desired);
        }
    }

    /// Gives a task that is no longer a thread of the process its own priority back. May sleep.
    #[cold]
    fn apply_own(mut self, task: &Task) {
        if self.refresh(task) {
            self.choose(self.own.priority, self.own.priority);
            self.apply(task);
        }
    }
}

impl Thread {
    /// Returns the thread's priority, counting a choice that is still pending.
    #[inline]
    pub(crate) fn priority(&self) -> Priority {
        match &self.task {
            Some(task) if !self.priority.is_pending => priority_of(task),
            _ => self.priority.chosen,
        }
    }

    pub(super) fn has_pending_priority(&self) -> bool {
        self.priority.is_pending
    }

    /// Returns whether the thread runs at `priority`, and has not inherited that.
    #[inline]
    pub(super) fn has_own_priority(&self, priority: Priority) -> bool {
        !self.priority.is_in_use() && self.priority() == priority
    }

    /// Chooses as much of `desired` as the thread's limits allow, for the call above `depth` others.
    ///
    /// With `only_raise`, the thread keeps its priority unless that is less urgent.
    /// `has_logged_rlimit_nice` belongs to the thread's process.
    fn inherit(
        &mut self,
        desired: Priority,
        depth: u16,
        only_raise: bool,
        has_logged_rlimit_nice: &mut bool,
    ) {
        let state = &mut self.priority;
        let Some(task) = self.task.as_deref().filter(|task| state.refresh(task)) else {
            return;
        };
        let allowed = if self.nice_capability.is_held_by(task) {
            Some(desired)
        } else {
            desired.capped(state.own.priority, limits_of(task))
        };
        if allowed != Some(desired) {
            log_cap(task, desired);
            if !desired.is_real_time() && !*has_logged_rlimit_nice {
                *has_logged_rlimit_nice =
                    log::rlimit_nice_is_too_low(task::tgid(task), desired.level());
            }
        }
        let Some(allowed) = allowed.filter(|&it| it != state.chosen && it.is_restorable()) else {
            return;
        };
        if only_raise && allowed.prio() >= state.chosen.prio() {
            return;
        }
        if !state.is_inherited || depth < state.inherited_at_depth {
            state.is_inherited = true;
            state.inherited_at_depth = depth;
        }
        state.choose(allowed, desired);
    }

    /// Chooses `saved_priority` again, for a call that is no longer on the thread's stack.
    #[inline]
    pub(super) fn restore_priority(&mut self, saved_priority: Priority) {
        if self.priority() != saved_priority {
            self.restore(saved_priority, self.stack_depth);
        }
    }

    /// Chooses `desired`, as far as the thread has a right to it. `depth` calls go on.
    fn restore(&mut self, desired: Priority, depth: u16) {
        let state = &mut self.priority;
        let Some(task) = self.task.as_deref().filter(|task| state.refresh(task)) else {
            return;
        };
        if !desired.is_restorable() {
            return;
        }
        let allowed = if self.nice_capability.is_held_by(task) {
            desired
        } else {
            desired.approached_from(state.own.priority, limits_of(task))
        };
        if allowed != desired {
            log_cap(task, desired);
        }
        let ends_inheritance = state.is_inherited && depth <= state.inherited_at_depth;
        state.is_inherited &= !ends_inheritance;
        if !state.is_inherited {
            state.own.set(allowed);
        }
        if allowed != state.chosen || ends_inheritance {
            state.choose(allowed, desired);
        }
    }
}

impl Threads {
    /// Chooses the priority at which a thread is to handle a call, and returns the one that it had.
    #[inline]
    pub(crate) fn inherit_priority(&mut self, thread: ThreadId, desired: Priority) -> Priority {
        let thread = &mut self.table[thread];
        let saved_priority = thread.priority();
        if desired != saved_priority {
            thread.inherit(
                desired,
                thread.stack_depth,
                false,
                &mut self.has_logged_rlimit_nice,
            );
        }
        saved_priority
    }

    /// Chooses `desired` for the rest of a thread's outermost call, if that is more urgent.
    pub(super) fn raise_priority(&mut self, thread: ThreadId, desired: Priority) {
        self.table[thread].inherit(desired, 0, true, &mut self.has_logged_rlimit_nice);
    }
}

#[cold]
fn log_cap(task: &Task, desired: Priority) {
    let tid = task.pid();
    debug!(
        PriorityCap,
        "the limits of thread {tid} do not allow {desired}"
    );
}

/// Applies the latest choice for a thread, if that is pending.
///
/// Returns whether the thread is still there, which the current thread always is.
#[inline]
pub(crate) fn apply(guard: &mut Guard<'_>, thread: ThreadId) -> bool {
    !guard.threads[thread].priority.is_pending || apply_pending(guard, thread)
}

fn apply_pending(guard: &mut Guard<'_>, id: ThreadId) -> bool {
    let thread = &mut guard.threads.table[id];
    let Some(task) = &thread.task else {
        return true;
    };
    if thread.priority.appliers == 0 && !thread.priority.needs_set_policy(task) {
        thread.priority.trace(task);
        thread.priority.set_nice(task);
        thread.priority.is_pending = false;
        return true;
    }
    let task = task.clone();
    thread.priority.appliers = thread.priority.appliers.saturating_add(1);
    let mut applied = thread.priority;
    loop {
        guard.unlocked(|| applied.apply(&task));
        if guard.threads.get(id).is_none() {
            // The thread has exited, and may have restored its priority before this one arrived.
            guard.unlocked(|| applied.apply_own(&task));
            return false;
        }
        let state = &mut guard.threads.table[id].priority;
        if state.serial == applied.serial {
            state.appliers = state.appliers.saturating_sub(1);
            state.is_pending = state.appliers != 0;
            return true;
        }
        applied = *state;
    }
}

/// Gives the current thread, which is about to wait for work, the process's default priority.
pub(super) fn restore_default(guard: &mut Guard<'_>, id: ThreadId) {
    let default = guard.process.default_priority;
    guard.threads.table[id].restore(default, 0);
    apply(guard, id);
}

/// Gives the current thread its priority back, for a call that it will not handle after all.
pub(crate) fn restore_for_undelivered(guard: &mut Guard<'_>, thread: ThreadId, call: IncomingId) {
    let saved_priority = guard.calls.incoming()[call].saved_priority;
    guard.threads.table[thread].restore_priority(saved_priority);
    apply(guard, thread);
}

/// Frees a thread that is out of its process, and gives its task its own priority back. May sleep.
pub(super) fn restore_after_exit(thread: Thread) {
    if let Some(task) = thread.task.filter(|_| thread.priority.is_in_use()) {
        thread.priority.apply_own(&task);
    }
}
