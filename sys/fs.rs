// SPDX-License-Identifier: GPL-2.0

//! A filesystem that lives in the dentry cache, and holds devices and text files.
//!
//! Any user namespace may mount it and use its devices. Userspace can create nothing in it, and can
//! rename and unlink only devices in the root.

use core::{
    fmt,
    marker::PhantomData,
    ptr, slice,
    sync::atomic::{
        AtomicPtr,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use kernel::{error::to_result, new_mutex, sync::Mutex};

use super::{
    bindings, errno,
    file::OpenFile,
    heap,
    prelude::*,
    text::{Out, Show},
    zeroed, THIS_MODULE,
};

mod dir;

pub(crate) use dir::{Dir, Numbered};

/// A type that implements this is one mounted instance of the filesystem.
pub(crate) trait FileSystem: Send + Sync + Sized + 'static {
    /// The name must end with a 0.
    const NAME: &'static [u8];
    const MAGIC: usize;

    /// All instances share one value of this type.
    type Shared: Clone + Send + Unpin;
    type Options: Default + Send;
    type File: OpenFile;
    type Text: Show;

    /// Parses a mount option, and tells whether it is one of this filesystem's.
    fn parse(options: &mut Self::Options, key: &[u8], value: Option<&[u8]>) -> Result<bool>;

    /// Fills the empty root. `is_trusted` says that the initial user namespace is mounting.
    fn mount(
        shared: &Self::Shared,
        options: &Self::Options,
        root: Dir<Self>,
        is_trusted: bool,
    ) -> Result<Self>;

    fn remount(&self, options: &Self::Options) -> Result;

    /// Prints the options for `/proc/mounts`, each with a comma before it.
    fn show_options(&self, out: &mut Out<'_>) -> fmt::Result;

    /// Handles an ioctl on a file that [`Dir::control`] made.
    fn control(&self, command: u32, argument: u64) -> Result;
}

/// Parses a number as mount options spell it: decimal, or with the prefix of another base.
pub(crate) fn parse_u32(text: &[u8]) -> Result<u32> {
    let text = super::text::CName::new(text);
    let mut number = 0;
    // SAFETY: The text is a C string, and `number` is valid for writes.
    let status = unsafe { bindings::kstrtouint(text.as_ptr(), 0, &mut number) };
    (status == 0).then_some(number).ok_or(EINVAL)
}

/// The filesystem type has lockdep keys, which must be in static memory. So a module has only one.
// SAFETY: It is a C structure.
static mut TYPE: bindings::file_system_type = unsafe { zeroed() };

/// This is null, or the [`Shared`] of the [`Registration`] that owns [`TYPE`].
///
/// A mount reads it `Relaxed`, because it has found the type under the lock that registering took.
static SHARED: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());

/// The shared value is missing until the type is registered.
type Shared<F> = Mutex<Option<<F as FileSystem>::Shared>>;

/// A registration owns the module's filesystem type, and unregisters it when it is dropped.
pub(crate) struct Registration<F: FileSystem>(Pin<KBox<Shared<F>>>);

impl<F: FileSystem> Registration<F> {
    /// Makes all that registering needs, and shows nothing yet.
    pub(crate) fn new() -> Result<Self> {
        const { assert!(matches!(F::NAME.last(), Some(0))) };
        let shared: Pin<KBox<Shared<F>>> = KBox::pin_init(new_mutex!(None), GFP_KERNEL)?;
        let address = ptr::from_ref::<Shared<F>>(&shared).cast_mut().cast();
        let claim = SHARED.compare_exchange(ptr::null_mut(), address, Acquire, Relaxed);
        claim.map_err(|_| EBUSY)?;
        // SAFETY: The type has just been claimed, and is a C structure.
        unsafe {
            TYPE = bindings::file_system_type {
                name: F::NAME.as_ptr(),
                fs_flags: bindings::FS_USERNS_MOUNT as c_int,
                init_fs_context: Some(Callbacks::<F>::init_context),
                kill_sb: Some(Callbacks::<F>::kill),
                owner: THIS_MODULE,
                ..zeroed()
            };
        }
        Ok(Self(shared))
    }

    /// Takes the name, and only then calls `share`, for which mounts wait.
    ///
    /// This allocates nothing, and fails only with `EBUSY`, if the name is taken.
    ///
    /// After this, `self` must be dropped only when the module unloads, which each mount prevents.
    /// No mount prevents a failed load, so the module's init must not fail any more.
    pub(crate) fn register(&self, share: impl FnOnce() -> F::Shared) -> Result<F::Shared> {
        let mut shared = self.0.lock();
        // SAFETY: The type is ours and filled in, and is unregistered before it is given up.
        to_result(unsafe { bindings::register_filesystem(&raw mut TYPE) })?;
        Ok(shared.insert(share()).clone())
    }
}

impl<F: FileSystem> Drop for Registration<F> {
    fn drop(&mut self) {
        if self.0.lock().is_some() {
            // SAFETY: It is registered.
            unsafe { bindings::unregister_filesystem(&raw mut TYPE) };
        }
        SHARED.store(ptr::null_mut(), Release);
    }
}

/// A superblock's `s_fs_info` is null, or points to this.
struct Mounted<F: FileSystem> {
    is_mounted: dir::IsMounted,
    /// This is set before the mount succeeds, and not changed after.
    instance: Option<F>,
}

/// # Safety
///
/// `sb` must be of the type that `Registration<F>` registered, and stay mounted during `'a`.
unsafe fn instance<'a, F: FileSystem>(sb: *mut bindings::super_block) -> Result<&'a F> {
    // SAFETY: By the caller's promise, `fill` has succeeded and `kill` has not begun.
    let mounted = unsafe { &*(*sb).s_fs_info.cast::<Mounted<F>>() };
    mounted.instance.as_ref().ok_or(ENODEV)
}

/// # Safety
///
/// `text` must be a C string that lasts for `'a`.
unsafe fn bytes<'a>(text: *const c_char) -> &'a [u8] {
    // SAFETY: By the caller's promise.
    unsafe { slice::from_raw_parts(text, bindings::strlen(text)) }
}

/// These are the functions that the VFS calls.
///
/// A context's `fs_private` is a boxed `F::Options`, and the VFS makes one call at a time on it.
struct Callbacks<F>(PhantomData<F>);

impl<F: FileSystem> Callbacks<F> {
    const CONTEXT: &'static bindings::fs_context_operations = &bindings::fs_context_operations {
        free: Some(Self::free_context),
        parse_param: Some(Self::parse),
        get_tree: Some(Self::get_tree),
        reconfigure: Some(Self::reconfigure),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };

    const SUPER: &'static bindings::super_operations = &bindings::super_operations {
        evict_inode: Some(dir::evict::<F>),
        show_options: Some(Self::show_options),
        statfs: Some(bindings::simple_statfs),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };

    /// # Safety
    ///
    /// Only the VFS may call this, as with each function below, for the type that
    /// `Registration<F>` registered.
    unsafe extern "C" fn init_context(context: *mut kernel::bindings::fs_context) -> c_int {
        let context = context.cast::<bindings::fs_context>();
        let Ok(options) = KBox::new(F::Options::default(), heap::flags()) else {
            return ENOMEM.to_errno();
        };
        // SAFETY: The context is being set up. From now on its end calls `free_context`.
        unsafe {
            (*context).fs_private = KBox::into_raw(options).cast();
            (*context).ops = Self::CONTEXT;
        }
        0
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn free_context(context: *mut bindings::fs_context) {
        // SAFETY: This is the last use of the options, which a second call does not find.
        unsafe {
            let options = ptr::replace(&raw mut (*context).fs_private, ptr::null_mut());
            if !options.is_null() {
                drop(KBox::<F::Options>::from_raw(options.cast()));
            }
        }
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn parse(
        context: *mut bindings::fs_context,
        parameter: *mut bindings::fs_parameter,
    ) -> c_int {
        // SAFETY: The options are ours during the call.
        let options = unsafe { &mut *(*context).fs_private.cast::<F::Options>() };
        // SAFETY: The key is a C string.
        let key = unsafe { bytes((*parameter).key) };
        // SAFETY: So is the value of a parameter of the type `fs_value_is_string`.
        let value = unsafe {
            let string = (&raw const (*parameter).__bindgen_anon_1).cast::<*const c_char>();
            ((*parameter).type_() == bindings::fs_value_is_string).then(|| bytes(*string))
        };
        match F::parse(options, key, value) {
            // The VFS then handles `source`, and refuses anything else.
            Ok(false) => -(bindings::ENOPARAM as c_int),
            result => errno(result.map(drop)),
        }
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn get_tree(context: *mut bindings::fs_context) -> c_int {
        // SAFETY: The context is valid during the call.
        unsafe { bindings::get_tree_nodev(context, Some(Self::fill)) }
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn fill(
        sb: *mut bindings::super_block,
        context: *mut bindings::fs_context,
    ) -> c_int {
        // SAFETY: The superblock is new and locked, and holds the module, and so the
        // registration. If this fails, the VFS calls `kill`.
        let fill = || unsafe {
            (*sb).s_blocksize = kernel::page::PAGE_SIZE;
            (*sb).s_blocksize_bits = kernel::page::PAGE_SHIFT as u8;
            // The only devices here are those that the driver makes, so any namespace may use them.
            (*sb).s_iflags &= !(bindings::SB_I_NODEV as c_ulong);
            (*sb).s_iflags |= bindings::SB_I_NOEXEC as c_ulong;
            (*sb).s_magic = F::MAGIC;
            (*sb).s_op = Self::SUPER;
            (*sb).s_time_gran = 1;

            let is_mounted = dir::IsMounted::new()?;
            let mounted = Mounted::<F> {
                is_mounted: is_mounted.clone(),
                instance: None,
            };
            let mounted = KBox::into_raw(KBox::new(mounted, heap::flags())?);
            (*sb).s_fs_info = mounted.cast();

            let shared = &*SHARED.load(Relaxed).cast::<Shared<F>>();
            let shared = shared.lock().clone().ok_or(ENODEV)?;
            let options = &*(*context).fs_private.cast::<F::Options>();
            let is_trusted = ptr::eq((*sb).s_user_ns, &raw const bindings::init_user_ns);
            let root = Dir::make_root(sb, is_mounted)?;
            (*mounted).instance = Some(F::mount(&shared, options, root, is_trusted)?);
            Ok(())
        };
        errno(fill())
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn reconfigure(context: *mut bindings::fs_context) -> c_int {
        // SAFETY: The options are ours during the call.
        let options = unsafe { &*(*context).fs_private.cast::<F::Options>() };
        // SAFETY: The context holds the mounted root.
        let instance = unsafe { instance::<F>((*(*context).root).d_sb) };
        errno(instance.and_then(|instance| instance.remount(options)))
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn show_options(
        file: *mut bindings::seq_file,
        root: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: The caller holds the mount.
        let instance = unsafe { instance::<F>((*root).d_sb) };
        // SAFETY: The caller is showing `file`.
        let mut out = unsafe { Out::new(file) };
        // A full buffer is no error: the kernel notices it, and tries again.
        errno(instance.map(|instance| instance.show_options(&mut out).unwrap_or(())))
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn kill(sb: *mut bindings::super_block) {
        // SAFETY: Nothing is mounted or open any more, so this is the last use of `s_fs_info`.
        // Once it counts as unmounted, no `Dir` touches the superblock.
        unsafe {
            let mounted = (*sb).s_fs_info.cast::<Mounted<F>>();
            let mounted = (!mounted.is_null()).then(|| KBox::from_raw(mounted));
            if let Some(mounted) = &mounted {
                mounted.is_mounted.clear();
            }
            bindings::rb_shim_kill_super(sb);
        }
    }
}
