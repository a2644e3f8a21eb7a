// SPDX-License-Identifier: GPL-2.0

//! Works out what is held up from `transactions` or `state`.
//!
//! A synchronous call has up to two lines: `outgoing` under its caller's thread, and `incoming` or
//! `pending` in its receiver. Either may be missing. Which call waits for which is taken from the
//! order of each thread's stack, since ids and ages need not give it.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{
    deadlock::{self, Pool},
    Call, Caller, Oneway, OnewayState, Waits,
};
use crate::{
    error::Result,
    logs::{
        classic::{Classic, Line, Role, Section, Thread},
        party::Pid,
        transaction::{Transaction, TF_CLEAR_BUF, TF_ONE_WAY},
        Logs,
    },
    name::Name,
    names::Method,
};

/// A file is not a picture of one instant, so a younger call may well lack one of its lines.
const SETTLED_MS: u64 = 1000;

#[derive(Default)]
struct Reader {
    calls: BTreeMap<u64, Call>,
    /// The calls that have an `outgoing` line.
    awaited: HashSet<u64>,
    /// For each thread whose stack on some device ends in a call of its own: that call.
    blocked: HashMap<Pid, u64>,
    oneway: Vec<Oneway>,
    unknown_lines: usize,
}

impl Logs {
    pub(super) fn classic_waits(&self) -> Result<Waits> {
        let (transactions, state) = (self.classic("transactions")?, self.state()?);
        let file = transactions.as_ref().or(state.as_ref());
        let file = file.ok_or(self.lacks("`waits`, `transactions` or `state`"))?;
        self.note(
            "There is no `waits` file, which only rust_binder has. Without it, oneway calls that \
             are being handled and unfreed space are not shown, and a frozen process may not be marked.",
        );
        if !file.is_whole() {
            self.note_gap(
                "The file has only some processes, so a chain of calls may go on elsewhere.",
            );
        }
        let (sections, mut reader) = (file.sections(), Reader::default());
        for section in &sections {
            section.threads().iter().for_each(|thread| reader.stack(section, thread));
            reader.queues(section);
        }
        self.note_skipped(file.name, reader.unknown_lines, "cut off, or of an unknown form");
        reader.link_across_devices();
        reader.mark_callers(file.is_whole());

        let mut waits = Waits { oneway: reader.oneway, ..Waits::default() };
        waits.calls.extend(reader.calls.into_values());
        // Only `state` lists the threads that are idle, or busy with a oneway call.
        let all_threads = state.as_ref().map(Classic::processes);
        let has_no_looper =
            |section: &Section<'_>| !section.threads().iter().any(Thread::is_looper);
        let opens = all_threads.iter().flatten();
        waits.note_pools(opens.map(|open| (has_no_looper(open), (open.pid, open.context.clone()))));
        let mut pools = pools(&sections, false, &reader.blocked);
        pools.extend(all_threads.iter().flat_map(|all| self::pools(all, true, &reader.blocked)));

        let stats = self.classic("stats").ok().flatten();
        let stats = stats.as_ref().map(Classic::processes).unwrap_or_default();
        let ready = stats.iter().filter(|section| section.number(&["ready", "threads"]) > Some(0));
        let ready: HashSet<_> = ready.map(|section| (section.pid, &section.context)).collect();
        for call in &mut waits.calls {
            let Transaction { to, context, .. } = &call.transaction;
            // The driver gives a call straight to a thread that is ready.
            call.is_starved = call.is_queued && to.tid == 0 && !ready.contains(&(to.pid, context));
        }
        deadlock::link_and_mark(&mut waits.calls, &pools, SETTLED_MS);
        Ok(waits)
    }
}

fn pools(
    sections: &[Section<'_>],
    has_all_threads: bool,
    blocked: &HashMap<Pid, u64>,
) -> HashMap<(Pid, Name), Pool> {
    let pool = |section: &Section<'_>| {
        let mut threads = section.threads();
        let has_loopers = threads.iter().any(Thread::is_looper);
        // A process without loopers is taken to read with any of its threads.
        threads.retain(|thread| thread.is_looper() || !has_loopers);
        // A thread in a oneway handler is not in `transactions`, but the buffer that it has read is.
        let may_have_more =
            section.starting(&["buffer"]).any(|line| line.words().any(|word| word == "delivered"));
        Pool {
            awaited: threads.iter().map(|thread| blocked.get(&thread.tid).copied()).collect(),
            has_loopers,
            is_complete: has_all_threads || !may_have_more,
        }
    };
    sections.iter().map(|section| ((section.pid, section.context.clone()), pool(section))).collect()
}

impl Reader {
    fn stack(&mut self, section: &Section<'_>, thread: &Thread<'_>) {
        let mut above = None;
        for (depth, &line) in thread.stack.iter().enumerate() {
            let Some((mut transaction, _)) = self.parse(section, line) else {
                above = None;
                continue;
            };
            let id = transaction.id;
            if line.role() == Some(Role::Outgoing) {
                if depth == 0 {
                    self.blocked.insert(transaction.from.tid, id);
                }
                self.awaited.insert(id);
                let is_queued = transaction.to.tid == 0;
                self.calls.entry(id).or_insert(Call { transaction, is_queued, ..Call::default() });
                above = Some(id);
            } else {
                if thread.tid != 0 {
                    transaction.to.tid = thread.tid;
                }
                self.calls
                    .insert(id, Call { transaction, next_id: above.take(), ..Call::default() });
            }
        }
    }

    fn queues(&mut self, section: &Section<'_>) {
        let mut by_node: BTreeMap<u64, Oneway> = BTreeMap::new();
        let mut node = 0;
        for &line in &section.lines {
            let role = match line.role() {
                Some(role @ (Role::Pending | Role::PendingAsync)) => role,
                Some(_) => continue,
                None => {
                    self.unknown_lines += usize::from(!line.is_other_state());
                    node = line.number("node").filter(|_| line.starts(&["node"])).unwrap_or(node);
                    continue;
                }
            };
            let Some((mut first, flags)) = self.parse(section, line) else { continue };
            if role == Role::PendingAsync {
                first.node = node.max(first.node);
                let state = OnewayState::BehindUnfreed;
                by_node
                    .entry(first.node)
                    .or_insert(Oneway { first, state, waiting: 0, handling_ms: None })
                    .waiting += 1;
            } else if is_reply(line, flags) {
                // Its call has ended.
            } else if flags & TF_ONE_WAY != 0 {
                let waiting = by_node.remove(&first.node).map_or(0, |behind| behind.waiting);
                by_node.insert(
                    first.node,
                    Oneway { first, state: OnewayState::Queued, waiting, handling_ms: None },
                );
            } else {
                self.calls.insert(
                    first.id,
                    Call { transaction: first, is_queued: true, ..Call::default() },
                );
            }
        }
        self.oneway.extend(by_node.into_values());
    }

    /// Returns the transaction and its flags.
    fn parse(&mut self, section: &Section<'_>, line: Line<'_>) -> Option<(Transaction, u32)> {
        let parsed = (|| {
            // With a word after the flags, all up to them is known to be whole.
            line.words().skip_while(|&word| word != "flags").nth(2)?;
            let flags = line.hexadecimal("flags")?;
            // What lies at the offset of a call without data belongs to some other call.
            let has_data = line.after("size").is_some_and(|size| !size.starts_with("0:"));
            let mut transaction = Transaction {
                id: line.number::<i64>("transaction")? as u32 as u64,
                context: section.context.clone(),
                mount: None,
                from: line.party("from")?,
                to: line.party("to")?,
                node: line.number("node").unwrap_or(0),
                method: Method::of(line.hexadecimal("code")?),
                age_ms: line.after("elapsed").and_then(|age| age.strip_suffix("ms")?.parse().ok()),
                offset: line
                    .hexadecimal("offset")
                    .filter(|_| flags & TF_CLEAR_BUF == 0 && has_data)
                    .map(u64::from),
            };
            // Only Android's kernels print a policy with the priority.
            transaction.to.is_android = line.after("pri").is_some_and(|pri| pri.contains(':'));
            Some((transaction, flags))
        })();
        self.unknown_lines += usize::from(parsed.is_none());
        parsed
    }

    /// A thread has a stack for each device, and a handler on one may wait for a call on another.
    fn link_across_devices(&mut self) {
        for (&id, call) in self.calls.iter_mut().filter(|(_, call)| !call.is_queued) {
            let next = self.blocked.get(&call.transaction.to.tid).filter(|&&next| next != id);
            call.next_id = call.next_id.or(next.copied());
        }
    }

    fn mark_callers(&mut self, has_all_processes: bool) {
        for (_, call) in self.calls.iter_mut().filter(|(id, _)| !self.awaited.contains(id)) {
            let Transaction { from, age_ms, .. } = &call.transaction;
            // Before Linux 6.5, a caller that has gone is printed as 0:0.
            if from.pid == 0 {
                call.caller = Caller::Gone;
            } else if has_all_processes && *age_ms >= Some(SETTLED_MS) {
                call.caller = Caller::Unlisted;
            }
        }
    }
}

/// `r1` says that a reply is needed. In kernels that also print `a0` or `a1`, it says that this is one.
fn is_reply(line: Line<'_>, flags: u32) -> bool {
    let has =
        |wanted| line.words().skip_while(|&word| word != "pri").take(4).any(|word| word == wanted);
    match (has("a0") || has("a1"), has("r0") || has("r1")) {
        (true, _) => has("r1"),
        (_, true) => has("r0") && flags & TF_ONE_WAY == 0,
        _ => line.after("size").is_some() && line.after("node").is_none(),
    }
}
