// SPDX-License-Identifier: GPL-2.0

//! Processes to start from, and the nodes and handles between them.

use super::*;
use std::{path::Path, sync::OnceLock};

pub const MANAGER: Node = node(0x100);
pub const NODE: Node = node(1);
pub const COOKIE: u64 = 0xc00c_1e00_0000_0001;
/// Mapped in no process.
pub const BAD_ADDRESS: u64 = 0x10;

/// Both values need all 64 bits.
pub const fn node(number: u64) -> Node {
    Node { ptr: 0xa000_0000_0000_0000 | (number << 4), cookie: 0xb000_0000_0000_0000 | number }
}

/// The test's own context. It goes with the test's mount namespace.
pub fn context() -> &'static Context {
    static CONTEXT: OnceLock<Context> = OnceLock::new();
    CONTEXT.get_or_init(Context::new)
}

/// A process whose main thread is a looper, and whose reads do not block.
pub fn process() -> Process {
    process_with(Options::default())
}

pub fn process_with(options: Options) -> Process {
    process_in(context(), options)
}

pub fn process_in(context: &Context, options: Options) -> Process {
    let process = context.process_with(options);
    process.write(&[EnterLooper]);
    process
}

pub fn mapping_of(mapping_size: usize) -> Options {
    Options { mapping_size, ..Options::default() }
}

pub fn inside(namespaces: i32) -> Options {
    Options { namespaces, ..Options::default() }
}

/// Another thread in the pool.
pub fn looper(process: &Process) -> Thread {
    let thread = process.thread();
    thread.write(&[EnterLooper]);
    thread
}

/// The same thread, as a looper of a new open of the device.
pub fn open_again(thread: &Thread) -> Thread {
    let open = thread.using(thread.open(context().path(), libc::O_NONBLOCK).unwrap());
    open.map(MAPPING_SIZE).unwrap();
    open.write(&[EnterLooper]);
    open
}

/// Makes `process` the context manager, as soon as the last one's release has run.
pub fn make_manager(process: Process, flags: u32) -> Process {
    wait_until(|| match process.set_context_manager_ext(MANAGER, flags) {
        Err(Errno(EBUSY)) => false,
        result => result.map(|()| true).expect("becoming the manager"),
    });
    process
}

pub fn manager() -> Process {
    make_manager(process(), NODE_ACCEPTS_FDS)
}

/// A server, which is the manager, and a client.
pub fn pair() -> (Process, Process) {
    (manager(), process())
}

/// A manager that holds handle 1, and the process that owns its node, [`NODE`].
pub fn holder_and_owner() -> (Process, Process) {
    let (holder, owner) = pair();
    assert_eq!(publish(&owner, NODE, NODE_ACCEPTS_FDS, &holder), 1);
    (holder, owner)
}

/// Gives the manager a strong handle to a new node.
pub fn publish(owner: &Thread, node: Node, flags: u32, manager: &Thread) -> u32 {
    let message = Message::oneway().object(Object::Binder(node, flags));
    assert_eq!(
        owner.transact(&[Call(0, &message)]),
        [FirstWeak(node), FirstStrong(node), Complete]
    );
    owner.write(&[IncRefsDone(node), AcquireDone(node)]);
    keep_handle(manager, &manager.receive())
}

/// Has the manager pass one of its handles to `client`.
pub fn look_up(client: &Thread, manager: &Thread, handle: u32) -> u32 {
    client.call(0, &Message::new());
    manager.answer(&manager.receive(), &Message::new().object(Object::Handle(handle)));
    keep_handle(client, &client.reply())
}

fn keep_handle(receiver: &Thread, message: &TransactionData) -> u32 {
    let [Object::Handle(handle)] = receiver.objects(message)[..] else { panic!("no handle") };
    receiver.write(&[Acquire(handle), FreeBuffer(message.buffer)]);
    handle
}

/// Kills the owner of `handle`'s node, and waits until the driver knows.
pub fn kill_owner(owner: Process, holder: &Thread, handle: u32) {
    const PROBE_COOKIE: u64 = 0x1234;
    holder.write(&[RequestDeath(handle, PROBE_COOKIE)]);
    owner.kill();
    holder.awaits(&[DeadBinder(PROBE_COOKIE)]);
    let cleared =
        holder.transact(&[DeadBinderDone(PROBE_COOKIE), ClearDeath(handle, PROBE_COOKIE)]);
    assert_eq!(cleared, [DeathCleared(PROBE_COOKIE)]);
}

/// A good call and its reply both arrive, and leave no buffer behind.
#[track_caller]
pub fn round_trip(client: &impl Port, handle: u32, server: &impl Port) {
    client.call(handle, &Message::new().bytes(b"ping"));
    let call = server.receive();
    assert_eq!(server.payload(&call).data, b"ping");
    server.answer(&call, &Message::new().bytes(b"pong"));
    let reply = client.reply();
    assert_eq!(client.payload(&reply).data, b"pong");
    client.free(&reply);
}

/// Sends a oneway call to the manager, which takes it.
#[track_caller]
pub fn deliver(client: &Thread, server: &Thread, message: Message) -> TransactionData {
    client.post(0, &message.flags(TF_ONE_WAY));
    server.receive()
}

/// Bytes that differ from page to page and from seed to seed, and are never zero.
pub fn pattern(seed: u32, length: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).map(|i| (seed.wrapping_add(i) % 251 + 1) as u8).collect();
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}

pub fn of_size(length: usize) -> Message {
    Message::new().bytes(&pattern(0, length))
}

/// Buffers after a token, as in HIDL. The C driver takes no parent at offset 0.
pub fn hidl() -> Message {
    Message::new().bytes(b"IToken\0\0")
}

pub fn within(index: u64, offset: u64) -> Parent {
    Parent { index, offset }
}

/// A message whose objects are a buffer and an array of `fds` that fills it.
pub fn fd_array(fds: &[i32]) -> Message {
    let bytes: Vec<u8> = fds.iter().flat_map(|fd| fd.to_ne_bytes()).collect();
    let array = Object::FdArray { count: fds.len() as u64, parent: within(0, 0) };
    hidl().buffer(&bytes, None).object(array)
}

/// Every order of `items`.
pub fn orders<T: Copy>(items: &[T]) -> Vec<Vec<T>> {
    items.iter().fold(vec![vec![]], |orders, &item| {
        let insert = |order: &[T], at| [&order[..at], &[item], &order[at..]].concat();
        orders.iter().flat_map(|order| (0..=order.len()).map(|at| insert(order, at))).collect()
    })
}

/// Our module's name, if it is loaded. It has the longer one beside upstream's built-in driver.
pub fn our_module() -> Option<&'static str> {
    // Only a loadable module has this file.
    let is_loaded = |name: &&str| Path::new(&format!("/sys/module/{name}/initstate")).exists();
    ["rust_binder", "rust_binder_module"].into_iter().find(is_loaded)
}

pub fn is_ours() -> bool {
    our_module().is_some()
}

/// Marks a deliberate difference: the test skips on other drivers.
pub fn differs_from_c(c_behaviour: &str) {
    if !is_ours() {
        skip(format!("deliberate difference: the C driver {c_behaviour}"));
    }
}

/// Whether this is one of Android's kernels, whose C driver can step aside for a module.
pub fn offers_takeover() -> bool {
    Path::new("/sys/module/binder/parameters/impl").exists()
}

/// Whether the C driver of one of Android's kernels serves.
pub fn is_androids() -> bool {
    !is_ours() && offers_takeover()
}

/// Marks a difference from android16-6.12's C driver alone.
pub fn differs_from_android(its_behaviour: &str) {
    if is_androids() {
        skip(format!("deliberate difference: Android's C driver {its_behaviour}"));
    }
}

/// A process that runs 32-bit code.
pub fn process_32() -> Process {
    const PROGRAM: &str = "/with/binder-remote-32";
    requires(PROGRAM, "a 32-bit program");
    process_with(Options { program: Some(PROGRAM), ..Options::default() })
}
