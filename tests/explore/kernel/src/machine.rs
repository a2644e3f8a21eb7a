// SPDX-License-Identifier: GPL-2.0

//! One CPU, whose threads are coroutines. A [`Chooser`] decides all that a real machine leaves to
//! chance. The caller of [`run`] is the controller: it is a task too, but is never preempted.

mod report;
mod task;
mod trail;

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

use generator::{Generator, Gn};

pub(crate) use report::whereabouts;
pub use report::{is_tracing, isolate, quietly, stop, take_trace, write_note, Failure};
pub use task::{Sched, Task, Tid, WaitQueue, Woken};
pub use trail::{mix, Trail};

use crate::{fail, note};
use task::State;

const STACK_WORDS: usize = 1 << 17;

/// No [`run`] comes near this, unless its threads go round in circles.
const MOST_STEPS: u32 = 20_000_000;

/// How many nanoseconds [`expire_timers`] adds to the clock. No test has a time-out so long.
pub const CLOCK_JUMP: u64 = 60_000_000_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Question {
    /// Who runs next? The first option is the running thread, so any other preempts it.
    Preemption,
    /// Who runs next, now that the running thread sleeps or has ended?
    Successor,
    /// The first of two options is that the allocation succeeds.
    Allocation,
}

pub trait Chooser {
    /// Returns an index into `options`. Two runs that give the same `state` differ only in the
    /// order of steps that touched nothing in common.
    fn choose(&self, question: Question, state: u64, options: &[Tid]) -> usize;

    /// How many table entries the driver may verify for each unlock, just now.
    fn steps_per_unlock(&self) -> u32;
}

type Job = Box<dyn FnOnce()>;

/// A stack, which runs one task after another.
type Worker = Generator<'static, (), ()>;

#[derive(Default)]
struct Machine {
    /// By tid. The first is the controller.
    tasks: RefCell<Vec<Rc<Task>>>,
    current: Cell<Tid>,
    /// The running thread comes first.
    runnable: RefCell<Vec<Tid>>,
    /// The running thread has done nothing yet since it was chosen.
    is_fresh: Cell<bool>,
    /// The sum of the pasts of all but the running thread.
    other_pasts: Cell<u64>,
    chooser: RefCell<Option<Rc<dyn Chooser>>>,
    spare_workers: RefCell<Vec<Worker>>,
    /// The classes of those that the running thread holds.
    spinlocks: RefCell<Vec<&'static str>>,
    clock: Cell<u64>,
    /// Only a jump of the clock writes this, since only a jump can change what the driver decides.
    clock_trail: Trail,
    steps: Cell<u32>,
    preemptions: Cell<u64>,
    spurious_wake_ups: Cell<u64>,
    allocations: Cell<u64>,
    failed_allocations: Cell<u64>,
    live: Cell<usize>,
}

#[inline]
fn machine() -> &'static Machine {
    thread_local!(static MACHINE: &'static Machine = Box::leak(Box::default()));
    MACHINE.with(|machine| *machine)
}

/// Starts afresh. All threads have ended.
pub fn boot() {
    let machine = machine();
    machine.tasks.replace(vec![Task::new(0, "controller".into(), None, None)]);
    machine.other_pasts.set(0);
    machine.clock.set(0);
    machine.clock_trail.reset();
    trail::swap_past(0);
}

/// Fails unless every thread has ended, and all that the driver had of the kernel is given back.
pub fn halt() {
    crate::sys::debugfs::forget_files();
    for task in machine().tasks.borrow().iter().skip(1) {
        if task.state.get() != State::Ended {
            fail!("{} never ends", task.name);
        }
    }
    let live = machine().live.get();
    if live != 0 {
        fail!("{live} allocations or references are left after the last release");
    }
}

/// Without one, nothing is preempted and no allocation fails. Returns the last one.
pub fn set_chooser(chooser: Option<Rc<dyn Chooser>>) -> Option<Rc<dyn Chooser>> {
    machine().chooser.replace(chooser)
}

/// Makes a thread, in the group of `leader` or else in a new one.
pub fn spawn(name: String, leader: Option<Rc<Task>>, job: impl FnOnce() + 'static) -> Rc<Task> {
    let machine = machine();
    let tid = machine.tasks.borrow().len() as Tid;
    let task = Task::new(tid, name, leader, Some(Box::new(job)));
    machine.other_pasts.set(machine.other_pasts.get().wrapping_add(task.past.get()));
    machine.tasks.borrow_mut().push(task.clone());
    machine.runnable.borrow_mut().push(tid);
    task
}

#[inline]
pub fn current() -> Rc<Task> {
    let machine = machine();
    machine.tasks.borrow()[machine.current.get() as usize].clone()
}

/// Runs threads until each sleeps or has ended.
pub fn run() {
    let machine = machine();
    let (controller, mut was_preempted) = (current(), false);
    machine.steps.set(0);
    while !machine.runnable.borrow().is_empty() {
        if !was_preempted {
            let next = machine.ask(Question::Successor, &machine.runnable.borrow());
            machine.runnable.borrow_mut()[..=next].rotate_right(1);
        }
        let task = machine.tasks.borrow()[machine.runnable.borrow()[0] as usize].clone();
        let worker = task.worker.take().or_else(|| machine.spare_workers.borrow_mut().pop());
        let mut worker = worker.unwrap_or_else(|| Gn::new_opt(STACK_WORDS, work));
        machine.switch(&controller, &task);
        worker.resume();
        machine.switch(&task, &controller);
        was_preempted = task.state.get() == State::Runnable;
        match task.state.get() {
            State::Ended => machine.spare_workers.borrow_mut().push(worker),
            _ => task.worker.set(Some(worker)),
        }
    }
}

fn work() {
    loop {
        let task = current();
        machine().is_fresh.set(true);
        task.job.take().expect("a new task")();
        note!("ends");
        task.trail.write();
        drop(task);
        leave_cpu(State::Ended);
    }
}

fn yield_to_controller() {
    // Its successor needs a scope to be passed down, which the driver's functions cannot do.
    #[allow(deprecated)]
    generator::yield_with(());
}

fn leave_cpu(state: State) {
    let machine = machine();
    if machine.current.get() == 0 {
        fail!("the controller would wait for ever");
    }
    current().state.set(state);
    machine.runnable.borrow_mut().remove(0);
    yield_to_controller();
    machine.is_fresh.set(true);
}

impl Machine {
    fn switch(&self, from: &Task, to: &Task) {
        from.past.set(trail::swap_past(to.past.get()));
        let others = self.other_pasts.get().wrapping_add(from.past.get());
        self.other_pasts.set(others.wrapping_sub(to.past.get()));
        self.current.set(to.tid);
    }

    #[inline]
    fn ask(&self, question: Question, options: &[Tid]) -> usize {
        let state = self.other_pasts.get().wrapping_add(trail::past());
        self.chooser.borrow().as_ref().map_or(0, |chooser| chooser.choose(question, state, options))
    }
}

/// Other threads may run here, unless a spinlock is held.
#[inline]
pub fn preemption_point() {
    let machine = machine();
    if !machine.spinlocks.borrow().is_empty() || machine.current.get() == 0 {
        return;
    }
    if machine.steps.replace(machine.steps.get() + 1) == MOST_STEPS {
        fail!("the threads never come to rest");
    }
    if machine.is_fresh.replace(false) {
        return;
    }
    trail::remember(0);
    let next = machine.ask(Question::Preemption, &machine.runnable.borrow());
    if next != 0 {
        machine.preemptions.set(machine.preemptions.get() + 1);
        note!("IS PREEMPTED at {}", whereabouts());
        machine.runnable.borrow_mut()[..=next].rotate_right(1);
        yield_to_controller();
        machine.is_fresh.set(false);
    }
}

/// Goes up each time that it is read, so it orders events. The driver takes it for nanoseconds.
#[inline]
pub fn now() -> u64 {
    machine().clock_trail.read();
    let clock = &machine().clock;
    clock.set(clock.get() + 1);
    clock.get()
}

/// Wakes each thread that sleeps in the driver, though nothing has happened.
pub fn wake_spuriously(even_with_timer: bool) {
    machine().spurious_wake_ups.set(spurious_wake_ups() + 1);
    for task in machine().tasks.borrow().iter() {
        if matches!(task.state.get(), State::Asleep { has_timer } if even_with_timer || !has_timer)
        {
            task.wake();
        }
    }
}

/// How often [`wake_spuriously`] has been called.
pub(crate) fn spurious_wake_ups() -> u64 {
    machine().spurious_wake_ups.get()
}

/// Moves the clock past every deadline, and ends each sleep that has one. Returns whether there was
/// such a sleep.
pub fn expire_timers() -> bool {
    machine().clock_trail.write();
    machine().clock.set(machine().clock.get() + CLOCK_JUMP);
    let tasks = machine().tasks.borrow();
    tasks.iter().filter(|task| task.expire_timer()).count() != 0
}

#[inline]
pub(crate) fn steps_per_unlock() -> u32 {
    machine().chooser.borrow().as_ref().map_or(0, |chooser| chooser.steps_per_unlock())
}

pub(crate) fn return_to_userspace() {
    might_sleep("returns to userspace");
    current().take_signal();
}

#[inline]
pub(crate) fn enter_spinlock(class: &'static str) {
    let mut held = machine().spinlocks.borrow_mut();
    if held.contains(&class) {
        drop(held);
        fail!("holds two locks of the class {class}, at {}", whereabouts());
    }
    held.push(class);
}

#[inline]
pub(crate) fn leave_spinlock(class: &'static str) {
    machine().spinlocks.borrow_mut().retain(|held| !std::ptr::eq(*held, class));
}

#[inline]
pub(crate) fn might_sleep(action: &str) {
    let held = machine().spinlocks.borrow().last().copied();
    if let Some(class) = held {
        fail!("{action} under the spinlock {class}, at {}", whereabouts());
    }
}

/// Returns whether there is memory.
pub(crate) fn allocate() -> bool {
    might_sleep("allocates");
    let machine = machine();
    let tid = machine.current.get();
    machine.allocations.set(machine.allocations.get() + 1);
    trail::remember(1);
    if tid == 0 || machine.ask(Question::Allocation, &[tid, -tid]) == 0 {
        return true;
    }
    note!("FAILS TO ALLOCATE at {}", whereabouts());
    trail::remember(2);
    machine.failed_allocations.set(machine.failed_allocations.get() + 1);
    false
}

pub fn preemptions() -> u64 {
    machine().preemptions.get()
}

pub fn allocations() -> u64 {
    machine().allocations.get()
}

#[inline]
pub fn failed_allocations() -> u64 {
    machine().failed_allocations.get()
}

/// Part of whatever the driver must give back.
pub(crate) struct Live(());

impl Live {
    #[inline]
    pub(crate) fn new() -> Self {
        let live = &machine().live;
        live.set(live.get() + 1);
        Self(())
    }
}

impl Drop for Live {
    #[inline]
    fn drop(&mut self) {
        let live = &machine().live;
        live.set(live.get() - 1);
    }
}
