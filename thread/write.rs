// SPDX-License-Identifier: GPL-2.0

//! Running the `BC_` commands in a write buffer. This is C's `binder_thread_write`.

use core::ops::ControlFlow::{self, Break, Continue};

use super::ThreadId;
use crate::{
    death::{self, Event},
    defs::{bc, br, name_of, Command},
    node::refs,
    process::Guard,
    sys::{file::Ioctl, prelude::*, task, trace, user::Staging, wait},
    transaction::{self, buffer},
};

/// The write buffer of a `BINDER_WRITE_READ`.
///
/// It is fetched in batches, so that the lock can be held from one command to the next.
pub(crate) struct WriteBuffer {
    address: u64,
    size: u64,
    /// All commands before this offset have been run.
    pub(crate) consumed: u64,
    /// These are the bytes that followed `consumed` when they were fetched.
    batch: Staging<256>,
    /// The byte after the batch cannot be read.
    has_faulted: bool,
}

impl WriteBuffer {
    #[inline]
    pub(crate) fn new(address: u64, size: u64, consumed: u64) -> Self {
        Self {
            address,
            size,
            consumed,
            batch: Staging::new(),
            has_faulted: false,
        }
    }

    fn is_done(&self) -> bool {
        self.consumed >= self.size
    }

    /// Fetches the next batch, if there is one. May sleep.
    #[inline]
    pub(crate) fn fetch(&mut self) {
        if !self.is_done() {
            let next = self.address.wrapping_add(self.consumed);
            self.has_faulted = self.batch.fill(next, self.size - self.consumed);
        }
    }
}

/// Runs commands until they end, one is invalid, or the thread has an error to read.
///
/// The caller has fetched the first batch. `will_read` says that the ioctl goes on to read.
#[inline(always)]
pub(crate) fn thread_write(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    write_buffer: &mut WriteBuffer,
    ioctl: &Ioctl<'_>,
    will_read: bool,
) -> Result {
    if guard.threads[thread].has_unread_error {
        return Ok(());
    }
    loop {
        let start = write_buffer.consumed;
        let mut bytes = write_buffer.batch.bytes();
        while let Some((code, arguments, rest)) = Command::split_first(bytes) {
            trace::command(code, name_of(bc::NAMES, code));
            guard.counters.command(code);
            let end = write_buffer.consumed + (bytes.len() - rest.len()) as u64;
            let reads_next = will_read && end == write_buffer.size;
            let Some(command) = Command::decode(code, arguments) else {
                user_error!("wrote the unknown command {code:#x}");
                return Err(EINVAL);
            };
            let flow = run(guard, thread, command, ioctl, reads_next)?;
            write_buffer.consumed = end;
            if flow.is_break() {
                return Ok(());
            }
            bytes = rest;
        }
        if write_buffer.is_done() {
            return Ok(());
        }
        fetch_more(guard, write_buffer, write_buffer.consumed != start)?;
    }
}

/// Fetches the next batch, after one that ended before the commands did.
#[cold]
fn fetch_more(guard: &mut Guard<'_>, write_buffer: &mut WriteBuffer, has_advanced: bool) -> Result {
    // A full batch holds any command, so one from which none was run was not full.
    if !has_advanced && write_buffer.has_faulted {
        return Err(EFAULT);
    } else if !has_advanced {
        user_error!("wrote a command that write_size cuts short");
        return Err(EINVAL);
    }
    // No other signal ends a write: libbinder aborts if its buffer is only partly consumed.
    if task::fatal_signal_pending() {
        return Err(EINTR);
    }
    guard.unlocked(|| {
        wait::cond_resched();
        write_buffer.fetch();
    });
    Ok(())
}

/// Runs one command. Returns `Break` if the thread now has an error to read.
///
/// `reads_next` says that this is the last command, and that a read follows it.
#[inline(always)]
fn run(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    command: Command,
    ioctl: &Ioctl<'_>,
    reads_next: bool,
) -> Result<ControlFlow<()>> {
    match command {
        Command::Transaction(data) => return Ok(transaction::call(guard, thread, &data, ioctl)),
        Command::Reply(data) => return Ok(transaction::reply(guard, thread, &data, ioctl)),
        Command::FreeBuffer(address) => {
            let reader = reads_next.then_some(thread);
            if buffer::free_delivered(guard, address, ioctl, reader) {
                // The files whose fds were closed are released only on the way back to userspace.
                guard.threads.table[thread].looper_need_return = true;
            }
        }
        Command::IncRef(handle, strength) => refs::inc_ref(guard, handle, strength)?,
        Command::DecRef(handle, strength) => {
            if let Some(node_ref) = refs::dec_ref(guard, handle, strength) {
                guard.unlocked(|| drop(node_ref));
            }
        }
        Command::IncRefDone(node, strength) => guard.inc_ref_done(node, strength),
        Command::RegisterLooper => guard.threads.join_pool(thread, true),
        Command::EnterLooper => guard.threads.join_pool(thread, false),
        Command::ExitLooper => guard.threads.table[thread].looper.exit(),
        // A mistake with a death notification is only logged, as in the C driver.
        Command::RequestDeathNotification(target) => {
            match death::request(guard, Event::Death, target) {
                Err(error) if error != EINVAL => {
                    guard.set_return_error(thread, br::ERROR, error.to_errno());
                    return Ok(Break(()));
                }
                _ => {}
            }
        }
        Command::ClearDeathNotification(target) => {
            _ = death::clear(guard, thread, Event::Death, target);
        }
        Command::DeadBinderDone(cookie) => {
            _ = guard.notification_done(thread, Event::Death, cookie);
        }
        // A mistake with a freeze notification fails the ioctl.
        Command::RequestFreezeNotification(target) => death::request(guard, Event::Freeze, target)?,
        Command::ClearFreezeNotification(target) => {
            death::clear(guard, thread, Event::Freeze, target)?;
        }
        Command::FreezeNotificationDone(cookie) => {
            guard.notification_done(thread, Event::Freeze, cookie)?;
        }
    }
    Ok(Continue(()))
}
