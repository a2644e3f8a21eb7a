// SPDX-License-Identifier: GPL-2.0

//! The allocator, against a sorted list of buffers whose gaps are all searched.

use std::{cell::Cell, collections::BTreeMap, ops::Range};

use proptest::{collection::vec, prelude::*};

use super::{for_all, reserve};
use crate::{
    allocator::{AllocRequest, Allocation, Allocator, NoSpace, SenderUsage},
    collections::Id,
    defs::{names::ShortName, Pid},
    sys::heap::with_allocations,
};

const SIZE: u32 = 4096;

#[derive(Clone, Debug)]
enum Step {
    /// With a share, the buffer is oneway.
    Allocate {
        size: u64,
        sender: Pid,
        share: Option<u32>,
    },
    Deliver(usize),
    Free(usize),
}

struct Buffer {
    id: Id<Allocation<u32>>,
    bytes: Range<u32>,
    sender: Pid,
    is_oneway: bool,
    is_delivered: bool,
}

#[derive(Default)]
struct Both {
    allocator: Allocator<u32>,
    buffers: Vec<Buffer>,
    /// The gaps that end at a buffer, the oldest first.
    inner_gaps: Vec<Range<u32>>,
    has_warned: bool,
}

fn name_of(sender: Pid) -> ShortName<16> {
    ShortName::new(sender.to_string().as_bytes())
}

impl Both {
    fn new() -> Self {
        let mut both = Self::default();
        both.allocator.set_size(SIZE);
        both
    }

    fn gaps(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        let starts = [0].into_iter().chain(self.buffers.iter().map(|buffer| buffer.bytes.end));
        let ends = self.buffers.iter().map(|buffer| buffer.bytes.start).chain([SIZE]);
        starts.zip(ends).map(|(start, end)| start..end)
    }

    fn note_gaps(&mut self) {
        let mut new: Vec<_> = self.gaps().take(self.buffers.len()).collect();
        self.inner_gaps.retain(|gap| new.contains(gap));
        new.retain(|gap| !self.inner_gaps.contains(gap));
        self.inner_gaps.append(&mut new);
    }

    /// The bytes and the number of the oneway buffers of one sender, or of all.
    fn oneway(&self, sender: Option<Pid>) -> (u32, u32) {
        let counts =
            |buffer: &&Buffer| buffer.is_oneway && sender.is_none_or(|pid| pid == buffer.sender);
        let sizes = self.buffers.iter().filter(counts).map(|buffer| buffer.bytes.len() as u32);
        (sizes.clone().sum(), sizes.count() as u32)
    }

    fn place(&self, size: u64, sender: Pid, share: Option<u32>) -> Result<Range<u32>, NoSpace> {
        let size = u32::try_from(size).ok().filter(|&size| size <= SIZE);
        let size = size.ok_or(NoSpace::LargerThanMapping)?;
        match share {
            Some(_) if size > SIZE / 2 => return Err(NoSpace::LargerThanOnewaySpace),
            Some(percent @ 1..100) if size > SIZE / 2 * percent / 100 => {
                return Err(NoSpace::LargerThanShare)
            }
            Some(percent @ 1..100)
                if self.oneway(Some(sender)).0 + size > SIZE / 2 * percent / 100 =>
            {
                return Err(NoSpace::OnewayShare);
            }
            Some(_) if self.oneway(None).0 + size > SIZE / 2 => return Err(NoSpace::OnewayFull),
            _ => {}
        }
        let gaps = self.inner_gaps.iter().cloned().chain(self.gaps().last());
        let gap = gaps.filter(|gap| gap.len() >= size as usize).min_by_key(Range::len);
        let gap = gap.ok_or(NoSpace::MappingFull)?;
        Ok(gap.start..gap.start + size)
    }

    /// Returns whether the sender is warned of spam.
    fn allocate(&mut self, size: u64, sender: Pid, share: Option<u32>) -> Result<bool, NoSpace> {
        let slots =
            (reserve(self.allocator.allocation_slab()), reserve(self.allocator.sender_slab()));
        let request = AllocRequest {
            size,
            sender,
            sender_name: name_of(sender),
            is_async: share.is_some(),
            oneway_share: share.unwrap_or(0),
        };
        let allocated = with_allocations(0, || self.allocator.allocate(slots, &request, || 0));
        let expected = self.place(size, sender, share);
        assert_eq!(
            allocated.clone().err().map(|lack| lack as u8),
            expected.clone().err().map(|lack| lack as u8)
        );

        let ((id, span), bytes) = (allocated?, expected?);
        assert_eq!(span, bytes.start as usize..bytes.end as usize);
        *self.allocator[id] = !bytes.start;
        self.buffers.push(Buffer {
            id,
            bytes,
            sender,
            is_oneway: share.is_some(),
            is_delivered: false,
        });
        self.buffers.sort_by_key(|buffer| buffer.bytes.start);
        self.note_gaps();
        Ok(share.is_some() && self.check_spam(id, sender))
    }

    fn check_spam(&mut self, id: Id<Allocation<u32>>, sender: Pid) -> bool {
        let is_low = SIZE / 2 - self.oneway(None).0 < SIZE / 10;
        let (bytes, buffers) = self.oneway(Some(sender));
        let is_warned = is_low && !self.has_warned && (buffers > 50 || bytes > SIZE / 4);
        assert_eq!(self.allocator.oneway_spam_suspect(id), is_warned);
        self.has_warned = is_low && (self.has_warned || is_warned);
        is_warned
    }

    fn deliver(&mut self, dice: usize) {
        let place = dice.checked_rem(self.buffers.len());
        if let Some(buffer) = place.map(|place| &mut self.buffers[place]) {
            if !std::mem::replace(&mut buffer.is_delivered, true) {
                with_allocations(0, || _ = self.allocator.mark_delivered(buffer.id));
            }
        }
    }

    fn free(&mut self, dice: usize) {
        if let Some(place) = dice.checked_rem(self.buffers.len()) {
            let Buffer { id, bytes, .. } = self.buffers.remove(place);
            let freed = with_allocations(0, || self.allocator.free(id));
            assert_eq!(freed, bytes.start as usize..bytes.end as usize);
            self.note_gaps();
        }
    }

    fn assert_agree(&self) {
        let Self { allocator, buffers, .. } = self;
        assert_eq!(allocator.len(), buffers.len());
        assert_eq!(allocator.free_async_space(), SIZE / 2 - self.oneway(None).0);
        assert_eq!(allocator.has_async_buffers(), self.oneway(None).1 != 0);
        assert_eq!(Some(allocator.largest_gap() as usize), self.gaps().map(|gap| gap.len()).max());
        for Buffer { id: wanted, bytes, .. } in buffers {
            assert_eq!(allocator[*wanted].span(), bytes.start as usize..bytes.end as usize);
            assert_eq!(
                allocator.find(bytes.start).map(|(id, found)| (id == *wanted, **found)),
                Some((true, !bytes.start))
            );
            assert!(allocator.find(bytes.start + 4).is_none());
        }
        for start in (0..SIZE).step_by(128) {
            let is_free = self.gaps().any(|gap| gap.start <= start && start + 128 <= gap.end);
            assert_eq!(allocator.is_in_use(start..start + 128), !is_free);
        }
        let delivered = |oneway_only: bool| {
            let counts =
                |buffer: &&Buffer| buffer.is_delivered && (buffer.is_oneway || !oneway_only);
            buffers.iter().filter(counts).map(|buffer| buffer.bytes.len() as u32).sum::<u32>()
        };
        let usage = allocator.delivered();
        assert_eq!((usage.all.bytes, usage.oneway.bytes), (delivered(false), delivered(true)));
        assert_eq!(allocator.verify(), Ok(()));
        self.assert_senders_agree();
    }

    fn assert_senders_agree(&self) {
        let mut held = BTreeMap::<Pid, (u32, u32)>::new();
        for buffer in &self.buffers {
            let (bytes, buffers) = held.entry(buffer.sender).or_default();
            (*bytes, *buffers) = (*bytes + buffer.bytes.len() as u32, *buffers + 1);
        }
        let senders = self.allocator.senders();
        assert!(senders.len() <= held.len() + 1, "more senders than the last idle one stay");
        for id in senders.ids() {
            let (pid, SenderUsage { name, usage }) = (senders.key(id), senders[id]);
            assert_eq!(name.0, name_of(pid).0);
            assert_eq!((usage.all.bytes, usage.all.buffers), held.remove(&pid).unwrap_or_default());
            assert_eq!((usage.oneway.bytes, usage.oneway.buffers), self.oneway(Some(pid)));
        }
        assert!(held.is_empty());
    }
}

#[test]
fn takes_the_smallest_gap_and_refunds_exactly() {
    let size = prop_oneof![20 => 1..24u64, 4 => 1..160u64, 1 => 250..520u64, 1 => Just(1 << 29)];
    let share = prop::option::of(prop::sample::select(&[0, 0, 25, 60, 100][..]));
    let step = prop_oneof![
        3 => (size, 1..5, share).prop_map(|(words, sender, share)| Step::Allocate { size: 8 * words, sender, share }),
        2 => (0..1000usize).prop_map(Step::Deliver),
        2 => (0..1000usize).prop_map(Step::Free),
    ];
    let outcomes = Cell::new(0);
    for_all(100, vec(step, 0..280), |steps| {
        let mut both = Both::new();
        for step in steps {
            match step {
                Step::Allocate { size, sender, share } => {
                    let outcome = both.allocate(size, sender, share);
                    let bit = outcome.map_or_else(|lack| 2 + lack as u8, u8::from);
                    outcomes.set(outcomes.get() | (1 << bit));
                }
                Step::Deliver(dice) => both.deliver(dice),
                Step::Free(dice) => both.free(dice),
            }
            both.assert_agree();
        }
        while !both.buffers.is_empty() {
            both.free(7);
        }
        both.allocator.shrink();
        assert!(both.allocator.senders().is_empty());
        assert!(both.allocator.is_empty() && both.allocate(SIZE.into(), 1, None).is_ok());
    });
    assert_eq!(outcomes.get(), 0b1111_1111, "the inputs miss a kind of refusal, or the warning");
}

/// Freeing cannot fail, so a gap must need no memory of its own.
#[test]
fn loses_no_gap_however_many_there_are() {
    for count in 1..150 {
        let mut both = Both::new();
        assert!((0..count).all(|_| both.allocate(8, 1, None).is_ok()));
        (0..count / 2).for_each(|place| both.free(place));
        assert!((0..count / 2).all(|_| both.allocate(8, 1, None).is_ok()));
        both.assert_agree();
    }
}

#[test]
fn warns_a_sender_of_many_small_buffers_once() {
    let mut both = Both::new();
    assert!(both.allocate(1000, 1, Some(0)).is_ok() && both.allocate(320, 2, Some(0)).is_ok());
    let warned: Vec<_> = (1..=80).filter(|_| both.allocate(8, 3, Some(0)) == Ok(true)).collect();
    assert_eq!(warned, [51]);
}
