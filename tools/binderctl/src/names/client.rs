// SPDX-License-Identifier: GPL-2.0

//! A binder client that makes synchronous calls, and never waits long for a reply.
//!
//! It frees no reply, so the handles that it is sent stay valid until it closes the device.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::{
        fd::AsRawFd,
        unix::fs::{MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    ptr, slice,
    time::{Duration, Instant},
};

use super::parcel::word;
use crate::{
    logs::mounts::{filesystem_of, major_and_minor, BINDERFS_MAGIC},
    name::Name,
};

const BINDER_WRITE_READ: u32 = 0xc030_6201;
const BINDER_THREAD_EXIT: u32 = 0x4004_6208;
const BC_TRANSACTION: u32 = 0x4040_6300;
const BR_REPLY: u32 = 0x8040_7203;
const BR_DEAD_REPLY: u32 = 0x7205;
const BR_FAILED_REPLY: u32 = 0x7211;
const BR_FROZEN_REPLY: u32 = 0x7212;
const TF_STATUS_CODE: u32 = 0x08;
const BINDER_TYPE_HANDLE: u32 = u32::from_be_bytes(*b"sh*\x85");

const MAPPING_SIZE: usize = 1 << 20;
const MISC_MAJOR: u32 = 10;

/// How long a call may take.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(1);

/// `struct binder_write_read`.
#[repr(C)]
struct WriteRead {
    write_size: u64,
    write_consumed: u64,
    write_buffer: u64,
    read_size: u64,
    read_consumed: u64,
    read_buffer: u64,
}

/// `struct binder_transaction_data`.
#[derive(Default)]
#[repr(C)]
struct TransactionData {
    target: u64,
    cookie: u64,
    code: u32,
    flags: u32,
    sender_pid: i32,
    sender_euid: u32,
    data_size: u64,
    offsets_size: u64,
    buffer: u64,
    offsets: u64,
}

#[repr(C, packed)]
struct Command(u32, TransactionData);

pub struct Client {
    device: File,
    mapping: *mut libc::c_void,
}

pub struct Reply {
    pub data: Vec<u8>,
    /// The first object, if it is a handle.
    pub handle: Option<u32>,
}

impl Client {
    /// Opens what another process's fd leads to, once that is known to be the device `context`.
    pub fn open(link: &Path, context: &Name) -> io::Result<Self> {
        let found = File::options().read(true).custom_flags(libc::O_PATH).open(link)?;
        let path = PathBuf::from(format!("/proc/self/fd/{}", found.as_raw_fd()));
        if !is_binder(&path, context) {
            return Err(ErrorKind::InvalidInput.into());
        }
        let device = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        let (fd, flags) = (device.as_raw_fd(), libc::MAP_PRIVATE | libc::MAP_NORESERVE);
        // SAFETY: The kernel chooses an address that is not in use.
        match unsafe { libc::mmap(ptr::null_mut(), MAPPING_SIZE, libc::PROT_READ, flags, fd, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            mapping => Ok(Self { device, mapping }),
        }
    }

    /// Returns nothing if the call has failed or was refused, and an error if it took too long.
    pub fn call(&self, handle: u32, code: u32, data: &[u8]) -> io::Result<Option<Reply>> {
        let call = TransactionData {
            target: handle.into(),
            code,
            data_size: data.len() as u64,
            buffer: data.as_ptr() as u64,
            ..TransactionData::default()
        };
        let (mut command, deadline) =
            (Some(Command(BC_TRANSACTION, call)), Instant::now() + CALL_TIMEOUT);
        loop {
            let returns = self.write_read(command.take())?;
            let mut rest = &returns[..];
            while let Some(code) = word(rest, 0) {
                let size = ((code >> 16) & 0x3fff) as usize;
                let Some(argument) = rest.get(4..4 + size) else { break };
                match code {
                    // SAFETY: The code's size is that of the structure, which any bytes are valid for.
                    BR_REPLY => {
                        return Ok(
                            self.copy(unsafe { ptr::read_unaligned(argument.as_ptr().cast()) })
                        )
                    }
                    BR_DEAD_REPLY | BR_FAILED_REPLY | BR_FROZEN_REPLY => return Ok(None),
                    _ => rest = &rest[4 + size..],
                }
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                // The driver forgets the call, so that this thread may make another.
                // SAFETY: The request reads no argument.
                unsafe { libc::ioctl(self.device.as_raw_fd(), BINDER_THREAD_EXIT as _, 0) };
                return Err(ErrorKind::TimedOut.into());
            };
            let mut fd =
                libc::pollfd { fd: self.device.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: There is one `pollfd`.
            unsafe { libc::poll(&mut fd, 1, left.as_millis() as libc::c_int + 1) };
        }
    }

    fn write_read(&self, command: Option<Command>) -> io::Result<Vec<u8>> {
        let mut returns = vec![0; 256];
        let mut request = WriteRead {
            write_size: command.as_ref().map_or(0, size_of_val) as u64,
            write_consumed: 0,
            write_buffer: command.as_ref().map_or(ptr::null(), ptr::from_ref) as u64,
            read_size: returns.len() as u64,
            read_consumed: 0,
            read_buffer: returns.as_mut_ptr() as u64,
        };
        // SAFETY: The request and the buffers that it points to outlive the call.
        if unsafe { libc::ioctl(self.device.as_raw_fd(), BINDER_WRITE_READ as _, &mut request) }
            != 0
        {
            let error = io::Error::last_os_error();
            if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
                return Err(error);
            }
        }
        returns.truncate(request.read_consumed as usize);
        Ok(returns)
    }

    fn copy(&self, reply: TransactionData) -> Option<Reply> {
        // SAFETY: The driver gives ranges of the mapping, which stay as they are until they are freed.
        let bytes = |address: u64, size: u64| unsafe {
            slice::from_raw_parts(address as *const u8, size as usize)
        };
        let (data, offsets) =
            (bytes(reply.buffer, reply.data_size), bytes(reply.offsets, reply.offsets_size));
        let object = word(offsets, 0).map(|at| at as usize);
        let handle = object.filter(|&at| word(data, at) == Some(BINDER_TYPE_HANDLE));
        let handle = handle.and_then(|at| word(data, at + 8));
        (reply.flags & TF_STATUS_CODE == 0).then(|| Reply { data: data.into(), handle })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // SAFETY: Nothing points into the mapping any more.
        unsafe { libc::munmap(self.mapping, MAPPING_SIZE) };
    }
}

/// Opening a device of another driver could do anything.
fn is_binder(path: &Path, context: &Name) -> bool {
    let (major, minor) = major_and_minor(fs::metadata(path).map_or(0, |file| file.rdev()));
    let entry = format!("{minor} {}", context.as_str());
    let misc = fs::read_to_string("/proc/misc").unwrap_or_default();
    filesystem_of(path) == Some(BINDERFS_MAGIC)
        || (major == MISC_MAJOR && misc.lines().any(|line| line.trim() == entry))
}
