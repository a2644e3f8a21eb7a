// SPDX-License-Identifier: GPL-2.0

//! The terminal's size and keys, and waiting between two looks at the logs.

use std::{
    env,
    io::{self, IsTerminal},
    mem,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use libc::{STDERR_FILENO, STDIN_FILENO, STDOUT_FILENO};

pub struct Size {
    pub columns: usize,
    pub rows: usize,
}

/// A serial line does not know its size, and gets the usual one.
pub fn size() -> Size {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    for fd in [STDERR_FILENO, STDOUT_FILENO] {
        // SAFETY: The request writes a `winsize`, or nothing.
        unsafe { libc::ioctl(fd, libc::TIOCGWINSZ, &mut size) };
    }
    let or = |known: u16, usual| if known == 0 { usual } else { known.into() };
    Size { columns: or(size.ws_col, 80), rows: or(size.ws_row, 24) }
}

pub fn is_dumb() -> bool {
    env::var_os("TERM").is_some_and(|term| term == "dumb")
}

static IS_TOLD_TO_END: AtomicBool = AtomicBool::new(false);

/// From now on, a signal ends [`pause`] and not the program, which can then clean up.
pub fn catch_signals() {
    extern "C" fn end(_: libc::c_int) {
        IS_TOLD_TO_END.store(true, Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT] {
        // SAFETY: The handler only stores.
        unsafe { libc::signal(signal, end as *const () as libc::sighandler_t) };
    }
}

pub fn is_told_to_end() -> bool {
    IS_TOLD_TO_END.load(Relaxed)
}

/// While this lives, keys are read at once and not echoed, and a signal ends [`pause`] and not the
/// program, so that the terminal is left as it was found.
pub struct Keyboard(libc::termios);

impl Keyboard {
    pub fn take() -> Option<Self> {
        if !io::stdin().is_terminal() {
            return None;
        }
        // SAFETY: Zeroes are a valid `termios`, and each pointer is to one.
        unsafe {
            let mut old = mem::zeroed();
            if libc::tcgetattr(STDIN_FILENO, &mut old) != 0 {
                return None;
            }
            catch_signals();
            let mut new =
                libc::termios { c_lflag: old.c_lflag & !(libc::ICANON | libc::ECHO), ..old };
            new.c_cc[libc::VMIN] = 1;
            libc::tcsetattr(STDIN_FILENO, libc::TCSANOW, &new);
            Some(Self(old))
        }
    }

    /// For when there is something to read. The end of the input counts as `q`.
    fn says_quit(&self) -> bool {
        let mut key = b'q';
        // SAFETY: There is room for one byte.
        unsafe { libc::read(STDIN_FILENO, (&raw mut key).cast(), 1) };
        key.eq_ignore_ascii_case(&b'q')
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        // SAFETY: The pointer is to a `termios`.
        unsafe { libc::tcsetattr(STDIN_FILENO, libc::TCSANOW, &self.0) };
    }
}

/// Returns whether to go on: not if the output has lost its reader, or the user has had enough.
pub fn pause(time: Duration, keyboard: Option<&Keyboard>) -> bool {
    let end = Instant::now() + time;
    while !is_told_to_end() {
        let Some(left) = end.checked_duration_since(Instant::now()) else { return true };
        let watch = |fd, events| libc::pollfd { fd, events, revents: 0 };
        let keys = if keyboard.is_some() { STDIN_FILENO } else { -1 };
        let mut fds = [watch(STDOUT_FILENO, 0), watch(keys, libc::POLLIN)];
        // SAFETY: The count is that of the array.
        unsafe { libc::poll(fds.as_mut_ptr(), 2, left.as_millis() as libc::c_int + 1) };
        if fds[0].revents != 0 || (fds[1].revents != 0 && keyboard.is_some_and(Keyboard::says_quit))
        {
            break;
        }
    }
    false
}
