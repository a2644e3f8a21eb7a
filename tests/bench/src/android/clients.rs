// SPDX-License-Identifier: GPL-2.0

//! Several apps that call one service.

use super::app::{App, MAX_THREADS};
use super::service::{code, Kind, Service};
use super::{call, open, operate_in_thread, parcel};
use crate::meter::Meter;
use crate::server::pipe;
use binder_client::Child;
use std::io::{Read, Write};
use std::thread;
use std::time::Instant;

/// Traces one app and then another, so that the profiler can tell which locks they share.
pub fn trace_two(count: usize) {
    let service = Service::start(Kind::Pool);
    for binder in &[open(MAX_THREADS), open(MAX_THREADS)] {
        operate_in_thread("pool", Meter::Trace(count), &service, **binder);
    }
}

/// Prints the calls per second, by the clock, of `apps` that make `calls` between them.
pub fn throughput(apps: usize, calls: usize) {
    let _service = Service::start(Kind::Pool);
    let ([mut reports, report], [start_signals, mut start_signal]) = (pipe(), pipe());
    let calls_each = calls / apps;
    let run_app = || {
        let binder = open(MAX_THREADS);
        let make_calls = || {
            let mut app = App::new(*binder);
            let ping = parcel(app.take_handles(), call(code::PING));
            // QEMU translates the code on its first run.
            (0..calls_each / 8).for_each(|_| app.call(&ping));
            (&report).write_all(&[0]).unwrap();
            (&start_signals).read_exact(&mut [0]).unwrap();
            (0..calls_each).for_each(|_| app.call(&ping));
            (&report).write_all(&[0]).unwrap();
            // Ending would take time from the others.
            loop {
                thread::park();
            }
        };
        thread::scope(|scope| scope.spawn(make_calls).join()).unwrap();
    };
    let _apps: Vec<Child> = (0..apps).map(|_| Child::fork(run_app)).collect();
    let mut await_all = || reports.read_exact(&mut vec![0; apps]).unwrap();
    await_all();
    let start = Instant::now();
    start_signal.write_all(&vec![0; apps]).unwrap();
    await_all();
    println!("one-server/{apps} {}", (calls_each * apps) as f64 / start.elapsed().as_secs_f64());
}
