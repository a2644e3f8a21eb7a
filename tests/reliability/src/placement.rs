// SPDX-License-Identifier: GPL-2.0

//! On which CPU a call is handled. `docs/protocol.md` has the rules.
//!
//! These cases need `ICOUNT=2`: two CPUs that share a cache and a clock, and that the host's load does
//! not slow down. The scheduler moves a thread now and then by itself, so they count most of many calls.

use conformance::support::{logs::Parameter, priority::Priority, traffic, *};
use std::time::{Duration, Instant};
use std::{hint, thread};

const CALLS: usize = 200;
const MOST: usize = CALLS * 95 / 100;
const FEW: usize = CALLS / 4;

/// After this, every handler is back in its read.
const PAUSE: Duration = Duration::from_millis(3);

/// The codes of the calls say how many microseconds the handler works on after its reply.
const PROMPT: u32 = 0;
const WORKS_ON: u32 = 1000;

fn current_cpu() -> u8 {
    // SAFETY: Takes no pointer.
    check(unsafe { libc::sched_getcpu() }).unwrap() as u8
}

/// The pause lets QEMU run the other CPU.
fn work_for(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {
        hint::spin_loop();
    }
}

/// Replies to each call with the CPU on which it was read.
fn serve(device: Device) {
    loop {
        let call = traffic::next_call(device);
        let reply = Message::new().bytes(&[current_cpu()]);
        traffic::step(&device, &[FreeBuffer(call.buffer), Answer(&reply)]);
        work_for(Duration::from_micros(call.code.into()));
    }
}

struct Setup {
    client: Process,
    _server: Process,
}

impl Setup {
    /// Starts a pool of libbinder's size, and waits until its first calls no longer count.
    fn new() -> Self {
        let (server, client) = pair();
        block(&server);
        block(&client);
        (0..16).for_each(|_| drop(looper(&server).start(serve)));
        let setup = Self { client, _server: server };
        setup.calls_that_stay(PROMPT, PAUSE);
        setup
    }

    /// Makes calls with a pause before each. Returns how many are handled and return on their CPU.
    fn calls_that_stay(&self, code: u32, pause: Duration) -> usize {
        let stayed = self.client.run(move |device| {
            let stays = |_: &usize| {
                thread::sleep(pause);
                let sent_on = current_cpu();
                let handled_on = traffic::call(device, 0, &Message::new().code(code)).unwrap();
                handled_on == [sent_on] && current_cpu() == sent_on
            };
            (0..CALLS).filter(stays).count()
        });
        println!("{stayed} of {CALLS} calls stay on their CPU");
        stayed
    }

    /// Returns whether most calls stay. The kernel's own work can hold a handler up, which the driver
    /// rightly takes for working on, so this tries three times.
    fn prompt_calls_stay(&self, pause: Duration) -> bool {
        (0..3).any(|_| self.calls_that_stay(PROMPT, pause) >= MOST)
    }
}

tests!(
    fn a_call_and_its_reply_stay_on_the_callers_cpu() {
        assert!(Setup::new().prompt_calls_stay(PAUSE));
    }

    fn the_parameter_leaves_the_cpu_to_the_scheduler() {
        Parameter::named("wake_on_current_cpu").set(0);
        assert!(Setup::new().calls_that_stay(PROMPT, PAUSE) <= FEW);
    }

    fn a_stream_of_urgent_calls_stays_although_it_preempts_its_handlers() {
        let setup = Setup::new();
        Priority::Normal(-10).give_to(setup.client.tid());
        assert!(setup.prompt_calls_stay(Duration::ZERO));
    }

    fn calls_are_not_placed_while_the_handlers_work_on() {
        let setup = Setup::new();
        assert!(setup.calls_that_stay(WORKS_ON, PAUSE) <= FEW);
        // Placement is back only after 64 prompt replies.
        assert!(setup.calls_that_stay(PROMPT, PAUSE) < MOST);
        assert!(setup.prompt_calls_stay(PAUSE));
    }

    fn a_call_leaves_a_cpu_on_which_another_task_is_runnable() {
        let (setup, busy) = (Setup::new(), process());
        [setup.client.tid(), busy.tid()].into_iter().for_each(pin_to_first_cpu);
        drop(busy.start(|_| work_for(Duration::MAX)));
        assert!(setup.calls_that_stay(PROMPT, PAUSE) <= FEW);
    }
);
