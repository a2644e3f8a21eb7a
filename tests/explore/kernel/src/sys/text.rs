// SPDX-License-Identifier: GPL-2.0

//! Names, and files that are read as text.

use std::fmt;

use super::prelude::*;

pub(crate) struct CName(Vec<u8>);

impl CName {
    pub(crate) fn new(name: &[u8]) -> Self {
        Self([name, &[0]].concat())
    }

    pub(crate) fn of_number(number: i32) -> Self {
        Self::new(number.to_string().as_bytes())
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0[..self.0.len() - 1]
    }

    pub(crate) fn as_bytes_with_nul(&self) -> &[u8] {
        &self.0
    }
}

pub(crate) struct Hashed(pub(crate) u64);

impl fmt::Display for Hashed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

pub(crate) struct Out<'a>(pub(super) &'a mut String);

impl Out<'_> {
    pub(crate) fn reader_may_trace(&self) -> bool {
        true
    }

    pub(crate) fn write_bytes(&mut self, bytes: &[u8]) -> fmt::Result {
        fmt::Write::write_str(self, &String::from_utf8_lossy(bytes))
    }
}

impl fmt::Write for Out<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.write_str(text)
    }
}

pub(crate) trait Show: 'static {
    fn show(&self, out: &mut Out<'_>) -> fmt::Result;
}

pub(crate) trait Dir<T: Show>: Sized {
    type File;

    fn subdir(&self, name: &CName) -> Result<Self>;

    fn file(&self, name: &CName, contents: T) -> Result<Self::File>;
}
