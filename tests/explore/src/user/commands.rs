// SPDX-License-Identifier: GPL-2.0

//! All that a thread can do besides sending messages.

use super::{
    model::add,
    write_read::{Read, EAGAIN, EINTR},
    Flow, Gone, Handle, Object, Process, Role, Thread, Watch, Watched,
};
use binder_client::{abi::*, Command};
use binder_kernel::{
    fail,
    machine::{self, Sched},
    note,
};
use std::{cell::Cell, rc::Rc};

impl Thread {
    /// Sleeps in userspace until the race starts.
    pub fn wait_for_start(&mut self) -> Flow {
        if !self.world.has_started.get() {
            self.world.start_barrier.park();
        }
        self.check_alive()
    }

    /// Writes what is left to write, and sleeps in userspace.
    pub fn finish(&mut self) -> Flow {
        self.flush()?;
        self.world.finished.park();
        self.check_alive()
    }

    pub fn become_manager(&mut self, object: &Rc<Object>) -> Flow {
        let Node { ptr, cookie } = object.node();
        let mut flat = FlatObject { kind: TYPE_BINDER, flags: object.flags, value: ptr, cookie };
        assert_eq!(self.ioctl(BINDER_SET_CONTEXT_MGR_EXT, &mut flat, true)?, Ok(()));
        let handle = Handle::new(0, object, true);
        handle.is_held.set(true);
        self.world.manager.replace(Some(handle));
        Ok(())
    }

    pub fn set_max_threads(&mut self, mut most: u32) -> Flow {
        assert_eq!(self.ioctl(BINDER_SET_MAX_THREADS, &mut most, true)?, Ok(()));
        Ok(())
    }

    /// Takes a count on a handle that a buffer holds, unless the process has one.
    pub(super) fn keep(&mut self, number: u32, object: &Rc<Object>, is_strong: bool) -> Flow {
        if self.process.handle_to(object.id).is_none() {
            let handle = Handle::new(number, object, is_strong);
            self.process.handles.borrow_mut().push(handle.clone());
            self.push(if is_strong { Command::Acquire(number) } else { Command::IncRefs(number) });
            self.flush()?;
            handle.set_held(true);
        }
        Ok(())
    }

    /// A death notification that has not been cleared goes with the handle.
    pub fn release(&mut self, handle: &Rc<Handle>) -> Flow {
        if !handle.is_held.get() || handle.users.get() != 0 {
            return Ok(());
        }
        self.push_clearing(handle, Watched::Freeze);
        handle.set_held(false);
        if let Some(watch) = handle.watches[Watched::Death as usize].take() {
            watch.is_void.set(true);
            self.process.unwatchable.borrow_mut().push(handle.object.id);
        }
        let number = handle.number;
        self.push(if handle.is_strong {
            Command::Release(number)
        } else {
            Command::DecRefs(number)
        });
        self.flush()?;
        self.process.handles.borrow_mut().retain(|other| !Rc::ptr_eq(other, handle));
        Ok(())
    }

    /// Keeps only a weak count, so the node stays though it may not be called.
    pub fn weaken(&mut self, handle: &Rc<Handle>) -> Flow {
        let is_watched = handle.watches.iter().any(|watch| watch.borrow().is_some());
        if !handle.is_strong || !handle.is_held.get() || handle.users.get() != 0 || is_watched {
            return Ok(());
        }
        let weak = Handle::new(handle.number, &handle.object, false);
        handle.set_held(false);
        self.process.handles.borrow_mut().retain(|other| !Rc::ptr_eq(other, handle));
        self.process.handles.borrow_mut().push(weak.clone());
        self.push(Command::IncRefs(handle.number));
        self.push(Command::Release(handle.number));
        self.flush()?;
        weak.set_held(true);
        Ok(())
    }

    pub fn watch(&mut self, handle: &Rc<Handle>, watched: Watched) -> Flow {
        let is_unwatchable = self.process.unwatchable.borrow().contains(&handle.object.id);
        if !handle.is_held.get() || handle.watch(watched).is_some() || is_unwatchable {
            return Ok(());
        }
        let (number, cookie) = (handle.number, self.world.watches.borrow().len() as u64);
        let no = || Cell::new(false);
        let watch = Rc::new(Watch {
            cookie,
            watched,
            watcher: self.process.clone(),
            object: handle.object.clone(),
            is_armed: no(),
            last_read: Cell::new(None),
            is_unacknowledged: no(),
            is_cleared: no(),
            is_confirmed: no(),
            is_void: no(),
            is_slow: no(),
        });
        self.world.watches.borrow_mut().push(watch.clone());
        handle.watches[watched as usize].replace(Some(watch.clone()));
        if watched == Watched::Freeze {
            add(&handle.users, 1);
            self.push(Command::RequestFreeze(number, cookie));
            self.flush()?;
            add(&handle.users, -1);
        } else {
            self.push(Command::RequestDeath(number, cookie));
            // This one does nothing, but shows whether an error has stopped the write.
            self.push(Command::FreeBuffer(0));
            self.flush()?;
        }
        if std::mem::take(&mut self.has_error) {
            watch.is_void.set(true);
            handle.watches[watched as usize].take();
        }
        watch.is_armed.set(true);
        Ok(())
    }

    fn push_clearing(&mut self, handle: &Handle, watched: Watched) -> bool {
        let watch =
            handle.watch(watched).filter(|watch| watch.is_armed.get() && !watch.is_cleared.get());
        let Some(watch) = watch.filter(|_| handle.is_held.get()) else {
            return false;
        };
        watch.is_cleared.set(true);
        self.push(match watched {
            Watched::Death => Command::ClearDeath(handle.number, watch.cookie),
            Watched::Freeze => Command::ClearFreeze(handle.number, watch.cookie),
        });
        true
    }

    pub fn unwatch(&mut self, handle: &Handle, watched: Watched) -> Flow {
        if self.push_clearing(handle, watched) {
            // Clearing a freeze notification without its handle would fail the ioctl.
            let pin = i32::from(watched == Watched::Freeze);
            add(&handle.users, pin);
            self.flush()?;
            add(&handle.users, -pin);
            handle.watches[watched as usize].take();
        }
        Ok(())
    }

    /// Returns whether it succeeded, and whether no other freeze or thaw overlapped it.
    fn switch_freezer(
        &mut self,
        other: &Process,
        enable: u32,
        timeout_ms: u32,
    ) -> Flow<(bool, bool)> {
        let [begun, ended] = &other.freezes;
        other.trail.write();
        other.is_surely_frozen.set(false);
        let (was_alone, ticket) = (begun.get() == ended.get(), add(begun, 1));
        if !was_alone {
            self.world.have_freezes_overlapped.set(true);
        }
        let mut info = FreezeInfo { pid: other.pid() as u32, enable, timeout_ms };
        let result = self.ioctl(BINDER_FREEZE, &mut info, true);
        other.trail.write();
        add(ended, 1);
        let result = result?;
        match result {
            Ok(()) | Err(EAGAIN | EINTR) => {}
            Err(_) if other.is_dying.get() => {}
            Err(errno) => fail!("BINDER_FREEZE fails with errno {errno}"),
        }
        Ok((result.is_ok(), was_alone && begun.get() == ticket))
    }

    pub fn freeze(&mut self, other: &Process, timeout_ms: u32) -> Flow {
        note!("freezes {}, waiting {timeout_ms} ms at most", other.name);
        let was_thawed = !other.maybe_frozen.is_on();
        if was_thawed {
            other.maybe_frozen.begin();
        }
        let (is_frozen, was_alone) = self.switch_freezer(other, 1, timeout_ms)?;
        note!("has {} {}", if is_frozen { "frozen" } else { "failed to freeze" }, other.name);
        other.is_surely_frozen.set(is_frozen && was_alone);
        if !is_frozen && was_alone && was_thawed {
            other.maybe_frozen.end();
        }
        Ok(())
    }

    pub fn thaw(&mut self, other: &Process) -> Flow {
        note!("thaws {}", other.name);
        if self.switch_freezer(other, 0, 0)? == (true, true) && other.maybe_frozen.is_on() {
            other.maybe_frozen.end();
        }
        Ok(())
    }

    pub fn unmap(&mut self) -> Flow {
        self.check_alive()?;
        note!("unmaps the device");
        if !self.process.is_unmapped.replace(true) {
            self.file.unmap();
            self.process.trail.write();
            self.process.unmapped_at.set(Some(machine::now()));
        }
        Ok(())
    }

    /// As when any fd of the file is closed.
    pub fn close_a_copy(&mut self) -> Flow {
        self.check_alive()?;
        note!("flushes the device");
        self.file.flush();
        // That makes the device readable but, as in the C driver, wakes no poller.
        self.process.trail.write();
        let threads = self.process.threads.borrow();
        threads
            .iter()
            .filter(|info| info.role == Role::Poller)
            .for_each(|poller| poller.task.signal());
        Ok(())
    }

    pub fn reclaim(&mut self) -> Flow {
        self.check_alive()?;
        note!("reclaims memory");
        self.world.module.reclaim();
        Ok(())
    }

    pub fn expire_timers(&mut self) -> Flow {
        self.check_alive()?;
        note!("makes the clock jump");
        machine::expire_timers();
        Ok(())
    }

    /// Gives a thread that has no call another nice value of its own.
    pub fn renice(&mut self, nice: i8) -> Flow {
        self.check_alive()?;
        let (own, found) = (self.me.sched.get(), self.me.task.sched());
        if found != own {
            fail!("has {found:?} when its call has ended, and had {own:?}");
        }
        note!("sets itself to nice {nice}");
        self.me.sched.set(Sched { nice, ..own });
        self.me.task.set_sched(self.me.sched.get());
        Ok(())
    }

    pub fn read_log(&mut self, name: &str) -> Flow {
        self.check_alive()?;
        note!("reads the log {name}");
        self.world.module.log(name);
        Ok(())
    }

    pub fn die(&mut self) -> Flow {
        self.process.kill(&self.world);
        Err(Gone)
    }

    /// Has the newest idle looper leave, by a signal.
    pub fn dismiss_a_looper(&mut self) -> Flow {
        self.check_alive()?;
        let threads = self.process.threads.borrow();
        if let Some(looper) = threads.iter().rfind(|info| info.is_idle.get()) {
            note!("dismisses {}", looper.task.name);
            looper.is_dismissed.set(true);
            looper.task.signal();
        }
        Ok(())
    }

    /// Frees its buffer and seems about to take what that lets through, but leaves.
    pub fn free_and_read_nothing<T>(&mut self) -> Flow<T> {
        self.free();
        self.write_read(Read::Short)?;
        self.exit()
    }

    /// Joins the pool, and leaves with the first call that it is given unread.
    pub fn loop_and_read_nothing(&mut self) -> Flow {
        self.push(Command::EnterLooper);
        self.write_read(Read::Short)?;
        self.exit()
    }

    /// `BINDER_THREAD_EXIT`, whatever calls it is in.
    pub fn exit<T>(&mut self) -> Flow<T> {
        self.check_alive()?;
        let is_in_call = !self.buffers.is_empty()
            || self.sending.is_some()
            || !self.me.calls.borrow().is_empty();
        while !self.buffers.is_empty() {
            self.free();
        }
        self.flush()?;
        if !self.unhandled.is_empty() {
            fail!("has read {:?}, which nothing called for", self.unhandled);
        }
        note!("leaves the driver");
        if self.me.role != Role::Client {
            self.world.void_clearings(&self.process);
        }
        if is_in_call {
            self.world.exits.begin();
        }
        let result = self.ioctl(BINDER_THREAD_EXIT, &mut 0u32, true);
        if is_in_call {
            self.world.exits.end();
        }
        assert_eq!(result?, Ok(()));
        Err(Gone)
    }
}
