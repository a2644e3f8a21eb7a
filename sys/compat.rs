// SPDX-License-Identifier: GPL-2.0

//! The `kernel` crate as newer kernels have it, for android16-6.12. `build.mk` finds what is there.

#[cfg(not(HAVE_VMA_NAMES))]
pub(crate) use kernel::mm::virt::{VmAreaNew as VmaNew, VmAreaRef as VmaRef};
#[cfg(HAVE_VMA_NAMES)]
pub(crate) use kernel::mm::virt::{VmaNew, VmaRef};
#[cfg(HAVE_SYNC_AREF)]
pub(crate) use kernel::sync::aref::ARef;
#[cfg(not(HAVE_SYNC_AREF))]
pub(crate) use kernel::types::ARef;

#[cfg(not(HAVE_TGID_NR_NS))]
pub(crate) trait TgidNrNs {
    /// Returns the group's number in the current task's namespace, which `None` stands for.
    fn tgid_nr_ns(&self, namespace: Option<core::convert::Infallible>) -> kernel::task::Pid;
}

#[cfg(not(HAVE_TGID_NR_NS))]
impl TgidNrNs for kernel::task::Task {
    fn tgid_nr_ns(&self, _: Option<core::convert::Infallible>) -> kernel::task::Pid {
        self.pid_in_current_ns()
    }
}
