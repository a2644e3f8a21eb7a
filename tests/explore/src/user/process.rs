// SPDX-License-Identifier: GPL-2.0

//! A process, and the start and end of its threads.

use super::{model::Interval, Flow, Handle, Thread, World};
use binder_kernel::{
    machine::{self, Sched, Task, Trail},
    Open,
};
use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

#[derive(Default)]
pub struct Process {
    pub name: String,
    /// Of all that its threads share.
    pub trail: Trail,
    /// Each thread has the file too, and the last to let go releases it.
    pub(super) file: RefCell<Option<Rc<Open>>>,
    pub(super) leader: RefCell<Option<Rc<Task>>>,
    pub threads: RefCell<Vec<Rc<ThreadInfo>>>,
    /// The ids of the objects that it may send.
    pub objects: RefCell<Vec<usize>>,
    pub handles: RefCell<Vec<Rc<Handle>>>,
    /// Objects whose handles may still have a death notification that nobody cleared.
    pub(super) unwatchable: RefCell<Vec<usize>>,
    /// Oneway calls that are on their way to it.
    pub backlog: Cell<i32>,
    pub is_dying: Cell<bool>,
    pub is_unmapped: Cell<bool>,
    /// When `munmap` returned.
    pub(super) unmapped_at: Cell<Option<u64>>,
    /// From the start of a freeze to the end of a thaw that nothing overlapped.
    pub(super) maybe_frozen: Interval,
    pub(super) is_surely_frozen: Cell<bool>,
    /// `BINDER_FREEZE` ioctls on it: how many have begun, and how many have ended.
    pub(super) freezes: [Cell<i32>; 2],
    started: Cell<u32>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Client,
    Looper,
    /// A looper that `BR_SPAWN_LOOPER` has asked for.
    Spawned,
    Poller,
}

/// What others know of a thread.
pub struct ThreadInfo {
    pub task: Rc<Task>,
    pub role: Role,
    /// What it has when it handles nothing.
    pub sched: Cell<Sched>,
    /// It waits for the work of its process.
    pub is_idle: Cell<bool>,
    pub is_dismissed: Cell<bool>,
    /// When the read began that it is in.
    pub(super) reading_since: Cell<Option<u64>>,
    /// The numbers of the calls that it waits for, oldest first.
    pub calls: RefCell<Vec<u32>>,
}

impl Process {
    pub(super) fn new(name: String) -> Rc<Self> {
        Rc::new(Self { name, ..Self::default() })
    }

    pub fn pid(&self) -> i32 {
        self.leader.borrow().as_ref().expect("a first thread").tid
    }

    pub fn is_open(&self) -> bool {
        self.file.borrow().is_some()
    }

    /// Starts a thread, which leaves the driver and ends once `job` has returned.
    pub fn spawn(
        self: &Rc<Self>,
        world: &Rc<World>,
        role: Role,
        sched: Sched,
        job: impl FnOnce(&mut Thread) -> Flow + 'static,
    ) {
        self.trail.write();
        if self.is_dying.get() {
            return;
        }
        self.started.set(self.started.get() + 1);
        let name = format!("{}{}", self.name, self.started.get());
        let (world, process, file) = (world.clone(), self.clone(), self.file.borrow().clone());
        let task = machine::spawn(name, self.leader.borrow().clone(), move || {
            let file = file.unwrap_or_else(|| process.open(&world));
            let tid = machine::current().tid;
            let me = process.threads.borrow().iter().find(|info| info.task.tid == tid).cloned();
            let mut thread =
                Thread::new(world.clone(), process.clone(), me.expect("its own entry"), file);
            let _gone = job(&mut thread).and_then(|()| thread.exit::<()>());
            process.trail.write();
            process.threads.borrow_mut().retain(|info| info.task.tid != tid);
            let is_last = process.is_dying.get() && process.threads.borrow().is_empty();
            if is_last {
                binder_kernel::note!("unmaps, closes and releases the device");
            }
            drop(thread);
            if is_last {
                world.exits.end();
            }
        });
        task.set_sched(sched);
        self.leader.borrow_mut().get_or_insert(task.clone());
        let (is_idle, is_dismissed, reading_since, calls) = Default::default();
        self.threads.borrow_mut().push(Rc::new(ThreadInfo {
            task,
            role,
            sched: Cell::new(sched),
            is_idle,
            is_dismissed,
            reading_since,
            calls,
        }));
    }

    fn open(&self, world: &World) -> Rc<Open> {
        let file = loop {
            match world.module.open() {
                Ok(file) => break Rc::new(file),
                Err(errno) => assert_eq!(errno, super::write_read::ENOMEM, "open"),
            }
        };
        file.map(world.mapping_bytes);
        self.trail.write();
        self.file.replace(Some(file.clone()));
        file
    }

    pub fn add_looper(self: &Rc<Self>, world: &Rc<World>, role: Role) {
        self.spawn(world, role, Sched::default(), Thread::serve);
    }

    pub fn idle_loopers(&self) -> usize {
        self.threads.borrow().iter().filter(|info| info.is_idle.get()).count()
    }

    /// No thread has a return on its way to userspace that is older than this, or than `time`.
    pub(super) fn reading_since(&self, time: u64) -> u64 {
        let threads = self.threads.borrow();
        let awake = threads.iter().filter(|info| info.task.is_runnable());
        let starts =
            awake.filter_map(|info| Some(info.reading_since.get()?.max(info.task.awake_since())));
        starts.fold(time, u64::min)
    }

    /// `SIGKILL`. The process has a thread, and has opened the device.
    pub fn kill(&self, world: &World) {
        self.trail.write();
        if self.is_dying.replace(true) {
            return;
        }
        binder_kernel::note!("kills {}", self.name);
        world.exits.begin();
        self.file.take();
        for handle in self.handles.take() {
            handle.set_held(false);
            handle.watches.iter().for_each(|watch| drop(watch.take()));
        }
        self.threads.borrow().iter().for_each(|info| info.task.kill());
    }

    /// Its count on a handle to this object, whether or not that is [`Handle::is_held`].
    pub fn handle_to(&self, object: usize) -> Option<Rc<Handle>> {
        self.trail.read();
        self.handles.borrow().iter().find(|handle| handle.object.id == object).cloned()
    }
}
