// SPDX-License-Identifier: GPL-2.0

//! The ioctls of a binder device. This is C's `binder_ioctl`.

use core::mem::offset_of;

use crate::{
    defs::{
        abi::{FreezeInfo, FrozenStatusInfo, NodeDebugInfo, NodeInfoForRef, Plain, WriteRead},
        ioctl, FlatBinderObject, Pid, Strength, PROTOCOL_VERSION,
    },
    process::{registry::Processes, Process},
    record::log,
    sys::{self, file::Ioctl, prelude::*, task, trace, user},
    thread::{
        self, pool,
        read::thread_read,
        write::{thread_write, WriteBuffer},
        ReadBuffer,
    },
    transaction::deliver::Delivery,
};

/// Copies the argument of an ioctl, a `$type`, from userspace.
macro_rules! fetch {
    ($type:ty, $address:expr) => {
        user::read::<{ size_of::<$type>() }>($address)
            .and_then(|bytes| <$type>::from_prefix(&bytes).ok_or(EFAULT))
    };
}
pub(super) use fetch;

/// Handles `BINDER_WRITE_READ`. This is C's `binder_ioctl_write_read`.
///
/// A small write and a small read share one hold of the lock, because the first commands are
/// fetched before it, and the returns are copied out after it.
#[inline(always)]
pub(super) fn write_read(process: &Arc<Process>, ioctl: &Ioctl<'_>, argument: u64) -> Result {
    let bwr = user::read_fields(argument);
    let bwr = match bwr.and_then(|bytes| WriteRead::from_prefix(&bytes).ok_or(EFAULT)) {
        Ok(bwr) => bwr,
        Err(error) => {
            let mut guard = process.lock();
            let thread = thread::get_current(&mut guard)?;
            thread::end_ioctl(&mut guard, thread);
            return Err(error);
        }
    };
    let mut write_buffer = WriteBuffer::new(bwr.write_buffer, bwr.write_size, bwr.write_consumed);
    let mut read_buffer = ReadBuffer::new(bwr.read_buffer, bwr.read_size, bwr.read_consumed);
    write_buffer.fetch();
    let will_read = bwr.read_size != 0 && read_buffer.is_writable();

    let mut guard = process.lock();
    let thread = thread::get_current(&mut guard)?;
    let mut written = Ok(());
    if bwr.write_size != 0 {
        written = thread_write(&mut guard, thread, &mut write_buffer, ioctl, will_read);
        trace::binder_write_done(sys::errno(written));
    }
    let mut delivery = Delivery::default();
    let read = (written.is_ok() && will_read).then(|| {
        let may_block = ioctl.may_block();
        thread_read(
            &mut guard,
            thread,
            &mut read_buffer,
            may_block,
            &mut delivery,
        )
    });
    thread::end_ioctl(&mut guard, thread);
    drop(guard);

    let result = match read {
        Some(read) => {
            let read = read.and_then(|()| read_buffer.flush());
            delivery.finish(process, read.is_ok());
            trace::binder_read_done(sys::errno(read));
            read
        }
        None if bwr.read_size != 0 => written.and(Err(EFAULT)),
        None => written,
    };
    let read_consumed = written.map_or(0, |()| read_buffer.consumed);
    let changed = [
        (offset_of!(WriteRead, write_consumed), write_buffer.consumed),
        (offset_of!(WriteRead, read_consumed), read_consumed),
    ];
    user::write_fields(argument, changed).and(result)
}

/// Handles every other ioctl.
#[inline(never)]
pub(super) fn other(process: &Arc<Process>, command: u32, argument: u64) -> Result {
    let mut guard = process.lock();
    let thread = thread::get_current(&mut guard)?;
    if command == ioctl::THREAD_EXIT {
        thread::exit(&mut guard, thread);
        return Ok(());
    }
    thread::end_ioctl(&mut guard, thread);
    drop(guard);

    // The three oldest ioctls answer a bad address with `EINVAL`.
    let invalid = |_| EINVAL;
    match command {
        ioctl::VERSION => user::write(argument, &PROTOCOL_VERSION.to_ne_bytes()).map_err(invalid),
        ioctl::SET_MAX_THREADS => {
            let max = fetch!(u32, argument).map_err(invalid)?;
            process.lock().threads.set_max_threads(max);
            Ok(())
        }
        ioctl::SET_CONTEXT_MGR => {
            let object = FlatBinderObject::default();
            process.context.set_context_mgr(process, &object)
        }
        ioctl::SET_CONTEXT_MGR_EXT => {
            let object = fetch!(FlatBinderObject, argument).map_err(invalid)?;
            process.context.set_context_mgr(process, &object)
        }
        ioctl::SET_IDLE_TIMEOUT => {
            let nanoseconds = fetch_nanoseconds(argument)?;
            pool::set_idle_timeout(&mut process.lock(), nanoseconds);
            Ok(())
        }
        ioctl::SET_CALL_TIMEOUT => {
            let nanoseconds = fetch_nanoseconds(argument)?;
            process.lock().threads.set_call_timeout(thread, nanoseconds);
            Ok(())
        }
        ioctl::ENABLE_ONEWAY_SPAM_DETECTION => {
            let is_enabled = fetch!(u32, argument)? != 0;
            let threads = &mut process.lock().threads;
            threads.enable_oneway_spam_detection(is_enabled);
            Ok(())
        }
        ioctl::GET_EXTENDED_ERROR => {
            let error = process.lock().threads.take_extended_error(thread);
            user::write(argument, &error.to_bytes())
        }
        ioctl::GET_NODE_DEBUG_INFO => {
            let info = node_debug_info(process, fetch!(NodeDebugInfo, argument)?.ptr);
            user::write(argument, &info.to_bytes())
        }
        ioctl::GET_NODE_INFO_FOR_REF => {
            let info = node_info_for_ref(process, fetch!(NodeInfoForRef, argument)?)?;
            user::write(argument, &info.to_bytes())
        }
        ioctl::FREEZE => freeze(process, fetch!(FreezeInfo, argument)?),
        ioctl::GET_FROZEN_INFO => {
            let info = frozen_info(process, fetch!(FrozenStatusInfo, argument)?.pid)?;
            user::write(argument, &info.to_bytes())
        }
        _ => {
            let caller = log::current();
            debug!(UserError, "{caller}: made the unknown ioctl {command:#x}");
            Err(EINVAL)
        }
    }
}

/// Copies a time-out from userspace. A negative one is invalid.
fn fetch_nanoseconds(address: u64) -> Result<u64> {
    fetch!(i64, address)?.try_into().map_err(|_| EINVAL)
}

/// Describes the first node whose pointer is above `after`, or returns zeroes if there is none.
fn node_debug_info(process: &Arc<Process>, after: u64) -> NodeDebugInfo {
    let nodes = &process.lock().nodes;
    let Some(id) = after.checked_add(1).and_then(|ptr| nodes.lower_bound(ptr)) else {
        return NodeDebugInfo::default();
    };
    let (ptr, cookie) = nodes.ptr_and_cookie(id);
    NodeDebugInfo {
        ptr,
        cookie,
        has_strong_ref: nodes[id].counts.owner_has_ref(Strength::Strong).into(),
        has_weak_ref: nodes[id].counts.owner_has_ref(Strength::Weak).into(),
    }
}

fn node_info_for_ref(process: &Arc<Process>, info: NodeInfoForRef) -> Result<NodeInfoForRef> {
    let reserved = info.reserved1 | info.reserved2 | info.reserved3;
    if info.strong_count | info.weak_count | reserved != 0 {
        user_error!("asked for a node's counts, but did not clear the fields for them");
        return Err(EINVAL);
    }
    if !process.context.is_context_mgr(process) {
        let caller = log::current();
        debug!(
            UserError,
            "{caller}: only the context manager may ask for a node's counts"
        );
        return Err(EPERM);
    }
    let node = process.lock().refs.node_of(info.handle, Strength::Strong);
    let node = node.ok_or(EINVAL)?;
    let nodes = &node.owner.lock().nodes;
    let counts = &nodes[nodes.upgrade(&node, Strength::Weak).ok_or(EINVAL)?].counts;
    Ok(NodeInfoForRef {
        strong_count: counts.strong_refs + counts.local_refs(Strength::Strong),
        weak_count: counts.local_refs(Strength::Weak),
        ..info
    })
}

/// Visits each process, of any device, whose thread group the caller's namespace knows as `pid`.
///
/// The newest comes first. Fails with `EINVAL` if there is none.
fn for_each_process_of(
    caller: &Process,
    pid: u32,
    mut visit: impl FnMut(&Arc<Process>) -> Result,
) -> Result {
    // A thread group that the caller cannot see has the pid 0 there, and so has one that has exited.
    let is_meant = |process: &Arc<Process>| {
        pid != 0 && !process.is_dead() && process.group.live_vnr() == pid as Pid
    };
    let processes = Processes::of_pid(&*caller.context.driver, task::global_pid(pid as Pid));
    let mut result = Err(EINVAL);
    for process in processes.filter(is_meant) {
        if task::fatal_signal_pending() {
            return Err(EINTR);
        }
        result = Ok(visit(&process)?);
    }
    result
}

fn freeze(caller: &Process, info: FreezeInfo) -> Result {
    for_each_process_of(caller, info.pid, |process| {
        if info.enable != 0 {
            return process.freeze(info.timeout_ms);
        }
        process.thaw();
        Ok(())
    })
}

fn frozen_info(caller: &Process, pid: u32) -> Result<FrozenStatusInfo> {
    let mut info = FrozenStatusInfo {
        pid,
        sync_recv: 0,
        async_recv: 0,
    };
    for_each_process_of(caller, pid, |process| {
        let guard = process.lock();
        info.sync_recv |= u32::from(guard.freeze.sync_recv());
        info.sync_recv |= u32::from(guard.has_txns_pending(process)) << 1;
        info.async_recv |= u32::from(guard.freeze.async_recv());
        Ok(())
    })?;
    Ok(info)
}
