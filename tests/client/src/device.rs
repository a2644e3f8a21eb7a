// SPDX-License-Identifier: GPL-2.0

//! A binder device that is open in this process.

use crate::os::{c_path, check};
use crate::{abi::*, Heap, Memory, Port, Result};
use std::{ffi::CStr, ops::Deref, os::fd::RawFd, path::Path, ptr};

/// What a process maps unless it says otherwise: a whole number of pages of any size.
pub const MAPPING_SIZE: usize = 1 << 20;

/// A file descriptor of a device. It owns nothing; [`Binder`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device(pub RawFd);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mapping {
    pub address: u64,
    pub size: usize,
}

impl Mapping {
    pub fn unmap(self) -> Result {
        // SAFETY: Received data is only ever copied out, so no reference points into the mapping.
        check(unsafe { libc::munmap(self.address as _, self.size) }).map(drop)
    }
}

impl Device {
    /// `flags` are added to `O_RDWR | O_CLOEXEC`.
    pub fn open(path: &CStr, flags: i32) -> Result<Self> {
        // SAFETY: `path` is a C string.
        check(unsafe { libc::open(path.as_ptr(), libc::O_RDWR | libc::O_CLOEXEC | flags) })
            .map(Self)
    }

    /// Maps the device as libbinder does.
    pub fn map(self, size: usize) -> Result<Mapping> {
        self.map_with(size, libc::PROT_READ, libc::MAP_PRIVATE | libc::MAP_NORESERVE)
    }

    pub fn map_with(self, size: usize, protection: i32, flags: i32) -> Result<Mapping> {
        // SAFETY: The kernel picks an unused address.
        let address = unsafe { libc::mmap(ptr::null_mut(), size, protection, flags, self.0, 0) };
        check(address as isize)?;
        Ok(Mapping { address: address as usize as u64, size })
    }

    pub fn close(self) -> Result {
        // SAFETY: Takes no pointer.
        check(unsafe { libc::close(self.0) }).map(drop)
    }

    /// Applies to every thread that uses this open file.
    pub fn set_blocking(self, blocking: bool) -> Result {
        let flags = if blocking { 0 } else { libc::O_NONBLOCK };
        // SAFETY: Takes no pointer.
        check(unsafe { libc::fcntl(self.0, libc::F_SETFL, flags) }).map(drop)
    }

    /// The bare ioctl. Returns its result, and the bytes consumed of `write` and of `read`.
    #[inline]
    pub fn write_read(self, write: &[u8], read: &mut [u8]) -> (Result, usize, usize) {
        let mut request = WriteRead {
            write_size: write.len() as u64,
            write_buffer: write.as_ptr() as usize as u64,
            read_size: read.len() as u64,
            read_buffer: read.as_mut_ptr() as usize as u64,
            ..WriteRead::default()
        };
        let result = self.raw_ioctl(BINDER_WRITE_READ, &raw mut request as usize as u64);
        (result, request.write_consumed as usize, request.read_consumed as usize)
    }
}

impl Port for Device {
    fn memory(&self) -> impl Memory {
        Heap::default()
    }

    #[inline]
    fn raw_ioctl(&self, request: u32, argument: u64) -> Result {
        // SAFETY: Not in general: tests pass bad addresses on purpose, and answer for them.
        check(unsafe { libc::ioctl(self.0, request as _, argument as usize) }).map(drop)
    }

    fn peek(&self, address: u64, length: usize) -> Vec<u8> {
        if length == 0 {
            return Vec::new();
        }
        // SAFETY: As for `raw_ioctl`.
        unsafe { std::slice::from_raw_parts(address as *const u8, length) }.to_vec()
    }
}

/// An open, mapped device whose reads block. Dropping it unmaps and closes it.
pub struct Binder {
    pub device: Device,
    pub mapping: Mapping,
}

impl Binder {
    pub fn open(path: impl AsRef<Path>, mapping_size: usize) -> Result<Self> {
        let device = Device::open(&c_path(path), 0)?;
        let mut binder = Self { device, mapping: Mapping::default() };
        binder.mapping = device.map(mapping_size)?;
        Ok(binder)
    }
}

impl Deref for Binder {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

impl Drop for Binder {
    fn drop(&mut self) {
        let _ = self.mapping.unmap();
        let _ = self.device.close();
    }
}
