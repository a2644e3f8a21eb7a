// SPDX-License-Identifier: GPL-2.0

//! A thread that has used a device, from its first ioctl to its exit.

use core::{
    fmt,
    ops::{Deref, DerefMut},
};

use kernel::{
    prelude::*,
    sync::{aref::ARef, Arc},
    task::Task,
};

use crate::{
    buffer::Kind,
    counters::Counted,
    defs::{br, ExtendedError, Pid},
    failure::Cause,
    limits::Limit,
    process::{Locked, Process},
    sys::task,
    table::{Id, Queue},
    work::{Work, WorkId},
};

pub(crate) mod lending;
mod looper;
mod read;
mod returns;
mod stack;
mod wait;
mod write;

use looper::Looper;
pub(crate) use looper::Pool;
pub(crate) use returns::Returns;
pub(crate) use stack::{
    CallLink, Caller, Frame, Holding, Incoming, IncomingId, Outgoing, OutgoingId,
};
pub(crate) use write::Commands;

pub(crate) type ThreadId = Id<Thread>;

#[derive(Default)]
pub(crate) struct Thread {
    pub(crate) task: Option<ARef<Task>>,
    pub(crate) tid: Pid,
    /// Work for this thread alone.
    pub(crate) todo: Queue<Work>,
    /// Its entry in the queue of idle threads.
    idle_entry: WorkId,
    /// Its entry for an error, which is in `todo` while `has_error` is set.
    error_entry: WorkId,
    /// The newest call that it waits for or handles, and how many there are.
    pub(crate) top: Option<Frame>,
    depth: u16,
    pub(crate) looper: Looper,
    pub(crate) extended_error: ExtendedError,
    loan: lending::Loan,
    /// `todo` has more than the completion of a call, which can wait for the reply.
    pub(crate) is_urged: bool,
    /// Its read is not to wait. True of a new thread, and after a flush.
    pub(crate) must_return: bool,
    pub(crate) is_sleeping: bool,
    has_error: bool,
    /// A reply's completion is held back, outside `todo`, so that the thread counts as free.
    pub(crate) holds_completion: bool,
}

/// A thread of a process, as the logs name it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Party {
    pub(crate) pid: Pid,
    /// 0 for no thread in particular.
    pub(crate) tid: Pid,
}

impl Party {
    pub(crate) fn current() -> Self {
        let current = current!();
        Self {
            pid: task::tgid(current),
            tid: current.pid(),
        }
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.pid, self.tid)
    }
}

/// A thread keeps its task, so the address is its alone. A tid can be used again.
fn key(task: &Task) -> usize {
    task.as_ptr() as usize
}

/// The calling thread, with its process locked.
///
/// The thread stays while the lock is dropped: only it can exit, and its file cannot be released.
pub(crate) struct Current<'a> {
    locked: Locked<'a>,
    pub(crate) me: ThreadId,
}

impl<'a> Current<'a> {
    #[inline(always)]
    pub(crate) fn enter(process: &'a Arc<Process>) -> Result<Self> {
        let (task, mut locked) = (current!(), process.lock());
        let me = match locked.threads.find(key(task)) {
            Some(thread) => thread,
            None => locked.add_thread(task)?,
        };
        Ok(Self { locked, me })
    }

    /// Ends an ioctl, which is the return that a flush asked for.
    #[inline(always)]
    pub(crate) fn leave(mut self) {
        self.thread().must_return = false;
    }

    /// `BINDER_THREAD_EXIT`.
    pub(crate) fn exit(mut self) {
        debug!(Threads, "{} has left", Party::current());
        self.locked.remove_thread(self.me);
    }

    #[inline(always)]
    pub(crate) fn thread(&mut self) -> &mut Thread {
        &mut self.locked.threads[self.me]
    }

    pub(crate) fn queue_for_self(&mut self, work: WorkId) {
        self.locked.queue_for_thread(self.me, work);
        self.wake(self.me, false);
    }

    /// The thread's writes stop until it has read this.
    pub(crate) fn raise(&mut self, error: Work) {
        let thread = self.thread();
        thread.has_error = true;
        let entry = thread.error_entry;
        self.works[entry] = error;
        self.queue_for_self(entry);
    }

    /// A failed reply's completion keeps its place, since the failure may have come back along the
    /// chain and ended this thread's own call.
    #[cold]
    pub(crate) fn raise_in_place_of(&mut self, completion: WorkId) {
        self.raise(Work::SendError(br::TRANSACTION_COMPLETE));
        let entry = self.thread().error_entry;
        self.works.move_before(completion, entry);
        self.remove_completion(completion);
    }
}

impl<'a> Deref for Current<'a> {
    type Target = Locked<'a>;

    #[inline(always)]
    fn deref(&self) -> &Locked<'a> {
        &self.locked
    }
}

impl DerefMut for Current<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.locked
    }
}

impl Locked<'_> {
    /// May drop the lock.
    #[cold]
    fn add_thread(&mut self, task: &Task) -> Result<ThreadId, Cause> {
        if Limit::Threads.admit(self.threads.len()).is_err() {
            self.remove_vanished_threads();
        }
        while self.make_room(|state| state.threads.room(), 1)?
            || self.make_room(|state| state.works.room(), 3)?
        {}
        Limit::Threads.admit(self.threads.len())?;
        let thread = self.threads.claim(key(task))?;
        self.threads[thread] = Thread {
            task: Some(task.into()),
            tid: task.pid(),
            todo: self.works.create_queue()?,
            idle_entry: self.works.create(Work::Idle(thread))?,
            error_entry: self.works.create(Work::Nothing)?,
            must_return: true,
            ..Thread::default()
        };
        self.counters.created(Counted::Thread);
        Ok(thread)
    }

    /// Threads may end without telling the driver. Drops the lock.
    fn remove_vanished_threads(&mut self) {
        self.for_each(
            |state, last| state.threads.after(last),
            |process, thread| {
                if process.threads[thread]
                    .task
                    .as_deref()
                    .is_some_and(task::is_exiting)
                {
                    process.remove_thread(thread);
                }
            },
        );
    }

    /// Leaves to the other threads whatever they can do in its place. Drops the lock.
    pub(crate) fn remove_thread(&mut self, thread: ThreadId) {
        // All that others could reach it by goes before the lock is first dropped.
        let thread = self.threads.remove(thread);
        self.works.destroy(thread.idle_entry);
        self.works.destroy(thread.error_entry);
        self.orphan_stack(thread.top);

        while let Some(work) = self.works.front(thread.todo) {
            match self.works[work] {
                Work::Message(buffer) => match self.buffers[buffer].header.kind {
                    Kind::Reply => self.discard(buffer, Cause::Died),
                    // A thread that is in a call only gets calls that nobody else may take.
                    Kind::Call if thread.top.is_some() => self.discard(buffer, Cause::Died),
                    Kind::Call | Kind::Oneway => self.take_back(buffer, work),
                },
                Work::Node(_) => self.queue_for_process(work),
                Work::Notice(notice) => self.remove_notice(notice),
                Work::Completion(_) => self.remove_completion(work),
                _ => self.works.destroy(work),
            }
            self.pace();
        }
        self.works.destroy_queue(thread.todo);
        self.unlocked(|| drop(thread));
    }

    #[inline]
    pub(crate) fn remove_completion(&mut self, work: WorkId) {
        self.works.destroy(work);
        self.completions = self.completions.wrapping_sub(1);
    }
}
