// SPDX-License-Identifier: GPL-2.0

//! A thread that finds other workers, calls them and lets them go, until the run stops.

use crate::ipc::IS_OURS;
use crate::parcel::{Header, Parcel};
use crate::shared::{count, shared, status, Event, WORKERS};
use crate::waiting::wait_until;
use crate::worker::{Target, Thread, MANAGER};
use crate::{manager, supervisor::set_nice};
use binder_client::{abi::TF_ONE_WAY, Command, Message, Port};
use std::collections::HashMap;

/// How many workers a caller knows at a time.
const PEERS: usize = 4;

/// The nice value of the calls that overtake others.
const URGENT: i32 = -5;

struct Peer {
    id: u64,
    handle: u32,
    /// A handle has one notification of each kind, so only the first caller asks for them.
    cookie: Option<u64>,
}

struct Caller {
    thread: Thread,
    index: usize,
    peers: [Option<Peer>; PEERS],
    /// How many oneway calls each worker has been sent.
    oneways: HashMap<u64, u64>,
}

impl Caller {
    /// Each place has its own share of the slots, so that no worker is in two.
    fn look_up(&mut self, place: usize) -> Option<Peer> {
        let slot = place + PEERS * self.thread.rng.usize(..WORKERS / PEERS);
        if slot == self.thread.worker.slot() {
            return None;
        }
        let request = Message::new().code(slot as u32);
        let (id, handle) = self.thread.call(MANAGER, &request, |ipc, reply| {
            manager::acquire_entry(ipc, &ipc.device.payload(reply))
        })??;
        let cookie = (self.index == 0).then(|| self.thread.worker.notifications().watch(id));
        if let Some(cookie) = cookie {
            self.thread.ipc.queue(Command::RequestDeath(handle, cookie));
            self.thread.ipc.queue(Command::RequestFreeze(handle, cookie));
        }
        Some(Peer { id, handle, cookie })
    }

    /// The notification of a death that has happened must come. Any other races with its clearing.
    fn release_peer(&mut self, Peer { id, handle, cookie }: Peer) {
        let Thread { ipc, worker, .. } = &mut self.thread;
        if let Some(cookie) = cookie {
            if status(id).gone.get() {
                ipc.flush();
                wait_until(|| worker.notifications().has_died(cookie));
            }
            ipc.queue(Command::ClearDeath(handle, cookie));
            ipc.queue(Command::ClearFreeze(handle, cookie));
        }
        manager::release(ipc, handle);
    }

    fn send_oneway(&mut self, id: u64, target: Target) -> bool {
        let sequence = self.oneways.get(&id).unwrap_or(&0) + 1;
        let header = Header { sequence, ..self.thread.header() };
        let parcel = Parcel::new(header, &mut self.thread.rng);
        let parcel = parcel.with(|message| message.flags(TF_ONE_WAY).code(self.index as u32));
        let is_accepted = self.thread.send(target, &parcel.message);
        if is_accepted {
            self.oneways.insert(id, sequence);
            status(id).oneways_accepted.increment();
        }
        is_accepted
    }

    fn step(&mut self) {
        let place = self.thread.rng.usize(..PEERS);
        let Some(peer) = self.peers[place].take().or_else(|| self.look_up(place)) else { return };
        let rng = &mut self.thread.rng;
        // From a microsecond to a second, so that a time-out can come at any stage of a call.
        let timeout = if *IS_OURS && rng.u8(..6) == 0 { 1000 << rng.u8(..20) } else { 0 };
        let target = Target { handle: peer.handle, status: Some(status(peer.id)), timeout };
        let nice = [URGENT, 0, 0, 0, 3][rng.usize(..5)];
        set_nice(nice);
        let (burst, nesting) = (rng.usize(1..6), rng.u64(1..4));
        let keeps_peer = match rng.u8(..100) {
            0..45 => self.thread.call_worker(target, 0),
            45..70 => self.thread.call_worker(target, nesting),
            70..92 => (0..burst).all(|_| self.send_oneway(peer.id, target)),
            _ => false,
        };
        if nice == URGENT {
            count(Event::Urgent);
        }
        // SAFETY: Takes no pointer.
        let left_at = unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) };
        assert!(
            left_at == nice || !*IS_OURS,
            "a call took its thread from nice {nice} to {left_at}"
        );
        match keeps_peer {
            true => self.peers[place] = Some(peer),
            false => self.release_peer(peer),
        }
    }
}

pub fn run(thread: Thread, index: usize) {
    let worker = thread.worker;
    let mut caller = Caller { thread, index, peers: Default::default(), oneways: HashMap::new() };
    while !shared().stopping.get() {
        if worker.status.must_unmap.get() {
            worker.unmap();
        }
        if worker.status.paused.get() {
            caller.thread.ipc.flush();
            wait_until(|| !worker.status.paused.get());
        }
        caller.step();
        worker.status.progress[index].increment();
    }
    std::mem::take(&mut caller.peers)
        .into_iter()
        .flatten()
        .for_each(|peer| caller.release_peer(peer));
    caller.thread.ipc.flush();
}
