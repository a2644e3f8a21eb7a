// SPDX-License-Identifier: GPL-2.0

//! Death and freeze notifications. These are C's `binder_ref_death` and `binder_ref_freeze`.
//!
//! A notification lives in the process that has requested it, the *watcher*, from the request until
//! the watcher reads that it is cleared, or until its ref goes. `state` has the states in between.
//!
//! While a notification is on a ref, the node's owner has it among its `watchers`. So a death or a
//! freeze visits only the processes that have asked to hear of it.

use core::ops::Deref;

use crate::{
    collections::{ensure, Id, Links, Map, Verified},
    defs::{abi::HandleCookie, limits::Limit, Strength},
    node::{refs::RefId, WeakNodeRef},
    process::{for_each, ChargeTo, Guard, Inner},
    record::{counters::Counted, failure::TransactionError},
    sys::{prelude::*, wait::WakeKind},
    thread::{
        todo::{Link, Work},
        ThreadId,
    },
};

pub(crate) mod state;
mod watchers;

pub(crate) use state::{Event, Report, State};
pub(crate) use watchers::notify_watchers;
use watchers::{Watch, WatchId, Watchers};

pub(crate) type NotificationId = Id<Notification>;

/// Has the event whose `BC_…_DONE` a notification waits for, if any, and its cookie.
type Key = (Option<Event>, u64);

/// What a process has asked to hear of others, and who has asked to hear of it.
#[derive(Default)]
pub(crate) struct Notifications {
    table: Map<Key, Notification>,
    /// Counts the death notifications in the table.
    deaths: u32,
    last_watch_id: WatchId,
    watchers: Watchers,
}

#[derive(Default)]
pub(crate) struct Notification {
    pub(crate) state: State,
    pub(crate) work: Links<Link>,
    /// This names the notification's entry in the owner's `watchers`, while it is on a ref.
    watch: Option<WatchId>,
}

impl Notification {
    pub(crate) fn is_watching(&self) -> bool {
        self.watch.is_some()
    }
}

/// Other modules may read the table.
impl Deref for Notifications {
    type Target = Map<Key, Notification>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl Notifications {
    /// Frees the table of a process that has no notification left.
    pub(crate) fn shrink(&mut self) {
        self.table.slab().shrink();
    }

    pub(crate) fn deaths(&self) -> u32 {
        self.deaths
    }

    pub(crate) fn work_mut(&mut self, id: NotificationId) -> &mut Links<Link> {
        &mut self.table[id].work
    }

    /// Returns whether a report of `event` has been read, and not acknowledged.
    pub(crate) fn has_delivered(&self, event: Event) -> bool {
        let first = self.lower_bound((Some(event), 0));
        first.is_some_and(|id| self.key(id).0 == Some(event))
    }

    fn cookie(&self, id: NotificationId) -> u64 {
        self.key(id).1
    }
}

/// Handles `BC_REQUEST_DEATH_NOTIFICATION` and `BC_REQUEST_FREEZE_NOTIFICATION`.
pub(crate) fn request(guard: &mut Guard<'_>, event: Event, target: HandleCookie) -> Result {
    let watcher = guard.process;
    let ref_id = guard.ref_to_watch(event, target.handle)?;
    let node = guard.refs[ref_id].target().ok_or(EINVAL)?.clone();
    let id = guard.notifications.last_watch_id.advance();
    let mut watch = Some(guard.unlocked(|| Watch::add(watcher, node, event, id))?);
    let result = add(guard, &mut watch, event, target);
    if watch.is_some() {
        guard.unlocked(|| drop(watch));
    }
    result
}

/// Puts a new notification on a ref. Takes `watch` if it succeeds.
fn add(
    guard: &mut Guard<'_>,
    watch: &mut Option<Watch>,
    event: Event,
    target: HandleCookie,
) -> Result {
    let (inner, slot) =
        guard.reserve(ChargeTo::Current, |inner| inner.notifications.table.slab())?;
    // Another thread may have released the ref, and its handle may now name another node.
    let ref_id = inner.ref_to_watch(event, target.handle)?;
    let node = inner.refs[ref_id].target();
    let watch = watch.take_if(|watch| node.is_some_and(|node| watch.is_on(node)));
    let notification = Notification {
        state: State::new(event),
        work: Links::default(),
        watch: Some(watch.ok_or(EINVAL)?.into_id()),
    };
    let table = &mut inner.notifications.table;
    let id = table.insert(slot, (None, target.cookie), notification);
    inner.notifications.deaths += u32::from(event == Event::Death);
    inner.counters.created(match event {
        Event::Death => Counted::Death,
        Event::Freeze => Counted::Freeze,
    });
    inner.refs.set_notification(ref_id, event, Some(id));
    // The owner may have died or been frozen before the ref had the notification.
    inner.notify(ref_id, event);
    Ok(())
}

/// Handles `BC_CLEAR_DEATH_NOTIFICATION` and `BC_CLEAR_FREEZE_NOTIFICATION`.
pub(crate) fn clear(
    guard: &mut Guard<'_>,
    thread: ThreadId,
    event: Event,
    HandleCookie { handle, cookie }: HandleCookie,
) -> Result {
    let ref_id = guard.refs.by_handle(handle, Strength::Weak);
    let id = ref_id.and_then(|ref_id| guard.refs[ref_id].notification(event));
    let id = id.filter(|&id| guard.notifications.cookie(id) == cookie);
    let Some((ref_id, id)) = ref_id.zip(id) else {
        user_error!("cleared a notification that the handle {handle} does not have");
        return Err(EINVAL);
    };
    guard.refs.set_notification(ref_id, event, None);
    let node = guard.refs[ref_id].target().cloned();
    let notification = &mut guard.notifications.table[id];
    let watch = node.zip(notification.watch.take());
    if notification.state.clear() {
        guard.enqueue_notification(thread, id);
    }
    let watch = watch.map(|(node, watch)| Watch::from_id(guard.process, node, event, watch));
    guard.unlocked(|| drop(watch));
    Ok(())
}

/// Removes the notifications that were on a ref to `node`, which has just gone.
pub(crate) fn remove_with_ref(
    guard: &mut Guard<'_>,
    node: &WeakNodeRef,
    notifications: [Option<NotificationId>; 2],
) {
    let watches = notifications.map(|id| {
        let Notification { state, watch, .. } = guard.notifications[id?];
        guard.remove_notification(id?);
        Some(Watch::from_id(
            guard.process,
            node.clone(),
            state.event(),
            watch?,
        ))
    });
    guard.unlocked(|| drop(watches));
}

/// Removes the cleared notifications of a process that has died, and has no ref left.
pub(crate) fn release_all(guard: &mut Guard<'_>) {
    for_each(
        guard,
        |inner, last| inner.notifications.after(last),
        |guard, id| guard.remove_notification(id),
    );
}

impl Inner {
    /// Returns the ref with this handle, if it can have another notification of `event`.
    fn ref_to_watch(&self, event: Event, handle: u32) -> Result<RefId> {
        let id = self.refs.by_handle(handle, Strength::Weak);
        let Some(id) = id.filter(|&id| self.refs[id].notification(event).is_none()) else {
            user_error!(
                "asked for a notification on the handle {handle}, which is missing or has one"
            );
            return Err(EINVAL);
        };
        let within_limit = Limit::Notifications.check(self.notifications.len());
        within_limit.map_err(TransactionError::from)?;
        Ok(id)
    }

    /// Queues a ref's notification of `event`, if the state of the node's owner calls for that.
    fn notify(&mut self, ref_id: RefId, event: Event) {
        let found = &self.refs[ref_id];
        let Some((id, node)) = found.notification(event).zip(found.target()) else {
            return;
        };
        let state = &mut self.notifications.table[id].state;
        if state.update(node.owner.is_dead(), node.owner.is_frozen()) {
            self.enqueue_process_work(Work::Notification(id));
        }
    }

    /// Frees a notification that is on no ref.
    pub(crate) fn remove_notification(&mut self, id: NotificationId) {
        self.dequeue(Work::Notification(id));
        let event = self.notifications.table.remove(id).state.event();
        self.notifications.deaths -= u32::from(event == Event::Death);
    }

    /// Returns what a notification that has been dequeued has to say, and its cookie.
    pub(crate) fn take_report(&mut self, id: NotificationId) -> (Report, u64) {
        let cookie = self.notifications.cookie(id);
        let state = &mut self.notifications.table[id].state;
        let report = state.read();
        let event = state.event();
        match report {
            Report::Cleared(_) => self.remove_notification(id),
            Report::Dead | Report::Frozen(_) => {
                self.notifications.table.set_key(id, (Some(event), cookie));
            }
        }
        (report, cookie)
    }

    /// Handles `BC_DEAD_BINDER_DONE` and `BC_FREEZE_NOTIFICATION_DONE`.
    pub(crate) fn notification_done(
        &mut self,
        thread: ThreadId,
        event: Event,
        cookie: u64,
    ) -> Result {
        // Of those with one cookie, the first that was read is the first to be acknowledged.
        let Some(id) = self.notifications.find_first((Some(event), cookie)) else {
            user_error!("acknowledged a notification that it has not read");
            return Err(EINVAL);
        };
        self.notifications.table.set_key(id, (None, cookie));
        if self.notifications.table[id].state.acknowledge() {
            self.enqueue_notification(thread, id);
        }
        Ok(())
    }

    /// Queues the work that a command of `thread` has caused.
    ///
    /// A looper itself reads that it has cleared a death notification. All else is for any thread.
    fn enqueue_notification(&mut self, thread: ThreadId, id: NotificationId) {
        let is_death = self.notifications[id].state.event() == Event::Death;
        if is_death && self.threads[thread].looper.is_looper() {
            self.enqueue_thread_work(thread, Work::Notification(id), WakeKind::Async);
        } else {
            self.enqueue_process_work(Work::Notification(id));
        }
    }

    pub(crate) fn verify_notifications(&self) -> Verified {
        let all = &self.notifications;
        all.verify()?;
        let deaths = all
            .ids()
            .filter(|&id| all[id].state.event() == Event::Death);
        ensure(
            deaths.count() == all.deaths as usize,
            "death notifications are counted",
        )
    }
}
