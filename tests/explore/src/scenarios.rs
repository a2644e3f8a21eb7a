// SPDX-License-Identifier: GPL-2.0

//! Small races: each pair of operations, from one setup.
//!
//! A is a client, with one looper. B is the manager, with two. Each has a handle to a node of the
//! other. C joins only for the operations that need a third process.

use crate::user::{Flow, Handle, Item, Parcel, Process, Role, Thread, Watched, World};
use binder_client::abi::*;
use binder_kernel::{
    machine::{self, Chooser, Sched},
    note,
};
use std::{cell::Cell, fmt, rc::Rc, str::FromStr};

const MAPPING_BYTES: usize = 32 << 10;

// The objects, by their ids. The first of each process has a handle from the start.
const OF_A: usize = 0;
const OF_B: usize = 1;
const NEW_OF_A: [usize; 3] = [2, 3, 4];
const NEW_OF_B: usize = 5;
const MANAGER: usize = 6;
/// This node has a minimum priority of nice -5.
const URGENT_OF_A: usize = 7;
const OF_C: usize = 8;

const USUAL: Sched = Sched { policy: 0, nice: 0, real_time: 0, resets_on_fork: false };
const NICE: Sched = Sched { nice: -10, ..USUAL };
const FIFO: Sched = Sched { policy: 1, real_time: 50, ..USUAL };

/// Prepares its part, and leaves one or more threads waiting for the start.
pub struct Operation {
    pub name: &'static str,
    prepare: fn(&Setup),
}

macro_rules! operations {
    ($($name:literal => $prepare:expr,)*) => { &[$(Operation { name: $name, prepare: $prepare }),*] };
}

pub const OPERATIONS: &[Operation] = operations! {
    // Those that take a looper out of B's pool before the start come first.
    "reply" => |setup| setup.start_held_call(|b| {
        b.wait_for_start()?;
        Ok(Parcel::plain().with(own(b, NEW_OF_B)))
    }),
    "handler-exit" => |setup| setup.start_held_call(|b| b.wait_for_start().and_then(|()| b.exit())),
    "urgent" => |setup| {
        setup.saturate_b();
        setup.race(&setup.a, FIFO, |a, b| a.call(b, Parcel::plain()));
    },
    "urgent-timeout" => |setup| {
        setup.saturate_b();
        setup.race_the_clock(FIFO, |a, b| a.call(b, Parcel::plain().with_timeout()));
    },
    "free" => |setup| setup.perform(&setup.a, |a| {
        let first = Parcel::running(|b| b.wait_for_start().map(|()| Parcel::plain()));
        a.oneway(&to(a, OF_B), Parcel { is_kept: false, ..first.with(own(a, NEW_OF_A[0])) })?;
        a.oneway(&to(a, OF_B), Parcel::plain())
    }),
    "short-read" => |setup| setup.perform(&setup.a, |a| {
        let first = Parcel::running(|b| b.wait_for_start().and_then(|()| b.free_and_read_nothing()));
        a.oneway(&to(a, OF_B), first)?;
        a.oneway(&to(a, OF_B), Parcel::plain())
    }),
    "call" => |setup| setup.race(&setup.a, FIFO, |a, b| a.call(b, Parcel::running(|_| {
        Ok(Parcel { flags: TF_DEFER_COMPLETE, ..Parcel::plain() })
    }))),
    "nested-call" => |setup| setup.race(&setup.a, USUAL, |a, b| a.call(b, Parcel::running(|b| call_on(b, OF_A, Parcel::plain())))),
    "chain" => |setup| {
        setup.third();
        setup.race(&setup.a, USUAL, |a, b| a.call(b, Parcel::running(|b| {
            call_on(b, OF_C, Parcel::running(|c| call_on(c, OF_A, Parcel::plain())))
        })));
    },
    // The second call shows whether the reply to the first can be taken for its own.
    "timeout" => |setup| setup.race_the_clock(NICE, |a, b| {
        a.call(b, Parcel::plain().with(own(a, NEW_OF_A[0])).with(Item::File).with_timeout())?;
        a.call(b, Parcel::plain())
    }),
    "poll-timeout" => |setup| setup.race_the_clock(USUAL, |a, b| {
        a.waits_in_poll = true;
        a.call(b, Parcel::plain().with_timeout())?;
        a.call(b, Parcel::plain())
    }),
    "outer-timeout" => |setup| setup.race_the_clock(USUAL, |a, b| {
        a.call(b, Parcel::running(|b| call_on(b, OF_A, Parcel::plain())).with_timeout())
    }),
    "nested-timeout" => |setup| setup.race_the_clock(USUAL, |a, b| a.call(b, Parcel::running(|b| {
        call_on(b, OF_A, Parcel::running(|a| call_on(a, OF_B, Parcel::plain())).with_timeout())
    }))),
    // The caller inherits from the nested call, whose sender may be slow to give or undo that.
    "both-timeouts" => |setup| setup.race_the_clock(USUAL, |a, b| {
        let parcel = Parcel::running(|b| {
            call_on(b, URGENT_OF_A, Parcel::plain().with(Item::File).with_timeout())
        });
        a.call(b, parcel.with(own(a, URGENT_OF_A)).with_timeout())?;
        a.renice(3)
    }),
    "oneway" => |setup| setup.race(&setup.a, USUAL, |a, b| {
        a.oneway(b, Parcel::plain())?;
        a.oneway(b, Parcel::plain())
    }),
    "polled" => |setup| {
        setup.is_polled.set(true);
        setup.race(&setup.a, NICE, |a, b| a.call(b, Parcel::plain()));
    },
    "new-node" => |setup| setup.race(&setup.a, USUAL, |a, b| a.oneway(b, Parcel::plain().with(own(a, NEW_OF_A[0])))),
    "old-node" => |setup| setup.race(&setup.a, USUAL, |a, b| a.oneway(b, Parcel::plain().with(own(a, OF_A)))),
    "handle" => |setup| {
        setup.third();
        setup.race(&setup.a, USUAL, |a, b| match b.is_held.get() {
            true => a.oneway(&to(a, OF_C), Parcel::plain().with(Item::Handle(b.clone()))),
            false => Ok(()),
        });
    },
    "file" => |setup| setup.race(&setup.a, NICE, |a, b| a.call(b, Parcel::plain().with(Item::File))),
    "grow" => |setup| setup.race(&setup.a, USUAL, |a, b| {
        let parcel = Parcel::plain().with(own(a, NEW_OF_A[1])).with(own(a, NEW_OF_A[2]));
        a.oneway(b, Parcel { is_kept: false, padding: 4096, ..parcel })
    }),
    "a-drops-handle" => |setup| setup.race(&setup.a, USUAL, |a, b| a.release(b)),
    "a-weakens-handle" => |setup| setup.race(&setup.a, USUAL, |a, b| a.weaken(b)),
    "b-drops-handle" => |setup| setup.race(&setup.b, USUAL, |b, a| b.release(a)),
    "death-done" => |setup| {
        let c = setup.third();
        if !c.is_dying.get() {
            setup.perform(&setup.a, |a| a.watch(&to(a, OF_C), Watched::Death));
            let watch = setup.a.handle_to(OF_C).and_then(|handle| handle.watch(Watched::Death));
            watch.expect("a notification").is_slow.set(true);
            c.kill(&setup.world);
            machine::run();
        }
    },
    "death-clear" => |setup| {
        // Beside `death-done`, it clears the notification that is being acknowledged.
        let is_heard = setup.a.handle_to(OF_C).is_some_and(|handle| handle.watch(Watched::Death).is_some());
        let object = if is_heard { OF_C } else { OF_B };
        setup.perform(&setup.a, move |a| a.watch(&to(a, object), Watched::Death));
        let handle = setup.a.handle_to(object).expect("a handle");
        setup.race(&setup.a, USUAL, move |a, _| a.unwatch(&handle, Watched::Death));
    },
    "death-request" => |setup| setup.race(&setup.a, USUAL, |a, b| a.watch(b, Watched::Death)),
    "freeze" => |setup| {
        setup.perform(&setup.a, |a| a.watch(&to(a, OF_B), Watched::Freeze));
        setup.race(&setup.a, USUAL, |a, b| a.freeze(&b.object.owner, 100));
    },
    "thaw" => |setup| setup.race(&setup.a, USUAL, |a, b| a.freeze(&b.object.owner, 0).and_then(|()| a.thaw(&b.object.owner))),
    "freeze-request" => |setup| setup.race(&setup.a, USUAL, |a, b| a.watch(b, Watched::Freeze)),
    "caller-exit" => |setup| setup.race(&setup.a, USUAL, |a, b| {
        a.start_call(b, Parcel::running(|b| call_on(b, OF_A, Parcel::plain())))?;
        a.exit()
    }),
    "looper-exit" => |setup| setup.race(&setup.b, USUAL, |b, _| b.dismiss_a_looper()),
    "unread-exit" => |setup| setup.race(&setup.b, USUAL, |b, _| b.loop_and_read_nothing()),
    "flush" => |setup| setup.race(&setup.b, USUAL, |b, _| b.close_a_copy()),
    "unmap-a" => |setup| setup.race(&setup.a, USUAL, |a, _| a.unmap()),
    "unmap-b" => |setup| setup.race(&setup.b, USUAL, |b, _| b.unmap()),
    "release-a" => |setup| setup.race(&setup.a, USUAL, |a, _| a.die()),
    "release-b" => |setup| setup.race(&setup.b, USUAL, |b, _| b.die()),
    "reclaim" => |setup| setup.race(&setup.a, USUAL, |a, _| a.reclaim()),
};

fn own(thread: &Thread, object: usize) -> Item {
    Item::Object(thread.world.objects.borrow()[object].clone(), true)
}

fn to(thread: &Thread, object: usize) -> Rc<Handle> {
    thread.process.handle_to(object).expect("a handle")
}

/// For a handler: calls on, unless the handle has gone or has become weak.
fn call_on(thread: &mut Thread, object: usize, parcel: Parcel) -> Flow<Parcel> {
    if let Some(handle) = thread.process.handle_to(object).filter(|handle| handle.is_strong) {
        thread.call(&handle, parcel)?;
    }
    Ok(Parcel::plain())
}

/// Calls the manager with one of its own objects, and gets B's.
fn exchange_objects(thread: &mut Thread, object: usize) -> Flow {
    let manager = thread.world.manager.borrow().clone().expect("a manager");
    let parcel = Parcel::running(|b| Ok(Parcel::plain().with(own(b, OF_B))));
    thread.call(&manager, parcel.with(own(thread, object)))
}

pub struct Setup {
    world: Rc<World>,
    a: Rc<Process>,
    b: Rc<Process>,
    is_polled: Cell<bool>,
    /// B is to have no idle looper, and a call in its todo list, when the race starts.
    is_saturated: Cell<bool>,
    has_clock_thread: Cell<bool>,
}

impl Setup {
    fn new() -> Self {
        let world = World::new(MAPPING_BYTES);
        let (a, b) = (world.add_process(), world.add_process());
        for owner in [&a, &b, &a, &a, &a, &b, &b] {
            world.add_object(owner, NODE_INHERIT_RT);
        }
        world.add_object(&a, -5i8 as u8 as u32);
        b.spawn(&world, Role::Looper, USUAL, |b| {
            let manager = b.world.objects.borrow()[MANAGER].clone();
            b.become_manager(&manager).and_then(|()| b.serve())
        });
        machine::run();
        a.spawn(&world, Role::Looper, USUAL, |a| {
            exchange_objects(a, OF_A).and_then(|()| a.serve())
        });
        machine::run();
        let (is_polled, is_saturated, has_clock_thread) = Default::default();
        Self { world, a, b, is_polled, is_saturated, has_clock_thread }
    }

    /// C, which has a handle to A's node. A and B have one to C's.
    fn third(&self) -> Rc<Process> {
        if let Some(object) = self.world.objects.borrow().get(OF_C) {
            return object.owner.clone();
        }
        let c = self.world.add_process();
        self.world.add_object(&c, 0);
        self.fill_pool(&self.b, 1);
        c.spawn(&self.world, Role::Looper, USUAL, |c| {
            let manager = c.world.manager.borrow().clone().expect("a manager");
            let parcel = Parcel::running(|b| {
                b.call(&to(b, OF_A), Parcel::plain().with(Item::Handle(to(b, OF_C))))?;
                Ok(Parcel::plain().with(Item::Handle(to(b, OF_A))))
            });
            c.call(&manager, parcel.with(own(c, OF_C))).and_then(|()| c.serve())
        });
        machine::run();
        c
    }

    fn fill_pool(&self, process: &Rc<Process>, loopers: usize) {
        (process.idle_loopers()..loopers)
            .for_each(|_| process.add_looper(&self.world, Role::Looper));
        machine::run();
    }

    fn perform(&self, process: &Rc<Process>, job: impl FnOnce(&mut Thread) -> Flow + 'static) {
        self.fill_pool(&self.b, 1);
        self.world.perform(process, job);
    }

    /// A has called B, whose handler waits for the start.
    fn start_held_call(&self, handler: crate::user::Handler) {
        self.fill_pool(&self.b, 1);
        self.a.spawn(&self.world, Role::Client, NICE, move |a| {
            a.call(&to(a, OF_B), Parcel::running(handler)).and_then(|()| a.finish())
        });
        machine::run();
    }

    /// Leaves B with a handler that an urgent call has to wait for.
    fn saturate_b(&self) {
        self.is_saturated.set(true);
        self.start_held_call(|b| b.wait_for_start().map(|()| Parcel::plain()));
    }

    /// Like [`Self::race`] for A, beside a thread that makes every time-out pass.
    fn race_the_clock(&self, sched: Sched, operation: fn(&mut Thread, &Rc<Handle>) -> Flow) {
        self.race(&self.a, sched, operation);
        if !self.has_clock_thread.replace(true) {
            self.race(&self.a, USUAL, |a, _| a.expire_timers());
        }
    }

    /// `operation` gets the process's handle to the other's first node.
    fn race(
        &self,
        process: &Rc<Process>,
        sched: Sched,
        operation: impl FnOnce(&mut Thread, &Rc<Handle>) -> Flow + 'static,
    ) {
        let other = if Rc::ptr_eq(process, &self.a) { OF_B } else { OF_A };
        let handle = process.handle_to(other).expect("a handle");
        process.spawn(&self.world, Role::Client, sched, move |thread| {
            thread.set_max_threads(0)?;
            thread.wait_for_start()?;
            operation(thread, &handle).and_then(|()| thread.finish())
        });
        machine::run();
    }

    /// Adds so many threads to A and to B. Each leaves one more node, handle, buffer and unread
    /// completion in the tables of its process.
    fn prefill(&self, entries: usize) {
        let manager = self.world.manager.borrow().clone().expect("a manager");
        let to_a = self.b.handle_to(OF_A).expect("a handle");
        self.fill_pool(&self.a, 1);
        self.fill_pool(&self.b, 1);
        for (process, other) in [(&self.a, &manager), (&self.b, &to_a)].repeat(entries) {
            let (object, other) = (self.world.add_object(process, 0), other.clone());
            process.spawn(&self.world, Role::Client, USUAL, move |thread| {
                thread.keeps_replies = true;
                thread.call(&other, Parcel::plain().with(Item::Object(object, true)))?;
                thread.start_oneway(&other, Parcel::plain())?;
                thread.finish()
            });
            machine::run();
        }
    }
}

#[derive(Clone)]
pub struct Scenario {
    /// In the order of [`OPERATIONS`].
    pub operations: Vec<&'static Operation>,
    /// How many more entries the tables have when the race starts.
    pub prefill: Option<usize>,
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.operations.iter().map(|operation| operation.name).collect();
        f.write_str(&names.join("+"))?;
        self.prefill.map_or(Ok(()), |entries| write!(f, "@{entries}"))
    }
}

pub struct Outcome {
    pub commands: u64,
    /// In the race itself.
    pub allocations: u64,
}

impl FromStr for Scenario {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        let (names, prefill) = match name.split_once('@') {
            Some((names, entries)) => (names, Some(entries.parse().map_err(drop)?)),
            None => (name, None),
        };
        let operations =
            names.split('+').map(|name| OPERATIONS.iter().find(|operation| operation.name == name));
        Ok(Self { operations: operations.collect::<Option<_>>().ok_or(())?, prefill })
    }
}

impl Scenario {
    fn prepare(&self) -> Setup {
        let setup = Setup::new();
        self.operations.iter().for_each(|operation| (operation.prepare)(&setup));
        self.prefill.into_iter().for_each(|entries| setup.prefill(entries));
        setup.fill_pool(&setup.a, 1);
        if !setup.is_polled.get() && !setup.is_saturated.get() {
            setup.fill_pool(&setup.b, 2);
            return setup;
        }
        while setup.b.idle_loopers() != 0 {
            setup.world.perform(&setup.b, |b| b.dismiss_a_looper());
        }
        if setup.is_polled.get() {
            setup.b.add_looper(&setup.world, Role::Poller);
        } else {
            setup.a.spawn(&setup.world, Role::Client, USUAL, |a| {
                a.call(&to(a, OF_B), Parcel::plain()).and_then(|()| a.finish())
            });
        }
        machine::run();
        setup
    }

    /// `is_redundant` is asked after the race, and spares the checks that another run has made.
    pub fn play(
        &self,
        chooser: Option<Rc<dyn Chooser>>,
        is_redundant: impl Fn() -> bool,
    ) -> Outcome {
        let Setup { world, .. } = machine::quietly(|| self.prepare());
        let allocations = machine::allocations();
        world.start();
        machine::set_chooser(chooser);
        machine::run();
        machine::set_chooser(None);
        let allocations = machine::allocations() - allocations;
        note!("finds all threads at rest");
        if !is_redundant() {
            world.settle();
            world.check();
            world.check_that_nothing_is_left();
        }
        Outcome { commands: world.end(), allocations }
    }
}
