// SPDX-License-Identifier: GPL-2.0

//! What a step can do. Each action suits itself to what the processes know, so that most commands
//! are valid, and does nothing (returns `None`) if it has nothing to work on.

use crate::describe::briefly;
use crate::dice::Dice;
use crate::messages::{self, Draft};
use crate::world::{letter, Knowledge, ThreadState, Who, World, PROCESSES, READ_SIZE};
use binder_client::{abi::*, Command, Device, Port};

type Action = fn(&mut World, &mut Dice) -> Option<()>;

/// In parts of a thousand.
const ACTIONS: [(usize, Action); 16] = [
    (290, read),
    (125, call),
    (90, oneway),
    (110, reply),
    (85, free),
    (70, acknowledge),
    (60, count_reference),
    (45, death_notice),
    (25, freeze_notice),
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

pub fn perform(world: &mut World, dice: &mut Dice) {
    let action = if world.step == 0 { become_manager } else { dice.weighted(&ACTIONS) };
    action(world, dice);
}

fn anyone(dice: &mut Dice) -> Who {
    dice.pick(Who::all()).unwrap()
}

/// A thread for which the action is right, or by mistake any.
fn someone(
    world: &World,
    dice: &mut Dice,
    suits: impl Fn(&Knowledge, &ThreadState) -> bool,
) -> Option<Who> {
    let mistake = dice.percent(MISTAKES);
    dice.pick(Who::all().filter(|who| {
        let knowledge = &world.knowledge[who.process];
        mistake || suits(knowledge, &knowledge.threads[who.thread])
    }))
}

fn read_size(dice: &mut Dice) -> usize {
    let small = dice.one_of(&SMALL_READS);
    dice.weighted(&[(92, READ_SIZE), (8, small)])
}

fn named(command: Command<'_>) -> (String, Command<'_>) {
    (briefly(command), command)
}

/// Often reads in the same ioctl. Sometimes adds a command, to see whether the write gets that far.
fn write(
    world: &mut World,
    dice: &mut Dice,
    who: Who,
    mut writes: Vec<(String, Command)>,
) -> Option<()> {
    if dice.percent(8) {
        writes.push(named(Command::EnterLooper));
    }
    let size = read_size(dice);
    world.exchange(who, &writes, dice.weighted(&[(70, size), (30, 0)]));
    Some(())
}

/// Threads read in turn until one finds work.
fn read(world: &mut World, dice: &mut Dice) -> Option<()> {
    let size = read_size(dice);
    dice.shuffled(Who::all()).into_iter().find(|&who| world.exchange(who, &[], size)).map(drop)
}

fn send(
    world: &mut World,
    dice: &mut Dice,
    who: Who,
    target: Option<u32>,
    flags: u32,
) -> Option<()> {
    let draft = Draft::new(world, who.process, flags, dice);
    world.state(who).may_have_node_work |= draft.has_own_node;
    world.state(who).last_sent_oneway = flags & TF_ONE_WAY != 0;
    let (message, parts) = (&draft.message, draft.describe());
    let command = match target {
        Some(handle) => (format!("Call({handle:x}, {parts})"), Command::Call(handle, message)),
        None => (format!("Answer({parts})"), Command::Answer(message)),
    };
    let copies = if flags & TF_ONE_WAY != 0 { dice.one_of(&[1, 1, 1, 2, 3]) } else { 1 };
    world.messages_with_files += copies * usize::from(draft.has_files);
    write(world, dice, who, vec![command; copies])
}

fn can_call(knowledge: &Knowledge) -> bool {
    !knowledge.is_manager || !knowledge.handles.is_empty()
}

fn call(world: &mut World, dice: &mut Dice) -> Option<()> {
    let prefers_to_nest = dice.percent(40);
    let is_ready = |knowledge: &Knowledge, thread: &ThreadState| {
        can_call(knowledge) && thread.calls_made <= thread.calls_taken
    };
    let nesting = someone(world, dice, |it, thread| is_ready(it, thread) && thread.calls_taken > 0);
    let who = nesting.filter(|_| prefers_to_nest).or(someone(world, dice, is_ready))?;
    let handle = messages::handle(world, who.process, dice);
    world.state(who).calls_made += 1;
    send(world, dice, who, Some(handle), 0)
}

fn oneway(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = someone(world, dice, |knowledge, _| can_call(knowledge))?;
    let handle = messages::handle(world, who.process, dice);
    send(world, dice, who, Some(handle), TF_ONE_WAY)
}

fn reply(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = someone(world, dice, |_, it| it.calls_taken > 0 && it.calls_taken >= it.calls_made)?;
    let state = world.state(who);
    state.calls_taken = state.calls_taken.saturating_sub(1);
    send(world, dice, who, None, 0)
}

/// Removes one of the things that were received in earlier steps.
fn take<T>(received: &mut Vec<(usize, T)>, dice: &mut Dice) -> Option<(usize, T)> {
    let step = dice.pick(received.iter().map(|item| item.0))?;
    let candidates: Vec<usize> = (0..received.len()).filter(|&at| received[at].0 == step).collect();
    Some(received.remove(dice.one_of(&candidates)))
}

/// A wrong address is never that of an older buffer: what lies there now is the allocator's choice.
fn free(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = someone(world, dice, |knowledge, _| !knowledge.buffers.is_empty())?;
    let (step, address) = take(&mut world.knowledge[who.process].buffers, dice)?;
    let free =
        |extra| (format!("Free(step {step} + {extra})"), Command::FreeBuffer(address + extra));
    let extras: &[u64] = dice.weighted(&[(94, &[0][..]), (3, &[0, 0]), (3, &[4])]);
    write(world, dice, who, extras.iter().copied().map(free).collect())
}

fn acknowledge(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = someone(world, dice, |knowledge, _| !knowledge.owed.is_empty())?;
    let (node, _) = messages::node(world, who.process, dice.below(3));
    let unasked = dice.one_of(&[
        Command::IncRefsDone(node),
        Command::AcquireDone(node),
        Command::AcquireDone(Node { cookie: 0, ..node }),
        Command::DeadBinderDone(1),
        Command::FreezeDone(1),
    ]);
    let owed = &mut world.knowledge[who.process].owed;
    let commands = match dice.percent(MISTAKES) {
        true => vec![unasked],
        false => (0..=dice.below(3)).filter_map(|_| Some(take(owed, dice)?.1)).collect(),
    };
    write(world, dice, who, commands.into_iter().map(named).collect())
}

fn count_reference(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = someone(world, dice, |knowledge, _| can_call(knowledge))?;
    let handle = messages::handle(world, who.process, dice);
    let commands =
        [Command::IncRefs, Command::Acquire, Command::Acquire, Command::Release, Command::DecRefs];
    let command = dice.one_of(&commands)(handle);
    write(world, dice, who, vec![named(command)])
}

type NoticeCommand = fn(u32, u64) -> Command<'static>;

/// Requests a notice, or clears one of those in the list.
fn notice(
    world: &mut World,
    dice: &mut Dice,
    [request, clear]: [NoticeCommand; 2],
    list: fn(&mut Knowledge) -> &mut Vec<(u32, u64)>,
) -> Option<()> {
    let who = someone(world, dice, |knowledge, _| !knowledge.handles.is_empty())?;
    let fresh = (messages::handle(world, who.process, dice), world.step as u64);
    let requested = list(&mut world.knowledge[who.process]);
    let command = match dice.pick(requested.iter().copied()).filter(|_| dice.percent(45)) {
        Some((handle, cookie)) if dice.percent(MISTAKES) => clear(handle, cookie + 1),
        Some(old) => {
            requested.retain(|&other| other != old);
            clear(old.0, old.1)
        }
        None => {
            requested.push(fresh);
            request(fresh.0, fresh.1)
        }
    };
    write(world, dice, who, vec![named(command)])
}

fn death_notice(world: &mut World, dice: &mut Dice) -> Option<()> {
    notice(world, dice, [Command::RequestDeath, Command::ClearDeath], |it| &mut it.death_notices)
}

fn freeze_notice(world: &mut World, dice: &mut Dice) -> Option<()> {
    notice(world, dice, [Command::RequestFreeze, Command::ClearFreeze], |it| &mut it.freeze_notices)
}

fn freeze(world: &mut World, dice: &mut Dice) -> Option<()> {
    let (who, target) = (anyone(dice), dice.below(PROCESSES));
    let enable = world.knowledge[target].is_frozen == dice.percent(MISTAKES);
    let result = world.port(who).freeze(world.pid(target), enable, 0);
    world.knowledge[target].is_frozen = enable && result.is_ok();
    world.knowledge[target].may_have_blank_work = true;
    let verb = if enable { "freezes" } else { "thaws" };
    world.note(who, format!("{verb} {}: {result:?}", letter(target)));
    Some(())
}

fn configure(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = anyone(dice);
    let (port, count) = (world.port(who), dice.below(3) as u32);
    let text = match dice.percent(50) {
        true => format!("allows {count} threads: {:?}", port.set_max_threads(count)),
        false => {
            let loopers =
                [(6, Command::EnterLooper), (1, Command::RegisterLooper), (1, Command::ExitLooper)];
            let command = dice.weighted(&loopers);
            return write(world, dice, who, vec![named(command)]);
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

fn query(world: &mut World, dice: &mut Dice) -> Option<()> {
    let (who, target) = (anyone(dice), dice.below(PROCESSES));
    let handle = messages::handle(world, who.process, dice);
    let after = messages::node(world, who.process, dice.below(4)).0.ptr - 1;
    let port = world.port(who);
    let text = match dice.below(9) {
        0 | 1 => format!("finds after node {after:x}: {:x?}", port.node_debug_info(after)),
        2..=4 => format!("asks about handle {handle:x}: {:?}", port.node_info_for_ref(handle)),
        5 | 6 => {
            let status =
                port.frozen_info(world.pid(target)).map(|it| (it.sync_recv, it.async_recv));
            format!("gets the frozen info of {}: {status:?}", letter(target))
        }
        7 if !world.knowledge[who.process].may_have_blank_work => {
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

fn become_manager(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = anyone(dice);
    let (node, flags) = messages::node(world, who.process, 0);
    let (with, result) = match dice.percent(85) {
        true => (briefly(node), world.port(who).set_context_manager_ext(node, flags)),
        false => ("no node".into(), world.port(who).set_context_manager()),
    };
    world.knowledge[who.process].is_manager |= result.is_ok();
    world.note(who, format!("becomes the manager with {with}: {result:?}"));
    Some(())
}

fn exit_thread(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = someone(world, dice, |_, thread| thread.calls_made + thread.calls_taken > 0)?;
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

fn end_process(world: &mut World, dice: &mut Dice) -> Option<()> {
    let who = anyone(dice);
    if dice.percent(30) && world.messages_with_files == 0 {
        world.unmap(who.process);
        world.note(who, "unmaps the device");
        return Some(());
    }
    let was_manager = world.knowledge[who.process].is_manager;
    world.restart(who.process);
    world.note(who, "closes the device and opens it again");
    // Without a manager, little more would happen.
    (was_manager && dice.percent(85)).then(|| become_manager(world, dice))?
}

fn unknown_command(world: &mut World, dice: &mut Dice) -> Option<()> {
    let (who, code) =
        (anyone(dice), dice.one_of(&[0, BC_ATTEMPT_ACQUIRE, BC_ACQUIRE_RESULT, BR_NOOP]));
    let words = [code, 0, 0];
    write(world, dice, who, vec![(format!("command {code:#x}"), Command::Raw(words.as_bytes()))])
}
