// SPDX-License-Identifier: GPL-2.0

//! A directory of logs, whose subdirectories are the same directory.

use std::{cell::RefCell, fmt, rc::Weak};

use super::{
    heap,
    prelude::*,
    text::{self, CName, Out, Show},
};

thread_local!(static FILES: RefCell<Vec<(CName, Weak<dyn Show>)>> = RefCell::default());

pub(crate) fn read(name: &str, text: &mut String) -> fmt::Result {
    let file = FILES.with_borrow(|files| {
        files.iter().find(|(file, _)| file.as_bytes() == name.as_bytes())?.1.upgrade()
    });
    file.expect("a log of that name").show(&mut Out(text))
}

pub(crate) fn forget_files() {
    FILES.with_borrow_mut(Vec::clear);
}

pub(crate) struct Dir;

pub(crate) type File<T> = Arc<T>;

impl Dir {
    pub(crate) fn new(_: &CName) -> Result<Self> {
        Ok(Self)
    }
}

impl<T: Show> text::Dir<T> for Dir {
    type File = File<T>;

    fn subdir(&self, _: &CName) -> Result<Self> {
        Ok(Self)
    }

    fn file(&self, name: &CName, contents: T) -> Result<Self::File> {
        heap::allocate()?;
        let file = Arc::new(contents);
        let shown: Arc<dyn Show> = file.clone();
        FILES.with_borrow_mut(|files| {
            files.push((CName::new(name.as_bytes()), Arc::downgrade(&shown)))
        });
        Ok(file)
    }
}
