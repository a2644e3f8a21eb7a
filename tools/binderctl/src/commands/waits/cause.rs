// SPDX-License-Identifier: GPL-2.0

//! Says what is at the root of a tree of waits. Where the evidence fits two causes, it gives both.

use std::collections::HashSet;

use super::{forest::Tree, Report};
use crate::{
    commands::advice::halt,
    logs::{
        party::{Party, Pid},
        transaction::Transaction,
        wait::{Call, Caller, OnewayState},
    },
    units::{count, duration, list},
};

pub const START_A_POOL: &str =
    "None of its threads has entered the looper. Have it call startThreadPool or joinThreadPool.";

pub struct Cause {
    pub word: &'static str,
    pub processes: Vec<Party>,
    /// The threads to look at, the likeliest first.
    pub threads: Vec<Pid>,
    pub summary: String,
    pub advice: String,
}

impl Cause {
    pub(super) fn of(report: &Report<'_>, tree: &Tree) -> Self {
        let (calls, min_age) = (&report.waits.calls, report.min_age);
        let roots = || tree.roots.iter().map(|&call| &calls[call]);
        let root = &calls[tree.roots[0]];
        let Transaction { to, context, .. } = &root.transaction;
        let cause = |word, summary, advice| Self {
            word,
            processes: vec![to.clone()],
            threads: Vec::new(),
            summary,
            advice,
        };

        if root.is_deadlocked || !tree.cycle.is_empty() {
            return Self::of_cycle(report, tree);
        }
        if let Some((state, advice)) = halt(to, || report.logs.keepers(context)) {
            return cause(to.state.word().unwrap_or_default(), format!("{to} {state}"), advice);
        }
        let old = || roots().filter(|call| min_age.is_reached(call.stay_ms()));
        let handled = Vec::from_iter(old().filter(|call| !call.is_queued));
        if !handled.is_empty() {
            let also =
                if roots().any(|call| call.is_starved) { ", and has no free thread" } else { "" };
            let (threads, advice) = blame_handlers(report, &handled);
            return Self {
                threads,
                ..cause("handling", format!("{to} has not answered{also}"), advice)
            };
        }
        let Some(queued) = old().next() else {
            let longest = duration(roots().filter_map(Call::stay_ms).max().unwrap_or(0));
            let summary =
                format!("{to} has had {} for {longest}", count(tree.roots.len() as u64, "call"));
            return cause("young", summary, min_age.excuse());
        };
        if report.waits.lacks_pool(&queued.transaction) && queued.is_starved {
            cause("no-pool", format!("{to} has no thread pool"), START_A_POOL.into())
        } else if queued.is_starved {
            let advice = unanswered_spawn(calls, tree) + &explain_starved(report, tree, to);
            cause("starved", format!("{to} has no free thread"), advice)
        } else {
            let advice = "If this lasts, see whether its threads get to run.";
            cause("queued", format!("{to} has not taken a call yet"), advice.into())
        }
    }

    fn of_cycle(report: &Report<'_>, tree: &Tree) -> Self {
        let calls = &report.waits.calls;
        let (root, mut seen) = (&calls[tree.roots[0]], HashSet::new());
        let members = tree.cycle.iter().map(|&call| &calls[call].transaction.from);
        let mut processes: Vec<_> =
            members.filter(|party| seen.insert(party.pid)).cloned().collect();
        let circle = match &processes[..] {
            [] => format!("every thread of {} waits for good", root.transaction.to),
            [one] => format!("{one} waits for itself"),
            all => format!("{} wait for each other", list(all)),
        };
        if processes.is_empty() {
            processes.push(root.transaction.to.clone());
        }
        let has_lock = tree.cycle.iter().any(|call| report.forest.lock_holders.contains_key(call));
        let remedy = match has_lock {
            true => "Do not hold a lock across the call, or make one of the calls oneway.",
            false => "Give one of them another thread, or make one of the calls oneway.",
        };
        let spawn = unanswered_spawn(calls, tree);
        let (word, summary, advice) = match root.is_deadlocked {
            true => ("deadlock", format!("DEADLOCK: {circle}"), spawn + remedy),
            false => ("cycle", circle, format!("{spawn}If this lasts, it is a deadlock. {remedy}")),
        };
        Self { word, processes, threads: Vec::new(), summary, advice }
    }
}

fn unanswered_spawn(calls: &[Call], tree: &Tree) -> String {
    let sentence = tree.cycle.iter().chain(&tree.roots).find_map(|&call| {
        let (to, age) = (&calls[call].transaction.to, duration(calls[call].spawn_ms?));
        Some(format!("{to} was asked for another thread {age} ago, and has started none. "))
    });
    sentence.unwrap_or_default()
}

/// Returns the oneway calls that threads of the process have read long ago, and not freed.
fn old_oneway<'a>(report: &'a Report<'_>, pid: Pid) -> impl Iterator<Item = &'a Transaction> {
    let unfreed = report.waits.oneway.iter().filter(|oneway| oneway.state == OnewayState::Unfreed);
    let old = unfreed.filter(|oneway| report.min_age.is_reached(oneway.stay_ms()));
    old.map(|oneway| &oneway.first).filter(move |call| call.to.pid == pid)
}

/// No thread of the process has had a synchronous call for long.
fn explain_starved(report: &Report<'_>, tree: &Tree, to: &Party) -> String {
    let is_working = tree.roots.iter().any(|&call| !report.waits.calls[call].is_queued);
    match old_oneway(report, to.pid).count() {
        0 if is_working => "Its threads are taking calls, so it may have more than it can handle.".into(),
        0 => format!(
            "Its threads are busy outside synchronous calls, or it does not run, or it has no thread \
             pool. Look at its stacks, as with {}.",
            to.debugger()
        ),
        calls => format!("It has not finished {}, as shown below.", count(calls as u64, "oneway call")),
    }
}

/// `handled` has the calls that threads of one process have had for long, the oldest first.
fn blame_handlers(report: &Report<'_>, handled: &[&Call]) -> (Vec<Pid>, String) {
    let oldest = handled[0];
    let process = Party { tid: 0, ..oldest.transaction.to.clone() };
    let handlers = || handled.iter().map(|call| &call.transaction.to).filter(|to| to.tid != 0);
    let mut suspects = Vec::from_iter(handlers().filter(|to| !to.thread.waits_on_futex()));
    if suspects.is_empty() {
        let older = old_oneway(report, process.pid).filter(|call| call.age_ms >= oldest.stay_ms());
        suspects.extend(
            older.map(|call| &call.to).filter(|to| to.tid != 0 && !to.thread.waits_on_futex()),
        );
    }
    let mut seen = HashSet::new();
    suspects.retain(|to| seen.insert(to.tid));
    let Some((first, others)) = suspects.split_first() else {
        let Some(first) = handlers().next() else {
            return (Vec::new(), "The cause is in that process: look at its stacks.".into());
        };
        let advice = format!(
            "Thread {} has the oldest call, and waits for a lock or a condition. The cause is in it, \
             or in the thread that it waits for: look at all the stacks, as with {}.",
            first.tid,
            process.debugger()
        );
        return (vec![first.tid], advice);
    };
    let (tid, look) = (first.tid, format!("look at its stack, as with {}", first.debugger()));
    let is_younger =
        |call: &&Call| call.transaction.to.tid == tid && call.stay_ms() < oldest.stay_ms();
    let advice = if let Some(other) = older_call_from(report, oldest, first) {
        let Transaction { from, to, .. } = &other.transaction;
        format!(
            "Thread {tid} is stuck itself, or waits for a lock that thread {} holds while that waits \
             for {to}: {look}.",
            from.tid
        )
    } else if !others.is_empty() {
        let others = list(others.iter().map(|to| format!("thread {}", to.tid)));
        format!(
            "Start with thread {tid}, which has the oldest call: {look}. It may hold up {others} \
             through a lock, or each may be stuck for a reason of its own."
        )
    } else if handled.iter().any(is_younger) {
        format!(
            "The cause is in thread {tid}, or in what the older calls wait for on a futex: {look}."
        )
    } else {
        format!("The cause is in thread {tid}: {look}.")
    };
    (suspects.iter().map(|to| to.tid).collect(), advice)
}

/// If the handler's `wchan` is unknown, it may wait for a lock that is held across an older call.
fn older_call_from<'a>(
    report: &'a Report<'_>,
    handled: &Call,
    handler: &Party,
) -> Option<&'a Call> {
    if !handler.thread.wchan.is_empty() || handler.thread.state == Some('R') || handler.pid == 0 {
        return None;
    }
    let calls = &report.waits.calls;
    let older = calls.iter().filter(|call| call.stay_ms() >= handled.stay_ms() && !call.is_queued);
    // The holder of the lock has had a call for longer, even if its own call is younger.
    let busy: HashSet<_> = older.map(|call| call.transaction.to.tid).collect();
    calls.iter().find(|call| {
        let Transaction { from, age_ms, id, .. } = &call.transaction;
        let is_older = *age_ms >= handled.stay_ms() || busy.contains(&from.tid);
        let is_other_threads =
            from.pid == handler.pid && from.tid != handler.tid && *id != handled.transaction.id;
        is_other_threads
            && is_older
            && call.caller == Caller::Waiting
            && report.min_age.is_reached(*age_ms)
    })
}
