// SPDX-License-Identifier: GPL-2.0

//! What the driver takes from the `kernel` crate's prelude. An initializer is just its outcome.

use std::{convert::Infallible, ops::Deref};
pub(crate) use std::{pin::Pin, rc::Rc as Arc};

use super::heap::{self, Flags, NoMemory};
pub(crate) use super::heap::{KBox, KVec, GFP_KERNEL};
use crate::machine::Live;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Error(i32);

pub(crate) type Result<T = (), E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn from_errno(errno: i32) -> Self {
        Self(-errno)
    }

    pub(crate) fn to_errno(self) -> i32 {
        -self.0
    }
}

macro_rules! errors {
    ($($name:ident = $number:literal),*) => {$(pub(crate) const $name: Error = Error($number);)*};
}

errors! {
    EPERM = 1, ENOENT = 2, ESRCH = 3, EINTR = 4, EBADF = 9, EAGAIN = 11, ENOMEM = 12, EFAULT = 14,
    EBUSY = 16, EEXIST = 17, EINVAL = 22, EMFILE = 24, ENOSPC = 28, EPROTO = 71, ETIMEDOUT = 110,
    EDQUOT = 122,
    ERESTARTSYS = 512
}

impl From<NoMemory> for Error {
    fn from(_: NoMemory) -> Self {
        ENOMEM
    }
}

impl From<Infallible> for Error {
    fn from(never: Infallible) -> Self {
        match never {}
    }
}

pub(crate) trait InPlaceInit<T>: Sized {
    type Pinned;

    fn pin_init(value: Result<T>, flags: Flags) -> Result<Self::Pinned>;

    /// The kernel's `new`.
    fn allocate(value: T, flags: Flags) -> Result<Self::Pinned> {
        Self::pin_init(Ok(value), flags)
    }
}

impl<T> InPlaceInit<T> for Arc<T> {
    type Pinned = Self;

    fn pin_init(value: Result<T>, _: Flags) -> Result<Self> {
        heap::allocate()?;
        value.map(Self::new)
    }
}

macro_rules! try_pin_init {
    ($name:ident { $($fields:tt)* }) => {
        (|| -> Result<_> { Ok(try_pin_init!(@ $name [] $($fields)*)) })()
    };
    (@ $name:ident [$($done:tt)*]) => { $name { $($done)* } };
    (@ $name:ident [$($done:tt)*] $field:ident <- $value:expr, $($rest:tt)*) => {
        try_pin_init!(@ $name [$($done)* $field: $value?,] $($rest)*)
    };
    (@ $name:ident [$($done:tt)*] $field:ident $(: $value:expr)?, $($rest:tt)*) => {
        try_pin_init!(@ $name [$($done)* $field $(: $value)?,] $($rest)*)
    };
}

macro_rules! current {
    () => {
        &*$crate::machine::current()
    };
}

macro_rules! pr_info {
    ($($text:tt)*) => {
        $crate::note!("logs: {}", format!($($text)*).trim_end())
    };
}

pub(crate) use {current, pr_info, pr_info as pr_err, try_pin_init, try_pin_init as pin_init};

/// Something of the kernel's that an [`ARef`] can hold.
pub(crate) trait Shared {
    fn share(&self) -> Arc<Self>;
}

pub(crate) struct ARef<T>(Arc<T>, Live);

impl<T: Shared> From<&T> for ARef<T> {
    fn from(value: &T) -> Self {
        Self(value.share(), Live::new())
    }
}

impl<T> Clone for ARef<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), Live::new())
    }
}

impl<T> Deref for ARef<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
