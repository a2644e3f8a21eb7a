// SPDX-License-Identifier: GPL-2.0

//! What a message must turn into, stated without the driver's code.
//!
//! The driver streams, with a stack of open buffers. This keeps every buffer and fix-up, searches
//! them for each rule, and copies the buffers last.

use std::ops::Range;

use super::{
    kind, number, readable,
    recorder::{receivers_handle, Passed, HOMECOMING, MISSING},
    Refusal, Verdict, RECEIVER_ADDRESS,
};
use crate::defs::{limits::Limit, payload::PayloadError, TransactionDataSg};

pub struct Expected {
    pub verdict: Verdict,
    pub buffer: Vec<Option<u8>>,
    pub passed: Vec<Passed>,
    pub has_unreadable_buffer: bool,
}

struct Buffer {
    object: u64,
    parent: Option<usize>,
    source: u64,
    length: u64,
    at: usize,
    fix_ups: Vec<Range<u64>>,
}

#[derive(Default)]
struct Reading<'a> {
    memory: &'a [u8],
    image: Vec<Option<u8>>,
    passed: Vec<Passed>,
    buffers: Vec<Buffer>,
    /// The newest buffer, or the one that a newer array is in.
    latest: Option<usize>,
    next_buffer_at: usize,
    objects_and_fds: u64,
}

/// For a request that fits in a mapping.
pub fn read(request: &TransactionDataSg, memory: &[u8]) -> Expected {
    let mut reading = Reading { memory, ..Reading::default() };
    let verdict = reading.message(request);
    let is_unreadable = |it: &Buffer| readable(memory, it.source, it.length as usize).is_none();
    let has_unreadable_buffer = reading.buffers.iter().any(is_unreadable);
    Expected { verdict, buffer: reading.image, passed: reading.passed, has_unreadable_buffer }
}

fn require(holds: bool, error: PayloadError) -> Result<(), PayloadError> {
    holds.then_some(()).ok_or(error)
}

impl Reading<'_> {
    fn message(&mut self, request: &TransactionDataSg) -> Verdict {
        let whole = |error: PayloadError| (Refusal::Payload(error), None);
        let [data_room, offsets_room, buffers_room] = [
            request.transaction_data.data_size,
            request.transaction_data.offsets_size,
            request.buffers_size,
        ]
        .map(|size| size.next_multiple_of(8) as usize);
        self.next_buffer_at = data_room + offsets_room;
        self.image = vec![None; self.next_buffer_at + buffers_room];

        let offsets = readable(
            self.memory,
            request.transaction_data.offsets,
            request.transaction_data.offsets_size as usize,
        );
        let offsets = offsets.ok_or(whole(PayloadError::UnreadableOffsets))?;
        self.put(data_room, offsets);
        let is_aligned =
            request.transaction_data.offsets_size % 8 == 0 && request.buffers_size % 8 == 0;
        require(is_aligned, PayloadError::MisalignedSize).map_err(whole)?;

        let mut end = 0;
        for (index, offset) in (0..).zip(offsets.chunks(8)) {
            let next = self.object(request, index.into(), end, number::<8>(offset, 0));
            end = next.map_err(|refusal| (refusal, Some(index)))?;
        }
        self.plain_data(request, end..request.transaction_data.data_size).map_err(whole)?;
        self.copy_buffers().map_err(whole)
    }

    fn put(&mut self, at: usize, bytes: &[u8]) {
        self.image.splice(at..at + bytes.len(), bytes.iter().copied().map(Some));
    }

    fn plain_data(
        &mut self,
        request: &TransactionDataSg,
        Range { start, end }: Range<u64>,
    ) -> Result<(), PayloadError> {
        let bytes = readable(
            self.memory,
            request.transaction_data.buffer.wrapping_add(start),
            (end - start) as usize,
        );
        self.put(start as usize, bytes.ok_or(PayloadError::UnreadableData)?);
        Ok(())
    }

    /// The previous object ends at `from`. Returns where this one does.
    fn object(
        &mut self,
        request: &TransactionDataSg,
        index: u64,
        from: u64,
        at: u64,
    ) -> Result<u64, Refusal> {
        require(
            (from..=request.transaction_data.data_size).contains(&at),
            PayloadError::MisplacedObject,
        )?;
        self.plain_data(request, from..at)?;

        let room = (request.transaction_data.data_size - at).min(40) as usize;
        let bytes = readable(self.memory, request.transaction_data.buffer.wrapping_add(at), room);
        let bytes = bytes.filter(|_| at % 4 == 0 && room >= 4).ok_or(PayloadError::BadObject)?;
        let kind = number::<4>(bytes, 0) as u32;
        let size = match kind {
            kind::BINDER | kind::WEAK_BINDER | kind::HANDLE | kind::WEAK_HANDLE | kind::FD => 24,
            kind::FD_ARRAY => 32,
            kind::BUFFER => 40,
            _ => return Err(PayloadError::BadObject.into()),
        };
        let mut object = bytes.get(..size).ok_or(PayloadError::BadObject)?.to_vec();
        self.count(1)?;
        match kind {
            kind::BUFFER => self.buffer(index, &mut object)?,
            kind::FD_ARRAY => self.array(&object)?,
            kind::FD => {
                self.fd(number::<4>(&object, 8) as u32, at as usize + 8, false)?;
                object[8..16].fill(0);
            }
            _ => self.reference(kind, &mut object)?,
        }
        self.put(at as usize, &object);
        Ok(at + size as u64)
    }

    fn count(&mut self, more: u64) -> Result<(), Limit> {
        self.objects_and_fds += more;
        (self.objects_and_fds <= 65536).then_some(()).ok_or(Limit::Objects)
    }

    fn fd(&mut self, fd: u32, at: usize, in_array: bool) -> Result<(), PayloadError> {
        require(fd != MISSING, PayloadError::BadFd)
            .map(|()| self.passed.push(Passed::Fd { fd, at, in_array }))
    }

    /// Only the flags of a node or a handle reach the receiver as they are.
    fn reference(&mut self, kind: u32, object: &mut [u8]) -> Result<(), PayloadError> {
        let is_strong = matches!(kind, kind::BINDER | kind::HANDLE);
        let (ptr, flags) = (number::<8>(object, 8), number::<4>(object, 4) as u32);
        let is_node = matches!(kind, kind::BINDER | kind::WEAK_BINDER);
        if is_node {
            require(ptr != MISSING.into(), PayloadError::BadCookie)?;
            self.passed.push(Passed::Node {
                ptr,
                cookie: number::<8>(object, 16),
                flags,
                is_strong,
            });
        } else {
            require(ptr as u32 != MISSING, PayloadError::BadHandle)?;
            self.passed.push(Passed::Handle { number: ptr as u32, is_strong });
        }
        let (kinds, value, cookie) = if !is_node && ptr as u32 == HOMECOMING.0 {
            ([kind::WEAK_BINDER, kind::BINDER], HOMECOMING.1, HOMECOMING.2)
        } else {
            ([kind::WEAK_HANDLE, kind::HANDLE], receivers_handle(ptr).into(), 0)
        };
        object[..4].copy_from_slice(&kinds[usize::from(is_strong)].to_ne_bytes());
        object[8..].copy_from_slice([value, cookie].map(u64::to_ne_bytes).as_flattened());
        Ok(())
    }

    fn buffer(&mut self, index: u64, object: &mut [u8]) -> Result<(), PayloadError> {
        let [source, length, parent, offset] = [8, 16, 24, 32].map(|at| number::<8>(object, at));
        let at = self.next_buffer_at;
        require(length <= (self.image.len() - at) as u64, PayloadError::BuffersOverflow)?;
        self.next_buffer_at += length.next_multiple_of(8) as usize;

        let address = (RECEIVER_ADDRESS + at as u64).to_ne_bytes();
        object[8..16].copy_from_slice(&address);
        let has_parent = number::<4>(object, 4) & 1 != 0;
        let parent = has_parent.then(|| self.fix_up(parent, offset, 8)).transpose()?;
        if let Some(parent) = parent {
            self.put(self.buffers[parent].at + offset as usize, &address);
        }
        self.latest = Some(self.buffers.len());
        self.buffers.push(Buffer {
            object: index,
            parent,
            source,
            length,
            at,
            fix_ups: Vec::new(),
        });
        Ok(())
    }

    fn array(&mut self, object: &[u8]) -> Result<(), Refusal> {
        let [count, parent, offset] = [8, 16, 24].map(|at| number::<8>(object, at));
        let parent =
            self.fix_up(parent, offset, count.checked_mul(4).ok_or(PayloadError::BadFixup)?)?;
        self.latest = Some(parent);
        let Buffer { source, at, .. } = self.buffers[parent];
        require(count == 0 || source % 4 == 0, PayloadError::BadFixup)?;
        self.count(count)?;
        for place in (0..count).map(|fd| offset + 4 * fd) {
            let fd = readable(self.memory, source.wrapping_add(place), 4);
            let fd = number::<4>(fd.ok_or(PayloadError::UnreadableBuffer)?, 0);
            self.fd(fd as u32, at + place as usize, true)?;
        }
        Ok(())
    }

    /// A fix-up is in the latest buffer or an ancestor of it, behind all others that are there.
    /// Returns which buffer it is in.
    fn fix_up(&mut self, object: u64, offset: u64, size: u64) -> Result<usize, PayloadError> {
        let mut lineage = std::iter::successors(self.latest, |&child| self.buffers[child].parent);
        let found = lineage.find(|&buffer| self.buffers[buffer].object == object);
        let found = found.ok_or(PayloadError::BadParent)?;

        let parent = &mut self.buffers[found];
        let end = offset.checked_add(size).ok_or(PayloadError::BadFixup)?;
        require(
            parent.fix_ups.iter().all(|earlier| earlier.end <= offset),
            PayloadError::BadFixup,
        )?;
        require(size == 0 || (offset % 4 == 0 && end <= parent.length), PayloadError::BadFixup)?;
        parent.fix_ups.push(offset..end);
        Ok(found)
    }

    /// What a fix-up replaces is neither read nor copied.
    fn copy_buffers(&mut self) -> Result<(), PayloadError> {
        for buffer in &self.buffers {
            let is_plain =
                |offset: &u64| !buffer.fix_ups.iter().any(|fixed| fixed.contains(offset));
            for offset in (0..buffer.length).filter(is_plain) {
                let byte = self.memory.get(buffer.source.wrapping_add(offset) as usize);
                self.image[buffer.at + offset as usize] =
                    Some(*byte.ok_or(PayloadError::UnreadableBuffer)?);
            }
        }
        Ok(())
    }
}
