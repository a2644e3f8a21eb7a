// SPDX-License-Identifier: GPL-2.0

//! Which threads serve a process, and when it is asked for another.

/// A thread's part in its process's pool. The bits are those that the logs show.
#[derive(Clone, Copy, Default)]
pub(crate) struct Looper {
    bits: u8,
    /// The thread was started for a `BR_SPAWN_LOOPER`, and counts against [`Pool::max`].
    counted: bool,
}

const REGISTERED: u8 = 0x01;
const ENTERED: u8 = 0x02;
const EXITED: u8 = 0x04;
const INVALID: u8 = 0x08;
const WAITING: u8 = 0x10;
const POLLING: u8 = 0x20;

/// The threads that a process has started because the driver asked.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pool {
    pub(crate) max: u32,
    pub(crate) started: u32,
    /// `BR_SPAWN_LOOPER` is out, and no thread has answered it yet.
    pub(crate) requested: bool,
}

/// What was wrong with a looper command. The command takes effect all the same.
pub(crate) type Misuse = &'static str;

impl Looper {
    /// Handles `BC_REGISTER_LOOPER`.
    pub(crate) fn register(&mut self, pool: &mut Pool) -> Result<(), Misuse> {
        self.bits |= REGISTERED;
        if self.bits & ENTERED != 0 {
            return self.misuse("BC_REGISTER_LOOPER after BC_ENTER_LOOPER");
        }
        if !pool.requested {
            return self.misuse("BC_REGISTER_LOOPER without BR_SPAWN_LOOPER");
        }
        pool.requested = false;
        pool.started = pool.started.saturating_add(1);
        self.counted = true;
        Ok(())
    }

    /// Handles `BC_ENTER_LOOPER`.
    pub(crate) fn enter(&mut self) -> Result<(), Misuse> {
        self.bits |= ENTERED;
        if self.bits & REGISTERED != 0 {
            return self.misuse("BC_ENTER_LOOPER after BC_REGISTER_LOOPER");
        }
        Ok(())
    }

    fn misuse(&mut self, what: Misuse) -> Result<(), Misuse> {
        self.bits |= INVALID;
        Err(what)
    }

    /// Handles `BC_EXIT_LOOPER`.
    pub(crate) fn exit(&mut self) {
        self.bits |= EXITED;
    }

    pub(crate) fn start_polling(&mut self) {
        self.bits |= POLLING;
    }

    pub(crate) fn is_polling(self) -> bool {
        self.bits & POLLING != 0
    }

    pub(crate) fn is_looper(self) -> bool {
        self.bits & (REGISTERED | ENTERED) != 0
    }

    /// Returns whether the thread is a looper that has not written `BC_EXIT_LOOPER`.
    pub(crate) fn is_in_loop(self) -> bool {
        self.is_looper() && self.bits & EXITED == 0
    }

    /// Returns whether the thread may be sent `BR_FINISHED`.
    pub(crate) fn may_finish(self) -> bool {
        self.counted && self.bits & ENTERED == 0
    }

    /// Gives the thread's place in the pool back.
    pub(crate) fn finish(&mut self, pool: &mut Pool) {
        pool.started = pool.started.saturating_sub(self.counted.into());
        self.counted = false;
    }

    /// Returns C's `BINDER_LOOPER_STATE_` bits.
    pub(crate) fn bits(self, is_waiting: bool) -> u8 {
        self.bits | if is_waiting { WAITING } else { 0 }
    }
}

impl Pool {
    /// Returns whether a process that has no waiting thread is to read `BR_SPAWN_LOOPER`, which
    /// then counts as done.
    pub(crate) fn request(&mut self) -> bool {
        let asks = self.started < self.max && !self.requested;
        if asks {
            self.requested = true;
        }
        asks
    }
}
