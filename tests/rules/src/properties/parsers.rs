// SPDX-License-Identifier: GPL-2.0

//! The checks that the fuzzer runs, on seeded inputs and at limits that it cannot reach.

use std::{cell::RefCell, collections::BTreeSet};

use proptest::{collection::vec, prelude::*, sample::select};

use super::for_all;
use crate::{
    defs::{payload::Layout, Command, TransactionData, TransactionDataSg},
    parsers::{
        check_message, check_sender, checked_size,
        commands::{argument_size, check_one, check_stream, COMMANDS},
        copy, describe, kind,
        recipe::{assemble, cook, object, WRITE_BUFFER_BYTES},
        recorder::Recorder,
    },
    sys::heap::with_allocations,
};

/// In large numbers, because proptest is slow to make many small ones.
fn recipes() -> impl Strategy<Value = Vec<u8>> {
    any::<[u128; 12]>().prop_map(|numbers| numbers.map(u128::to_ne_bytes).concat())
}

fn request_in(memory: &[u8]) -> TransactionDataSg {
    let [Command::Transaction(request)] = check_stream(memory)[..] else { panic!("not one call") };
    request
}

#[test]
fn only_the_twenty_commands_are_known_and_each_needs_all_its_bytes() {
    let arguments: Vec<u8> = (1..=80).collect();
    for (code, ..) in COMMANDS {
        let shortest =
            (0..80).filter(|&length| check_one(code, &arguments[..length]).is_some()).min();
        assert_eq!(shortest, Some(argument_size(code)));
        (0..32).for_each(|bit| _ = check_one(code ^ (1 << bit), &arguments));
    }
    // BC_ACQUIRE_RESULT and BC_ATTEMPT_ACQUIRE.
    assert!([0x4004_6302, 0x4008_630a].iter().all(|&code| check_one(code, &arguments).is_none()));
}

#[test]
fn a_stream_is_decoded_up_to_where_it_is_cut() {
    let command = (select(&COMMANDS[..]), any::<[u64; 9]>()).prop_map(|((code, ..), words)| {
        [&code.to_ne_bytes(), &words.map(u64::to_ne_bytes).as_flattened()[..argument_size(code)]]
            .concat()
    });
    for_all(500, (vec(command, 1..12), 0..4usize), |(commands, cut)| {
        let bytes = commands.concat();
        assert_eq!(check_stream(&bytes[..bytes.len() - cut]).len(), commands.len() - cut.min(1));
    });
}

#[test]
fn sizes_never_wrap() {
    let size = || {
        (select(&[0u64, 1 << 32, 1 << 62, 1 << 63][..]), -17..17i64)
            .prop_map(|(edge, off)| edge.wrapping_add_signed(off))
    };
    let empty = request_in(&cook(&[], false));
    assert_eq!(Layout::size_of(&empty, 0), Some(8), "an empty buffer needs an address too");
    for_all(5000, (size(), size(), size()), |(data_size, offsets_size, buffers_size)| {
        let transaction_data =
            TransactionData { data_size, offsets_size, ..empty.transaction_data };
        checked_size(&TransactionDataSg { transaction_data, buffers_size });
    });
}

#[test]
fn a_good_message_arrives_though_its_sender_changes_it_meanwhile() {
    for_all(1500, recipes(), |recipe| {
        let memory = cook(&recipe, false);
        let recorder = Recorder { is_fickle: true, ..Recorder::new(&memory) };
        assert_eq!(describe(check_message(&request_in(&memory), recorder)), "accepted");
    });
}

#[test]
fn a_spoiled_message_is_refused_for_its_first_error() {
    let seen = RefCell::new(BTreeSet::new());
    for_all(10_000, recipes(), |recipe| {
        seen.borrow_mut().extend(check_sender(&cook(&recipe, true)).into_iter().map(describe));
    });
    let all =
        "accepted bad-cookie bad-fd bad-fixup bad-handle bad-object bad-parent buffers-overflow \
               misaligned-size misplaced-object size-overflow unreadable-buffer unreadable-data \
               unreadable-offsets";
    assert_eq!(Vec::from_iter(seen.take()).join(" "), all, "the inputs miss an outcome");
}

#[test]
fn without_memory_only_buffers_that_nest_deeper_than_four_are_refused() {
    let verdict = |depth: u64| {
        let buffer = |number: u64| {
            let fields = [WRITE_BUFFER_BYTES as u64, 8, number.saturating_sub(1), 0];
            object(kind::BUFFER, (number != 0).into(), &fields)
        };
        let (data, offsets): (Vec<_>, Vec<_>) = (0..depth).map(|n| (buffer(n), 40 * n)).unzip();
        let mut memory = vec![0; WRITE_BUFFER_BYTES + 8];
        assemble(&mut memory, &data.concat(), &offsets, 8 * depth);
        let mut recorder = Recorder::new(&memory);
        describe(with_allocations(0, || copy(&request_in(&memory), &mut recorder)))
    };
    assert_eq!([1, 4, 5, 9].map(verdict), ["accepted", "accepted", "no memory", "no memory"]);
}

#[test]
fn objects_and_the_fds_in_arrays_share_one_limit() {
    let verdict = |fds: u64, flat_objects: u64| {
        let buffer = object(kind::BUFFER, 0, &[WRITE_BUFFER_BYTES as u64, 4 * fds, 0, 0]);
        let flat = object(kind::HANDLE, 0, &[1, 0]).repeat(flat_objects as usize);
        let data = [buffer, object(kind::FD_ARRAY, 0, &[fds, 0, 0]), flat].concat();
        let offsets = [0, 40].into_iter().chain((0..flat_objects).map(|number| 72 + 24 * number));
        let mut memory = vec![0; WRITE_BUFFER_BYTES + 4 * fds as usize];
        assemble(&mut memory, &data, &Vec::from_iter(offsets), (4 * fds).next_multiple_of(8));
        describe(check_message(&request_in(&memory), Recorder::new(&memory)))
    };
    assert_eq!([verdict(65534, 0), verdict(65535, 0)], ["accepted", "too many objects"]);
    assert_eq!([verdict(65000, 534), verdict(65000, 535)], ["accepted", "too many objects"]);
}
