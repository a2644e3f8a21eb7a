// SPDX-License-Identifier: GPL-2.0

//! What the VFS does around the driver's file operations. An error is a positive errno.

use std::cell::Cell;

use crate::{
    device::{BinderFile, Device, Shared},
    machine,
    process::driver::Driver,
    sys::{
        debugfs,
        file::{File, Ioctl, OpenFile},
        poll::PollTable,
        prelude::*,
    },
};

/// The one fd that every process has.
pub const PASSABLE_FD: u32 = 7;

const MAPPING_ADDRESS: usize = 0x7000_0000;

/// The loaded driver, with one device.
pub struct Module {
    device: Device,
    shared: Shared,
}

impl Module {
    pub fn load() -> Self {
        let shared = Shared::open(Driver::new().expect("memory for the driver"));
        Self { device: Device::new(&shared, b"binder", None).expect("memory for a device"), shared }
    }

    pub fn open(&self) -> Result<Open, i32> {
        let file = BinderFile::open(&self.device, &File).map_err(|error| -error.to_errno())?;
        Ok(Open { file, is_mapped: Cell::new(false) })
    }

    /// Returns how many pages were freed.
    pub fn reclaim(&self) -> usize {
        self.shared.driver.lru.scan(&*self.shared.driver)
    }

    /// A file in `/sys/kernel/debug/binder`, unless memory ran out.
    pub fn log(&self, name: &str) -> Option<String> {
        let mut text = String::new();
        debugfs::read(name, &mut text).ok().map(|()| text)
    }
}

/// An open of the device. Dropping it ends its process: unmap, flush, release.
pub struct Open {
    file: BinderFile,
    is_mapped: Cell<bool>,
}

impl Open {
    pub fn map(&self, bytes: usize) {
        assert!(self.file.may_map());
        self.file.pages().set_size(bytes);
        self.is_mapped.set(true);
        self.file.mapped(MAPPING_ADDRESS..MAPPING_ADDRESS + bytes);
    }

    pub fn unmap(&self) {
        if self.is_mapped.replace(false) {
            self.file.unmapped();
        }
    }

    /// Reads the mapping. Returns false where a real process would get `SIGBUS`.
    pub fn load(&self, address: u64, bytes: &mut [u8]) -> bool {
        self.file.pages().load(address as usize - MAPPING_ADDRESS, bytes)
    }

    /// # Safety
    ///
    /// Each address that the driver is given, here or in commands, must be valid for its use.
    pub unsafe fn ioctl<T>(
        &self,
        command: u32,
        argument: &mut T,
        may_block: bool,
    ) -> Result<(), i32> {
        let result =
            self.file.ioctl(&Ioctl { file: &File, may_block }, command, &raw mut *argument as u64);
        machine::return_to_userspace();
        result
            .map_err(|error| if error == ERESTARTSYS { EINTR } else { error })
            .map_err(|error| -error.to_errno())
    }

    /// Waits until the calling thread has something to read.
    pub fn poll(&self) -> Result<(), i32> {
        let wait = || loop {
            let table = PollTable::new(self.file.pollers());
            if self.file.poll(&table)? {
                return Ok(());
            }
            table.wait()?;
        };
        let result: Result = wait();
        machine::return_to_userspace();
        result.map_err(|error| -error.to_errno())
    }

    pub fn flush(&self) {
        self.file.flush();
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.unmap();
        self.flush();
    }
}
