// SPDX-License-Identifier: GPL-2.0

//! Pages that the kernel writes and one process reads.
//!
//! Writers never touch the reader's address space: the reader maps each page when it first faults
//! on it. The pages have an `address_space` of their own, through which reclaim finds that mapping.
//!
//! There is no lock, so no writer or reader ever waits for another, or for [`reclaim`].

use core::{
    ops::Range,
    ptr, slice,
    sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::*},
};

pub(crate) use kernel::page::PAGE_SIZE;
use kernel::{page::PAGE_SHIFT, types::Opaque};

use super::{
    bindings,
    compat::VmaRef,
    heap::{self, NoMemory},
    memcg::Memcg,
    prelude::*,
    shrinker::{Lru, Owner},
    task,
};

mod access;
mod reclaim;
mod slot;

pub(crate) use access::Access;
use slot::Slot;

/// A range of bytes whose pages come and go.
///
/// # Invariants
///
/// - `later_slots` is null, or owns `size - FIRST_PAGES` slots. It and `size` are set once.
/// - Each page in a slot came from `rb_shim_alloc_page`, with `lru`.
/// - Only whoever has set `is_reclaiming` marks, unlists or takes a page.
/// - A page is taken only if `accessors` has been 0 since it was marked, and it has been unmapped
///   after that. So a page that an [`Access`] has seen usable lasts as long as the `Access`.
pub(crate) struct SharedPages {
    first_slots: [Slot; FIRST_PAGES],
    later_slots: AtomicPtr<Slot>,
    accessors: AtomicU32,
    /// How many pages are off the LRU.
    off_lru: AtomicU32,
    /// In pages. 0 until it is set.
    size: AtomicU32,
    high_watermark: AtomicU32,
    is_claimed: AtomicBool,
    is_reclaiming: AtomicBool,
    lru: Arc<Lru>,
    /// Large and seldom used, so it is kept out of the allocation that holds this.
    space: Pin<KBox<Opaque<bindings::address_space>>>,
}

/// Many processes use no more pages than this, and so need no table for the others.
const FIRST_PAGES: usize = 4;

/// A fault maps this many pages, if they are there, since a message is mostly read to its end.
const FAULT_AHEAD: usize = 16;

// SAFETY: An `address_space` has its own locks, and belongs to no thread.
unsafe impl Send for SharedPages {}
// SAFETY: As above.
unsafe impl Sync for SharedPages {}

/// The numbers of the pages that these bytes touch.
fn pages_of(bytes: Range<usize>) -> Range<usize> {
    bytes.start >> PAGE_SHIFT..bytes.end.div_ceil(PAGE_SIZE)
}

impl SharedPages {
    #[inline]
    pub(crate) fn new(lru: &Arc<Lru>) -> Result<Self> {
        // SAFETY: `slot` is valid for writes, and pinned. The call initializes all of it.
        let space = Opaque::ffi_init(|slot: *mut bindings::address_space| unsafe {
            bindings::address_space_init_once(slot);
            (*slot).a_ops = &raw const bindings::empty_aops;
        });
        Ok(Self {
            space: KBox::pin_init(space, heap::flags())?,
            first_slots: Default::default(),
            later_slots: AtomicPtr::default(),
            accessors: AtomicU32::new(0),
            off_lru: AtomicU32::new(0),
            size: AtomicU32::new(0),
            high_watermark: AtomicU32::new(0),
            is_claimed: AtomicBool::new(false),
            is_reclaiming: AtomicBool::new(false),
            lru: lru.clone(),
        })
    }

    /// Succeeds once.
    pub(super) fn claim_space(&self) -> Result<*mut bindings::address_space> {
        if self.is_claimed.swap(true, Relaxed) {
            return Err(EBUSY);
        }
        Ok(self.space.get())
    }

    /// Succeeds once.
    pub(super) fn set_size(&self, bytes: usize) -> Result {
        let pages = u32::try_from(bytes.div_ceil(PAGE_SIZE))?;
        let claim = self.size.compare_exchange(0, pages, Relaxed, Relaxed);
        claim.map(drop).map_err(|_| EBUSY)
    }

    fn size(&self) -> usize {
        self.size.load(Relaxed) as usize
    }

    #[inline]
    fn later_slots(&self) -> &[Slot] {
        let slots = self.later_slots.load(Acquire);
        if slots.is_null() {
            return &[];
        }
        // SAFETY: By the invariant. They are freed only with `self`.
        unsafe { slice::from_raw_parts(slots, self.size().wrapping_sub(FIRST_PAGES)) }
    }

    #[inline(always)]
    fn slot(&self, number: usize) -> Option<&Slot> {
        match self.first_slots.get(number) {
            None => self.later_slots().get(number.wrapping_sub(FIRST_PAGES)),
            first => first,
        }
    }

    /// Ends early where the slots do.
    fn slots(&self, numbers: Range<usize>) -> impl Iterator<Item = (usize, &Slot)> {
        numbers.map_while(|number| Some((number, self.slot(number)?)))
    }

    /// Makes sure that these bytes, of which there is one at least, have pages. They stay until
    /// reclaim is told that they are idle. A new page holds zeroes. May sleep.
    ///
    /// This may itself need to reclaim, which an [`Access`] would prevent.
    #[inline]
    pub(crate) fn populate(
        &self,
        bytes: Range<usize>,
        owner: Owner,
        payer: &Memcg,
    ) -> Result<(), NoMemory> {
        let first = bytes.start >> PAGE_SHIFT;
        let last = bytes.end.wrapping_sub(1) >> PAGE_SHIFT;
        if first == last && self.slot(first).and_then(Slot::usable).is_some() {
            return Ok(());
        }
        self.populate_many(first..last + 1, owner, payer)
    }

    #[inline(never)]
    fn populate_many(
        &self,
        numbers: Range<usize>,
        owner: Owner,
        payer: &Memcg,
    ) -> Result<(), NoMemory> {
        let is_usable = |slot: &Slot| slot.usable().is_some();
        let first = numbers.start.min(FIRST_PAGES)..numbers.end.min(FIRST_PAGES);
        let later = numbers.start - first.start..numbers.end - first.end;
        if let (Some(first), Some(later)) =
            (self.first_slots.get(first), self.later_slots().get(later))
        {
            if first.iter().all(is_usable) && later.iter().all(is_usable) {
                return Ok(());
            }
        }
        self.add_pages(numbers, owner, payer)
    }

    #[cold]
    fn add_pages(
        &self,
        mut numbers: Range<usize>,
        owner: Owner,
        payer: &Memcg,
    ) -> Result<(), NoMemory> {
        if numbers.end > self.size() {
            return Err(NoMemory);
        }
        payer.charge(|| numbers.try_for_each(|number| self.add_page(number, owner)))
    }

    fn add_page(&self, number: usize, owner: Owner) -> Result<(), NoMemory> {
        if self.slot(number).is_none() {
            self.add_later_slots()?;
        }
        let slot = self.slot(number).ok_or(NoMemory)?;
        if slot.cancel_reclaim().is_some() {
            return Ok(());
        }
        let (lru, number) = (self.lru.raw, number as u32);
        // SAFETY: `lru` is alive, and the caller may sleep.
        let page = unsafe { bindings::rb_shim_alloc_page(lru, owner.0, owner.1, number) };
        if page.is_null() {
            return Err(NoMemory);
        }
        self.high_watermark.fetch_max(number + 1, Relaxed);
        if !slot.fill(page) {
            // SAFETY: Another writer filled the slot first, so this page is still ours alone.
            unsafe { bindings::rb_shim_free_page(lru, page) };
        }
        Ok(())
    }

    fn add_later_slots(&self) -> Result<(), NoMemory> {
        let count = self.size().checked_sub(FIRST_PAGES).ok_or(NoMemory)?;
        // SAFETY: No precondition but that the caller may sleep.
        let slots = unsafe { bindings::rb_shim_kvzalloc(count * size_of::<Slot>()) };
        if slots.is_null() {
            return Err(NoMemory);
        }
        // INVARIANT: Zeroes are empty slots.
        let claim =
            (self.later_slots).compare_exchange(ptr::null_mut(), slots.cast(), AcqRel, Acquire);
        if claim.is_err() {
            // SAFETY: Another writer was first, so these slots are still ours alone.
            unsafe { bindings::kvfree(slots) };
        }
        Ok(())
    }

    /// For each page, whether it is there.
    pub(crate) fn present(&self) -> impl Iterator<Item = bool> + '_ {
        (0..self.size()).map(|number| self.slot(number).and_then(Slot::page).is_some())
    }

    /// One more than the number of the last page that has ever been there.
    pub(crate) fn high_watermark(&self) -> u32 {
        self.high_watermark.load(Relaxed)
    }

    /// Maps the page `first` and some that follow it. Returns the status for a fault handler.
    ///
    /// # Safety
    ///
    /// The caller must be handling a fault in `vma`, which is read-only for good, has
    /// `VM_MIXEDMAP`, and maps the `address_space` from offset 0.
    pub(super) unsafe fn fault(&self, vma: &VmaRef, first: usize) -> u32 {
        let _access = self.access();
        let insert = |number: usize, page| {
            let address = vma.start().wrapping_add(number << PAGE_SHIFT);
            // SAFETY: `_access` keeps the page, which is one allocation of order 0. The caller
            // vouches for `vma`, and the kernel checks that the address lies in it.
            unsafe { bindings::rb_shim_insert_page(vma.as_ptr(), address, page) }
        };
        let Some(page) = self.slot(first).and_then(Slot::cancel_reclaim) else {
            return bindings::RB_SHIM_FAULT_SIGBUS;
        };
        let errno = insert(first, page);
        if errno == 0 {
            for (number, slot) in self.slots(first + 1..first + FAULT_AHEAD) {
                if slot.usable().is_none_or(|page| insert(number, page) != 0) {
                    break;
                }
            }
        }
        if errno == 0 || errno == EBUSY.to_errno() {
            // `EBUSY` means that the page is mapped already.
            bindings::RB_SHIM_FAULT_MAPPED
        } else if errno != ENOMEM.to_errno() {
            bindings::RB_SHIM_FAULT_SIGBUS
        } else if task::fatal_signal_pending() {
            bindings::RB_SHIM_FAULT_OOM
        } else {
            // `MADV_DONTNEED` may have freed the page table under us, so let the fault come again.
            // The kernel allocates a table before it calls here, and so reports a real shortage.
            bindings::RB_SHIM_FAULT_MAPPED
        }
    }
}

impl Drop for SharedPages {
    fn drop(&mut self) {
        let slots = self.slots(0..self.high_watermark() as usize);
        for page in slots.filter_map(|(_, slot)| slot.page()) {
            // SAFETY: The slot owned the page, and is never read again.
            unsafe { bindings::rb_shim_free_page(self.lru.raw, page) };
        }
        // SAFETY: It is null, or came from `rb_shim_kvzalloc` and is never read again.
        unsafe { bindings::kvfree(self.later_slots.get_mut().cast()) };
    }
}
