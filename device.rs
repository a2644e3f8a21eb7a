// SPDX-License-Identifier: GPL-2.0

//! A binder device, and the file operations of one that is open.

use core::ops::Range;

use crate::{
    debug::{Listing, Logs},
    defs::{ioctl, limits},
    process::{context::Context, driver::Driver, Process},
    record::log,
    sys::{
        self, debugfs,
        file::{File, Ioctl, OpenFile},
        pages::SharedPages,
        poll::{PollTable, Pollers},
        prelude::*,
        task,
        text::CName,
        trace,
    },
    thread,
};

mod abi;
pub(crate) mod binderfs;
mod ioctls;

/// What every device is connected to.
#[derive(Clone)]
pub(crate) struct Shared {
    pub(crate) driver: Arc<Driver>,
    logs: Option<Arc<Logs>>,
}

impl Shared {
    /// Registers what the driver can do without: debugfs and netlink.
    pub(crate) fn open(driver: Arc<Driver>) -> Self {
        driver.history.reports.register();
        let folder = debugfs::Dir::new(&CName::new(b"binder"));
        let logs = folder.and_then(|folder| Logs::new(&driver, &folder)).ok();
        Self { driver, logs }
    }
}

pub(crate) struct Device {
    context: Arc<Context>,
    logs: Option<Arc<Logs>>,
    /// A device in binderfs keeps its minor number and its place in `max` through this.
    _mounted: Option<binderfs::Mounted>,
}

impl Device {
    pub(crate) fn new(
        shared: &Shared,
        name: &[u8],
        mounted: Option<binderfs::Mounted>,
    ) -> Result<Self> {
        let mount = mounted.as_ref().and_then(|mounted| mounted.mount.clone());
        let mount_id = mounted.as_ref().map_or(0, |mounted| mounted.mount_id);
        Ok(Self {
            context: Context::new(&shared.driver, mount, mount_id, name)?,
            logs: shared.logs.clone(),
            _mounted: mounted,
        })
    }
}

pub(crate) struct BinderFile {
    process: Arc<Process>,
    pages: Arc<SharedPages>,
    _in_debugfs: Option<Listing>,
}

impl OpenFile for BinderFile {
    type Device = Device;

    const MAPPING_BYTES: usize = limits::MAPPING_BYTES;

    fn open(device: &Device, file: &File) -> Result<Self> {
        let pid = task::tgid(current!());
        let driver = &device.context.driver;
        let serial = driver.new_serial();
        let pages = SharedPages::new(&driver.lru, (pid as u64, serial))?;
        let open = || Process::open(&device.context, serial, &pages, file.cred());
        Ok(Self {
            _in_debugfs: device
                .logs
                .as_ref()
                .map(|logs| Listing::new(logs, pid))
                .transpose()?,
            // This comes last, because from now on it needs the release that only dropping `Self` gives it.
            process: match &device.context.mount {
                Some(mount) => mount.register(open),
                None => open(),
            }?,
            pages,
        })
    }

    fn pages(&self) -> &Arc<SharedPages> {
        &self.pages
    }

    fn pollers(&self) -> &Pollers {
        &self.process.pollers
    }

    #[inline(always)]
    fn ioctl(&self, ioctl: &Ioctl<'_>, command: u32, argument: u64) -> Result {
        trace::binder_ioctl(command, argument as usize);
        let mut result = self.wait_while_stopped();
        if result.is_ok() {
            result = match command {
                ioctl::WRITE_READ => ioctls::write_read(&self.process, ioctl, argument),
                _ => ioctls::other(&self.process, command, argument),
            };
            // The ioctl has happened, so a signal must not restart it.
            let _interrupted = self.wait_while_stopped();
        }
        trace::binder_ioctl_done(sys::errno(result));
        result
    }

    #[inline(always)]
    fn poll(&self, table: &PollTable<'_>) -> Result<bool> {
        let mut guard = self.process.lock();
        let thread = thread::get_current(&mut guard)?;
        thread::wait::poll(&mut guard, thread, table)
    }

    fn flush(&self) {
        self.process.flush();
    }

    fn may_map(&self) -> bool {
        self.process.group.is_current_group()
    }

    fn mapping_refused(&self, error: Error) {
        let why = match error {
            _ if error == EINVAL => "another process has opened it",
            _ if error == EPERM => "the mapping must not be writable",
            _ if error == EBUSY => "it has been mapped before",
            _ => "there is no memory",
        };
        let mapper = log::current();
        let name = self.process.context.escaped_name();
        debug!(UserError, "{mapper}: cannot map {name}: {why}");
    }

    fn mapped(&self, addresses: Range<usize>) {
        self.process.mapped(addresses);
    }

    fn unmapped(&self) {
        self.process.unmapped();
    }
}

impl BinderFile {
    #[inline]
    fn wait_while_stopped(&self) -> Result {
        if log::is_stopped() {
            return self.process.context.driver.wait_while_stopped();
        }
        Ok(())
    }
}

impl Drop for BinderFile {
    fn drop(&mut self) {
        self.process.release();
    }
}
