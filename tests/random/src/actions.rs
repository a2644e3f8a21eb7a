// SPDX-License-Identifier: GPL-2.0

//! What a step can do. Each action suits itself to what the processes know, so that most commands
//! are valid, and does nothing (returns `None`) if it has nothing to work on.

use crate::choices::Choices;
use crate::describe::briefly;
use crate::messages::{self, NewMessage};
use crate::world::{letter, ProcessState, ThreadState, Who, World, PROCESSES, READ_SIZE};
use binder_client::{abi::*, Command, Device, Port};

type Action = fn(&mut World, &mut Choices) -> Option<()>;

/// In parts of a thousand.
const ACTIONS: [(usize, Action); 16] = [
    (290, read),
    (125, call),
    (90, oneway),
    (110, reply),
    (85, free),
    (70, acknowledge),
    (60, count_reference),
    (45, death_notification),
    (25, freeze_notification),
    (20, freeze),
    (22, configure),
    (25, query),
    (10, become_manager),
    (8, exit_thread),
    (12, end_process),
    (3, unknown_command),
];

/// How often, in percent, an action is taken out of turn or with a wrong argument.
const MISTAKES: usize = 6;

/// Around the sizes at which one more return fits.
const SMALL_READS: [usize; 8] = [4, 8, 72, 76, 80, 84, 100, 120];

pub fn perform(world: &mut World, choices: &mut Choices) {
    let action = if world.step == 0 { become_manager } else { choices.weighted(&ACTIONS) };
    action(world, choices);
}

fn anyone(choices: &mut Choices) -> Who {
    choices.pick(Who::all()).unwrap()
}

/// A thread for which the action is right, or by mistake any.
fn someone(
    world: &World,
    choices: &mut Choices,
    suits: impl Fn(&ProcessState, &ThreadState) -> bool,
) -> Option<Who> {
    let mistake = choices.percent(MISTAKES);
    choices.pick(Who::all().filter(|who| {
        let states = &world.states[who.process];
        mistake || suits(states, &states.threads[who.thread])
    }))
}

fn read_size(choices: &mut Choices) -> usize {
    let small = choices.one_of(&SMALL_READS);
    choices.weighted(&[(92, READ_SIZE), (8, small)])
}

fn named(command: Command<'_>) -> (String, Command<'_>) {
    (briefly(command), command)
}

/// Often reads in the same ioctl. Sometimes adds a command, to see whether the write gets that far.
fn write(
    world: &mut World,
    choices: &mut Choices,
    who: Who,
    mut writes: Vec<(String, Command)>,
) -> Option<()> {
    if choices.percent(8) {
        writes.push(named(Command::EnterLooper));
    }
    let size = read_size(choices);
    world.exchange(who, &writes, choices.weighted(&[(70, size), (30, 0)]));
    Some(())
}

/// Threads read in turn until one finds work.
fn read(world: &mut World, choices: &mut Choices) -> Option<()> {
    let size = read_size(choices);
    choices.shuffled(Who::all()).into_iter().find(|&who| world.exchange(who, &[], size)).map(drop)
}

fn send(
    world: &mut World,
    choices: &mut Choices,
    who: Who,
    target: Option<u32>,
    flags: u32,
) -> Option<()> {
    let new = NewMessage::new(world, who.process, flags, choices);
    world.state(who).may_have_node_work |= new.has_own_node;
    world.state(who).last_sent_oneway = flags & TF_ONE_WAY != 0;
    let (message, parts) = (&new.message, new.describe());
    let command = match target {
        Some(handle) => (format!("Call({handle:x}, {parts})"), Command::Call(handle, message)),
        None => (format!("Answer({parts})"), Command::Answer(message)),
    };
    let copies = if flags & TF_ONE_WAY != 0 { choices.one_of(&[1, 1, 1, 2, 3]) } else { 1 };
    world.messages_with_files += copies * usize::from(new.has_files);
    write(world, choices, who, vec![command; copies])
}

fn can_call(states: &ProcessState) -> bool {
    !states.is_manager || !states.handles.is_empty()
}

fn call(world: &mut World, choices: &mut Choices) -> Option<()> {
    let prefers_to_nest = choices.percent(40);
    let is_ready = |states: &ProcessState, thread: &ThreadState| {
        can_call(states) && thread.calls_made <= thread.calls_taken
    };
    let nesting =
        someone(world, choices, |it, thread| is_ready(it, thread) && thread.calls_taken > 0);
    let who = nesting.filter(|_| prefers_to_nest).or(someone(world, choices, is_ready))?;
    let handle = messages::handle(world, who.process, choices);
    world.state(who).calls_made += 1;
    send(world, choices, who, Some(handle), 0)
}

fn oneway(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who = someone(world, choices, |states, _| can_call(states))?;
    let handle = messages::handle(world, who.process, choices);
    send(world, choices, who, Some(handle), TF_ONE_WAY)
}

fn reply(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who =
        someone(world, choices, |_, it| it.calls_taken > 0 && it.calls_taken >= it.calls_made)?;
    let state = world.state(who);
    state.calls_taken = state.calls_taken.saturating_sub(1);
    send(world, choices, who, None, 0)
}

/// Removes one of the things that were received in earlier steps.
fn take<T>(received: &mut Vec<(usize, T)>, choices: &mut Choices) -> Option<(usize, T)> {
    let step = choices.pick(received.iter().map(|item| item.0))?;
    let candidates: Vec<usize> = (0..received.len()).filter(|&at| received[at].0 == step).collect();
    Some(received.remove(choices.one_of(&candidates)))
}

/// A wrong address is never that of an older buffer: what lies there now is the allocator's choice.
fn free(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who = someone(world, choices, |states, _| !states.buffers.is_empty())?;
    let (step, address) = take(&mut world.states[who.process].buffers, choices)?;
    let free =
        |extra| (format!("Free(step {step} + {extra})"), Command::FreeBuffer(address + extra));
    let extras: &[u64] = choices.weighted(&[(94, &[0][..]), (3, &[0, 0]), (3, &[4])]);
    write(world, choices, who, extras.iter().copied().map(free).collect())
}

fn acknowledge(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who = someone(world, choices, |states, _| !states.owed.is_empty())?;
    let (node, _) = messages::node(world, who.process, choices.below(3));
    let unasked = choices.one_of(&[
        Command::IncRefsDone(node),
        Command::AcquireDone(node),
        Command::AcquireDone(Node { cookie: 0, ..node }),
        Command::DeadBinderDone(1),
        Command::FreezeDone(1),
    ]);
    let owed = &mut world.states[who.process].owed;
    let commands = match choices.percent(MISTAKES) {
        true => vec![unasked],
        false => (0..=choices.below(3)).filter_map(|_| Some(take(owed, choices)?.1)).collect(),
    };
    write(world, choices, who, commands.into_iter().map(named).collect())
}

fn count_reference(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who = someone(world, choices, |states, _| can_call(states))?;
    let handle = messages::handle(world, who.process, choices);
    let commands =
        [Command::IncRefs, Command::Acquire, Command::Acquire, Command::Release, Command::DecRefs];
    let command = choices.one_of(&commands)(handle);
    write(world, choices, who, vec![named(command)])
}

type NotificationCommand = fn(u32, u64) -> Command<'static>;

/// Requests a notification, or clears one of those in the list.
fn notification(
    world: &mut World,
    choices: &mut Choices,
    [request, clear]: [NotificationCommand; 2],
    list: fn(&mut ProcessState) -> &mut Vec<(u32, u64)>,
) -> Option<()> {
    let who = someone(world, choices, |states, _| !states.handles.is_empty())?;
    let fresh = (messages::handle(world, who.process, choices), world.step as u64);
    let requested = list(&mut world.states[who.process]);
    let command = match choices.pick(requested.iter().copied()).filter(|_| choices.percent(45)) {
        Some((handle, cookie)) if choices.percent(MISTAKES) => clear(handle, cookie + 1),
        Some(old) => {
            requested.retain(|&other| other != old);
            clear(old.0, old.1)
        }
        None => {
            requested.push(fresh);
            request(fresh.0, fresh.1)
        }
    };
    write(world, choices, who, vec![named(command)])
}

fn death_notification(world: &mut World, choices: &mut Choices) -> Option<()> {
    notification(world, choices, [Command::RequestDeath, Command::ClearDeath], |it| {
        &mut it.death_notifications
    })
}

fn freeze_notification(world: &mut World, choices: &mut Choices) -> Option<()> {
    notification(world, choices, [Command::RequestFreeze, Command::ClearFreeze], |it| {
        &mut it.freeze_notifications
    })
}

fn freeze(world: &mut World, choices: &mut Choices) -> Option<()> {
    let (who, target) = (anyone(choices), choices.below(PROCESSES));
    let enable = world.states[target].is_frozen == choices.percent(MISTAKES);
    let result = world.port(who).freeze(world.pid(target), enable, 0);
    world.states[target].is_frozen = enable && result.is_ok();
    world.states[target].may_have_blank_work = true;
    let verb = if enable { "freezes" } else { "thaws" };
    world.note(who, format!("{verb} {}: {result:?}", letter(target)));
    Some(())
}

fn configure(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who = anyone(choices);
    let (port, count) = (world.port(who), choices.below(3) as u32);
    let text = match choices.percent(50) {
        true => format!("allows {count} threads: {:?}", port.set_max_threads(count)),
        false => {
            let loopers =
                [(6, Command::EnterLooper), (1, Command::RegisterLooper), (1, Command::ExitLooper)];
            let command = choices.weighted(&loopers);
            return write(world, choices, who, vec![named(command)]);
        }
    };
    world.note(who, text);
    Some(())
}

fn poll(device: Device) -> i16 {
    let mut request = libc::pollfd { fd: device.0, events: libc::POLLIN, revents: 0 };
    // SAFETY: `request` outlives the call.
    unsafe { libc::poll(&mut request, 1, 0) };
    request.revents
}

fn query(world: &mut World, choices: &mut Choices) -> Option<()> {
    let (who, target) = (anyone(choices), choices.below(PROCESSES));
    let handle = messages::handle(world, who.process, choices);
    let after = messages::node(world, who.process, choices.below(4)).0.ptr - 1;
    let port = world.port(who);
    let text = match choices.below(9) {
        0 | 1 => format!("finds after node {after:x}: {:x?}", port.node_debug_info(after)),
        2..=4 => format!("asks about handle {handle:x}: {:?}", port.node_info_for_ref(handle)),
        5 | 6 => {
            let status =
                port.frozen_info(world.pid(target)).map(|it| (it.sync_recv, it.async_recv));
            format!("gets the frozen info of {}: {status:?}", letter(target))
        }
        7 if !world.states[who.process].may_have_blank_work => {
            format!("polls: {:#x}", port.run(poll))
        }
        _ => {
            world.note_extended_error(who);
            return Some(());
        }
    };
    world.note(who, text);
    Some(())
}

fn become_manager(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who = anyone(choices);
    let (node, flags) = messages::node(world, who.process, 0);
    let (with, result) = match choices.percent(85) {
        true => (briefly(node), world.port(who).set_context_manager_ext(node, flags)),
        false => ("no node".into(), world.port(who).set_context_manager()),
    };
    world.states[who.process].is_manager |= result.is_ok();
    world.note(who, format!("becomes the manager with {with}: {result:?}"));
    Some(())
}

fn exit_thread(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who = someone(world, choices, |_, thread| thread.calls_made + thread.calls_taken > 0)?;
    // The C driver would keep an unread message's buffer, and all that it holds.
    while world.exchange(who, &[], READ_SIZE) {}
    if world.state(who).may_have_node_work {
        return None;
    }
    *world.state(who) = ThreadState::default();
    let result = world.port(who).thread_exit();
    world.note(who, format!("exits: {result:?}"));
    Some(())
}

fn end_process(world: &mut World, choices: &mut Choices) -> Option<()> {
    let who = anyone(choices);
    if choices.percent(30) && world.messages_with_files == 0 {
        world.unmap(who.process);
        world.note(who, "unmaps the device");
        return Some(());
    }
    let was_manager = world.states[who.process].is_manager;
    world.restart(who.process);
    world.note(who, "closes the device and opens it again");
    // Without a manager, little more would happen.
    (was_manager && choices.percent(85)).then(|| become_manager(world, choices))?
}

fn unknown_command(world: &mut World, choices: &mut Choices) -> Option<()> {
    let (who, code) =
        (anyone(choices), choices.one_of(&[0, BC_ATTEMPT_ACQUIRE, BC_ACQUIRE_RESULT, BR_NOOP]));
    let words = [code, 0, 0];
    write(world, choices, who, vec![(format!("command {code:#x}"), Command::Raw(words.as_bytes()))])
}
