// SPDX-License-Identifier: GPL-2.0

//! A process's lock, and the two types that say what a function may do with it.

use core::{
    convert::Infallible,
    ops::{Deref, DerefMut},
};

use super::{Process, State};
use crate::{
    sys::{
        prelude::*,
        sync::{CondVar, CondVarTimeoutResult, SpinLockGuard},
        wait,
    },
    table::Id,
};

/// A process whose lock is held, and stays held: this type has no way to drop it.
pub(crate) struct Held<'a> {
    pub(crate) process: &'a Arc<Process>,
    guard: SpinLockGuard<'a, State>,
}

/// A process whose lock is held, with the right to drop it for a while.
///
/// So a function that takes `&mut Locked` may sleep, and whatever its caller knew of the state may
/// have changed when it returns.
pub(crate) struct Locked<'a> {
    held: Held<'a>,
    steps: u32,
}

/// How many turns of a long loop keep the lock.
const STEPS_PER_HOLD: u32 = 16;

impl Process {
    /// No thread ever holds the locks of two processes.
    #[inline]
    pub(crate) fn lock(self: &Arc<Self>) -> Locked<'_> {
        Locked {
            held: Held {
                process: self,
                guard: self.state.lock(),
            },
            steps: 0,
        }
    }
}

impl Locked<'_> {
    #[inline]
    pub(crate) fn unlocked<R>(&mut self, action: impl FnOnce() -> R) -> R {
        self.check();
        wait::unlocked(&mut self.held.guard, action)
    }

    /// Until the current thread is woken.
    #[inline]
    pub(crate) fn sleep(&mut self, jiffies: Option<usize>) {
        self.check();
        wait::sleep(&mut self.held.guard, jiffies);
    }

    pub(super) fn wait_for(&mut self, event: &CondVar, jiffies: usize) -> CondVarTimeoutResult {
        self.check();
        event.wait_interruptible_timeout(&mut self.held.guard, jiffies)
    }

    /// For each turn of a loop that userspace can make long.
    #[inline]
    pub(crate) fn pace(&mut self) {
        // Reaching the shelves of a large table makes a turn about twice as long.
        self.steps = self.steps.wrapping_add(1 + u32::from(self.has_large_table));
        if self.steps >= STEPS_PER_HOLD {
            self.steps = 0;
            self.pause();
        }
    }

    /// Lets others have the lock and the CPU.
    #[inline]
    fn pause(&mut self) {
        let (process, may_shrink) = (self.process, self.has_large_table);
        self.unlocked(|| {
            wait::cond_resched();
            // A hold of its own lets the caller's loop keep `self` in registers.
            if may_shrink {
                process.lock().shrink_tables();
            }
        });
    }

    /// Visits each entry that `after` steps to.
    #[inline]
    pub(crate) fn for_each<T>(
        &mut self,
        after: impl Fn(&State, Option<Id<T>>) -> Option<Id<T>>,
        mut visit: impl FnMut(&mut Self, Id<T>),
    ) {
        let Ok(()) = self.try_for_each(after, |process, id| {
            visit(process, id);
            Ok::<(), Infallible>(())
        });
    }

    /// Like [`Self::for_each`], up to the first error.
    #[inline]
    pub(crate) fn try_for_each<T, E>(
        &mut self,
        after: impl Fn(&State, Option<Id<T>>) -> Option<Id<T>>,
        mut visit: impl FnMut(&mut Self, Id<T>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut last = None;
        while let Some(id) = after(self, last) {
            visit(self, id)?;
            last = Some(id);
            self.pace();
        }
        Ok(())
    }
}

#[cfg(debug_assertions)]
impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.check();
    }
}

impl<'a> Deref for Locked<'a> {
    type Target = Held<'a>;

    fn deref(&self) -> &Held<'a> {
        &self.held
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.held
    }
}

impl Deref for Held<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.guard
    }
}

impl DerefMut for Held<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.guard
    }
}

impl Held<'_> {
    /// For borrowing several parts at once.
    pub(crate) fn state(&mut self) -> &mut State {
        self
    }
}
