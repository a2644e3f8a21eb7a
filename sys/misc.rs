// SPDX-License-Identifier: GPL-2.0

//! Devices in `/dev`. `kernel::miscdevice` has no `poll` or `flush`, and only constant names.

use kernel::{container_of, error::to_result, types::Opaque};

use super::{
    bindings, errno,
    file::{OpenFile, Operations},
    prelude::*,
    text::CName,
    zeroed,
};

/// Tells whether another driver has this name, in which case registering it would log a stack.
pub(crate) fn is_taken(name: &CName) -> bool {
    // SAFETY: The name is a C string.
    unsafe { bindings::rb_shim_misc_name_is_taken(name.as_ptr()) }
}

/// A misc device is registered until it is dropped.
pub(crate) struct MiscDevice<T: OpenFile>(Pin<KBox<Registered<T>>>);

struct Registered<T: OpenFile> {
    raw: Opaque<bindings::miscdevice>,
    name: CName,
    device: T::Device,
}

// SAFETY: Any thread may deregister a device, and a shared reference offers nothing.
unsafe impl<T: OpenFile> Send for MiscDevice<T> {}
// SAFETY: As above.
unsafe impl<T: OpenFile> Sync for MiscDevice<T> {}

impl<T: OpenFile> MiscDevice<T> {
    const OPERATIONS: &'static bindings::file_operations = &Operations::<T>::table(Self::open);

    pub(crate) fn register(name: CName, device: T::Device) -> Result<Self> {
        let raw = Opaque::new(bindings::miscdevice {
            minor: bindings::MISC_DYNAMIC_MINOR as c_int,
            fops: Self::OPERATIONS,
            // SAFETY: It is a C structure.
            ..unsafe { zeroed() }
        });
        let this = KBox::pin(Registered { raw, name, device }, GFP_KERNEL)?;
        // SAFETY: The structure and its name are pinned, and deregistered before they are freed.
        to_result(unsafe {
            (*this.raw.get()).name = this.name.as_ptr();
            bindings::misc_register(this.raw.get())
        })?;
        Ok(Self(this))
    }

    /// # Safety
    ///
    /// Only `misc_open` may call this, for a device that [`Self::register`] made.
    unsafe extern "C" fn open(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: `misc_open` has put the `miscdevice` in `private_data`, and holds the mutex that
        // deregistering takes.
        unsafe {
            let raw = (*file).private_data.cast::<Opaque<bindings::miscdevice>>();
            let this = &*container_of!(raw, Registered<T>, raw);
            errno(Operations::<T>::open(&this.device, file))
        }
    }
}

impl<T: OpenFile> Drop for MiscDevice<T> {
    fn drop(&mut self) {
        // SAFETY: It is registered.
        unsafe { bindings::misc_deregister(self.0.raw.get()) };
    }
}
