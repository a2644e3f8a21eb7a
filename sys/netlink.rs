// SPDX-License-Identifier: GPL-2.0

//! A generic netlink family that only broadcasts, to one group in the initial network namespace.

use core::sync::atomic::{AtomicBool, Ordering::*};

use kernel::types::Opaque;

use super::{bindings, prelude::*, zeroed, THIS_MODULE};

/// A family is silent until it has been registered.
pub(crate) struct Family {
    raw: Pin<KBox<Raw>>,
    /// Registering has been tried. This is `Relaxed` because it only picks who tries.
    is_claimed: AtomicBool,
    is_registered: AtomicBool,
}

struct Raw {
    family: Opaque<bindings::genl_family>,
    group: bindings::genl_multicast_group,
}

// SAFETY: One thread registers the family, after which it is only read. Any may unregister it.
unsafe impl Send for Family {}
// SAFETY: As above.
unsafe impl Sync for Family {}

/// An attribute has a type, and has bytes unless it is to be left out.
pub(crate) type Attribute<'a> = (u16, Option<&'a [u8]>);

/// Copies a name into a zeroed field, and leaves at least its last byte 0.
fn set_name(field: &mut [u8], name: &[u8]) {
    let room = field.len().saturating_sub(1);
    field
        .iter_mut()
        .take(room)
        .zip(name)
        .for_each(|(to, from)| *to = *from);
}

impl Family {
    pub(crate) fn new(name: &[u8], version: u32, group_name: &[u8]) -> Result<Self> {
        // SAFETY: It is a C structure.
        let mut family: bindings::genl_family = unsafe { zeroed() };
        // SAFETY: It is a C structure.
        let mut group: bindings::genl_multicast_group = unsafe { zeroed() };
        set_name(&mut family.name, name);
        set_name(&mut group.name, group_name);
        family.version = version;
        family.module = THIS_MODULE;
        family.n_mcgrps = 1;
        family.set_netnsok(1);
        let family = Opaque::new(family);
        Ok(Self {
            raw: KBox::pin(Raw { family, group }, GFP_KERNEL)?,
            is_claimed: AtomicBool::new(false),
            is_registered: AtomicBool::new(false),
        })
    }

    /// Tries once to register the family, which fails if its name is taken or memory is short.
    pub(crate) fn register(&self) {
        if self.is_claimed.swap(true, Relaxed) {
            return;
        }
        // SAFETY: Nobody else uses the structures yet. They are pinned, and are unregistered before
        // they are freed.
        let status = unsafe {
            (*self.raw.family.get()).mcgrps = &self.raw.group;
            bindings::genl_register_family(self.raw.family.get())
        };
        self.is_registered.store(status == 0, Release);
    }

    pub(crate) fn is_registered(&self) -> bool {
        self.is_registered.load(Acquire)
    }

    pub(crate) fn has_listeners(&self) -> bool {
        let family = self.raw.family.get();
        // SAFETY: The family is registered, and has a group.
        self.is_registered() && unsafe { bindings::rb_shim_genl_has_listeners(family) }
    }

    /// Sends a message, unless memory is short or it does not fit in a page. This may sleep.
    pub(crate) fn broadcast(&self, command: u8, attributes: &[Attribute<'_>]) {
        if !self.is_registered() {
            return;
        }
        let family = self.raw.family.get();
        // SAFETY: There is no precondition but that the caller may sleep.
        let message = unsafe { bindings::rb_shim_genl_new() };
        if message.is_null() {
            return;
        }
        // SAFETY: The message is ours, and the family is registered.
        let header = unsafe { bindings::genlmsg_put(message, 0, 0, family, 0, command) };
        let put = |&(kind, bytes): &Attribute<'_>| {
            bytes.is_none_or(|bytes| {
                let Ok(length) = i16::try_from(bytes.len()) else {
                    return false;
                };
                // SAFETY: The message is ours, and the pointer and the length are those of a slice.
                unsafe {
                    bindings::nla_put(message, kind.into(), length.into(), bytes.as_ptr().cast())
                        == 0
                }
            })
        };
        if !header.is_null() && attributes.iter().all(put) {
            // SAFETY: The header is that of the message, which this consumes.
            unsafe { bindings::rb_shim_genl_send(family, message, header) };
        } else {
            // SAFETY: The message is ours, and is not used again.
            unsafe { bindings::rb_shim_genl_free(message) };
        }
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        if self.is_registered() {
            // SAFETY: It is registered.
            unsafe { bindings::genl_unregister_family(self.raw.family.get()) };
        }
    }
}
