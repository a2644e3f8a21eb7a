// SPDX-License-Identifier: GPL-2.0

//! The objects that a payload can hold.

use super::{Fields, Strength};

const fn kind(letters: &[u8; 3]) -> u32 {
    u32::from_be_bytes([letters[0], letters[1], letters[2], 0x85])
}

const BINDER: u32 = kind(b"sb*");
const WEAK_BINDER: u32 = kind(b"wb*");
const HANDLE: u32 = kind(b"sh*");
const WEAK_HANDLE: u32 = kind(b"wh*");
const FD: u32 = kind(b"fd*");
const FD_ARRAY: u32 = kind(b"fda");
const BUFFER: u32 = kind(b"pt*");

#[derive(Clone, Copy)]
pub(crate) enum Object {
    /// A node of the process that sends or receives the object.
    Binder(FlatObject, Strength),
    Handle(FlatObject, Strength),
    Fd(FlatObject),
    FdArray(FdArray),
    Buffer(BufferObject),
}

impl Object {
    pub(crate) const LARGEST: usize = 40;

    /// The object that `bytes` begins with, and its length.
    pub(crate) fn decode(bytes: &[u8]) -> Option<(Self, usize)> {
        let flat = || Fields::from_prefix(bytes).map(FlatObject);
        Some(match Fields::<4>::from_prefix(bytes)?.u32::<0>() {
            BINDER => (Self::Binder(flat()?, Strength::Strong), 24),
            WEAK_BINDER => (Self::Binder(flat()?, Strength::Weak), 24),
            HANDLE => (Self::Handle(flat()?, Strength::Strong), 24),
            WEAK_HANDLE => (Self::Handle(flat()?, Strength::Weak), 24),
            FD => (Self::Fd(flat()?), 24),
            FD_ARRAY => (Self::FdArray(FdArray(Fields::from_prefix(bytes)?)), 32),
            BUFFER => (Self::Buffer(BufferObject(Fields::from_prefix(bytes)?)), 40),
            _ => return None,
        })
    }
}

/// `struct flat_binder_object`, or `struct binder_fd_object`, which has its layout.
#[derive(Clone, Copy)]
pub(crate) struct FlatObject(pub(crate) Fields<24>);

impl FlatObject {
    /// Where the pointer, the handle or the fd is.
    pub(crate) const VALUE_AT: usize = 8;

    pub(crate) fn flags(&self) -> NodeFlags {
        NodeFlags(self.0.u32::<4>())
    }

    pub(crate) fn ptr(&self) -> u64 {
        self.0.u64::<8>()
    }

    pub(crate) fn handle_or_fd(&self) -> u32 {
        self.0.u32::<8>()
    }

    pub(crate) fn cookie(&self) -> u64 {
        self.0.u64::<16>()
    }

    pub(crate) fn into_binder(self, ptr: u64, cookie: u64, strength: Strength) -> Self {
        let fields = self.0.with_u32::<0>(match strength {
            Strength::Strong => BINDER,
            Strength::Weak => WEAK_BINDER,
        });
        Self(fields.with_u64::<8>(ptr).with_u64::<16>(cookie))
    }

    pub(crate) fn into_handle(self, handle: u32, strength: Strength) -> Self {
        let fields = self.without_value().0.with_u32::<0>(match strength {
            Strength::Strong => HANDLE,
            Strength::Weak => WEAK_HANDLE,
        });
        Self(fields.with_u32::<8>(handle).with_u64::<16>(0))
    }

    pub(crate) fn without_value(self) -> Self {
        Self(self.0.with_u64::<8>(0))
    }
}

/// What an owner asks for the calls to one of its nodes.
#[derive(Clone, Copy, Default)]
pub(crate) struct NodeFlags(pub(crate) u32);

impl NodeFlags {
    /// A nice value, or a real-time priority.
    pub(crate) fn floor_level(self) -> i8 {
        self.0 as i8
    }

    pub(crate) fn floor_policy(self) -> u8 {
        (self.0 >> 9) as u8 & 3
    }

    pub(crate) fn accepts_fds(self) -> bool {
        self.0 & 0x100 != 0
    }

    pub(crate) fn inherits_real_time(self) -> bool {
        self.0 & 0x800 != 0
    }

    pub(crate) fn wants_security_context(self) -> bool {
        self.0 & 0x1000 != 0
    }
}

/// `struct binder_fd_array_object`.
#[derive(Clone, Copy)]
pub(crate) struct FdArray(pub(crate) Fields<32>);

impl FdArray {
    pub(crate) fn count(&self) -> u64 {
        self.0.u64::<8>()
    }

    /// The number of the buffer object that holds the array, and the offset in that buffer.
    pub(crate) fn parent(&self) -> (u64, u64) {
        (self.0.u64::<16>(), self.0.u64::<24>())
    }
}

/// `struct binder_buffer_object`.
#[derive(Clone, Copy)]
pub(crate) struct BufferObject(pub(crate) Fields<40>);

impl BufferObject {
    pub(crate) fn address(&self) -> u64 {
        self.0.u64::<8>()
    }

    pub(crate) fn length(&self) -> u64 {
        self.0.u64::<16>()
    }

    /// The number of the buffer object that points to this one, and the pointer's offset in it.
    pub(crate) fn parent(&self) -> Option<(u64, u64)> {
        (self.0.u32::<4>() & 1 != 0).then(|| (self.0.u64::<24>(), self.0.u64::<32>()))
    }

    pub(crate) fn moved_to(self, address: u64) -> Self {
        Self(self.0.with_u64::<8>(address))
    }
}
