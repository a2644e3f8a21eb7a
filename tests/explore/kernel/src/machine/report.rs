// SPDX-License-Identifier: GPL-2.0

//! Failures, and the trace that leads to one.

use std::{
    backtrace::Backtrace,
    cell::{Cell, RefCell},
    fmt, panic,
    sync::{mpsc, Once},
    thread,
};

pub struct Failure {
    pub what: String,
    /// Empty unless the run was traced.
    pub trace: Vec<String>,
}

type Listener = Box<dyn FnOnce(Failure)>;

thread_local! {
    static IS_TRACING: Cell<bool> = const { Cell::new(false) };
    static TRACE: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
    static LISTENER: Cell<Option<Listener>> = const { Cell::new(None) };
}

/// Adds what the current thread does to the trace.
#[macro_export]
macro_rules! note {
    ($($text:tt)*) => {
        if $crate::machine::is_tracing() {
            $crate::machine::write_note(format_args!($($text)*));
        }
    };
}

/// Ends the run.
#[macro_export]
macro_rules! fail {
    ($($text:tt)*) => {
        $crate::machine::stop(format!($($text)*))
    };
}

#[inline]
pub fn is_tracing() -> bool {
    IS_TRACING.get()
}

pub fn write_note(text: fmt::Arguments<'_>) {
    TRACE.with_borrow_mut(|trace| trace.push(format!("{:>10}  {text}", super::current().name)));
}

pub fn take_trace() -> Vec<String> {
    TRACE.take()
}

/// Leaves what happens in `action` out of the trace, unless it fails.
pub fn quietly<R>(action: impl FnOnce() -> R) -> R {
    let length = TRACE.with_borrow(Vec::len);
    let result = action();
    TRACE.with_borrow_mut(|trace| trace.truncate(length));
    result
}

/// The machine stays as it is for good, since unwinding would run the driver's destructors.
#[cold]
pub fn stop(what: String) -> ! {
    let what = format!("{}: {what}", super::current().name);
    LISTENER.take().expect("a run inside `isolate`")(Failure { what, trace: take_trace() });
    loop {
        thread::park();
    }
}

/// Gives `runs` a machine of its own. A panic, in the driver or not, is a failure too.
pub fn isolate<R: Send + 'static>(
    is_traced: bool,
    runs: impl FnOnce() -> R + Send + 'static,
) -> Result<R, Failure> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        // The coroutine library sets a hook at its first run, and would wait for ours to return.
        generator::Gn::<()>::new_scoped(|_| ()).resume();
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| match thread::current().name() {
            Some("machine") => stop(panic.to_string()),
            _ => usual(panic),
        }));
    });
    let (ended, outcome) = mpsc::channel();
    let machine = move || {
        let failed = ended.clone();
        LISTENER.set(Some(Box::new(move |failure| _ = failed.send(Err(failure)))));
        IS_TRACING.set(is_traced);
        _ = ended.send(Ok(runs()));
    };
    thread::Builder::new().name("machine".into()).spawn(machine).expect("a thread");
    outcome.recv().expect("an outcome")
}

/// The innermost lines of the driver on the current stack.
pub(crate) fn whereabouts() -> String {
    let stack = Backtrace::force_capture().to_string();
    let lines =
        stack.lines().filter_map(|line| line.split_once("/out/driver/")?.1.rsplit_once(':'));
    let places =
        lines.map(|(place, _column)| place).filter(|place| !place.starts_with("process/lock.rs"));
    places.take(4).collect::<Vec<_>>().join(" < ")
}
