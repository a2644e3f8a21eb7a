// SPDX-License-Identifier: GPL-2.0

//! The directories and inodes of a [`FileSystem`].

use core::{marker::PhantomData, mem, ptr};

use kernel::{error::from_err_ptr, new_mutex, sync::Mutex};

use super::{instance, FileSystem};
use crate::sys::{
    bindings, errno,
    file::{self, OpenFile},
    heap,
    minors::MINORS,
    prelude::*,
    text::{self, CName},
    zeroed, THIS_MODULE,
};

mod numbered;

pub(crate) use numbered::Numbered;

type Device<F> = <<F as FileSystem>::File as OpenFile>::Device;

/// This flag says that a superblock is still there. While its lock is held, the superblock stays.
#[derive(Clone)]
pub(super) struct IsMounted(Arc<Mutex<bool>>);

impl IsMounted {
    pub(super) fn new() -> Result<Self> {
        Arc::pin_init(new_mutex!(true), heap::flags()).map(Self)
    }

    pub(super) fn clear(&self) {
        *self.0.lock() = false;
    }
}

/// A weak dentry may be followed only while `is_mounted` is locked and true.
///
/// It takes no reference, since none may be left at unmount. It needs none: userspace can remove
/// only devices, and nothing keeps the dentry of one.
struct WeakDentry {
    dentry: *mut bindings::dentry,
    is_mounted: IsMounted,
}

// SAFETY: `is_mounted` and the VFS's own locks guard the dentry.
unsafe impl Send for WeakDentry {}
// SAFETY: As above.
unsafe impl Sync for WeakDentry {}

/// A directory stays until the unmount. After that, adding to it fails.
pub(crate) struct Dir<F>(WeakDentry, PhantomData<fn(F)>);

/// A text file is removed when it is dropped.
pub(crate) struct TextFile(WeakDentry);

/// A new inode has no name yet.
///
/// Its `i_private` is null, or a box of what its mode says: the contents of a regular file, or a
/// device. [`evict`] drops that.
struct NewInode(*mut bindings::inode);

impl NewInode {
    /// # Safety
    ///
    /// `sb` must be a live superblock of a [`FileSystem`], and outlast the result.
    unsafe fn new(sb: *mut bindings::super_block, mode: u32) -> Result<Self> {
        // SAFETY: By the caller's promise, and a new inode is ours alone.
        unsafe {
            let inode = bindings::new_inode(sb);
            if inode.is_null() {
                return Err(ENOMEM);
            }
            (*inode).i_mode = mode as u16;
            bindings::simple_inode_init_ts(inode);
            bindings::rb_shim_init_inode(inode);
            Ok(Self(inode))
        }
    }

    fn set_operations(&self, operations: *const bindings::file_operations) {
        // SAFETY: The inode is ours alone.
        unsafe { (*self.0).__bindgen_anon_3.i_fop = operations };
    }

    fn make_dir(&self, operations: *const bindings::inode_operations) {
        self.set_operations(&raw const bindings::simple_dir_operations);
        // SAFETY: The inode is ours alone.
        unsafe {
            (*self.0).i_op = operations;
            bindings::set_nlink(self.0, 2);
        }
    }

    fn make_device(&self, number: u32, operations: &'static bindings::file_operations) {
        // SAFETY: The inode is ours alone.
        unsafe { (*self.0).i_rdev = number };
        self.set_operations(operations);
    }

    fn set_private<T>(&self, value: KBox<T>) {
        // SAFETY: The inode is ours alone.
        unsafe { (*self.0).i_private = KBox::into_raw(value).cast() };
    }

    fn into_raw(self) -> *mut bindings::inode {
        let inode = self.0;
        mem::forget(self);
        inode
    }
}

impl Drop for NewInode {
    fn drop(&mut self) {
        // SAFETY: This is our reference.
        unsafe { bindings::iput(self.0) };
    }
}

impl<F: FileSystem> Dir<F> {
    const ROOT: &'static bindings::inode_operations = &bindings::inode_operations {
        lookup: Some(bindings::simple_lookup),
        unlink: Some(unlink),
        rename: Some(rename),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };

    const DEVICE: &'static bindings::file_operations =
        &file::Operations::<F::File>::table(Self::open_device);

    const CONTROL: &'static bindings::file_operations = &bindings::file_operations {
        owner: THIS_MODULE,
        open: Some(bindings::nonseekable_open),
        unlocked_ioctl: Some(Self::control_ioctl),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(bindings::compat_ptr_ioctl),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };

    /// # Safety
    ///
    /// `sb` must be a superblock of `F` that is being filled, and `is_mounted` its flag.
    pub(super) unsafe fn make_root(
        sb: *mut bindings::super_block,
        is_mounted: IsMounted,
    ) -> Result<Self> {
        // SAFETY: By the caller's promise.
        let inode = unsafe { NewInode::new(sb, bindings::S_IFDIR | 0o755) }?;
        inode.make_dir(Self::ROOT);
        // SAFETY: It consumes the inode, even if it fails. The superblock is the caller's to fill.
        let dentry = unsafe {
            (*sb).s_root = bindings::d_make_root(inode.into_raw());
            (*sb).s_root
        };
        if dentry.is_null() {
            return Err(ENOMEM);
        }
        Ok(Self(WeakDentry { dentry, is_mounted }, PhantomData))
    }

    /// Returns the minor of the device number that `stat` gives for each file of the filesystem.
    pub(crate) fn minor_of_superblock(&self) -> Result<u32> {
        let is_mounted = self.0.is_mounted.0.lock();
        if !*is_mounted {
            return Err(ENOENT);
        }
        // SAFETY: The lock of `is_mounted` keeps the directory and its superblock.
        let number = unsafe { (*(*self.0.dentry).d_sb).s_dev };
        Ok(number % MINORS)
    }

    /// Adds a device with the `dev_t` `number`, which lives as long as it has a name or is open.
    pub(crate) fn device(&self, name: &CName, number: u32, device: Device<F>) -> Result {
        let device = KBox::new(device, heap::flags())?;
        let dentry = self.add(name, bindings::S_IFCHR | 0o600, |inode| {
            inode.make_device(number, Self::DEVICE);
            inode.set_private(device);
        });
        dentry.map(drop)
    }

    /// Adds a device whose ioctls go to [`FileSystem::control`]. It cannot be removed.
    pub(crate) fn control(&self, name: &CName, number: u32) -> Result {
        let mode = bindings::S_IFCHR | 0o600;
        self.add(name, mode, |inode| inode.make_device(number, Self::CONTROL))
            .map(drop)
    }

    fn add(&self, name: &CName, mode: u32, set_up: impl FnOnce(&NewInode)) -> Result<WeakDentry> {
        let WeakDentry {
            dentry: parent,
            is_mounted,
        } = &self.0;
        let guard = is_mounted.0.lock();
        if !*guard {
            return Err(ENOENT);
        }
        // SAFETY: The lock of `is_mounted` keeps the directory and its superblock.
        let inode = unsafe { NewInode::new((**parent).d_sb, mode) }?;
        set_up(&inode);
        // SAFETY: As above, and the name is a C string.
        let dentry = unsafe { bindings::rb_shim_start_creating(*parent, name.as_ptr()) };
        let dentry = from_err_ptr(dentry)?;
        // SAFETY: Creation has been started, and this consumes the inode.
        unsafe { bindings::rb_shim_finish_creating(dentry, inode.into_raw()) };
        let is_mounted = is_mounted.clone();
        Ok(WeakDentry { dentry, is_mounted })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for an inode that [`Self::device`] made.
    unsafe extern "C" fn open_device(
        inode: *mut bindings::inode,
        file: *mut bindings::file,
    ) -> c_int {
        // SAFETY: The file is being opened, and holds the inode, which holds the device.
        errno(unsafe { file::Operations::<F::File>::open(&*(*inode).i_private.cast(), file) })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for an inode that [`Self::control`] made.
    unsafe extern "C" fn control_ioctl(
        file: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: An open file holds its mount.
        let instance = unsafe { instance::<F>((*(*file).f_inode).i_sb) };
        errno(instance.and_then(|instance| instance.control(command, argument as u64))) as c_long
    }
}

impl<F: FileSystem> text::Dir<F::Text> for Dir<F> {
    type File = TextFile;

    fn subdir(&self, name: &CName) -> Result<Self> {
        let operations = &raw const bindings::simple_dir_inode_operations;
        let dentry = self.add(name, bindings::S_IFDIR | 0o755, |inode| {
            inode.make_dir(operations)
        });
        Ok(Self(dentry?, PhantomData))
    }

    fn file(&self, name: &CName, contents: F::Text) -> Result<TextFile> {
        let contents = KBox::new(contents, heap::flags())?;
        let dentry = self.add(name, bindings::S_IFREG | 0o444, |inode| {
            inode.set_operations(text::Operations::<F::Text>::TABLE);
            inode.set_private(contents);
        });
        dentry.map(TextFile)
    }
}

impl Drop for TextFile {
    fn drop(&mut self) {
        let is_mounted = self.0.is_mounted.0.lock();
        if *is_mounted {
            // SAFETY: The lock of `is_mounted` keeps the dentry, which nothing else removes.
            unsafe { bindings::simple_recursive_removal(self.0.dentry, None) };
        }
    }
}

/// # Safety
///
/// Only the VFS may call this, for an inode of `F`.
pub(super) unsafe extern "C" fn evict<F: FileSystem>(inode: *mut bindings::inode) {
    // SAFETY: This is the inode's last use. See `NewInode` for what it holds, and it has no pages.
    unsafe {
        bindings::clear_inode(inode);
        let private = ptr::replace(&raw mut (*inode).i_private, ptr::null_mut());
        match u32::from((*inode).i_mode) & bindings::S_IFMT {
            _ if private.is_null() => {}
            bindings::S_IFCHR => drop(KBox::<Device<F>>::from_raw(private.cast())),
            _ => drop(KBox::<F::Text>::from_raw(private.cast())),
        }
    }
}

/// Tells whether userspace may take this name away: it is free, or [`Dir::device`] made it.
///
/// # Safety
///
/// `dentry` must belong to a [`FileSystem`], and its directory be locked.
unsafe fn is_removable(dentry: *mut bindings::dentry) -> bool {
    // SAFETY: The lock keeps the dentry's inode, whose type and `i_private` never change.
    unsafe {
        let inode = (*dentry).d_inode;
        inode.is_null()
            || (u32::from((*inode).i_mode) & bindings::S_IFMT == bindings::S_IFCHR
                && !(*inode).i_private.is_null())
    }
}

/// # Safety
///
/// Only the VFS may call this, for the root of a [`FileSystem`].
unsafe extern "C" fn unlink(dir: *mut bindings::inode, dentry: *mut bindings::dentry) -> c_int {
    // SAFETY: The VFS has locked the directory, and these are the arguments that it passed.
    unsafe {
        if !is_removable(dentry) {
            return EPERM.to_errno();
        }
        bindings::simple_unlink(dir, dentry)
    }
}

/// Renames a device.
///
/// `Idmap` is a pointer, which is `const` from Linux 7.4 on. These mounts cannot be idmapped.
///
/// # Safety
///
/// As for [`unlink`].
unsafe extern "C" fn rename<Idmap>(
    _: Idmap,
    old_dir: *mut bindings::inode,
    old: *mut bindings::dentry,
    new_dir: *mut bindings::inode,
    new: *mut bindings::dentry,
    flags: c_uint,
) -> c_int {
    // SAFETY: The VFS has locked both directories, and these are the arguments that it passed.
    unsafe {
        if old_dir != new_dir || !is_removable(old) || !is_removable(new) {
            return EPERM.to_errno();
        }
        let idmap = (&raw const bindings::nop_mnt_idmap).cast_mut();
        bindings::simple_rename(idmap, old_dir, old, new_dir, new, flags)
    }
}
