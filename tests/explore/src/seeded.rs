// SPDX-License-Identifier: GPL-2.0

//! Long random rounds: a few processes do all that they can, under a random schedule.

use crate::user::{Flow, Handle, Item, Parcel, Process, Role, Thread, Watched, World};
use binder_client::abi::*;
use binder_kernel::machine::{self, mix, Chooser, Question, Sched, Tid};
use fastrand::{bool as coin, choice, usize as below};
use std::{cell::Cell, rc::Rc};

const MAPPING_BYTES: usize = 512 << 10;

// These keep a round within the mapping, so that no send has a reason to fail for lack of room.
const MOST_BACKLOG: i32 = 16;
const MOST_HANDLES: usize = 12;
const MOST_DEPTH: usize = 3;

fn one_in(many: usize) -> bool {
    many != 0 && below(..many) == 0
}

/// How rare each kind of trouble is in a round. 0 is never.
#[derive(Clone, Copy, Default)]
struct Odds {
    preemption: usize,
    no_memory: usize,
    exit: usize,
    death: usize,
    freeze: usize,
    timeout: usize,
}

impl Chooser for Odds {
    /// As in a kernel.
    fn steps_per_unlock(&self) -> u32 {
        1
    }

    fn choose(&self, question: Question, _: u64, options: &[Tid]) -> usize {
        match question {
            Question::Allocation => one_in(self.no_memory).into(),
            Question::Preemption if !one_in(self.preemption) => 0,
            _ => below(..options.len()),
        }
    }
}

thread_local! {
    static ODDS: Cell<Odds> = Cell::default();
    /// How many more operations the round has.
    static OPERATIONS_LEFT: Cell<usize> = const { Cell::new(0) };
}

fn take_turn() -> bool {
    OPERATIONS_LEFT.replace(OPERATIONS_LEFT.get().saturating_sub(1)) != 0
}

fn any_handle(thread: &Thread) -> Option<Rc<Handle>> {
    choice(thread.process.handles.borrow().iter()).filter(|handle| handle.is_held.get()).cloned()
}

fn any_process(thread: &Thread) -> Option<Rc<Process>> {
    choice(thread.world.living()).filter(|process| process.is_open())
}

fn any_item(thread: &Thread) -> Option<Item> {
    match below(..8) {
        0 => Some(Item::File),
        1..4 => any_handle(thread).map(Item::Handle),
        _ => {
            let id = *choice(thread.process.objects.borrow().iter())?;
            Some(Item::Object(thread.world.objects.borrow()[id].clone(), !one_in(4)))
        }
    }
}

fn any_parcel(thread: &Thread) -> Parcel {
    let count = [0, 0, 0, 0, 1, 1, 2, 5][below(..8)];
    Parcel {
        items: (0..count).filter_map(|_| any_item(thread)).collect(),
        is_kept: coin(),
        padding: if one_in(16) { 8 * below(..700) } else { 0 },
        flags: [0, 0, TF_DEFER_COMPLETE, if one_in(4) { TF_CLEAR_BUF } else { 0 }][below(..4)],
        has_timeout: one_in(ODDS.get().timeout),
        handler: handle,
    }
}

fn handle(thread: &mut Thread) -> Flow<Parcel> {
    if one_in(ODDS.get().exit) {
        return thread.exit();
    }
    // The manager has nobody to call until it has been called.
    let has_client = thread.process.threads.borrow().iter().any(|info| info.role == Role::Client);
    if !has_client && !thread.process.handles.borrow().is_empty() {
        start_client(&thread.world, &thread.process);
    }
    if one_in(3) && thread.me.calls.borrow().len() < MOST_DEPTH && take_turn() {
        act(thread)?;
    }
    Ok(any_parcel(thread))
}

/// No other thread releases the handle meanwhile.
fn using(handle: &Handle, action: impl FnOnce() -> Flow) -> Flow {
    handle.users.set(handle.users.get() + 1);
    let outcome = action();
    handle.users.set(handle.users.get() - 1);
    outcome
}

fn send(thread: &mut Thread) -> Flow {
    let manager = thread.world.manager.borrow().clone();
    let manager = manager.filter(|manager| !Rc::ptr_eq(&manager.object.owner, &thread.process));
    let Some(target) =
        any_handle(thread).filter(|handle| handle.is_strong && !one_in(8)).or(manager)
    else {
        return Ok(());
    };
    let (parcel, is_oneway) =
        (any_parcel(thread), one_in(3) && target.object.owner.backlog.get() < MOST_BACKLOG);
    if !is_oneway && one_in(ODDS.get().exit) {
        return using(&target, || thread.start_call(&target, parcel)).and_then(|()| thread.exit());
    }
    let send = if is_oneway { Thread::oneway } else { Thread::call };
    using(&target, || send(thread, &target, parcel))
}

fn use_handle(thread: &mut Thread, handle: &Rc<Handle>) -> Flow {
    let watched = if one_in(3) { Watched::Freeze } else { Watched::Death };
    let has_too_many = thread.process.handles.borrow().len() > MOST_HANDLES;
    if has_too_many || handle.object.owner.is_dying.get() && coin() || one_in(3) {
        if !one_in(8) {
            thread.unwatch(handle, Watched::Death)?;
        }
        thread.release(handle)
    } else if one_in(16) {
        thread.weaken(handle)
    } else if handle.watch(watched).is_some() {
        thread.unwatch(handle, watched)
    } else {
        // Or the request might land on another node that has been given the number.
        using(handle, || thread.watch(handle, watched))
    }
}

fn act(thread: &mut Thread) -> Flow {
    let odds = ODDS.get();
    thread.check_alive()?;
    if one_in(odds.death) {
        return die(thread);
    } else if one_in(odds.exit) {
        thread.dismiss_a_looper()?;
        thread.process.add_looper(&thread.world, Role::Looper);
    } else if let Some(other) = one_in(odds.freeze).then(|| any_process(thread)).flatten() {
        thread.freeze(&other, 100 * u32::from(one_in(4)))?;
        if !one_in(8) {
            send(thread)?;
            thread.thaw(&other)?;
        }
    }
    match below(..256) {
        0 => thread.close_a_copy()?,
        1 | 2 => thread.reclaim()?,
        3 if one_in(8) => {
            thread.read_log(["state", "stats", "waits", "transactions"][below(..4)])?
        }
        3 => thread.expire_timers()?,
        4..8 => choice(thread.process.threads.borrow().iter()).expect("itself").task.signal(),
        72..104 if odds.timeout != 0 => thread.expire_timers()?,
        8..72 => return any_handle(thread).map_or(Ok(()), |handle| use_handle(thread, &handle)),
        _ => return send(thread),
    }
    Ok(())
}

/// Another process takes its place. The manager lasts, since all others begin with a call to it.
fn die(thread: &mut Thread) -> Flow {
    let manager = thread.world.manager.borrow().clone().expect("a manager");
    if Rc::ptr_eq(&manager.object.owner, &thread.process) {
        return Ok(());
    } else if one_in(4) {
        return thread.unmap();
    }
    start_process(&thread.world, false);
    thread.die()
}

fn any_sched() -> Sched {
    match below(..6) {
        0 => Sched { nice: -(below(..20) as i8), ..Sched::default() },
        1 => Sched { nice: below(..20) as i8, ..Sched::default() },
        2 => Sched { policy: 1, real_time: below(1..99) as u8, ..Sched::default() },
        _ => Sched::default(),
    }
}

fn start_client(world: &Rc<World>, process: &Rc<Process>) {
    process.spawn(world, Role::Client, any_sched(), |thread| {
        while take_turn() {
            if let Err(gone) = act(thread) {
                start_client(&thread.world, &thread.process);
                return Err(gone);
            }
        }
        thread.finish()
    });
}

fn start_process(world: &Rc<World>, is_manager: bool) {
    let process = world.add_process();
    let flags = [0, 0, NODE_INHERIT_RT, -5i8 as u8 as u32];
    for _ in 0..below(1..6) {
        process.objects.borrow_mut().push(world.add_object(&process, flags[below(..4)]).id);
    }
    let role = if one_in(4) { Role::Poller } else { Role::Looper };
    process.spawn(world, role, Sched::default(), move |thread| {
        let (world, process) = (thread.world.clone(), thread.process.clone());
        if is_manager {
            thread.become_manager(&world.add_object(&process, 0))?;
            (0..below(1..4)).for_each(|_| start_process(&world, false));
        }
        thread.set_max_threads(below(..3) as u32)?;
        (0..below(..2)).for_each(|_| process.add_looper(&world, role));
        (0..if is_manager { 0 } else { below(1..3) }).for_each(|_| start_client(&world, &process));
        thread.serve()
    });
}

/// Returns how many commands it ran.
pub fn play(seed: u64, round: u64) -> u64 {
    fastrand::seed(mix(mix(0, seed), round));
    let pick = |rarities: &[usize]| rarities[below(..rarities.len())];
    let odds = Odds {
        preemption: pick(&[2, 4, 8, 32]),
        no_memory: pick(&[0, 0, 8, 64]),
        exit: pick(&[0, 32, 256]),
        death: pick(&[0, 64, 512]),
        freeze: pick(&[0, 32, 256]),
        timeout: pick(&[0, 0, 2, 16]),
    };
    ODDS.set(odds);
    OPERATIONS_LEFT.set(pick(&[30, 100, 300, 1000, 3000]));

    let world = World::new(MAPPING_BYTES);
    start_process(&world, true);
    machine::set_chooser(Some(Rc::new(odds)));
    world.settle();
    world.check();
    if coin() {
        world.check_that_nothing_is_left();
    }
    let commands = world.end();
    machine::set_chooser(None);
    commands
}
