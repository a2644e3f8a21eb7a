// SPDX-License-Identifier: GPL-2.0

//! A thread of a process, from its first ioctl to its exit. This is C's `binder_thread`.

use core::{mem, num::NonZeroU64, ops::Deref, ptr};

use crate::{
    collections::{Id, InTree, Links, Slab, Tree, TreeNode, Verified},
    defs::{limits::Limit, ExtendedError, Pid},
    process::{for_each, ChargeTo, Guard, Inner},
    record::{counters::Counted, failure::TransactionError, log},
    sys::{pid::PidRef, prelude::*, sched::NiceCapability, task::Task},
};

mod looper;
pub(crate) mod placement;
pub(crate) mod pool;
pub(crate) mod priority;
pub(crate) mod read;
mod read_buffer;
pub(crate) mod stack;
pub(crate) mod todo;
pub(crate) mod urgent;
pub(crate) mod wait;
pub(crate) mod write;

use looper::{Looper, Pool};
use placement::Placement;
use priority::PriorityState;
pub(crate) use read_buffer::ReadBuffer;
use stack::Frame;
use todo::{Link, ReturnError};
use urgent::handlers::{Handler, Handlers};
use wait::WaitingThreads;

pub(crate) type ThreadId = Id<Thread>;

/// Each new thread checks this many others for whether they have exited without telling the driver.
/// With more than one, such threads are found faster than they can be made.
const CHECKED_PER_NEW_THREAD: usize = 4;

/// A pool of libbinder's size then has about one thread in each tree.
const TREES: usize = 16;

/// The threads of a process.
#[derive(Default)]
pub(crate) struct Threads {
    table: Slab<Thread>,
    /// Every ioctl looks for its thread, so the threads are spread over several trees by their tids.
    /// The key is [`PidRef::key_of`], because a tid can be used again.
    trees: [Tree<usize, Thread>; TREES],
    waiting_threads: WaitingThreads,
    handlers: Handlers,
    pool: Pool,
    /// The time at which a thread last read `BR_SPAWN_LOOPER`.
    spawn_requested_at: u64,
    /// The process has set this many nanoseconds in place of the parameter `idle_timeout_ms`.
    idle_timeout: Option<u64>,
    /// The search for threads that have exited goes on after this one.
    last_checked: Option<ThreadId>,
    /// Some thread has called `poll`.
    is_polled: bool,
    oneway_spam_detection_enabled: bool,
    pub(crate) placement: Placement,
    /// The kernel log has been told that `RLIMIT_NICE` keeps a thread from inheriting a priority.
    has_logged_rlimit_nice: bool,
}

#[derive(Default)]
pub(crate) struct Thread {
    tree_node: TreeNode<usize, Self>,
    pid_ref: Option<PidRef>,
    /// The task is kept only while others may have to wake it or set its priority. A thread can
    /// exit without `BINDER_THREAD_EXIT`, and this would then pin its `task_struct`.
    task: Option<ARef<Task>>,
    pub(crate) tid: Pid,
    /// This list has the work that only this thread may read.
    todo: Links<Link>,
    /// `todo` has work that should end a wait. The `BR_TRANSACTION_COMPLETE` of a synchronous call
    /// does not set this: it is read together with the reply.
    process_todo: bool,
    /// A reply with `TF_DEFER_COMPLETE` has left a `BR_TRANSACTION_COMPLETE` to be read. That is
    /// not in `todo`, so that the thread is still available for the process's work.
    has_deferred_complete: bool,
    /// The work through which a failed command is reported. A thread has one at a time.
    return_error: ReturnError,
    /// The thread runs no more commands until it has read why the last one failed.
    has_unread_error: bool,
    extended_error: ExtendedError,
    /// This is the newest call that the thread waits for or handles.
    pub(crate) transaction_stack: Option<Frame>,
    stack_depth: u16,
    /// The thread's synchronous calls time out after this many nanoseconds.
    call_timeout: Option<NonZeroU64>,
    /// Unless this is set, no call on the stack has a deadline.
    has_set_timeout: bool,
    pub(crate) looper: Looper,
    /// The next read is not to wait. This is true of a new thread, and after a flush.
    pub(crate) looper_need_return: bool,
    waiting_thread_node: Links<ThreadId>,
    /// The thread sleeps in a read, or has been woken and does not have the lock yet.
    is_waiting: bool,
    /// The thread has replied at this time, and has not asked for new work since.
    replied_at: Option<u64>,
    priority: PriorityState,
    handler: Handler,
    nice_capability: NiceCapability,
    /// The thread has exited, and [`release`] is disposing of its work.
    is_dead: bool,
}

/// Other modules may read the table.
impl Deref for Threads {
    type Target = Slab<Thread>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl InTree<usize> for Thread {
    fn node(&self) -> &TreeNode<usize, Self> {
        &self.tree_node
    }

    fn node_mut(&mut self) -> &mut TreeNode<usize, Self> {
        &mut self.tree_node
    }
}

fn tree_of(tid: Pid) -> usize {
    tid as usize % TREES
}

impl Threads {
    /// Handles `BINDER_ENABLE_ONEWAY_SPAM_DETECTION`.
    pub(crate) fn enable_oneway_spam_detection(&mut self, is_enabled: bool) {
        self.oneway_spam_detection_enabled = is_enabled;
    }

    /// Sets what `BINDER_GET_EXTENDED_ERROR` returns to a thread, and returns that thread.
    pub(crate) fn set_extended_error(&mut self, id: ThreadId, error: ExtendedError) -> &Thread {
        let thread = &mut self.table[id];
        thread.extended_error = error;
        thread
    }

    /// Handles `BINDER_GET_EXTENDED_ERROR`.
    pub(crate) fn take_extended_error(&mut self, thread: ThreadId) -> ExtendedError {
        mem::take(&mut self.table[thread].extended_error)
    }

    /// Frees the table of a process that has no thread left.
    pub(crate) fn shrink(&mut self) {
        self.table.shrink();
    }
}

impl Thread {
    pub(crate) fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Returns whether the thread has `task`, and knows what that may do. After `execve`, another
    /// task may have the thread's `struct pid`.
    fn is_up_to_date(&self, task: &Task) -> bool {
        self.task.as_deref().map_or(ptr::null_mut(), Task::as_ptr) == task.as_ptr()
            && self.nice_capability.is_up_to_date(task)
    }

    /// Lets go of the task of a thread that leaves the driver, unless others may still need it.
    fn put_task_if_unneeded(&mut self) {
        let is_needed = self.looper.is_looper()
            || self.transaction_stack.is_some()
            || self.priority.is_in_use();
        if !is_needed {
            self.task = None;
        }
    }
}

/// Finds or adds the current thread. This is C's `binder_get_thread`.
///
/// The id stays valid until the system call ends, even while the lock is dropped: only the thread
/// itself can exit, and its file cannot be released.
#[inline(always)]
pub(crate) fn get_current(guard: &mut Guard<'_>) -> Result<ThreadId> {
    let task: &Task = current!();
    let tree = &guard.threads.trees[tree_of(task.pid())];
    match tree.get(&guard.threads, PidRef::key_of(task)) {
        Some((id, thread)) if thread.is_up_to_date(task) => Ok(id),
        found => add_or_update(guard, found.map(|(id, _)| id), task),
    }
}

/// Does the rest of [`get_current`], for a thread that is new or is not up to date.
#[inline]
fn add_or_update(guard: &mut Guard<'_>, found: Option<ThreadId>, task: &Task) -> Result<ThreadId> {
    let id = found.map_or_else(|| add(guard, task), Ok)?;
    let thread = &mut guard.threads.table[id];
    thread.task = Some(task.into());
    if !thread.nice_capability.is_up_to_date(task) {
        let capability = guard.unlocked(NiceCapability::of_current);
        guard.threads.table[id].nice_capability = capability;
    }
    Ok(id)
}

/// Ends an ioctl, which is the return to userspace that `looper_need_return` asks for.
#[inline]
pub(crate) fn end_ioctl(guard: &mut Guard<'_>, id: ThreadId) {
    let thread = &mut guard.threads.table[id];
    thread.looper_need_return = false;
    thread.put_task_if_unneeded();
    // `epoll_wait` does not ask the driver again before it sleeps.
    if thread.looper.is_polling() {
        let has_set_timeout = thread.has_set_timeout;
        if thread.process_todo {
            guard.wakeups.add_polling_thread(id);
        }
        if has_set_timeout {
            wait::notify_pollers_at_deadline(guard, id);
        }
    }
}

#[cold]
fn add(guard: &mut Guard<'_>, task: &Task) -> Result<ThreadId, TransactionError> {
    let count = guard.threads.len();
    match Limit::Threads.check(count) {
        Ok(()) => release_exited(guard, count.min(CHECKED_PER_NEW_THREAD), |thread| {
            thread.task.is_some()
        }),
        Err(_) => release_exited(guard, count, |_| true),
    }
    let (inner, slot) = guard.reserve(ChargeTo::Current, |inner| &mut inner.threads.table)?;
    Limit::Threads.check(inner.threads.len())?;
    let thread = Thread {
        pid_ref: Some(PidRef::of(task)),
        tid: task.pid(),
        looper_need_return: true,
        ..Thread::default()
    };
    inner.counters.created(Counted::Thread);
    let Threads { table, trees, .. } = &mut inner.threads;
    let id = table.insert(slot, thread);
    trees[tree_of(task.pid())].insert(table, id, PidRef::key_of(task));
    Ok(id)
}

/// Looks at the next `count` threads, going round, and releases those that have exited without
/// telling the driver and that are `worth_it`.
fn release_exited(guard: &mut Guard<'_>, count: usize, worth_it: fn(&Thread) -> bool) {
    for _ in 0..count {
        let threads = &mut guard.threads;
        threads.last_checked = threads
            .after(threads.last_checked)
            .or_else(|| threads.after(None));
        let has_exited = |&id: &ThreadId| {
            let thread = &threads[id];
            let pid_ref = thread.pid_ref.as_ref();
            !thread.is_dead && worth_it(thread) && pid_ref.is_some_and(PidRef::has_exited)
        };
        if let Some(thread) = threads.last_checked.filter(has_exited) {
            release(guard, thread);
        }
        guard.cond_resched_lock();
    }
}

/// Handles `BINDER_THREAD_EXIT`.
pub(crate) fn exit(guard: &mut Guard<'_>, thread: ThreadId) {
    debug!(Threads, "{} has left", log::current());
    release(guard, thread);
}

/// Releases every thread of a process that has died.
pub(crate) fn release_all(guard: &mut Guard<'_>) {
    for_each(guard, |inner, last| inner.threads.after(last), release);
}

/// Removes a thread. This is C's `binder_thread_release`.
fn release(guard: &mut Guard<'_>, id: ThreadId) {
    let thread = &mut guard.threads.table[id];
    thread.is_dead = true;
    let was_in_call = thread.transaction_stack.is_some();
    guard.threads.remove_handler(id);
    // The thread is not waiting. So once no call names it, nobody can give it more work.
    stack::release(guard, id);
    todo::release_thread_work(guard, id, was_in_call);
    let Threads { table, trees, .. } = &mut guard.threads;
    trees[tree_of(table[id].tid)].remove(table, id);
    let thread = table.remove(id);
    guard.unlocked(|| priority::restore_after_exit(thread));
}

impl Inner {
    pub(crate) fn verify_threads(&self) -> Verified {
        let Threads { table, trees, .. } = &self.threads;
        table.verify()?;
        for (number, tree) in trees.iter().enumerate() {
            let threads = table.ids().filter(|&id| tree_of(table[id].tid) == number);
            tree.verify(table, threads.count())?;
        }
        self.verify_handlers()?;
        self.threads.verify_waiting_threads()
    }
}
