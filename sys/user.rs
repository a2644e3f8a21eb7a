// SPDX-License-Identifier: GPL-2.0

//! The calling process's memory. Everything here may sleep.
//!
//! `UserSlice` cannot tell how far a copy got, and wants its buffers zeroed first.

use core::{mem::MaybeUninit, slice};

use super::{bindings, prelude::*};

/// Converts an address. One that is too large for this machine becomes one that no process has.
#[inline]
fn pointer(address: u64) -> *mut c_void {
    usize::try_from(address).unwrap_or(usize::MAX) as *mut c_void
}

/// Copies from userspace, and returns how many bytes could not be read. Those are zeroed.
///
/// # Safety
///
/// `to` must be valid for writes of `length` bytes.
#[inline]
pub(super) unsafe fn copy_in(to: *mut u8, from: u64, length: usize) -> usize {
    // SAFETY: The caller vouches for `to`, and the kernel checks `from`.
    unsafe { bindings::_copy_from_user(to.cast(), pointer(from), length) }
}

/// Copies what is in memory, and tells whether that was all. This never waits for a page.
pub(crate) fn read_nofault(address: u64, bytes: &mut [u8]) -> bool {
    let to = bytes.as_mut_ptr().cast();
    // SAFETY: `to` and the length are those of a slice, and the kernel checks the address.
    unsafe { bindings::copy_from_user_nofault(to, pointer(address), bytes.len()) == 0 }
}

#[inline]
pub(crate) fn read_into(address: u64, bytes: &mut [u8]) -> Result {
    // SAFETY: The pointer and the length are those of a slice.
    match unsafe { copy_in(bytes.as_mut_ptr(), address, bytes.len()) } {
        0 => Ok(()),
        _ => Err(EFAULT),
    }
}

#[inline]
pub(crate) fn read<const N: usize>(address: u64) -> Result<[u8; N]> {
    let mut bytes = MaybeUninit::<[u8; N]>::uninit();
    // SAFETY: `bytes` has room for `N` bytes.
    if unsafe { copy_in(bytes.as_mut_ptr().cast(), address, N) } != 0 {
        return Err(EFAULT);
    }
    // SAFETY: The copy wrote every byte.
    Ok(unsafe { bytes.assume_init() })
}

#[inline]
pub(crate) fn write(address: u64, bytes: &[u8]) -> Result {
    // SAFETY: The pointer and the length are those of a slice, and the kernel checks `address`.
    match unsafe { bindings::_copy_to_user(pointer(address), bytes.as_ptr().cast(), bytes.len()) } {
        0 => Ok(()),
        _ => Err(EFAULT),
    }
}

/// Reads a structure of six words, as `get_user` would.
///
/// This and [`write_fields`] are for the argument of `BINDER_WRITE_READ`. Over [`read`] and
/// [`write`], they save 2% of a call's instructions.
#[inline]
pub(crate) fn read_fields(address: u64) -> Result<[u8; 48]> {
    let mut words = MaybeUninit::<[u64; 6]>::uninit();
    // SAFETY: `words` has room for six words, and the kernel checks the address.
    if !unsafe { bindings::rb_shim_get_six(words.as_mut_ptr().cast(), pointer(address).cast()) } {
        return Err(EFAULT);
    }
    // SAFETY: Every word has been written, and any bytes are valid for the result.
    Ok(unsafe { words.as_ptr().cast::<[u8; 48]>().read() })
}

/// Writes two fields, each with its offset, of the structure at `address`. The lower comes first.
#[inline]
pub(crate) fn write_fields(address: u64, [one, other]: [(usize, u64); 2]) -> Result {
    let field = |offset| pointer(address).wrapping_byte_add(offset).cast();
    // SAFETY: The kernel checks the addresses.
    match unsafe { bindings::rb_shim_put_two(field(one.0), one.1, field(other.0), other.1) } {
        true => Ok(()),
        false => Err(EFAULT),
    }
}

/// Tells whether this byte can be written just now. It keeps its value.
#[inline]
pub(crate) fn is_writable(address: u64) -> bool {
    // SAFETY: The kernel checks the address.
    unsafe { bindings::rb_shim_is_writable(pointer(address).cast()) }
}

/// Up to `N` bytes on their way from or to userspace.
///
/// # Invariants
///
/// `len` is at most `N`, and that many of `bytes` are initialized.
pub(crate) struct Staging<const N: usize> {
    bytes: MaybeUninit<[u8; N]>,
    len: u32,
}

impl<const N: usize> Staging<N> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            bytes: MaybeUninit::uninit(),
            len: 0,
        }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts(self.bytes.as_ptr().cast(), self.len as usize) }
    }

    #[inline]
    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    /// Replaces the contents with as much of these bytes as fits and can be read. Returns whether
    /// it stopped at a byte that cannot be read.
    #[inline]
    pub(crate) fn fill(&mut self, address: u64, length: u64) -> bool {
        let wanted = length.min(N as u64) as usize;
        // SAFETY: `wanted` is at most `N`.
        let missing = unsafe { copy_in(self.bytes.as_mut_ptr().cast(), address, wanted) };
        // INVARIANT: The copy wrote at least this many bytes.
        self.len = wanted.saturating_sub(missing) as u32;
        missing != 0
    }

    /// Appends the bytes, unless there is no room for them.
    #[inline]
    pub(crate) fn push<const LEN: usize>(&mut self, bytes: [u8; LEN]) {
        let len = self.len as usize;
        if len <= const { N - LEN } {
            // SAFETY: `len + LEN` is at most `N`, and bytes need no alignment.
            unsafe {
                let end = self.bytes.as_mut_ptr().cast::<u8>().add(len);
                end.cast::<[u8; LEN]>().write(bytes);
            }
            // INVARIANT: Those bytes were just written.
            self.len = (len + LEN) as u32;
        }
    }

    /// Overwrites the first bytes, which count only if they have been pushed before.
    #[inline]
    pub(crate) fn patch<const LEN: usize>(&mut self, bytes: [u8; LEN]) {
        const { assert!(LEN <= N) };
        // SAFETY: They fit, and bytes need no alignment.
        unsafe { self.bytes.as_mut_ptr().cast::<[u8; LEN]>().write(bytes) };
    }
}
