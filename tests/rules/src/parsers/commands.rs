// SPDX-License-Identifier: GPL-2.0

//! The command decoder, against the layouts in `binder.h`.

use super::number;
use crate::defs::{Command, Strength};

pub const TRANSACTION_SG: u32 = 0x4048_6311;

/// The offset and the width of each field that the driver uses.
type Fields = &'static [(usize, usize)];

/// Each code, what it means, and its arguments.
pub const COMMANDS: [(u32, &str, Fields); 20] = [
    (0x4040_6300, "call", TRANSACTION.split_at(7).0),
    (0x4040_6301, "reply", TRANSACTION.split_at(7).0),
    (0x4008_6303, "free", &[(0, 8)]),
    (0x4004_6304, "acquire weak", &[(0, 4)]),
    (0x4004_6305, "acquire strong", &[(0, 4)]),
    (0x4004_6306, "release strong", &[(0, 4)]),
    (0x4004_6307, "release weak", &[(0, 4)]),
    (0x4010_6308, "acknowledge weak", &[(0, 8), (8, 8)]),
    (0x4010_6309, "acknowledge strong", &[(0, 8), (8, 8)]),
    (0x0000_630b, "register", &[]),
    (0x0000_630c, "enter", &[]),
    (0x0000_630d, "exit", &[]),
    (0x400c_630e, "request death", HANDLE_AND_COOKIE),
    (0x400c_630f, "clear death", HANDLE_AND_COOKIE),
    (0x4008_6310, "death done", &[(0, 8)]),
    (TRANSACTION_SG, "call", TRANSACTION),
    (0x4048_6312, "reply", TRANSACTION),
    (0x400c_6313, "request freeze", HANDLE_AND_COOKIE),
    (0x400c_6314, "clear freeze", HANDLE_AND_COOKIE),
    (0x4008_6315, "freeze done", &[(0, 8)]),
];

const TRANSACTION: Fields =
    &[(0, 4), (16, 4), (20, 4), (32, 8), (40, 8), (48, 8), (56, 8), (64, 8)];
const HANDLE_AND_COOKIE: Fields = &[(0, 4), (4, 8)];

/// `_IOC_SIZE`.
pub fn argument_size(code: u32) -> usize {
    (code as usize >> 16) & 0x3fff
}

/// Decodes and checks commands up to the first that is bad.
pub fn check_stream(mut bytes: &[u8]) -> Vec<Command> {
    let mut commands = Vec::new();
    while let Some((code, arguments)) = bytes.split_first_chunk() {
        let Some((command, length)) = check_one(u32::from_ne_bytes(*code), arguments) else {
            break;
        };
        commands.push(command);
        bytes = &arguments[length..];
    }
    commands
}

pub fn check_one(code: u32, arguments: &[u8]) -> Option<(Command, usize)> {
    let bytes = [&code.to_ne_bytes(), arguments].concat();
    let split = Command::split_first(&bytes);
    let decoded =
        split.map(|(code, own, rest)| (Command::decode(code, own), arguments.len() - rest.len()));
    let Some(&(_, meaning, fields)) = COMMANDS.iter().find(|known| known.0 == code) else {
        assert!(matches!(decoded, Some((None, _))), "{code:#x} is no command");
        return None;
    };
    if arguments.len() < argument_size(code) {
        assert!(decoded.is_none(), "{code:#x} is cut short");
        return None;
    }
    let decoded = decoded.and_then(|(command, length)| Some((command?, length)));
    let mut values = [0; 8];
    for (value, &(at, width)) in values.iter_mut().zip(fields) {
        *value = if width == 4 { number::<4>(arguments, at) } else { number::<8>(arguments, at) };
    }
    let found = decoded.map(|(command, length)| (spell(command), length));
    assert_eq!(found, Some(((meaning, values), argument_size(code))));
    decoded
}

/// The meaning of a command, and its fields followed by zeros.
fn spell(command: Command) -> (&'static str, [u64; 8]) {
    use {Command::*, Strength::*};

    let (meaning, first, second) = match command {
        Transaction(sg) | Reply(sg) => {
            let it = sg.transaction_data;
            let [handle, code, flags] = [it.handle(), it.code, it.flags].map(u64::from);
            let (data_size, offsets_size) = (it.data_size, it.offsets_size);
            return (
                if matches!(command, Transaction(_)) { "call" } else { "reply" },
                [
                    handle,
                    code,
                    flags,
                    data_size,
                    offsets_size,
                    it.buffer,
                    it.offsets,
                    sg.buffers_size,
                ],
            );
        }
        FreeBuffer(address) => ("free", address, 0),
        IncRef(handle, Weak) => ("acquire weak", handle.into(), 0),
        IncRef(handle, Strong) => ("acquire strong", handle.into(), 0),
        DecRef(handle, Weak) => ("release weak", handle.into(), 0),
        DecRef(handle, Strong) => ("release strong", handle.into(), 0),
        IncRefDone(it, Weak) => ("acknowledge weak", it.ptr, it.cookie),
        IncRefDone(it, Strong) => ("acknowledge strong", it.ptr, it.cookie),
        RegisterLooper => ("register", 0, 0),
        EnterLooper => ("enter", 0, 0),
        ExitLooper => ("exit", 0, 0),
        RequestDeathNotification(it) => ("request death", it.handle.into(), it.cookie),
        ClearDeathNotification(it) => ("clear death", it.handle.into(), it.cookie),
        DeadBinderDone(cookie) => ("death done", cookie, 0),
        RequestFreezeNotification(it) => ("request freeze", it.handle.into(), it.cookie),
        ClearFreezeNotification(it) => ("clear freeze", it.handle.into(), it.cookie),
        FreezeNotificationDone(cookie) => ("freeze done", cookie, 0),
    };
    (meaning, [first, second, 0, 0, 0, 0, 0, 0])
}
