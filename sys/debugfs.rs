// SPDX-License-Identifier: GPL-2.0

//! Directories and text files in debugfs, behind the interface that [`super::fs`] has too.
//!
//! As is usual with debugfs, an entry that cannot be made is silently missing.

use core::ptr;

use super::{
    bindings, heap,
    prelude::*,
    text::{self, CName, Operations, Show},
};

/// An entry keeps its parent, because removing a directory would free the entries in it.
///
/// # Invariants
///
/// `dentry` is an error pointer, or is in debugfs until this is dropped.
struct Entry {
    dentry: *mut bindings::dentry,
    _parent: Option<Arc<Entry>>,
}

// SAFETY: debugfs has its own locks.
unsafe impl Send for Entry {}
// SAFETY: As above.
unsafe impl Sync for Entry {}

impl Drop for Entry {
    fn drop(&mut self) {
        // SAFETY: By the invariant. It ignores an error pointer, and waits for running reads.
        unsafe { bindings::rb_shim_debugfs_remove(self.dentry) };
    }
}

/// A directory is removed when it and all its entries have been dropped.
pub(crate) struct Dir(Arc<Entry>);

/// A text file is removed when it is dropped.
pub(crate) struct File<T> {
    // The entry must be dropped first.
    _entry: Entry,
    _contents: KBox<T>,
}

impl Dir {
    /// Makes a directory in the root.
    pub(crate) fn new(name: &CName) -> Result<Self> {
        Self::create(name, None)
    }

    fn create(name: &CName, parent: Option<Arc<Entry>>) -> Result<Self> {
        let parent_dentry = parent
            .as_ref()
            .map_or(ptr::null_mut(), |parent| parent.dentry);
        let entry = Entry {
            // SAFETY: The name is a C string. The parent is null, an error pointer or a directory.
            dentry: unsafe { bindings::rb_shim_debugfs_dir(name.as_ptr(), parent_dentry) },
            _parent: parent,
        };
        Ok(Self(Arc::new(entry, GFP_KERNEL)?))
    }
}

impl<T: Show> text::Dir<T> for Dir {
    type File = File<T>;

    fn subdir(&self, name: &CName) -> Result<Self> {
        Self::create(name, Some(self.0.clone()))
    }

    fn file(&self, name: &CName, contents: T) -> Result<File<T>> {
        let contents = KBox::new(contents, heap::flags())?;
        let data = ptr::from_ref::<T>(&contents).cast_mut().cast();
        // SAFETY: The name is a C string, and the parent an error pointer or a directory. The
        // contents outlive the entry, and debugfs lets nobody open or read a file that has been
        // removed.
        let dentry = unsafe {
            bindings::rb_shim_debugfs_file(
                name.as_ptr(),
                self.0.dentry,
                data,
                Operations::<T>::TABLE,
            )
        };
        Ok(File {
            _entry: Entry {
                dentry,
                _parent: Some(self.0.clone()),
            },
            _contents: contents,
        })
    }
}
