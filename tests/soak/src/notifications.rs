// SPDX-License-Identifier: GPL-2.0

//! Checks what a process is told about its nodes and its handles.

use crate::shared::{count, status, Event};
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
pub struct Notifications {
    last_number: u64,
    /// What has been heard of each node that is not yet through all four.
    nodes: HashMap<u64, u8>,
    /// By cookie, until the clearing is confirmed: the worker's id, and whether its death was reported.
    deaths: HashMap<u64, (u64, bool)>,
    freezes: HashMap<u64, u64>,
}

impl Notifications {
    fn fresh_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number + 1
    }

    pub fn fresh_node(&mut self) -> Node {
        node(self.fresh_number())
    }

    /// Returns the cookie with which to request both notifications.
    pub fn watch(&mut self, id: u64) -> u64 {
        let cookie = self.fresh_number();
        self.deaths.insert(cookie, (id, false));
        self.freezes.insert(cookie, id);
        cookie
    }

    pub fn has_died(&self, cookie: u64) -> bool {
        self.deaths[&cookie].1
    }

    pub fn is_settled(&self) -> bool {
        let only_the_service = self.nodes.keys().all(|&ptr| ptr == SERVICE.ptr);
        only_the_service && self.deaths.is_empty() && self.freezes.is_empty()
    }

    fn record(&mut self, node: Node, command: u8, after: u8) {
        assert_eq!(node.cookie, !node.ptr, "a node has the wrong cookie");
        let heard = self.nodes.entry(node.ptr).or_default();
        assert_eq!(
            *heard & (command | after),
            after,
            "{node:x?} got {command:#b} after {heard:#b}"
        );
        *heard |= command;
        if *heard == FIRST_WEAK | FIRST_STRONG | LAST_STRONG | LAST_WEAK {
            self.nodes.remove(&node.ptr);
        }
    }

    /// Returns the acknowledgement, if the notification needs one. Anything but a notification is a fault.
    pub fn take(&mut self, notification: Return) -> Option<Command<'static>> {
        match notification {
            Return::FirstWeak(node) => {
                self.record(node, FIRST_WEAK, 0);
                return Some(Command::IncRefsDone(node));
            }
            Return::FirstStrong(node) => {
                self.record(node, FIRST_STRONG, FIRST_WEAK);
                return Some(Command::AcquireDone(node));
            }
            // Two threads may read these two, and get here in either order.
            Return::LastStrong(node) => self.record(node, LAST_STRONG, FIRST_STRONG),
            Return::LastWeak(node) => self.record(node, LAST_WEAK, FIRST_STRONG),
            Return::DeadBinder(cookie) => {
                let (id, reported) =
                    self.deaths.get_mut(&cookie).expect("an unasked death notification");
                assert!(status(*id).may_be_dead.get(), "a death notification came for the living");
                assert!(!std::mem::replace(reported, true), "a death was reported twice");
                count(Event::DeathNotification);
                return Some(Command::DeadBinderDone(cookie));
            }
            Return::FrozenBinder(cookie, is_frozen) => {
                let id = *self.freezes.get(&cookie).expect("an unasked freeze notification");
                assert!(
                    !is_frozen || status(id).ever_frozen.get(),
                    "a freeze notification was false"
                );
                count(Event::FreezeNotification);
                return Some(Command::FreezeDone(cookie));
            }
            Return::DeathCleared(cookie) => assert!(self.deaths.remove(&cookie).is_some()),
            Return::FreezeCleared(cookie) => assert!(self.freezes.remove(&cookie).is_some()),
            other => panic!("{other:?} came when nothing was waiting for it"),
        }
        None
    }
}
