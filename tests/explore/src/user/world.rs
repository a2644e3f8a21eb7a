// SPDX-License-Identifier: GPL-2.0

//! The controller's part: all processes, and what must hold once they have come to rest.

use super::{
    model::{add, Interval, Kind, Message},
    Flow, Handle, Object, Process, Role, Thread, Watch, Watched,
};
use binder_client::abi::NODE_ACCEPTS_FDS;
use binder_kernel::{
    fail,
    machine::{self, Sched, WaitQueue},
    note, Module,
};
use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

/// A node's flags for a minimum priority of nice 19, which is none.
const NO_MINIMUM: u32 = 19;

pub struct World {
    pub module: Module,
    pub mapping_bytes: usize,
    pub processes: RefCell<Vec<Rc<Process>>>,
    pub objects: RefCell<Vec<Rc<Object>>>,
    pub(super) messages: RefCell<Vec<Rc<Message>>>,
    pub(super) watches: RefCell<Vec<Rc<Watch>>>,
    /// Handle 0, which needs no count.
    pub manager: RefCell<Option<Rc<Handle>>>,
    /// A process dies, or a thread leaves in the middle of a call.
    pub(super) exits: Interval,
    /// Sleepers have been woken spuriously, so none may return.
    pub(super) is_probing: Cell<bool>,
    /// A freeze that another has undone waits out its time, as it does in the C driver.
    pub(super) have_freezes_overlapped: Cell<bool>,
    pub(super) has_started: Cell<bool>,
    pub(super) start_barrier: WaitQueue,
    /// Where threads that have done their part wait, so that their priority can be checked.
    pub(super) finished: WaitQueue,
    commands: Cell<u64>,
}

impl World {
    pub fn new(mapping_bytes: usize) -> Rc<Self> {
        machine::boot();
        let (processes, objects, messages, watches, manager) = Default::default();
        let (exits, is_probing, has_started, start_barrier, finished, commands) =
            Default::default();
        let module = Module::load();
        Rc::new(Self {
            module,
            mapping_bytes,
            processes,
            objects,
            messages,
            watches,
            manager,
            exits,
            is_probing,
            have_freezes_overlapped: Cell::new(false),
            has_started,
            start_barrier,
            finished,
            commands,
        })
    }

    /// Its first thread opens the device.
    pub fn add_process(&self) -> Rc<Process> {
        let number = self.processes.borrow().len();
        let letter = char::from(b'A' + (number % 26) as u8);
        let process = Process::new(std::iter::repeat_n(letter, number / 26 + 1).collect());
        self.processes.borrow_mut().push(process.clone());
        process
    }

    pub fn add_object(&self, owner: &Rc<Process>, flags: u32) -> Rc<Object> {
        let (told, held, sending, async_todo, is_in_oneway) = Default::default();
        let (id, owner) = (self.objects.borrow().len(), owner.clone());
        let flags = flags | NODE_ACCEPTS_FDS | if flags as u8 == 0 { NO_MINIMUM } else { 0 };
        let object =
            Rc::new(Object { id, owner, flags, told, held, sending, async_todo, is_in_oneway });
        self.objects.borrow_mut().push(object.clone());
        object
    }

    pub(super) fn message(&self, number: u32) -> Rc<Message> {
        let message = self.messages.borrow().get(number as usize).cloned();
        message.unwrap_or_else(|| fail!("reads the message #{number}, which nobody has sent"))
    }

    pub(super) fn remove_from_async_todo(&self, message: &Message) {
        if let (Kind::Oneway, Some(target)) = (message.kind, &message.target) {
            target.object.async_todo.borrow_mut().retain(|&number| number != message.number);
            add(&target.object.owner.backlog, -1);
        }
    }

    /// A looper that leaves takes with it the confirmations that were meant for it.
    pub(super) fn void_clearings(&self, process: &Rc<Process>) {
        for watch in self.watches.borrow().iter() {
            if watch.watched == Watched::Death
                && watch.is_cleared.get()
                && Rc::ptr_eq(&watch.watcher, process)
            {
                watch.is_void.set(true);
            }
        }
    }

    /// The driver has consumed these bytes.
    pub(super) fn count_commands(&self, mut bytes: &[u8]) {
        while let Some(code) = bytes.first_chunk().map(|code| u32::from_ne_bytes(*code)) {
            bytes = &bytes[4 + ((code >> 16) & 0x3fff) as usize..];
            self.commands.set(self.commands.get() + 1);
        }
    }

    pub fn living(&self) -> Vec<Rc<Process>> {
        self.processes.borrow().iter().filter(|process| !process.is_dying.get()).cloned().collect()
    }

    /// Has a new thread of `process` do something, and runs all threads until they rest.
    pub fn perform(
        self: &Rc<Self>,
        process: &Rc<Process>,
        job: impl FnOnce(&mut Thread) -> Flow + 'static,
    ) {
        process.spawn(self, Role::Client, Sched::default(), job);
        machine::run();
    }

    /// Lets go of the threads that wait for the race.
    pub fn start(&self) {
        self.has_started.set(true);
        self.start_barrier.wake_all();
    }

    /// Runs until only something from outside could make a thread go on.
    pub fn settle(self: &Rc<Self>) {
        loop {
            machine::run();
            let chooser = machine::set_chooser(None);
            self.is_probing.set(true);
            machine::quietly(|| {
                machine::wake_spuriously(!self.have_freezes_overlapped.get());
                machine::run();
            });
            self.is_probing.set(false);
            machine::set_chooser(chooser);

            // A pool in which each thread waits for another pool is userspace's own fault.
            let mut busy = self.living();
            busy.retain(|process| process.idle_loopers() == 0);
            busy.iter().for_each(|process| process.add_looper(self, Role::Looper));
            if busy.is_empty() && !machine::expire_timers() {
                return;
            }
        }
    }

    /// All has settled, so the driver may owe nobody anything.
    pub fn check(&self) {
        for info in self.living().iter().flat_map(|process| process.threads.borrow().clone()) {
            let (name, sched) = (&info.task.name, info.task.sched());
            if let Some(&call) = info.calls.borrow().last() {
                fail!("{name} waits for ever for {}", self.message(call));
            } else if sched != info.sched.get() {
                fail!("{name} is left with {sched:?}, and had {:?}", info.sched.get());
            }
        }
        let manager = self.manager.borrow().as_ref().map(|handle| handle.object.id);
        for object in self.objects.borrow().iter().filter(|object| !object.owner.is_dying.get()) {
            for message in object.async_todo.borrow().iter().map(|&number| self.message(number)) {
                if message.completed_at.get().is_some() && !message.may_be_lost(&object.owner) {
                    fail!("{message} is never delivered");
                }
            }
            let told = object.told.each_ref().map(Cell::get);
            let held = object.held.each_ref().map(Cell::get);
            if Some(object.id) != manager && told != held.map(i32::signum) {
                fail!("{object} has {held:?} handles [all, strong], and its owner holds {told:?} references");
            }
        }
        self.watches.borrow().iter().for_each(|watch| check_watch(watch));
    }

    /// Lets go of all handles, after which the driver may hold only the manager's node.
    pub fn check_that_nothing_is_left(self: &Rc<Self>) {
        note!("has each process thaw, and release its handles");
        self.finished.wake_all();
        machine::run();
        for process in self.living() {
            if process.maybe_frozen.is_on() || !process.handles.borrow().is_empty() {
                process.spawn(self, Role::Client, Sched::default(), |thread| {
                    let process = thread.process.clone();
                    if process.maybe_frozen.is_on() {
                        thread.thaw(&process)?;
                    }
                    let handles = process.handles.borrow().clone();
                    handles.iter().try_for_each(|handle| {
                        // A thread that left in the middle of a send still counts as a user.
                        handle.users.set(0);
                        thread.release(handle)
                    })
                });
            }
        }
        self.settle();
        self.check();

        self.module.reclaim();
        self.check_stats(&self.module.log("stats").expect("the controller has memory"));
    }

    fn check_stats(&self, stats: &str) {
        let living = self.living();
        let threads: usize = living.iter().map(|process| process.threads.borrow().len()).sum();
        let manager =
            self.manager.borrow().clone().filter(|manager| !manager.object.owner.is_dying.get());
        for (kind, figures) in stats.lines().filter_map(|line| line.split_once(": ")) {
            let expected = match kind {
                "proc" => format!("active {} ", living.len()),
                "thread" => format!("active {threads} "),
                "node" => format!("active {} ", manager.iter().len()),
                "  buffers" => "0".into(),
                "  pages" => "0:0:".into(),
                _ if figures.starts_with("active") => "active 0 ".into(),
                _ => continue,
            };
            if !figures.starts_with(&expected) {
                fail!("stats has '{}: {figures}', and should have '{expected}'", kind.trim());
            }
        }
    }

    /// Kills every process, and unloads the driver. Returns how many commands it has run.
    pub fn end(self: Rc<Self>) -> u64 {
        for process in self.living() {
            if process.threads.borrow().is_empty() {
                process.add_looper(&self, Role::Looper);
            }
            process.kill(&self);
        }
        machine::run();
        let commands = self.commands.get();
        drop(self);
        machine::halt();
        commands
    }
}

fn check_watch(watch: &Watch) {
    let Watch { watcher, object, watched, .. } = watch;
    let (name, owner, last_read) = (&watcher.name, &object.owner, watch.last_read.get());
    if watcher.is_dying.get() || watch.is_void.get() {
        return;
    }
    if watch.is_cleared.get() && !watch.is_confirmed.get() {
        fail!("{name} never reads that its {watched:?} notification on {object} is cleared");
    } else if watch.is_cleared.get() {
        return;
    }
    let due = match watched {
        Watched::Death => owner.is_dying.get().then_some(true),
        Watched::Freeze if owner.is_dying.get() => last_read,
        Watched::Freeze if owner.is_surely_frozen.get() => Some(true),
        Watched::Freeze if owner.maybe_frozen.is_on() => last_read,
        Watched::Freeze => Some(false),
    };
    if last_read != due {
        fail!(
            "of the {watched:?} of {object}, {name} has last read {last_read:?}, and not {due:?}"
        );
    }
}
