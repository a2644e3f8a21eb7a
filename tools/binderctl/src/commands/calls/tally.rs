// SPDX-License-Identifier: GPL-2.0

//! Pairs the events of each call, and adds the calls up.
//!
//! A call is in the queue from its send to its receipt. It is in the handler from then until the
//! thread that read it replies, or for a oneway call until its buffer is freed. The event of a reply
//! does not name its call, so each thread's transaction stack is followed here.

use std::collections::HashMap;

use super::{
    event::{Event, What},
    histogram::Histogram,
};
use crate::logs::party::Pid;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    pub from: Pid,
    pub to: Pid,
    pub node: u64,
    pub code: u32,
    pub is_oneway: bool,
}

#[derive(Default)]
pub struct Figures {
    pub calls: u64,
    pub bytes: u64,
    pub failures: u64,
    /// These two are microseconds.
    pub queue: Histogram,
    pub handler: Histogram,
}

#[derive(Default)]
pub struct Tally {
    pub routes: HashMap<Route, Figures>,
    /// A send to a dead process, or to no handle, has no event but its failure.
    pub untraced_failures: u64,
    open: HashMap<u32, Open>,
    threads: HashMap<Pid, Thread>,
}

/// A transaction whose send has been seen.
#[derive(Clone, Copy)]
enum Open {
    /// The time is that of the send, and later that of the receipt.
    Call {
        route: Route,
        since_us: u64,
    },
    Reply,
}

#[derive(Default)]
struct Thread {
    stack: Vec<Frame>,
    /// The last oneway call that it has sent, and whether that has a buffer. One without has failed.
    oneway: Option<(u32, bool)>,
}

#[derive(Clone, Copy)]
enum Frame {
    Outgoing(Route),
    Incoming(u32),
}

impl Tally {
    /// After a loss, an event could be paired with the wrong call.
    pub fn forget_open_calls(&mut self) {
        self.open.clear();
        self.threads.clear();
    }

    pub fn add(&mut self, event: &Event<'_>) {
        let (now, thread) = (event.time_us, self.threads.entry(event.tid).or_default());
        match event.what {
            What::Call { id, to, node, code, is_oneway } => {
                let route = Route { from: event.pid, to, node, code, is_oneway };
                self.routes.entry(route).or_default().calls += 1;
                self.open.insert(id, Open::Call { route, since_us: now });
                thread.oneway = is_oneway.then_some((id, false));
                thread.stack.extend((!is_oneway).then_some(Frame::Outgoing(route)));
            }
            What::Allocated { id, bytes } => {
                thread.note_buffer(id, true);
                if let Some(Open::Call { route, .. }) = self.open.get(&id) {
                    self.routes.entry(*route).or_default().bytes += bytes;
                }
            }
            What::Received { id } => match self.open.get_mut(&id) {
                Some(Open::Call { route, since_us }) => {
                    self.routes.entry(*route).or_default().queue.add(now.saturating_sub(*since_us));
                    *since_us = now;
                    thread.stack.extend((!route.is_oneway).then_some(Frame::Incoming(id)));
                }
                Some(Open::Reply) => {
                    self.open.remove(&id);
                    thread.pop_outgoing();
                }
                None => {}
            },
            What::Reply { id } => {
                self.open.insert(id, Open::Reply);
                if let Some(call) = thread.pop_incoming() {
                    self.end(call, now);
                }
            }
            What::Freed { id } => {
                if matches!(self.open.get(&id), Some(Open::Call { route, .. }) if route.is_oneway) {
                    self.end(id, now);
                }
            }
            What::Discarded { id } => thread.note_buffer(id, false),
            What::Failed => {
                let refused = thread.oneway.take().filter(|&(_, has_buffer)| !has_buffer);
                let oneway = refused.and_then(|(id, _)| match self.open.remove(&id)? {
                    Open::Call { route, .. } => Some(route),
                    Open::Reply => None,
                });
                match oneway.or_else(|| thread.pop_outgoing()) {
                    Some(route) => self.routes.entry(route).or_default().failures += 1,
                    None => self.untraced_failures += 1,
                }
            }
        }
    }

    fn end(&mut self, id: u32, now: u64) {
        if let Some(Open::Call { route, since_us }) = self.open.remove(&id) {
            self.routes.entry(route).or_default().handler.add(now.saturating_sub(since_us));
        }
    }
}

impl Thread {
    fn note_buffer(&mut self, id: u32, has_buffer: bool) {
        if self.oneway.is_some_and(|(own, _)| own == id) {
            self.oneway = Some((id, has_buffer));
        }
    }

    fn pop_outgoing(&mut self) -> Option<Route> {
        let &Frame::Outgoing(route) = self.stack.last()? else { return None };
        self.stack.pop();
        Some(route)
    }

    fn pop_incoming(&mut self) -> Option<u32> {
        let &Frame::Incoming(id) = self.stack.last()? else { return None };
        self.stack.pop();
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each event is a thread, a time in microseconds, and what follows `binder_` in its line.
    fn tally(events: &[(Pid, u64, &str)]) -> Tally {
        let mut tally = Tally::default();
        for (tid, time, text) in events {
            let line = format!("a-{tid} ({tid}) [000] ..... 1.{time:06}: binder_{text}");
            tally.add(&Event::parse(&line).unwrap());
        }
        tally
    }

    fn send(id: u32, to: Pid, flags: u32) -> String {
        format!("transaction: transaction={id} dest_node={id} dest_proc={to} reply=0 flags=0x{flags} code=0x1")
    }

    fn figures(tally: &Tally, node: u64) -> (Option<u64>, Option<u64>, u64) {
        let (_, it) = tally.routes.iter().find(|(route, _)| route.node == node).unwrap();
        (it.queue.percentile(50), it.handler.percentile(50), it.failures)
    }

    #[test]
    fn a_reply_ends_the_call_on_top_of_its_threads_stack() {
        let tally = tally(&[
            (1, 0, &send(10, 2, 0)),
            (2, 5, "transaction_received: transaction=10"),
            (2, 10, &send(11, 1, 0)),
            (1, 12, "transaction_received: transaction=11"),
            (1, 42, "transaction: transaction=12 reply=1"),
            (2, 50, "transaction_received: transaction=12"),
            (2, 60, "transaction_buffer_release: transaction=10"),
            (2, 105, "transaction: transaction=13 reply=1"),
        ]);
        assert_eq!(
            [10, 11].map(|node| figures(&tally, node)),
            [(Some(5), Some(100), 0), (Some(2), Some(30), 0)]
        );
    }

    #[test]
    fn a_failure_goes_to_the_send_that_caused_it() {
        let tally = tally(&[
            (1, 0, &send(10, 2, 1)),
            (1, 1, "transaction_alloc_buf: transaction=10 data_size=8"),
            (1, 2, "return: cmd=0x7205 BR_DEAD_REPLY"),
            (1, 3, &send(11, 2, 1)),
            (1, 4, "return: cmd=0x7211 BR_FAILED_REPLY"),
            (1, 5, &send(12, 2, 1)),
            (1, 6, "transaction_alloc_buf: transaction=12 data_size=8"),
            (1, 7, "transaction_failed_buffer_release: transaction=12"),
            (1, 8, "return: cmd=0x7211 BR_FAILED_REPLY"),
            (2, 20, "transaction_received: transaction=10"),
            (2, 90, "transaction_buffer_release: transaction=10"),
        ]);
        let expected = [(Some(20), Some(70), 0), (None, None, 1), (None, None, 1)];
        assert_eq!(
            ([10, 11, 12].map(|node| figures(&tally, node)), tally.untraced_failures),
            (expected, 1)
        );
    }
}
