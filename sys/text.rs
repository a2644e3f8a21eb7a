// SPDX-License-Identifier: GPL-2.0

//! Read-only text files, and strings for C.

use core::{
    fmt::{self, Write},
    marker::PhantomData,
};

use super::{bindings, errno, prelude::*, task, zeroed, THIS_MODULE};

/// The name of a file or a device, kept as a C string on the stack.
///
/// # Invariants
///
/// The last byte is 0.
pub(crate) struct CName {
    bytes: [u8; 256],
    len: usize,
}

impl CName {
    /// Takes the bytes before the first 0, and 255 at most.
    pub(crate) fn new(name: &[u8]) -> Self {
        let mut this = Self {
            bytes: [0; 256],
            len: 0,
        };
        this.extend(name);
        this
    }

    pub(crate) fn of_number(number: i32) -> Self {
        let mut this = Self::new(b"");
        let _cannot_fail = write!(this, "{number}");
        this
    }

    fn extend(&mut self, more: &[u8]) {
        let room = self.bytes.iter_mut().take(255).skip(self.len);
        for (slot, &byte) in room.zip(more.iter().take_while(|&&byte| byte != 0)) {
            *slot = byte;
            self.len += 1;
        }
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or(&[])
    }

    pub(crate) fn as_bytes_with_nul(&self) -> &[u8] {
        self.bytes.get(..=self.len).unwrap_or(&[0])
    }

    pub(super) fn as_ptr(&self) -> *const c_char {
        self.bytes.as_ptr()
    }
}

impl Write for CName {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.extend(text.as_bytes());
        Ok(())
    }
}

/// This prints a value as `%p` does: hashed with a key that is secret and changes at each boot.
pub(crate) struct Hashed(pub(crate) u64);

impl fmt::Display for Hashed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = [0u8; 24];
        let format = c"%p".to_bytes_with_nul().as_ptr();
        let value = self.0 as usize as *const c_void;
        // SAFETY: The size is that of `text`, and a plain `%p` does not follow its pointer.
        unsafe { bindings::snprintf(text.as_mut_ptr(), text.len(), format, value) };
        let mut digits = text.iter().take_while(|&&byte| byte != 0);
        digits.try_for_each(|&byte| f.write_char(byte.into()))
    }
}

/// This writes to the buffer of a file that is being read.
///
/// Writing never sleeps. It fails once the buffer is full, and the kernel then
/// starts again with one twice the size.
pub(crate) struct Out<'a>(*mut bindings::seq_file, PhantomData<&'a mut ()>);

impl Out<'_> {
    /// # Safety
    ///
    /// The caller must be the `show` function of `file`, and the result must not outlive that call.
    pub(super) unsafe fn new(file: *mut bindings::seq_file) -> Self {
        Self(file, PhantomData)
    }

    /// Tells whether both the current task and whoever opened the file have `CAP_SYS_PTRACE` in the
    /// initial user namespace.
    pub(crate) fn reader_may_trace(&self) -> bool {
        // SAFETY: The file is being shown.
        unsafe { bindings::rb_shim_reader_may_trace(self.0) }
    }

    /// Writes bytes that need not be UTF-8.
    pub(crate) fn write_bytes(&mut self, bytes: &[u8]) -> fmt::Result {
        // SAFETY: The file is being shown, and the pointer and the length are those of a slice.
        match unsafe { bindings::seq_write(self.0, bytes.as_ptr().cast(), bytes.len()) } {
            0 => Ok(()),
            _ => Err(fmt::Error),
        }
    }
}

impl Write for Out<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.write_bytes(text.as_bytes())
    }
}

/// A type that implements this makes the text of a file, anew for each reader.
pub(crate) trait Show: Send + Sync + 'static {
    /// Writes the whole text.
    ///
    /// An error must come from `out`, or mean that memory ran out or the reader is being killed.
    fn show(&self, out: &mut Out<'_>) -> fmt::Result;
}

/// A directory of debugfs or binderfs can hold text files.
pub(crate) trait Dir<T: Show>: Sized + Send + Sync {
    /// Dropping one of these removes its file, and may sleep.
    type File: Send + Sync + Unpin;

    fn subdir(&self, name: &CName) -> Result<Self>;

    fn file(&self, name: &CName, contents: T) -> Result<Self::File>;
}

pub(super) struct Operations<T>(PhantomData<T>);

impl<T: Show> Operations<T> {
    /// These operations need an inode whose `i_private` points to a `T` at each open and read.
    pub(super) const TABLE: &'static bindings::file_operations = &bindings::file_operations {
        owner: THIS_MODULE,
        open: Some(Self::open),
        read: Some(bindings::seq_read),
        llseek: Some(bindings::seq_lseek),
        release: Some(bindings::single_release),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };

    /// # Safety
    ///
    /// Only the VFS may call this, for an inode as [`Self::TABLE`] describes it.
    unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: The file is being opened, and its release is `single_release`.
        unsafe { bindings::single_open(file, Some(Self::show), (*inode).i_private) }
    }

    /// # Safety
    ///
    /// Only `seq_file` may call this, for a file that [`Self::open`] opened.
    unsafe extern "C" fn show(file: *mut bindings::seq_file, _: *mut c_void) -> c_int {
        // SAFETY: `private` is the inode's `i_private`.
        let contents = unsafe { &*(*file).private.cast::<T>() };
        // SAFETY: This is the file's `show` function.
        let mut out = unsafe { Out::new(file) };
        let is_whole = contents.show(&mut out).is_ok();
        if task::fatal_signal_pending() {
            // The text may have ended early, and a larger buffer would be of no use.
            return EINTR.to_errno();
        }
        // SAFETY: The file is being shown, so nobody else uses these fields.
        let is_full = unsafe { (*file).count == (*file).size };
        errno((is_whole || is_full).then_some(()).ok_or(ENOMEM))
    }
}
