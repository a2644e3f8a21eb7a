// SPDX-License-Identifier: GPL-2.0

//! One thread's stream of commands and returns.

use binder_client::{abi::*, Binder, Command, Commands, Device, Errno, Port, Return, Returns};
use std::{collections::VecDeque, mem, path::Path, sync::LazyLock};

/// Small enough to fill up now and then.
const MAPPING_SIZE: usize = 256 << 10;

/// The soak also runs on the C driver, which has no time-outs and charges nobody for memory.
pub static IS_OURS: LazyLock<bool> =
    LazyLock::new(|| Path::new("/sys/module/rust_binder/initstate").exists());

pub fn open() -> Binder {
    Binder::open("/dev/binder", MAPPING_SIZE).expect("opening /dev/binder")
}

pub struct Ipc {
    pub device: Device,
    output: Commands,
    input: VecDeque<Return>,
    call_timeout: u64,
}

impl Ipc {
    pub fn new(device: Device) -> Self {
        Self { device, output: Commands::default(), input: VecDeque::new(), call_timeout: 0 }
    }

    /// The command goes out with the next ioctl.
    pub fn queue(&mut self, command: Command<'_>) {
        self.output.push(command);
    }

    pub fn is_idle(&self) -> bool {
        self.output.as_bytes().is_empty() && self.input.is_empty()
    }

    pub fn flush(&mut self) {
        self.talk(&mut []);
    }

    /// After a signal, it goes on from where the driver says that it got to.
    fn talk(&mut self, input: &mut [u8]) {
        let mut output = self.output.as_bytes();
        loop {
            let (result, written, read) = self.device.write_read(output, input);
            output = &output[written..];
            self.input.extend(Returns(&input[..read]).filter(|it| *it != Return::Noop));
            match result {
                Ok(()) => break,
                Err(Errno(libc::EINTR)) => {}
                Err(error) => panic!("BINDER_WRITE_READ: {error:?}"),
            }
        }
        assert!(output.is_empty(), "the write stopped early, before {:?}", self.input);
        self.output.clear();
    }

    pub fn next(&mut self) -> Return {
        loop {
            match self.input.pop_front() {
                Some(next) => return next,
                None => self.talk(&mut [0; 256]),
            }
        }
    }

    pub fn set_call_timeout(&mut self, nanoseconds: u64) {
        if mem::replace(&mut self.call_timeout, nanoseconds) != nanoseconds {
            self.device.set_call_timeout(nanoseconds as i64).expect("BINDER_SET_CALL_TIMEOUT");
        }
    }

    pub fn last_errno(&self) -> Errno {
        let error: ExtendedError = self.device.extended_error().expect("the extended error");
        Errno(-error.param)
    }
}
