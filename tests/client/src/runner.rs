// SPDX-License-Identifier: GPL-2.0

//! Runs tests and reports in KTAP.
//!
//! Each test has its own process group and mount namespace, and passes unless it panics, dies,
//! runs out of time or leaves objects behind in the driver. Arguments pick the tests whose names
//! contain them; `--list` prints the names.

use crate::counts::Counts;
use crate::os::{self, check, Child};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::{ExitCode, ExitStatus};
use std::time::{Duration, Instant};
use std::{env, fmt::Display, ptr};

/// kselftest's exit status for a skipped test.
const SKIP: i32 = 4;

pub struct Test {
    pub name: String,
    pub body: Box<dyn Fn()>,
    pub timeout: Duration,
    /// Whether the driver's object counts must end as they began.
    pub counted: bool,
}

impl Test {
    pub fn new(name: impl Into<String>, body: impl Fn() + 'static) -> Self {
        Self {
            name: name.into(),
            body: Box::new(body),
            timeout: Duration::from_secs(60),
            counted: true,
        }
    }

    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// For a test that loads or unloads the driver.
    pub fn uncounted(self) -> Self {
        Self { counted: false, ..self }
    }
}

/// Defines the functions, and `pub fn tests()`, which lists them as `module::function`. Invoke
/// it with parentheses: rustfmt leaves what is between a macro's braces alone.
#[macro_export]
macro_rules! tests {
    ($($(#[$attribute:meta])* fn $name:ident() $body:block)*) => {
        $($(#[$attribute])* fn $name() $body)*

        pub fn tests() -> Vec<$crate::runner::Test> {
            let module = module_path!().split_once("::").map_or(module_path!(), |(_, rest)| rest);
            vec![$($crate::runner::Test::new(format!("{module}::{}", stringify!($name)), $name)),*]
        }
    };
}

/// Ends the test as skipped.
pub fn skip(reason: impl Display) -> ! {
    println!("{reason}");
    os::exit(SKIP)
}

/// A suite's `main`.
pub fn run(suite: &str, tests: impl IntoIterator<Item = Test>) -> ExitCode {
    let (options, picks): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|a| a == "--list");
    // Released documents say "notice" for the tests that have "notification" in their names.
    let picks: Vec<_> = picks.iter().map(|pick| pick.replace("notice", "notification")).collect();
    let picked =
        |test: &Test| picks.is_empty() || picks.iter().any(|pick| test.name.contains(pick));
    let tests: Vec<_> = tests.into_iter().filter(picked).collect();
    if tests.is_empty() {
        eprintln!("{suite}: no test's name contains any of {picks:?}");
        return ExitCode::FAILURE;
    }
    if !options.is_empty() {
        tests.iter().for_each(|test| println!("{}", test.name));
        return ExitCode::SUCCESS;
    }

    // SAFETY: Takes no pointer.
    check(unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1) }).expect("prctl");
    println!("KTAP version 1\n1..{}", tests.len());
    let (mut passed, mut failed, mut skipped) = (0, 0, 0);
    for (number, test) in (1..).zip(&tests) {
        let start = Instant::now();
        let (verdict, mut output) = run_and_check(test);
        let (count, result, note) = match verdict {
            Verdict::Passed => (&mut passed, "ok", format!("{} ms", start.elapsed().as_millis())),
            Verdict::Failed(cause) => (&mut failed, "not ok", cause),
            Verdict::Skipped => {
                (&mut skipped, "ok", format!("SKIP {}", output.pop().unwrap_or_default()))
            }
        };
        *count += 1;
        output.iter().for_each(|line| println!("# {line}"));
        println!("{result} {number} {} # {note}", test.name);
    }
    println!("{suite}: {passed} passed, {failed} failed, {skipped} skipped");
    ExitCode::from(u8::from(failed != 0))
}

enum Verdict {
    Passed,
    Skipped,
    Failed(String),
}

/// Also returns the lines that the test printed.
fn run_and_check(test: &Test) -> (Verdict, Vec<String>) {
    let log = format!("/tmp/test-output-{}", std::process::id());
    let before = test.counted.then(Counts::read);
    let status = run_isolated(test, &File::create(&log).expect("a file for the output"));
    let balance = before.map_or(Ok(()), |before| before.wait_for_return());
    let verdict = match (status, balance) {
        (None, _) => Verdict::Failed(format!("TIMEOUT {} s", test.timeout.as_secs())),
        (Some(status), _) if !matches!(status.code(), Some(0 | SKIP)) => {
            Verdict::Failed(status.to_string())
        }
        (_, Err(leak)) => Verdict::Failed(leak),
        (Some(status), _) if status.success() => Verdict::Passed,
        _ => Verdict::Skipped,
    };
    let output = fs::read(&log).expect("the test's output");
    let output = String::from_utf8_lossy(&output);
    (verdict, output.lines().filter(|line| !line.is_empty()).map(String::from).collect())
}

/// Returns once all the test's processes are gone; `None` if it ran out of time.
fn run_isolated(test: &Test, output: &File) -> Option<ExitStatus> {
    let mut child = Child::fork_into(0, || {
        isolate(output).expect("isolating the test");
        (test.body)();
    });
    let status = ends_within(&child, test.timeout).then(|| child.wait());
    let group = -child.pid();
    // SAFETY: Takes no pointer.
    unsafe { libc::kill(group, libc::SIGKILL) };
    drop(child);
    // SAFETY: The status may be null.
    while unsafe { libc::waitpid(group, ptr::null_mut(), 0) } > 0 {}
    status
}

fn isolate(output: &File) -> crate::Result {
    // SAFETY: None takes a pointer.
    unsafe {
        check(libc::setpgid(0, 0))?;
        check(libc::dup2(output.as_raw_fd(), libc::STDOUT_FILENO))?;
        check(libc::dup2(output.as_raw_fd(), libc::STDERR_FILENO))?;
        check(libc::unshare(libc::CLONE_NEWNS)).map(drop)
    }
}

fn ends_within(child: &Child, limit: Duration) -> bool {
    // SAFETY: `ended` outlives the call that points to it, and the fd is ours to close.
    unsafe {
        let fd = check(libc::syscall(libc::SYS_pidfd_open, child.pid(), 0)).expect("pidfd_open");
        let mut ended = libc::pollfd { fd: fd as i32, events: libc::POLLIN, revents: 0 };
        let ready = check(libc::poll(&mut ended, 1, limit.as_millis() as i32)).expect("poll");
        libc::close(ended.fd);
        ready == 1
    }
}
