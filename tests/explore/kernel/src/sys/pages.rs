// SPDX-License-Identifier: GPL-2.0

//! The pages of a mapping, each of whose methods is one step. Using a page that is not pinned is
//! a failure.

use std::{
    cell::{Cell, RefCell},
    ops::Range,
};

use super::{
    heap::{self, Allocation, NoMemory},
    memcg::Memcg,
    prelude::*,
    shrinker::{Lru, Owner},
    user,
};
use crate::{
    fail,
    machine::{self, Trail},
    note,
};

pub(crate) const PAGE_SIZE: usize = 4096;

struct Page {
    bytes: Box<[u8]>,
    pins: u32,
    is_marked: bool,
    /// The shrinker does not know of it.
    is_off_lru: bool,
    _memory: Allocation,
}

#[derive(Default)]
pub(super) struct Slots {
    pages: RefCell<Vec<Option<Page>>>,
    pub(super) owner: Cell<Owner>,
    trail: Trail,
}

impl Slots {
    /// From the first page that the shrinker knows of to the last.
    pub(super) fn listed(&self) -> Option<Range<usize>> {
        self.trail.read();
        let pages = self.pages.borrow();
        let is_listed = |page: &Option<Page>| page.as_ref().is_some_and(|page| !page.is_off_lru);
        Some(pages.iter().position(is_listed)?..pages.iter().rposition(is_listed)? + 1)
    }

    fn for_each(&self, numbers: Range<usize>, mut visit: impl FnMut(usize, &mut Option<Page>)) {
        self.trail.write();
        let mut pages = self.pages.borrow_mut();
        let slots = pages.iter_mut().enumerate().take(numbers.end).skip(numbers.start);
        slots.for_each(|(number, slot)| visit(number, slot));
    }
}

fn pages_of(bytes: Range<usize>) -> Range<usize> {
    bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE)
}

pub(crate) struct SharedPages {
    slots: Arc<Slots>,
    size: Cell<usize>,
    memcg: Memcg,
    is_reclaiming: Cell<bool>,
    _memory: Allocation,
}

impl SharedPages {
    pub(crate) fn new(lru: &Arc<Lru>, owner: Owner) -> Result<Arc<Self>> {
        let (slots, size, is_reclaiming): (Arc<Slots>, _, _) = Default::default();
        slots.owner.set(owner);
        lru.add(&slots);
        let memcg = Memcg::current();
        Ok(Arc::new(Self { slots, size, memcg, is_reclaiming, _memory: heap::allocate()? }))
    }

    pub(crate) fn memcg(&self) -> &Memcg {
        &self.memcg
    }

    pub(crate) fn set_size(&self, bytes: usize) {
        self.size.set(bytes / PAGE_SIZE);
    }

    pub(crate) fn present(&self) -> impl Iterator<Item = bool> + '_ {
        (0..self.size.get())
            .map(|number| self.slots.pages.borrow().get(number).is_some_and(Option::is_some))
    }

    pub(crate) fn high_watermark(&self) -> u32 {
        self.slots.trail.read();
        self.slots.pages.borrow().len() as u32
    }

    pub(crate) fn populate(&self, bytes: Range<usize>) -> Result<Access<'_>, NoMemory> {
        machine::might_sleep("populates pages");
        self.slots.trail.write();
        let mut pages = self.slots.pages.borrow_mut();
        for number in pages_of(bytes.clone()) {
            if let Some(Some(page)) = pages.get_mut(number) {
                page.is_marked = false;
                continue;
            }
            let (bytes, _memory) = (vec![0; PAGE_SIZE].into(), heap::allocate()?);
            let length = pages.len().max(number + 1);
            pages.resize_with(length, || None);
            pages[number] =
                Some(Page { bytes, pins: 0, is_marked: false, is_off_lru: false, _memory });
        }
        drop(pages);
        Ok(self.access(bytes))
    }

    pub(crate) fn access(&self, bytes: Range<usize>) -> Access<'_> {
        let numbers = pages_of(bytes);
        let mut pinned = numbers.start..numbers.start;
        self.slots.for_each(numbers, |number, slot| {
            if let Some(page) = slot.as_mut().filter(|_| number == pinned.end) {
                page.pins += 1;
                page.is_marked = false;
                pinned.end += 1;
            }
        });
        Access { pages: self, pinned }
    }

    pub(crate) fn reclaim(&self, numbers: Range<usize>) -> Option<Reclaim<'_>> {
        self.slots.trail.write();
        (!self.is_reclaiming.replace(true)).then(|| Reclaim { pages: self, numbers })
    }

    pub(crate) fn lru_add(&self, bytes: Range<usize>) {
        self.slots.trail.read();
        if !self.slots.pages.borrow().iter().flatten().any(|page| page.is_off_lru) {
            return;
        }
        self.slots.for_each(pages_of(bytes), |_, slot| {
            if let Some(page) = slot.as_mut().filter(|page| page.is_off_lru) {
                (page.is_off_lru, page.is_marked) = (false, false);
            }
        });
    }

    /// `visit` gets each piece, and its place among `bytes`. Returns whether all were usable.
    fn pieces(&self, bytes: Range<usize>, mut visit: impl FnMut(&mut [u8], Range<usize>)) -> bool {
        let (mut at, mut pages) = (bytes.start, self.slots.pages.borrow_mut());
        while at < bytes.end {
            let Some(Some(Page { bytes: page, is_marked: false, .. })) =
                pages.get_mut(at / PAGE_SIZE)
            else {
                return false;
            };
            let (length, done) =
                ((PAGE_SIZE - at % PAGE_SIZE).min(bytes.end - at), at - bytes.start);
            visit(&mut page[at % PAGE_SIZE..][..length], done..done + length);
            at += length;
        }
        true
    }

    /// For the process that maps them.
    pub(crate) fn load(&self, at: usize, bytes: &mut [u8]) -> bool {
        self.slots.trail.read();
        self.pieces(at..at + bytes.len(), |piece, place| bytes[place].copy_from_slice(piece))
    }
}

pub(crate) struct Reclaim<'a> {
    pages: &'a SharedPages,
    numbers: Range<usize>,
}

impl Reclaim<'_> {
    pub(crate) fn mark_idle(&mut self, mut is_idle: impl FnMut(usize) -> bool) {
        machine::preemption_point();
        self.pages.slots.for_each(self.numbers.clone(), |number, slot| match slot {
            Some(page) if is_idle(number) => page.is_marked = page.pins == 0,
            Some(page) => page.is_off_lru = true,
            None => {}
        });
    }

    pub(crate) fn finish(self) -> usize {
        machine::might_sleep("unmaps pages");
        machine::preemption_point();
        let mut freed = 0;
        self.pages.slots.for_each(self.numbers.clone(), |number, slot| {
            if slot.take_if(|page| page.is_marked).is_some() {
                note!("frees page {number}");
                freed += 1;
            }
        });
        freed
    }
}

impl Drop for Reclaim<'_> {
    fn drop(&mut self) {
        self.pages.slots.trail.write();
        self.pages.is_reclaiming.set(false);
    }
}

pub(crate) struct Access<'a> {
    pages: &'a SharedPages,
    pinned: Range<usize>,
}

impl Access<'_> {
    fn pinned_part(&self, bytes: Range<usize>) -> Range<usize> {
        bytes.start.max(self.pinned.start * PAGE_SIZE)..bytes.end.min(self.pinned.end * PAGE_SIZE)
    }

    fn pieces(&self, bytes: Range<usize>, visit: impl FnMut(&mut [u8], Range<usize>)) {
        let is_pinned = bytes.is_empty() || self.pinned_part(bytes.clone()) == bytes;
        if !is_pinned || !self.pages.pieces(bytes, visit) {
            fail!("uses a page that it has not pinned, at {}", machine::whereabouts());
        }
    }

    pub(crate) fn copy_from_user(&self, from: u64, to: Range<usize>) -> bool {
        self.pieces(to, |piece, place| _ = user::read_into(from + place.start as u64, piece));
        true
    }

    pub(crate) fn write(&self, at: usize, bytes: &[u8]) {
        self.pieces(at..at + bytes.len(), |piece, place| piece.copy_from_slice(&bytes[place]));
    }

    pub(crate) fn read(&self, at: usize, bytes: &mut [u8]) {
        self.pieces(at..at + bytes.len(), |piece, place| bytes[place].copy_from_slice(piece));
    }

    /// A message may have failed before it had all its pages.
    pub(crate) fn zero(&self, bytes: Range<usize>) {
        self.pieces(self.pinned_part(bytes), |piece, _| piece.fill(0));
    }
}

impl Drop for Access<'_> {
    fn drop(&mut self) {
        self.pages.slots.for_each(self.pinned.clone(), |_, slot| {
            slot.as_mut().expect("a pinned page").pins -= 1;
        });
    }
}
