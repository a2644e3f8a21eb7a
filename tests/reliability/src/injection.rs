// SPDX-License-Identifier: GPL-2.0

//! Each allocation and each user copy of an operation fails in turn.
//!
//! A sweep plays a scenario again and again. In attempt number n, the kernel's `fail-nth` fails the
//! nth allocation or copy of one system call in it. The sweep ends when that call has fewer.

mod commands;
mod files;
mod messages;

use binder_client::{counts::Counts, runner::Test};
use conformance::support::{traffic::step, *};
use std::{cell::Cell, collections::BTreeSet, fs, ops::Deref, ops::RangeInclusive};

pub fn tests() -> impl Iterator<Item = Test> {
    [files::tests, commands::tests, messages::tests].into_iter().flat_map(|tests| tests())
}

/// The failure of one attempt.
struct Fault {
    /// 0 for none.
    nth: u32,
    has_struck: Cell<bool>,
}

impl Fault {
    fn none() -> Self {
        Self { nth: 0, has_struck: Cell::new(false) }
    }

    /// Like [`Thread::run`].
    fn run<F, T>(&self, thread: &Thread, operation: F) -> T
    where
        F: FnOnce(Device) -> T + Copy + 'static,
        T: Copy + 'static,
    {
        let nth = self.nth;
        let (value, has_struck) = thread.run(move |device| with_failure(nth, || operation(device)));
        self.has_struck.set(self.has_struck.get() || has_struck);
        value
    }

    /// Runs `operation` in the test's own process.
    fn here<T>(&self, operation: impl FnOnce() -> T) -> T {
        let (value, has_struck) = with_failure(self.nth, operation);
        self.has_struck.set(has_struck);
        value
    }

    fn on<'a>(&'a self, thread: &'a Thread) -> Failing<'a> {
        Failing { fault: self, thread }
    }
}

/// A thread whose ioctl meets the fault.
struct Failing<'a> {
    fault: &'a Fault,
    thread: &'a Thread,
}

impl Port for Failing<'_> {
    fn memory(&self) -> impl Memory {
        let mut memory = self.thread.memory();
        // Where `Thread::run` puts its closure.
        memory.place(&[0; 64]);
        memory
    }

    fn raw_ioctl(&self, request: u32, argument: u64) -> Result {
        self.fault.run(self.thread, move |device| device.raw_ioctl(request, argument))
    }

    fn peek(&self, address: u64, length: usize) -> Vec<u8> {
        self.thread.peek(address, length)
    }

    /// The last copy of an ioctl says how much was read. If it fails, this looks in the buffer.
    fn exchange(&self, commands: &[Command<'_>], read_size: usize) -> Exchange {
        let mut memory = self.memory();
        let argument = Exchange::prepare(&mut memory, commands, read_size);
        let result = self.raw_ioctl(BINDER_WRITE_READ, argument);
        let mut exchange = Exchange::collect(&memory, argument, result);
        let request: WriteRead = memory.fetch_value(argument);
        let buffer = memory.fetch(request.read_buffer, read_size);
        let mut unread = Returns(&buffer);
        let written = || if unread.0.starts_with(&[0xff; 4]) { None } else { unread.next() };
        exchange.returns = std::iter::from_fn(written).collect();
        exchange
    }
}

/// Whenever the kernel refills a slab, that counts too and shifts all later numbers. So one pass
/// may step over a point, and there are several.
const PASSES: RangeInclusive<u32> = 2..=8;

/// The attempts must end in each of these errors, and in no other.
#[track_caller]
fn sweep(expected: &[i32], mut attempt: impl FnMut(&Fault) -> Result) {
    configure_injection();
    // This also takes the page faults of a first run.
    attempt(&Fault::none()).expect("the attempt without a fault");
    let (expected, mut errors) = (BTreeSet::from_iter(expected.iter().copied()), BTreeSet::new());
    for pass in 1..=*PASSES.end() {
        let points = make_pass(&mut attempt, &mut errors);
        if PASSES.contains(&pass) && errors.is_superset(&expected) {
            println!("{points} points");
            break;
        }
    }
    assert_eq!(errors, expected);
}

/// Returns how many attempts met their fault.
fn make_pass(mut attempt: impl FnMut(&Fault) -> Result, errors: &mut BTreeSet<i32>) -> u32 {
    let mut fault = Fault::none();
    loop {
        fault = Fault { nth: fault.nth + 1, ..Fault::none() };
        let result = attempt(&fault);
        if !fault.has_struck.get() {
            result.expect("an attempt that met no fault");
            return fault.nth - 1;
        }
        errors.extend(result.err().map(|errno| errno.0));
    }
}

/// An open, mapped device in a process that outlives it.
struct Open {
    thread: Thread,
    mapping: Mapping,
}

impl Open {
    fn by(process: &Thread) -> Self {
        let thread = process.using(process.open(context().path(), libc::O_NONBLOCK).unwrap());
        thread.write(&[EnterLooper]);
        Self { mapping: thread.map(MAPPING_SIZE).unwrap(), thread }
    }
}

impl Deref for Open {
    type Target = Thread;

    fn deref(&self) -> &Thread {
        &self.thread
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let mapping = self.mapping;
        let _ = self.run(move |device| mapping.unmap().and(device.close()));
        wait_for_releases();
    }
}

/// A worker may release a process after its `close` has returned. Until it is done, `stats` counts
/// that process as active, but has no section for it.
fn wait_for_releases() {
    wait_until(|| {
        let stats = fs::read_to_string("/sys/kernel/debug/binder/stats").unwrap();
        let sections = stats.lines().filter(|line| line.starts_with("proc ")).count();
        stats.contains(&format!("\nproc: active {sections} "))
    });
}

/// The client's node, which asks for security contexts.
const LABELLED: Node = node(2);

/// Three opens, made anew for each attempt so that their tables and pages have to grow again.
struct Cast {
    /// The manager. Its handle 1 is to the owner's [`NODE`], and 2 to [`LABELLED`].
    server: Open,
    /// Has the handles 0 and 1, of which the second is to [`NODE`].
    client: Open,
    owner: Open,
}

impl Cast {
    fn new(processes: &[Process; 3]) -> Self {
        let [server, client, owner] = processes.each_ref().map(|process| Open::by(process));
        server.set_context_manager_ext(MANAGER, NODE_ACCEPTS_FDS).unwrap();
        assert_eq!(publish(&owner, NODE, 0, &server), 1);
        assert_eq!(publish(&client, LABELLED, NODE_SECURITY_CTX, &server), 2);
        assert_eq!(look_up(&client, &server, 1), 1);
        client.write(&[Acquire(0)]);
        Self { server, client, owner }
    }

    /// Threads are left out, as the driver keeps each that it has seen.
    fn holdings(&self) -> impl PartialEq + std::fmt::Debug {
        let mut counts = Counts::read();
        counts.0.remove("thread");
        let stats = fs::read_to_string("/sys/kernel/debug/binder/stats").unwrap();
        let is_holding = |line: &&str| line.contains(" buffers:") || line.contains(" refs:");
        let holdings: Vec<String> = stats.lines().filter(is_holding).map(String::from).collect();
        (counts, holdings)
    }
}

/// A [`sweep`] in which each attempt must leave no work, object, buffer or reference behind, and
/// the next call must work.
#[track_caller]
fn sweep_with_cast(expected: &[i32], mut attempt: impl FnMut(&Fault, &Cast) -> Result) {
    let processes = [(); 3].map(|()| process());
    let before = Cast::new(&processes).holdings();
    sweep(expected, |fault| {
        let cast = Cast::new(&processes);
        let result = attempt(fault, &cast);
        for thread in [&cast.server, &cast.client, &cast.owner] {
            assert_eq!(unread_work(thread), [], "after fault {}", fault.nth);
        }
        assert_eq!(cast.holdings(), before, "after fault {}", fault.nth);
        round_trip(&*cast.client, 0, &*cast.server);
        result
    });
}

/// The code of oneway calls that are only there to take up room.
const BALLAST: u32 = u32::MAX;

/// What a scenario has to look at. Ballast is freed.
fn sift(thread: &Thread, mut work: Vec<Return>) -> Vec<Return> {
    work.retain(|work| match work {
        Noop | Complete | FirstWeak(_) | FirstStrong(_) | LastStrong(_) | LastWeak(_) => false,
        Transaction(call) if call.code == BALLAST => {
            thread.free(call);
            false
        }
        _ => true,
    });
    work
}

/// Reads until there is nothing left.
fn unread_work(thread: &Thread) -> Vec<Return> {
    let reads = std::iter::repeat_with(|| step(thread, &[])).take_while(|work| !work.is_empty());
    reads.flat_map(|work| sift(thread, work)).collect()
}
