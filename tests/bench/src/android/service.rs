// SPDX-License-Identifier: GPL-2.0

//! A process like one of Android's services. It is the context manager too.

use super::{app::MAX_THREADS, NODE_FLAGS};
use crate::ipc::{Event, Ipc, Parcel};
use crate::server::{arguments, pipe};
use crate::{meter, sched};
use binder_client::{abi::*, os, Child, Command, Device, Message, Port};
use std::fs::File;
use std::io::{Read, Write};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{ffi::CStr, ptr, thread, time::Duration};

const NODES: u32 = 200;

/// Two values of [`Counters::handler_cpu`] that are no CPU.
const CPU_NOT_WANTED: u32 = u32::MAX;
const CPU_WANTED: u32 = u32::MAX - 1;

/// What a call asks for.
pub mod code {
    pub const PING: u32 = 1;
    /// Fails unless the caller's security context comes with it.
    pub const CHECK_SECCTX: u32 = 2;
    /// Replies with all the nodes.
    pub const GET_NODES: u32 = 3;
    /// Keeps the callback with which the payload starts, and reports once it has died.
    pub const REGISTER: u32 = 4;
    /// Calls the callback with which the payload starts, and then replies.
    pub const CALL_BACK: u32 = 5;
    /// The oneway calls. The last one is reported.
    pub const ONEWAY: u32 = 6;
    pub const COUNTED_ONEWAY: u32 = 7;
    pub const LAST_ONEWAY: u32 = 8;
    /// Closes the fd with which the payload starts.
    pub const CLOSE_FD: u32 = 9;
    /// Works for the microseconds with which the payload starts, and then replies.
    pub const WORK: u32 = 10;
    /// Replies, and then works for the microseconds with which the payload starts.
    pub const WORK_AFTER_REPLY: u32 = 11;
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// 16 loopers.
    Pool,
    /// 4 loopers.
    SmallPool,
    /// A pool whose nodes ask for the caller's security context.
    SecctxPool,
    /// One thread that waits in `epoll_wait`, like servicemanager.
    Polling,
}

impl Kind {
    /// The loopers besides the process's first thread.
    fn max_threads(self) -> u32 {
        match self {
            Self::Pool | Self::SecctxPool => MAX_THREADS,
            Self::SmallPool => 3,
            Self::Polling => 0,
        }
    }
}

/// What the service tells its parent through shared memory.
struct Counters {
    oneways_handled: AtomicU32,
    /// The handler of a synchronous call replaces [`CPU_WANTED`] with its CPU.
    handler_cpu: AtomicU32,
}

pub struct Service {
    process: Child,
    reports: File,
    counters: &'static Counters,
}

fn shared_counters() -> &'static Counters {
    let (protection, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: The mapping is new, zeroed, checked, and never unmapped.
    unsafe {
        let address = libc::mmap(ptr::null_mut(), size_of::<Counters>(), protection, flags, -1, 0);
        os::check(address as isize).expect("mmap");
        &*address.cast()
    }
}

impl Service {
    pub fn start(kind: Kind) -> Self {
        Self::start_at(super::DEVICE, kind)
    }

    /// Returns once all the service's threads wait for work.
    pub fn start_at(device: &CStr, kind: Kind) -> Self {
        let [reports, report] = pipe();
        let counters = shared_counters();
        counters.handler_cpu.store(CPU_NOT_WANTED, Relaxed);
        let process = Child::fork(|| {
            let binder = super::open_at(device, kind.max_threads());
            // The driver may still be releasing the last manager.
            os::wait_until(|| binder.set_context_manager().is_ok());
            let shared = Shared { kind, device: *binder, report, counters };
            match kind {
                Kind::Polling => Looper::new(&shared).poll(),
                _ => run_pool(&shared),
            }
        });
        meter::settle();
        Self { process, reports, counters }
    }

    pub fn pid(&self) -> i32 {
        self.process.pid()
    }

    pub fn await_report(&self) {
        (&self.reports).read_exact(&mut [0]).expect("the service died");
    }

    /// Counts each `COUNTED_ONEWAY`.
    pub fn oneways_handled(&self) -> u32 {
        self.counters.oneways_handled.load(Relaxed)
    }

    /// Runs `operation`, and returns the CPU that handled its synchronous call, if it made one.
    pub fn cpu_of_handler(&self, operation: impl FnOnce()) -> Option<u32> {
        self.counters.handler_cpu.store(CPU_WANTED, Relaxed);
        operation();
        let cpu = self.counters.handler_cpu.swap(CPU_NOT_WANTED, Relaxed);
        (cpu != CPU_WANTED).then_some(cpu)
    }
}

/// What the service's threads share.
struct Shared {
    kind: Kind,
    device: Device,
    report: File,
    counters: &'static Counters,
}

/// The threads go idle in order. Drivers choose the last, so the first never handles a lone call.
fn run_pool(shared: &Shared) {
    thread::scope(|scope| {
        for number in 1..=shared.kind.max_threads() {
            scope.spawn(move || {
                thread::sleep(Duration::from_millis(10) * number);
                Looper::new(shared).join_pool()
            });
        }
        Looper::new(shared).join_pool()
    })
}

fn first_handle(call: &TransactionData) -> u32 {
    arguments::<FlatObject>(call).value as u32
}

fn work_asked_for(call: &TransactionData) -> Duration {
    Duration::from_micros(arguments::<u32>(call).into())
}

struct Looper<'a> {
    shared: &'a Shared,
    ipc: Ipc,
    reply: Parcel,
    call_back: Parcel,
}

impl<'a> Looper<'a> {
    fn new(shared: &'a Shared) -> Self {
        let mut ipc = Ipc::new(shared.device);
        ipc.queue(Command::EnterLooper);
        let call_back = super::parcel(0, super::call(code::PING));
        Self { shared, ipc, reply: super::reply(), call_back }
    }

    fn join_pool(mut self) {
        loop {
            self.execute_one();
        }
    }

    /// libbinder's `setupPolling`, and `handlePolledCommands` for each event.
    fn poll(mut self) {
        self.ipc.flush();
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
        // SAFETY: Takes no pointer.
        let epoll = os::check(unsafe { libc::epoll_create1(0) }).expect("epoll_create1");
        let fd = self.shared.device.0;
        // SAFETY: `event` outlives the call.
        os::check(unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, fd, &mut event) }).unwrap();
        loop {
            // SAFETY: There is room for one event.
            os::check(unsafe { libc::epoll_wait(epoll, &mut event, 1, -1) }).expect("epoll_wait");
            self.execute_one();
            while self.ipc.has_unread() {
                self.execute_one();
            }
            self.ipc.flush_if_needed();
        }
    }

    /// A death notification's cookie is the handle.
    #[inline(always)]
    fn execute_one(&mut self) {
        match self.ipc.next_event() {
            Event::Call(call) => self.handle(&call),
            Event::Death(cookie) => {
                self.ipc.queue(Command::ClearDeath(cookie as u32, cookie));
                self.ipc.flush_if_needed();
                self.ipc.queue(Command::Release(cookie as u32));
                self.ipc.queue(Command::DeadBinderDone(cookie));
            }
            Event::DeathCleared(cookie) => {
                self.ipc.queue(Command::DecRefs(cookie as u32));
                self.report();
            }
            Event::Handled => {}
            Event::Reply(_) | Event::Complete => panic!("an answer to nothing"),
        }
    }

    fn report(&self) {
        (&self.shared.report).write_all(&[0]).unwrap();
    }

    #[inline(always)]
    fn handle(&mut self, call: &TransactionData) {
        let counters = self.shared.counters;
        match call.code {
            code::PING | code::ONEWAY => {}
            code::CHECK_SECCTX => assert!(self.ipc.has_seen_secctx, "no security context came"),
            code::GET_NODES => return self.hand_out_nodes(call),
            code::REGISTER => self.link_to_death(first_handle(call)),
            code::CALL_BACK => {
                self.call_back.address_to(first_handle(call));
                self.ipc.call(&self.call_back);
            }
            code::COUNTED_ONEWAY => drop(counters.oneways_handled.fetch_add(1, Relaxed)),
            code::LAST_ONEWAY => self.report(),
            code::CLOSE_FD => {
                Device(arguments::<FlatObject>(call).value as i32).close().expect("close")
            }
            code::WORK => sched::work_for(work_asked_for(call)),
            code::WORK_AFTER_REPLY => return self.reply_and_work(call),
            unknown => panic!("unknown code {unknown}"),
        }
        self.ipc.queue(Command::FreeBuffer(call.buffer));
        if call.flags & TF_ONE_WAY == 0 {
            if counters.handler_cpu.load(Relaxed) == CPU_WANTED {
                counters.handler_cpu.store(sched::current_cpu(), Relaxed);
            }
            self.ipc.reply(&self.reply);
        }
    }

    fn reply_and_work(&mut self, call: &TransactionData) {
        let work = work_asked_for(call);
        self.ipc.queue(Command::FreeBuffer(call.buffer));
        self.ipc.reply(&self.reply);
        sched::work_for(work);
    }

    fn hand_out_nodes(&mut self, call: &TransactionData) {
        let secctx = if self.shared.kind == Kind::SecctxPool { NODE_SECURITY_CTX } else { 0 };
        let nodes = super::with_nodes(Message::new(), NODES, NODE_FLAGS | secctx);
        self.ipc.queue(Command::FreeBuffer(call.buffer));
        self.ipc.reply(&Parcel::new(0, nodes));
    }

    fn link_to_death(&mut self, handle: u32) {
        self.ipc.queue(Command::IncRefs(handle));
        self.ipc.queue(Command::Acquire(handle));
        self.ipc.queue(Command::RequestDeath(handle, handle.into()));
        self.ipc.flush_if_needed();
    }
}
