// SPDX-License-Identifier: GPL-2.0

//! Checks what a process is told about its nodes and its handles.

use crate::board::{count, life, Event};
use binder_client::{abi::Node, Command, Return};
use std::collections::HashMap;

/// The node that a worker registers. Each of its other nodes is sent once, and then let go.
pub const SERVICE: Node = node(1);

pub const fn node(number: u64) -> Node {
    Node { ptr: number << 3, cookie: !(number << 3) }
}

const FIRST_WEAK: u8 = 1;
const FIRST_STRONG: u8 = 2;
const LAST_STRONG: u8 = 4;
const LAST_WEAK: u8 = 8;

#[derive(Debug, Default)]
pub struct Notices {
    last_number: u64,
    /// What has been heard of each node that is not yet through all four.
    nodes: HashMap<u64, u8>,
    /// By cookie, until the clearing is confirmed: the life, and whether its death was reported.
    deaths: HashMap<u64, (u64, bool)>,
    freezes: HashMap<u64, u64>,
}

impl Notices {
    fn fresh_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number + 1
    }

    pub fn fresh_node(&mut self) -> Node {
        node(self.fresh_number())
    }

    /// Returns the cookie with which to request both notices.
    pub fn watch(&mut self, life: u64) -> u64 {
        let cookie = self.fresh_number();
        self.deaths.insert(cookie, (life, false));
        self.freezes.insert(cookie, life);
        cookie
    }

    pub fn has_died(&self, cookie: u64) -> bool {
        self.deaths[&cookie].1
    }

    pub fn is_settled(&self) -> bool {
        let only_the_service = self.nodes.keys().all(|&ptr| ptr == SERVICE.ptr);
        only_the_service && self.deaths.is_empty() && self.freezes.is_empty()
    }

    fn hear(&mut self, node: Node, news: u8, after: u8) {
        assert_eq!(node.cookie, !node.ptr, "a node has the wrong cookie");
        let heard = self.nodes.entry(node.ptr).or_default();
        assert_eq!(*heard & (news | after), after, "{node:x?} got {news:#b} after {heard:#b}");
        *heard |= news;
        if *heard == FIRST_WEAK | FIRST_STRONG | LAST_STRONG | LAST_WEAK {
            self.nodes.remove(&node.ptr);
        }
    }

    /// Returns the acknowledgement, if the notice needs one. Anything but a notice is a fault.
    pub fn take(&mut self, notice: Return) -> Option<Command<'static>> {
        match notice {
            Return::FirstWeak(node) => {
                self.hear(node, FIRST_WEAK, 0);
                return Some(Command::IncRefsDone(node));
            }
            Return::FirstStrong(node) => {
                self.hear(node, FIRST_STRONG, FIRST_WEAK);
                return Some(Command::AcquireDone(node));
            }
            // Two threads may read these two, and get here in either order.
            Return::LastStrong(node) => self.hear(node, LAST_STRONG, FIRST_STRONG),
            Return::LastWeak(node) => self.hear(node, LAST_WEAK, FIRST_STRONG),
            Return::DeadBinder(cookie) => {
                let (id, reported) = self.deaths.get_mut(&cookie).expect("an unasked death notice");
                assert!(life(*id).doomed.get(), "a death notice came for the living");
                assert!(!std::mem::replace(reported, true), "a death was reported twice");
                count(Event::DeathNotice);
                return Some(Command::DeadBinderDone(cookie));
            }
            Return::FrozenBinder(cookie, is_frozen) => {
                let id = *self.freezes.get(&cookie).expect("an unasked freeze notice");
                assert!(!is_frozen || life(id).ever_frozen.get(), "a freeze notice was false");
                count(Event::FreezeNotice);
                return Some(Command::FreezeDone(cookie));
            }
            Return::DeathCleared(cookie) => assert!(self.deaths.remove(&cookie).is_some()),
            Return::FreezeCleared(cookie) => assert!(self.freezes.remove(&cookie).is_some()),
            other => panic!("{other:?} came when nothing was waiting for it"),
        }
        None
    }
}
