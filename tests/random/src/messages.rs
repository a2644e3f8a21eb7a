// SPDX-License-Identifier: GPL-2.0

//! Random calls and replies. A few have one fault.

use crate::choices::Choices;
use crate::describe::briefly;
use crate::world::{World, MAPPING_SIZE};
use binder_client::{abi::*, Message, Object, Parent};

/// Two of these fit in the oneway half of a mapping, however the small buffers lie. So whether a
/// message fits never depends on the allocator.
const LARGE: usize = MAPPING_SIZE * 13 / 64;

const UNMAPPED_ADDRESS: u64 = 8;
const UNUSED_NUMBER: u32 = 99;

/// One of a process's four nodes, with its flags. Managers use the first. The last takes no fds.
pub fn node(world: &World, process: usize, number: usize) -> (Node, u32) {
    let ptr = (0xa00 + 0x100 * process + 0x10 * number) as u64;
    let flags = match number {
        2 if world.has_security_contexts => NODE_ACCEPTS_FDS | NODE_SECURITY_CTX,
        3 => 0,
        _ => NODE_ACCEPTS_FDS,
    };
    (Node { ptr, cookie: ptr + 1 }, flags)
}

/// A handle that the process has seen, that of the manager, or rarely one that it never had.
pub fn handle(world: &World, process: usize, choices: &mut Choices) -> u32 {
    let seen = choices.pick(&world.states[process].handles).copied();
    choices.weighted(&[(77, seen.unwrap_or(0)), (20, 0), (3, UNUSED_NUMBER)])
}

pub fn is_files(object: Object) -> bool {
    matches!(object, Object::Fd(_) | Object::FdArray { .. })
}

fn filler(length: usize, choices: &mut Choices) -> Vec<u8> {
    let first = choices.below(256);
    (first..first + length).map(|byte| byte as u8).collect()
}

pub struct NewMessage {
    pub message: Message,
    pub has_own_node: bool,
    pub has_files: bool,
    parts: Vec<String>,
}

impl NewMessage {
    pub fn new(world: &World, process: usize, flags: u32, choices: &mut Choices) -> Self {
        let extras =
            [(80, TF_ACCEPT_FDS), (10, TF_CLEAR_BUF), (5, TF_STATUS_CODE), (40, TF_UPDATE_TXN)];
        let extras = extras.into_iter().filter(|extra| choices.percent(extra.0));
        let flags = extras.fold(flags, |flags, extra| flags | extra.1);
        let message = Message::new().flags(flags).code(choices.one_of(&[1, 1, 2]));
        let parts = vec![format!("code {}, flags {flags:#x}", message.code)];
        let mut new = Self { message, has_own_node: false, has_files: false, parts };
        if flags & TF_ONE_WAY != 0 && choices.percent(25) {
            new.parts.push(format!("{LARGE} B of spare buffer space"));
            new.message.buffers_size = Some(LARGE as u64);
        }
        for _ in 0..choices.one_of(&[0, 1, 1, 1, 2, 2, 4]) {
            new.add_part(world, process, choices);
        }
        if choices.percent(6) {
            new.damage(choices);
        }
        new
    }

    pub fn describe(&self) -> String {
        self.parts.join(", ")
    }

    fn change(&mut self, part: String, change: impl FnOnce(Message) -> Message) {
        self.parts.push(part);
        self.message = change(std::mem::take(&mut self.message));
    }

    fn add_object(&mut self, object: Object) {
        self.has_own_node |= matches!(object, Object::Binder(..) | Object::WeakBinder(..));
        self.has_files |= is_files(object);
        self.change(briefly(object), |message| message.object(object));
    }

    fn add_buffer(&mut self, contents: &[u8], parent: Option<Parent>) {
        let part = format!("Buffer({} B, {parent:?})", contents.len());
        self.change(part, |message| message.buffer(contents, parent));
    }

    fn add_part(&mut self, world: &World, process: usize, choices: &mut Choices) {
        let (mut node, flags) = node(world, process, choices.one_of(&[0, 1, 1, 1, 2, 2, 3]));
        node.cookie += u64::from(choices.percent(2));
        let handle = handle(world, process, choices);
        let has_handles = !world.states[process].handles.is_empty();
        let [first, second] = world.fds();
        let fd = choices.weighted(&[(48, first), (48, second), (4, UNUSED_NUMBER as i32)]);
        match choices.below(100) {
            0..40 => self.add_object(Object::Binder(node, flags)),
            40..48 => self.add_object(Object::WeakBinder(node, flags)),
            48..66 if !has_handles => self.add_object(Object::Binder(node, flags)),
            48..60 => self.add_object(Object::Handle(handle)),
            60..66 => self.add_object(Object::WeakHandle(handle)),
            66..73 => self.add_object(Object::Fd(fd)),
            73..85 => self.add_tree([first, fd], choices),
            _ => {
                let bytes = filler(choices.one_of(&[1, 4, 6, 8, 20, 64, 300]), choices);
                self.change(format!("{} B", bytes.len()), |message| message.bytes(&bytes));
            }
        }
    }

    /// A buffer of four 8-byte slots, to which child buffers and fd arrays refer, mostly in order.
    fn add_tree(&mut self, fds: [i32; 2], choices: &mut Choices) {
        // The C driver takes offset 0 to mean that there is no parent.
        if self.message.data.is_empty() {
            self.change("4 B".into(), |message| message.bytes(&[0; 4]));
        }
        let root = self.message.offsets.len() as u64;
        self.add_buffer([fds; 4].as_bytes(), None);
        let mut slot = 0;
        for _ in 0..choices.below(4) {
            slot += choices.weighted(&[(70, 0), (30, 1)]);
            let index = choices.weighted(&[(90, root), (5, root + 1), (5, root.saturating_sub(1))]);
            let parent = Parent { index, offset: 8 * slot };
            if choices.percent(50) {
                self.add_buffer(&filler(choices.one_of(&[0, 5, 8, 16]), choices), Some(parent));
            } else {
                self.add_object(Object::FdArray { count: choices.below(3) as u64, parent });
            }
            slot += choices.weighted(&[(92, 1), (8, 0)]);
        }
    }

    fn damage(&mut self, choices: &mut Choices) {
        let (name, inflict) = choices.one_of(&FAULTS);
        inflict(&mut self.message);
        self.parts.push(format!("with {name}"));
    }
}

type Fault = (&'static str, fn(&mut Message));

/// None may turn an object into plain data: it could hold an address of the sender's.
const FAULTS: [Fault; 13] = [
    ("the last offset repeated", |it| it.offsets.extend(it.offsets.last().copied())),
    ("an offset at the end", |it| it.offsets.push(it.data.len() as u64)),
    ("an offset past the end", |it| it.offsets.push(it.data.len() as u64 + 8)),
    ("the last offset misaligned", |it| {
        it.offsets.iter_mut().rev().take(1).for_each(|at| *at += 2)
    }),
    ("the last type unknown", |it| {
        it.offsets.last().iter().for_each(|&&at| it.data[at as usize] ^= 1)
    }),
    ("the last object cut", |it| it.data_size = it.offsets.last().map(|at| at + 20)),
    ("half an offset", |it| it.offsets_size = Some(8 * it.offsets.len() as u64 + 4)),
    ("a bad data address", |it| it.data_address = Some(UNMAPPED_ADDRESS)),
    ("a bad offsets address", |it| it.offsets_address = Some(UNMAPPED_ADDRESS)),
    ("no buffer space", |it| it.buffers_size = Some(0)),
    ("misaligned buffer space", |it| it.buffers_size = Some(it.buffers_size.unwrap_or(0) + 4)),
    ("more data than the mapping", |it| it.data_size = Some(MAPPING_SIZE as u64 + 1)),
    ("a size that wraps", |it| it.data_size = Some(u64::MAX)),
];
