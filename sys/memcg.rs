// SPDX-License-Identifier: GPL-2.0

//! Choosing the memory cgroup that pays for an allocation.
//!
//! [`super::heap::flags`] charges the current task's cgroup. The scopes here charge another
//! process's, or none. They nest, and the innermost one counts.
//!
//! A task never reclaims for another cgroup, and never wakes its OOM killer: a client with a full
//! cgroup could otherwise keep a service busy for as long as it liked. Failing at `memory.max`
//! would not do either, because a healthy cgroup sits at its limit, full of page cache. So the
//! charge may exceed the limit, as one for `GFP_ATOMIC` does, and the cgroup's own next allocation
//! reclaims the excess. `memory.c` bounds that excess, and beyond the bound the allocation fails.
//!
//! When the whole machine is short, the task reclaims and waits as it would for `GFP_KERNEL`.

use core::ptr;

use kernel::{mm::Mm, types::ScopeGuard};

use super::{bindings, prelude::*};

/// The memory cgroup of an address space.
///
/// The cgroup is looked up for each charge, and so follows a process that is moved. This keeps the
/// `mm_struct` allocated, but not the memory that it maps.
#[derive(Clone)]
pub(crate) struct Memcg(Option<ARef<Mm>>);

impl Memcg {
    pub(crate) fn current() -> Self {
        Self(current!().mm().map(|mm| ARef::from(&**mm)))
    }

    /// Tells whether the current task runs in this very address space.
    pub(crate) fn is_current(&self) -> bool {
        current!().mm().map(|mm| mm.as_raw()) == self.0.as_ref().map(|mm| mm.as_raw())
    }

    /// Charges this cgroup for what `allocate` takes with [`super::heap::flags`]. This may sleep.
    ///
    /// `allocate` should take a page or so. For another cgroup than the current task's it can
    /// neither compact memory nor use `vmalloc`, so a larger request may fail for no good reason.
    /// It should touch no user memory, since the cgroup would pay for page tables too.
    pub(crate) fn charge<R>(&self, allocate: impl FnOnce() -> R) -> R {
        let mm = self.0.as_ref().map_or(ptr::null_mut(), |mm| mm.as_raw());
        // SAFETY: `mm` is null, or held by `self`.
        let outer = unsafe { bindings::rb_shim_begin_charging(mm) };
        // SAFETY: This ends the scope that was begun above, in the same task, and scopes nest.
        let _scope = ScopeGuard::new(|| unsafe { bindings::rb_shim_end_charging(outer) });
        allocate()
    }
}

/// Charges no cgroup for what `allocate` takes with [`super::heap::flags`].
pub(crate) fn uncharged<R>(allocate: impl FnOnce() -> R) -> R {
    // SAFETY: There is no precondition.
    let outer = unsafe { bindings::rb_shim_begin_uncharged() };
    // SAFETY: This ends the scope that was begun above, in the same task, and scopes nest.
    let _scope = ScopeGuard::new(|| unsafe { bindings::rb_shim_end_charging(outer) });
    allocate()
}
