// SPDX-License-Identifier: GPL-2.0

//! Having another process's memory cgroup pay for an allocation.

use core::ptr;

use kernel::{mm::Mm, types::ScopeGuard};

use super::{bindings, prelude::*};

/// The memory cgroup of an address space. It is looked up for each charge, and so follows a process
/// that is moved.
#[derive(Clone)]
pub(crate) struct Memcg(Option<ARef<Mm>>);

impl Memcg {
    pub(crate) fn current() -> Self {
        Self(current!().mm().map(|mm| ARef::from(&**mm)))
    }

    /// Whether the current task runs in this very address space.
    pub(crate) fn is_current(&self) -> bool {
        current!().mm().map(|mm| mm.as_raw()) == self.0.as_ref().map(|mm| mm.as_raw())
    }

    /// This cgroup pays for what `allocate` takes with [`super::heap::flags`]. If its cgroup is
    /// not the current task's and is full, that fails, and wakes no OOM killer.
    ///
    /// It would pay for page tables too, so `allocate` should touch no user memory.
    #[inline]
    pub(crate) fn charge<R>(&self, allocate: impl FnOnce() -> R) -> R {
        let mm = self.0.as_ref().map_or(ptr::null_mut(), |mm| mm.as_raw());
        // SAFETY: `mm` is null, or held by `self`.
        let outer = unsafe { bindings::rb_shim_begin_charging(mm) };
        // SAFETY: This ends the scope that was begun above, in the same task, and scopes nest.
        let _scope = ScopeGuard::new(|| unsafe { bindings::rb_shim_end_charging(outer) });
        allocate()
    }
}
