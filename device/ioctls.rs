// SPDX-License-Identifier: GPL-2.0

//! The ioctls of a binder device.

use crate::{
    defs::{ioctl, Fields, FlatObject, Pid, Strength, PROTOCOL_VERSION},
    process::Process,
    record::log,
    sys::{self, file::Ioctl, prelude::*, task, trace, user},
    thread::{Commands, Current, Returns},
    transaction::Handover,
};

#[inline]
fn fetch<const N: usize>(address: u64) -> Result<Fields<N>> {
    user::read(address).map(Fields)
}

/// `BINDER_WRITE_READ`. Userspace's memory is only touched before and after the lock is held.
#[inline]
pub(super) fn write_read(process: &Arc<Process>, ioctl: &Ioctl<'_>, argument: u64) -> Result {
    let [write_size, write_consumed, write_buffer, read_size, read_consumed, read_buffer] =
        user::read_six_words(argument).or_else(|error| {
            Current::enter(process)?.leave();
            Err(error)
        })?;
    let mut commands = Commands::new(write_buffer, write_size, write_consumed);
    let mut returns = Returns::new(read_buffer, read_size, read_consumed);
    if !commands.are_done() {
        commands.fetch();
    }
    let can_read = returns.is_usable();

    let mut current = Current::enter(process)?;
    let mut result = Ok(());
    if write_size != 0 {
        result = current.write(&mut commands, ioctl, can_read && read_size != 0);
        trace::binder_write_done(sys::errno(result));
    }
    if result.is_err() {
        current.leave();
        returns.consumed = 0;
    } else if read_size == 0 {
        current.leave();
    } else if can_read {
        let mut handover = Handover::default();
        result = current.read(&mut returns, ioctl.may_block(), &mut handover);
        current.leave();
        result = result.and_then(|()| returns.copy_out());
        handover.finish(process, result.is_ok());
        trace::binder_read_done(sys::errno(result));
    } else {
        current.leave();
        result = Err(EFAULT);
    }
    user::write_two_of_six::<1, 4>(argument, commands.consumed, returns.consumed).and(result)
}

#[inline(never)]
pub(super) fn other(process: &Arc<Process>, command: u32, argument: u64) -> Result {
    let mut current = Current::enter(process)?;
    match command {
        ioctl::THREAD_EXIT => {
            current.exit();
            return Ok(());
        }
        ioctl::GET_EXTENDED_ERROR => {
            let me = current.me;
            let error = current.threads.take_extended_error(me);
            current.leave();
            return user::write(argument, &error.encode().0);
        }
        _ => current.leave(),
    }

    // The three oldest ioctls answer a bad address with `EINVAL`.
    let invalid = |_| EINVAL;
    match command {
        ioctl::VERSION => {
            user::write(argument, &PROTOCOL_VERSION.to_ne_bytes()).map_err(invalid)?
        }
        ioctl::SET_MAX_THREADS => {
            let max = fetch::<4>(argument).map_err(invalid)?.u32::<0>();
            process.lock().threads.set_max(max);
        }
        ioctl::SET_IDLE_TIMEOUT => {
            let nanoseconds = fetch::<8>(argument)?.u64::<0>();
            i64::try_from(nanoseconds).map_err(|_| EINVAL)?;
            process.lock().set_idle_timeout(nanoseconds);
        }
        ioctl::SET_CONTEXT_MGR => process
            .context
            .appoint(process, &FlatObject(Fields::ZERO))?,
        ioctl::SET_CONTEXT_MGR_EXT => {
            process
                .context
                .appoint(process, &FlatObject(fetch(argument).map_err(invalid)?))?;
        }
        ioctl::ENABLE_ONEWAY_SPAM_DETECTION => {
            let is_wanted = fetch::<4>(argument)?.u32::<0>() != 0;
            process.lock().threads.warn_of_spam(is_wanted);
        }
        ioctl::GET_NODE_DEBUG_INFO => {
            user::write(argument, &next_node(process, fetch(argument)?).0)?
        }
        ioctl::GET_NODE_INFO_FOR_REF => {
            user::write(argument, &node_counts(process, fetch(argument)?)?.0)?
        }
        ioctl::FREEZE => freeze(process, fetch(argument)?)?,
        ioctl::GET_FROZEN_INFO => {
            user::write(argument, &frozen_info(process, fetch(argument)?)?.0)?
        }
        _ => {
            debug!(
                UserError,
                "{}: made the unknown ioctl {command:#x}",
                log::current()
            );
            return Err(EINVAL);
        }
    }
    Ok(())
}

/// Takes and returns a `struct binder_node_debug_info`.
fn next_node(process: &Arc<Process>, info: Fields<24>) -> Fields<24> {
    let process = process.lock();
    let after = info.u64::<0>().checked_add(1);
    let Some(id) = after.and_then(|ptr| process.nodes.first_from(ptr)) else {
        return Fields::ZERO;
    };
    let node = &process.nodes[id];
    Fields::ZERO
        .with_u64::<0>(process.nodes.key(id))
        .with_u64::<8>(node.cookie)
        .with_u32::<16>(node.counts.owner_is_told(Strength::Strong).into())
        .with_u32::<20>(node.counts.owner_is_told(Strength::Weak).into())
}

/// Takes and returns a `struct binder_node_info_for_ref`.
fn node_counts(process: &Arc<Process>, info: Fields<24>) -> Result<Fields<24>> {
    if info.with_u32::<0>(0).0 != [0; 24] {
        user_error!("asked for a node's counts, but did not clear the fields for them");
        return Err(EINVAL);
    }
    if !process.context.is_manager(process) {
        let asker = log::current();
        debug!(
            UserError,
            "{asker}: only the context manager may ask for a node's counts"
        );
        return Err(EPERM);
    }
    let address = process
        .lock()
        .handles
        .node_behind(info.u32::<0>(), Strength::Strong);
    let address = address.ok_or(EINVAL)?;
    let owner = address.owner.lock();
    let counts = owner.nodes[owner.nodes.at(&address, Strength::Weak).ok_or(EINVAL)?].counts;
    let strong = counts
        .strong_handles
        .saturating_add(counts.local(Strength::Strong));
    Ok(info
        .with_u32::<4>(strong)
        .with_u32::<8>(counts.local(Strength::Weak)))
}

/// Visits each open, of any device, by the process that the caller's pid namespace knows as `pid`.
/// The newest comes first.
fn for_each_open_of(
    caller: &Process,
    pid: u32,
    mut visit: impl FnMut(&Arc<Process>) -> Result,
) -> Result {
    // A process that the caller cannot see has the pid 0 there, and so has one that has exited.
    let is_meant = |process: &Arc<Process>| {
        pid != 0 && !process.is_dead() && task::visible_tgid(&process.task) == pid as Pid
    };
    let mut result = Err(EINVAL);
    for process in caller
        .context
        .driver
        .opens_of(task::global_pid(pid as Pid))
        .filter(is_meant)
    {
        if task::fatal_signal_pending() {
            return Err(EINTR);
        }
        result = Ok(visit(&process)?);
    }
    result
}

/// Takes a `struct binder_freeze_info`.
fn freeze(caller: &Process, info: Fields<12>) -> Result {
    for_each_open_of(caller, info.u32::<0>(), |process| {
        if info.u32::<4>() != 0 {
            return process.freeze(info.u32::<8>());
        }
        process.thaw();
        Ok(())
    })
}

/// Takes and returns a `struct binder_frozen_status_info`.
fn frozen_info(caller: &Process, info: Fields<12>) -> Result<Fields<12>> {
    let (mut calls, mut oneway) = (0, 0);
    for_each_open_of(caller, info.u32::<0>(), |process| {
        let process = process.lock();
        let (got_call, got_oneway) = process.freezer.arrivals();
        calls |= u32::from(got_call) | (u32::from(process.has_calls_in_flight()) << 1);
        oneway |= u32::from(got_oneway);
        Ok(())
    })?;
    Ok(info.with_u32::<4>(calls).with_u32::<8>(oneway))
}
