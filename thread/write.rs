// SPDX-License-Identifier: GPL-2.0

//! Running the commands in a write buffer.

use super::{Current, Then};
use crate::{
    death::Event,
    defs::{bc, name_of, Command, Undecodable},
    sys::{file::Ioctl, prelude::*, task, trace, user::Staging, wait},
    thread::work::Work,
};

/// A write buffer, which is fetched in batches so that the lock can be held from one command to the
/// next.
pub(crate) struct Commands {
    address: u64,
    size: u64,
    /// All before this has been run.
    pub(crate) consumed: u64,
    /// Starts at `consumed` when it is fetched.
    batch: Staging<256>,
    /// The byte after the batch cannot be read.
    hit_fault: bool,
}

impl Commands {
    #[inline]
    pub(crate) fn new(address: u64, size: u64, consumed: u64) -> Self {
        Self {
            address,
            size,
            consumed,
            batch: Staging::new(),
            hit_fault: false,
        }
    }

    #[inline]
    pub(crate) fn are_done(&self) -> bool {
        self.consumed >= self.size
    }

    /// May sleep.
    #[inline]
    pub(crate) fn fetch(&mut self) {
        let next = self.address.wrapping_add(self.consumed);
        self.hit_fault = self
            .batch
            .fill(next, self.size.saturating_sub(self.consumed));
    }
}

impl Current<'_> {
    /// Runs commands until they end, one is bad, or the thread has an error to read. The first
    /// batch has been fetched.
    #[inline]
    pub(crate) fn write(
        &mut self,
        commands: &mut Commands,
        ioctl: &Ioctl<'_>,
        will_read: bool,
    ) -> Result {
        // Only its own commands raise one, and they say to stop.
        if self.thread().has_error {
            return Ok(());
        }
        loop {
            let start = commands.consumed;
            let mut bytes = commands.batch.bytes();
            while let Some((&code, arguments)) = bytes.split_first_chunk() {
                let code = u32::from_ne_bytes(code);
                let decoded = Command::decode(code, arguments);
                if matches!(decoded, Err(Undecodable::Short)) {
                    break;
                }
                trace::command(code, name_of(bc::NAMES, code));
                self.counters.command(code);
                let Ok((command, length)) = decoded else {
                    user_error!("wrote the unknown command {code:#x}");
                    return Err(EINVAL);
                };
                let end = commands.consumed.wrapping_add(4 + length as u64);
                let then = self.run(command, ioctl, will_read && end == commands.size)?;
                commands.consumed = end;
                match arguments.get(length..) {
                    Some(rest) if then == Then::GoOn => bytes = rest,
                    _ => return Ok(()),
                }
            }
            if commands.are_done() {
                return Ok(());
            }
            self.fetch_more(commands, commands.consumed != start)?;
        }
    }

    /// The batch has ended before a command did.
    #[cold]
    fn fetch_more(&mut self, commands: &mut Commands, has_advanced: bool) -> Result {
        // A full batch holds any command, so one that ran none was not full.
        if !has_advanced && commands.hit_fault {
            return Err(EFAULT);
        } else if !has_advanced {
            user_error!("wrote a command that write_size cuts short");
            return Err(EINVAL);
        }
        // No other signal ends a write: libbinder aborts if its buffer is only partly consumed.
        if task::fatal_signal_pending() {
            return Err(EINTR);
        }
        self.shrink_tables();
        self.unlocked(|| {
            wait::cond_resched();
            commands.fetch();
        });
        Ok(())
    }

    /// Says to stop if the thread now has an error to read.
    #[inline]
    fn run(&mut self, command: Command, ioctl: &Ioctl<'_>, reads_next: bool) -> Result<Then> {
        let me = self.me;
        match command {
            Command::Call(request) if request.is_oneway() => {
                return Ok(self.oneway(&request, ioctl))
            }
            Command::Call(request) => return Ok(self.call(&request, ioctl)),
            Command::Reply(request) => return Ok(self.reply(&request, ioctl)),
            Command::FreeBuffer { address } => self.free_buffer_at(address, ioctl, reads_next),
            Command::Acquire(handle, strength) => self.acquire_handle(handle, strength)?,
            Command::Release(handle, strength) => self.release_handle(handle, strength),
            Command::Acknowledge {
                ptr,
                cookie,
                strength,
            } => {
                self.acknowledge_node(ptr, cookie, strength);
            }
            Command::RegisterLooper => self.threads.join_pool(me, true),
            Command::EnterLooper => self.threads.join_pool(me, false),
            Command::ExitLooper => self.thread().looper.exit(),
            // A mistake with a death notice is only logged. One with a freeze notice is an error.
            Command::RequestDeath { handle, cookie } => {
                match self.request_notice(Event::Death, handle, cookie) {
                    Err(error) if error != EINVAL => {
                        self.raise(me, Work::CommandError(error.to_errno()));
                        return Ok(Then::Stop);
                    }
                    _ => {}
                }
            }
            Command::ClearDeath { handle, cookie } => {
                _ = self.clear_notice(me, Event::Death, handle, cookie)
            }
            Command::DeathDone { cookie } => _ = self.acknowledge_notice(me, Event::Death, cookie),
            Command::RequestFreeze { handle, cookie } => {
                self.request_notice(Event::Freeze, handle, cookie)?
            }
            Command::ClearFreeze { handle, cookie } => {
                self.clear_notice(me, Event::Freeze, handle, cookie)?
            }
            Command::FreezeDone { cookie } => self.acknowledge_notice(me, Event::Freeze, cookie)?,
        }
        Ok(Then::GoOn)
    }

    /// `BC_FREE_BUFFER`.
    #[inline(never)]
    fn free_buffer_at(&mut self, address: u64, ioctl: &Ioctl<'_>, reads_next: bool) {
        let reader = reads_next.then_some(self.me);
        if self.free_delivered(address, ioctl, reader) {
            // The files are released only on the way back to userspace.
            self.thread().must_return = true;
        }
    }
}
