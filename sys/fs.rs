// SPDX-License-Identifier: GPL-2.0

//! A filesystem that lives in the dentry cache, and holds devices and text files.
//!
//! Any user namespace may mount it and use its devices. Userspace can create nothing in it, and can
//! rename and unlink only devices in the root.

use core::{fmt, marker::PhantomData, ptr, slice};

use kernel::{container_of, error::to_result, prelude::*, types::Opaque};

use super::{
    bindings, errno,
    file::OpenFile,
    heap,
    text::{Out, Show},
    zeroed, THIS_MODULE,
};

mod dir;

pub(crate) use dir::Dir;

/// One mounted instance.
pub(crate) trait FileSystem: Send + Sync + Sized + 'static {
    /// With a 0 at its end.
    const NAME: &'static [u8];
    const MAGIC: usize;

    /// What all instances share.
    type Shared: Send + Sync;
    type Options: Default + Send;
    type File: OpenFile;
    type Text: Show;

    /// Registering has failed, because another filesystem has the name.
    fn name_is_taken();

    /// Returns whether the option is one of this filesystem's.
    fn parse(options: &mut Self::Options, key: &[u8], value: Option<&[u8]>) -> Result<bool>;

    /// Fills the empty root. `is_trusted` says that the initial user namespace is mounting.
    fn mount(
        shared: &Self::Shared,
        options: &Self::Options,
        root: Dir<Self>,
        is_trusted: bool,
    ) -> Result<Self>;

    fn remount(&self, options: &Self::Options) -> Result;

    /// Each with a comma before it.
    fn show_options(&self, out: &mut Out<'_>) -> fmt::Result;

    /// An ioctl on a file that [`Dir::control`] made.
    fn control(&self, command: u32, argument: u64) -> Result;
}

/// A number as mount options spell them: decimal, or with the prefix of another base.
pub(crate) fn parse_u32(text: &[u8]) -> Result<u32> {
    let (text, mut number) = (super::text::CName::new(text), 0);
    // SAFETY: The text is a C string, and `number` is valid for writes.
    let status = unsafe { bindings::kstrtouint(text.as_ptr(), 0, &mut number) };
    (status == 0).then_some(number).ok_or(EINVAL)
}

/// A registered filesystem type. Lockdep keys are part of it, so it belongs in static memory.
#[pin_data(PinnedDrop)]
pub(crate) struct Registration<F: FileSystem> {
    shared: F::Shared,
    #[pin]
    raw: Opaque<bindings::file_system_type>,
}

// SAFETY: The VFS guards the type with its own locks, and any thread may unregister it.
unsafe impl<F: FileSystem> Send for Registration<F> {}
// SAFETY: As above.
unsafe impl<F: FileSystem> Sync for Registration<F> {}

impl<F: FileSystem> Registration<F> {
    /// Fails with `EBUSY` if the name is taken.
    ///
    /// The result must be dropped only when the module unloads, which each mount prevents. No
    /// mount prevents a failed load, so nothing in the module's init may fail after this.
    pub(crate) fn new(_: &'static ThisModule, shared: F::Shared) -> impl PinInit<Self, Error> {
        const { assert!(matches!(F::NAME.last(), Some(0))) };
        try_pin_init!(Self {
            shared,
            raw <- Opaque::try_ffi_init(|slot: *mut bindings::file_system_type| {
                let raw = bindings::file_system_type {
                    name: F::NAME.as_ptr(),
                    fs_flags: bindings::FS_USERNS_MOUNT as c_int,
                    init_fs_context: Some(Callbacks::<F>::init_context),
                    kill_sb: Some(Callbacks::<F>::kill),
                    owner: THIS_MODULE,
                    // SAFETY: It is a C structure.
                    ..unsafe { zeroed() }
                };
                // SAFETY: `slot` is valid for writes and pinned, and `shared` is already in place.
                to_result(unsafe {
                    slot.write(raw);
                    bindings::register_filesystem(slot)
                })
                .inspect_err(|_| F::name_is_taken())
            }),
        })
    }
}

#[pinned_drop]
impl<F: FileSystem> PinnedDrop for Registration<F> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: It is registered.
        unsafe { bindings::unregister_filesystem(self.raw.get()) };
    }
}

/// What `s_fs_info` points to, unless it is null.
struct Mounted<F: FileSystem> {
    lifeline: dir::Lifeline,
    /// Set before the mount succeeds, and not changed after.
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

/// What the VFS calls. A context's `fs_private` is a boxed `F::Options`, and the VFS makes one call
/// at a time on a context.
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
        // SAFETY: The options are ours during the call. The key is a C string, and so is the value
        // of a parameter of the type `fs_value_is_string`.
        let (options, key, value) = unsafe {
            let value = ((*parameter).type_() == bindings::fs_value_is_string).then(|| {
                (&raw const (*parameter).__bindgen_anon_1)
                    .cast::<*const c_char>()
                    .read()
            });
            let options = &mut *(*context).fs_private.cast::<F::Options>();
            (
                options,
                bytes((*parameter).key),
                value.map(|text| bytes(text)),
            )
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
        // SAFETY: The superblock is new and locked, and holds the module, of which the
        // registration is a part. If this fails, the VFS calls `kill`.
        let fill = || unsafe {
            (*sb).s_blocksize = kernel::page::PAGE_SIZE;
            (*sb).s_blocksize_bits = kernel::page::PAGE_SHIFT as u8;
            // The only devices here are those that the driver makes, so any namespace may use them.
            (*sb).s_iflags &= !(bindings::SB_I_NODEV as c_ulong);
            (*sb).s_iflags |= bindings::SB_I_NOEXEC as c_ulong;
            ((*sb).s_magic, (*sb).s_op, (*sb).s_time_gran) = (F::MAGIC, Self::SUPER, 1);

            let lifeline = dir::Lifeline::new()?;
            let mounted = Mounted::<F> {
                lifeline: lifeline.clone(),
                instance: None,
            };
            let mounted = KBox::into_raw(KBox::new(mounted, heap::flags())?);
            (*sb).s_fs_info = mounted.cast();

            let raw = (*sb).s_type.cast::<Opaque<bindings::file_system_type>>();
            let shared = &(*container_of!(raw, Registration<F>, raw)).shared;
            let options = &*(*context).fs_private.cast::<F::Options>();
            let is_trusted = ptr::eq((*sb).s_user_ns, &raw const bindings::init_user_ns);
            let root = Dir::make_root(sb, lifeline)?;
            (*mounted).instance = Some(F::mount(shared, options, root, is_trusted)?);
            Ok(())
        };
        errno(fill())
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn reconfigure(context: *mut bindings::fs_context) -> c_int {
        // SAFETY: The context holds the mounted root, and the options are ours during the call.
        let (instance, options) = unsafe {
            let options = &*(*context).fs_private.cast::<F::Options>();
            (instance::<F>((*(*context).root).d_sb), options)
        };
        errno(instance.and_then(|instance| instance.remount(options)))
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn show_options(
        file: *mut bindings::seq_file,
        root: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: The caller is showing `file`, and holds the mount.
        let (instance, mut out) = unsafe { (instance::<F>((*root).d_sb), Out::new(file)) };
        // A full buffer is no error: the kernel notices it, and tries again.
        errno(instance.map(|instance| instance.show_options(&mut out).unwrap_or(())))
    }

    /// # Safety
    ///
    /// See [`Self::init_context`].
    unsafe extern "C" fn kill(sb: *mut bindings::super_block) {
        // SAFETY: Nothing is mounted or open any more, so this is the last use of `s_fs_info`.
        // Once the lifeline is cut, no `Dir` touches the superblock.
        unsafe {
            let mounted = (*sb).s_fs_info.cast::<Mounted<F>>();
            let mounted = (!mounted.is_null()).then(|| KBox::from_raw(mounted));
            if let Some(mounted) = &mounted {
                mounted.lifeline.cut();
            }
            bindings::rb_shim_kill_super(sb);
        }
    }
}
