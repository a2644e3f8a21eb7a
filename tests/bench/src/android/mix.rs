// SPDX-License-Identifier: GPL-2.0

//! A cycle of calls with the sizes, objects and share of oneway calls that a trace of Android 11's
//! native services had. docs/performance.md gives those figures.

use super::app::App;
use super::service::{code, Service};
use super::{call, node, NODE_FLAGS};
use crate::client::sized;
use crate::ipc::Parcel;
use binder_client::{abi::TF_ONE_WAY, Message, Object};

pub const LENGTH: usize = 1000;

/// The payload's size at some ranks. The sizes between them are interpolated. The trace gave the
/// median, the 90th and 99th percentiles, and one in 1,000 over 4 KiB; the two ends are assumed.
const SIZES: [(usize, usize); 6] =
    [(0, 32), (500, 112), (900, 376), (990, 724), (998, 4096), (999, 8192)];

const ONEWAY_PERCENT: usize = 18;

/// This step through the ranks has no factor in common with [`LENGTH`], so it reaches each once.
const STRIDE: usize = 387;

fn size(rank: usize) -> usize {
    let above = SIZES.iter().position(|point| point.0 >= rank).expect("a rank").max(1);
    let (low_rank, low_size) = SIZES[above - 1];
    let (high_rank, high_size) = SIZES[above];
    (low_size + (high_size - low_size) * (rank - low_rank) / (high_rank - low_rank)) & !3
}

/// The call that has `rank` smaller ones in the cycle. The larger calls are those with objects,
/// since the objects must fit.
///
/// 69% of the calls are HIDL, and 61% of those have buffers. 11% of the AIDL calls have an object.
fn message(rank: usize) -> Message {
    let with_buffer = |message: Message, _| message.buffer(&[0; 32], None);
    let message = match rank {
        0 => call(code::LAST_ONEWAY),
        1..545 => call(code::PING),
        545..552 => call(code::CLOSE_FD).object(Object::Fd(libc::STDIN_FILENO)),
        552..579 => call(code::PING).object(node(0, NODE_FLAGS)),
        _ => (0..=(rank - 579) * 4 / (LENGTH - 579)).fold(call(code::PING), with_buffer),
    };
    let is_oneway = rank * ONEWAY_PERCENT % 100 < ONEWAY_PERCENT;
    sized(message, size(rank)).flags(if is_oneway { TF_ONE_WAY } else { 0 })
}

/// The cycle, which ends with its `LAST_ONEWAY`.
fn messages() -> impl Iterator<Item = Message> {
    (1..=LENGTH).map(|position| message(position * STRIDE % LENGTH))
}

pub struct Mix {
    parcels: Vec<Parcel>,
    next: usize,
}

impl Mix {
    pub fn new(handle: u32) -> Self {
        Self { parcels: messages().map(|message| Parcel::new(handle, message)).collect(), next: 0 }
    }

    /// Makes the next call. At the end of a cycle it waits until every oneway call has been handled,
    /// so that a cycle counts all the work that it causes.
    pub fn send_next(&mut self, app: &mut App, service: &Service) {
        let parcel = &self.parcels[self.next];
        if parcel.is_oneway() {
            app.send_oneway(parcel);
        } else {
            app.call(parcel);
        }
        self.next = (self.next + 1) % LENGTH;
        if self.next == 0 {
            service.await_report();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(predicate: impl Fn(&Message) -> bool) -> usize {
        messages().filter(predicate).count()
    }

    #[test]
    fn has_the_shares_of_the_trace() {
        let mut sizes: Vec<usize> = messages().map(|message| message.data.len()).collect();
        sizes.sort();
        assert_eq!([sizes[500], sizes[900], sizes[990]], [112, 376, 724]);
        assert_eq!(count(|message| message.data.len() > 4096), 1);
        assert_eq!(count(|message| message.flags & TF_ONE_WAY != 0), 180);
        assert_eq!(count(|message| (1..=4).contains(&message.buffers.len())), 421);
        assert_eq!(count(|message| message.offsets.len() > message.buffers.len()), 34);
        assert_eq!(count(|message| message.code == code::CLOSE_FD), 7);
    }

    #[test]
    fn no_object_is_cut_off() {
        assert_eq!(count(|message| message.offsets.len() * 40 > message.data.len()), 0);
    }

    #[test]
    fn ends_with_the_oneway_call_that_is_reported() {
        let last = messages().last().unwrap();
        assert_eq!((last.code, last.flags), (code::LAST_ONEWAY, TF_ONE_WAY));
        assert_eq!(count(|message| message.code == code::LAST_ONEWAY), 1);
    }
}
