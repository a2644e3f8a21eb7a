// SPDX-License-Identifier: GPL-2.0

//! Requests to hear of a process's death or freezing, from the request to its acknowledgement.
//!
//! A notice lives in the process that asked for it. For as long as it is on a handle, the process
//! that it is about has it among its [`watchers`].

use core::{mem, ops::Deref};

use crate::{
    defs::{limits::Limit, Strength},
    node::{handle::HandleId, NodeAddress},
    process::{Held, Locked, Process, Purpose, State},
    record::{counters::Counted, failure::Cause},
    sys::prelude::*,
    table::{ensure, Id, Tree, Verdict},
    thread::{
        work::{Work, WorkId},
        ThreadId,
    },
};

mod freeze;
pub(crate) mod life;
mod watchers;

use freeze::Freeze;
use life::Death;
use watchers::{Ticket, Watch, Watchers};

pub(crate) type NoticeId = Id<Notice>;

/// The acknowledgement that a notice waits for, and its cookie.
type NoticeKey = (Option<Event>, u64);

/// What a process has asked to hear of others, and who has asked to hear of it.
#[derive(Default)]
pub(crate) struct Notices {
    table: Tree<NoticeKey, Notice, 1>,
    /// How many in the table are about deaths.
    deaths: u32,
    next_ticket: Ticket,
    watchers: Watchers,
}

#[derive(Default)]
pub(crate) struct Notice {
    pub(crate) state: NoticeState,
    work: WorkId,
    /// Its place among the watchers, while it is on a handle.
    ticket: Option<Ticket>,
}

#[derive(Clone, Copy)]
pub(crate) enum NoticeState {
    Death(Death),
    Freeze(Freeze),
}

impl Default for NoticeState {
    fn default() -> Self {
        Self::Death(Death::default())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    Death,
    Freeze,
}

/// What a notice says when it is read.
pub(crate) enum Message {
    Dead,
    Frozen(bool),
    Cleared(Event),
}

impl NoticeState {
    /// Each of these three returns whether the notice must now be queued.
    fn update(&mut self, subject: &Process) -> bool {
        match self {
            Self::Death(death) => subject.is_dead() && death.fire(),
            Self::Freeze(freeze) => !subject.is_dead() && freeze.report(subject.is_known_frozen()),
        }
    }

    fn clear(&mut self) -> bool {
        match self {
            Self::Death(death) => death.clear(),
            Self::Freeze(freeze) => freeze.clear(),
        }
    }

    fn acknowledge(&mut self) -> bool {
        match self {
            Self::Death(death) => death.acknowledge(),
            Self::Freeze(freeze) => freeze.acknowledge(),
        }
    }

    fn event(self) -> Event {
        match self {
            Self::Death(_) => Event::Death,
            Self::Freeze(_) => Event::Freeze,
        }
    }
}

impl Notice {
    pub(crate) fn is_watching(&self) -> bool {
        self.ticket.is_some()
    }
}

/// Other modules may read the table.
impl Deref for Notices {
    type Target = Tree<NoticeKey, Notice, 1>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl Notices {
    pub(crate) fn deaths(&self) -> u32 {
        self.deaths
    }
}

/// Each command fails with `EINVAL` if it names nothing that it could apply to.
impl Locked<'_> {
    pub(crate) fn request_notice(&mut self, event: Event, number: u32, cookie: u64) -> Result {
        let handle = self.handle_to_watch(event, number)?;
        let node = self.handles[handle].address().ok_or(EINVAL)?.clone();
        let (watcher, ticket) = (self.process, self.notices.next_ticket.advance());
        let mut watch = Some(self.unlocked(|| Watch::begin(watcher, node, event, ticket))?);
        let result = self.add_notice(&mut watch, number, cookie);
        if watch.is_some() {
            self.unlocked(|| drop(watch));
        }
        result
    }

    pub(crate) fn shrink_notices(&mut self) {
        self.shrink(|state| state.notices.table.room());
    }

    /// Takes `watch` if it succeeds.
    fn add_notice(&mut self, watch: &mut Option<Watch>, number: u32, cookie: u64) -> Result {
        while self.make_room(Purpose::Own, |state| state.notices.table.room(), 1)?
            || self.make_room(Purpose::Own, |state| state.works.room(), 1)?
        {}
        let event = watch.as_ref().ok_or(EINVAL)?.event();
        let handle = self.handle_to_watch(event, number)?;
        // Another thread may have released the handle, and its number now name another node.
        let node = self.handles[handle].address();
        let watch = watch
            .take_if(|watch| node.is_some_and(|node| watch.is_on(node)))
            .ok_or(EINVAL)?;

        let notice = self.notices.table.claim((None, cookie))?;
        let work = self.works.create(Work::Notice(notice))?;
        let (state, kind) = match event {
            Event::Death => (NoticeState::Death(Death::default()), Counted::Death),
            Event::Freeze => (NoticeState::Freeze(Freeze::default()), Counted::Freeze),
        };
        self.notices.table[notice] = Notice {
            state,
            work,
            ticket: Some(watch.into_ticket()),
        };
        self.notices.deaths += u32::from(event == Event::Death);
        self.counters.created(kind);
        self.handles.set_notice(handle, event, Some(notice));
        self.update_notice(handle, event);
        Ok(())
    }

    pub(crate) fn clear_notice(
        &mut self,
        thread: ThreadId,
        event: Event,
        number: u32,
        cookie: u64,
    ) -> Result {
        let handle = self.handles.numbered(number, Strength::Weak);
        let found = handle.and_then(|handle| Some((handle, self.handles[handle].notice(event)?)));
        let Some((handle, notice)) = found.filter(|found| self.notices.key(found.1).1 == cookie)
        else {
            user_error!("cleared a notice that the handle {number} does not have");
            return Err(EINVAL);
        };
        self.handles.set_notice(handle, event, None);
        let node = self.handles[handle].address().cloned();
        let watch = node.and_then(|node| self.take_watch(notice, node));
        if self.notices.table[notice].state.clear() {
            self.queue_notice(thread, notice);
        }
        self.unlocked(|| drop(watch));
        Ok(())
    }

    /// These were on a handle to `node`, which has just gone.
    #[cold]
    pub(crate) fn end_notices(&mut self, node: &NodeAddress, notices: [Option<NoticeId>; 2]) {
        let watches = notices.map(|notice| {
            let watch = self.take_watch(notice?, node.clone());
            self.remove_notice(notice?);
            watch
        });
        self.unlocked(|| drop(watches));
    }

    /// The process has died, and has no handle left.
    pub(crate) fn remove_all_notices(&mut self) {
        self.notices.table.forget_order();
        self.for_each(
            |state, last| state.notices.after(last),
            |process, notice| process.remove_notice(notice),
        );
        let table = mem::take(&mut self.notices.table);
        self.unlocked(|| drop(table));
    }
}

impl Held<'_> {
    fn handle_to_watch(&self, event: Event, number: u32) -> Result<HandleId> {
        let handle = self.handles.numbered(number, Strength::Weak);
        let Some(handle) = handle.filter(|&handle| self.handles[handle].notice(event).is_none())
        else {
            user_error!("asked for a notice on the handle {number}, which is missing or has one");
            return Err(EINVAL);
        };
        Limit::Notices
            .admit(self.notices.len())
            .map_err(Cause::from)?;
        Ok(handle)
    }

    /// The result must be dropped without the lock.
    fn take_watch(&mut self, notice: NoticeId, node: NodeAddress) -> Option<Watch> {
        let (watcher, notice) = (self.process, &mut self.notices.table[notice]);
        Some(Watch::resume(
            watcher,
            node,
            notice.state.event(),
            notice.ticket.take()?,
        ))
    }

    fn update_notice(&mut self, handle: HandleId, event: Event) {
        let state = self.state();
        let handle = &state.handles[handle];
        let (Some(notice), Some(node)) = (handle.notice(event), handle.address()) else {
            return;
        };
        let notice = &mut state.notices.table[notice];
        if notice.state.update(&node.owner) {
            let work = notice.work;
            self.queue_for_process(work);
        }
    }

    /// It is on no handle.
    pub(crate) fn remove_notice(&mut self, notice: NoticeId) {
        let notice = self.notices.table.remove(notice);
        self.works.destroy(notice.work);
        self.notices.deaths -= u32::from(notice.state.event() == Event::Death);
    }

    /// Takes a notice from its queue. Returns what it says, and its cookie.
    pub(crate) fn read_notice(&mut self, id: NoticeId) -> (Message, u64) {
        let (_, cookie) = self.notices.key(id);
        let notice = &mut self.notices.table[id];
        let news = match &mut notice.state {
            NoticeState::Death(death) => death.read().then_some(Message::Dead),
            NoticeState::Freeze(freeze) => freeze.read().map(Message::Frozen),
        };
        let (event, work) = (notice.state.event(), notice.work);
        if news.is_some() {
            self.works.dequeue(work);
            self.notices.table.rekey(id, (Some(event), cookie));
        } else {
            self.remove_notice(id);
        }
        (news.unwrap_or(Message::Cleared(event)), cookie)
    }

    pub(crate) fn acknowledge_notice(
        &mut self,
        thread: ThreadId,
        event: Event,
        cookie: u64,
    ) -> Result {
        // Of those with one cookie, the first to be read is the first to be acknowledged.
        let key = (Some(event), cookie);
        let first = self.notices.first_from(key);
        let Some(notice) = first.filter(|&notice| self.notices.key(notice) == key) else {
            user_error!("acknowledged a notice that it has not read");
            return Err(EINVAL);
        };
        self.notices.table.rekey(notice, (None, cookie));
        if self.notices.table[notice].state.acknowledge() {
            self.queue_notice(thread, notice);
        }
        Ok(())
    }

    /// A looper hears for itself that it has cleared a death notice. All else is for any thread.
    fn queue_notice(&mut self, thread: ThreadId, notice: NoticeId) {
        let Notice { state, work, .. } = self.notices[notice];
        if state.event() == Event::Death && self.threads[thread].looper.is_looper() {
            self.queue_for_thread(thread, work);
        } else {
            self.queue_for_process(work);
        }
    }
}

impl State {
    pub(crate) fn verify_notices(&self) -> Verdict {
        let notices = &self.notices;
        notices.verify()?;
        let has_entry = |id| self.works[notices[id].work] == Work::Notice(id);
        ensure(notices.ids().all(has_entry), "a notice keeps its entry")?;
        let deaths = notices
            .ids()
            .filter(|&id| notices[id].state.event() == Event::Death);
        ensure(
            deaths.count() == notices.deaths as usize,
            "death notices are counted",
        )
    }
}
