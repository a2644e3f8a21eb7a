// SPDX-License-Identifier: GPL-2.0

//! A process that asks one worker after another for more than either can afford.
//!
//! Its opens belong to an owner, which sleeps in a small cgroup. So the driver keeps finding that
//! cgroup full, while nothing in it runs that could wake the OOM killer by itself.

use crate::cgroup::Cgroup;
use crate::manager;
use crate::shared::{count, shared, Event, WORKERS};
use binder_client::{abi::*, os, Binder, Child, Command, Device, Errno, Message, Port, Return};
use fastrand::Rng;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::{iter, mem, thread};

/// The code of a call whose answer is [`LARGE_REPLY_BYTES`] and [`LARGE_REPLY_NODES`], and of a oneway call that
/// is only freed.
pub const CODE: u32 = u32::MAX;
pub const LARGE_REPLY_BYTES: usize = 256 << 10;
pub const LARGE_REPLY_NODES: usize = 32;

/// All their mappings together are twice what a worker may have.
const OPENS: usize = 32;
const MAPPING_SIZE: usize = 1 << 20;
const LARGE_REPLIES_PER_OPEN: usize = 3;
const LARGEST_FLOOD: usize = 1500;
const REFUSALS_PER_OWNER: usize = 6;

/// A new open's first handle. The hog has no mapping in which to read it.
const VICTIM: u32 = 1;

fn start_owner() -> (Child, [Device; OPENS]) {
    let (mut ours, theirs) = UnixStream::pair().expect("a socket pair");
    let owner = Child::fork_into(libc::CLONE_FILES, || {
        let open = |_| Binder::open("/dev/binder", MAPPING_SIZE).expect("opening /dev/binder");
        let binders = [(); OPENS].map(open);
        (&theirs).write_all(binders.each_ref().map(|it| it.device.0).as_bytes()).expect("write");
        loop {
            thread::park();
        }
    });
    let mut fds = [0; OPENS * mem::size_of::<i32>()];
    ours.read_exact(&mut fds).expect("the owner's fds");
    os::wait_until(|| os::is_asleep(owner.pid()));
    let fds: [i32; OPENS] = Pod::take(&mut &fds[..]).expect("enough bytes");
    (owner, fds.map(Device))
}

struct Hog {
    rng: Rng,
    refusals: usize,
}

impl Hog {
    /// Panics if a call has failed without a cause.
    fn check_outcome(&mut self, device: Device, handle: u32, outcome: Return) {
        shared().hog_progress.increment();
        match outcome {
            Return::Complete | Return::PendingFrozen | Return::Reply(_) => {}
            Return::DeadReply | Return::FrozenReply if handle == VICTIM => {}
            Return::FailedReply => match -device.extended_error().expect("an error").param {
                libc::ENOSPC => count(Event::NoSpace),
                libc::ENOMEM => {
                    self.refusals += 1;
                    count(Event::HogRefused);
                }
                errno => panic!("a call of the hog has failed with {:?}", Errno(errno)),
            },
            other => panic!("the hog got {other:?}"),
        }
    }

    fn call(&mut self, device: Device, handle: u32, code: u32) -> Return {
        let first = device.transact(&[Command::Call(handle, &Message::new().code(code))]);
        let mut returns = first.into_iter().chain(iter::repeat_with(|| device.read()).flatten());
        let outcome = returns.find(|&it| it != Return::Complete).expect("no end");
        self.check_outcome(device, handle, outcome);
        outcome
    }

    /// One write, which stops at the first call that fails.
    fn flood(&mut self, device: Device, calls: usize) {
        let oneway = Message::oneway().code(CODE);
        let exchange =
            device.exchange(&vec![Command::Call(VICTIM, &oneway); calls], 8 * calls + 64);
        exchange.work().into_iter().for_each(|outcome| self.check_outcome(device, VICTIM, outcome));
    }

    /// Returns whether the worker is still there.
    fn load_worker(&mut self, device: Device, slot: usize) -> bool {
        // The buffer is kept, and keeps the handle.
        match self.call(device, manager::HANDLE, slot as u32) {
            Return::Reply(entry) if entry.offsets_size != 0 => {}
            _ => return false,
        }
        for _ in 0..LARGE_REPLIES_PER_OPEN {
            match self.call(device, VICTIM, CODE) {
                Return::Reply(reply) => {
                    count(Event::LargeReply);
                    if self.rng.bool() {
                        device.write(&[Command::FreeBuffer(reply.buffer)]);
                    }
                }
                Return::FailedReply => {}
                _ => return false,
            }
        }
        if self.rng.u8(..8) == 0 {
            let calls = self.rng.usize(1..LARGEST_FLOOD);
            self.flood(device, calls);
        }
        true
    }
}

pub fn run(seed: u64) {
    let mut hog = Hog { rng: Rng::with_seed(seed), refusals: 0 };
    for round in (0..).take_while(|_| !shared().stopping.get()) {
        let (owner, devices) = start_owner();
        let cgroup = Cgroup::named("hog", (512 << 10) << (round % 4));
        cgroup.admit(owner.pid());
        let mut slot = hog.rng.usize(..WORKERS);
        hog.refusals = 0;
        for device in devices {
            if hog.refusals >= REFUSALS_PER_OWNER || shared().stopping.get() {
                break;
            }
            if !hog.load_worker(device, slot) {
                slot = hog.rng.usize(..WORKERS);
            }
        }
        drop(owner);
        cgroup.remove();
        devices.into_iter().try_for_each(Device::close).expect("closing a device");
    }
}
