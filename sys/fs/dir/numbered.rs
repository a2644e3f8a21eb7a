// SPDX-License-Identifier: GPL-2.0

//! A directory of numbered text files that are made when they are looked up, as in `/proc`.
//!
//! So each reader can have a list of its own, and a file comes and goes without the directory's
//! lock, which a reader holds while it waits for a page.

use core::str;

use super::{Dir, NewInode};
use crate::sys::{
    bindings, errno,
    fs::{bytes, instance, FileSystem},
    heap::{self, Vec},
    prelude::*,
    text::{self, CName},
    zeroed, THIS_MODULE,
};

/// A filesystem with a numbered directory answers these for the current task.
pub(crate) trait Numbered: FileSystem {
    /// Returns the numbers of the files, in ascending order and each once.
    fn numbers(&self) -> Result<Vec<u32>>;

    /// Returns the contents of one file, if there is such a file.
    ///
    /// While the file is open, others who look up its number get the same contents.
    fn contents(&self, number: u32) -> Option<Self::Text>;
}

/// Files begin at this position of a listing, after `.` and `..`.
const FIRST_POSITION: i64 = 2;

impl<F: Numbered> Dir<F> {
    const NUMBERED_INODE: &'static bindings::inode_operations = &bindings::inode_operations {
        lookup: Some(Self::look_up),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };

    const NUMBERED_FILE: &'static bindings::file_operations = &bindings::file_operations {
        owner: THIS_MODULE,
        llseek: Some(bindings::generic_file_llseek),
        read: Some(bindings::generic_read_dir),
        iterate_shared: Some(Self::list),
        // SAFETY: It is a C structure.
        ..unsafe { zeroed() }
    };

    pub(crate) fn numbered_subdir(&self, name: &CName) -> Result {
        let dentry = self.add(name, bindings::S_IFDIR | 0o755, |inode| {
            inode.make_dir(Self::NUMBERED_INODE);
            inode.set_operations(Self::NUMBERED_FILE);
        });
        dentry.map(drop)
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for a directory that [`Self::numbered_subdir`] made.
    unsafe extern "C" fn look_up(
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        _: c_uint,
    ) -> *mut bindings::dentry {
        // SAFETY: The lookup holds the mount. The dentry is new, so its name, a C string, stays.
        let make_inode = || unsafe {
            let sb = (*dir).i_sb;
            let name = bindings::rb_shim_dentry_name(dentry);
            let number = parse(bytes(name)).ok_or(ENOENT)?;
            let contents = instance::<F>(sb)?.contents(number).ok_or(ENOENT)?;
            let contents = KBox::new(contents, heap::flags())?;
            let inode = NewInode::new(sb, bindings::S_IFREG | 0o444)?;
            inode.set_operations(text::Operations::<F::Text>::TABLE);
            inode.set_private(contents);
            Ok::<_, Error>(inode.into_raw())
        };
        match make_inode() {
            // SAFETY: The dentry is being looked up. It consumes the inode, and then keeps it.
            Ok(inode) => unsafe {
                bindings::d_add(dentry, inode);
                bindings::d_mark_dontcache(inode);
                core::ptr::null_mut()
            },
            // This is an error, so that no negative dentry hides the file from the next reader.
            Err(error) => error.to_errno() as isize as *mut _,
        }
    }

    /// # Safety
    ///
    /// As for [`Self::look_up`].
    unsafe extern "C" fn list(
        file: *mut bindings::file,
        listing: *mut bindings::dir_context,
    ) -> c_int {
        // SAFETY: An open file holds its mount, and the listing is ours during the call.
        let list = || unsafe {
            if !bindings::rb_shim_list_dots(file, listing) {
                return Ok(());
            }
            let numbers = instance::<F>((*(*file).f_inode).i_sb)?.numbers()?;
            for &number in numbers.iter() {
                let position = FIRST_POSITION + i64::from(number);
                if position >= (*listing).pos {
                    (*listing).pos = position;
                    if !bindings::rb_shim_list_file(
                        listing,
                        CName::of_number(number as i32).as_ptr(),
                    ) {
                        break;
                    }
                    (*listing).pos += 1;
                }
            }
            Ok(())
        };
        errno(list())
    }
}

/// Parses a number without a sign or a leading zero, so that each file has one name.
fn parse(name: &[u8]) -> Option<u32> {
    let is_plain = matches!(name.first(), Some(b'1'..=b'9'));
    str::from_utf8(name).ok().filter(|_| is_plain)?.parse().ok()
}
