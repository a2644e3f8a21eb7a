// SPDX-License-Identifier: GPL-2.0

//! Pages that the kernel writes and one process reads.
//!
//! Writers never touch the reader's address space: the reader maps each page when it first faults
//! on it. The pages have an `address_space` of their own, through which reclaim finds that mapping.

use core::{
    cell::UnsafeCell,
    ops::Range,
    ptr,
    sync::atomic::{AtomicPtr, AtomicU32, AtomicU8, AtomicUsize, Ordering::*},
};

use kernel::{
    mm::virt::VmaRef,
    new_mutex,
    page::{PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
    sync::Mutex,
    types::Opaque,
};

use super::{
    bindings,
    heap::{NoMemory, Vec},
    user,
};

static RESIDENT: AtomicUsize = AtomicUsize::new(0);

/// How many pages all [`SharedPages`] have.
pub(crate) fn resident() -> usize {
    RESIDENT.load(Relaxed)
}

/// A range of bytes whose pages come and go.
///
/// # Invariants
///
/// - `slots` is written once, while `sizing` is `CLAIMED`, and read only once it is `SIZED`.
/// - A slot is null, or owns the page at that kernel address.
/// - A slot becomes null only while `accessors` has `RECLAIMING` and no [`Access`] exists.
#[pin_data(PinnedDrop)]
pub(crate) struct SharedPages {
    #[pin]
    space: Opaque<bindings::address_space>,
    slots: UnsafeCell<Vec<AtomicPtr<u8>>>,
    sizing: AtomicU8,
    /// With `reclaim_lock`, a readers-writer lock whose writer only ever tries. So a reader may
    /// nest: a writer's source can be a mapping of such pages, and fault.
    accessors: AtomicU32,
    high_watermark: AtomicU32,
    #[pin]
    reclaim_lock: Mutex<()>,
}

const UNSIZED: u8 = 0;
const CLAIMED: u8 = 1;
const SIZED: u8 = 2;

const RECLAIMING: u32 = 1 << 31;

/// A fault maps this many pages, if they are there, since a message is mostly read to its end.
const FAULT_AHEAD: usize = 16;

// SAFETY: The invariants order all use of `slots`, and an `address_space` has its own locks.
unsafe impl Send for SharedPages {}
// SAFETY: As above.
unsafe impl Sync for SharedPages {}

impl SharedPages {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and pinned. The call initializes all of it.
            space <- Opaque::ffi_init(|slot: *mut bindings::address_space| unsafe {
                bindings::address_space_init_once(slot);
                (*slot).a_ops = &raw const bindings::empty_aops;
            }),
            slots: UnsafeCell::new(Vec::new()),
            sizing: AtomicU8::new(UNSIZED),
            accessors: AtomicU32::new(0),
            high_watermark: AtomicU32::new(0),
            reclaim_lock <- new_mutex!(()),
        })
    }

    pub(super) fn space(&self) -> *mut bindings::address_space {
        self.space.get()
    }

    /// Succeeds once.
    pub(super) fn set_size(&self, bytes: usize) -> Result {
        let count = bytes.div_ceil(PAGE_SIZE);
        let mut slots = Vec::with_capacity(count)?;
        for _ in 0..count {
            slots.push(AtomicPtr::default())?;
        }
        let claim = self
            .sizing
            .compare_exchange(UNSIZED, CLAIMED, Relaxed, Relaxed);
        claim.map_err(|_| EBUSY)?;
        // SAFETY: By the invariant, nobody reads `slots` yet, and only one caller gets here.
        unsafe { *self.slots.get() = slots };
        self.sizing.store(SIZED, Release);
        Ok(())
    }

    #[inline(always)]
    fn slots(&self) -> &[AtomicPtr<u8>] {
        if self.sizing.load(Acquire) != SIZED {
            return &[];
        }
        // SAFETY: By the invariant, `slots` is never written again.
        unsafe { &*self.slots.get() }
    }

    /// For each page, its bytes and whether it is there.
    pub(crate) fn survey(&self) -> impl Iterator<Item = (Range<usize>, bool)> + '_ {
        let slots = self.slots().iter().enumerate();
        slots.map(|(number, slot)| (bytes_of(number), !slot.load(Relaxed).is_null()))
    }

    /// One more than the number of the last page that has ever been there.
    pub(crate) fn high_watermark(&self) -> u32 {
        self.high_watermark.load(Relaxed)
    }

    /// Keeps all pages in place. May sleep.
    #[inline]
    pub(crate) fn access(&self) -> Access<'_> {
        if self.accessors.fetch_add(1, Acquire) & RECLAIMING != 0 {
            self.wait_for_reclaim();
        }
        Access {
            pages: self,
            slots: self.slots(),
        }
    }

    /// The caller is counted already, so no other reclaim can follow this one.
    #[cold]
    fn wait_for_reclaim(&self) {
        drop(self.reclaim_lock.lock());
    }

    /// Frees up to `most` pages of whose bytes `is_idle` approves, unless any page is being
    /// accessed. Returns how many. Allocates nothing.
    pub(crate) fn reclaim(
        &self,
        most: usize,
        mut is_idle: impl FnMut(Range<usize>) -> bool,
    ) -> usize {
        let Some(_guard) = self.reclaim_lock.try_lock() else {
            return 0;
        };
        if self
            .accessors
            .compare_exchange(0, RECLAIMING, Acquire, Relaxed)
            .is_err()
        {
            return 0;
        }
        let mut freed = 0;
        // From the end, since the first pages are the first to be needed again.
        for (number, slot) in self.slots().iter().enumerate().rev() {
            if freed == most {
                break;
            }
            if slot.load(Relaxed).is_null() || !is_idle(bytes_of(number)) {
                continue;
            }
            let start = bytes_of(number).start as i64;
            // SAFETY: The `address_space` is initialized. A fault needs an `Access`, so none can
            // map the page again, and by the same token nobody else is using the slot.
            unsafe {
                bindings::unmap_mapping_range(self.space(), start, PAGE_SIZE as i64, 1);
                free_page(slot.swap(ptr::null_mut(), Relaxed));
            }
            freed += 1;
        }
        self.accessors.fetch_and(!RECLAIMING, Release);
        freed
    }

    /// Maps the page `first` and some that follow it. Returns the status for a fault handler.
    ///
    /// # Safety
    ///
    /// The caller must be handling a fault in `vma`, which is read-only for good, has `VM_MIXEDMAP`,
    /// and maps [`Self::space`] from offset 0.
    pub(super) unsafe fn fault(&self, vma: &VmaRef, first: usize) -> u32 {
        let access = self.access();
        let slots = access
            .slots
            .iter()
            .enumerate()
            .skip(first)
            .take(FAULT_AHEAD);
        let pages = slots.map(|(number, slot)| (number, slot.load(Acquire)));
        let mut status = bindings::RB_SHIM_FAULT_SIGBUS;
        for (number, page) in pages.take_while(|(_, page)| !page.is_null()) {
            let address = vma.start().wrapping_add(bytes_of(number).start);
            // SAFETY: `access` keeps the page, which is one allocation of order 0. The caller
            // vouches for `vma`, and the kernel checks that the address lies in it.
            let errno =
                unsafe { bindings::rb_shim_insert_page(vma.as_ptr(), address, page.cast()) };
            // `EBUSY` means that the page is mapped already.
            if number == first && (errno == 0 || errno == EBUSY.to_errno()) {
                status = bindings::RB_SHIM_FAULT_MAPPED;
            } else if number == first && errno == ENOMEM.to_errno() {
                status = bindings::RB_SHIM_FAULT_OOM;
            }
            if errno != 0 {
                break;
            }
        }
        status
    }
}

#[pinned_drop]
impl PinnedDrop for SharedPages {
    fn drop(self: Pin<&mut Self>) {
        for page in self.slots().iter().map(|slot| slot.load(Relaxed)) {
            if !page.is_null() {
                // SAFETY: The slot owned the page, and is never read again.
                unsafe { free_page(page) };
            }
        }
    }
}

fn bytes_of(number: usize) -> Range<usize> {
    number << PAGE_SHIFT..(number + 1) << PAGE_SHIFT
}

/// # Safety
///
/// The caller must own the page, which came from [`allocate_page`], and must not use it again.
unsafe fn free_page(page: *mut u8) {
    // SAFETY: This drops the caller's reference. Whoever else has pinned the page has their own.
    unsafe { bindings::free_pages(page as usize, 0) };
    RESIDENT.fetch_sub(1, Relaxed);
}

#[cold]
fn allocate_page(slot: &AtomicPtr<u8>) -> Result<(), NoMemory> {
    // SAFETY: No precondition but that the caller may sleep.
    let page = unsafe { bindings::rb_shim_alloc_page() }.cast::<u8>();
    if page.is_null() {
        return Err(NoMemory);
    }
    RESIDENT.fetch_add(1, Relaxed);
    if slot
        .compare_exchange(ptr::null_mut(), page, AcqRel, Acquire)
        .is_err()
    {
        // SAFETY: Another writer filled the slot first, so this page is still ours alone.
        unsafe { free_page(page) };
    }
    Ok(())
}

/// The right to use the pages. A new page holds zeroes.
///
/// The bytes are only ever reached through raw pointers, as memory that is shared with userspace.
/// Reading or writing stops at the first page that is not there.
pub(crate) struct Access<'a> {
    pages: &'a SharedPages,
    slots: &'a [AtomicPtr<u8>],
}

impl Access<'_> {
    /// Makes sure that these bytes have pages. May sleep.
    #[inline]
    pub(crate) fn populate(&self, bytes: Range<usize>) -> Result<(), NoMemory> {
        let numbers = bytes.start >> PAGE_SHIFT..bytes.end.div_ceil(PAGE_SIZE);
        for slot in self.slots.get(numbers.clone()).ok_or(NoMemory)? {
            if slot.load(Relaxed).is_null() {
                allocate_page(slot)?;
                self.pages
                    .high_watermark
                    .fetch_max(numbers.end as u32, Relaxed);
            }
        }
        Ok(())
    }

    /// Calls `visit` with an address, how many of `bytes` come before it, and a length that is
    /// valid from there. Returns whether each piece was there, and `visit` returned true for it.
    #[inline(always)]
    fn pieces(
        &self,
        bytes: Range<usize>,
        mut visit: impl FnMut(*mut u8, usize, usize) -> bool,
    ) -> bool {
        let mut at = bytes.start;
        while at < bytes.end {
            let slot = self.slots.get(at >> PAGE_SHIFT);
            let page = slot.map_or(ptr::null_mut(), |slot| slot.load(Acquire));
            let offset = at % PAGE_SIZE;
            let length = (PAGE_SIZE - offset).min(bytes.end - at);
            if page.is_null()
                || !visit(
                    page.wrapping_add(offset),
                    at.wrapping_sub(bytes.start),
                    length,
                )
            {
                return false;
            }
            at = at.wrapping_add(length);
        }
        true
    }

    /// Returns whether all was copied. May sleep.
    #[inline]
    pub(crate) fn copy_from_user(&self, from: u64, to: Range<usize>) -> bool {
        self.pieces(to, |piece, done, length| {
            // SAFETY: The piece is valid for `length` bytes while `self` exists.
            unsafe { user::copy_in(piece, from.wrapping_add(done as u64), length) == 0 }
        })
    }

    pub(crate) fn write(&self, at: usize, bytes: &[u8]) {
        self.pieces(at..at.saturating_add(bytes.len()), |piece, done, length| {
            // SAFETY: The piece is valid for `length` bytes, and `done + length` lies within
            // `bytes`. No reference points into a page, so the two do not overlap.
            unsafe { piece.copy_from_nonoverlapping(bytes.as_ptr().add(done), length) };
            true
        });
    }

    pub(crate) fn read(&self, at: usize, bytes: &mut [u8]) {
        self.pieces(at..at.saturating_add(bytes.len()), |piece, done, length| {
            // SAFETY: As in `write`. Every byte of a page is initialized.
            unsafe { piece.copy_to_nonoverlapping(bytes.as_mut_ptr().add(done), length) };
            true
        });
    }

    pub(crate) fn zero(&self, bytes: Range<usize>) {
        self.pieces(bytes, |piece, _, length| {
            // SAFETY: The piece is valid for `length` bytes while `self` exists.
            unsafe { piece.write_bytes(0, length) };
            true
        });
    }
}

impl Drop for Access<'_> {
    #[inline]
    fn drop(&mut self) {
        self.pages.accessors.fetch_sub(1, Release);
    }
}
