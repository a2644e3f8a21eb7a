// SPDX-License-Identifier: GPL-2.0

//! The `kernel` crate as newer kernels have it, for android16-6.12. `build.mk` finds what is there.

#[cfg(not(HAVE_VMA_NAMES))]
pub(crate) use kernel::mm::virt::{VmAreaNew as VmaNew, VmAreaRef as VmaRef};
#[cfg(HAVE_VMA_NAMES)]
pub(crate) use kernel::mm::virt::{VmaNew, VmaRef};
#[cfg(HAVE_SYNC_AREF)]
pub(crate) use kernel::sync::aref::ARef;
#[cfg(not(HAVE_SYNC_AREF))]
pub(crate) use kernel::types::ARef;
