// SPDX-License-Identifier: GPL-2.0

//! The memory that a test shares with a process: for each thread, a channel and scratch space.

use crate::os::check;
use crate::{Device, Errno, Mapping, Memory, Result};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::{cell::Cell, fs::File, mem::size_of, path::Path};

/// Enough for a message that is larger than any mapping. Untouched pages cost nothing.
const SLOT_SIZE: usize = 8 << 20;
const SLOTS: usize = 64;

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Step {
    Open,
    Map,
    Ioctl,
    Copy,
    Thread,
    Fork,
    Closure,
}

/// A new channel is `RUNNING`: the thread's start is its first step.
const RUNNING: u32 = 0;
const FINISHED: u32 = 1;
const PANICKED: u32 = 2;
const POSTED: u32 = 3;

/// Atomics have the same alignment on 32 and 64 bits.
#[repr(C)]
struct Header {
    state: AtomicU32,
    step: AtomicU32,
    arguments: [AtomicU64; 3],
    value: AtomicU64,
    /// Where the thread sees this header.
    address: AtomicU64,
    errno: AtomicI32,
    pid: AtomicI32,
    tid: AtomicI32,
}

pub struct SharedMemory {
    mapping: Mapping,
    claimed: Cell<usize>,
}

impl SharedMemory {
    pub fn create() -> (Self, File) {
        // SAFETY: The name is a C string.
        let fd = check(unsafe { libc::memfd_create(c"channels".as_ptr(), libc::MFD_CLOEXEC) });
        // SAFETY: The fd is new.
        let file = unsafe { File::from_raw_fd(fd.expect("memfd_create")) };
        file.set_len((SLOTS * SLOT_SIZE) as u64).expect("sizing the shared memory");
        (Self::map(file.as_raw_fd()), file)
    }

    pub fn map(fd: RawFd) -> Self {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let mapping = Device(fd).map_with(SLOTS * SLOT_SIZE, protection, libc::MAP_SHARED);
        Self { mapping: mapping.expect("mapping the shared memory"), claimed: Cell::new(0) }
    }

    pub fn claim(&self) -> Channel {
        let slot = self.claimed.replace(self.claimed.get() + 1);
        assert!(slot < SLOTS, "a process has at most {SLOTS} threads");
        Channel(self.mapping.address as usize + slot * SLOT_SIZE)
    }
}

impl Drop for SharedMemory {
    fn drop(&mut self) {
        let _ = self.mapping.unmap();
    }
}

/// The address of a slot in a [`SharedMemory`], which its user keeps mapped.
#[derive(Clone, Copy)]
pub struct Channel(usize);

impl Channel {
    fn header(&self) -> &Header {
        // SAFETY: The slot is mapped and aligned, and any bytes are a valid `Header`.
        unsafe { &*(self.0 as *const Header) }
    }

    fn state(self) -> u32 {
        self.header().state.load(SeqCst)
    }

    fn set_state(self, state: u32) {
        self.header().state.store(state, SeqCst);
        // SAFETY: The word is mapped.
        unsafe { libc::syscall(libc::SYS_futex, &self.header().state, libc::FUTEX_WAKE, 1) };
    }

    /// Sleeps while the state is `state`, for a second at most.
    fn sleep(self, state: u32) {
        let limit = libc::timespec { tv_sec: 1, tv_nsec: 0 };
        // SAFETY: The word is mapped, and `limit` outlives the call.
        unsafe {
            libc::syscall(libc::SYS_futex, &self.header().state, libc::FUTEX_WAIT, state, &limit)
        };
    }

    pub fn distance_from(self, other: Self) -> isize {
        self.0.wrapping_sub(other.0) as isize
    }

    pub fn at_distance(self, distance: isize) -> Self {
        Self(self.0.wrapping_add_signed(distance))
    }
}

/// The test's side.
impl Channel {
    pub fn ids(self) -> (i32, i32) {
        (self.header().pid.load(SeqCst), self.header().tid.load(SeqCst))
    }

    pub fn is_running(self) -> bool {
        self.state() == RUNNING
    }

    pub fn is_finished(self) -> bool {
        matches!(self.state(), FINISHED | PANICKED)
    }

    pub fn scratch(self) -> Scratch {
        assert!(self.is_finished(), "the thread is in the middle of a step");
        let remote = self.header().address.load(SeqCst);
        Scratch { local: self.0, remote, used: size_of::<Header>() }
    }

    pub fn post(self, step: Step, arguments: [u64; 3]) {
        assert!(self.is_finished(), "the thread is in the middle of a step");
        self.header().step.store(step as u32, SeqCst);
        for (slot, argument) in self.header().arguments.iter().zip(arguments) {
            slot.store(argument, SeqCst);
        }
        self.set_state(POSTED);
    }

    #[track_caller]
    pub fn finish(self) -> Result<u64> {
        for round in 0.. {
            match self.state() {
                FINISHED => break,
                PANICKED => panic!("the step panicked"),
                state => self.sleep(state),
            }
            assert!(round < 2 || !self.has_died(), "the thread died");
        }
        match self.header().errno.load(SeqCst) {
            0 => Ok(self.header().value.load(SeqCst)),
            errno => Err(Errno(errno)),
        }
    }

    fn has_died(self) -> bool {
        let (_, tid) = self.ids();
        tid != 0 && !Path::new(&format!("/proc/{tid}/exe")).exists()
    }
}

/// The thread's side.
impl Channel {
    pub fn report_ids(self, pid: i32, tid: i32) {
        self.header().address.store(self.0 as u64, SeqCst);
        self.header().pid.store(pid, SeqCst);
        self.header().tid.store(tid, SeqCst);
        self.report(Some(Ok(0)));
    }

    pub fn receive(self) -> (Step, [u64; 3]) {
        loop {
            match self.state() {
                POSTED => break,
                state => self.sleep(state),
            }
        }
        let header = self.header();
        header.state.store(RUNNING, SeqCst);
        // SAFETY: `post` stored a `Step`.
        let step = unsafe { std::mem::transmute::<u32, Step>(header.step.load(SeqCst)) };
        (step, header.arguments.each_ref().map(|argument| argument.load(SeqCst)))
    }

    /// `None` is a panic.
    pub fn report(self, result: Option<Result<u64>>) {
        let Some(result) = result else {
            return self.set_state(PANICKED);
        };
        self.header().value.store(result.unwrap_or(0), SeqCst);
        self.header().errno.store(result.err().map_or(0, |errno| errno.0), SeqCst);
        self.set_state(FINISHED);
    }
}

/// The space for one step's arguments. The thread's next step uses it again.
pub struct Scratch {
    local: usize,
    remote: u64,
    used: usize,
}

impl Scratch {
    /// Returns the space's address in the thread's process, and in ours.
    pub fn reserve(&mut self, length: usize) -> (u64, *mut u8) {
        let start = self.used.next_multiple_of(8);
        self.used = start + length;
        assert!(self.used <= SLOT_SIZE, "a step has {SLOT_SIZE} bytes for its arguments");
        (self.remote + start as u64, (self.local + start) as *mut u8)
    }
}

impl Memory for Scratch {
    fn place(&mut self, bytes: &[u8]) -> u64 {
        let (address, place) = self.reserve(bytes.len());
        // SAFETY: `place` has room, and the thread is idle.
        unsafe { place.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        address
    }

    fn fetch(&self, address: u64, length: usize) -> Vec<u8> {
        let start = (address - self.remote) as usize;
        assert!(start + length <= self.used);
        // SAFETY: The range is in the slot, and the thread is idle.
        unsafe { std::slice::from_raw_parts((self.local + start) as *const u8, length) }.to_vec()
    }
}
