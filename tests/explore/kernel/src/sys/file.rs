// SPDX-License-Identifier: GPL-2.0

//! The file operations. A file that is passed is only counted.

use std::ops::Range;

use super::{
    heap,
    pages::SharedPages,
    poll::{PollTable, Pollers},
    prelude::*,
    security::Credential,
};
use crate::{machine::might_sleep, PASSABLE_FD};

pub(crate) const O_CLOEXEC: u32 = 0;

pub(crate) trait OpenFile: Sized {
    type Device;

    const MAPPING_BYTES: usize;

    fn open(device: &Self::Device, file: &File) -> Result<Self>;
    fn pages(&self) -> &Arc<SharedPages>;
    fn pollers(&self) -> &Pollers;
    fn ioctl(&self, ioctl: &Ioctl<'_>, command: u32, argument: u64) -> Result;
    fn poll(&self, table: &PollTable<'_>) -> Result<bool>;
    fn flush(&self);
    fn may_map(&self) -> bool;
    fn mapping_refused(&self, error: Error);
    fn mapped(&self, addresses: Range<usize>);
    fn unmapped(&self);
}

pub(crate) struct File;

impl File {
    pub(crate) fn cred(&self) -> &Credential {
        &Credential
    }
}

impl Shared for File {
    fn share(&self) -> Arc<Self> {
        Arc::new(Self)
    }
}

pub(crate) struct Ioctl<'a> {
    pub(crate) file: &'a File,
    pub(crate) may_block: bool,
}

impl Ioctl<'_> {
    pub(crate) fn may_block(&self) -> bool {
        self.may_block
    }

    pub(crate) fn get_file(&self, fd: u32) -> Option<ARef<File>> {
        (fd == PASSABLE_FD).then(|| self.file.into())
    }

    pub(crate) fn close_fd(&self, _fd: u32) {
        might_sleep("closes an fd");
    }

    pub(crate) fn has_closed_fds(&self) -> bool {
        false
    }
}

pub(crate) struct FileDescriptorReservation(heap::Allocation);

impl FileDescriptorReservation {
    pub(crate) fn get_unused_fd_flags(_flags: u32) -> Result<Self> {
        Ok(Self(heap::allocate()?))
    }

    pub(crate) fn reserved_fd(&self) -> u32 {
        PASSABLE_FD
    }

    pub(crate) fn fd_install(self, _file: ARef<File>) {}
}
