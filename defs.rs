// SPDX-License-Identifier: GPL-2.0

//! The ABI: protocol version 8 of `include/uapi/linux/android/binder.h`, as typed values.
//!
//! Every structure has one layout for 32-bit and 64-bit processes. The numbers are spelt out so
//! that this module compiles without a kernel; `device/abi.rs` checks them against the header.

pub(crate) mod abi;
pub(crate) mod clock;
mod command;
mod header;
pub(crate) mod limits;
pub(crate) mod names;
mod object;
pub(crate) mod payload;
pub(crate) mod priority;

pub(crate) use abi::{
    BufferObject, ExtendedError, FdArrayObject, FlatBinderObject, TransactionData,
    TransactionDataSg,
};
pub(crate) use command::Command;
pub(crate) use header::{Header, Kind, Party};
pub(crate) use object::{NodeFlags, Object};

pub(crate) const PROTOCOL_VERSION: u32 = 8;

/// A process or thread id, in the initial pid namespace unless said otherwise.
pub(crate) type Pid = i32;

/// The two kinds of reference to a node.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Strength {
    Weak,
    Strong,
}

const NONE: u32 = 0;
const WRITE: u32 = 1;
const READ: u32 = 2;
const BOTH: u32 = READ | WRITE;

/// Returns the number within an ioctl, command or return code.
pub(crate) const fn number(code: u32) -> usize {
    code as usize & 0xff
}

/// Returns the name of a code, from [`bc::NAMES`] or [`br::NAMES`].
pub(crate) fn name_of(names: &[&'static str], code: u32) -> &'static str {
    names.get(number(code)).copied().unwrap_or("unknown")
}

macro_rules! codes {
    ($group:literal; $($name:ident = $direction:ident $number:literal $size:literal,)*) => {
        $(pub(crate) const $name: u32 =
            (super::$direction << 30) | ($size << 16) | (($group as u32) << 8) | $number;)*
    };
}

/// Like `codes!`, for codes that are listed by number, from 0 up, and so have names to look up.
macro_rules! named_codes {
    ($prefix:literal, $group:literal;
     $($name:ident = $direction:ident $number:literal $size:literal,)*) => {
        codes! { $group; $($name = $direction $number $size,)* }

        pub(crate) const NAMES: &[&str] = &[$(concat!($prefix, stringify!($name)),)*];
    };
}

pub(crate) mod ioctl {
    codes! { b'b';
        WRITE_READ = BOTH 1 48,
        SET_IDLE_TIMEOUT = WRITE 3 8,
        SET_CALL_TIMEOUT = WRITE 200 8,
        SET_MAX_THREADS = WRITE 5 4,
        SET_CONTEXT_MGR = WRITE 7 4,
        THREAD_EXIT = WRITE 8 4,
        VERSION = BOTH 9 4,
        GET_NODE_DEBUG_INFO = BOTH 11 24,
        GET_NODE_INFO_FOR_REF = BOTH 12 24,
        SET_CONTEXT_MGR_EXT = WRITE 13 24,
        FREEZE = WRITE 14 12,
        GET_FROZEN_INFO = BOTH 15 12,
        ENABLE_ONEWAY_SPAM_DETECTION = WRITE 16 4,
        GET_EXTENDED_ERROR = BOTH 17 12,
        CTL_ADD = BOTH 1 264,
    }
}

/// The `BC_` commands, which userspace writes.
#[allow(dead_code, reason = "the ABI has codes that no driver supports")]
pub(crate) mod bc {
    named_codes! { "BC_", b'c';
        TRANSACTION = WRITE 0 64,
        REPLY = WRITE 1 64,
        ACQUIRE_RESULT = WRITE 2 4,
        FREE_BUFFER = WRITE 3 8,
        INCREFS = WRITE 4 4,
        ACQUIRE = WRITE 5 4,
        RELEASE = WRITE 6 4,
        DECREFS = WRITE 7 4,
        INCREFS_DONE = WRITE 8 16,
        ACQUIRE_DONE = WRITE 9 16,
        ATTEMPT_ACQUIRE = WRITE 10 8,
        REGISTER_LOOPER = NONE 11 0,
        ENTER_LOOPER = NONE 12 0,
        EXIT_LOOPER = NONE 13 0,
        REQUEST_DEATH_NOTIFICATION = WRITE 14 12,
        CLEAR_DEATH_NOTIFICATION = WRITE 15 12,
        DEAD_BINDER_DONE = WRITE 16 8,
        TRANSACTION_SG = WRITE 17 72,
        REPLY_SG = WRITE 18 72,
        REQUEST_FREEZE_NOTIFICATION = WRITE 19 12,
        CLEAR_FREEZE_NOTIFICATION = WRITE 20 12,
        FREEZE_NOTIFICATION_DONE = WRITE 21 8,
    }
}

/// The `BR_` returns, which userspace reads.
#[allow(dead_code, reason = "the ABI has codes that no driver sends")]
pub(crate) mod br {
    named_codes! { "BR_", b'r';
        ERROR = READ 0 4,
        OK = NONE 1 0,
        TRANSACTION = READ 2 64,
        REPLY = READ 3 64,
        ACQUIRE_RESULT = READ 4 4,
        DEAD_REPLY = NONE 5 0,
        TRANSACTION_COMPLETE = NONE 6 0,
        INCREFS = READ 7 16,
        ACQUIRE = READ 8 16,
        RELEASE = READ 9 16,
        DECREFS = READ 10 16,
        ATTEMPT_ACQUIRE = READ 11 24,
        NOOP = NONE 12 0,
        SPAWN_LOOPER = NONE 13 0,
        FINISHED = NONE 14 0,
        DEAD_BINDER = READ 15 8,
        CLEAR_DEATH_NOTIFICATION_DONE = READ 16 8,
        FAILED_REPLY = NONE 17 0,
        FROZEN_REPLY = NONE 18 0,
        ONEWAY_SPAM_SUSPECT = NONE 19 0,
        TRANSACTION_PENDING_FROZEN = NONE 20 0,
        FROZEN_BINDER = READ 21 16,
        CLEAR_FREEZE_NOTIFICATION_DONE = READ 22 8,
    }

    codes! { b'r';
        TRANSACTION_SEC_CTX = READ 2 72,
    }
}

/// The flags of a transaction that the driver acts on. It passes all flags on.
pub(crate) mod tf {
    pub(crate) const ONE_WAY: u32 = 0x01;
    pub(crate) const ACCEPT_FDS: u32 = 0x10;
    pub(crate) const CLEAR_BUF: u32 = 0x20;
    pub(crate) const UPDATE_TXN: u32 = 0x40;
    pub(crate) const DEFER_COMPLETE: u32 = 0x80;
}
