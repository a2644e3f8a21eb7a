// SPDX-License-Identifier: GPL-2.0

//! The kernel log. Every line that userspace can cause is rate-limited.

use core::fmt;

use crate::{
    defs::{Party, Pid},
    sys::{self, params, prelude::*, task},
};

/// The bits of `debug_mask`, which are the C driver's. Tracepoints cover its other bits.
#[derive(Clone, Copy)]
pub(crate) enum Topic {
    UserError = 1 << 0,
    FailedCall = 1 << 1,
    DeadCall = 1 << 2,
    OpenClose = 1 << 3,
    DeadNode = 1 << 4,
    Threads = 1 << 8,
    Transaction = 1 << 9,
    PriorityCap = 1 << 13,
}

/// What `stop_on_user_error` is set to, and what an error then makes of it.
const ARMED: u32 = 1;
const STOPPED: u32 = 2;

impl Topic {
    pub(crate) fn is_on(self) -> bool {
        params::debug_mask() & self as u32 != 0
    }
}

/// Returns the current thread.
pub(crate) fn current() -> Party {
    let current = current!();
    Party {
        pid: task::tgid(current),
        tid: current.pid(),
    }
}

#[cold]
pub(crate) fn line(text: fmt::Arguments<'_>) {
    if sys::may_log() {
        pr_info!("{}\n", text);
    }
}

/// Says that the handlers of a process cannot inherit `nice`. Returns whether the line was written.
#[cold]
pub(crate) fn rlimit_nice_is_too_low(pid: Pid, nice: impl fmt::Display) -> bool {
    let is_written = Topic::UserError.is_on() && sys::may_log();
    if is_written {
        let text = "RLIMIT_NICE is too low for its threads to inherit a caller's nice";
        pr_info!("{}\n", format_args!("{pid}: {text} {nice}"));
    }
    is_written
}

pub(crate) fn error_line(text: fmt::Arguments<'_>) {
    pr_err!("{}\n", text);
}

pub(crate) fn note_user_error() {
    params::replace_stop_on_user_error(ARMED, STOPPED);
}

/// Returns whether every ioctl is to wait.
pub(crate) fn is_stopped() -> bool {
    params::stop_on_user_error() >= STOPPED
}

/// Logs a line if its [`Topic`] is on.
macro_rules! debug {
    ($topic:ident, $($text:tt)*) => {
        if crate::record::log::Topic::$topic.is_on() {
            crate::record::log::line(format_args!($($text)*));
        }
    };
}

/// Logs what the current thread did wrong.
macro_rules! user_error {
    ($($text:tt)*) => {{
        debug!(UserError, "{}: {}", crate::record::log::current(), format_args!($($text)*));
        crate::record::log::note_user_error();
    }};
}

/// Says why the module does not load.
macro_rules! refuse {
    ($($text:tt)*) => {
        crate::record::log::error_line(format_args!($($text)*))
    };
}
