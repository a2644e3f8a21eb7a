// SPDX-License-Identifier: GPL-2.0

//! `state`, `transactions` and `proc/<pid>`, in the formats that Android's tools parse.

use core::fmt::{self, Write};

use super::{holders::Holders, users::Users, View};
use crate::{
    death::{life::Death, Event, NoticeState},
    defs::{br, priority::Priority, Header, Kind, Party, Pid, Strength},
    node::{handle::HandleId, NodeId},
    process::{Locked, Process, State},
    sys::{
        self,
        prelude::*,
        text::{Hashed, Out},
    },
    thread::{
        work::{Work, FOR_ANY_THREAD},
        Frame, ThreadId,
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
    let mut printer = Printer::new(view, style, Holders::of_all(view)?, Users::of_all(), out);
    if style.is_full {
        printer.heading = Some(Heading::DeadNodes);
        for process in view.processes().filter(|process| process.is_dead()) {
            printer.nodes(&process)?;
        }
    }
    view.living()
        .try_for_each(|process| printer.process(&process))
}

pub(super) fn show_one(view: &View, pid: Pid, out: &mut Out<'_>) -> fmt::Result {
    let style = Style {
        is_full: true,
        is_hashed: false,
    };
    let (holders, users) = (Holders::around(view, pid)?, Users::of_one(view, pid)?);
    let mut printer = Printer::new(view, style, holders, users, out);
    for process in view.opens_of(pid).filter(|process| !process.is_dead()) {
        printer.heading = None;
        writeln!(printer, "binder proc state:")?;
        printer.process(&process)?;
    }
    Ok(())
}

/// The two lines that start the part of a process, here and in `stats`.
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
    holders: Holders,
    users: Users,
    /// Printed before the next line, if there is one.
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
        holders: Holders,
        users: Users,
        out: &'a mut Out<'b>,
    ) -> Self {
        Self {
            out,
            view,
            style,
            holders,
            users,
            heading: None,
        }
    }

    fn process(&mut self, process: &Arc<Process>) -> fmt::Result {
        self.heading = Some(Heading::Process(process.clone()));
        if self.style.is_full {
            self.write_str("")?;
        }
        process.lock().visit(
            |state, last| state.threads.after(last),
            |process, thread| self.thread(process, thread),
        )?;
        self.nodes(process)?;

        let mut process = process.lock();
        if self.style.is_full {
            process.visit(
                |state, last| state.handles.after(last),
                |process, handle| self.handle(process, handle),
            )?;
        }
        process.visit(
            |state, last| state.buffers.after(last),
            |process, buffer| self.buffer(process, buffer),
        )?;
        process.walk(FOR_ANY_THREAD, |process, work| {
            self.work(process, work, "  ", PENDING, 0)
        })?;
        for (event, name) in [(Event::Death, "dead"), (Event::Freeze, "freeze")] {
            let first = process.notices.first_from((Some(event), 0));
            if first.is_some_and(|notice| process.notices.key(notice).0 == Some(event)) {
                writeln!(self, "  has delivered {name} binder")?;
            }
        }
        Ok(())
    }

    fn thread(&mut self, process: &mut Locked<'_>, id: ThreadId) -> fmt::Result {
        let thread = &process.threads[id];
        let (tid, inbox, mut frame) = (thread.tid, &thread.inbox, thread.top);
        let is_busy = frame.is_some() || !inbox.is_empty(&process.works);
        if !self.style.is_full && !is_busy {
            return Ok(());
        }
        let shown = self.view.pid(tid);
        let (looper, must_return) = (
            thread.looper.bits(thread.is_waiting()),
            u8::from(thread.must_return),
        );
        writeln!(
            self,
            "  thread {shown}: l {looper:02x} need_return {must_return} tr 0"
        )?;
        while let Some(top) = frame {
            frame = match top {
                Frame::Outgoing(call) => {
                    let call = &process.calls.outgoing()[call];
                    let to = Party {
                        pid: call.to,
                        tid: self.holders.of(&call.header),
                    };
                    self.write_str("    outgoing transaction")?;
                    self.transaction(&call.header, to)?;
                    writeln!(self)?;
                    call.below.map(Frame::Incoming)
                }
                Frame::Incoming(call) => {
                    let call = &process.calls.incoming()[call];
                    self.write_str("    incoming transaction")?;
                    self.received(process, &call.header, call.buffer, tid)?;
                    call.below.map(Frame::Outgoing)
                }
            };
        }
        let first = [
            inbox.completion.map(Work::Completion),
            inbox.message.map(Work::Message),
        ];
        let mut show = |process: &Locked<'_>, work| self.work(process, work, "    ", PENDING, tid);
        first
            .into_iter()
            .flatten()
            .try_for_each(|work| show(process, work))?;
        process.walk(inbox.rest(), show)
    }

    /// The zeroes stand where the C driver has an address.
    fn transaction(&mut self, header: &Header, to: Party) -> fmt::Result {
        let Header {
            id,
            from,
            code,
            flags,
            priority,
            kind,
            sent_at,
        } = *header;
        let (from, to) = (self.view.party(from), self.view.party(to));
        let nice = if priority.is_real_time() {
            0
        } else {
            priority.level()
        };
        let [is_oneway, is_reply] = [Kind::Oneway, Kind::Reply].map(|one| u8::from(kind == one));
        let age = sys::now().saturating_sub(sent_at) / 1_000_000;
        write!(
            self,
            " {id}: 0000000000000000 from {from} to {to} code {code:x} flags {flags:x} "
        )?;
        write!(self, "pri {nice} a{is_oneway} r{is_reply} elapsed {age}ms")
    }

    fn received(
        &mut self,
        process: &Locked<'_>,
        header: &Header,
        id: BufferId,
        tid: Pid,
    ) -> fmt::Result {
        self.transaction(
            header,
            Party {
                pid: process.process.pid,
                tid,
            },
        )?;
        let Some(buffer) = process
            .buffers
            .get(id)
            .filter(|buffer| buffer.header.id == header.id)
        else {
            return writeln!(self, " buffer free");
        };
        if let Some(node) = buffer.node {
            write!(self, " node {}", process.nodes[node].id)?;
        }
        let (layout, offset) = (buffer.layout, buffer.span().start);
        writeln!(
            self,
            " size {}:{} offset {offset:x}",
            layout.data, layout.offsets
        )
    }

    fn work(
        &mut self,
        process: &Locked<'_>,
        work: Work,
        indent: &str,
        title: &str,
        tid: Pid,
    ) -> fmt::Result {
        self.write_str(indent)?;
        match work {
            Work::Message(buffer) | Work::Oneway(buffer) => {
                self.write_str(title)?;
                self.received(process, &process.buffers[buffer].header, buffer, tid)
            }
            Work::Node(node) => {
                write!(self, "node work {}: ", process.nodes[node].id)?;
                self.pointers(process, node)?;
                writeln!(self)
            }
            Work::Failure(code) | Work::SendError(code) => {
                writeln!(self, "transaction error: {code}")
            }
            Work::CommandError(_) => writeln!(self, "transaction error: {}", br::ERROR),
            Work::Notice(notice) => {
                writeln!(self, "has {}", describe(process.notices[notice].state))
            }
            Work::Completion(_) | Work::Nothing => {
                writeln!(self, "transaction complete")
            }
        }
    }

    fn pointers(&mut self, state: &State, node: NodeId) -> fmt::Result {
        let (ptr, cookie) = state.nodes.ptr_and_cookie(node);
        if self.style.is_hashed {
            write!(self, "u{} c{}", Hashed(ptr), Hashed(cookie))
        } else {
            write!(self, "u{ptr:016x} c{cookie:016x}")
        }
    }

    fn nodes(&mut self, process: &Arc<Process>) -> fmt::Result {
        process.lock().visit(
            |state, last| state.nodes.after(last),
            |process, node| {
                if !self.style.is_full && process.nodes[node].oneway.first().is_none() {
                    return Ok(());
                }
                let number = process.nodes[node].id;
                if !self.users.is_gathered() {
                    process.unlocked(|| self.users.gather_all(self.view))?;
                }
                self.node(process, node, number)
            },
        )
    }

    /// Prints nothing if the node, whose id in the logs is `number`, has gone.
    fn node(&mut self, process: &mut Locked<'_>, id: NodeId, number: u32) -> fmt::Result {
        let is_there = |state: &State| state.nodes.get(id).is_some_and(|node| node.id == number);
        if !is_there(process) {
            return Ok(());
        }
        let (ptr, node) = process.nodes.keyed(id);
        let (counts, strengths) = (&node.counts, [Strength::Strong, Strength::Weak]);
        let [hs, hw] = strengths.map(|strength| u8::from(counts.owner_is_told(strength)));
        let [ls, lw] = strengths.map(|strength| counts.local(strength));
        write!(self, "  node {}: ", node.id)?;
        self.pointers(process, id)?;
        write!(
            self,
            " pri {} hs {hs} hw {hw} ls {ls} lw {lw} ",
            Priority::floor(node.flags)
        )?;
        write!(
            self,
            "is {} iw {} tr 1",
            counts.strong_handles, counts.handles
        )?;
        let users = self.users.of(process.process, ptr);
        for place in users.clone() {
            let title = if place == users.start { " proc" } else { "" };
            write!(self, "{title} {}", self.view.pid(self.users.pid_at(place)))?;
            process.step()?;
        }
        writeln!(self)?;
        if !is_there(process) {
            return Ok(());
        }
        process.walk_line(id, |process, call| {
            self.work(process, call, "    ", PENDING_ONEWAY, 0)
        })
    }

    /// Where the C driver has the address of a death notice, this has 1.
    fn handle(&mut self, state: &State, id: HandleId) -> fmt::Result {
        let handle = &state.handles[id];
        let Some(node) = handle.address() else {
            return Ok(());
        };
        let dead = if node.owner.is_dead() { "dead " } else { "" };
        write!(
            self,
            "  ref {}: desc {} {dead}node {} ",
            handle.id,
            id.index(),
            node.id
        )?;
        let has_notice = u8::from(handle.notice(Event::Death).is_some());
        writeln!(
            self,
            "s {} w {} d {has_notice:016}",
            handle.strong, handle.weak
        )
    }

    fn buffer(&mut self, state: &State, id: BufferId) -> fmt::Result {
        let (buffer, offset) = (&state.buffers[id], state.buffers[id].span().start);
        let (header, layout) = (&buffer.header, &buffer.layout);
        let is_active = buffer.stage != Stage::Delivered || self.holders.of(header) != 0;
        write!(
            self,
            "  buffer {}: {offset:x} size {}:{}:",
            header.id, layout.data, layout.offsets
        )?;
        writeln!(
            self,
            "{} {}",
            layout.extra(),
            if is_active { "active" } else { "delivered" }
        )
    }
}

fn describe(notice: NoticeState) -> &'static str {
    match notice {
        NoticeState::Death(Death::Cleared) => "cleared death notification",
        NoticeState::Death(Death::Fired { cleared: true }) => "cleared dead binder",
        NoticeState::Death(_) => "dead binder",
        NoticeState::Freeze(freeze) if freeze.is_cleared() => "cleared freeze notification",
        NoticeState::Freeze(_) => "frozen binder",
    }
}
