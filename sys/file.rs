// SPDX-License-Identifier: GPL-2.0

//! The file operations of a character device that has ioctls, a read-only mapping and pollers.

use core::{
    cell::OnceCell,
    marker::PhantomData,
    ops::Range,
    sync::atomic::{AtomicU32, Ordering},
};

use kernel::fs::{file::flags::O_NONBLOCK, LocalFile};
pub(crate) use kernel::fs::{
    file::{flags::O_CLOEXEC, FileDescriptorReservation},
    File,
};

use super::{
    bindings,
    compat::{VmaNew, VmaRef},
    errno, heap,
    pages::SharedPages,
    poll::{PollTable, Pollers},
    prelude::*,
    zeroed, THIS_MODULE,
};

/// The driver's state for one open file, which is dropped when the file is released.
pub(crate) trait OpenFile: Send + Sync + Sized + 'static {
    type Device: Send + Sync + 'static;

    /// No more than this much of a mapping can have pages.
    const MAPPING_BYTES: usize;

    fn open(device: &Self::Device, file: &File) -> Result<Self>;

    /// Returns the pages that `mmap` maps.
    ///
    /// This is asked once, and the open fails if another file has had the same pages.
    fn pages(&self) -> &Arc<SharedPages>;

    fn pollers(&self) -> &Pollers;

    fn ioctl(&self, ioctl: &Ioctl<'_>, command: u32, argument: u64) -> Result;

    /// Joins the wait queues of [`Self::pollers`], and tells whether the thread has work to read.
    fn poll(&self, table: &PollTable<'_>) -> Result<bool>;

    /// Runs whenever an fd of the file is closed.
    fn flush(&self);

    /// Tells whether the calling thread may map the file. It must also have the opener's `mm`.
    fn may_map(&self) -> bool;

    /// Hears that `mmap` fails.
    ///
    /// The error is `EINVAL` if the thread may not map the file, `EPERM` if it asks to write,
    /// `EBUSY` the second time, or `ENOMEM`.
    fn mapping_refused(&self, error: Error);

    /// Hears the addresses of the pages. This happens once at most, and they never move.
    fn mapped(&self, addresses: Range<usize>);

    /// Hears that the last VMA of the mapping has gone.
    fn unmapped(&self);
}

/// A running ioctl, whose holder may use the caller's fds.
pub(crate) struct Ioctl<'a> {
    file: &'a File,
    /// Once an fd has been closed this holds `file`, which the system call may only have borrowed.
    keep_alive: OnceCell<ARef<File>>,
}

impl Ioctl<'_> {
    pub(crate) fn may_block(&self) -> bool {
        self.file.flags() & O_NONBLOCK == 0
    }

    pub(crate) fn get_file(&self, fd: u32) -> Option<ARef<File>> {
        let file = LocalFile::fget(fd).ok()?;
        // SAFETY: The ioctl system calls do not use `fdget_pos`.
        Some(unsafe { LocalFile::assume_no_fdget_pos(file) })
    }

    /// Closes an fd, and may sleep. If it was the last, the return to userspace releases its file.
    pub(crate) fn close_fd(&self, fd: u32) {
        self.keep_alive.get_or_init(|| self.file.into());
        // SAFETY: An fd must not be closed while `fdget` has borrowed its file. The only one that
        // is borrowed now is the ioctl's own, which `keep_alive` holds until the ioctl ends, and
        // which the system call does not touch after that.
        unsafe { bindings::close_fd(fd) };
    }

    pub(crate) fn has_closed_fds(&self) -> bool {
        self.keep_alive.get().is_some()
    }
}

/// A file's `private_data` points to this, from a successful open until the release.
struct Private<T> {
    pages: Arc<SharedPages>,
    /// This counts the VMAs of the mapping. A refused `mremap` makes a second for a moment, and on
    /// Linux 6.18 a fork after `MADV_DOFORK` makes one that lasts. The count is `Relaxed` because
    /// it only picks the last VMA, and a new one is always copied from one that still counts.
    vmas: AtomicU32,
    open: T,
}

pub(super) type Open = unsafe extern "C" fn(*mut bindings::inode, *mut bindings::file) -> c_int;

pub(super) struct Operations<T>(PhantomData<T>);

impl<T: OpenFile> Operations<T> {
    /// Returns the operations. `open` must find the device, and leave the rest to [`Self::open`].
    pub(super) const fn table(open: Open) -> bindings::file_operations {
        bindings::file_operations {
            owner: THIS_MODULE,
            open: Some(open),
            release: Some(Self::release),
            flush: Some(Self::flush),
            unlocked_ioctl: Some(Self::ioctl),
            #[cfg(CONFIG_COMPAT)]
            compat_ioctl: Some(bindings::compat_ptr_ioctl),
            poll: Some(Self::poll),
            mmap: Some(Self::mmap),
            // SAFETY: It is a C structure.
            ..unsafe { zeroed() }
        }
    }

    const VM_OPS: &'static bindings::vm_operations_struct = &bindings::vm_operations_struct {
        open: Some(Self::vma_open),
        close: Some(Self::vma_close),
        may_split: Some(Self::refuse_split),
        mremap: Some(Self::refuse_move),
        fault: Some(Self::fault),
        map_pages: Some(Self::map_nothing),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };

    /// # Safety
    ///
    /// `file` must be being opened, with operations from [`Self::table`].
    pub(super) unsafe fn open(device: &T::Device, file: *mut bindings::file) -> Result {
        let slot = KBox::new_uninit(heap::flags())?;
        // SAFETY: The file is alive, and has no fd yet that `fdget_pos` could have been given.
        let open = T::open(device, unsafe { File::from_raw_file(file) })?;
        let private = slot.write(Private {
            pages: open.pages().clone(),
            vmas: AtomicU32::new(0),
            open,
        });
        let space = private.pages.claim_space()?;
        // SAFETY: Nobody else uses the file or the `address_space` yet. The pages last until the
        // release, which takes their `address_space` out of the file again. Their `host` is only
        // followed from the file, which holds the inode.
        unsafe {
            (*space).host = (*file).f_inode;
            (*file).f_mapping = space;
            (*file).private_data = KBox::into_raw(private).cast();
        }
        Ok(())
    }

    /// # Safety
    ///
    /// `file` must have been opened by [`Self::open`], and not be released during `'a`.
    unsafe fn private<'a>(file: *mut bindings::file) -> &'a Private<T> {
        // SAFETY: By the caller's promise.
        unsafe { &*(*file).private_data.cast() }
    }

    /// # Safety
    ///
    /// Only the VFS may call this, as with each function below: it passes a file that was opened
    /// by [`Self::open`], or a VMA that was set up by [`Self::mmap`] and holds such a file.
    unsafe extern "C" fn release(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: Every other user of the file has finished, VMAs and pollers included.
        unsafe {
            (*file).f_mapping = (*inode).i_mapping;
            drop(KBox::<Private<T>>::from_raw((*file).private_data.cast()));
        }
        0
    }

    /// # Safety
    ///
    /// See [`Self::release`].
    unsafe extern "C" fn flush(file: *mut bindings::file, _: bindings::fl_owner_t) -> c_int {
        // SAFETY: The caller holds the file.
        unsafe { Self::private(file) }.open.flush();
        0
    }

    /// # Safety
    ///
    /// See [`Self::release`].
    unsafe extern "C" fn ioctl(
        file: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: The caller holds or has borrowed the file.
        let private = unsafe { Self::private(file) };
        // SAFETY: As above, and not through `fdget_pos`.
        let file = unsafe { File::from_raw_file(file) };
        let ioctl = Ioctl {
            file,
            keep_alive: OnceCell::new(),
        };
        errno(private.open.ioctl(&ioctl, command, argument as u64)) as c_long
    }

    /// # Safety
    ///
    /// See [`Self::release`].
    unsafe extern "C" fn poll(
        file: *mut bindings::file,
        table: *mut bindings::poll_table_struct,
    ) -> bindings::__poll_t {
        // SAFETY: The caller holds the file.
        let open = &unsafe { Self::private(file) }.open;
        // SAFETY: The queues are borrowed from `open`, which is neither moved nor changed before
        // the file is released.
        let table = unsafe { PollTable::new(file, table, open.pollers()) };
        match open.poll(&table) {
            Ok(true) => bindings::RB_SHIM_POLL_IN,
            Ok(false) => 0,
            Err(_) => bindings::RB_SHIM_POLL_ERROR,
        }
    }

    /// # Safety
    ///
    /// See [`Self::release`].
    unsafe extern "C" fn mmap(
        file: *mut bindings::file,
        raw: *mut bindings::vm_area_struct,
    ) -> c_int {
        // SAFETY: The caller holds the file.
        let private = unsafe { Self::private(file) };
        // SAFETY: The VMA is still being set up.
        let vma = unsafe { VmaNew::from_raw(raw) };
        let set_up = || {
            if !private.open.may_map() || !private.pages.memcg().is_current() {
                return Err(EINVAL);
            }
            vma.try_clear_maywrite().map_err(|_| EPERM)?;
            let size = T::MAPPING_BYTES.min(vma.end() - vma.start());
            private.pages.set_size(size)?;
            vma.set_dontcopy();
            vma.set_dontexpand();
            vma.set_mixedmap();
            // SAFETY: The VMA is not linked to its `address_space` yet, so its offset may change.
            unsafe {
                (*raw).vm_pgoff = 0;
                (*raw).vm_ops = Self::VM_OPS;
            }
            private.vmas.store(1, Ordering::Relaxed);
            private.open.mapped(vma.start()..vma.start() + size);
            Ok(())
        };
        errno(set_up().inspect_err(|&error| private.open.mapping_refused(error)))
    }

    /// # Safety
    ///
    /// See [`Self::release`].
    unsafe extern "C" fn vma_open(vma: *mut bindings::vm_area_struct) {
        // SAFETY: The VMA holds the file.
        unsafe { Self::private((*vma).vm_file) }
            .vmas
            .fetch_add(1, Ordering::Relaxed);
    }

    /// # Safety
    ///
    /// See [`Self::release`].
    unsafe extern "C" fn vma_close(vma: *mut bindings::vm_area_struct) {
        // SAFETY: The VMA drops the file only after this.
        let private = unsafe { Self::private((*vma).vm_file) };
        if private.vmas.fetch_sub(1, Ordering::Relaxed) == 1 {
            private.open.unmapped();
        }
    }

    extern "C" fn refuse_split(_: *mut bindings::vm_area_struct, _: c_ulong) -> c_int {
        EINVAL.to_errno()
    }

    extern "C" fn refuse_move(_: *mut bindings::vm_area_struct) -> c_int {
        EINVAL.to_errno()
    }

    /// Without a `map_pages`, a fault drops its VMA's lock and waits for `mmap_lock`, which any
    /// thread of the process may hold. This one leaves the work to [`Self::fault`], since it may
    /// not sleep and so could not make a page table.
    extern "C" fn map_nothing(
        _: *mut bindings::vm_fault,
        _: c_ulong,
        _: c_ulong,
    ) -> bindings::vm_fault_t {
        0
    }

    /// # Safety
    ///
    /// See [`Self::release`].
    unsafe extern "C" fn fault(fault: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: A fault holds a read lock on its VMA, which holds the file and so the pages.
        // `mmap` made the VMA as `fault` needs it, and it can be neither split nor moved.
        unsafe {
            let fields = &(*fault).__bindgen_anon_1;
            let pages = &Self::private((*fields.vma).vm_file).pages;
            pages.fault(VmaRef::from_raw(fields.vma), fields.pgoff)
        }
    }
}
