// SPDX-License-Identifier: GPL-2.0

//! How long a call takes on two CPUs, in the cases where waking a thread on its waker's CPU could
//! do harm.

use super::app::{App, MAX_THREADS};
use super::service::{code, Kind, Service};
use super::{call, open, open_at, parcel, with_work, DEVICE};
use crate::{meter, sched};
use binder_client::Message;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

const BOTH_CPUS: &[usize] = &[0, 1];

const LONE_CALLS: u32 = 500;
const WORK_AFTER_REPLY: Duration = Duration::from_millis(2);

/// The sleep before each lone call is long enough for the last handler to have finished its work.
const SLEEP: Duration = Duration::from_millis(5);

const CALLS_OF_A_PAIR: usize = 1000;
const WORK_IN_A_PAIR: Duration = Duration::from_micros(100);

/// Times calls that each find the machine idle.
fn lone_calls(name: &str, message: Message, caller_cpus: &[usize], service_cpus: &[usize]) {
    sched::set_own_affinity(service_cpus);
    let _service = Service::start(Kind::Pool);
    sched::set_own_affinity(caller_cpus);
    let binder = open(MAX_THREADS);
    let mut app = App::new(*binder);
    let parcel = parcel(app.take_handles(), message);
    app.call(&parcel);
    let times = meter::times_after_sleeps(LONE_CALLS, SLEEP, || app.call(&parcel));
    meter::print_distribution(&format!("placement/{name}"), times);
    sched::set_own_affinity(BOTH_CPUS);
}

/// Times two callers that each keep a service of their own busy. If both pairs end up on one CPU,
/// the mean doubles.
fn pairs() {
    let devices = [DEVICE, c"/dev/hwbinder"];
    let _services = devices.map(|device| Service::start_at(device, Kind::Pool));
    let start = Barrier::new(devices.len());
    let make_calls = |device| {
        let binder = open_at(device, MAX_THREADS);
        let mut app = App::new(*binder);
        let parcel = parcel(app.take_handles(), with_work(code::WORK, WORK_IN_A_PAIR));
        app.call(&parcel);
        start.wait();
        let times = (0..CALLS_OF_A_PAIR).map(|_| meter::instructions(|| app.call(&parcel)));
        times.collect::<Vec<f64>>()
    };
    let times = thread::scope(|scope| {
        let callers = devices.map(|device| scope.spawn(move || make_calls(device)));
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    });
    meter::print_distribution("placement/pairs", times);
}

pub fn measure() {
    let works_on = || with_work(code::WORK_AFTER_REPLY, WORK_AFTER_REPLY);
    lone_calls("idle", call(code::PING), BOTH_CPUS, BOTH_CPUS);
    lone_calls("works-on", works_on(), BOTH_CPUS, BOTH_CPUS);
    lone_calls("works-on-pinned", works_on(), &[0], BOTH_CPUS);
    lone_calls("apart", call(code::PING), &[0], &[1]);
    pairs();
}
