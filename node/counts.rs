// SPDX-License-Identifier: GPL-2.0

//! Who holds a node, and what its owner has been told of that.

use crate::defs::{br, Strength};

/// The references to one node.
///
/// The owner keeps one weak and one strong reference in userspace on behalf of all others. It is
/// told when to take and drop them, and acknowledges taking them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    /// Handles in other processes, and how many of them are strong.
    pub(crate) handles: u32,
    pub(crate) strong_handles: u32,
    /// Buffers of the owner that name the node.
    local_weak: u32,
    local_strong: u32,
    weak: Owner,
    strong: Owner,
    /// The node was made for a reply.
    pub(crate) was_asked_for: bool,
}

/// Where the owner stands with one of its two references. The odd ones hold the node.
#[derive(Clone, Copy, Default, PartialEq)]
enum Owner {
    #[default]
    Untold = 0,
    /// It counts as a reference until it is acknowledged, so the order to drop it cannot overtake.
    Told = 1,
    Holding = 2,
    /// The context manager's node needs no references.
    Forever = 3,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holder {
    Handle,
    /// On top of [`Holder::Handle`].
    StrongHandle,
    Buffer(Strength),
}

/// What is to be done after a reference has gone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Aftermath {
    Nothing,
    TellOwner,
    /// Nobody holds the node, and its owner does not think so either.
    Delete,
}

impl Owner {
    fn is_reference(self) -> bool {
        self as u8 & 1 != 0
    }

    /// Returns whether it stood at `from`.
    #[inline]
    fn shift(&mut self, from: Self, to: Self) -> bool {
        (*self == from).then(|| *self = to).is_some()
    }
}

impl Counts {
    pub(crate) fn new(was_asked_for: bool) -> Self {
        Self {
            was_asked_for,
            ..Self::default()
        }
    }

    // No count can wrap: each reference is a handle or a part of a buffer, and takes memory.
    #[inline]
    fn count(&mut self, holder: Holder) -> &mut u32 {
        match holder {
            Holder::Handle => &mut self.handles,
            Holder::StrongHandle => &mut self.strong_handles,
            Holder::Buffer(Strength::Weak) => &mut self.local_weak,
            Holder::Buffer(Strength::Strong) => &mut self.local_strong,
        }
    }

    #[inline]
    pub(crate) fn take(&mut self, holder: Holder) {
        let count = self.count(holder);
        *count = count.wrapping_add(1);
    }

    #[inline]
    pub(crate) fn release(&mut self, holder: Holder) -> Aftermath {
        self.uncount(holder);
        self.aftermath(match holder {
            Holder::Handle => Strength::Weak,
            Holder::StrongHandle => Strength::Strong,
            Holder::Buffer(strength) => strength,
        })
    }

    /// After [`Self::uncount`] of a [`Holder::Handle`], releases the rest of it.
    #[inline]
    pub(crate) fn end_handle(&mut self, was_strong: bool) -> Aftermath {
        if was_strong {
            self.uncount(Holder::StrongHandle);
            if !self.is_strong() {
                return self.aftermath(Strength::Strong);
            }
        }
        self.aftermath(Strength::Weak)
    }

    #[inline]
    pub(crate) fn uncount(&mut self, holder: Holder) {
        let count = self.count(holder);
        *count = count.wrapping_sub(1);
    }

    /// Returns nothing if the owner was not told to take this reference.
    pub(crate) fn acknowledge(&mut self, strength: Strength) -> Option<Aftermath> {
        let owner = match strength {
            Strength::Weak => &mut self.weak,
            Strength::Strong => &mut self.strong,
        };
        let was_told = owner.shift(Owner::Told, Owner::Holding);
        was_told.then(|| self.aftermath(strength))
    }

    #[inline]
    fn aftermath(&self, lost: Strength) -> Aftermath {
        let others_remain = match lost {
            Strength::Strong => self.is_strong(),
            Strength::Weak => self.has_weak_holder(),
        };
        if others_remain {
            Aftermath::Nothing
        } else if self.weak != Owner::Untold || self.strong != Owner::Untold {
            Aftermath::TellOwner
        } else if self.is_held() {
            Aftermath::Nothing
        } else {
            Aftermath::Delete
        }
    }

    /// Gives the orders that bring the owner up to date, which then counts as told. Returns
    /// [`Self::is_held`], which that does not change.
    #[inline(always)]
    pub(crate) fn tell(&mut self, mut order: impl FnMut(u32)) -> bool {
        if !self.is_held() {
            if self.strong.shift(Owner::Holding, Owner::Untold) {
                order(br::RELEASE);
            }
            if self.weak.shift(Owner::Holding, Owner::Untold) {
                order(br::DECREFS);
            }
            return false;
        }
        let is_strong = self.is_strong();
        if self.weak.shift(Owner::Untold, Owner::Told) {
            order(br::INCREFS);
        }
        if is_strong && self.strong.shift(Owner::Untold, Owner::Told) {
            order(br::ACQUIRE);
        } else if !is_strong && self.strong.shift(Owner::Holding, Owner::Untold) {
            order(br::RELEASE);
        }
        true
    }

    pub(crate) fn make_manager(&mut self) {
        (self.weak, self.strong) = (Owner::Forever, Owner::Forever);
    }

    pub(crate) fn is_manager(&self) -> bool {
        self.strong == Owner::Forever
    }

    /// The owner has died, so there is nobody to tell or to wait for.
    pub(crate) fn orphan(&mut self) {
        (self.weak, self.strong) = (Owner::Untold, Owner::Untold);
    }

    #[inline]
    fn is_strong(&self) -> bool {
        self.strong_handles != 0 || self.local_strong != 0 || self.strong.is_reference()
    }

    fn has_weak_holder(&self) -> bool {
        self.handles != 0 || self.local_weak != 0 || self.weak.is_reference()
    }

    #[inline]
    pub(crate) fn is_held(&self) -> bool {
        self.handles | self.strong_handles | self.local_weak | self.local_strong != 0
            || self.weak.is_reference() | self.strong.is_reference()
    }

    /// Whether the owner's object is sure to exist, so that it may be called or passed on.
    #[inline]
    pub(crate) fn is_callable(&self) -> bool {
        self.strong_handles != 0 || self.is_manager()
    }

    pub(crate) fn owner_is_told(&self, strength: Strength) -> bool {
        match strength {
            Strength::Weak => self.weak != Owner::Untold,
            Strength::Strong => self.strong != Owner::Untold,
        }
    }

    /// The references that are not handles.
    pub(crate) fn local(&self, strength: Strength) -> u32 {
        let (buffers, owner) = match strength {
            Strength::Weak => (self.local_weak, self.weak),
            Strength::Strong => (self.local_strong, self.strong),
        };
        buffers.saturating_add(owner.is_reference().into())
    }
}
