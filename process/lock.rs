// SPDX-License-Identifier: GPL-2.0

//! A process's lock, and every way in which it is dropped for a while.
//!
//! One spinlock guards a process's [`Inner`]. No thread holds the locks of two processes, and
//! nothing sleeps, allocates or touches user memory under one.
//!
//! A call site shows whether the lock may be dropped:
//!
//! - `guard.method()` is a method of [`Inner`], which cannot drop the lock. The only exceptions are
//!   the methods of [`Guard`] in this file.
//! - `function(guard, ..)` may drop it. Whatever the caller knew of the process may then have
//!   changed, and ids may be stale.

use core::{
    convert::Infallible,
    mem,
    ops::{Deref, DerefMut},
};

use super::{Inner, Process};
use crate::{
    collections::{GrowRequest, Id, Reservation, Slab},
    sys::{
        check,
        heap::NoMemory,
        memcg,
        prelude::*,
        sync::CondVarTimeoutResult,
        task::Task,
        wait::{self, WakeKind},
        waking_guard::{Waker, WakingGuard},
    },
    thread::ThreadId,
};

/// A long loop keeps the lock for this many turns.
const TURNS_PER_HOLD: u32 = 16;

/// A checked build warns of a hold in which tables are looked into more often than this.
const MAX_STEPS_PER_HOLD: u32 = 8192;

/// A checked build does not verify a process with more objects, which would take too long.
const MAX_VERIFIED_OBJECTS: usize = 4096;

/// A process whose lock is held.
pub(crate) struct Guard<'a> {
    pub(crate) process: &'a Arc<Process>,
    inner: WakingGuard<'a, Inner, Process>,
    turns: u32,
}

/// The wake-ups that are due once the lock is dropped.
#[derive(Default)]
pub(crate) struct Wakeups {
    task: Option<(ARef<Task>, WakeKind)>,
    polling_thread: Option<ThreadId>,
    pollers: bool,
    freeze_wait: bool,
    /// One of the other fields is set.
    are_due: bool,
}

/// Names the memory cgroup that pays if a table of the locked process has to grow.
#[derive(Clone, Copy)]
pub(crate) enum ChargeTo {
    /// The current task pays, because it acts by its own choice.
    Current,
    /// The locked process pays, because it decides how long it keeps the object.
    Owner,
    /// The objects of several clients share the table. Each stands for memory that is charged: a
    /// buffer or a call for bytes of the mapping, and a node for a ref.
    Nobody,
}

impl Process {
    #[inline]
    pub(crate) fn lock(self: &Arc<Self>) -> Guard<'_> {
        let inner = WakingGuard::lock(&self.inner, &**self);
        check::take_steps();
        Guard {
            process: self,
            inner,
            turns: 0,
        }
    }
}

impl Guard<'_> {
    /// Runs `action` with the lock dropped.
    #[inline(always)]
    pub(crate) fn unlocked<R>(&mut self, action: impl FnOnce() -> R) -> R {
        let result = self.inner.unlocked(action);
        check::take_steps();
        result
    }

    /// Drops the lock, and sleeps until a wake-up, a signal or the `deadline`.
    #[inline]
    pub(crate) fn sleep(&mut self, deadline: Option<u64>) {
        self.inner.sleep(deadline);
        check::take_steps();
    }

    /// Drops the lock, and sleeps on the process's `freeze_wait`.
    pub(super) fn sleep_on_freeze_wait(&mut self, jiffies: usize) -> CondVarTimeoutResult {
        let queue = &self.process.freeze_wait;
        let result = queue.wait_interruptible_timeout(self.inner.wake_now(), jiffies);
        check::take_steps();
        result
    }

    /// Now and then drops the lock, and lets other tasks run.
    ///
    /// Every loop that userspace can make long calls this in each turn.
    #[inline]
    pub(crate) fn cond_resched_lock(&mut self) {
        self.turns += 1;
        if self.turns == TURNS_PER_HOLD {
            self.resched();
        }
    }

    #[cold]
    fn resched(&mut self) {
        self.turns = 0;
        self.unlocked(wait::cond_resched);
    }

    /// Reserves a slot in `slab`, and drops the lock if that has to grow.
    ///
    /// The results borrow the guard, so the slot is still free when it is used.
    #[inline]
    pub(crate) fn reserve<T: Default>(
        &mut self,
        charge_to: ChargeTo,
        slab: fn(&mut Inner) -> &mut Slab<T>,
    ) -> Result<(&mut Inner, Reservation<'_, T>), NoMemory> {
        self.reserve_with(charge_to, slab, Slab::reserve)
    }

    /// Does what [`Self::reserve`] does, but lets `choose` find the slot.
    #[inline]
    pub(crate) fn reserve_with<'g, T: Default>(
        &'g mut self,
        charge_to: ChargeTo,
        slab: fn(&mut Inner) -> &mut Slab<T>,
        choose: impl Fn(&mut Slab<T>) -> Result<Reservation<'g, T>, GrowRequest>,
    ) -> Result<(&'g mut Inner, Reservation<'g, T>), NoMemory> {
        loop {
            match choose(slab(self)) {
                Ok(slot) => return Ok((self, slot)),
                Err(request) => self.grow(charge_to, slab, request)?,
            }
        }
    }

    /// Does what [`Self::reserve`] does, for a slot in each of two slabs.
    #[inline]
    pub(crate) fn reserve_two<A: Default, B: Default>(
        &mut self,
        charge_to: ChargeTo,
        first: fn(&mut Inner) -> &mut Slab<A>,
        second: fn(&mut Inner) -> &mut Slab<B>,
    ) -> Result<(&mut Inner, TwoSlots<'_, A, B>), NoMemory> {
        loop {
            match (first(self).reserve(), second(self).reserve()) {
                (Ok(a), Ok(b)) => return Ok((self, (a, b))),
                (Err(request), _) => self.grow(charge_to, first, request)?,
                (_, Err(request)) => self.grow(charge_to, second, request)?,
            }
        }
    }

    #[cold]
    fn grow<T: Default>(
        &mut self,
        charge_to: ChargeTo,
        slab: fn(&mut Inner) -> &mut Slab<T>,
        request: GrowRequest,
    ) -> Result<(), NoMemory> {
        let owners_pages = self.buffers.pages().cloned();
        let prealloc = self.unlocked(|| match (charge_to, owners_pages) {
            (ChargeTo::Current, _) => request.allocate(),
            (ChargeTo::Owner, Some(pages)) => pages.memcg().charge(|| request.allocate()),
            _ => memcg::uncharged(|| request.allocate()),
        })?;
        slab(self).grow(prealloc);
        Ok(())
    }
}

type TwoSlots<'lock, A, B> = (Reservation<'lock, A>, Reservation<'lock, B>);

impl Deref for Guard<'_> {
    type Target = Inner;

    fn deref(&self) -> &Inner {
        &self.inner
    }
}

impl DerefMut for Guard<'_> {
    fn deref_mut(&mut self) -> &mut Inner {
        &mut self.inner
    }
}

/// Visits each object that `after` steps to, and drops the lock now and then.
pub(crate) fn for_each<'a, T>(
    guard: &mut Guard<'a>,
    after: impl Fn(&Inner, Option<Id<T>>) -> Option<Id<T>>,
    mut visit: impl FnMut(&mut Guard<'a>, Id<T>),
) {
    let Ok(()) = try_for_each(guard, after, |guard, id| {
        visit(guard, id);
        Ok::<(), Infallible>(())
    });
}

/// Does what [`for_each`] does, up to the first error.
pub(crate) fn try_for_each<'a, T, E>(
    guard: &mut Guard<'a>,
    after: impl Fn(&Inner, Option<Id<T>>) -> Option<Id<T>>,
    mut visit: impl FnMut(&mut Guard<'a>, Id<T>) -> Result<(), E>,
) -> Result<(), E> {
    let mut previous = None;
    while let Some(id) = after(guard, previous) {
        visit(guard, id)?;
        previous = Some(id);
        guard.cond_resched_lock();
    }
    Ok(())
}

impl Wakeups {
    /// Wakes a thread that sleeps in [`Guard::sleep`].
    pub(crate) fn add_task(&mut self, task: &ARef<Task>, kind: WakeKind) {
        self.are_due = true;
        // A hold seldom wakes two threads, so the earlier one is simply woken now.
        if let Some((earlier, kind)) = self.task.replace((task.clone(), kind)) {
            wait::wake(&earlier, kind);
        }
    }

    /// Wakes a thread that may sleep in `poll`.
    pub(crate) fn add_polling_thread(&mut self, thread: ThreadId) {
        self.are_due = true;
        // A hold seldom wakes two threads, and every poller is also on the process's wait queue.
        let earlier = self.polling_thread.replace(thread);
        self.pollers |= earlier.is_some_and(|earlier| earlier != thread);
    }

    /// Wakes all threads that sleep in `poll`.
    pub(crate) fn add_pollers(&mut self) {
        self.are_due = true;
        self.pollers = true;
    }

    pub(super) fn add_freeze_wait(&mut self) {
        self.are_due = true;
        self.freeze_wait = true;
    }
}

impl Waker<Inner> for Process {
    type Wakeups = Wakeups;

    /// A checked build also checks the hold and the tables here.
    #[inline]
    fn before_unlock(inner: &mut Inner) -> bool {
        if cfg!(debug_assertions) {
            inner.check_hold();
        }
        inner.wakeups.are_due
    }

    #[inline]
    fn take_wakeups(inner: &mut Inner) -> Wakeups {
        mem::take(&mut inner.wakeups)
    }

    #[inline]
    fn wake(&self, wakeups: Wakeups) {
        if let Some((task, kind)) = wakeups.task {
            wait::wake(&task, kind);
        }
        if wakeups.pollers {
            self.pollers.notify();
        } else if let Some(thread) = wakeups.polling_thread {
            self.pollers.notify_thread(thread.index());
        }
        if wakeups.freeze_wait {
            self.freeze_wait.notify_all();
        }
    }
}

impl Inner {
    /// Warns of a long hold. Also verifies a process with *n* objects at every *n*th unlock, so that
    /// the cost stays level.
    fn check_hold(&mut self) {
        let steps = check::take_steps();
        if steps > MAX_STEPS_PER_HOLD {
            check::warn(format_args!(
                "{steps} steps in one hold of a process's lock"
            ));
        }
        let unlocks = self.unverified_unlocks;
        self.unverified_unlocks = unlocks.saturating_add(check::STEPS_PER_UNLOCK);
        if self.object_count() <= MAX_VERIFIED_OBJECTS.min(self.unverified_unlocks as usize) {
            self.unverified_unlocks = 0;
            if let Err(invariant) = self.verify() {
                check::warn(format_args!("it does not hold that {invariant}"));
            }
        }
    }
}
