// SPDX-License-Identifier: GPL-2.0

//! The codes that libbinder, libhwbinder and AIDL's generated code keep for themselves.

/// Each code is four characters, the first in its highest byte.
const CODES: &[(&[u8; 4], &str)] = &[
    (b"_PNG", "PING"),
    (b"_DMP", "DUMP"),
    (b"_CMD", "SHELL_COMMAND"),
    (b"_NTF", "INTERFACE"),
    (b"_SPR", "SYSPROPS"),
    (b"_EXT", "EXTENSION"),
    (b"_PID", "DEBUG_PID"),
    (b"_RPC", "SET_RPC_CLIENT"),
    (b"_SRD", "START_RECORDING"),
    (b"_ERD", "STOP_RECORDING"),
    (b"_TWT", "TWEET"),
    (b"_LIK", "LIKE"),
    (b"\x0fPNG", "HIDL_PING"),
    (b"\x0fCHN", "HIDL_DESCRIPTOR_CHAIN"),
    (b"\x0fDSC", "HIDL_GET_DESCRIPTOR"),
    (b"\x0fSYS", "HIDL_SYSPROPS_CHANGED"),
    (b"\x0fLTD", "HIDL_LINK_TO_DEATH"),
    (b"\x0fUTD", "HIDL_UNLINK_TO_DEATH"),
    (b"\x0fINT", "HIDL_SET_HAL_INSTRUMENTATION"),
    (b"\x0fREF", "HIDL_GET_REF_INFO"),
    (b"\x0fDBG", "HIDL_DEBUG"),
    (b"\x0fHSH", "HIDL_HASH_CHAIN"),
    (b"\x00\xff\xff\xff", "getInterfaceVersion"),
    (b"\x00\xff\xff\xfe", "getInterfaceHash"),
];

pub fn name_of(code: u32) -> Option<&'static str> {
    CODES.iter().find(|known| *known.0 == code.to_be_bytes()).map(|known| known.1)
}
