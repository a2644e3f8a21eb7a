// SPDX-License-Identifier: GPL-2.0

//! Any number of FIFO queues in one arena.

use core::{
    mem,
    ops::{Index, IndexMut},
};

use super::{ensure, Arena, Grow, Id, Verdict, IS_CHECKED};
use crate::sys::{self, heap::NoMemory};

/// Entries, each of which is in one queue or in none.
///
/// A queue is a ring through a head, and an entry that is in no queue is a ring by itself. So no
/// operation has to be told which queue an entry is in, and none can be told wrongly.
#[derive(Default)]
pub(crate) struct Queues<T: Default, const INLINE: usize> {
    links: Arena<Link<T>, INLINE>,
}

/// One of the queues in a [`Queues`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Queue<T>(Id<Link<T>>);

#[derive(Clone, Copy, Default)]
struct Link<T> {
    previous: Id<Link<T>>,
    next: Id<Link<T>>,
    value: T,
}

impl<T> Queue<T> {
    /// One of the queues that were made before anything else, counted from 0.
    pub(crate) const fn nth(number: u32) -> Self {
        Self(Id::at(number))
    }
}

impl<T: Copy + Default, const INLINE: usize> Queues<T, INLINE> {
    /// An entry and a queue take one slot each.
    pub(crate) fn room(&mut self) -> &mut impl Grow {
        &mut self.links
    }

    /// Entries and queues together.
    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.links.bytes()
    }

    /// The values of all entries, and a default one for each queue.
    pub(crate) fn values(&self) -> impl Iterator<Item = T> + '_ {
        self.links.ids().map(|id| self.links[id].value)
    }

    pub(crate) fn verify(&self) -> Verdict {
        self.links.verify()?;
        let is_linked = |id| self.links[self.links[id].next].previous == id;
        ensure(
            self.links.ids().all(is_linked),
            "the entries of a queue form a ring",
        )
    }

    /// Makes an entry that is in no queue yet.
    #[inline(always)]
    pub(crate) fn create(&mut self, value: T) -> Result<Id<T>, NoMemory> {
        let id = self.links.claim()?;
        self.links[id] = Link {
            previous: id,
            next: id,
            value,
        };
        Ok(id.cast())
    }

    #[inline]
    pub(crate) fn destroy(&mut self, entry: Id<T>) {
        self.dequeue(entry);
        self.links.vacate(entry.cast());
    }

    /// Like [`Self::destroy`], for an entry that is in no queue.
    #[inline]
    pub(crate) fn destroy_loose(&mut self, entry: Id<T>) {
        if IS_CHECKED && self.is_queued(entry) {
            sys::check::warn(format_args!("the entry {} is still queued", entry.index()));
        }
        self.links.vacate(entry.cast());
    }

    pub(crate) fn create_queue(&mut self) -> Result<Queue<T>, NoMemory> {
        Ok(Queue(self.create(T::default())?.cast()))
    }

    /// Entries that are still in the queue outlive it, but can no longer be reached through it.
    pub(crate) fn destroy_queue(&mut self, queue: Queue<T>) {
        self.destroy(queue.0.cast());
    }

    #[inline]
    pub(crate) fn front(&self, queue: Queue<T>) -> Option<Id<T>> {
        self.behind(queue, queue.0.cast())
    }

    /// The entry that follows `entry`, which must be in `queue`.
    #[inline]
    pub(crate) fn behind(&self, queue: Queue<T>, entry: Id<T>) -> Option<Id<T>> {
        let next = self.links[entry.cast()].next;
        (next != queue.0).then_some(next.cast())
    }

    /// The value of an entry that may have been destroyed, if it is in some queue.
    pub(crate) fn get_queued(&self, entry: Id<T>) -> Option<T> {
        let link = self.links.get(entry.cast())?;
        (link.next != entry.cast()).then_some(link.value)
    }

    #[inline]
    pub(crate) fn is_queued(&self, entry: Id<T>) -> bool {
        self.links[entry.cast()].next != entry.cast()
    }

    /// Puts the entry at the back of `queue`, unless it is in one already. Returns whether it did.
    #[inline]
    pub(crate) fn push_back_if_loose(&mut self, queue: Queue<T>, entry: Id<T>) -> bool {
        let id = entry.cast();
        let last = mem::replace(&mut self.links[queue.0].previous, id);
        let link = &mut self.links[id];
        if link.next != id {
            self.links[queue.0].previous = last;
            return false;
        }
        (link.previous, link.next) = (last, queue.0);
        self.links[last].next = id;
        true
    }

    /// Moves the entry to the back of `queue`, from wherever it is.
    #[inline]
    pub(crate) fn push_back(&mut self, queue: Queue<T>, entry: Id<T>) {
        self.move_before(queue.0.cast(), entry);
    }

    #[inline]
    pub(crate) fn push_front(&mut self, queue: Queue<T>, entry: Id<T>) {
        self.move_before(self.links[queue.0].next.cast(), entry);
    }

    /// Moves `entry` to just in front of `other`, from wherever it is.
    #[inline]
    pub(crate) fn move_before(&mut self, other: Id<T>, entry: Id<T>) {
        let (next, id) = (other.cast(), entry.cast());
        if next == id {
            return;
        }
        let previous = mem::replace(&mut self.links[next].previous, id);
        if previous != id {
            self.relink(id, previous, next);
            self.links[previous].next = id;
        }
    }

    /// Takes the entry out of its queue, if it is in one. Returns its value.
    #[inline]
    pub(crate) fn dequeue(&mut self, entry: Id<T>) -> T {
        let id = entry.cast();
        self.relink(id, id, id)
    }

    /// Takes entries out of their queue, from `first` on, for as long as `pick` makes something of
    /// a value and `take` says to go on. A queue's head has the default value, which is not to be
    /// picked. `take` may destroy loose entries, but must leave the queue alone. Returns whether
    /// any was taken.
    #[inline(always)]
    pub(crate) fn dequeue_run<U>(
        &mut self,
        first: Id<T>,
        pick: impl Fn(&T) -> Option<U>,
        mut take: impl FnMut(&mut Self, U) -> bool,
    ) -> bool {
        let mut id = first.cast();
        let mut link = &mut self.links[id];
        let (before, mut has_taken) = (link.previous, false);
        while let Some(picked) = pick(&link.value) {
            (link.previous, has_taken) = (id, true);
            id = mem::replace(&mut link.next, id);
            let goes_on = take(self, picked);
            link = &mut self.links[id];
            if !goes_on {
                break;
            }
        }
        if has_taken {
            link.previous = before;
            self.links[before].next = id;
        }
        has_taken
    }

    /// Points an entry at new neighbours, and joins those that it had. Returns its value.
    #[inline(always)]
    fn relink(&mut self, id: Id<Link<T>>, previous: Id<Link<T>>, next: Id<Link<T>>) -> T {
        let link = &mut self.links[id];
        let old = *link;
        (link.previous, link.next) = (previous, next);
        if old.next != id {
            self.links[old.previous].next = old.next;
            self.links[old.next].previous = old.previous;
        }
        old.value
    }
}

impl<T: Default, const INLINE: usize> Index<Id<T>> for Queues<T, INLINE> {
    type Output = T;

    #[inline]
    fn index(&self, entry: Id<T>) -> &T {
        &self.links[entry.cast()].value
    }
}

impl<T: Default, const INLINE: usize> IndexMut<Id<T>> for Queues<T, INLINE> {
    #[inline]
    fn index_mut(&mut self, entry: Id<T>) -> &mut T {
        &mut self.links[entry.cast()].value
    }
}
