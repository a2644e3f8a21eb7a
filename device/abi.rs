// SPDX-License-Identifier: GPL-2.0

//! Fails the build unless `defs` agrees with the kernel's header.

use core::mem::offset_of;

use crate::{
    defs::{abi, bc, br, ioctl, PROTOCOL_VERSION},
    sys::{paste, uapi},
};

macro_rules! same_codes {
    ($module:ident, $prefix:ident: $($name:ident)*) => {
        paste! {$(
            const _: () = assert!($module::$name == uapi::[<$prefix $name>]);
        )*}
    };
}

/// Compares the sizes of two structures, and the offsets of the fields that are not in a union.
macro_rules! same_layouts {
    ($($ours:ident, $theirs:ident: $($field:ident)*;)*) => {$(
        const _: () = {
            assert!(size_of::<abi::$ours>() == size_of::<uapi::$theirs>());
            $(assert!(offset_of!(abi::$ours, $field) == offset_of!(uapi::$theirs, $field));)*
        };
    )*};
}

same_layouts! {
    WriteRead, binder_write_read:
        write_size write_consumed write_buffer read_size read_consumed read_buffer;
    TransactionData, binder_transaction_data:
        target cookie code flags sender_pid sender_euid data_size offsets_size;
    TransactionDataSg, binder_transaction_data_sg: transaction_data buffers_size;
    FlatBinderObject, flat_binder_object: hdr flags cookie;
    FlatBinderObject, binder_fd_object: hdr cookie;
    BufferObject, binder_buffer_object: hdr flags buffer length parent parent_offset;
    FdArrayObject, binder_fd_array_object: hdr pad num_fds parent parent_offset;
    PtrCookie, binder_ptr_cookie: ptr cookie;
    HandleCookie, binder_handle_cookie: handle cookie;
    NodeDebugInfo, binder_node_debug_info: ptr cookie has_strong_ref has_weak_ref;
    NodeInfoForRef, binder_node_info_for_ref:
        handle strong_count weak_count reserved1 reserved2 reserved3;
    FreezeInfo, binder_freeze_info: pid enable timeout_ms;
    FrozenStatusInfo, binder_frozen_status_info: pid sync_recv async_recv;
    FrozenStateInfo, binder_frozen_state_info: cookie is_frozen reserved;
    ExtendedError, binder_extended_error: id command param;
}

// The `kernel` crate does not bind `binderfs.h`. An ioctl's code has the size of its argument.
const _: () = assert!(size_of::<abi::BinderfsDevice>() == (ioctl::CTL_ADD as usize >> 16) & 0x3fff);

const _: () = assert!(PROTOCOL_VERSION == uapi::BINDER_CURRENT_PROTOCOL_VERSION);

same_codes! { ioctl, BINDER_:
    WRITE_READ SET_MAX_THREADS SET_CONTEXT_MGR THREAD_EXIT VERSION GET_NODE_DEBUG_INFO
    GET_NODE_INFO_FOR_REF SET_CONTEXT_MGR_EXT FREEZE GET_FROZEN_INFO ENABLE_ONEWAY_SPAM_DETECTION
    GET_EXTENDED_ERROR SET_IDLE_TIMEOUT
}

same_codes! { bc, binder_driver_command_protocol_BC_:
    TRANSACTION REPLY ACQUIRE_RESULT FREE_BUFFER INCREFS ACQUIRE RELEASE DECREFS INCREFS_DONE
    ACQUIRE_DONE ATTEMPT_ACQUIRE REGISTER_LOOPER ENTER_LOOPER EXIT_LOOPER
    REQUEST_DEATH_NOTIFICATION CLEAR_DEATH_NOTIFICATION DEAD_BINDER_DONE TRANSACTION_SG REPLY_SG
    REQUEST_FREEZE_NOTIFICATION CLEAR_FREEZE_NOTIFICATION FREEZE_NOTIFICATION_DONE
}

same_codes! { br, binder_driver_return_protocol_BR_:
    ERROR OK TRANSACTION_SEC_CTX TRANSACTION REPLY ACQUIRE_RESULT DEAD_REPLY TRANSACTION_COMPLETE
    INCREFS ACQUIRE RELEASE DECREFS ATTEMPT_ACQUIRE NOOP SPAWN_LOOPER FINISHED DEAD_BINDER
    CLEAR_DEATH_NOTIFICATION_DONE FAILED_REPLY FROZEN_REPLY ONEWAY_SPAM_SUSPECT
    TRANSACTION_PENDING_FROZEN FROZEN_BINDER CLEAR_FREEZE_NOTIFICATION_DONE
}
