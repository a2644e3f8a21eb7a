// SPDX-License-Identifier: GPL-2.0

//! The far side of a [`Thread`](super::Thread): takes steps from its channel and runs them.

use super::channel::{Channel, SharedMemory, Step};
use crate::{os::check, Device, Port, Result};
use std::{ffi::CStr, fs, mem, panic::catch_unwind, ptr, thread};

pub type Trampoline = unsafe fn(*mut u8, Device);

/// Replaces the closure at `place` with its result.
///
/// # Safety
///
/// `place` holds an `F`, and has room for a `T`.
pub unsafe fn trampoline<F: FnOnce(Device) -> T, T>(place: *mut u8, device: Device) {
    let body = place.cast::<F>().read_unaligned();
    place.cast::<T>().write_unaligned(body(device));
}

/// All of `binder-remote`, whose standard input is the shared memory.
pub fn serve_standard_input() -> ! {
    let shared = SharedMemory::map(libc::STDIN_FILENO);
    serve(shared.claim())
}

pub fn serve(channel: Channel) -> ! {
    allow_interruption();
    // Unlike getpid(), /proc numbers tasks as the test does.
    let link = fs::read_link("/proc/thread-self").expect("/proc");
    let ids = link.to_str().and_then(|link| link.split_once("/task/"));
    let (pid, tid) = ids.expect("pid/task/tid");
    channel.report_ids(pid.parse().expect("a pid"), tid.parse().expect("a tid"));
    loop {
        let (step, arguments) = channel.receive();
        // SAFETY: `Thread` passes each step the arguments that it needs.
        channel.report(catch_unwind(|| unsafe { perform(channel, step, arguments) }).ok());
    }
}

fn allow_interruption() {
    extern "C" fn ignore(_: i32) {}
    // SAFETY: A zeroed `sigaction` is valid, and the handler does nothing.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = ignore as extern "C" fn(i32) as usize;
        libc::sigaction(libc::SIGUSR1, &action, ptr::null_mut());
    }
}

/// # Safety
///
/// The arguments are what `step` needs, and what they point to is in the channel.
unsafe fn perform(channel: Channel, step: Step, [a, b, c]: [u64; 3]) -> Result<u64> {
    match step {
        Step::Open => return Ok(Device::open(CStr::from_ptr(a as _), b as i32)?.0 as u64),
        Step::Map => return Ok(Device(a as i32).map(b as usize)?.address),
        Step::Ioctl => Device(a as i32).raw_ioctl(b as u32, c)?,
        Step::Copy => ptr::copy(b as *const u8, a as *mut u8, c as usize),
        Step::Thread => {
            thread::Builder::new().spawn(move || serve(channel.at_distance(a as isize)))?;
        }
        Step::Fork => {
            if check(libc::fork())? == 0 {
                serve(channel.at_distance(a as isize));
            }
        }
        Step::Closure => mem::transmute::<usize, Trampoline>(a as usize)(b as _, Device(c as i32)),
    }
    Ok(0)
}
