// SPDX-License-Identifier: GPL-2.0

//! Checks of all that parses a sender's memory, for the property tests and for the fuzzer.
//!
//! A sender is a string of bytes: its memory from address 0, which begins with its write buffer.

use crate::{
    defs::{
        limits::Limit,
        payload::{self, Layout, PayloadError},
        Command, TransactionDataSg,
    },
    sys::heap::NoMemory,
};

pub(crate) mod commands;
pub(crate) mod model;
pub(crate) mod recipe;
pub(crate) mod recorder;

use recorder::Recorder;

/// Where the receiver sees the message.
pub(crate) const RECEIVER_ADDRESS: u64 = 0x7f12_3456_7000;

/// Larger messages find no space. It is small so that each check is quick.
const MAPPING_BYTES: u64 = 4096;

/// The size of the sender's security context, which follows the payload.
pub(crate) const SECCTX_BYTES: usize = 5;

/// The types of object, from `binder.h`.
pub(crate) mod kind {
    pub const BINDER: u32 = 0x7362_2a85;
    pub const WEAK_BINDER: u32 = 0x7762_2a85;
    pub const HANDLE: u32 = 0x7368_2a85;
    pub const WEAK_HANDLE: u32 = 0x7768_2a85;
    pub const FD: u32 = 0x6664_2a85;
    pub const FD_ARRAY: u32 = 0x6664_6185;
    pub const BUFFER: u32 = 0x7074_2a85;
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Refusal {
    Payload(PayloadError),
    Limit(Limit),
    NoMemory,
}

impl From<PayloadError> for Refusal {
    fn from(error: PayloadError) -> Self {
        Self::Payload(error)
    }
}

impl From<Limit> for Refusal {
    fn from(limit: Limit) -> Self {
        Self::Limit(limit)
    }
}

impl From<NoMemory> for Refusal {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

/// A refusal, and the number of the object that it concerns.
pub(crate) type Verdict = Result<(), (Refusal, Option<u32>)>;

pub(crate) fn describe(verdict: Verdict) -> String {
    match verdict {
        Ok(()) => "accepted".into(),
        Err((Refusal::Payload(error), _)) => error.to_string(),
        Err((Refusal::Limit(limit), _)) => format!("too many {limit}"),
        Err((Refusal::NoMemory, _)) => "no memory".into(),
    }
}

/// Panics if the driver mistreats the sender that `input` stands for. Its first byte says whether
/// the rest is the sender's memory, or a recipe for a message that is nearly right.
pub fn check(input: &[u8]) {
    match input {
        [mode, memory @ ..] if mode % 2 == 0 => check_sender(memory),
        [_, choices @ ..] => check_sender(&recipe::cook(choices, true)),
        [] => Vec::new(),
    };
}

/// Returns what became of each message.
pub(crate) fn check_sender(memory: &[u8]) -> Vec<Verdict> {
    let requests = commands::check_stream(memory).into_iter().filter_map(|command| match command {
        Command::Transaction(request) | Command::Reply(request) => Some(request),
        _ => None,
    });
    requests
        .filter_map(|request| match checked_size(&request) {
            None => Some(Err((PayloadError::SizeOverflow.into(), None))),
            Some(..=MAPPING_BYTES) => Some(check_message(&request, Recorder::new(memory))),
            Some(_) => None,
        })
        .collect()
}

pub(crate) fn checked_size(request: &TransactionDataSg) -> Option<u64> {
    let parts = [
        request.transaction_data.data_size,
        request.transaction_data.offsets_size,
        request.buffers_size,
        SECCTX_BYTES as u64,
    ];
    let exact: u128 = parts.iter().map(|&part| u128::from(part).next_multiple_of(8)).sum();
    let size = Layout::size_of(request, SECCTX_BYTES);
    assert_eq!(size, u64::try_from(exact).ok());
    size
}

/// Has the driver copy a message.
pub(crate) fn copy(request: &TransactionDataSg, recorder: &mut Recorder) -> Verdict {
    let layout = Layout::new(request, SECCTX_BYTES);
    assert_eq!(Some(layout.secctx_at() as u64 + 8), checked_size(request));
    recorder.buffer = vec![None; layout.secctx_at()];
    payload::copy(recorder, request, &layout, RECEIVER_ADDRESS)
        .map_err(|fault| (fault.error, fault.object))
}

/// Compares the driver's copy of a message with the model's.
pub(crate) fn check_message(request: &TransactionDataSg, mut recorder: Recorder) -> Verdict {
    let expected = model::read(request, &recorder.memory);
    let verdict = copy(request, &mut recorder);

    // Buffers are copied lazily, so one that cannot be read may be noticed at any later object.
    if matches!(verdict, Err((Refusal::Payload(PayloadError::UnreadableBuffer), _))) {
        assert!(expected.verdict.is_err() && expected.has_unreadable_buffer);
        assert!(expected.passed.starts_with(&recorder.passed));
    } else {
        let [got, wanted] = [verdict, expected.verdict].map(describe);
        assert!(verdict == expected.verdict, "{got} and {wanted} differ, or their objects do");
        assert_eq!(recorder.passed, expected.passed);
    }
    if verdict.is_ok() {
        assert_eq!(recorder.buffer, expected.buffer);
    }
    verdict
}

/// The number in the `N` bytes at `at`.
pub(crate) fn number<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes[at..at + N].iter().rfold(0, |number, &byte| (number << 8) | u64::from(byte))
}

/// The bytes at `address`, if the sender has them all. No bytes can be read anywhere.
pub(crate) fn readable(memory: &[u8], address: u64, length: usize) -> Option<&[u8]> {
    match length {
        0 => Some(&[]),
        _ => memory.get(address as usize..)?.get(..length),
    }
}
