// SPDX-License-Identifier: GPL-2.0

//! A thread that has used a device, from its first ioctl to its exit.

use core::{
    mem,
    ops::{Deref, DerefMut},
    ptr,
};

use crate::{
    defs::{ExtendedError, Pid},
    process::{Held, Locked, Process},
    sys::{pid::PidRef, prelude::*, task::Task},
    table::{Id, Tree},
};

mod completion;
mod giving_way;
mod idle;
mod inbox;
pub(crate) mod lending;
mod life;
mod looper;
mod pool;
mod read;
mod returns;
mod stack;
mod wait;
pub(crate) mod work;
mod write;

use completion::Completions;
pub(crate) use inbox::{Completion, Inbox};
use looper::{Looper, Pool};
use pool::Patience;
pub(crate) use read::Then;
pub(crate) use returns::Returns;
pub(crate) use stack::{
    Answering, CallId, CallLink, Calls, Frame, Holding, Incoming, IncomingId, OutgoingId,
    Unawaited, Waiter,
};
use wait::Waiting;
use work::{Work, WorkId};
pub(crate) use write::Commands;

pub(crate) type ThreadId = Id<Thread>;

/// As many as libbinder's pool has threads.
const HINTS: usize = 16;

/// The threads of a process.
#[derive(Default)]
pub(crate) struct Threads {
    /// By [`key`].
    table: Tree<usize, Thread, 1>,
    /// By the low bits of a tid, the slot in which such a thread was found last.
    hints: [u16; HINTS],
    idlers: idle::Idlers,
    pool: Pool,
    patience: Patience,
    completions: Completions,
    /// The search for threads that have vanished goes on after this one.
    last_examined: Option<ThreadId>,
    is_polled: bool,
    wants_spam_warnings: bool,
}

#[derive(Default)]
pub(crate) struct Thread {
    identity: Option<PidRef>,
    /// Kept only while others may have to wake it or lend to it, since it may end without a word.
    task: Option<ARef<Task>>,
    pub(crate) tid: Pid,
    pub(crate) inbox: Inbox,
    idle: idle::Links,
    /// Its entry for an error. It has one at a time.
    error_entry: WorkId,
    /// An entry that a call had set aside but did not need, kept for the next.
    spare_entry: Option<WorkId>,
    /// The newest call that it waits for or handles, and how many there are.
    pub(crate) top: Option<Frame>,
    depth: u16,
    pub(crate) looper: Looper,
    extended_error: ExtendedError,
    loan: lending::Loan,
    giving_way: giving_way::GivingWay,
    /// Its read is not to wait. True of a new thread, and after a flush.
    pub(crate) must_return: bool,
    waiting: Waiting,
    /// Its writes stop until it has read why.
    has_error: bool,
    /// A reply's completion is held back, outside the inbox, so that the thread counts as free.
    holds_completion: bool,
}

/// Other modules may read the table.
impl Deref for Threads {
    type Target = Tree<usize, Thread, 1>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl Threads {
    /// `BINDER_ENABLE_ONEWAY_SPAM_DETECTION`.
    pub(crate) fn warn_of_spam(&mut self, is_wanted: bool) {
        self.wants_spam_warnings = is_wanted;
    }

    /// The thread begins to send the transaction `id`.
    #[inline]
    pub(crate) fn begin_send(&mut self, thread: ThreadId, id: u32) -> &Thread {
        let thread = &mut self.table[thread];
        thread.extended_error = ExtendedError::ok(id);
        thread
    }

    /// `BINDER_GET_EXTENDED_ERROR`.
    pub(crate) fn take_extended_error(&mut self, thread: ThreadId) -> ExtendedError {
        mem::take(&mut self.table[thread].extended_error)
    }
}

impl Thread {
    #[inline]
    fn keep_task(&mut self, task: &Task) {
        if self.task.as_deref().map_or(ptr::null_mut(), Task::as_ptr) != task.as_ptr() {
            self.task = Some(task.into());
        }
    }

    /// The thread is leaving the driver. A looper is about to come back.
    #[inline]
    fn let_task_go(&mut self) {
        if !self.looper.is_looper() && self.top.is_none() && !self.has_loan() {
            self.task = None;
        }
    }

    /// `sync` says that the current thread is about to sleep.
    #[inline(always)]
    fn wake(&self, process: &Process, sync: bool) {
        self.end_sleep(process, sync);
        self.wake_pollers(process);
    }

    #[inline]
    fn sleeper(&self) -> Option<&ARef<Task>> {
        self.task
            .as_ref()
            .filter(|_| self.waiting == Waiting::Asleep)
    }

    #[inline]
    fn end_sleep(&self, process: &Process, sync: bool) {
        if let Some(task) = self.sleeper() {
            process.waker.wake(task, sync);
        }
    }

    #[inline]
    fn wake_pollers(&self, process: &Process) {
        if self.looper.is_polling() {
            process.pollers.notify();
        }
    }
}

/// Not the tid, which can be used again.
fn key(task: &Task) -> usize {
    PidRef::key_of(task)
}

#[inline]
fn hint_for<'a>(task: &Task, hints: &'a mut [u16; HINTS]) -> &'a mut u16 {
    &mut hints[task.pid() as usize % HINTS]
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
        let (task, mut locked): (&Task, _) = (current!(), process.lock());
        let Threads { table, hints, .. } = &mut locked.threads;
        let me = match table.find_at(key(task), *hint_for(task, hints)) {
            Some((me, thread)) => {
                thread.keep_task(task);
                me
            }
            None => locked.find_or_add_thread(task)?,
        };
        Ok(Self { locked, me })
    }

    /// Ends an ioctl, which is the return that a flush asked for.
    #[inline]
    pub(crate) fn leave(mut self) {
        let thread = self.thread();
        thread.must_return = false;
        thread.let_task_go();
        self.shrink_tables();
    }

    #[inline]
    fn thread(&mut self) -> &mut Thread {
        &mut self.locked.threads.table[self.me]
    }
}

impl Held<'_> {
    pub(crate) fn queue_for_thread(&mut self, thread: ThreadId, work: WorkId) {
        let state = self.state();
        state.threads.table[thread]
            .inbox
            .push(&mut state.works, work);
        self.wake(thread);
    }

    /// The thread's writes stop until it has read this.
    pub(crate) fn raise(&mut self, id: ThreadId, error: Work) {
        let thread = &mut self.threads.table[id];
        thread.has_error = true;
        let entry = thread.error_entry;
        self.works[entry] = error;
        self.queue_for_thread(id, entry);
    }

    #[cold]
    pub(crate) fn refuse_send(&mut self, thread: ThreadId, error: ExtendedError) {
        self.threads.table[thread].extended_error = error;
        self.raise(thread, Work::SendError(error.code));
    }
}

impl<'a> Deref for Current<'a> {
    type Target = Locked<'a>;

    fn deref(&self) -> &Locked<'a> {
        &self.locked
    }
}

impl DerefMut for Current<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.locked
    }
}
