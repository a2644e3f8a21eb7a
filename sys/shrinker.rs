// SPDX-License-Identifier: GPL-2.0

//! Giving pages back when the system, or the cgroup that pays for them, is short of memory.

use core::{
    ops::Range,
    ptr::{self, NonNull},
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};

use super::{bindings, prelude::*, text::CName, zeroed};

/// An owner names the process that a page belongs to.
///
/// It keeps nothing alive, so reclaim may name an owner that has gone.
pub(crate) type Owner = (u64, u64);

/// The LRU lists the pages that may be idle, oldest first, for each memory cgroup and NUMA node.
pub(crate) struct Lru {
    pub(super) raw: *mut bindings::rb_shim_lru,
    /// The lists need to know their shrinker from the start, so it is here until it is registered.
    /// Taking it is `Relaxed` because it was stored before anyone else had the LRU.
    shrinker: AtomicPtr<bindings::shrinker>,
}

// SAFETY: The lists have their own locks, and any thread may free them.
unsafe impl Send for Lru {}
// SAFETY: As above.
unsafe impl Sync for Lru {}

impl Lru {
    pub(crate) fn new(name: &CName) -> Result<Arc<Self>> {
        // SAFETY: The name is a C string, and is copied.
        let shrinker = unsafe { bindings::rb_shim_shrinker_new(name.as_ptr()) };
        if shrinker.is_null() {
            return Err(ENOMEM);
        }
        let lru = Self {
            // SAFETY: The shrinker has just been allocated. Only its number is kept.
            raw: unsafe { bindings::rb_shim_lru_new(shrinker) },
            shrinker: AtomicPtr::new(shrinker),
        };
        if lru.raw.is_null() {
            return Err(ENOMEM);
        }
        Ok(Arc::new(lru, GFP_KERNEL)?)
    }
}

impl Drop for Lru {
    fn drop(&mut self) {
        // SAFETY: It is null, or was never registered.
        unsafe { bindings::shrinker_free(*self.shrinker.get_mut()) };
        if !self.raw.is_null() {
            // SAFETY: Whatever has pages holds a reference to this, so none is left.
            unsafe { bindings::rb_shim_lru_free(self.raw) };
        }
    }
}

/// The driver implements this to find the owner of some pages, and have it reclaim them.
pub(crate) trait Shrink: Send + Sync + 'static {
    /// Frees what it can of these pages, and returns how many.
    ///
    /// This runs in reclaim: it may sleep, but must not allocate, or wait for anyone who does.
    fn shrink(&self, owner: Owner, numbers: Range<usize>) -> usize;
}

/// A shrinker is registered until it is dropped.
pub(crate) struct Shrinker<T: Shrink> {
    raw: NonNull<bindings::shrinker>,
    _private: KBox<(Arc<Lru>, Arc<T>)>,
}

// SAFETY: Any thread may free a shrinker, and a shared reference offers nothing.
unsafe impl<T: Shrink> Send for Shrinker<T> {}
// SAFETY: As above.
unsafe impl<T: Shrink> Sync for Shrinker<T> {}

/// This is `SHRINK_STOP`, which bindgen cannot evaluate.
const STOP: c_ulong = c_ulong::MAX;

/// Reclaim leaves a cgroup alone until this many pages are due, or it is desperate. The default is
/// meant for small objects, and is half of a usual mapping.
const BATCH: c_long = 16;

impl<T: Shrink> Shrinker<T> {
    /// Registers the shrinker of `lru`, or fails with `EBUSY` if that has been done before.
    pub(crate) fn register(lru: Arc<Lru>, owners: Arc<T>) -> Result<Self> {
        let private = KBox::new((lru, owners), GFP_KERNEL)?;
        let raw = NonNull::new(private.0.shrinker.swap(ptr::null_mut(), Relaxed)).ok_or(EBUSY)?;
        // SAFETY: The shrinker is ours alone until it is registered, and `private` outlives it.
        unsafe {
            let raw = raw.as_ptr();
            (*raw).count_objects = Some(Self::count);
            (*raw).scan_objects = Some(Self::scan);
            (*raw).batch = BATCH;
            (*raw).private_data = (&raw const *private).cast_mut().cast();
            bindings::shrinker_register(raw);
        }
        Ok(Self {
            raw,
            _private: private,
        })
    }

    /// # Safety
    ///
    /// Only reclaim may call this, for a shrinker that [`Self::register`] made.
    unsafe extern "C" fn count(
        raw: *mut bindings::shrinker,
        control: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: `private_data` outlives the shrinker, and `control` is valid during the call.
        unsafe {
            let (lru, _) = &*(*raw).private_data.cast::<(Arc<Lru>, Arc<T>)>();
            bindings::rb_shim_lru_count(lru.raw, control)
        }
    }

    /// Takes one run of pages. Reclaim calls again for as long as more are due.
    ///
    /// # Safety
    ///
    /// As for [`Self::count`].
    unsafe extern "C" fn scan(
        raw: *mut bindings::shrinker,
        control: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: `private_data` outlives the shrinker.
        let (lru, owners) = unsafe { &*(*raw).private_data.cast::<(Arc<Lru>, Arc<T>)>() };
        // SAFETY: A run is a C structure, and `control` is valid during the call.
        let run = unsafe {
            let mut run = zeroed();
            bindings::rb_shim_lru_next_run(lru.raw, control, &mut run);
            (*control).nr_scanned = run.count as c_ulong;
            run
        };
        if run.count == 0 {
            return STOP;
        }
        let first = run.first as usize;
        let freed = owners.shrink(run.owner.into(), first..first + run.count as usize);
        // SAFETY: There is no precondition.
        unsafe { bindings::rb_shim_count_reclaimed(freed) };
        freed
    }
}

impl<T: Shrink> Drop for Shrinker<T> {
    fn drop(&mut self) {
        // SAFETY: It is registered. This waits for running calls, before `_private` is dropped.
        unsafe { bindings::shrinker_free(self.raw.as_ptr()) };
    }
}
