// SPDX-License-Identifier: GPL-2.0

//! How long a nice -10 call takes while nice 19 clients flood the pool, and busy nice 0 tasks leave
//! their handlers little of the CPUs.

use super::app::{App, MAX_THREADS};
use super::service::{code, Kind, Service};
use super::{call, open, parcel, with_work};
use crate::{meter, sched};
use binder_client::Child;
use std::time::Duration;

const BACKGROUND_CLIENTS: usize = 32;
const BACKGROUND_WORK: Duration = Duration::from_millis(1);
const BUSY_TASKS: usize = 2;

const URGENT_CALLS: u32 = 200;
const SLEEP: Duration = Duration::from_millis(20);

fn flood() {
    let binder = open(MAX_THREADS);
    let mut app = App::new(*binder);
    let parcel = parcel(app.take_handles(), with_work(code::WORK, BACKGROUND_WORK));
    sched::set_own_nice(19);
    loop {
        app.call(&parcel);
    }
}

fn keep_busy() {
    loop {
        sched::spin();
    }
}

fn start(count: usize, body: fn()) -> Vec<Child> {
    let children = (0..count).map(|_| Child::fork(body)).collect();
    meter::settle();
    children
}

pub fn measure() {
    let _service = Service::start(Kind::SmallPool);
    let mut clients = start(BACKGROUND_CLIENTS, flood);
    let _busy_tasks = start(BUSY_TASKS, keep_busy);

    let binder = open(MAX_THREADS);
    let mut app = App::new(*binder);
    sched::set_own_nice(-10);
    let ping = parcel(app.take_handles(), call(code::PING));
    let times = meter::times_after_sleeps(URGENT_CALLS, SLEEP, || app.call(&ping));
    assert!(clients.iter_mut().all(|client| client.try_wait().is_none()), "a client died");
    meter::print_distribution("urgent/call", times);
}
