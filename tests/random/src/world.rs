// SPDX-License-Identifier: GPL-2.0

//! The processes of a scenario, and what each has learnt from the driver's returns.

use crate::{describe, messages::is_files};
use binder_client::counts::Counts;
use binder_client::{abi::*, os, Command, Errno, Mapping, Object, Options, Port};
use binder_client::{Process, Return, Thread};
use std::fs::{self, File};
use std::os::fd::{AsRawFd, RawFd};
use std::{fmt, path::Path};

pub const PROCESSES: usize = 3;
const THREADS: usize = 2;
pub const MAPPING_SIZE: usize = 256 << 10;
pub const READ_SIZE: usize = 256;
/// That has room for work.
const SMALLEST_READ: usize = 80;
const DEVICE: &str = "/dev/binder";

/// A thread. `B1` is the second one of the second process.
#[derive(Clone, Copy, Hash)]
pub struct Who {
    pub process: usize,
    pub thread: usize,
}

impl Who {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..PROCESSES).flat_map(|process| (0..THREADS).map(move |thread| Self { process, thread }))
    }
}

pub fn letter(process: usize) -> char {
    char::from(b'A' + process as u8)
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", letter(self.process), self.thread)
    }
}

/// A guess, which only steers the choice of steps.
#[derive(Clone, Copy, Default)]
pub struct ThreadState {
    pub calls_made: usize,
    pub calls_taken: usize,
    pub last_sent_oneway: bool,
    /// Never false when it should be true: the drivers differ on an exit with such work.
    pub may_have_node_work: bool,
}

/// Steps name a buffer or an acknowledgement by the step in which it was received.
#[derive(Default)]
pub struct ProcessState {
    pub mapping: Option<Mapping>,
    pub is_manager: bool,
    pub is_frozen: bool,
    /// When it freezes or thaws a process, the C driver may queue work that has nothing to say. Only
    /// a poll shows that, or a read with no room for work.
    pub may_have_blank_work: bool,
    pub threads: [ThreadState; THREADS],
    pub handles: Vec<u32>,
    pub buffers: Vec<(usize, u64)>,
    pub owed: Vec<(usize, Command<'static>)>,
    pub death_notifications: Vec<(u32, u64)>,
    pub freeze_notifications: Vec<(u32, u64)>,
}

struct Actor {
    process: Process,
    threads: [Thread; THREADS],
}

pub struct World {
    actors: [Actor; PROCESSES],
    pub states: [ProcessState; PROCESSES],
    /// Every process has these under the same numbers. They differ in size.
    files: [File; 2],
    pub has_security_contexts: bool,
    /// Sent and not seen to arrive. The drivers differ on an unmapping with such messages queued.
    pub messages_with_files: usize,
    pub step: usize,
    pub transcript: Vec<String>,
}

fn await_open_count(count: usize) {
    os::wait_until(|| Counts::read().of("proc") == count as i64);
}

impl World {
    pub fn new() -> Self {
        let files = [1, 2].map(|size| {
            let file = File::create(format!("/tmp/file-{size}")).unwrap();
            file.set_len(size).unwrap();
            file
        });
        let actors = [(); PROCESSES].map(|()| {
            let options = Options { mapping_size: 0, ..Options::default() };
            let process = Process::spawn(Path::new(DEVICE), options);
            let threads = [Thread::clone(&process), process.thread()];
            Actor { process, threads }
        });
        let mut world = Self {
            actors,
            states: Default::default(),
            files,
            has_security_contexts: fs::exists("/sys/fs/selinux").unwrap(),
            messages_with_files: 0,
            step: 0,
            transcript: Vec::new(),
        };
        world.close_all();
        world
    }

    pub fn port(&self, who: Who) -> &Thread {
        &self.actors[who.process].threads[who.thread]
    }

    pub fn state(&mut self, who: Who) -> &mut ThreadState {
        &mut self.states[who.process].threads[who.thread]
    }

    pub fn pid(&self, process: usize) -> i32 {
        self.actors[process].process.pid()
    }

    pub fn fds(&self) -> [RawFd; 2] {
        self.files.each_ref().map(File::as_raw_fd)
    }

    pub fn note(&mut self, who: Who, text: impl fmt::Display) {
        self.transcript.push(format!("{:2} {who} {text}", self.step));
    }

    fn open(&mut self, process: usize) {
        let main = &self.actors[process].process;
        assert_eq!(main.open(Path::new(DEVICE), libc::O_NONBLOCK), Ok(main.device));
        self.states[process].mapping = Some(main.map(MAPPING_SIZE).expect("mmap"));
    }

    pub fn unmap(&mut self, process: usize) {
        if let Some(mapping) = self.states[process].mapping.take() {
            self.actors[process].process.run(move |_| mapping.unmap()).expect("munmap");
        }
    }

    /// Also closes the fds that the process has received, which come after the device's.
    fn close(&mut self, process: usize) {
        self.unmap(process);
        // SAFETY: Takes no pointer.
        let close =
            |device: binder_client::Device| unsafe { libc::close_range(device.0 as _, !0, 0) };
        assert_eq!(self.actors[process].process.run(close), 0);
        self.states[process] = ProcessState::default();
    }

    pub fn open_all(&mut self) {
        self.messages_with_files = 0;
        (0..PROCESSES).for_each(|process| self.open(process));
    }

    pub fn close_all(&mut self) {
        (0..PROCESSES).for_each(|process| self.close(process));
        await_open_count(0);
    }

    /// To the driver, the process dies and another starts.
    pub fn restart(&mut self, process: usize) {
        self.close(process);
        await_open_count(PROCESSES - 1);
        self.open(process);
    }

    /// One `BINDER_WRITE_READ`. Returns false, and notes nothing, for a read that finds no work.
    pub fn exchange(&mut self, who: Who, writes: &[(String, Command)], read_size: usize) -> bool {
        let read_size = match read_size {
            1..SMALLEST_READ if self.states[who.process].may_have_blank_work => SMALLEST_READ,
            size => size,
        };
        let commands: Vec<Command> = writes.iter().map(|write| write.1).collect();
        let exchange = self.port(who).exchange(&commands, read_size);
        if writes.is_empty() && exchange.result == Err(Errno(libc::EAGAIN)) {
            return false;
        }
        let returns: Vec<String> = exchange.returns.iter().map(|&it| self.learn(who, it)).collect();
        self.note(who, describe::exchange(writes, read_size, &exchange, &returns));
        if exchange.result.is_ok() && read_size >= READ_SIZE && exchange.read_consumed < 64 {
            let is_notification =
                |it: &Return| matches!(it, Return::DeadBinder(_) | Return::FrozenBinder(..));
            // Neither a lack of room nor a command ended this read, so the thread's queue is empty.
            self.state(who).may_have_node_work &= exchange.returns.iter().any(is_notification);
        }
        let failures = [Return::FailedReply, Return::DeadReply, Return::FrozenReply];
        if exchange.returns.iter().any(|it| failures.contains(it)) {
            let state = self.state(who);
            let was_call = !std::mem::take(&mut state.last_sent_oneway);
            state.calls_made = state.calls_made.saturating_sub(was_call.into());
            self.note_extended_error(who);
        }
        true
    }

    /// The id is left out: it counts all that the driver has ever made.
    pub fn note_extended_error(&mut self, who: Who) {
        let error = self.port(who).extended_error().expect("BINDER_GET_EXTENDED_ERROR");
        self.note(who, describe::extended_error(error));
    }

    /// Takes in a return, and describes it.
    fn learn(&mut self, who: Who, command: Return) -> String {
        let answer = match command {
            Return::Transaction(header) => return self.take_call(who, &header),
            Return::TransactionSecCtx(header, address) => {
                let label = self.is_mapped(who).then(|| self.port(who).peek(address, 6));
                let label = label.unwrap_or_default().escape_ascii().to_string();
                return format!("{} from \"{label}\"", self.take_call(who, &header));
            }
            Return::Reply(header) => {
                let state = self.state(who);
                state.calls_made = state.calls_made.saturating_sub(1);
                return format!("Reply({})", self.take_buffer(who, &header));
            }
            Return::SpawnLooper => Some(Command::RegisterLooper),
            Return::FirstWeak(node) => Some(Command::IncRefsDone(node)),
            Return::FirstStrong(node) => Some(Command::AcquireDone(node)),
            Return::DeadBinder(cookie) => Some(Command::DeadBinderDone(cookie)),
            Return::FrozenBinder(cookie, _) => Some(Command::FreezeDone(cookie)),
            _ => None,
        };
        self.states[who.process].owed.extend(answer.map(|answer| (self.step, answer)));
        describe::briefly(command)
    }

    fn is_mapped(&self, who: Who) -> bool {
        self.states[who.process].mapping.is_some()
    }

    fn take_call(&mut self, who: Who, header: &TransactionData) -> String {
        let state = self.state(who);
        let nested = if state.calls_made > state.calls_taken { " (nested)" } else { "" };
        state.calls_taken += usize::from(header.flags & TF_ONE_WAY == 0);
        format!("Transaction({}){nested}", self.take_buffer(who, header))
    }

    fn take_buffer(&mut self, who: Who, header: &TransactionData) -> String {
        self.states[who.process].buffers.push((self.step, header.buffer));
        let sender = (0..PROCESSES).find(|&process| self.pid(process) == header.sender_pid);
        let text = describe::header(header, sender.map(letter));
        if !self.is_mapped(who) {
            return text;
        }
        let payload = self.port(who).payload(header);
        self.messages_with_files -= usize::from(payload.objects().into_iter().any(is_files));
        let handles = &mut self.states[who.process].handles;
        for object in payload.objects() {
            if let Object::Handle(handle) | Object::WeakHandle(handle) = object {
                handles.push(handle);
            }
        }
        text + &describe::payload(self.port(who), header, &payload)
    }
}
