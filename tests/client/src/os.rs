// SPDX-License-Identifier: GPL-2.0

//! The few system calls that every suite needs.

use std::ffi::CString;
use std::os::unix::{ffi::OsStrExt, process::ExitStatusExt};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::{fmt, io, path::Path, process::ExitStatus, thread, time::Duration};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Errno(pub i32);

pub type Result<T = ()> = std::result::Result<T, Errno>;

impl fmt::Debug for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", io::Error::from_raw_os_error(self.0))
    }
}

impl From<io::Error> for Errno {
    fn from(error: io::Error) -> Self {
        Self(error.raw_os_error().unwrap_or(libc::EIO))
    }
}

/// Turns a C function's -1 into `errno`.
pub fn check<T: PartialEq + From<i8>>(result: T) -> Result<T> {
    if result == T::from(-1) {
        return Err(io::Error::last_os_error().into());
    }
    Ok(result)
}

pub fn c_path(path: impl AsRef<Path>) -> CString {
    CString::new(path.as_ref().as_os_str().as_bytes()).expect("a path has no NUL")
}

pub fn page_size() -> usize {
    // SAFETY: Takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Polls until `condition` holds. The runner's time-out is the only limit.
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(2));
    }
}

/// Whether the task is in interruptible sleep.
pub fn is_asleep(tid: i32) -> bool {
    std::fs::read_to_string(format!("/proc/{tid}/task/{tid}/stat"))
        .is_ok_and(|stat| stat.rsplit(") ").next().is_some_and(|s| s.starts_with('S')))
}

/// Ends the process without running anything that it inherited.
pub fn exit(status: i32) -> ! {
    // SAFETY: Takes no pointer.
    unsafe { libc::_exit(status) }
}

/// A child process. Dropping it kills it.
pub struct Child {
    pid: i32,
    status: Option<ExitStatus>,
}

impl Child {
    /// Runs `body` in a copy of this process, which must have one thread. A panic is status 101.
    pub fn fork(body: impl FnOnce()) -> Self {
        Self::fork_into(0, body)
    }

    /// Like [`Child::fork`], in the new namespaces that the `CLONE_NEW*` flags ask for.
    pub fn fork_into(namespaces: i32, body: impl FnOnce()) -> Self {
        // SAFETY: The child has memory of its own, and no other thread holds a lock in it.
        let pid = unsafe {
            match namespaces {
                0 => libc::fork(),
                _ => libc::syscall(libc::SYS_clone, namespaces | libc::SIGCHLD, 0, 0, 0, 0) as _,
            }
        };
        if check(pid).expect("fork") == 0 {
            exit(catch_unwind(AssertUnwindSafe(body)).map_or(101, |()| 0));
        }
        Self { pid, status: None }
    }

    pub fn pid(&self) -> i32 {
        self.pid
    }

    pub fn signal(&self, signal: i32) {
        if self.status.is_none() {
            // SAFETY: Takes no pointer.
            unsafe { libc::kill(self.pid, signal) };
        }
    }

    pub fn wait(&mut self) -> ExitStatus {
        loop {
            if let Some(status) = self.reap(0) {
                return status;
            }
        }
    }

    pub fn try_wait(&mut self) -> Option<ExitStatus> {
        self.reap(libc::WNOHANG)
    }

    fn reap(&mut self, flags: i32) -> Option<ExitStatus> {
        if self.status.is_none() {
            let mut status = 0;
            // SAFETY: `status` outlives the call.
            match check(unsafe { libc::waitpid(self.pid, &mut status, flags) }) {
                Ok(0) | Err(Errno(libc::EINTR)) => {}
                Ok(_) => self.status = Some(ExitStatus::from_raw(status)),
                Err(error) => panic!("waitpid: {error:?}"),
            }
        }
        self.status
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        self.wait();
    }
}
