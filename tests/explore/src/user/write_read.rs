// SPDX-License-Identifier: GPL-2.0

//! A thread's ioctls, and the returns that need no more than an acknowledgement.

use super::{
    model::{add, Message},
    process::ThreadInfo,
    Process, Role, Watch, Watched, World,
};
use binder_client::{abi::*, Command, Heap, Return, Returns};
use binder_kernel::{fail, machine, note, Open};
use std::{collections::VecDeque, rc::Rc};

pub const EINTR: i32 = 4;
pub const EAGAIN: i32 = 11;
pub const ENOMEM: i32 = 12;

/// The thread has been killed, or has left the driver.
pub struct Gone;

pub type Flow<T = ()> = Result<T, Gone>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Read {
    No,
    Wait,
    Try,
    /// Waits, with no room for any work.
    Short,
}

pub struct Thread {
    pub world: Rc<World>,
    pub process: Rc<Process>,
    pub me: Rc<ThreadInfo>,
    pub(super) file: Rc<Open>,
    /// Commands for the next ioctl.
    pub(super) out: Vec<u8>,
    pub(super) payload: Vec<u8>,
    /// Messages and ends of calls, which are read but not yet handled.
    pub(super) unhandled: VecDeque<Return>,
    /// Its send that has been neither completed nor refused.
    pub(super) sending: Option<Rc<Message>>,
    /// Delivered messages that it has not freed.
    pub(super) buffers: Vec<(Rc<Message>, TransactionData)>,
    /// It frees the buffers of replies only when it exits.
    pub keeps_replies: bool,
    /// It waits for the end of a call in `poll`, as an event loop does, and not in a read.
    pub waits_in_poll: bool,
    /// It has read `BR_ERROR`.
    pub(super) has_error: bool,
    /// Its last ioctl found nothing to read.
    pub(super) is_drained: bool,
    /// What it has last given to `BINDER_SET_CALL_TIMEOUT`.
    pub(super) call_timeout: u64,
}

impl Thread {
    pub(super) fn new(
        world: Rc<World>,
        process: Rc<Process>,
        me: Rc<ThreadInfo>,
        file: Rc<Open>,
    ) -> Self {
        let (payload, unhandled, sending, buffers, has_error, is_drained) = Default::default();
        let out = Vec::with_capacity(256);
        Self {
            world,
            process,
            me,
            file,
            out,
            payload,
            unhandled,
            sending,
            buffers,
            keeps_replies: false,
            waits_in_poll: false,
            has_error,
            is_drained,
            call_timeout: 0,
        }
    }

    pub fn check_alive(&self) -> Flow {
        self.process.trail.write();
        if self.process.is_dying.get() {
            return Err(Gone);
        }
        Ok(())
    }

    /// After a system call that may have slept.
    pub(super) fn back_in_userspace(&self) -> Flow {
        if self.world.is_probing.get() {
            fail!("slept although there was work for it: it returns when woken spuriously");
        }
        self.check_alive()
    }

    /// Tries again if memory ran out.
    pub(super) fn ioctl<T>(
        &self,
        command: u32,
        argument: &mut T,
        may_block: bool,
    ) -> Flow<Result<(), i32>> {
        self.check_alive()?;
        loop {
            let failures = machine::failed_allocations();
            // SAFETY: Each address in `argument` and in `out` is of a buffer that outlives its use.
            let result = unsafe { self.file.ioctl(command, argument, may_block) };
            self.back_in_userspace()?;
            if result != Err(ENOMEM) || machine::failed_allocations() == failures {
                return Ok(result);
            }
        }
    }

    pub fn push(&mut self, command: Command<'_>) {
        if !matches!(
            command,
            Command::RawTransaction(_) | Command::RawReply(_) | Command::FreeBuffer(_)
        ) {
            note!("writes {command:?}");
        }
        command.encode(&mut Heap::default(), &mut self.out);
    }

    /// One `BINDER_WRITE_READ`.
    pub(super) fn write_read(&mut self, read: Read) -> Flow {
        let (mut returns, began_at) = ([0u8; 256], machine::now());
        let mut exchange = WriteRead {
            write_size: self.out.len() as u64,
            write_buffer: self.out.as_ptr() as u64,
            read_size: match read {
                Read::No => 0,
                Read::Short => 8,
                Read::Wait | Read::Try => returns.len() as u64,
            },
            read_buffer: returns.as_mut_ptr() as u64,
            ..WriteRead::default()
        };
        self.me.reading_since.set(Some(began_at).filter(|_| read != Read::No));
        let may_block = matches!(read, Read::Wait | Read::Short);
        let result = self.ioctl(BINDER_WRITE_READ, &mut exchange, may_block)?;
        self.me.reading_since.set(None);
        match result {
            Ok(()) | Err(EINTR | EAGAIN) => {}
            Err(errno) => fail!("BINDER_WRITE_READ fails with errno {errno}"),
        }
        self.me.is_idle.set(false);
        self.is_drained = result == Err(EAGAIN);
        self.world.count_commands(&self.out[..exchange.write_consumed as usize]);
        self.out.drain(..exchange.write_consumed as usize);
        let since = began_at.max(self.me.task.awake_since());
        Returns(&returns[..exchange.read_consumed as usize])
            .try_for_each(|one| self.handle_return(one, since))
    }

    /// Sleeps in `poll` until the fd is readable or a signal comes, and reads what there is.
    pub(super) fn poll_and_read(&mut self) -> Flow {
        let _may_be_interrupted = self.file.poll();
        self.back_in_userspace()?;
        self.write_read(Read::Try)
    }

    /// Has the driver run all that is in `out`.
    pub fn flush(&mut self) -> Flow {
        while !self.out.is_empty() {
            let length = self.out.len();
            self.write_read(Read::No)?;
            if self.out.len() == length {
                // An error has stopped the write.
                self.write_read(Read::Wait)?;
            }
        }
        Ok(())
    }

    /// The driver decided on this return at some time after `since`.
    fn handle_return(&mut self, one: Return, since: u64) -> Flow {
        match one {
            Return::Noop => return Ok(()),
            Return::Transaction(data) | Return::Reply(data) => {
                note!("reads {}", self.world.message(data.code))
            }
            Return::FirstWeak(node) => note!("reads BR_INCREFS of {}", self.own_object(node)),
            Return::FirstStrong(node) => note!("reads BR_ACQUIRE of {}", self.own_object(node)),
            Return::LastStrong(node) => note!("reads BR_RELEASE of {}", self.own_object(node)),
            Return::LastWeak(node) => note!("reads BR_DECREFS of {}", self.own_object(node)),
            _ => note!("reads {one:?}"),
        }
        match one {
            Return::SpawnLooper => self.process.add_looper(&self.world, Role::Spawned),
            Return::Error(errno) if errno == -ENOMEM => self.has_error = true,
            Return::Complete | Return::PendingFrozen => self.end_send(one),
            Return::DeadReply | Return::FailedReply | Return::FrozenReply
                if self.sending.is_some() =>
            {
                self.end_send(one)
            }
            Return::DeadReply | Return::FailedReply | Return::FrozenReply => {
                self.unhandled.push_back(one)
            }
            Return::Transaction(data) | Return::Reply(data) => {
                self.check_arrival(&data, since);
                self.unhandled.push_back(one);
            }
            Return::FirstWeak(node) => self.take_reference(node, false, since),
            Return::FirstStrong(node) => self.take_reference(node, true, since),
            Return::LastStrong(node) => self.drop_reference(node, true),
            Return::LastWeak(node) => self.drop_reference(node, false),
            Return::DeadBinder(cookie) => self.handle_death(cookie)?,
            Return::FrozenBinder(cookie, is_frozen) => {
                self.watch_of(cookie, Watched::Freeze).last_read.set(Some(is_frozen));
                self.push(Command::FreezeDone(cookie));
            }
            Return::DeathCleared(cookie) => self.handle_clearing(cookie, Watched::Death),
            Return::FreezeCleared(cookie) => self.handle_clearing(cookie, Watched::Freeze),
            _ => fail!("reads {one:?}, which nothing called for"),
        }
        Ok(())
    }

    fn check_arrival(&self, data: &TransactionData, since: u64) {
        let message = self.world.message(data.code);
        if message.failed_at.get().is_some_and(|time| time < since) {
            fail!("{message} is taken from the queue after its caller has read that it failed");
        }
        if message.parcel.has_file()
            && self.process.unmapped_at.get().is_some_and(|time| time < since)
        {
            fail!("{message} has kept its file through an unmapping");
        }
        if message.target.as_ref().is_some_and(|target| target.number != 0) {
            let object = self.own_object(Node { ptr: data.target, cookie: data.cookie });
            if object.told[1].get() == 0
                && !object.sending.was_on_since(self.process.reading_since(since))
            {
                fail!("{message} arrives after its owner was told to let go of the object");
            }
        }
    }

    fn take_reference(&mut self, node: Node, is_strong: bool, since: u64) {
        let object = self.own_object(node);
        if !object.sending.was_on_since(since) {
            fail!("is told to hold {object} too late: its send has completed, so it may be gone");
        }
        add(&object.told[usize::from(is_strong)], 1);
        self.push(if is_strong { Command::AcquireDone(node) } else { Command::IncRefsDone(node) });
    }

    fn drop_reference(&mut self, node: Node, is_strong: bool) {
        let (object, which) = (self.own_object(node), usize::from(is_strong));
        match add(&object.told[which], -1) {
            ..0 => fail!("is told to drop a reference to {object} that it does not have"),
            0 if object.held[which].get() != 0 && !object.sending.is_on() => {
                fail!("is told to let go of {object}, to which there is a handle")
            }
            _ => {}
        }
    }

    fn watch_of(&self, cookie: u64, watched: Watched) -> Rc<Watch> {
        let watch = self.world.watches.borrow()[cookie as usize].clone();
        if watch.watched != watched || !Rc::ptr_eq(&watch.watcher, &self.process) {
            fail!("reads a notification that it has not asked for");
        } else if watch.is_confirmed.get() {
            fail!("reads a notification after the confirmation of its clearing");
        }
        watch
    }

    fn handle_death(&mut self, cookie: u64) -> Flow {
        let watch = self.watch_of(cookie, Watched::Death);
        if watch.last_read.replace(Some(true)).is_some() {
            fail!("hears twice of the death of {}", watch.object);
        } else if !watch.object.owner.is_dying.get() && !watch.is_void.get() {
            fail!("hears of the death of {}, whose owner lives", watch.object);
        }
        if watch.is_slow.get() {
            watch.is_unacknowledged.set(true);
            self.wait_for_start()?;
            watch.is_unacknowledged.set(false);
        }
        self.push(Command::DeadBinderDone(cookie));
        Ok(())
    }

    fn handle_clearing(&self, cookie: u64, watched: Watched) {
        let watch = self.watch_of(cookie, watched);
        if !watch.is_cleared.get() || watch.is_unacknowledged.get() {
            fail!("reads the confirmation of a clearing too early");
        }
        watch.is_confirmed.set(true);
    }
}
