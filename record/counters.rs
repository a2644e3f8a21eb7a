// SPDX-License-Identifier: GPL-2.0

//! What a process has done so far. It counts under its own lock, and readers add the processes up.

use crate::defs::{bc, br, number};

/// The kinds of object that `stats` counts, in its order.
#[derive(Clone, Copy)]
pub(crate) enum Counted {
    Process,
    Thread,
    Node,
    Ref,
    Death,
    Transaction,
    Completion,
    Freeze,
}

pub(crate) const KINDS: usize = Counted::Freeze as usize + 1;

/// The figures of `stats`, all of which wrap.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
    pub(crate) commands: [u32; bc::NAMES.len()],
    pub(crate) returns: [u32; br::NAMES.len()],
    pub(crate) created: [u32; KINDS],
}

fn bump(counters: &mut [u32], which: usize) {
    if let Some(counter) = counters.get_mut(which) {
        *counter = counter.wrapping_add(1);
    }
}

pub(crate) fn add_all(sums: &mut [u32], more: &[u32]) {
    for (sum, more) in sums.iter_mut().zip(more) {
        *sum = sum.wrapping_add(*more);
    }
}

impl Counters {
    pub(crate) fn command(&mut self, code: u32) {
        bump(&mut self.commands, number(code));
    }

    pub(crate) fn returned(&mut self, code: u32) {
        bump(&mut self.returns, number(code));
    }

    pub(crate) fn created(&mut self, kind: Counted) {
        bump(&mut self.created, kind as usize);
    }

    pub(crate) fn add(&mut self, other: &Self) {
        add_all(&mut self.commands, &other.commands);
        add_all(&mut self.returns, &other.returns);
        add_all(&mut self.created, &other.created);
    }
}
