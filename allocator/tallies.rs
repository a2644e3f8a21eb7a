// SPDX-License-Identifier: GPL-2.0

//! How much of a mapping each sender holds.

use core::{
    iter,
    ops::{Index, IndexMut},
};

use crate::{
    defs::{names::ShortName, Pid},
    sys::heap::NoMemory,
    table::{Grow, Id, Tree},
};

#[derive(Default)]
pub(super) struct Tallies {
    by_pid: Tree<Pid, Sender, 1>,
    /// The latest sender's is kept even while it is empty, because that sender tends to come back.
    latest: Option<(Id<Sender>, Pid)>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Sender {
    /// Kept here because its buffers can outlive it.
    pub(crate) name: ShortName<16>,
    pub(crate) held: Tally,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) all: Usage,
    pub(crate) oneway: Usage,
}

impl Tally {
    #[inline]
    pub(super) fn add(&mut self, bytes: u32, is_oneway: bool) {
        self.all.add(bytes);
        if is_oneway {
            self.oneway.add(bytes);
        }
    }

    #[inline]
    pub(super) fn subtract(&mut self, bytes: u32, is_oneway: bool) {
        self.all.subtract(bytes);
        if is_oneway {
            self.oneway.subtract(bytes);
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) bytes: u32,
    pub(crate) buffers: u32,
}

// A mapping is far too small for these to wrap.
impl Usage {
    fn add(&mut self, bytes: u32) {
        self.bytes = self.bytes.wrapping_add(bytes);
        self.buffers = self.buffers.wrapping_add(1);
    }

    fn subtract(&mut self, bytes: u32) {
        self.bytes = self.bytes.wrapping_sub(bytes);
        self.buffers = self.buffers.wrapping_sub(1);
    }
}

impl Tallies {
    pub(super) fn room(&mut self) -> &mut impl Grow {
        self.by_pid.room()
    }

    pub(super) fn bytes(&self) -> usize {
        self.by_pid.bytes()
    }

    /// False if it can have the slot of the latest sender.
    #[inline]
    pub(super) fn needs_room_for(&self, sender: Pid) -> bool {
        self.latest
            .is_none_or(|(id, pid)| pid != sender && self[id].held.all.buffers != 0)
    }

    /// The sender's tally, which is made if there is none.
    #[inline]
    pub(super) fn of(
        &mut self,
        sender: Pid,
        name: impl FnOnce() -> ShortName<16>,
    ) -> Result<Id<Sender>, NoMemory> {
        match self.latest {
            Some((latest, pid)) if pid == sender => Ok(latest),
            _ => self.turn_to(sender, name()),
        }
    }

    fn turn_to(&mut self, sender: Pid, name: ShortName<16>) -> Result<Id<Sender>, NoMemory> {
        if let Some((earlier, _)) = self.latest.take() {
            self.forget_if_empty(earlier);
        }
        let tally = self.by_pid.locate(sender).or_else(|vacancy| {
            let tally = self.by_pid.fill(vacancy, false)?;
            self[tally].name = name;
            Ok::<_, NoMemory>(tally)
        })?;
        self.latest = Some((tally, sender));
        Ok(tally)
    }

    #[inline(always)]
    pub(super) fn forget_if_empty(&mut self, tally: Id<Sender>) {
        let is_latest = self.latest.is_some_and(|(latest, _)| latest == tally);
        if !is_latest && self[tally].held.all.buffers == 0 {
            self.by_pid.vacate(tally);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Pid, Sender)> + '_ {
        iter::successors(self.by_pid.first_from(Pid::MIN), |&id| self.by_pid.next(id))
            .map(|id| (self.by_pid.key(id), self[id]))
    }
}

impl Index<Id<Sender>> for Tallies {
    type Output = Sender;

    #[inline]
    fn index(&self, id: Id<Sender>) -> &Sender {
        &self.by_pid[id]
    }
}

impl IndexMut<Id<Sender>> for Tallies {
    #[inline]
    fn index_mut(&mut self, id: Id<Sender>) -> &mut Sender {
        &mut self.by_pid[id]
    }
}
