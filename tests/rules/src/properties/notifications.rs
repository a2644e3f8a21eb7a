// SPDX-License-Identifier: GPL-2.0

//! Death and freeze notifications, against what the process that asked may hear.

use super::{in_every_order, Model};
use crate::death::state::{self, Report, State};

#[derive(Clone, Copy, Debug)]
enum Event {
    Die,
    Freeze,
    Thaw,
    Clear,
    Read,
    Acknowledge,
}

/// What a watcher knows of its notification.
#[derive(Clone, Default)]
struct Watcher {
    is_queued: bool,
    owes_acknowledgement: bool,
    has_cleared: bool,
    has_heard_it_is_cleared: bool,
}

impl Watcher {
    fn allows(&self, event: Event) -> bool {
        match event {
            Event::Read => self.is_queued,
            Event::Acknowledge => self.owes_acknowledgement,
            // Clearing takes the notification off its handle, by which all these find it.
            Event::Die | Event::Freeze | Event::Thaw | Event::Clear => !self.has_cleared,
        }
    }

    /// `says_so` is what the notification answered to the event: for a read, whether it had a report.
    fn note(&mut self, event: Event, says_so: bool) {
        match event {
            Event::Read => {
                assert!(says_so || self.has_cleared);
                (self.is_queued, self.owes_acknowledgement) = (false, says_so);
                self.has_heard_it_is_cleared = !says_so;
                return;
            }
            Event::Acknowledge => self.owes_acknowledgement = false,
            Event::Clear => self.has_cleared = true,
            Event::Die | Event::Freeze | Event::Thaw => {}
        }
        assert!(!says_so || !(self.is_queued || self.owes_acknowledgement), "two messages are out");
        self.is_queued |= says_so;
    }
}

/// Reads and acknowledges until there is nothing left, which must be soon.
fn catch_up(model: &mut impl Model<Event = Event>) {
    assert!((0..6).any(|_| !model.happen(Event::Read) && !model.happen(Event::Acknowledge)));
}

#[derive(Clone, Default)]
struct DeathModel {
    notification: State,
    watcher: Watcher,
    has_died: bool,
    deaths_heard: u32,
}

impl Model for DeathModel {
    type Event = Event;
    const EVENTS: &'static [Event] = &[Event::Die, Event::Clear, Event::Read, Event::Acknowledge];

    fn happen(&mut self, event: Event) -> bool {
        let says_so = match event {
            _ if !self.watcher.allows(event) => return false,
            Event::Clear => self.notification.clear(),
            Event::Read => self.notification.read() == Report::Dead,
            Event::Acknowledge => self.notification.acknowledge(),
            // A request that races with the death fires twice.
            _ => self.notification.update(true, false),
        };
        self.has_died |= matches!(event, Event::Die);
        self.deaths_heard += u32::from(matches!(event, Event::Read) && says_so);
        self.watcher.note(event, says_so);
        true
    }

    fn conclude(mut self) {
        catch_up(&mut self);
        assert_eq!(self.deaths_heard, u32::from(self.has_died));
        assert_eq!(self.watcher.has_heard_it_is_cleared, self.watcher.has_cleared);
    }
}

#[test]
fn a_death_is_heard_once_and_its_clearing_last() {
    in_every_order::<DeathModel>(10);
}

#[derive(Clone)]
struct FreezeState(State);

impl Default for FreezeState {
    fn default() -> Self {
        Self(State::new(state::Event::Freeze))
    }
}

#[derive(Clone, Default)]
struct FreezeModel {
    notification: FreezeState,
    watcher: Watcher,
    is_frozen: Option<bool>,
    last_heard: Option<bool>,
    /// Since the last report was read.
    has_changed: bool,
}

impl Model for FreezeModel {
    type Event = Event;
    const EVENTS: &'static [Event] =
        &[Event::Freeze, Event::Thaw, Event::Clear, Event::Read, Event::Acknowledge];

    fn happen(&mut self, event: Event) -> bool {
        let says_so = match event {
            _ if !self.watcher.allows(event) => return false,
            Event::Clear => self.notification.0.clear(),
            Event::Read => {
                self.last_heard = match self.notification.0.read() {
                    Report::Frozen(is_frozen) => Some(is_frozen),
                    Report::Cleared(state::Event::Freeze) => None,
                    _ => panic!("a freeze notification has reported a death"),
                };
                self.has_changed = false;
                assert_eq!(self.last_heard, self.is_frozen.filter(|_| !self.watcher.has_cleared));
                self.last_heard.is_some()
            }
            Event::Acknowledge => {
                let has_more = self.notification.0.acknowledge();
                assert_eq!(has_more, self.has_changed || self.watcher.has_cleared);
                has_more
            }
            _ => {
                let is_frozen = matches!(event, Event::Freeze);
                self.has_changed |= self.is_frozen.replace(is_frozen) != Some(is_frozen);
                self.notification.0.update(false, is_frozen)
            }
        };
        self.watcher.note(event, says_so);
        let is_cleared = matches!(self.notification.0, State::Freeze(it) if it.cleared);
        assert_eq!(is_cleared, self.watcher.has_cleared);
        true
    }

    fn conclude(mut self) {
        catch_up(&mut self);
        assert_eq!(self.watcher.has_heard_it_is_cleared, self.watcher.has_cleared);
        assert!(self.watcher.has_cleared || self.last_heard == self.is_frozen);
    }
}

#[test]
fn the_last_report_of_freezing_is_true_and_one_is_out_at_a_time() {
    in_every_order::<FreezeModel>(10);
}
