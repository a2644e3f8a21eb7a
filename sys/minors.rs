// SPDX-License-Identifier: GPL-2.0

//! A major device number, and its minors.

use kernel::{error::to_result, types::Opaque};

use super::{bindings, prelude::*, text::CName};

const MINOR_BITS: u32 = 20;

/// A major has this many minors.
pub(crate) const MINORS: u32 = 1 << MINOR_BITS;

#[pin_data(PinnedDrop)]
pub(crate) struct Major {
    #[pin]
    minors: Opaque<bindings::ida>,
    first: bindings::dev_t,
}

// SAFETY: An `ida` has its own lock, and belongs to no thread.
unsafe impl Send for Major {}
// SAFETY: As above.
unsafe impl Sync for Major {}

impl Major {
    /// Allocates a major, which `/proc/devices` shows under this name.
    pub(crate) fn allocate(name: &CName) -> Result<Arc<Self>> {
        let major = try_pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and pinned.
            minors <- Opaque::ffi_init(|slot| unsafe { bindings::rb_shim_init_ida(slot) }),
            first: {
                let mut first = 0;
                // SAFETY: `first` is valid for writes, and the name is a C string that is copied.
                let status = unsafe {
                    bindings::alloc_chrdev_region(&mut first, 0, MINORS, name.as_ptr())
                };
                to_result(status)?;
                first
            },
        });
        Arc::pin_init(major, GFP_KERNEL)
    }
}

#[pinned_drop]
impl PinnedDrop for Major {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The region is ours. Each minor held a reference, so the `ida` is empty.
        unsafe {
            bindings::ida_destroy(self.minors.get());
            bindings::unregister_chrdev_region(self.first, MINORS);
        }
    }
}

/// A device number keeps its minor in use until it is dropped.
pub(crate) struct DeviceNumber {
    major: Arc<Major>,
    minor: u32,
}

impl DeviceNumber {
    /// Takes the lowest free minor, but none of the last `spare`, or fails with `ENOSPC`.
    pub(crate) fn allocate(major: &Arc<Major>, spare: u32) -> Result<Self> {
        let last = (MINORS - 1).saturating_sub(spare);
        // SAFETY: The `ida` is initialized.
        let minor =
            unsafe { bindings::ida_alloc_range(major.minors.get(), 0, last, bindings::GFP_KERNEL) };
        to_result(minor)?;
        Ok(Self {
            major: major.clone(),
            minor: minor as u32,
        })
    }

    pub(crate) fn major(&self) -> u32 {
        self.major.first >> MINOR_BITS
    }

    pub(crate) fn minor(&self) -> u32 {
        self.minor
    }

    /// Returns the number as a `dev_t`.
    pub(crate) fn raw(&self) -> u32 {
        self.major.first | self.minor
    }
}

impl Drop for DeviceNumber {
    fn drop(&mut self) {
        // SAFETY: The minor came from this `ida`.
        unsafe { bindings::ida_free(self.major.minors.get(), self.minor) };
    }
}
