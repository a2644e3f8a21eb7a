// SPDX-License-Identifier: GPL-2.0

//! Looper states and the pool, against the history of each thread.

use super::{in_every_order, Model};
use crate::thread::looper::{Looper, Pool};

const MAX_THREADS: u32 = 2;

#[derive(Clone, Copy, Debug)]
enum Event {
    /// A looper reads, and no thread is idle.
    RunShort,
    /// The other events happen to the next of the three threads from now on.
    NextThread,
    Register,
    Enter,
    Exit,
    Poll,
    TimeOut,
}

#[derive(Clone, Copy, Default)]
struct History {
    registered: bool,
    entered: bool,
    exited: bool,
    polled: bool,
    registered_unasked: bool,
    holds_a_place: bool,
}

#[derive(Clone)]
struct Process {
    pool: Pool,
    threads: [(Looper, History); 3],
    is_asked: bool,
    started: u32,
}

impl Default for Process {
    fn default() -> Self {
        let pool = Pool { max: MAX_THREADS, ..Pool::default() };
        Self { pool, threads: Default::default(), is_asked: false, started: 0 }
    }
}

impl Model for Process {
    type Event = Event;
    const EVENTS: &'static [Event] = {
        use Event::*;
        &[RunShort, NextThread, Register, Enter, Exit, Poll, TimeOut]
    };

    fn happen(&mut self, event: Event) -> bool {
        let (looper, history) = &mut self.threads[0];
        match event {
            Event::RunShort => {
                let asks = !self.is_asked && self.started < MAX_THREADS;
                assert_eq!(self.pool.request(), asks);
                self.is_asked |= asks;
            }
            Event::NextThread => self.threads.rotate_left(1),
            Event::Register => {
                let counts = self.is_asked && !history.entered;
                assert_eq!(looper.register(&mut self.pool).is_ok(), counts);
                (history.registered, self.is_asked) = (true, self.is_asked && !counts);
                history.registered_unasked |= !counts;
                history.holds_a_place |= counts;
                self.started += u32::from(counts);
            }
            Event::Enter => {
                assert_eq!(looper.enter().is_ok(), !history.registered);
                history.entered = true;
            }
            Event::Exit => (_, history.exited) = (looper.exit(), true),
            Event::Poll => (_, history.polled) = (looper.start_polling(), true),
            Event::TimeOut if looper.may_finish() => {
                looper.finish(&mut self.pool);
                history.holds_a_place = false;
                self.started -= 1;
            }
            Event::TimeOut => return false,
        }
        true
    }

    fn conclude(self) {
        assert_eq!((self.pool.started, self.pool.requested), (self.started, self.is_asked));
        assert!(self.started + u32::from(self.is_asked) <= MAX_THREADS);
        for (looper, it) in self.threads {
            assert_eq!(looper.is_looper(), it.registered || it.entered);
            assert_eq!(looper.is_polling(), it.polled);
            assert_eq!(looper.may_finish(), it.holds_a_place && !it.entered);

            let is_invalid = it.registered_unasked || (it.registered && it.entered);
            let shown = [it.registered, it.entered, it.exited, is_invalid, false, it.polled];
            let bits = shown.iter().rfold(0, |bits, &bit| 2 * bits + u8::from(bit));
            assert_eq!([looper.bits(false), looper.bits(true)], [bits, bits | 0x10]);
        }
    }
}

#[test]
fn a_process_is_asked_for_one_thread_at_a_time_up_to_its_limit() {
    in_every_order::<Process>(6);
}
