// SPDX-License-Identifier: GPL-2.0

//! Who holds a node, and which references its owner has taken for them.
//!
//! A node stands for an object in its owner's memory, which must live for as long as others use it.
//! So the owner keeps one weak and one strong reference to the object, on behalf of all who hold
//! the node. The driver tells it when to take them, with `BR_INCREFS` and `BR_ACQUIRE`, and when to
//! drop them, with `BR_RELEASE` and `BR_DECREFS`.
//!
//! These returns are not queued one by one. The node has one piece of work, and whoever reads it
//! gets the returns that bring the owner up to date at that moment, which may be none.
//!
//! The owner acknowledges that it has taken a reference, with `BC_INCREFS_DONE` or
//! `BC_ACQUIRE_DONE`. Until then the reference is *pending*, and itself holds the node. Otherwise
//! another thread could read `BR_RELEASE`, and act on it before the first had acted on `BR_ACQUIRE`.

use crate::defs::{br, Strength};

/// The references to one node.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    /// Counts the refs that other processes have to the node.
    pub(crate) refs: u32,
    /// Counts the strong ones among `refs`. This is C's `internal_strong_refs`.
    pub(crate) strong_refs: u32,
    local_weak_refs: u32,
    local_strong_refs: u32,
    weak: OwnerRef,
    strong: OwnerRef,
    /// The node was first sent in a reply, so a caller has asked for it.
    pub(crate) is_from_reply: bool,
}

/// The state of one of the owner's two references.
#[derive(Clone, Copy, Default, PartialEq)]
enum OwnerRef {
    #[default]
    None,
    /// The owner has been told to take it. This is C's `pending_strong_ref` or `pending_weak_ref`.
    Pending,
    /// The owner has acknowledged it.
    Taken,
    /// The context manager's object needs no references.
    Permanent,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holder {
    /// A ref in another process.
    Ref,
    /// The strong part of a ref, which is counted on top of [`Holder::Ref`].
    StrongRef,
    /// A buffer of the owner that is a call to the node, or has it as an object.
    Local(Strength),
}

/// What is to be done after a reference has gone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RefAction {
    Nothing,
    /// The owner may have to drop a reference.
    QueueWork,
    /// Nothing holds the node, and its owner has no reference to drop.
    Free,
}

impl OwnerRef {
    fn holds_node(self) -> bool {
        matches!(self, Self::Pending | Self::Permanent)
    }

    /// Changes the state to `to` if it is `from`, and returns whether it was.
    fn advance(&mut self, from: Self, to: Self) -> bool {
        let matches = *self == from;
        if matches {
            *self = to;
        }
        matches
    }
}

impl Counts {
    pub(crate) fn new(is_from_reply: bool) -> Self {
        Self {
            is_from_reply,
            ..Self::default()
        }
    }

    // No count can overflow: each reference is a ref or a part of a buffer, and so takes memory.
    fn count(&mut self, holder: Holder) -> &mut u32 {
        match holder {
            Holder::Ref => &mut self.refs,
            Holder::StrongRef => &mut self.strong_refs,
            Holder::Local(Strength::Weak) => &mut self.local_weak_refs,
            Holder::Local(Strength::Strong) => &mut self.local_strong_refs,
        }
    }

    #[inline]
    pub(crate) fn inc(&mut self, holder: Holder) {
        *self.count(holder) += 1;
    }

    #[inline]
    pub(crate) fn dec(&mut self, holder: Holder) -> RefAction {
        *self.count(holder) -= 1;
        self.action_after(match holder {
            Holder::Ref => Strength::Weak,
            Holder::StrongRef => Strength::Strong,
            Holder::Local(strength) => strength,
        })
    }

    /// Ends a pending reference. Returns `None` if the reference of this strength is not pending.
    pub(crate) fn acknowledge(&mut self, strength: Strength) -> Option<RefAction> {
        let owner_ref = match strength {
            Strength::Weak => &mut self.weak,
            Strength::Strong => &mut self.strong,
        };
        let was_pending = owner_ref.advance(OwnerRef::Pending, OwnerRef::Taken);
        was_pending.then(|| self.action_after(strength))
    }

    #[inline]
    fn action_after(&self, lost: Strength) -> RefAction {
        let others_remain = match lost {
            Strength::Strong => self.is_held_strongly(),
            Strength::Weak => self.is_held_weakly(),
        };
        if others_remain {
            RefAction::Nothing
        } else if self.weak != OwnerRef::None || self.strong != OwnerRef::None {
            RefAction::QueueWork
        } else if self.is_held() {
            RefAction::Nothing
        } else {
            RefAction::Free
        }
    }

    /// Gives `put` the `BR_` codes that bring the owner up to date, which then count as read.
    pub(crate) fn update_owner(&mut self, mut put: impl FnMut(u32)) {
        let needs_strong = self.is_held_strongly();
        let needs_weak = self.is_held();
        if needs_weak && self.weak.advance(OwnerRef::None, OwnerRef::Pending) {
            put(br::INCREFS);
        }
        if needs_strong && self.strong.advance(OwnerRef::None, OwnerRef::Pending) {
            put(br::ACQUIRE);
        }
        if !needs_strong && self.strong.advance(OwnerRef::Taken, OwnerRef::None) {
            put(br::RELEASE);
        }
        if !needs_weak && self.weak.advance(OwnerRef::Taken, OwnerRef::None) {
            put(br::DECREFS);
        }
    }

    pub(crate) fn make_context_mgr(&mut self) {
        self.weak = OwnerRef::Permanent;
        self.strong = OwnerRef::Permanent;
    }

    pub(crate) fn is_context_mgr(&self) -> bool {
        self.strong == OwnerRef::Permanent
    }

    /// Forgets the references of an owner that has died, since it can neither read nor acknowledge.
    pub(crate) fn forget_owner(&mut self) {
        self.weak = OwnerRef::None;
        self.strong = OwnerRef::None;
    }

    fn is_held_strongly(&self) -> bool {
        self.strong_refs != 0 || self.local_strong_refs != 0 || self.strong.holds_node()
    }

    fn is_held_weakly(&self) -> bool {
        self.refs != 0 || self.local_weak_refs != 0 || self.weak.holds_node()
    }

    pub(crate) fn is_held(&self) -> bool {
        self.is_held_strongly() || self.is_held_weakly()
    }

    /// Returns whether the owner's object is sure to exist, so that it may be called or passed on.
    pub(crate) fn is_callable(&self) -> bool {
        self.strong_refs != 0 || self.is_context_mgr()
    }

    /// Returns whether the owner has been told to take this reference, and not to drop it since.
    /// This is C's `has_strong_ref` or `has_weak_ref`.
    pub(crate) fn owner_has_ref(&self, strength: Strength) -> bool {
        match strength {
            Strength::Weak => self.weak != OwnerRef::None,
            Strength::Strong => self.strong != OwnerRef::None,
        }
    }

    /// Returns C's `local_strong_refs` or `local_weak_refs`, which count a pending reference too.
    pub(crate) fn local_refs(&self, strength: Strength) -> u32 {
        let (buffers, owner_ref) = match strength {
            Strength::Weak => (self.local_weak_refs, self.weak),
            Strength::Strong => (self.local_strong_refs, self.strong),
        };
        buffers + u32::from(owner_ref.holds_node())
    }
}
