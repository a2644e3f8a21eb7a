// SPDX-License-Identifier: GPL-2.0

//! Protocol version 8, as in `linux/android/binder.h` and `binderfs.h`. No structure has implicit
//! padding, so each has one layout on every architecture.

use std::mem::size_of;

/// Plain old data.
///
/// # Safety
///
/// The type has no padding, and every bit pattern is a value of it.
pub unsafe trait Pod: Copy {
    fn as_bytes(&self) -> &[u8] {
        // SAFETY: Without padding, every byte is initialized.
        unsafe { std::slice::from_raw_parts((self as *const Self).cast(), size_of::<Self>()) }
    }

    /// Reads a value from the front of `bytes`, and advances past it.
    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let (value, rest) = bytes.split_at_checked(size_of::<Self>())?;
        *bytes = rest;
        // SAFETY: `value` is long enough, and any bytes will do.
        Some(unsafe { value.as_ptr().cast::<Self>().read_unaligned() })
    }
}

// SAFETY: Integers are plain.
unsafe impl Pod for u8 {}
// SAFETY: As above.
unsafe impl Pod for i32 {}
// SAFETY: As above.
unsafe impl Pod for u32 {}
// SAFETY: As above.
unsafe impl Pod for u64 {}
// SAFETY: An array adds no padding.
unsafe impl<T: Pod, const N: usize> Pod for [T; N] {}

macro_rules! structures {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),* })*) => {$(
        $(#[$doc])*
        #[repr(C)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name { $(pub $field: $type),* }

        const _: () = assert!(size_of::<$name>() == 0 $(+ size_of::<$type>())*);
        // SAFETY: The fields are integers, and the assertion rules out padding.
        unsafe impl Pod for $name {}

        impl Default for $name {
            fn default() -> Self {
                // SAFETY: Any bytes will do.
                unsafe { std::mem::zeroed() }
            }
        }
    )*};
}

structures! {
    WriteRead {
        write_size: u64, write_consumed: u64, write_buffer: u64,
        read_size: u64, read_consumed: u64, read_buffer: u64
    }
    /// `target` is a handle when sent, and the node's pointer when received.
    TransactionData {
        target: u64, cookie: u64, code: u32, flags: u32, sender_pid: i32, sender_euid: u32,
        data_size: u64, offsets_size: u64, buffer: u64, offsets: u64
    }
    /// A binder, a handle or an fd: `value` is the pointer or the number.
    FlatObject { kind: u32, flags: u32, value: u64, cookie: u64 }
    BufferObject { kind: u32, flags: u32, buffer: u64, length: u64, parent: u64, parent_offset: u64 }
    FdArrayObject { kind: u32, pad: u32, count: u64, parent: u64, parent_offset: u64 }
    /// A node, as its owner names it.
    Node { ptr: u64, cookie: u64 }
    NodeDebugInfo { ptr: u64, cookie: u64, has_strong_ref: u32, has_weak_ref: u32 }
    NodeInfoForRef { handle: u32, strong_count: u32, weak_count: u32, reserved: [u32; 3] }
    FreezeInfo { pid: u32, enable: u32, timeout_ms: u32 }
    FrozenStatus { pid: u32, sync_recv: u32, async_recv: u32 }
    FrozenState { cookie: u64, is_frozen: u32, reserved: u32 }
    ExtendedError { id: u32, command: u32, param: i32 }
    BinderfsDevice { name: [u8; 256], major: u32, minor: u32 }
}

const NONE: u32 = 0;
const W: u32 = 1;
const R: u32 = 2;
const WR: u32 = W | R;

macro_rules! codes {
    ($letter:literal: $($name:ident = $direction:ident $number:literal $size:literal,)*) => {
        $(pub const $name: u32 = $direction << 30 | $size << 16 | ($letter as u32) << 8 | $number;)*
    };
}

codes! { b'b':
    BINDER_WRITE_READ = WR 1 48,
    BINDER_SET_IDLE_TIMEOUT = W 3 8,
    BINDER_SET_MAX_THREADS = W 5 4,
    BINDER_SET_IDLE_PRIORITY = W 6 4,
    BINDER_SET_CONTEXT_MGR = W 7 4,
    BINDER_THREAD_EXIT = W 8 4,
    BINDER_VERSION = WR 9 4,
    BINDER_GET_NODE_DEBUG_INFO = WR 11 24,
    BINDER_GET_NODE_INFO_FOR_REF = WR 12 24,
    BINDER_SET_CONTEXT_MGR_EXT = W 13 24,
    BINDER_FREEZE = W 14 12,
    BINDER_GET_FROZEN_INFO = WR 15 12,
    BINDER_ENABLE_ONEWAY_SPAM_DETECTION = W 16 4,
    BINDER_GET_EXTENDED_ERROR = WR 17 12,
    BINDER_SET_CALL_TIMEOUT = W 200 8,
    BINDER_CTL_ADD = WR 1 264,
}

codes! { b'c':
    BC_TRANSACTION = W 0 64,
    BC_REPLY = W 1 64,
    BC_ACQUIRE_RESULT = W 2 4,
    BC_FREE_BUFFER = W 3 8,
    BC_INCREFS = W 4 4,
    BC_ACQUIRE = W 5 4,
    BC_RELEASE = W 6 4,
    BC_DECREFS = W 7 4,
    BC_INCREFS_DONE = W 8 16,
    BC_ACQUIRE_DONE = W 9 16,
    BC_ATTEMPT_ACQUIRE = W 10 8,
    BC_REGISTER_LOOPER = NONE 11 0,
    BC_ENTER_LOOPER = NONE 12 0,
    BC_EXIT_LOOPER = NONE 13 0,
    BC_REQUEST_DEATH_NOTIFICATION = W 14 12,
    BC_CLEAR_DEATH_NOTIFICATION = W 15 12,
    BC_DEAD_BINDER_DONE = W 16 8,
    BC_TRANSACTION_SG = W 17 72,
    BC_REPLY_SG = W 18 72,
    BC_REQUEST_FREEZE_NOTIFICATION = W 19 12,
    BC_CLEAR_FREEZE_NOTIFICATION = W 20 12,
    BC_FREEZE_NOTIFICATION_DONE = W 21 8,
}

codes! { b'r':
    BR_ERROR = R 0 4,
    BR_OK = NONE 1 0,
    BR_TRANSACTION_SEC_CTX = R 2 72,
    BR_TRANSACTION = R 2 64,
    BR_REPLY = R 3 64,
    BR_DEAD_REPLY = NONE 5 0,
    BR_TRANSACTION_COMPLETE = NONE 6 0,
    BR_INCREFS = R 7 16,
    BR_ACQUIRE = R 8 16,
    BR_RELEASE = R 9 16,
    BR_DECREFS = R 10 16,
    BR_NOOP = NONE 12 0,
    BR_SPAWN_LOOPER = NONE 13 0,
    BR_FINISHED = NONE 14 0,
    BR_DEAD_BINDER = R 15 8,
    BR_CLEAR_DEATH_NOTIFICATION_DONE = R 16 8,
    BR_FAILED_REPLY = NONE 17 0,
    BR_FROZEN_REPLY = NONE 18 0,
    BR_ONEWAY_SPAM_SUSPECT = NONE 19 0,
    BR_TRANSACTION_PENDING_FROZEN = NONE 20 0,
    BR_FROZEN_BINDER = R 21 16,
    BR_CLEAR_FREEZE_NOTIFICATION_DONE = R 22 8,
}

pub const TYPE_BINDER: u32 = u32::from_be_bytes(*b"sb*\x85");
pub const TYPE_WEAK_BINDER: u32 = u32::from_be_bytes(*b"wb*\x85");
pub const TYPE_HANDLE: u32 = u32::from_be_bytes(*b"sh*\x85");
pub const TYPE_WEAK_HANDLE: u32 = u32::from_be_bytes(*b"wh*\x85");
pub const TYPE_FD: u32 = u32::from_be_bytes(*b"fd*\x85");
pub const TYPE_FDA: u32 = u32::from_be_bytes(*b"fda\x85");
pub const TYPE_PTR: u32 = u32::from_be_bytes(*b"pt*\x85");

pub const BUFFER_HAS_PARENT: u32 = 0x01;

pub const NODE_ACCEPTS_FDS: u32 = 0x100;
pub const NODE_POLICY_SHIFT: u32 = 9;
pub const NODE_INHERIT_RT: u32 = 0x800;
pub const NODE_SECURITY_CTX: u32 = 0x1000;

pub const TF_ONE_WAY: u32 = 0x01;
pub const TF_ROOT_OBJECT: u32 = 0x04;
pub const TF_STATUS_CODE: u32 = 0x08;
pub const TF_ACCEPT_FDS: u32 = 0x10;
pub const TF_CLEAR_BUF: u32 = 0x20;
pub const TF_UPDATE_TXN: u32 = 0x40;
pub const TF_DEFER_COMPLETE: u32 = 0x80;

pub const BINDERFS_SUPER_MAGIC: u32 = 0x6c6f_6f70;
