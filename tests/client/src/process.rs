// SPDX-License-Identifier: GPL-2.0

//! Real processes and threads that do one step at a time, as the test tells them.
//!
//! The test lays out each step's arguments in memory that it shares with the process, so it needs
//! no binder file of its own, and the process can be of another word size.

mod channel;
mod remote;

pub use remote::serve_standard_input;

use crate::os::{self, c_path, Child};
use crate::{abi::*, port::READ_SIZE, Command, Device, Exchange, Mapping, Memory, Port, Result};
use channel::{Channel, Scratch, SharedMemory, Step};
use std::mem::{size_of, size_of_val};
use std::os::unix::process::CommandExt;
use std::{ops::Deref, path::Path, rc::Rc};

#[derive(Clone, Copy)]
pub struct Options {
    /// Zero for no mapping.
    pub mapping_size: usize,
    pub blocking: bool,
    /// `CLONE_NEW*` flags.
    pub namespaces: i32,
    /// A build of `binder-remote` to execute, such as a 32-bit one. It cannot run closures.
    pub program: Option<&'static str>,
}

impl Default for Options {
    fn default() -> Self {
        Self { mapping_size: crate::MAPPING_SIZE, blocking: false, namespaces: 0, program: None }
    }
}

/// A process, which also stands for its main thread. Dropping it kills it and waits for its end;
/// the driver may release its state later still.
pub struct Process {
    pub child: Child,
    pub mapping: Mapping,
    main: Thread,
}

impl Process {
    pub fn spawn(device: &Path, options: Options) -> Self {
        let (shared, file) = SharedMemory::create();
        let channel = shared.claim();
        let child = Child::fork_into(options.namespaces, || match options.program {
            None => remote::serve(channel),
            Some(program) => {
                let error = std::process::Command::new(program).stdin(file).exec();
                panic!("{program}: {error}");
            }
        });
        let main = Thread::adopt(Rc::new(shared), channel, Device(-1));
        let mut process = Self { child, main, mapping: Mapping::default() };
        let flags = if options.blocking { 0 } else { libc::O_NONBLOCK };
        process.main.device = process.open(device, flags).expect("opening the device");
        if options.mapping_size != 0 {
            process.mapping = process.map(options.mapping_size).expect("mapping the device");
        }
        process
    }

    pub fn kill(self) {}
}

impl Deref for Process {
    type Target = Thread;

    fn deref(&self) -> &Thread {
        &self.main
    }
}

impl Port for Process {
    fn memory(&self) -> impl Memory {
        self.main.memory()
    }

    fn raw_ioctl(&self, request: u32, argument: u64) -> Result {
        self.main.raw_ioctl(request, argument)
    }

    fn peek(&self, address: u64, length: usize) -> Vec<u8> {
        self.main.peek(address, length)
    }
}

/// A thread of a [`Process`], with the device that it uses.
#[derive(Clone)]
pub struct Thread {
    pub device: Device,
    shared: Rc<SharedMemory>,
    channel: Channel,
}

impl Thread {
    fn adopt(shared: Rc<SharedMemory>, channel: Channel, device: Device) -> Self {
        let thread = Self { device, shared, channel };
        channel.finish().expect("starting a thread");
        thread
    }

    /// As the test sees it, whatever the thread's own pid namespace.
    pub fn pid(&self) -> i32 {
        self.channel.ids().0
    }

    pub fn tid(&self) -> i32 {
        self.channel.ids().1
    }

    /// Starts another thread in the same process.
    pub fn thread(&self) -> Thread {
        self.start_another(Step::Thread)
    }

    /// Forks. The child inherits the open files, and lives until the test's process tree ends.
    pub fn fork(&self) -> Thread {
        self.start_another(Step::Fork)
    }

    fn start_another(&self, step: Step) -> Thread {
        let channel = self.shared.claim();
        let distance = channel.distance_from(self.channel);
        self.step(step, [distance as u64, 0, 0]).expect("starting a thread");
        Self::adopt(self.shared.clone(), channel, self.device)
    }

    /// The same thread, using another device.
    pub fn using(&self, device: Device) -> Thread {
        Self { device, ..self.clone() }
    }

    pub fn open(&self, path: &Path, flags: i32) -> Result<Device> {
        let path = self.memory().place(c_path(path).as_bytes_with_nul());
        self.step(Step::Open, [path, flags as u64, 0]).map(|fd| Device(fd as i32))
    }

    pub fn map(&self, size: usize) -> Result<Mapping> {
        let address = self.step(Step::Map, [self.device.0 as u64, size as u64, 0])?;
        Ok(Mapping { address, size })
    }

    /// Interrupts the thread with a signal that does nothing else.
    pub fn interrupt(&self) {
        // SAFETY: Takes no pointer.
        let sent =
            unsafe { libc::syscall(libc::SYS_tgkill, self.pid(), self.tid(), libc::SIGUSR1) };
        os::check(sent).expect("tgkill");
    }

    /// Runs `body` in the thread. It and its result are copied bit by bit between processes, so
    /// they may point only to constants.
    pub fn run<F, T>(&self, body: F) -> T
    where
        F: FnOnce(Device) -> T + Copy + 'static,
        T: Copy + 'static,
    {
        self.start(body).finish()
    }

    /// Like [`Thread::run`], without waiting for the end.
    pub fn start<F, T>(&self, body: F) -> Pending<'_, T>
    where
        F: FnOnce(Device) -> T + Copy + 'static,
        T: Copy + 'static,
    {
        let mut scratch = self.channel.scratch();
        let (address, place) = scratch.reserve(size_of_val(&body).max(size_of::<T>()));
        // SAFETY: `place` has room for it.
        unsafe { place.cast::<F>().write_unaligned(body) };
        let call: remote::Trampoline = remote::trampoline::<F, T>;
        self.channel.post(Step::Closure, [call as usize as u64, address, self.device.0 as u64]);
        // SAFETY: By then the trampoline has put the result there.
        let collect = move |_| unsafe { place.cast::<T>().read_unaligned() };
        Pending { thread: self, collect: Box::new(collect) }
    }

    /// Like [`Port::exchange`], without waiting for the end.
    pub fn start_exchange(
        &self,
        commands: &[Command<'_>],
        read_size: usize,
    ) -> Pending<'_, Exchange> {
        let mut scratch = self.channel.scratch();
        let argument = Exchange::prepare(&mut scratch, commands, read_size);
        self.channel.post(Step::Ioctl, [self.device.0 as u64, BINDER_WRITE_READ.into(), argument]);
        let collect = move |result| Exchange::collect(&scratch, argument, result);
        Pending { thread: self, collect: Box::new(collect) }
    }

    /// Writes and reads on a blocking device, and returns once the thread sleeps in the driver.
    #[track_caller]
    pub fn block(&self, commands: &[Command<'_>]) -> Pending<'_, Exchange> {
        let pending = self.start_exchange(commands, READ_SIZE);
        assert!(pending.sleeps(), "did not sleep: {:?}", pending.finish());
        pending
    }

    fn step(&self, step: Step, arguments: [u64; 3]) -> Result<u64> {
        self.channel.post(step, arguments);
        self.channel.finish()
    }
}

impl Port for Thread {
    fn memory(&self) -> impl Memory {
        self.channel.scratch()
    }

    fn raw_ioctl(&self, request: u32, argument: u64) -> Result {
        self.step(Step::Ioctl, [self.device.0 as u64, request.into(), argument]).map(drop)
    }

    fn peek(&self, address: u64, length: usize) -> Vec<u8> {
        if length == 0 {
            return Vec::new();
        }
        let mut scratch: Scratch = self.channel.scratch();
        let (copy, _) = scratch.reserve(length);
        self.step(Step::Copy, [copy, address, length as u64]).expect("copying");
        scratch.fetch(copy, length)
    }
}

/// A step that a thread has begun.
#[must_use]
pub struct Pending<'a, T> {
    thread: &'a Thread,
    collect: Box<dyn FnOnce(Result) -> T>,
}

impl<T> Pending<'_, T> {
    pub fn is_finished(&self) -> bool {
        self.thread.channel.is_finished()
    }

    /// Waits until the step either sleeps or ends, and tells which.
    pub fn sleeps(&self) -> bool {
        let Thread { channel, .. } = self.thread;
        os::wait_until(|| {
            channel.is_finished() || channel.is_running() && os::is_asleep(self.thread.tid())
        });
        !self.is_finished()
    }

    #[track_caller]
    pub fn finish(self) -> T {
        (self.collect)(self.thread.channel.finish().map(drop))
    }
}
