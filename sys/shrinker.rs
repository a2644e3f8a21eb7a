// SPDX-License-Identifier: GPL-2.0

//! Giving memory back when the kernel is short of it.

use core::ptr::{self, NonNull};

use kernel::{prelude::*, sync::Arc};

use super::{bindings, text::CName};

/// A cache. Both functions run in reclaim: they may sleep, but must not allocate, or wait for
/// anyone who does.
pub(crate) trait Shrink: Send + Sync + 'static {
    /// At most how many objects could be freed.
    fn count(&self) -> usize;

    /// Frees up to `wanted` objects, and returns how many.
    fn shrink(&self, wanted: usize) -> usize;
}

/// A registered shrinker.
pub(crate) struct Shrinker<T: Shrink> {
    raw: NonNull<bindings::shrinker>,
    _cache: Arc<T>,
}

// SAFETY: Any thread may free a shrinker, and a shared reference offers nothing.
unsafe impl<T: Shrink> Send for Shrinker<T> {}
// SAFETY: As above.
unsafe impl<T: Shrink> Sync for Shrinker<T> {}

/// `SHRINK_STOP`, which bindgen cannot evaluate.
const STOP: c_ulong = c_ulong::MAX;

impl<T: Shrink> Shrinker<T> {
    pub(crate) fn register(name: &CName, cache: Arc<T>) -> Result<Self> {
        const FORMAT: &[u8] = b"%s\0";

        // SAFETY: The format takes one C string, which is copied.
        let raw = unsafe { bindings::shrinker_alloc(0, FORMAT.as_ptr(), name.as_ptr()) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: The shrinker is ours alone until it is registered, and `cache` outlives it.
        unsafe {
            let raw = raw.as_ptr();
            (*raw).count_objects = Some(Self::count);
            (*raw).scan_objects = Some(Self::scan);
            (*raw).private_data = ptr::from_ref::<T>(&cache).cast_mut().cast();
            bindings::shrinker_register(raw);
        }
        Ok(Self { raw, _cache: cache })
    }

    /// # Safety
    ///
    /// Only reclaim may call this, for a shrinker that [`Self::register`] made.
    unsafe extern "C" fn count(
        raw: *mut bindings::shrinker,
        _: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: `private_data` is the cache, which outlives the shrinker.
        unsafe { &*(*raw).private_data.cast::<T>() }.count()
    }

    /// # Safety
    ///
    /// As for [`Self::count`].
    unsafe extern "C" fn scan(
        raw: *mut bindings::shrinker,
        control: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: As in `count`, and `control` is valid during the call.
        let (cache, wanted) = unsafe { (&*(*raw).private_data.cast::<T>(), (*control).nr_to_scan) };
        match cache.shrink(wanted) {
            0 => STOP,
            freed => freed,
        }
    }
}

impl<T: Shrink> Drop for Shrinker<T> {
    fn drop(&mut self) {
        // SAFETY: It is registered. This waits for running calls, before the cache is dropped.
        unsafe { bindings::shrinker_free(self.raw.as_ptr()) };
    }
}
