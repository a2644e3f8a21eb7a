// SPDX-License-Identifier: GPL-2.0

//! The states of a death or freeze notification.
//!
//! Each method that takes an event returns whether the notification must now be queued.

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    Death,
    Freeze,
}

/// What a notification says when it is read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Report {
    /// `BR_DEAD_BINDER`.
    Dead,
    /// `BR_FROZEN_BINDER`, with whether the owner is frozen.
    Frozen(bool),
    /// The confirmation that the notification is cleared, which is its end.
    Cleared(Event),
}

#[derive(Clone, Copy)]
pub(crate) enum State {
    Death(Death),
    Freeze(Freeze),
}

/// The state of a death notification. `cleared` means that userspace has withdrawn its request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Death {
    /// The owner is alive.
    Armed,
    /// It is queued, to be read as `BR_DEAD_BINDER`.
    Queued { cleared: bool },
    /// It has been read, and waits for `BC_DEAD_BINDER_DONE`.
    Delivered { cleared: bool },
    /// It has been acknowledged, and reports no death again.
    Done,
    /// It is queued, to be read as `BR_CLEAR_DEATH_NOTIFICATION_DONE`.
    Cleared,
}

/// The state of a freeze notification.
///
/// One report is out at a time. The changes that happen meanwhile are merged into the next.
#[derive(Clone, Copy, Default)]
pub(crate) struct Freeze {
    stage: FreezeStage,
    is_frozen: bool,
    /// Userspace has withdrawn its request, and only the confirmation is left to send.
    pub(crate) cleared: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum FreezeStage {
    #[default]
    Idle,
    Queued,
    /// It has been read, and waits for `BC_FREEZE_NOTIFICATION_DONE`.
    Delivered {
        resend: bool,
    },
}

impl Default for State {
    fn default() -> Self {
        Self::new(Event::Death)
    }
}

impl State {
    pub(crate) fn new(event: Event) -> Self {
        match event {
            Event::Death => Self::Death(Death::Armed),
            Event::Freeze => Self::Freeze(Freeze::default()),
        }
    }

    pub(crate) fn event(self) -> Event {
        match self {
            Self::Death(_) => Event::Death,
            Self::Freeze(_) => Event::Freeze,
        }
    }

    /// Takes note of the state of the node's owner.
    pub(crate) fn update(&mut self, is_dead: bool, is_frozen: bool) -> bool {
        match self {
            Self::Death(death @ Death::Armed) if is_dead => {
                *death = Death::Queued { cleared: false };
                true
            }
            Self::Freeze(freeze) if !is_dead => {
                let has_changed = freeze.is_frozen != is_frozen;
                freeze.is_frozen = is_frozen;
                freeze.queue(has_changed)
            }
            Self::Death(_) | Self::Freeze(_) => false,
        }
    }

    /// Takes note that userspace has withdrawn its request.
    pub(crate) fn clear(&mut self) -> bool {
        match self {
            Self::Death(Death::Queued { cleared } | Death::Delivered { cleared }) => {
                *cleared = true;
                false
            }
            Self::Death(death) => {
                *death = Death::Cleared;
                true
            }
            Self::Freeze(freeze) => {
                freeze.cleared = true;
                freeze.queue(true)
            }
        }
    }

    /// Takes note that the notification has been dequeued, and returns what it says.
    pub(crate) fn read(&mut self) -> Report {
        match self {
            &mut Self::Death(Death::Queued { cleared }) => {
                *self = Self::Death(Death::Delivered { cleared });
                Report::Dead
            }
            Self::Freeze(freeze) if !freeze.cleared => {
                freeze.stage = FreezeStage::Delivered { resend: false };
                Report::Frozen(freeze.is_frozen)
            }
            Self::Death(_) | Self::Freeze(_) => Report::Cleared(self.event()),
        }
    }

    /// Takes note that userspace has acknowledged the last report.
    pub(crate) fn acknowledge(&mut self) -> bool {
        match self {
            &mut Self::Death(Death::Delivered { cleared }) => {
                *self = Self::Death(if cleared { Death::Cleared } else { Death::Done });
                cleared
            }
            Self::Death(_) => false,
            Self::Freeze(freeze) => {
                let FreezeStage::Delivered { resend } = freeze.stage else {
                    return false;
                };
                freeze.stage = FreezeStage::Idle;
                resend && freeze.queue(true)
            }
        }
    }
}

impl Freeze {
    /// Asks for a report. One that is out already is followed by another only if `has_changed`.
    fn queue(&mut self, has_changed: bool) -> bool {
        match &mut self.stage {
            FreezeStage::Idle => {
                self.stage = FreezeStage::Queued;
                return true;
            }
            FreezeStage::Queued => {}
            FreezeStage::Delivered { resend } => *resend |= has_changed,
        }
        false
    }
}
