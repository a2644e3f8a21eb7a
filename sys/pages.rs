// SPDX-License-Identifier: GPL-2.0

//! The pages behind a mapping, which the kernel writes and one process reads.
//!
//! A writer never touches the reader's address space: the reader maps each page when it first
//! faults on it. The pages have an `address_space` of their own, through which reclaim finds that
//! mapping.
//!
//! There is no lock. Whoever uses a page pins it in its [`Slot`], so nobody ever waits for another
//! writer, for the reader or for [`reclaim`].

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
use slot::{Page, PinError, Slot};

/// A range of bytes whose pages are allocated on demand, and reclaimed when they are idle.
///
/// Dropping it frees every page, and may sleep.
///
/// # Invariants
///
/// - `size` is 0, or `slots` owns that many slots. Each of the two is set once.
/// - Each page in a slot came from `rb_shim_alloc_page`, with `lru`.
/// - Only whoever has set `is_reclaiming` marks a page, or takes it off the LRU or out of its slot.
#[pin_data(PinnedDrop)]
pub(crate) struct SharedPages {
    slots: AtomicPtr<Slot>,
    /// The size of the mapping in pages, which is 0 until `mmap`.
    size: AtomicU32,
    /// This is `Relaxed` because it only feeds the logs and bounds a scan for idle pages. That scan
    /// follows the freeing of their buffers, to which the process's lock orders it.
    high_watermark: AtomicU32,
    /// A file has taken `space`. This is `Relaxed` because it guards no data that others read.
    is_claimed: AtomicBool,
    is_reclaiming: AtomicBool,
    owner: Owner,
    memcg: Memcg,
    lru: Arc<Lru>,
    #[pin]
    space: Opaque<bindings::address_space>,
}

/// A fault maps this many pages, if they are there, since a message is mostly read to its end.
const FAULT_AHEAD: usize = 16;

// SAFETY: An `address_space` has its own locks, and belongs to no thread.
unsafe impl Send for SharedPages {}
// SAFETY: As above.
unsafe impl Sync for SharedPages {}

/// Returns the numbers of the pages that these bytes touch.
fn pages_of(bytes: Range<usize>) -> Range<usize> {
    bytes.start >> PAGE_SHIFT..(bytes.end.wrapping_add(PAGE_SIZE - 1) >> PAGE_SHIFT)
}

impl SharedPages {
    /// Creates an empty range, whose pages are charged to the current process's cgroup.
    pub(crate) fn new(lru: &Arc<Lru>, owner: Owner) -> Result<Arc<Self>> {
        let pages = pin_init!(Self {
            slots: AtomicPtr::default(),
            size: AtomicU32::new(0),
            high_watermark: AtomicU32::new(0),
            is_claimed: AtomicBool::new(false),
            is_reclaiming: AtomicBool::new(false),
            owner,
            memcg: Memcg::current(),
            lru: lru.clone(),
            // SAFETY: `space` is valid for writes, and pinned. The call initializes all of it.
            space <- Opaque::ffi_init(|space: *mut bindings::address_space| unsafe {
                bindings::address_space_init_once(space);
                (*space).a_ops = &raw const bindings::empty_aops;
            }),
        });
        Arc::pin_init(pages, heap::flags())
    }

    /// Returns the cgroup that pays for the pages.
    pub(crate) fn memcg(&self) -> &Memcg {
        &self.memcg
    }

    /// Gives the `address_space` to a file, or fails with `EBUSY` if one has had it.
    pub(super) fn claim_space(&self) -> Result<*mut bindings::address_space> {
        if self.is_claimed.swap(true, Relaxed) {
            return Err(EBUSY);
        }
        Ok(self.space.get())
    }

    /// Allocates the slots for a mapping, or fails with `EBUSY` if there has been one.
    pub(super) fn set_size(&self, bytes: usize) -> Result {
        let size = u32::try_from(bytes.div_ceil(PAGE_SIZE))?;
        // SAFETY: There is no precondition but that the caller may sleep.
        let slots = unsafe { bindings::rb_shim_kvcalloc(size as usize, size_of::<Slot>()) };
        if slots.is_null() {
            return Err(ENOMEM);
        }
        // This is `Relaxed` because the store of `size` publishes the slots.
        let claim = self
            .slots
            .compare_exchange(ptr::null_mut(), slots.cast(), Relaxed, Relaxed);
        if claim.is_err() {
            // SAFETY: Nobody else has seen these slots.
            unsafe { bindings::kvfree(slots) };
            return Err(EBUSY);
        }
        // INVARIANT: Zeroes are empty slots.
        self.size.store(size, Release);
        Ok(())
    }

    fn all_slots(&self) -> &[Slot] {
        match self.size.load(Acquire) {
            0 => &[],
            // SAFETY: By the invariant. The slots are freed only with `self`.
            size => unsafe { slice::from_raw_parts(self.slots.load(Relaxed), size as usize) },
        }
    }

    /// Returns the slots of those of these pages that lie within the mapping.
    fn slots(&self, numbers: Range<usize>) -> &[Slot] {
        let slots = self.all_slots();
        slots
            .get(numbers.start..numbers.end.min(slots.len()))
            .unwrap_or(&[])
    }

    /// Puts a page of zeroes in a slot, unless another writer is first, and pins the slot's page.
    #[cold]
    fn add_page(&self, number: usize, slot: &Slot) -> Result<Page, NoMemory> {
        let lru = self.lru.raw;
        let (owner_0, owner_1) = self.owner;
        let new = self.memcg.charge(|| {
            // SAFETY: `lru` is alive, and the caller may sleep.
            unsafe { bindings::rb_shim_alloc_page(lru, owner_0, owner_1, number as u32) }
        });
        if new.is_null() {
            return Err(NoMemory);
        }
        self.high_watermark.fetch_max(number as u32 + 1, Relaxed);
        let pinned = slot.fill_and_pin(new);
        if pinned != Ok(new) {
            // SAFETY: The slot did not take the page, so it is still ours alone.
            unsafe { bindings::rb_shim_free_page(lru, new) };
        }
        pinned.map_err(|_| NoMemory)
    }

    /// Tells for each page of the mapping whether it is allocated.
    pub(crate) fn present(&self) -> impl Iterator<Item = bool> + '_ {
        self.all_slots().iter().map(|slot| slot.page().is_some())
    }

    /// Returns one more than the number of the last page that has ever been allocated.
    pub(crate) fn high_watermark(&self) -> u32 {
        self.high_watermark.load(Relaxed)
    }

    /// Maps the page `first` and some that follow it, and returns the status for a fault handler.
    ///
    /// # Safety
    ///
    /// The caller must be handling a fault in `vma`, which is read-only for good, has
    /// `VM_MIXEDMAP`, and maps the `address_space` from offset 0.
    pub(super) unsafe fn fault(&self, vma: &VmaRef, first: usize) -> u32 {
        let insert = |number: usize| {
            let slot = self.all_slots().get(number).ok_or(PinError::Empty)?;
            slot.with_pinned(|page| {
                let address = vma.start() + (number << PAGE_SHIFT);
                // SAFETY: The page is pinned, and is one allocation of order 0. The caller vouches
                // for `vma`, and the kernel checks that the address lies in it.
                unsafe { bindings::rb_shim_insert_page(vma.as_ptr(), address, page) }
            })
        };
        match insert(first) {
            Ok(0) => {
                let _all_are_mapped = (first + 1..first + FAULT_AHEAD).all(|n| insert(n) == Ok(0));
                bindings::RB_SHIM_FAULT_NOPAGE
            }
            // The page is mapped already.
            Ok(errno) if errno == EBUSY.to_errno() => bindings::RB_SHIM_FAULT_NOPAGE,
            Ok(errno) if errno == ENOMEM.to_errno() && task::fatal_signal_pending() => {
                bindings::RB_SHIM_FAULT_OOM
            }
            // `MADV_DONTNEED` may have freed the page table under us, so let the fault come again.
            // The kernel allocates a table before it calls here, and so reports a real shortage.
            Ok(errno) if errno == ENOMEM.to_errno() => bindings::RB_SHIM_FAULT_NOPAGE,
            Err(PinError::TooManyPins) => bindings::RB_SHIM_FAULT_NOPAGE,
            Ok(_) | Err(PinError::Empty) => bindings::RB_SHIM_FAULT_SIGBUS,
        }
    }
}

#[pinned_drop]
impl PinnedDrop for SharedPages {
    fn drop(self: Pin<&mut Self>) {
        let used = self.slots(0..self.high_watermark() as usize);
        for page in used.iter().filter_map(Slot::page) {
            // SAFETY: The slot owned the page, and is never read again.
            unsafe { bindings::rb_shim_free_page(self.lru.raw, page) };
        }
        // SAFETY: The pointer is null, or came from `rb_shim_kvcalloc` and is never read again.
        unsafe { bindings::kvfree(self.slots.load(Relaxed).cast()) };
    }
}
