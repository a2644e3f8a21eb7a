// SPDX-License-Identifier: GPL-2.0

//! The command line. The man pages and the completions are made from this too.

use std::{
    fs,
    ops::RangeInclusive,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{
    value_parser, Arg,
    ArgAction::{Append, SetTrue},
    Command, ValueHint,
};

use crate::{
    commands::calls::ORDERS,
    logs::mounts::{filesystem_of, major_and_minor, BINDERFS_MAGIC},
};

const ABOUT: &str = "Shows what binder is doing, and why it is not";

const NOTES: &str = "\
The logs are taken from debugfs, or else from a binderfs that is mounted with
stats=global or stats=local. The C driver's logs tell less than rust_binder's;
what is missing is said on standard error.

A process is named by its command line, with its uid unless that is root's. As
root, binderctl also reads the name of each call's interface from the start of
the call's data, and asks servicemanager for the names of its services. It
prints nothing else of the data.

Colour is used only on a terminal, and not if NO_COLOR is set.

The exit status is 0, or 1 if the logs cannot be read or doctor has found a
problem, or 2 for a wrong command line.";

const DOCTOR: &str = "\
Says whether binder works on this machine, and if not, what to type next.

It looks at the kernel's configuration, its headers and Rust metadata, the
compiler, other binder drivers, Secure Boot, SELinux, the devices and their
permissions, and the names that Waydroid has saved. It needs neither the module
nor root, and changes nothing. The exit status is 0 if binder works.";

const WAITS: &str = "\
Shows who waits for whom, as trees.

The first line of a tree is the cause, and each line below it is a call that
waits for the line that it hangs from. Deadlocks come first, then processes that
are frozen or stopped, then the longest waits. Oneway calls that are held up
follow, by receiver.";

const FAILURES: &str = "\
Says why each of the latest calls failed, and what to do about it.

The oldest comes first. A failure that has repeated is listed once, with a
count. With --follow, --json gives one object a line.";

const TOP: &str = "\
Shows a live table of processes, the busiest first. Press q to leave.

IN/S and OUT/S are the calls a second that a process takes and makes. BUSY and
IDLE count the threads of its pool, and MAX is as many as it may have. BUFFER
is how full its mapping is, and ONEWAY how full the half that oneway calls may
use. NODES counts its objects that others hold, and HANDLES the objects that it
holds. Where there are several binderfs mounts, DEVICE ends in the mount's
number. A copy has no rates, so the totals are shown in their place.";

const SLOW: &str = "\
Shows the latest calls that took longer than the module parameter slow_call_ms.

The driver always keeps them, so nothing has to be switched on beforehand. The
oldest comes first. Slow calls from one process to one method are listed once,
with the slowest. A call that has not ended yet is in `binderctl waits`.";

const CALLS: &str = "\
Watches the calls for a while, and shows them by caller, service and method.

Q50 and Q99 are the median and the 99th percentile of the time in the queue, and
H50 and H99 those of the time in the handler. It needs root and tracefs, where
it makes a trace instance of its own. Ctrl-C ends the watch early.

Trace events have no data. A call is named by its node's interface, which is
known if the node is a registered service, or if a call to it is in flight, was
slow or has failed.";

const SHOW: &str = "\
Shows one process: its threads, whose objects it holds, and who holds its own.

The largest holdings come first, so a leak of proxies is at the top.";

const METRICS: &str = "\
Prints figures for each mount and device, in Prometheus's text format.

A counter starts at 0 when its device is made, and never goes back. The label
mount is 0 for a device in /dev. binder_tenant_info gives each mount's cgroup.";

const SNAPSHOT: &str = "\
Prints all the logs, with the names that go with them, as one text for --logs.

It has the names of processes, threads, cgroups, services and interfaces, and no
other part of any call's data.";

const GRAPH: &str = "\
Prints who holds whose objects, and who waits, as Graphviz DOT.

A grey arrow leads from a process to one whose objects it holds. A bold arrow
stands for calls that are waiting, and is red in a deadlock. To see it:

    binderctl graph | dot -Tsvg >binder.svg";

pub fn command() -> Command {
    let logs = option(
        "logs",
        "PATH",
        "Reads this folder, file, snapshot or bug report; - is standard input",
    );
    let shared = [
        logs.value_parser(value_parser!(PathBuf)).value_hint(ValueHint::AnyPath),
        flag("json", "Prints JSON"),
    ];
    Command::new("binderctl")
        .version(env!("CARGO_PKG_VERSION"))
        .about(ABOUT)
        .after_long_help(NOTES)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .args(shared.map(|option| option.global(true)))
        .subcommands(subcommands())
}

fn subcommands() -> [Command; 10] {
    let passive = flag("passive", "Calls no servicemanager, and reads no process's memory");
    let aidl = option("aidl", "DIR", "Names methods by the .aidl files under DIR; may be repeated");
    let naming = [
        aidl.action(Append).value_parser(value_parser!(PathBuf)).value_hint(ValueHint::DirPath),
        passive.clone(),
    ];
    let filters = [
        option("mount", "MOUNT", "Shows only this binderfs, by its number or its path")
            .value_parser(mount),
        option("cgroup", "PATH", "Shows only processes in this cgroup, or below it")
            .value_parser(cgroup),
    ];
    let min_age =
        option("min-age", "SECONDS", "Blames nobody for a call that is younger than this");
    let min_age = min_age.value_parser(seconds(0.0..=86400.0)).default_value("0.5");
    let pid = option("pid", "PID", "Shows only calls from or to this process")
        .short('p')
        .value_parser(value_parser!(u32));
    let follow = flag("follow", "Goes on to show new failures as they happen").short('f');
    let interval = option("interval", "SECONDS", "The time between two tables").short('d');
    let count = option("count", "N", "Ends after N tables; off a terminal, after 1").short('n');
    let top = [
        interval.value_parser(seconds(0.01..=86400.0)).default_value("1"),
        count.value_parser(value_parser!(u64).range(1..)),
    ];
    let calls = [
        option("duration", "SECONDS", "How long to watch")
            .short('d')
            .value_parser(seconds(0.01..=86400.0))
            .default_value("5"),
        option("sort", "ORDER", "What comes first: the most, or the longest")
            .value_parser(ORDERS)
            .default_value(ORDERS[0]),
        option("buffer", "KIB", "The size of each CPU's trace buffer")
            .value_parser(value_parser!(u64).range(4..=1 << 20))
            .default_value("4096"),
    ];
    let process = Arg::new("pid")
        .value_name("PID")
        .required(true)
        .value_parser(value_parser!(u32))
        .help("The process");
    let about_calls = |name, short, long| {
        subcommand(name, short, long).args(naming.clone()).args(filters.clone())
    };
    [
        subcommand("doctor", "Whether binder works here, and what to type next", DOCTOR),
        about_calls("waits", "Who waits for whom, the root cause first", WAITS).arg(&min_age),
        about_calls("failures", "Why calls failed, and what to do", FAILURES).arg(follow),
        about_calls("slow", "Which calls were slow, and where the time went", SLOW).arg(&pid),
        about_calls("calls", "Who calls what, how often and how fast", CALLS).arg(pid).args(calls),
        subcommand("top", "A live table of processes", TOP).args(top).args(filters.clone()),
        subcommand("show", "One process's threads and objects", SHOW)
            .arg(process)
            .args(naming.clone()),
        about_calls("graph", "Who holds whose objects, as Graphviz DOT", GRAPH),
        subcommand("metrics", "Figures for Prometheus", METRICS).arg(min_age).args(filters.clone()),
        subcommand("snapshot", "All the logs and names as one file", SNAPSHOT).arg(passive),
    ]
}

fn subcommand(name: &'static str, short: &'static str, long: &'static str) -> Command {
    Command::new(name).about(short).long_about(long)
}

fn flag(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).action(SetTrue).help(help)
}

fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help)
}

fn seconds(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        let seconds = text.parse().ok().filter(|seconds| range.contains(seconds));
        seconds.map(Duration::from_secs_f64).ok_or(format!(
            "give a number from {} to {}",
            range.start(),
            range.end()
        ))
    }
}

/// A binderfs's number is the minor of its device number.
fn mount(text: &str) -> Result<u32, &'static str> {
    let of_path = || {
        let status = fs::metadata(text)
            .ok()
            .filter(|_| filesystem_of(text.as_ref()) == Some(BINDERFS_MAGIC))?;
        Some(major_and_minor(status.dev()).1)
    };
    text.parse().ok().or_else(of_path).ok_or("give a number, or a path in a binderfs")
}

/// Takes the path as `/proc/PID/cgroup` has it, or as it is under `/sys/fs/cgroup`.
fn cgroup(text: &str) -> Result<PathBuf, &'static str> {
    let path = Path::new(text);
    Ok(Path::new("/").join(path.strip_prefix("/sys/fs/cgroup").unwrap_or(path)))
}
