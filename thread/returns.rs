// SPDX-License-Identifier: GPL-2.0

//! A read buffer, which is filled under the lock and copied out without it.

use crate::{
    defs::{br, name_of, Delivery, Fields},
    record::counters::Counters,
    sys::{
        prelude::*,
        trace,
        user::{self, Staging},
    },
};

const STAGED: usize = 256;

pub(crate) struct Returns {
    address: u64,
    size: u64,
    /// All before this is in the user's buffer.
    pub(crate) consumed: u64,
    staged: Staging<STAGED>,
    /// How much can be staged before a flush: no more than fits here, and in the user's buffer.
    room: usize,
    noop: Noop,
}

/// The `BR_NOOP` that this read put at the start of the buffer.
#[derive(Clone, Copy, PartialEq)]
enum Noop {
    Absent,
    Present,
    /// It has been copied out, and is to be overwritten with `BR_SPAWN_LOOPER`.
    Outdated,
}

impl Returns {
    #[inline]
    pub(crate) fn new(address: u64, size: u64, consumed: u64) -> Self {
        let mut returns = Self {
            address,
            size,
            consumed,
            staged: Staging::new(),
            room: STAGED,
            noop: Noop::Present,
        };
        returns.staged.push(br::NOOP.to_ne_bytes());
        // libbinder's buffer needs no second look.
        if consumed != 0 || size < STAGED as u64 {
            returns.room = room(size, consumed);
            if consumed != 0 || size < 4 {
                returns.staged.clear();
                returns.noop = Noop::Absent;
            }
        }
        returns
    }

    /// Whether it is worth taking work for. A buffer that fails later on loses what it was given.
    #[inline]
    pub(crate) fn is_usable(&self) -> bool {
        self.consumed >= self.size || user::is_writable(self.address.wrapping_add(self.consumed))
    }

    #[inline]
    fn len(&self) -> u64 {
        // Nothing is staged beyond `size`.
        self.consumed.wrapping_add(self.staged.bytes().len() as u64)
    }

    #[inline]
    pub(super) fn staged_len(&self) -> usize {
        self.staged.bytes().len()
    }

    /// Whether the buffer holds nothing but a first word, which is no reason to return.
    #[inline]
    pub(super) fn is_blank(&self) -> bool {
        self.len() == 4
    }

    /// Whether the user's buffer has room for any one piece of work.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        !self.is_backed_up() || self.size.saturating_sub(self.len()) >= Delivery::LONGEST as u64
    }

    /// Whether more work needs [`Self::flush`] first, if there is room for it at all.
    #[inline]
    pub(super) fn is_backed_up(&self) -> bool {
        self.staged.bytes().len().wrapping_add(Delivery::LONGEST) > self.room
    }

    #[inline]
    pub(crate) fn code(&mut self, code: u32, counters: &mut Counters) {
        count(code, counters);
        self.staged.push(code.to_ne_bytes());
    }

    #[inline]
    pub(crate) fn argument<const N: usize>(&mut self, bytes: [u8; N]) {
        self.staged.push(bytes);
    }

    /// One of the returns about a node's references.
    #[inline(always)]
    pub(super) fn order(&mut self, code: u32, ptr: u64, cookie: u64, counters: &mut Counters) {
        count(code, counters);
        let order = Fields::<20>::ZERO.with_u32::<0>(code);
        self.staged
            .push(order.with_u64::<4>(ptr).with_u64::<12>(cookie).0);
    }

    #[inline]
    pub(super) fn has_noop(&self) -> bool {
        self.noop == Noop::Present
    }

    pub(super) fn ask_for_looper(&mut self, counters: &mut Counters) {
        count(br::SPAWN_LOOPER, counters);
        if self.consumed == 0 {
            self.staged.patch(br::SPAWN_LOOPER.to_ne_bytes());
        } else {
            self.noop = Noop::Outdated;
        }
    }

    /// Makes room for more. May sleep.
    #[cold]
    pub(super) fn flush(&mut self) -> Result {
        self.copy_out()?;
        self.room = room(self.size, self.consumed);
        self.staged.clear();
        Ok(())
    }

    /// Ends the read. May sleep.
    #[inline(always)]
    pub(crate) fn copy_out(&mut self) -> Result {
        if self.noop == Noop::Outdated {
            user::write(self.address, &br::SPAWN_LOOPER.to_ne_bytes())?;
        }
        user::write(
            self.address.wrapping_add(self.consumed),
            self.staged.bytes(),
        )?;
        self.consumed = self.len();
        Ok(())
    }
}

#[inline]
fn room(size: u64, consumed: u64) -> usize {
    size.saturating_sub(consumed).min(STAGED as u64) as usize
}

#[inline]
fn count(code: u32, counters: &mut Counters) {
    trace::returned(code, name_of(br::NAMES, code));
    counters.returned(code);
}
