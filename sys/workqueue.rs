// SPDX-License-Identifier: GPL-2.0

//! Work that a kernel thread does later, on the module's own workqueue.
//!
//! Queued work holds no reference to the module, so `rmmod` succeeds straight after the last close.
//! Unloading then waits for the work, which the system's queues, the only ones that the `kernel`
//! crate offers in every supported version, do not allow.

use core::{
    ptr,
    sync::atomic::{AtomicPtr, Ordering::*},
};

use kernel::types::Opaque;

use super::{bindings, prelude::*};

/// This is null, or the queue that the [`Registration`] owns.
static QUEUE: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());

/// The module's workqueue. Dropping it waits for all work.
///
/// It must be dropped only when nothing but running work can call [`enqueue`] any more. That holds
/// when the module unloads, since each open file keeps the module.
pub(crate) struct Registration(());

impl Registration {
    /// Creates the queue, or fails with `EBUSY` if there is one.
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: There is no precondition but that the caller may sleep.
        let queue = unsafe { bindings::rb_shim_alloc_workqueue() };
        if queue.is_null() {
            return Err(ENOMEM);
        }
        let claim = QUEUE.compare_exchange(ptr::null_mut(), queue, Release, Relaxed);
        if claim.is_err() {
            // SAFETY: Nobody else has seen this queue.
            unsafe { bindings::destroy_workqueue(queue) };
            return Err(EBUSY);
        }
        Ok(Self(()))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The queue is ours. This waits for its work, and for whatever that queues.
        unsafe { bindings::destroy_workqueue(QUEUE.load(Acquire)) };
        QUEUE.store(ptr::null_mut(), Release);
    }
}

/// An object that can have work done for it later.
pub(crate) trait WorkItem: Send + Sync + Sized + 'static {
    fn work(&self) -> &Work<Self>;

    /// Does the work, and may sleep. For one [`Work`], this never runs twice at once.
    fn run(self: Arc<Self>);
}

/// The part of a [`WorkItem`] that links it into the queue.
///
/// # Invariants
///
/// From when `raw` is queued until its function begins, `item` owns a reference to a `T` that keeps
/// this alive. At all other times `item` is null.
#[pin_data]
#[repr(C)]
pub(crate) struct Work<T> {
    #[pin]
    raw: Opaque<bindings::work_struct>,
    item: AtomicPtr<T>,
}

// SAFETY: The workqueue's locks guard `raw`, and a `WorkItem` may be used by any thread.
unsafe impl<T> Send for Work<T> {}
// SAFETY: As above.
unsafe impl<T> Sync for Work<T> {}

impl<T: WorkItem> Work<T> {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and pinned.
            raw <- Opaque::ffi_init(|slot| unsafe {
                bindings::rb_shim_init_work(slot, Some(Self::run));
            }),
            item: AtomicPtr::default(),
        })
    }

    /// Hands the queued reference to [`WorkItem::run`].
    ///
    /// # Safety
    ///
    /// Only the workqueue may call this, for the `raw` of a `Work<T>` that [`enqueue`] has queued.
    unsafe extern "C" fn run(raw: *mut bindings::work_struct) {
        // SAFETY: `raw` is the first field of a `Work<T>`. By the invariant that is alive, and
        // `item` owns a reference. The workqueue allows work to free itself.
        let item = unsafe {
            let item = (*raw.cast::<Self>()).item.swap(ptr::null_mut(), AcqRel);
            Arc::from_raw(item)
        };
        item.run();
    }
}

/// Has [`WorkItem::run`] called soon, unless a call is queued and has not begun.
///
/// This cannot fail and allocates nothing, but it may drop `item`. The caller should leave what is
/// to be done under a lock that `run` takes, so that a call which was already queued finds it.
pub(crate) fn enqueue<T: WorkItem>(item: Arc<T>) {
    let queue = QUEUE.load(Acquire);
    if queue.is_null() {
        return item.run();
    }
    let work = ptr::from_ref(item.work());
    let item = Arc::into_raw(item);
    // SAFETY: `work` was borrowed from the item, which the raw reference keeps. Nobody can drop
    // that reference before the work is queued, and after that `work` is not used here.
    unsafe {
        let claim =
            (*work)
                .item
                .compare_exchange(ptr::null_mut(), item.cast_mut(), AcqRel, Acquire);
        match claim {
            // INVARIANT: `item` was null, so the work is not pending and this queues it.
            Ok(_) => bindings::rb_shim_queue_work(queue, (*work).raw.get()),
            Err(_) => drop(Arc::from_raw(item)),
        }
    }
}
