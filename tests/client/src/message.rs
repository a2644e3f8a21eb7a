// SPDX-License-Identifier: GPL-2.0

//! Payloads: building one to send, and taking a received one apart.

use crate::{abi::*, Memory};
use std::mem::offset_of;

/// Where a buffer's pointer or an array's fds lie: in object number `index`, at `offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parent {
    pub index: u64,
    pub offset: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    /// With the node's flags.
    Binder(Node, u32),
    WeakBinder(Node, u32),
    Handle(u32),
    WeakHandle(u32),
    Fd(i32),
    Buffer {
        address: u64,
        length: u64,
        parent: Option<Parent>,
    },
    FdArray {
        count: u64,
        parent: Parent,
    },
}

impl Object {
    fn encode(self) -> Vec<u8> {
        let flat = |kind, flags, value, cookie| {
            FlatObject { kind, flags, value, cookie }.as_bytes().to_vec()
        };
        match self {
            Self::Binder(node, flags) => flat(TYPE_BINDER, flags, node.ptr, node.cookie),
            Self::WeakBinder(node, flags) => flat(TYPE_WEAK_BINDER, flags, node.ptr, node.cookie),
            Self::Handle(handle) => flat(TYPE_HANDLE, 0, handle.into(), 0),
            Self::WeakHandle(handle) => flat(TYPE_WEAK_HANDLE, 0, handle.into(), 0),
            Self::Fd(fd) => flat(TYPE_FD, 0, (fd as u32).into(), 0),
            Self::Buffer { address, length, parent } => {
                let object = BufferObject {
                    kind: TYPE_PTR,
                    flags: parent.map_or(0, |_| BUFFER_HAS_PARENT),
                    buffer: address,
                    length,
                    parent: parent.map_or(0, |parent| parent.index),
                    parent_offset: parent.map_or(0, |parent| parent.offset),
                };
                object.as_bytes().to_vec()
            }
            Self::FdArray { count, parent } => {
                let (parent, parent_offset) = (parent.index, parent.offset);
                FdArrayObject { kind: TYPE_FDA, pad: 0, count, parent, parent_offset }
                    .as_bytes()
                    .to_vec()
            }
        }
    }

    fn decode(mut bytes: &[u8]) -> Option<Self> {
        let flat = FlatObject::take(&mut { bytes })?;
        let node = Node { ptr: flat.value, cookie: flat.cookie };
        Some(match flat.kind {
            TYPE_BINDER => Self::Binder(node, flat.flags),
            TYPE_WEAK_BINDER => Self::WeakBinder(node, flat.flags),
            TYPE_HANDLE => Self::Handle(flat.value.try_into().ok()?),
            TYPE_WEAK_HANDLE => Self::WeakHandle(flat.value.try_into().ok()?),
            TYPE_FD => Self::Fd(flat.value.try_into().ok()?),
            TYPE_PTR => {
                let object = BufferObject::take(&mut bytes)?;
                let parent = Parent { index: object.parent, offset: object.parent_offset };
                Self::Buffer {
                    address: object.buffer,
                    length: object.length,
                    parent: (object.flags & BUFFER_HAS_PARENT != 0).then_some(parent),
                }
            }
            TYPE_FDA => {
                let object = FdArrayObject::take(&mut bytes)?;
                let parent = Parent { index: object.parent, offset: object.parent_offset };
                Self::FdArray { count: object.count, parent }
            }
            _ => return None,
        })
    }
}

/// A call or a reply. The builder makes a valid one; the fields are public so that a test can
/// break it.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub code: u32,
    pub flags: u32,
    pub data: Vec<u8>,
    pub offsets: Vec<u64>,
    /// The contents of each buffer object, with the object's position in `data`.
    pub buffers: Vec<(usize, Vec<u8>)>,
    /// If set, the message goes in a scatter-gather command.
    pub buffers_size: Option<u64>,
    /// Sent in place of the true value, like the three that follow.
    pub data_size: Option<u64>,
    pub offsets_size: Option<u64>,
    pub data_address: Option<u64>,
    pub offsets_address: Option<u64>,
}

impl Message {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn oneway() -> Self {
        Self::new().flags(TF_ONE_WAY)
    }

    pub fn code(self, code: u32) -> Self {
        Self { code, ..self }
    }

    /// Adds to the flags.
    pub fn flags(mut self, flags: u32) -> Self {
        self.flags |= flags;
        self
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.data.extend_from_slice(bytes);
        self
    }

    /// Appends an object, at the next multiple of four bytes.
    pub fn object(self, object: Object) -> Self {
        self.raw_object(&object.encode())
    }

    /// Appends any bytes, and lists them as an object.
    pub fn raw_object(mut self, bytes: &[u8]) -> Self {
        self.data.resize(self.data.len().next_multiple_of(4), 0);
        self.offsets.push(self.data.len() as u64);
        self.bytes(bytes)
    }

    /// Appends a buffer object that points to a copy of `contents`, and makes room for it.
    pub fn buffer(mut self, contents: &[u8], parent: Option<Parent>) -> Self {
        let length = contents.len() as u64;
        self.buffers.push((self.data.len().next_multiple_of(4), contents.to_vec()));
        *self.buffers_size.get_or_insert(0) += length.next_multiple_of(8);
        self.object(Object::Buffer { address: 0, length, parent })
    }

    /// Copies the message into `memory`. Returns its header and the size of its buffers.
    pub fn place(&self, handle: u32, memory: &mut impl Memory) -> (TransactionData, Option<u64>) {
        let mut data = self.data.clone();
        for (position, contents) in &self.buffers {
            let pointer = position + offset_of!(BufferObject, buffer);
            if let Some(pointer) = data.get_mut(pointer..pointer + 8) {
                pointer.copy_from_slice(memory.place(contents).as_bytes());
            }
        }
        let offsets: Vec<u8> = self.offsets.iter().flat_map(|o| o.to_ne_bytes()).collect();
        let header = TransactionData {
            target: handle.into(),
            code: self.code,
            flags: self.flags,
            data_size: self.data_size.unwrap_or(data.len() as u64),
            offsets_size: self.offsets_size.unwrap_or(offsets.len() as u64),
            buffer: self.data_address.unwrap_or_else(|| memory.place(&data)),
            offsets: self.offsets_address.unwrap_or_else(|| memory.place(&offsets)),
            ..TransactionData::default()
        };
        (header, self.buffers_size)
    }
}

/// A copy of what was received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payload {
    pub data: Vec<u8>,
    pub offsets: Vec<u64>,
}

impl Payload {
    pub fn objects(&self) -> Vec<Object> {
        let decode = |&offset: &u64| Object::decode(self.data.get(offset as usize..)?);
        let objects: Option<_> = self.offsets.iter().map(decode).collect();
        objects.unwrap_or_else(|| panic!("the driver delivered a malformed object: {self:x?}"))
    }
}
