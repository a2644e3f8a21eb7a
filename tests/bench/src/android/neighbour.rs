// SPDX-License-Identifier: GPL-2.0

//! How calls share one CPU with a task that is always busy, and has the same priority.

use super::app::{App, MAX_THREADS};
use super::service::{code, Kind, Service};
use super::{call, open, parcel};
use crate::meter;
use binder_client::Message;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{hint, thread};

/// Enough for a hundred of the scheduler's slices.
const STREAMED_CALLS: usize = 10_000;
const TIMED_CALLS: u32 = 1000;

/// Runs `work` beside a busy thread. Also returns that thread's share of the CPU.
fn beside_busy_task<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let busy = scope.spawn(|| {
            let total = meter::instructions(|| {
                while !is_over.load(Relaxed) {
                    hint::black_box(());
                }
            });
            meter::own_instructions() / total
        });
        let result = work();
        is_over.store(true, Relaxed);
        (result, busy.join().unwrap())
    })
}

/// The pauses differ, so that the operations begin at all points of a slice.
fn mean_after_pauses(mut operation: impl FnMut()) -> f64 {
    let timed = (0..TIMED_CALLS).map(|round| {
        thread::sleep(Duration::from_micros((20 + round * 37 % 200).into()));
        meter::instructions(&mut operation)
    });
    timed.sum::<f64>() / f64::from(TIMED_CALLS)
}

fn operate(service: &Service, mut app: App) {
    let handle = app.take_handles();
    let ping = parcel(handle, call(code::PING));
    let oneway = parcel(handle, Message::oneway().code(code::COUNTED_ONEWAY));
    meter::settle();

    let ((), share) = beside_busy_task(|| (0..STREAMED_CALLS).for_each(|_| app.call(&ping)));
    println!("neighbour/share {}", share * 100.0);

    let (latency, _) = beside_busy_task(|| mean_after_pauses(|| app.call(&ping)));
    println!("neighbour/call {latency}");

    let latency = mean_after_pauses(|| {
        let handled = service.oneways_handled();
        app.send_oneway(&oneway);
        while service.oneways_handled() == handled {}
    });
    println!("neighbour/oneway {latency}");
}

pub fn measure() {
    let service = Service::start(Kind::Pool);
    let binder = open(MAX_THREADS);
    thread::scope(|scope| scope.spawn(|| operate(&service, App::new(*binder))).join()).unwrap();
}
