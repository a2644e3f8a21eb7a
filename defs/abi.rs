// SPDX-License-Identifier: GPL-2.0

//! The structures of `binder.h` and `binderfs.h`, with the header's names for their fields.
//!
//! A union is given as its widest member. `device/abi.rs` checks each layout against the header.

use core::mem::offset_of;

use super::{br, tf, Pid};

/// A value that has no padding, and for which any bytes are valid.
pub(crate) trait Plain: Copy {
    /// Reads the value that `bytes` begins with, if all of it is there.
    fn from_prefix(bytes: &[u8]) -> Option<Self>;

    /// Writes the value to the start of `bytes`, if all of it fits.
    fn write_prefix(self, bytes: &mut [u8]);
}

impl<const N: usize> Plain for [u8; N] {
    #[inline]
    fn from_prefix(bytes: &[u8]) -> Option<Self> {
        bytes.first_chunk().copied()
    }

    #[inline]
    fn write_prefix(self, bytes: &mut [u8]) {
        if let Some(prefix) = bytes.first_chunk_mut() {
            *prefix = self;
        }
    }
}

macro_rules! plain_integers {
    ($($type:ty),*) => {$(
        impl Plain for $type {
            #[inline]
            fn from_prefix(bytes: &[u8]) -> Option<Self> {
                Plain::from_prefix(bytes).map(Self::from_ne_bytes)
            }

            #[inline]
            fn write_prefix(self, bytes: &mut [u8]) {
                self.to_ne_bytes().write_prefix(bytes);
            }
        }
    )*};
}

plain_integers!(u32, i32, u64, i64);

/// Defines `repr(C)` structures that are [`Plain`].
macro_rules! structures {
    ($($(#[$attribute:meta])* struct $name:ident { $($field:ident: $type:ty,)* })*) => {$(
        $(#[$attribute])*
        #[derive(Clone, Copy)]
        #[repr(C)]
        pub(crate) struct $name {
            $(pub(crate) $field: $type,)*
        }

        const _: () = assert!(size_of::<$name>() == 0 $(+ size_of::<$type>())*);

        impl Plain for $name {
            #[inline]
            fn from_prefix(bytes: &[u8]) -> Option<Self> {
                let bytes = bytes.get(..size_of::<Self>())?;
                Some(Self {
                    $($field: Plain::from_prefix(&bytes[offset_of!(Self, $field)..])?,)*
                })
            }

            #[inline]
            fn write_prefix(self, bytes: &mut [u8]) {
                if let Some(bytes) = bytes.get_mut(..size_of::<Self>()) {
                    $({ self.$field }.write_prefix(&mut bytes[offset_of!(Self, $field)..]);)*
                }
            }
        }

        #[allow(dead_code, reason = "userspace only writes some of the structures")]
        impl $name {
            #[inline]
            pub(crate) fn to_bytes(self) -> [u8; size_of::<$name>()] {
                let mut bytes = [0; size_of::<$name>()];
                self.write_prefix(&mut bytes);
                bytes
            }
        }
    )*};
}

structures! {
    /// `struct binder_write_read`.
    struct WriteRead {
        write_size: u64,
        write_consumed: u64,
        write_buffer: u64,
        read_size: u64,
        read_consumed: u64,
        read_buffer: u64,
    }

    /// `struct binder_transaction_data`. Its `target` is a handle or a node's pointer.
    #[derive(Default)]
    struct TransactionData {
        target: u64,
        cookie: u64,
        code: u32,
        flags: u32,
        sender_pid: Pid,
        sender_euid: u32,
        data_size: u64,
        offsets_size: u64,
        buffer: u64,
        offsets: u64,
    }

    /// `struct binder_transaction_data_sg`.
    #[derive(Default)]
    struct TransactionDataSg {
        transaction_data: TransactionData,
        buffers_size: u64,
    }

    /// `struct flat_binder_object`, or `struct binder_fd_object`, which has the same layout. Its
    /// `binder` is a node's pointer, a handle or an fd.
    #[derive(Default)]
    struct FlatBinderObject {
        hdr: u32,
        flags: u32,
        binder: u64,
        cookie: u64,
    }

    /// `struct binder_buffer_object`.
    struct BufferObject {
        hdr: u32,
        flags: u32,
        buffer: u64,
        length: u64,
        parent: u64,
        parent_offset: u64,
    }

    /// `struct binder_fd_array_object`.
    struct FdArrayObject {
        hdr: u32,
        pad: u32,
        num_fds: u64,
        parent: u64,
        parent_offset: u64,
    }

    /// `struct binder_ptr_cookie`.
    struct PtrCookie {
        ptr: u64,
        cookie: u64,
    }

    /// `struct binder_handle_cookie`.
    #[repr(C, packed)]
    struct HandleCookie {
        handle: u32,
        cookie: u64,
    }

    /// `struct binder_node_debug_info`.
    #[derive(Default)]
    struct NodeDebugInfo {
        ptr: u64,
        cookie: u64,
        has_strong_ref: u32,
        has_weak_ref: u32,
    }

    /// `struct binder_node_info_for_ref`.
    struct NodeInfoForRef {
        handle: u32,
        strong_count: u32,
        weak_count: u32,
        reserved1: u32,
        reserved2: u32,
        reserved3: u32,
    }

    /// `struct binder_freeze_info`.
    struct FreezeInfo {
        pid: u32,
        enable: u32,
        timeout_ms: u32,
    }

    /// `struct binder_frozen_status_info`.
    struct FrozenStatusInfo {
        pid: u32,
        sync_recv: u32,
        async_recv: u32,
    }

    /// `struct binder_frozen_state_info`.
    struct FrozenStateInfo {
        cookie: u64,
        is_frozen: u32,
        reserved: u32,
    }

    /// `struct binder_extended_error`. Its `param` is a negative errno, or 0.
    struct ExtendedError {
        id: u32,
        command: u32,
        param: i32,
    }

    /// `struct binderfs_device`.
    struct BinderfsDevice {
        name: [u8; 256],
        major: u32,
        minor: u32,
    }
}

/// Reads the `__u32` member of a union whose widest member is `word`.
pub(super) fn narrow_member(word: u64) -> u32 {
    u32::from_prefix(&word.to_ne_bytes()).unwrap_or(0)
}

/// Makes a union from its `__u32` member. The other bytes are 0.
pub(super) fn from_narrow_member(value: u32) -> u64 {
    let mut bytes = [0; 8];
    value.write_prefix(&mut bytes);
    u64::from_ne_bytes(bytes)
}

impl TransactionData {
    pub(crate) fn handle(&self) -> u32 {
        narrow_member(self.target)
    }

    pub(crate) fn is_oneway(&self) -> bool {
        self.flags & tf::ONE_WAY != 0
    }
}

impl ExtendedError {
    /// Makes the value that says that the transaction `id` has not failed.
    pub(crate) const fn ok(id: u32) -> Self {
        Self {
            id,
            command: br::OK,
            param: 0,
        }
    }
}

impl Default for ExtendedError {
    fn default() -> Self {
        Self::ok(0)
    }
}
