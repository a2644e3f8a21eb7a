// SPDX-License-Identifier: GPL-2.0

//! How much of a mapping each sender holds.

use core::{
    iter,
    ops::{Index, IndexMut},
};

use crate::{
    defs::Pid,
    sys::heap::NoMemory,
    table::{Grow, Id, Tree},
};

#[derive(Default)]
pub(super) struct Tallies {
    by_pid: Tree<Pid, Tally, 2>,
    /// The latest sender's is kept even while it is empty, because that sender tends to come back.
    latest: Option<Id<Tally>>,
}

/// What one sender holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) all: Usage,
    pub(crate) oneway: Usage,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) bytes: u32,
    pub(crate) buffers: u32,
}

// A mapping is far too small for these to wrap.
impl Usage {
    pub(super) fn add(&mut self, bytes: u32) {
        self.bytes = self.bytes.wrapping_add(bytes);
        self.buffers = self.buffers.wrapping_add(1);
    }

    pub(super) fn subtract(&mut self, bytes: u32) {
        self.bytes = self.bytes.wrapping_sub(bytes);
        self.buffers = self.buffers.wrapping_sub(1);
    }
}

impl Tallies {
    pub(super) fn room(&mut self) -> &mut impl Grow {
        self.by_pid.room()
    }

    /// The sender's tally, which is made if there is none.
    #[inline(always)]
    pub(super) fn of(&mut self, sender: Pid) -> Result<Id<Tally>, NoMemory> {
        match self.latest {
            Some(latest) if self.by_pid.key(latest) == sender => Ok(latest),
            _ => self.turn_to(sender),
        }
    }

    fn turn_to(&mut self, sender: Pid) -> Result<Id<Tally>, NoMemory> {
        if let Some(earlier) = self.latest.take() {
            self.forget_if_empty(earlier);
        }
        let known = self.by_pid.locate(sender);
        let tally = known.or_else(|vacancy| self.by_pid.fill(vacancy, false))?;
        self.latest = Some(tally);
        Ok(tally)
    }

    #[inline(always)]
    pub(super) fn forget_if_empty(&mut self, tally: Id<Tally>) {
        if self.latest != Some(tally) && self[tally].all.buffers == 0 {
            self.by_pid.remove(tally);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Pid, Tally)> + '_ {
        iter::successors(self.by_pid.first_from(Pid::MIN), |&id| self.by_pid.next(id))
            .map(|id| (self.by_pid.key(id), self[id]))
    }
}

impl Index<Id<Tally>> for Tallies {
    type Output = Tally;

    #[inline(always)]
    fn index(&self, id: Id<Tally>) -> &Tally {
        &self.by_pid[id]
    }
}

impl IndexMut<Id<Tally>> for Tallies {
    #[inline(always)]
    fn index_mut(&mut self, id: Id<Tally>) -> &mut Tally {
        &mut self.by_pid[id]
    }
}
