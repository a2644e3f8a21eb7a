// SPDX-License-Identifier: GPL-2.0

//! A thread's memory, which is the explorer's own. `Open::ioctl`'s caller vouches for addresses.

use std::ptr;

use super::prelude::*;
use crate::machine::might_sleep;

/// Only the logs read this way, and they can do without the bytes.
pub(crate) fn read_nofault(_address: u64, _bytes: &mut [u8]) -> bool {
    false
}

pub(crate) fn read_into(address: u64, bytes: &mut [u8]) -> Result {
    might_sleep("reads user memory");
    // SAFETY: See above.
    unsafe { ptr::copy_nonoverlapping(address as *const u8, bytes.as_mut_ptr(), bytes.len()) };
    Ok(())
}

pub(crate) fn write(address: u64, bytes: &[u8]) -> Result {
    might_sleep("writes user memory");
    // SAFETY: See above.
    unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), address as *mut u8, bytes.len()) };
    Ok(())
}

pub(crate) fn read_fields(address: u64) -> Result<[u8; 48]> {
    read(address)
}

pub(crate) fn write_fields(address: u64, fields: [(usize, u64); 2]) -> Result {
    let write_one =
        |(offset, value): (usize, u64)| write(address + offset as u64, &value.to_ne_bytes());
    fields.into_iter().try_for_each(write_one)
}

pub(crate) fn read<const N: usize>(address: u64) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    read_into(address, &mut bytes).map(|()| bytes)
}

pub(crate) fn is_writable(_address: u64) -> bool {
    might_sleep("writes user memory");
    true
}

pub(crate) struct Staging<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Staging<N> {
    pub(crate) fn new() -> Self {
        Self { bytes: [0; N], len: 0 }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub(crate) fn len(&self) -> u32 {
        self.len as u32
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    pub(crate) fn fill(&mut self, address: u64, length: u64) -> bool {
        self.len = N.min(length as usize);
        read_into(address, &mut self.bytes[..self.len]).is_err()
    }

    /// Where the real one would drop the bytes, this panics.
    pub(crate) fn push<const LEN: usize>(&mut self, bytes: [u8; LEN]) {
        self.bytes[self.len..][..LEN].copy_from_slice(&bytes);
        self.len += LEN;
    }

    pub(crate) fn patch<const LEN: usize>(&mut self, bytes: [u8; LEN]) {
        self.bytes[..LEN].copy_from_slice(&bytes);
    }
}
