// SPDX-License-Identifier: GPL-2.0

//! A greedy process and its service, and steps that they take in bulk.

use conformance::support::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs, iter, ops::Range};

pub const LARGEST_MAPPING: usize = 4 << 20;

/// How many objects or commands go in one ioctl.
pub const BATCH: usize = 16_384;

/// A greedy process, the service that it calls through its handle 1, and their manager.
pub struct Setup {
    pub hog: Process,
    pub service: Process,
    manager: Process,
}

impl Setup {
    pub fn new() -> Self {
        Self::with_mappings_of(LARGEST_MAPPING)
    }

    pub fn with_mappings_of(size: usize) -> Self {
        // Lines about failed calls would use up the rate limit of the kernel log.
        let module = our_module().unwrap();
        fs::write(format!("/sys/module/{module}/parameters/debug_mask"), "1").unwrap();
        let [hog, service] = [(); 2].map(|()| process_with(mapping_of(size)));
        let setup = Self { hog, service, manager: manager() };
        publish(&setup.service, NODE, NODE_ACCEPTS_FDS, &setup.manager);
        assert_eq!(look_up(&setup.hog, &setup.manager, 1), 1);
        setup
    }

    /// The hog's main thread on another open, whose handle 1 is to the service too.
    pub fn open_again(&self) -> Thread {
        let thread = self.hog.using(self.hog.open(context().path(), libc::O_NONBLOCK).unwrap());
        thread.map(self.hog.mapping.size).unwrap();
        assert_eq!(look_up(&thread, &self.manager, 1), 1);
        thread
    }

    /// A new process opens the device, makes a node, gets a handle and asks for a notification.
    pub fn newcomer(&self) -> Process {
        let newcomer = process();
        publish(&newcomer, NODE, 0, &self.manager);
        assert_eq!(look_up(&newcomer, &self.manager, 1), 1);
        assert_eq!(newcomer.transact(&[RequestDeath(1, COOKIE)]), []);
        newcomer
    }

    /// Takes each step that looks at many entries of a process and changes none.
    pub fn walk_the_tables(&self) {
        ["stats", "processes", "waits"].into_iter().for_each(|log| drop(logs::read_log(log)));
        for process in [&self.hog, &self.service] {
            flush(process);
            let frozen = self.manager.freeze(process.pid(), true, 0);
            assert!(matches!(frozen, Ok(()) | Err(Errno(EAGAIN))), "{frozen:?}");
            self.manager.freeze(process.pid(), false, 0).unwrap();
        }
        reclaim();
    }

    pub fn others_carry_on(&self) {
        round_trip(&self.newcomer(), 1, &self.service);
    }
}

pub fn batches(all: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    all.clone().step_by(BATCH).map(move |start| start..all.end.min(start + BATCH))
}

pub fn nodes(numbers: impl Iterator<Item = usize>) -> Message {
    let add = |message: Message, number| message.object(Object::Binder(node(number as u64), 0));
    numbers.fold(Message::oneway(), add)
}

/// None of them is [`NODE`].
pub fn new_nodes(numbers: Range<usize>) -> Message {
    nodes(numbers.start + 2..numbers.end + 2)
}

/// One read, with room for everything.
pub fn read_all(thread: &Thread) -> Vec<Return> {
    thread.exchange(&[], 1 << 20).work()
}

/// Sends the service new nodes. They stay, because their owner acknowledges no reference.
pub fn send_nodes(owner: &Thread, service: &Thread, numbers: Range<usize>) -> TransactionData {
    owner.call(1, &new_nodes(numbers.clone()));
    assert_eq!(read_all(owner).len(), 2 * numbers.len() + 1);
    service.receive()
}

/// Leaves the confirmations unread. They go to the process, since `thread` is not a looper.
pub fn request_and_clear_notifications(thread: &Thread, count: usize) {
    for batch in batches(0..count) {
        thread.write(&[RequestDeath(1, COOKIE), ClearDeath(1, COOKIE)].repeat(batch.len()));
    }
}

/// Reads until there is nothing left, and acknowledges references as libbinder does.
pub fn catch_up(thread: &Thread) -> Vec<Return> {
    let acknowledge = |work: &Return| match *work {
        FirstWeak(node) => Some(IncRefsDone(node)),
        FirstStrong(node) => Some(AcquireDone(node)),
        _ => None,
    };
    let reads = iter::repeat_with(|| read_all(thread)).take_while(|work| !work.is_empty());
    let reads = reads
        .inspect(|work| thread.write(&work.iter().filter_map(acknowledge).collect::<Vec<_>>()));
    reads.flatten().collect()
}

/// The service answers a call of the client with new nodes.
pub fn return_nodes(service: &Thread, client: &Thread, numbers: Range<usize>) {
    client.call(1, &Message::new());
    let call = service.receive();
    service.write(&[FreeBuffer(call.buffer), Answer(&new_nodes(numbers))]);
    catch_up(service);
}

/// Like [`return_nodes`], and the client keeps them.
pub fn hand_out(service: &Thread, client: &Thread, numbers: Range<usize>) {
    for batch in batches(numbers) {
        return_nodes(service, client, batch);
        keep_handles(client, &client.reply());
    }
}

pub fn keep_handles(receiver: &Thread, message: &TransactionData) {
    let acquire = receiver.objects(message).into_iter().map(|object| match object {
        Object::Handle(handle) => Acquire(handle),
        _ => panic!("{object:?}"),
    });
    receiver.write(&acquire.chain([FreeBuffer(message.buffer)]).collect::<Vec<_>>());
}

/// Makes calls to handle 1 that stay open, each from a thread that the driver then forgets.
pub fn abandon_calls(client: &Thread, count: usize) {
    client.run(move |device| {
        let mut call = Commands::default();
        call.push(Call(1, &Message::new()));
        for _ in 0..count {
            device.write_read(call.as_bytes(), &mut []).0.unwrap();
            device.raw_ioctl(BINDER_THREAD_EXIT, 0).unwrap();
        }
    });
}

/// Starts threads that each make one ioctl. They end when the returned fd is closed.
pub fn start_threads(process: &Process, count: usize) -> i32 {
    fs::write("/proc/sys/kernel/threads-max", "20000").unwrap();
    let [gate, keeper] = pipe(process);
    process.run(move |device| {
        Device(gate).set_blocking(true).unwrap();
        clone_threads(device, gate, count);
    });
    keeper
}

/// The standard library's threads would take several times the memory.
fn clone_threads(device: Device, gate: i32, count: usize) {
    static ADMITTED: AtomicUsize = AtomicUsize::new(0);
    const STACK_SIZE: usize = 1024;

    extern "C" fn body(fds: *mut libc::c_void) -> i32 {
        // SAFETY: The fds are leaked, and `word` outlives both calls.
        unsafe {
            let ([device, gate], mut word) = (*fds.cast::<[i32; 2]>(), 0);
            libc::syscall(libc::SYS_ioctl, device, BINDER_VERSION, &raw mut word);
            ADMITTED.fetch_add(usize::from(word == 8), SeqCst);
            libc::syscall(libc::SYS_read, gate, &raw mut word, 1) as i32
        }
    }

    ADMITTED.store(0, SeqCst);
    let fds: *mut [i32; 2] = Box::leak(Box::new([device.0, gate]));
    let flags = libc::CLONE_VM | libc::CLONE_FS | libc::CLONE_FILES | libc::CLONE_SIGHAND;
    for stack in vec![0u128; count * STACK_SIZE / 16].leak().chunks_mut(STACK_SIZE / 16) {
        let top = stack.as_mut_ptr_range().end.cast();
        // SAFETY: The stack is the thread's alone, and `body` needs little of it.
        check(unsafe { libc::clone(body, top, flags | libc::CLONE_THREAD, fds.cast()) }).unwrap();
    }
    wait_until(|| ADMITTED.load(SeqCst) == count);
}
