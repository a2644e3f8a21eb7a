// SPDX-License-Identifier: GPL-2.0

//! A worker: a pool of threads that serve, and two that call.

use crate::ipc::{self, Ipc};
use crate::notifications::{Notifications, SERVICE};
use crate::parcel::{self, Header, Parcel};
use crate::shared::{count, shared, status, Event, WorkerStatus, CALLERS, WORKERS};
use crate::waiting::{wait_or_fail, wait_until};
use crate::{caller, hog, manager};
use binder_client::{abi::*, Binder, Command, Errno, Message, Object, Port, Return};
use fastrand::Rng;
use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard, RwLock};
use std::{fs, thread, time::Instant};

pub struct Worker {
    pub id: u64,
    pub status: &'static WorkerStatus,
    binder: Binder,
    /// Held while reading a buffer.
    is_mapped: RwLock<bool>,
    notifications: Mutex<Notifications>,
    /// The last sequence number from each sending worker and thread.
    oneways: Mutex<HashMap<(u64, u32), u64>>,
}

impl Worker {
    pub fn slot(&self) -> usize {
        self.id as usize % WORKERS
    }

    pub fn notifications(&self) -> MutexGuard<Notifications> {
        self.notifications.lock().unwrap()
    }

    pub fn unmap(&self) {
        let mut is_mapped = self.is_mapped.write().unwrap();
        if std::mem::take(&mut *is_mapped) {
            self.binder.mapping.unmap().expect("munmap");
            self.status.unmapped.set(true);
        }
    }

    /// Once the mapping is gone, the thread keeps its buffer and waits to be killed.
    pub fn read_buffer<T>(&self, read: impl FnOnce() -> T) -> T {
        let is_mapped = self.is_mapped.read().unwrap();
        if *is_mapped {
            return read();
        }
        drop(is_mapped);
        loop {
            thread::park();
        }
    }
}

/// The other end of a call.
#[derive(Clone, Copy)]
pub struct Target {
    pub handle: u32,
    /// The manager is not a worker, and is never disturbed.
    pub status: Option<&'static WorkerStatus>,
    /// How many nanoseconds to wait for it, or 0 for no limit.
    pub timeout: u64,
}

pub const MANAGER: Target = Target { handle: manager::HANDLE, status: None, timeout: 0 };

pub struct Thread {
    pub worker: &'static Worker,
    pub ipc: Ipc,
    pub rng: Rng,
}

impl Thread {
    fn spawn<T: Send + 'static>(
        &mut self,
        body: impl FnOnce(Self) -> T + Send + 'static,
    ) -> thread::JoinHandle<T> {
        let thread =
            Self { worker: self.worker, ipc: Ipc::new(self.ipc.device), rng: self.rng.fork() };
        thread::Builder::new().stack_size(256 << 10).spawn(|| body(thread)).expect("a thread")
    }

    /// Now and then, the first looper leaves the pool to a successor.
    fn serve(mut self, join: Command<'static>) {
        self.ipc.queue(join);
        loop {
            let work = self.ipc.next();
            self.handle(work);
            let has_replied = matches!(work, Return::Transaction(it) if it.flags & TF_ONE_WAY == 0);
            let may_leave =
                matches!(join, Command::EnterLooper) && has_replied && self.ipc.is_idle();
            if may_leave && self.rng.u8(..30) == 0 {
                self.spawn(move |successor| successor.serve(join));
                self.ipc.queue(Command::ExitLooper);
                self.ipc.flush();
                self.ipc.device.thread_exit().expect("BINDER_THREAD_EXIT");
                return count(Event::ThreadExit);
            }
        }
    }

    fn handle(&mut self, work: Return) {
        match work {
            Return::SpawnLooper => drop(self.spawn(|new| new.serve(Command::RegisterLooper))),
            Return::Transaction(call) => self.answer(&call),
            notification => {
                if let Some(acknowledgement) = self.worker.notifications().take(notification) {
                    self.ipc.queue(acknowledgement);
                }
            }
        }
    }

    fn answer(&mut self, call: &TransactionData) {
        assert_eq!(call.cookie, !call.target, "a call came with the wrong cookie");
        if call.code == hog::CODE {
            return self.answer_the_hog(call);
        }
        let (header, handle) = self.worker.read_buffer(|| parcel::open(self.ipc.device, call));
        let sender = status(header.sender);
        if call.flags & TF_ONE_WAY != 0 {
            let last = self
                .worker
                .oneways
                .lock()
                .unwrap()
                .insert((header.sender, call.code), header.sequence);
            assert_eq!(header.sequence, last.unwrap_or(0) + 1, "a oneway call is out of order");
            self.worker.status.oneways_received.increment();
            count(Event::Oneway);
            return self.ipc.queue(Command::FreeBuffer(call.buffer));
        }
        let is_gone = call.sender_pid == 0 && sender.may_be_dead.get();
        assert!(
            is_gone || call.sender_pid == sender.pid.load(SeqCst),
            "the wrong sender: {call:?}"
        );
        if let Some(handle) = handle {
            count(Event::Binder);
            let target = Target { handle, status: Some(sender), timeout: header.timeout };
            if self.call_worker(target, header.nesting - 1) {
                count(Event::Nested);
            }
        }
        let reply = Parcel::new(Header { sender: self.worker.id, ..header }, &mut self.rng);
        self.ipc.queue(Command::FreeBuffer(call.buffer));
        self.ipc.queue(Command::Answer(&reply.message));
        assert_eq!(self.await_outcome(), Return::Complete, "after a reply");
    }

    fn answer_the_hog(&mut self, call: &TransactionData) {
        self.ipc.queue(Command::FreeBuffer(call.buffer));
        if call.flags & TF_ONE_WAY == 0 {
            let nodes =
                [(); hog::LARGE_REPLY_NODES].map(|()| self.worker.notifications().fresh_node());
            let reply = Message::new().bytes(&vec![1; hog::LARGE_REPLY_BYTES]);
            let reply =
                nodes.iter().fold(reply, |reply, &node| reply.object(Object::Binder(node, 0)));
            self.ipc.queue(Command::Answer(&reply));
            assert_eq!(self.await_outcome(), Return::Complete, "after a large reply");
        }
    }

    /// Handles other work until the driver says something about what this thread sent.
    fn await_outcome(&mut self) -> Return {
        use Return::*;
        loop {
            match self.ipc.next() {
                outcome @ (Complete | PendingFrozen | Reply(_)) => return outcome,
                failure @ (DeadReply | FailedReply | FrozenReply) => return failure,
                work => self.handle(work),
            }
        }
    }

    /// Panics unless the failure has a cause.
    fn check_cause(&mut self, target: Target, sent_at: Instant, failure: Return) {
        let errno = self.ipc.last_errno();
        let may_be_dead = self.worker.status.may_be_dead.get()
            || target.status.is_some_and(|it| it.may_be_dead.get());
        let is_late = (1..=sent_at.elapsed().as_nanos()).contains(&target.timeout.into());
        count(match failure {
            Return::DeadReply if may_be_dead => Event::DeadTarget,
            Return::FrozenReply if target.status.is_some_and(|it| it.ever_frozen.get()) => {
                Event::FrozenTarget
            }
            Return::FailedReply if errno == Errno(libc::ENOSPC) => Event::NoSpace,
            Return::FailedReply if errno == Errno(libc::ETIMEDOUT) && is_late => Event::TimedOut,
            // Unmapping has dropped the file of a reply that was waiting to be read.
            Return::FailedReply if errno == Errno(0) && self.worker.status.must_unmap.get() => {
                Event::DeadTarget
            }
            _ => panic!("a call ended in {failure:?}, {errno:?}"),
        });
    }

    /// Returns whether the driver accepted the call.
    pub fn send(&mut self, target: Target, message: &Message) -> bool {
        let sent_at = Instant::now();
        self.ipc.set_call_timeout(target.timeout);
        self.ipc.queue(Command::Call(target.handle, message));
        match self.await_outcome() {
            Return::Complete => return true,
            Return::PendingFrozen if message.flags & TF_ONE_WAY != 0 => return true,
            failure => self.check_cause(target, sent_at, failure),
        }
        false
    }

    /// Makes a synchronous call, and has `read` look at the reply if there is one.
    pub fn call<T>(
        &mut self,
        target: Target,
        message: &Message,
        read: impl FnOnce(&mut Ipc, &TransactionData) -> T,
    ) -> Option<T> {
        let sent_at = Instant::now();
        if !self.send(target, message) {
            return None;
        }
        let reply = match self.await_outcome() {
            Return::Reply(reply) => reply,
            failure => {
                self.check_cause(target, sent_at, failure);
                return None;
            }
        };
        let value = self.worker.read_buffer(|| read(&mut self.ipc, &reply));
        self.ipc.queue(Command::FreeBuffer(reply.buffer));
        count(Event::Reply);
        Some(value)
    }

    pub fn header(&mut self) -> Header {
        Header { nonce: self.rng.u64(..), sender: self.worker.id, ..Header::default() }
    }

    /// Sends a parcel, with a new node to call back if `nesting` is not 0. Returns whether it was
    /// answered.
    pub fn call_worker(&mut self, target: Target, nesting: u64) -> bool {
        let header = Header { nesting, timeout: target.timeout, ..self.header() };
        let mut parcel = Parcel::new(header, &mut self.rng);
        if nesting > 0 {
            let node = self.worker.notifications().fresh_node();
            parcel = parcel.with(|message| message.object(Object::Binder(node, NODE_ACCEPTS_FDS)));
        }
        let reply =
            self.call(target, &parcel.message, |ipc, reply| parcel::open(ipc.device, reply));
        reply
            .inspect(|(reply, _)| assert_eq!(reply.nonce, header.nonce, "another call's reply"))
            .is_some()
    }
}

fn open_fds() -> usize {
    fs::read_dir("/proc/self/fd").expect("/proc").count()
}

/// Waits for what is still on its way.
fn settle(worker: &Worker, first_fds: usize) {
    let status = worker.status;
    let owed = || {
        let oneways = status.oneways_accepted.get().saturating_sub(status.oneways_received.get());
        let (notifications, fds) = (worker.notifications(), open_fds() - first_fds);
        let is_owed = oneways != 0 || fds != 0 || !notifications.is_settled();
        is_owed.then(|| format!("{oneways} oneway calls, {fds} open fds, {notifications:x?}"))
    };
    wait_until(|| shared().settling.get());
    wait_or_fail(owed);
    status.settled.set(true);
}

pub fn run(id: u64, seed: u64) {
    status(id).pid.store(std::process::id() as i32, SeqCst);
    let worker: &Worker = Box::leak(Box::new(Worker {
        id,
        status: status(id),
        binder: ipc::open(),
        is_mapped: RwLock::new(true),
        notifications: Mutex::default(),
        oneways: Mutex::default(),
    }));
    let first_fds = open_fds();
    worker.binder.set_max_threads(2).expect("BINDER_SET_MAX_THREADS");
    let mut main = Thread { worker, ipc: Ipc::new(*worker.binder), rng: Rng::with_seed(seed) };
    main.spawn(|looper| looper.serve(Command::EnterLooper));

    let entry = manager::entry(id, Object::Binder(SERVICE, NODE_ACCEPTS_FDS));
    main.call(MANAGER, &entry.code(worker.slot() as u32), |_, _| {});
    main.ipc.flush();
    let callers: [_; CALLERS] =
        std::array::from_fn(|index| main.spawn(move |it| caller::run(it, index)));
    callers.into_iter().for_each(|caller| caller.join().unwrap());
    worker.status.has_stopped_calling.set(true);
    settle(worker, first_fds);
    loop {
        thread::park();
    }
}
