// SPDX-License-Identifier: GPL-2.0

//! A process reaches each limit. The refusal names it, others carry on, and so does the process
//! once it has let go of something.

use crate::records::{take_kernel_log, Failure};
use conformance::support::*;
use libc::EDQUOT;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs, ops::Range};

/// The name of a limit in the logs, and its value.
#[derive(Clone, Copy)]
struct Limit(&'static str, usize);

const THREADS: Limit = Limit("threads", 8192);
const NODES: Limit = Limit("nodes", 262_144);
const HANDLES: Limit = Limit("handles", 262_144);
const NOTICES: Limit = Limit("notices", 262_144);
const UNREAD_RESULTS: Limit = Limit("unread-results", 65_536);
const CALL_DEPTH: Limit = Limit("call-depth", 1024);
const OPEN_CALLS: Limit = Limit("open-calls", 65_536);
const OBJECTS: Limit = Limit("objects", 65_536);

const LARGEST_MAPPING: usize = 4 << 20;

/// How many objects or commands go in one ioctl.
const BATCH: usize = 16_384;

impl Limit {
    /// The latest failure is that of a send by `sender`, which met this limit.
    #[track_caller]
    fn has_refused(self, sender: &Thread) {
        sender.last_error_is(BR_FAILED_REPLY, EDQUOT);
        let failure = Failure::latest();
        assert_eq!([failure.text("cause"), failure.text("detail")], ["limit", self.0]);
        assert_eq!(failure.number("limit") as usize, self.1);
        assert_eq!(failure.number("from_pid"), sender.pid());
    }

    #[track_caller]
    fn refuses(self, sender: &Thread, command: Command<'_>) {
        assert_eq!(sender.transact(&[command]), [FailedReply]);
        self.has_refused(sender);
    }

    #[track_caller]
    fn is_in_the_kernel_log(self) {
        let log = take_kernel_log();
        assert!(log.contains(&format!("has reached its limit of {} {}", self.1, self.0)), "{log}");
    }
}

/// A greedy process, the service that it calls through its handle 1, and their manager.
pub(crate) struct Scene {
    pub hog: Process,
    pub service: Process,
    manager: Process,
}

impl Scene {
    pub fn new() -> Self {
        // Lines about failed calls would use up the rate limit of the kernel log.
        fs::write("/sys/module/rust_binder/parameters/debug_mask", "1").unwrap();
        let [hog, service] = [(); 2].map(|()| process_with(mapping_of(LARGEST_MAPPING)));
        let scene = Self { hog, service, manager: manager() };
        publish(&scene.service, NODE, NODE_ACCEPTS_FDS, &scene.manager);
        assert_eq!(look_up(&scene.hog, &scene.manager, 1), 1);
        scene
    }

    /// A new process opens the device, makes a node, gets a handle and asks for a notice.
    pub fn newcomer(&self) -> Process {
        let newcomer = process();
        publish(&newcomer, NODE, 0, &self.manager);
        assert_eq!(look_up(&newcomer, &self.manager, 1), 1);
        assert_eq!(newcomer.transact(&[RequestDeath(1, COOKIE)]), []);
        newcomer
    }

    pub fn others_carry_on(&self) {
        round_trip(&self.newcomer(), 1, &self.service);
    }
}

fn batches(all: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    all.clone().step_by(BATCH).map(move |start| start..all.end.min(start + BATCH))
}

pub(crate) fn nodes(numbers: impl Iterator<Item = usize>) -> Message {
    let add = |message: Message, number| message.object(Object::Binder(node(number as u64), 0));
    numbers.fold(Message::oneway(), add)
}

/// One read, with room for everything.
pub(crate) fn read_all(thread: &Thread) -> Vec<Return> {
    thread.exchange(&[], 1 << 20).work()
}

/// Sends the service new nodes. They stay, because their owner acknowledges no reference.
pub(crate) fn send_nodes(
    owner: &Thread,
    service: &Thread,
    numbers: Range<usize>,
) -> TransactionData {
    owner.call(1, &nodes(numbers.start + 2..numbers.end + 2));
    assert_eq!(read_all(owner).len(), 2 * numbers.len() + 1);
    service.receive()
}

/// Leaves the confirmations unread. They go to the process, since `thread` is not a looper.
pub(crate) fn request_and_clear_notices(thread: &Thread, count: usize) {
    for batch in batches(0..count) {
        thread.write(&[RequestDeath(1, COOKIE), ClearDeath(1, COOKIE)].repeat(batch.len()));
    }
}

/// Starts threads that each make one ioctl, and end when `gate` does. Those of the standard library
/// would take several times the memory.
fn start_threads(device: Device, gate: i32, count: usize) {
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

    let fds: *mut [i32; 2] = Box::leak(Box::new([device.0, gate]));
    let flags = libc::CLONE_VM | libc::CLONE_FS | libc::CLONE_FILES | libc::CLONE_SIGHAND;
    for stack in vec![0u128; count * STACK_SIZE / 16].leak().chunks_mut(STACK_SIZE / 16) {
        let top = stack.as_mut_ptr_range().end.cast();
        // SAFETY: The stack is the thread's alone, and `body` needs little of it.
        check(unsafe { libc::clone(body, top, flags | libc::CLONE_THREAD, fds.cast()) }).unwrap();
    }
    wait_until(|| ADMITTED.load(SeqCst) == count);
}

tests!(
    fn threads() {
        fs::write("/proc/sys/kernel/threads-max", "20000").unwrap();
        let scene = Scene::new();
        let (hog, late) = (&scene.hog, scene.hog.thread());
        let [gate, keeper] = pipe(hog);
        hog.run(move |device| {
            Device(gate).set_blocking(true).unwrap();
            start_threads(device, gate, THREADS.1 - 1);
        });
        assert_eq!(late.version(), Err(Errno(EDQUOT)));
        THREADS.is_in_the_kernel_log();
        round_trip(hog, 1, &scene.service);
        scene.others_carry_on();

        // They end without `BINDER_THREAD_EXIT`.
        close(hog, keeper);
        let tasks = format!("/proc/{}/task", hog.pid());
        wait_until(|| fs::metadata(&tasks).unwrap().nlink() == 2 + 2);
        round_trip(&late, 1, &scene.service);
    }

    fn notices() {
        let scene = Scene::new();
        let (hog, thread) = (&scene.hog, scene.hog.thread());
        request_and_clear_notices(&thread, NOTICES.1);
        assert_eq!(thread.transact(&[RequestDeath(1, COOKIE)]), [Error(-EDQUOT)]);
        assert_eq!(thread.exchange(&[RequestFreeze(1, COOKIE)], 0).result, Err(Errno(EDQUOT)));
        NOTICES.is_in_the_kernel_log();
        scene.others_carry_on();

        assert_eq!(hog.read()[0], DeathCleared(COOKIE));
        assert_eq!(hog.transact(&[RequestDeath(1, 7), ClearDeath(1, 7)]), [DeathCleared(7)]);
    }

    fn nodes_of_one_owner() {
        let scene = Scene::new();
        let Scene { hog, service, .. } = &scene;
        for batch in batches(0..NODES.1) {
            service.free(&send_nodes(hog, service, batch));
        }
        let one_more = nodes([0].into_iter());
        NODES.refuses(hog, Call(1, &one_more));
        scene.others_carry_on();

        let released = hog.transact(&[IncRefsDone(node(2)), AcquireDone(node(2))]);
        assert_eq!(released, [LastStrong(node(2)), LastWeak(node(2))]);
        assert_eq!(hog.transact(&[Call(1, &one_more)]).last(), Some(&Complete));
    }

    fn handles() {
        let scene = Scene::new();
        let Scene { hog, service, .. } = &scene;
        for batch in batches(0..HANDLES.1) {
            let call = send_nodes(hog, service, batch.clone());
            let acquire = batch.map(|number| Acquire(number as u32 + 1));
            service.write(&acquire.chain([FreeBuffer(call.buffer)]).collect::<Vec<_>>());
        }
        let (sender, one_more) = (scene.newcomer(), nodes([2].into_iter()));
        HANDLES.refuses(&sender, Call(1, &one_more));
        assert_eq!(service.exchange(&[Acquire(0)], 0).result, Err(Errno(EDQUOT)));
        HANDLES.is_in_the_kernel_log();
        scene.others_carry_on();

        service.write(&[Release(77)]);
        sender.call(1, &one_more);
        assert_eq!(service.objects(&service.receive()), [Object::Handle(77)]);
    }

    fn unread_results() {
        let scene = Scene::new();
        let (Scene { hog, service, .. }, message) = (&scene, Message::oneway());
        hog.write(&vec![Call(1, &message); UNREAD_RESULTS.1]);
        // The limit is the process's, not the thread's.
        UNREAD_RESULTS.refuses(&hog.thread(), Call(1, &message));
        // While it holds the first oneway call, the service gets no other.
        service.receive();
        scene.others_carry_on();

        assert!(read_all(hog) == [Complete; UNREAD_RESULTS.1]);
        hog.post(1, &message);
    }

    fn call_depth() {
        let scene = Scene::new();
        let (Scene { hog, service, .. }, message) = (&scene, Message::new());
        hog.call(1, &Message::new().object(Object::Binder(NODE, 0)));
        service.receive();
        let (mut caller, mut callee) = (service, hog);
        for _ in 1..CALL_DEPTH.1 {
            caller.call(1, &message);
            assert!(matches!(callee.read().last(), Some(Transaction(_))));
            (caller, callee) = (callee, caller);
        }
        CALL_DEPTH.refuses(caller, Call(1, &message));
        round_trip(&scene.newcomer(), 1, &looper(service));

        for _ in 0..CALL_DEPTH.1 {
            assert_eq!(caller.transact(&[Answer(&message)]), [Complete]);
            assert!(matches!(callee.read().last(), Some(Reply(_))));
            (caller, callee) = (callee, caller);
        }
        round_trip(hog, 1, service);
    }

    fn open_calls() {
        let scene = Scene::new();
        let (Scene { hog, service, .. }, message) = (&scene, Message::new());
        hog.run(|device| {
            let mut call = Commands::default();
            call.push(Call(1, &Message::new()));
            for _ in 0..OPEN_CALLS.1 {
                device.write_read(call.as_bytes(), &mut []).0.unwrap();
                device.raw_ioctl(BINDER_THREAD_EXIT, 0).unwrap();
            }
        });
        OPEN_CALLS.refuses(hog, Call(1, &message));
        scene.newcomer();

        service.answer(&service.receive(), &message);
        assert_eq!(hog.transact(&[Call(1, &message)]), []);
    }

    fn objects_in_a_message() {
        let scene = Scene::new();
        let Scene { hog, service, .. } = &scene;
        let handles =
            |count| (0..count).fold(Message::new(), |all, _| all.object(Object::Handle(1)));
        OBJECTS.refuses(hog, Call(1, &handles(OBJECTS.1 + 1)));
        assert_eq!(Failure::latest().number("object") as usize, OBJECTS.1);
        // With the array and its buffer, that is one too many.
        OBJECTS.refuses(hog, Call(1, &fd_array(&vec![0; OBJECTS.1 - 1])));
        scene.others_carry_on();

        hog.call(1, &handles(OBJECTS.1));
        assert_eq!(service.objects(&service.receive()).len(), OBJECTS.1);
    }

    fn a_mapping_holds_four_mebibytes_however_large_it_is() {
        let (server, client) = (crown(process_with(mapping_of(64 << 20)), 0), process());
        client.fails(Call(0, &of_size(LARGEST_MAPPING + 1)), ENOSPC);
        client.call(0, &of_size(LARGEST_MAPPING));
        assert_eq!(server.receive().data_size as usize, LARGEST_MAPPING);
    }
);
