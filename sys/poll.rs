// SPDX-License-Identifier: GPL-2.0

//! The wait queues of those who poll a file: one for the process, and one for each thread.
//!
//! A poller may stay on a queue until the file is released, long after its thread has exited. The C
//! driver evicts it with `wake_up_pollfree`, which mainline does not export. Here no queue is freed
//! before the file is released. A thread only has the index of one, which a later thread may reuse,
//! so a poller that was left behind gets a spurious wake-up at worst.

use core::{
    mem::offset_of,
    ptr,
    sync::atomic::{AtomicPtr, Ordering::*},
};

use kernel::{task::TASK_INTERRUPTIBLE, types::Opaque};

use super::{bindings, prelude::*};

type Queue = bindings::wait_queue_head;

/// This many segments hold 32,767 queues.
const SEGMENTS: usize = 15;

/// The wait queues of one open file. Dropping them may sleep.
///
/// # Invariants
///
/// `threads[n]` is null, or owns `1 << n` initialized queues until this is dropped.
#[pin_data(PinnedDrop)]
pub(crate) struct Pollers {
    #[pin]
    process: Opaque<Queue>,
    /// This wakes `process`. It is shut down before the queue goes.
    #[pin]
    timer: Opaque<bindings::timer_list>,
    /// A queue cannot move, so the table grows by segments, each twice as large as the one before.
    threads: [AtomicPtr<Queue>; SEGMENTS],
}

// SAFETY: A wait queue and a timer have their own locks, and belong to no thread.
unsafe impl Send for Pollers {}
// SAFETY: As above.
unsafe impl Sync for Pollers {}

impl Pollers {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and pinned.
            process <- Opaque::ffi_init(|slot| unsafe { bindings::rb_shim_init_wait_queue(slot) }),
            // SAFETY: As above.
            timer <- Opaque::ffi_init(|slot| unsafe {
                bindings::rb_shim_init_timer(slot, Some(Self::timer_expired));
            }),
            threads: Default::default(),
        })
    }

    /// Has [`Self::notify`] called soon after `deadline`, or earlier. This does not sleep.
    ///
    /// There is one timer, so a poller that is woken before its deadline has to ask again.
    pub(crate) fn notify_at(&self, deadline: u64) {
        let delay = deadline.saturating_sub(super::now());
        // SAFETY: The timer is initialized.
        unsafe { bindings::rb_shim_reduce_timer(self.timer.get(), delay) };
    }

    /// # Safety
    ///
    /// Only the kernel's timer code may call this, with the `timer` of a `Pollers`.
    unsafe extern "C" fn timer_expired(timer: *mut bindings::timer_list) {
        // SAFETY: By the caller's promise. Dropping the `Pollers` waits for this function.
        let this = unsafe { &*timer.byte_sub(offset_of!(Self, timer)).cast::<Self>() };
        this.notify();
    }

    /// Wakes everyone who has called [`PollTable::register`]. This does not sleep.
    pub(crate) fn notify(&self) {
        // SAFETY: The queue is initialized.
        unsafe { wake_up(self.process.get()) };
    }

    /// Wakes those who have called [`PollTable::register_thread`] with this index. This does not
    /// sleep.
    pub(crate) fn notify_thread(&self, index: u32) {
        if let Some(queue) = self.thread_queue(index) {
            // SAFETY: By the invariant.
            unsafe { wake_up(queue) };
        }
    }

    /// Returns the queue with this index, if its segment has been allocated.
    fn thread_queue(&self, index: u32) -> Option<*mut Queue> {
        let (segment, offset) = locate(index);
        let queues = self.threads.get(segment)?.load(Acquire);
        // SAFETY: By the invariant, since the offset is less than `1 << segment`.
        (!queues.is_null()).then(|| unsafe { queues.add(offset) })
    }

    /// Allocates the segment of this index, unless another thread is first.
    #[cold]
    fn add_segment(&self, index: u32) -> Result {
        let (segment, _) = locate(index);
        let entry = self.threads.get(segment).ok_or(EINVAL)?;
        // SAFETY: There is no precondition but that the caller may sleep.
        let queues = unsafe { bindings::rb_shim_kvcalloc(1 << segment, size_of::<Queue>()) };
        let queues = queues.cast::<Queue>();
        if queues.is_null() {
            return Err(ENOMEM);
        }
        for offset in 0..1 << segment {
            // SAFETY: The queue lies within the new allocation.
            unsafe { bindings::rb_shim_init_wait_queue(queues.add(offset)) };
        }
        // INVARIANT: The queues have just been initialized.
        let claim = entry.compare_exchange(ptr::null_mut(), queues, Release, Acquire);
        if claim.is_err() {
            // SAFETY: Nobody else has seen these queues.
            unsafe { bindings::kvfree(queues.cast()) };
        }
        Ok(())
    }
}

#[pinned_drop]
impl PinnedDrop for Pollers {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The timer is initialized, and the caller may sleep.
        unsafe { bindings::timer_shutdown_sync(self.timer.get()) };
        // This is `Relaxed` because nobody else has a reference any more.
        let segments = self.threads.iter().map(|segment| segment.load(Relaxed));
        for queues in segments.filter(|queues| !queues.is_null()) {
            // SAFETY: The segment is ours. Every poller left it before the file was released.
            unsafe { bindings::kvfree(queues.cast()) };
        }
    }
}

/// Returns the segment of a thread's queue, and its offset there.
fn locate(index: u32) -> (usize, usize) {
    let position = u64::from(index) + 1;
    let segment = position.ilog2();
    (segment as usize, (position - (1 << segment)) as usize)
}

/// Tells the pollers on a queue that the file may be readable.
///
/// # Safety
///
/// `queue` must be initialized.
unsafe fn wake_up(queue: *mut Queue) {
    let events = bindings::RB_SHIM_POLL_IN as usize as *mut c_void;
    // SAFETY: By the caller's promise. To pollers, the key is a mask of events.
    unsafe { bindings::__wake_up(queue, TASK_INTERRUPTIBLE as c_uint, 0, events) };
}

/// A running `poll`, which can join the file's wait queues.
///
/// It should join them before it looks for work, so that it misses no wake-up. Joining may sleep.
pub(crate) struct PollTable<'a> {
    file: *mut bindings::file,
    table: *mut bindings::poll_table_struct,
    pollers: &'a Pollers,
}

impl<'a> PollTable<'a> {
    /// Wraps the arguments of a `poll` operation.
    ///
    /// # Safety
    ///
    /// The result must not outlive that call, and `pollers` must last until `file` is released.
    pub(super) unsafe fn new(
        file: *mut bindings::file,
        table: *mut bindings::poll_table_struct,
        pollers: &'a Pollers,
    ) -> Self {
        Self {
            file,
            table,
            pollers,
        }
    }

    /// Returns whether the poller wants to join queues. `epoll` does that only once.
    pub(crate) fn may_wait(&self) -> bool {
        // SAFETY: The call is running.
        unsafe { bindings::rb_shim_poll_may_wait(self.table) }
    }

    /// Joins the queue of the process.
    pub(crate) fn register(&self) {
        // SAFETY: The call is running, and the queue lasts until the file is released.
        unsafe { bindings::rb_shim_poll_wait(self.file, self.pollers.process.get(), self.table) };
    }

    /// Joins the queue of one thread. Memory is taken in proportion to the highest index.
    pub(crate) fn register_thread(&self, index: u32) -> Result {
        if self.pollers.thread_queue(index).is_none() {
            self.pollers.add_segment(index)?;
        }
        let queue = self.pollers.thread_queue(index).ok_or(ENOMEM)?;
        // SAFETY: As in `register`.
        unsafe { bindings::rb_shim_poll_wait(self.file, queue, self.table) };
        Ok(())
    }
}
