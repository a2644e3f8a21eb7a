// SPDX-License-Identifier: GPL-2.0

//! Circular, doubly linked lists through the objects themselves, like the kernel's `list_head`.
//!
//! The head of a list and its items are all named by values of one type, `L`. So an item can be
//! unlinked without naming its list, and one list can have objects from several slabs.

/// The field through which an item is in a list, or the head of a list.
///
/// It is `None` for an item that is in no list, and for the head of an empty one.
pub(crate) struct Links<L>(Option<Neighbours<L>>);

#[derive(Clone, Copy)]
struct Neighbours<L> {
    previous: L,
    next: L,
}

impl<L> Default for Links<L> {
    fn default() -> Self {
        Self(None)
    }
}

impl<L: Copy> Links<L> {
    /// Returns whether an item is in a list, or whether a head has any item.
    pub(crate) fn is_linked(&self) -> bool {
        self.0.is_some()
    }

    /// Returns the first item of a head, or what follows an item, which for the last is the head.
    pub(crate) fn next(&self) -> Option<L> {
        self.0.map(|neighbours| neighbours.next)
    }

    /// Returns the last item of a head, or what is before an item, which for the first is the head.
    pub(crate) fn previous(&self) -> Option<L> {
        self.0.map(|neighbours| neighbours.previous)
    }
}

/// The owner of some lists, which can find the [`Links`] of each head and item.
pub(crate) trait Lists<L: Copy + PartialEq> {
    fn links(&self, link: L) -> &Links<L>;

    fn links_mut(&mut self, link: L) -> &mut Links<L>;

    /// Links `item`, which is in no list, in front of `next`. In front of a head is a list's end.
    #[inline(always)]
    fn link_before(&mut self, next: L, item: L) {
        let alone = Neighbours {
            previous: item,
            next: item,
        };
        let previous = match &mut self.links_mut(next).0 {
            Some(neighbours) => {
                let previous = core::mem::replace(&mut neighbours.previous, item);
                if let Some(neighbours) = &mut self.links_mut(previous).0 {
                    neighbours.next = item;
                }
                previous
            }
            empty => {
                *empty = Some(alone);
                next
            }
        };
        self.links_mut(item).0 = Some(Neighbours { previous, next });
    }

    /// Takes `item` out of its list. Returns whether it was in one.
    #[inline(always)]
    fn unlink(&mut self, item: L) -> bool {
        let Some(Neighbours { previous, next }) = self.links_mut(item).0.take() else {
            return false;
        };
        if previous == next {
            self.links_mut(next).0 = None;
            return true;
        }
        if let Some(neighbours) = &mut self.links_mut(previous).0 {
            neighbours.next = next;
        }
        if let Some(neighbours) = &mut self.links_mut(next).0 {
            neighbours.previous = previous;
        }
        true
    }

    /// Returns whether whatever follows `link` points back at it.
    fn is_consistent(&self, link: L) -> bool {
        let next = self.links(link).next();
        next.is_none_or(|next| self.links(next).previous() == Some(link))
    }
}
