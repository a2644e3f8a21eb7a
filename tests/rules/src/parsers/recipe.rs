// SPDX-License-Identifier: GPL-2.0

//! Turns any bytes into a sender with one message, which is right unless it is spoiled afterwards.
//!
//! Random memory seldom gets past its first object. This reaches trees of buffers at once.

use std::slice;

use super::{commands::TRANSACTION_SG, kind, number, recorder::MISSING};

/// The command, and then a word that is none.
pub const WRITE_BUFFER_BYTES: usize = 80;

/// A buffer in which there can still be fix-ups.
struct Open {
    object: u64,
    length: u64,
    used: u64,
}

struct Cook<'a> {
    choices: slice::Iter<'a, u8>,
    /// The buffers go here at once. The data and the offsets follow at the end.
    memory: Vec<u8>,
    data: Vec<u8>,
    offsets: Vec<u64>,
    buffers_size: u64,
    open: Vec<Open>,
}

/// Returns the sender's memory. No two parts of an unspoiled message overlap.
pub fn cook(choices: &[u8], may_spoil: bool) -> Vec<u8> {
    let mut cook = Cook {
        choices: choices.iter(),
        memory: vec![0; WRITE_BUFFER_BYTES],
        data: Vec::new(),
        offsets: Vec::new(),
        buffers_size: 0,
        open: Vec::new(),
    };
    for _ in 0..cook.below(24) {
        cook.add_object();
    }
    let fields = cook.lay_out();
    for _ in 0..cook.below(4) * u64::from(may_spoil) {
        cook.spoil(&fields);
    }
    cook.memory
}

/// The memory of a sender whose data is `data`, and whose buffers are in `memory` already.
pub fn assemble(memory: &mut Vec<u8>, data: &[u8], offsets: &[u64], buffers_size: u64) {
    let (offsets_at, offsets_size) = (memory.len() as u64, 8 * offsets.len() as u64);
    let data_at = offsets_at + offsets_size;
    let arguments =
        [1, 0, 0, 0, data.len() as u64, offsets_size, data_at, offsets_at, buffers_size];
    memory[..4].copy_from_slice(&TRANSACTION_SG.to_ne_bytes());
    memory[4..76].copy_from_slice(arguments.map(u64::to_ne_bytes).as_flattened());
    memory.extend(offsets.iter().flat_map(|offset| offset.to_ne_bytes()));
    memory.extend(data);
}

/// The bytes of an object. Each type has two words of 32 bits, and then some of 64.
pub fn object(kind: u32, flags: u32, fields: &[u64]) -> Vec<u8> {
    let header = [kind, flags].into_iter().flat_map(u32::to_ne_bytes);
    header.chain(fields.iter().flat_map(|field| field.to_ne_bytes())).collect()
}

/// Bytes that differ from their neighbours, of which no four are an fd that is missing.
fn filler(from: usize, length: u64) -> impl Iterator<Item = u8> {
    (from..).take(length as usize).map(|at| (at % 199) as u8 + 1)
}

impl Cook<'_> {
    fn below(&mut self, bound: u64) -> u64 {
        self.choices.next().map_or(0, |&choice| u64::from(choice) % bound)
    }

    fn add_object(&mut self) {
        const FLAT: [u32; 5] =
            [kind::BINDER, kind::WEAK_BINDER, kind::HANDLE, kind::WEAK_HANDLE, kind::FD];

        let gap = 4 * self.below(3);
        self.data.extend(filler(self.data.len(), gap));
        let (choice, flags) = (self.below(16), self.below(256) as u32 * 0x0101_0100);
        let bytes = match choice {
            0..5 => object(FLAT[choice as usize], flags, &[self.below(16) | (gap << 40), !gap]),
            5..8 => {
                let count = self.below(4);
                let Some((parent, offset)) = self.place_fix_up(4 * count) else { return };
                object(kind::FD_ARRAY, flags, &[count, parent, offset])
            }
            _ => self.buffer(choice > 8, flags),
        };
        self.offsets.push(self.data.len() as u64);
        self.data.extend(bytes);
    }

    fn buffer(&mut self, wants_parent: bool, flags: u32) -> Vec<u8> {
        let place = wants_parent.then(|| self.place_fix_up(8)).flatten();
        if place.is_none() {
            self.open.clear();
        }
        let (source, length) = (self.memory.len(), self.below(64));
        self.memory.extend(filler(source, length.next_multiple_of(4)));
        self.buffers_size += length.next_multiple_of(8);
        self.open.push(Open { object: self.offsets.len() as u64, length, used: 0 });
        let (parent, offset) = place.unwrap_or_default();
        object(
            kind::BUFFER,
            flags | u32::from(place.is_some()),
            &[source as u64, length, parent, offset],
        )
    }

    /// Returns a parent and an offset in it, if the one that is chosen has room.
    fn place_fix_up(&mut self, size: u64) -> Option<(u64, u64)> {
        let (levels_up, gap) = (self.below(4).saturating_sub(1), 4 * self.below(3));
        let depth = self.open.len().checked_sub(1)?.saturating_sub(levels_up as usize);
        let Open { object, length, used } = self.open[depth];
        (used + gap + size <= length).then(|| {
            self.open.truncate(depth + 1);
            self.open[depth].used += gap + size;
            (object, used + gap)
        })
    }

    /// Returns the addresses of the 64-bit fields that are worth spoiling.
    fn lay_out(&mut self) -> Vec<usize> {
        let tail = self.below(8);
        self.data.extend(filler(0, tail));
        let (offsets_at, buffers_size) = (self.memory.len(), self.buffers_size + 8 * self.below(2));
        assemble(&mut self.memory, &self.data, &self.offsets, buffers_size);

        let data_at = self.memory.len() - self.data.len();
        let in_objects =
            self.offsets.iter().flat_map(|&at| (data_at + at as usize..).step_by(8).take(5));
        let fields = (36..76).step_by(8).chain((offsets_at..data_at).step_by(8)).chain(in_objects);
        fields.filter(|at| at + 8 <= self.memory.len()).collect()
    }

    fn spoil(&mut self, fields: &[usize]) {
        let at = fields[self.below(fields.len() as u64) as usize];
        let (old, small) = (number::<8>(&self.memory, at), self.below(16));
        let new = match self.below(10) {
            0 | 1 => old.wrapping_add(small),
            2 | 3 => old.wrapping_sub(small),
            4 => small,
            5 => !small,
            6 => old ^ (1 << self.below(64)),
            7 => self.memory.len() as u64 - small,
            8 => old.wrapping_add(4 * small).wrapping_sub(32),
            _ => MISSING.into(),
        };
        self.memory[at..at + 8].copy_from_slice(&new.to_ne_bytes());
    }
}
