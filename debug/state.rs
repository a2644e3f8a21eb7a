// SPDX-License-Identifier: GPL-2.0

//! `state`, `transactions` and `proc/<pid>`, in the formats that Android's tools parse.

use core::fmt::{self, Write};

use super::{handlers::Handlers, users::Users, walk, View};
use crate::{
    death::{state::Death, Event, State},
    defs::{Header, Kind, Party, Pid, Strength},
    node::{refs::RefId, NodeId},
    process::{Guard, Inner, Process},
    sys::{
        self,
        prelude::*,
        text::{Hashed, Out},
    },
    thread::{
        stack::Frame,
        todo::{TodoList, Work},
        ThreadId,
    },
    transaction::buffer::{BufferId, Stage},
};

const PENDING: &str = "pending transaction";
const PENDING_ONEWAY: &str = "pending async transaction";

#[derive(Clone, Copy)]
pub(crate) struct Style {
    /// Shows all there is, and not only what takes part in a transaction.
    pub(super) is_full: bool,
    /// Hides the addresses that nodes have in their owners.
    pub(super) is_hashed: bool,
}

pub(super) fn show_all(view: &View, style: Style, out: &mut Out<'_>) -> fmt::Result {
    writeln!(
        out,
        "binder {}:",
        if style.is_full {
            "state"
        } else {
            "transactions"
        }
    )?;
    let mut printer = Printer::new(view, style, Handlers::of_all(view)?, Users::of_all(), out);
    if style.is_full {
        printer.heading = Some(Heading::DeadNodes);
        for process in view.processes().filter(|process| process.is_dead()) {
            printer.nodes(&process)?;
        }
    }
    view.live_processes()
        .try_for_each(|process| printer.process(&process))
}

pub(super) fn show_one(view: &View, pid: Pid, out: &mut Out<'_>) -> fmt::Result {
    let style = Style {
        is_full: true,
        is_hashed: false,
    };
    let handlers = Handlers::around(view, pid)?;
    let users = Users::of_one(view, pid)?;
    let mut printer = Printer::new(view, style, handlers, users, out);
    for process in view.processes_of(pid).filter(|process| !process.is_dead()) {
        printer.heading = None;
        writeln!(printer, "binder proc state:")?;
        printer.process(&process)?;
    }
    Ok(())
}

/// Prints the two lines that start the part of a process, here and in `stats`.
pub(super) fn show_heading(view: &View, process: &Process, out: &mut Out<'_>) -> fmt::Result {
    writeln!(
        out,
        "proc {}\ncontext {}",
        view.pid(process.pid),
        process.context.escaped_name()
    )
}

enum Heading {
    DeadNodes,
    Process(Arc<Process>),
}

struct Printer<'a, 'b> {
    out: &'a mut Out<'b>,
    view: &'a View,
    style: Style,
    handlers: Handlers,
    users: Users,
    /// This is printed before the next line, so that a part with no line has no heading.
    heading: Option<Heading>,
}

impl Write for Printer<'_, '_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // The reader has another reference to the process, so this may run under its lock.
        match self.heading.take() {
            Some(Heading::DeadNodes) => self.out.write_str("dead nodes:\n")?,
            Some(Heading::Process(process)) => show_heading(self.view, &process, self.out)?,
            None => {}
        }
        self.out.write_str(text)
    }
}

impl<'a, 'b> Printer<'a, 'b> {
    fn new(
        view: &'a View,
        style: Style,
        handlers: Handlers,
        users: Users,
        out: &'a mut Out<'b>,
    ) -> Self {
        Self {
            out,
            view,
            style,
            handlers,
            users,
            heading: None,
        }
    }

    fn process(&mut self, process: &Arc<Process>) -> fmt::Result {
        self.heading = Some(Heading::Process(process.clone()));
        if self.style.is_full {
            self.write_str("")?;
        }
        walk::each(
            &mut process.lock(),
            |inner, last| inner.threads.after(last),
            |guard, thread| self.thread(guard, thread),
        )?;
        self.nodes(process)?;

        let guard = &mut process.lock();
        if self.style.is_full {
            walk::each(
                guard,
                |inner, last| inner.refs.after(last),
                |guard, id| self.node_ref(guard, id),
            )?;
        }
        walk::each(
            guard,
            |inner, last| inner.buffers.after(last),
            |guard, buffer| self.buffer(guard, buffer),
        )?;
        walk::each_work(guard, TodoList::Process, |guard, work| {
            self.work(guard, work, "  ", PENDING, 0)
        })?;
        for (event, name) in [(Event::Death, "dead"), (Event::Freeze, "freeze")] {
            if guard.notifications.has_delivered(event) {
                writeln!(self, "  has delivered {name} binder")?;
            }
        }
        Ok(())
    }

    fn thread(&mut self, guard: &mut Guard<'_>, id: ThreadId) -> fmt::Result {
        let thread = &guard.threads[id];
        if !self.style.is_full && thread.available_for_proc_work() {
            return Ok(());
        }
        let tid = thread.tid;
        writeln!(
            self,
            "  thread {}: l {:02x} need_return {} tr 0",
            self.view.pid(tid),
            thread.looper.bits(thread.is_waiting()),
            u8::from(thread.looper_need_return)
        )?;
        let mut next = thread.transaction_stack;
        while let Some(frame) = next {
            self.frame(guard, frame, tid)?;
            walk::step(guard)?;
            next = guard.parent_frame(frame);
        }
        if guard.threads.get(id).is_none() {
            return Ok(());
        }
        walk::each_work(guard, TodoList::Thread(id), |guard, work| {
            self.work(guard, work, "    ", PENDING, tid)
        })
    }

    fn frame(&mut self, guard: &Guard<'_>, frame: Frame, tid: Pid) -> fmt::Result {
        match frame {
            Frame::Outgoing(call) => {
                let call = &guard.calls.outgoing()[call];
                let to = Party {
                    pid: call.to_pid,
                    tid: self.handlers.of(&call.header),
                };
                self.write_str("    outgoing transaction")?;
                self.transaction(&call.header, to)?;
                writeln!(self)
            }
            Frame::Incoming(call) => {
                let call = &guard.calls.incoming()[call];
                self.write_str("    incoming transaction")?;
                self.received(guard, &call.header, call.buffer, tid)
            }
        }
    }

    /// Prints what every transaction has. The zeroes stand where the C driver has an address.
    fn transaction(&mut self, header: &Header, to: Party) -> fmt::Result {
        let Header {
            debug_id: id,
            from,
            code,
            flags,
            priority,
            kind,
            start_time,
        } = *header;
        let from = self.view.party(from);
        let to = self.view.party(to);
        let nice = if priority.is_real_time() {
            0
        } else {
            priority.level()
        };
        let [is_oneway, is_reply] = [Kind::Oneway, Kind::Reply].map(|one| u8::from(kind == one));
        let age = sys::now().saturating_sub(start_time) / 1_000_000;
        write!(
            self,
            " {id}: 0000000000000000 from {from} to {to} code {code:x} flags {flags:x} "
        )?;
        write!(self, "pri {nice} a{is_oneway} r{is_reply} elapsed {age}ms")
    }

    fn received(
        &mut self,
        guard: &Guard<'_>,
        header: &Header,
        id: BufferId,
        tid: Pid,
    ) -> fmt::Result {
        self.transaction(
            header,
            Party {
                pid: guard.process.pid,
                tid,
            },
        )?;
        let Some(buffer) = guard.buffers.get(id) else {
            return writeln!(self, " buffer free");
        };
        if let Some(node) = buffer.target_node {
            write!(self, " node {}", guard.nodes[node].debug_id)?;
        }
        let layout = buffer.layout;
        let offset = buffer.span().start;
        writeln!(
            self,
            " size {}:{} offset {offset:x}",
            layout.data, layout.offsets
        )
    }

    fn work(
        &mut self,
        guard: &Guard<'_>,
        work: Work,
        indent: &str,
        title: &str,
        tid: Pid,
    ) -> fmt::Result {
        self.write_str(indent)?;
        match work {
            Work::Transaction(buffer) => {
                self.write_str(title)?;
                self.received(guard, &guard.buffers[buffer].header, buffer, tid)
            }
            Work::Completion(_) => writeln!(self, "transaction complete"),
            Work::ReplyError(call) => {
                let code = guard.calls.outgoing()[call].error_code();
                writeln!(self, "transaction error: {code}")
            }
            Work::ReturnError(thread) => {
                let code = guard.return_error_code(thread);
                writeln!(self, "transaction error: {code}")
            }
            Work::Node(node) => {
                write!(self, "node work {}: ", guard.nodes[node].debug_id)?;
                self.pointers(guard, node)?;
                writeln!(self)
            }
            Work::Notification(id) => {
                writeln!(self, "has {}", describe(guard.notifications[id].state))
            }
        }
    }

    fn pointers(&mut self, inner: &Inner, node: NodeId) -> fmt::Result {
        let (ptr, cookie) = inner.nodes.ptr_and_cookie(node);
        if self.style.is_hashed {
            write!(self, "u{} c{}", Hashed(ptr), Hashed(cookie))
        } else {
            write!(self, "u{ptr:016x} c{cookie:016x}")
        }
    }

    fn nodes(&mut self, process: &Arc<Process>) -> fmt::Result {
        walk::each(
            &mut process.lock(),
            |inner, last| inner.nodes.after(last),
            |guard, node| {
                if !self.style.is_full && guard.nodes[node].async_transaction.is_none() {
                    return Ok(());
                }
                if !self.users.is_gathered() {
                    guard.unlocked(|| self.users.gather_all(self.view))?;
                }
                self.node(guard, node)
            },
        )
    }

    /// Prints a node and its `async_todo`, unless the node has been freed.
    fn node(&mut self, guard: &mut Guard<'_>, id: NodeId) -> fmt::Result {
        let Some(node) = guard.nodes.get(id) else {
            return Ok(());
        };
        let counts = &node.counts;
        let strengths = [Strength::Strong, Strength::Weak];
        let [hs, hw] = strengths.map(|strength| u8::from(counts.owner_has_ref(strength)));
        let [ls, lw] = strengths.map(|strength| counts.local_refs(strength));
        let min_priority = node.flags.min_priority;
        write!(self, "  node {}: ", node.debug_id)?;
        self.pointers(guard, id)?;
        write!(self, " pri {min_priority} hs {hs} hw {hw} ls {ls} lw {lw} ")?;
        write!(self, "is {} iw {} tr 1", counts.strong_refs, counts.refs)?;
        let users = self.users.of(guard.process, guard.nodes.key(id));
        for index in users.clone() {
            let title = if index == users.start { " proc" } else { "" };
            write!(self, "{title} {}", self.view.pid(self.users.pid_at(index)))?;
            walk::step(guard)?;
        }
        writeln!(self)?;
        if guard.nodes.get(id).is_none() {
            return Ok(());
        }
        walk::each_work(guard, TodoList::Async(id), |guard, call| {
            self.work(guard, call, "    ", PENDING_ONEWAY, 0)
        })
    }

    /// Prints a ref. Where the C driver has the address of a death notification, this has 1.
    fn node_ref(&mut self, inner: &Inner, id: RefId) -> fmt::Result {
        let it = &inner.refs[id];
        let Some(node) = it.target() else {
            return Ok(());
        };
        let dead = if node.owner.is_dead() { "dead " } else { "" };
        write!(self, "  ref {}: desc {} ", it.debug_id, id.index())?;
        write!(self, "{dead}node {} ", node.debug_id)?;
        let death = u8::from(it.notification(Event::Death).is_some());
        writeln!(self, "s {} w {} d {death:016}", it.strong, it.weak)
    }

    fn buffer(&mut self, inner: &Inner, id: BufferId) -> fmt::Result {
        let buffer = &inner.buffers[id];
        let offset = buffer.span().start;
        let header = &buffer.header;
        let layout = &buffer.layout;
        let is_active = buffer.stage != Stage::Delivered || self.handlers.of(header) != 0;
        write!(
            self,
            "  buffer {}: {offset:x} size {}:{}:",
            header.debug_id, layout.data, layout.offsets
        )?;
        writeln!(
            self,
            "{} {}",
            layout.extra(),
            if is_active { "active" } else { "delivered" }
        )
    }
}

fn describe(notification: State) -> &'static str {
    match notification {
        State::Death(Death::Cleared) => "cleared death notification",
        State::Death(Death::Queued { cleared: true }) => "cleared dead binder",
        State::Death(_) => "dead binder",
        State::Freeze(freeze) if freeze.cleared => "cleared freeze notification",
        State::Freeze(_) => "frozen binder",
    }
}
