// SPDX-License-Identifier: GPL-2.0

//! The objects that a payload can hold.

use super::{
    abi::{from_narrow_member, narrow_member, Plain},
    priority::Priority,
    BufferObject, FdArrayObject, FlatBinderObject, Strength,
};

const fn pack_chars(letters: &[u8; 3]) -> u32 {
    u32::from_be_bytes([letters[0], letters[1], letters[2], 0x85])
}

// These are the values of `BINDER_TYPE_`.
const BINDER: u32 = pack_chars(b"sb*");
const WEAK_BINDER: u32 = pack_chars(b"wb*");
const HANDLE: u32 = pack_chars(b"sh*");
const WEAK_HANDLE: u32 = pack_chars(b"wh*");
const FD: u32 = pack_chars(b"fd*");
const FDA: u32 = pack_chars(b"fda");
const PTR: u32 = pack_chars(b"pt*");

const BUFFER_FLAG_HAS_PARENT: u32 = 0x01;

#[derive(Clone, Copy)]
pub(crate) enum Object {
    /// A node of the process that sends or receives the object.
    Binder(FlatBinderObject, Strength),
    Handle(FlatBinderObject, Strength),
    Fd(FlatBinderObject),
    FdArray(FdArrayObject),
    Buffer(BufferObject),
}

impl Object {
    pub(crate) const MAX_SIZE: usize = size_of::<BufferObject>();

    /// Returns the object that `bytes` begins with, and its size.
    pub(crate) fn decode(bytes: &[u8]) -> Option<(Self, usize)> {
        fn read<T: Plain>(bytes: &[u8], wrap: impl Fn(T) -> Object) -> Option<(Object, usize)> {
            Some((wrap(T::from_prefix(bytes)?), size_of::<T>()))
        }

        match u32::from_prefix(bytes)? {
            BINDER => read(bytes, |flat| Self::Binder(flat, Strength::Strong)),
            WEAK_BINDER => read(bytes, |flat| Self::Binder(flat, Strength::Weak)),
            HANDLE => read(bytes, |flat| Self::Handle(flat, Strength::Strong)),
            WEAK_HANDLE => read(bytes, |flat| Self::Handle(flat, Strength::Weak)),
            FD => read(bytes, Self::Fd),
            FDA => read(bytes, Self::FdArray),
            PTR => read(bytes, Self::Buffer),
            _ => None,
        }
    }
}

impl FlatBinderObject {
    pub(crate) fn handle_or_fd(&self) -> u32 {
        narrow_member(self.binder)
    }

    /// Rewrites the object for the node's owner.
    pub(crate) fn into_binder(self, ptr: u64, cookie: u64, strength: Strength) -> Self {
        Self {
            hdr: match strength {
                Strength::Strong => BINDER,
                Strength::Weak => WEAK_BINDER,
            },
            flags: self.flags,
            binder: ptr,
            cookie,
        }
    }

    /// Rewrites the object for a process that has a handle to the node.
    pub(crate) fn into_handle(self, handle: u32, strength: Strength) -> Self {
        Self {
            hdr: match strength {
                Strength::Strong => HANDLE,
                Strength::Weak => WEAK_HANDLE,
            },
            flags: self.flags,
            binder: from_narrow_member(handle),
            cookie: 0,
        }
    }
}

impl BufferObject {
    /// Returns the index of the buffer object that points to this one, and the pointer's offset.
    pub(crate) fn parent(&self) -> Option<(u64, u64)> {
        (self.flags & BUFFER_FLAG_HAS_PARENT != 0).then_some((self.parent, self.parent_offset))
    }
}

/// The `FLAT_BINDER_FLAG_` bits, which say how an owner wants one of its nodes to be called.
#[derive(Clone, Copy, Default)]
pub(crate) struct NodeFlags {
    bits: u16,
    /// The node's calls are handled at this priority, or at a more urgent one.
    pub(crate) min_priority: Priority,
}

impl NodeFlags {
    pub(crate) fn new(flags: u32) -> Self {
        let policy = (flags >> 9) as u8 & 3;
        Self {
            bits: flags as u16,
            min_priority: Priority::new(policy, flags as i8),
        }
    }

    pub(crate) fn accepts_fds(self) -> bool {
        self.bits & 0x100 != 0
    }

    pub(crate) fn inherit_rt(self) -> bool {
        self.bits & 0x800 != 0
    }

    pub(crate) fn txn_security_ctx(self) -> bool {
        self.bits & 0x1000 != 0
    }
}
