// SPDX-License-Identifier: GPL-2.0

//! Android's binder IPC driver, as a loadable module.
//!
//! `docs/architecture.md` shows how the parts fit together.

// Linux 6.18 expands `pin_init!` one field at a time.
#![recursion_limit = "256"]
#![deny(unsafe_code)]
#![warn(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

// The layers, lowest first. `make lint` refuses an import from a higher layer.
mod sys;

// The data structures: plain values, with no lock and no call into the kernel.
mod allocator;
mod collections;
mod defs;

#[macro_use]
mod record;

// The core: the state of a process, and the protocol between processes.
mod death;
mod node;
mod process;
mod thread;
mod transaction;

// The entry points.
mod debug;
mod device;

use core::fmt;

use defs::names::{self, Escaped};
use device::{
    binderfs::{self, Binderfs},
    BinderFile, Device, Shared,
};
use process::driver::Driver;
use record::log;
use sys::{
    builtin, fs, minors::Major, misc, params, placement, prelude::*, shrinker::Shrinker,
    text::CName, workqueue,
};

module! {
    type: Binder,
    name: "rust_binder",
    description: "Android's binder IPC driver",
    license: "GPL",
    alias: ["binder_linux", "fs-binder"],
}

/// The module holds nothing while it is idle, and leaves binder to a built-in driver.
struct Binder {
    _registered: Option<Registered>,
}

impl kernel::Module for Binder {
    fn init(_: &'static ThisModule) -> Result<Self> {
        let _registered = match Registered::new() {
            // Android's init ends the boot if a module fails to load, and the C driver can serve.
            Err(error) if builtin::CAN_STEP_ASIDE => {
                pr_info!(
                    "staying idle, and leaving binder to the built-in driver: {:?}\n",
                    error
                );
                builtin::yield_trace_events();
                None
            }
            registered => Some(registered?),
        };
        Ok(Self { _registered })
    }
}

/// This owns all that the module has registered, and unloading drops it.
struct Registered {
    /// This is dropped first, so that every deferred release ends while the rest is still there.
    _workqueue: workqueue::Registration,
    _shrinker: Shrinker<Driver>,
    _listener: params::Listener<Driver>,
    devices: KVec<misc::MiscDevice<BinderFile>>,
    binderfs: fs::Registration<Binderfs>,
}

impl Registered {
    /// Registers the driver with the kernel.
    ///
    /// Every fallible step comes first. Once a device is registered, userspace can open it, and a
    /// failed init would free the module under that file. A takeover cannot be undone either.
    fn new() -> Result<Self> {
        check_environment()?;
        placement::init();
        let driver = Driver::new()?;
        let major = Major::allocate(&CName::new(b"binder"))?;
        let mut this = Self {
            _workqueue: workqueue::Registration::new()?,
            _shrinker: Shrinker::register(driver.lru.clone(), driver.clone())?,
            _listener: params::Listener::register(driver.clone()),
            devices: KVec::with_capacity(misc_names().count(), GFP_KERNEL)?,
            binderfs: fs::Registration::new()?,
        };
        builtin::take_over().inspect_err(|&error| explain_no_takeover(error))?;

        // This fails only if the name is taken, and then userspace has not reached the driver.
        let common = this
            .binderfs
            .register(|| binderfs::Common {
                shared: Shared::open(driver),
                major,
            })
            .inspect_err(|_| {
                let hint = Hint { is_binderfs: true };
                refuse!("another driver has the filesystem binder{hint}");
            })?;
        for name in misc_names() {
            if let Err(error) = this.add_device(&common.shared, name) {
                log::error_line(format_args!(
                    "going on without /dev/{}: {error:?}",
                    Escaped(name)
                ));
            }
        }
        Ok(this)
    }

    fn add_device(&mut self, shared: &Shared, name: &[u8]) -> Result {
        let device =
            misc::MiscDevice::register(CName::new(name), Device::new(shared, name, None)?)?;
        Ok(self.devices.push(device, GFP_KERNEL)?)
    }
}

/// Returns the devices to make in `/dev`. Android's init wants to put links into binderfs there.
fn misc_names() -> impl Iterator<Item = &'static [u8]> {
    names::device_names(params::devices())
        .filter(|_| params::misc_devices() && !builtin::CAN_STEP_ASIDE)
}

/// Finds each reason for refusing to load that can be known before anything is registered.
fn check_environment() -> Result {
    if sys::security::would_bypass_selinux() && !params::allow_without_lsm_hooks() {
        refuse!(
            "SELinux is active, but this kernel does not export its binder hooks: \
             to load without its checks, set allow_without_lsm_hooks=1"
        );
        return Err(EPERM);
    }
    if let Some((name, flaw)) = names::first_bad_name(params::devices()) {
        refuse!(
            "devices: the name {} {flaw}",
            Escaped(name.get(..32).unwrap_or(name))
        );
        return Err(EINVAL);
    }
    if let Some(name) = misc_names().find(|name| misc::is_taken(&CName::new(name))) {
        refuse!(
            "another driver has the device {}{}",
            Escaped(name),
            Hint { is_binderfs: false }
        );
        return Err(EBUSY);
    }
    Ok(())
}

fn explain_no_takeover(error: Error) {
    if error != EBUSY {
        pr_info!("to take over, boot with binder.impl=rust\n");
    }
    if error != EPERM {
        pr_info!("to take over, load this module before binderfs is first mounted\n");
    }
}

/// A hint says how to free a name that is taken, if a built-in driver may be what has it.
struct Hint {
    is_binderfs: bool,
}

impl fmt::Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match builtin::INITCALL {
            Some(initcall) if self.is_binderfs == builtin::HAS_BINDERFS => write!(
                f,
                ": to switch off the built-in one, boot with initcall_blacklist={initcall}"
            ),
            _ => Ok(()),
        }
    }
}
