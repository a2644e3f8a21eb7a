// SPDX-License-Identifier: GPL-2.0

//! What userspace knows. Times are those of [`machine::now`].

use super::{Parcel, Process};
use binder_client::abi::Node;
use binder_kernel::machine;
use std::{
    cell::{Cell, RefCell},
    fmt,
    rc::Rc,
};

/// The clock passes this only when it jumps.
pub const CALL_TIMEOUT: u64 = machine::CLOCK_JUMP / 2;

pub fn add(count: &Cell<i32>, more: i32) -> i32 {
    count.set(count.get() + more);
    count.get()
}

/// Something that begins and ends, perhaps several times at once.
#[derive(Default)]
pub struct Interval {
    under_way: Cell<i32>,
    ended_at: Cell<u64>,
}

impl Interval {
    pub fn begin(&self) {
        add(&self.under_way, 1);
    }

    pub fn end(&self) {
        add(&self.under_way, -1);
        self.ended_at.set(machine::now());
    }

    pub fn is_on(&self) -> bool {
        self.under_way.get() != 0
    }

    pub fn was_on_since(&self, time: u64) -> bool {
        self.is_on() || self.ended_at.get() > time
    }
}

pub struct Object {
    pub id: usize,
    pub owner: Rc<Process>,
    /// The flags of its node.
    pub flags: u32,
    /// Commands to take a reference, less those to drop one: weak, then strong.
    pub told: [Cell<i32>; 2],
    /// Handles that live processes have counted: of any strength, then strong.
    pub held: [Cell<i32>; 2],
    /// While its owner sends it, it lives without any command from the driver.
    pub sending: Interval,
    /// Oneway calls that may yet be delivered, in the order in which their sends began.
    pub async_todo: RefCell<Vec<u32>>,
    /// The buffer of a oneway call to it is not freed yet.
    pub is_in_oneway: Cell<bool>,
}

impl Object {
    pub fn node(&self) -> Node {
        Node { ptr: self.id as u64 + 1, cookie: self.id as u64 + 1000 }
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}'s node {}", self.owner.name, self.node().ptr)
    }
}

/// A process's one count on a handle.
pub struct Handle {
    pub number: u32,
    pub object: Rc<Object>,
    pub is_strong: bool,
    /// False while the count is being taken or given back.
    pub is_held: Cell<bool>,
    /// Threads that rely on its staying.
    pub users: Cell<i32>,
    /// By [`Watched`].
    pub watches: [RefCell<Option<Rc<Watch>>>; 2],
}

impl Handle {
    pub fn new(number: u32, object: &Rc<Object>, is_strong: bool) -> Rc<Self> {
        let (is_held, users, watches) = Default::default();
        Rc::new(Self { number, object: object.clone(), is_strong, is_held, users, watches })
    }

    pub fn set_held(&self, is_held: bool) {
        if self.is_held.replace(is_held) != is_held {
            for count in &self.object.held[..=self.is_strong.into()] {
                add(count, if is_held { 1 } else { -1 });
            }
        }
    }

    pub fn watch(&self, watched: Watched) -> Option<Rc<Watch>> {
        self.watches[watched as usize].borrow().clone()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Watched {
    Death,
    Freeze,
}

/// A request for a notification.
pub struct Watch {
    pub cookie: u64,
    pub watched: Watched,
    pub watcher: Rc<Process>,
    pub object: Rc<Object>,
    /// The request has been run.
    pub is_armed: Cell<bool>,
    /// The last notification: true for a death, or whether the owner is frozen.
    pub last_read: Cell<Option<bool>>,
    pub is_unacknowledged: Cell<bool>,
    pub is_cleared: Cell<bool>,
    pub is_confirmed: Cell<bool>,
    /// Its handle went, or a thread that had it to read, so the driver owes nothing more.
    pub is_void: Cell<bool>,
    /// It is acknowledged only when the race starts.
    pub is_slow: Cell<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Call,
    Oneway,
    /// To the call with this number.
    Reply(u32),
}

/// Its number travels as the transaction's code.
pub struct Message {
    pub number: u32,
    pub kind: Kind,
    pub parcel: Parcel,
    pub sender: Rc<Process>,
    /// Of a call or a oneway call.
    pub target: Option<Rc<Handle>>,
    pub sent_at: u64,
    /// How many allocations had failed by then.
    pub failures_before: u64,
    /// When its sender read the completion.
    pub completed_at: Cell<Option<u64>>,
    /// When its caller read that it had failed, after it was accepted.
    pub failed_at: Cell<Option<u64>>,
    pub is_refused: Cell<bool>,
    pub is_delivered: Cell<bool>,
}

impl Message {
    pub fn is_late(&self) -> bool {
        self.parcel.has_timeout && machine::now() >= self.sent_at + CALL_TIMEOUT
    }

    pub fn met_no_memory(&self) -> bool {
        machine::failed_allocations() != self.failures_before
    }

    /// Files need memory and a mapping when they are delivered.
    pub fn may_be_lost(&self, receiver: &Process) -> bool {
        self.parcel.has_file() && (self.met_no_memory() || receiver.is_unmapped.get())
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.kind, &self.target) {
            (Kind::Call, Some(target)) => write!(f, "call #{} to {}", self.number, target.object),
            (_, Some(target)) => write!(f, "oneway #{} to {}", self.number, target.object),
            (Kind::Reply(call), _) => write!(f, "reply #{} to #{call}", self.number),
            _ => Ok(()),
        }?;
        self.parcel.items.iter().try_for_each(|item| write!(f, ", with {item}"))
    }
}
