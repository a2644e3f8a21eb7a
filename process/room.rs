// SPDX-License-Identifier: GPL-2.0

//! Growing and shrinking a process's tables, and who pays for them.
//!
//! A process pays for its own, up to the size of its mapping. Beyond that the caller pays, in
//! whichever process: nobody can run up a bill for another by calling it.

use super::{Locked, Process, State};
use crate::{
    sys::{heap::NoMemory, wait},
    table::Grow,
};

/// What room is made for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose<'a> {
    /// Something that a thread of the process does by its own choice.
    Own,
    /// A call that another process sends to it.
    Call,
    /// What another process sends, but it is this one that asked for it or decides to keep it.
    Keeping,
    /// Its reply to this caller.
    ReplyTo(&'a Process),
}

impl Locked<'_> {
    /// Grows a table in which fewer than `count` more entries fit. It then returns true, and all
    /// room must be made again.
    #[inline]
    pub(crate) fn make_room<T: Grow>(
        &mut self,
        purpose: Purpose<'_>,
        table: fn(&mut State) -> &mut T,
        count: usize,
    ) -> Result<bool, NoMemory> {
        if table(self).lacks(count) {
            return self.grow(purpose, table).map(|()| true);
        }
        Ok(false)
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn grow<T: Grow>(
        &mut self,
        purpose: Purpose<'_>,
        table: fn(&mut State) -> &mut T,
    ) -> Result<(), NoMemory> {
        let is_small = self.table_bytes() < self.buffers.size() as usize;
        let payer = match purpose {
            Purpose::Call if is_small => Some(&self.process.account),
            Purpose::Keeping => Some(&self.process.account),
            // By not acknowledging, it could keep nodes that its caller has let go of.
            Purpose::ReplyTo(caller) if !is_small && !self.nodes.owes_many_acknowledgements() => {
                Some(&caller.account)
            }
            Purpose::Own | Purpose::Call | Purpose::ReplyTo(_) => None,
        };
        let shortage = table(self).shortage();
        let mut supply = self.unlocked(|| match payer {
            Some(account) => account.charge(|| T::supply(shortage)),
            None => T::supply(shortage),
        })?;
        table(self).grow(&mut supply);
        self.has_large_table |= table(self).is_large();
        self.unlocked(|| drop(supply));
        Ok(())
    }

    /// Frees what the tables no longer need. It drops the lock for that: after a long run of frees,
    /// one more can have the page allocator merge thousands of pages.
    #[inline]
    pub(crate) fn shrink_tables(&mut self) {
        if self.has_large_table {
            self.shrink_each_table();
        }
    }

    #[cold]
    #[inline(never)]
    fn shrink_each_table(&mut self) {
        self.shrink(|state| state.works.room());
        self.shrink_threads();
        self.shrink_calls();
        self.shrink_buffers();
        self.shrink_nodes();
        self.shrink_handles();
        self.shrink_notices();
    }

    #[inline]
    pub(crate) fn shrink<T: Grow>(&mut self, table: fn(&mut State) -> &mut T) {
        if table(self).has_surplus() {
            self.free_surplus(table);
        }
    }

    #[cold]
    #[inline(never)]
    fn free_surplus<T: Grow>(&mut self, table: fn(&mut State) -> &mut T) {
        while let Some(surplus) = table(self).shrink() {
            self.unlocked(|| {
                drop(surplus);
                wait::cond_resched();
            });
        }
    }
}

impl State {
    fn table_bytes(&self) -> usize {
        let objects = self.nodes.bytes() + self.handles.bytes();
        objects + self.works.bytes() + self.buffers.bytes() + self.calls.incoming().bytes()
    }
}
