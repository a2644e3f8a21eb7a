// SPDX-License-Identifier: GPL-2.0

//! binderfs: each mount has devices of its own, and a control file that makes more.

use core::{
    fmt::{self, Write},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use crate::{
    debug::{MountLogs, Text, PROC},
    defs::{
        abi::{BinderfsDevice, Plain},
        ioctl, names,
    },
    device::{ioctls::fetch, BinderFile, Device, Shared},
    process::mount::Mount,
    record::log,
    sys::{
        fs::{self, FileSystem, Numbered},
        heap::{self, Vec},
        minors::{DeviceNumber, Major, MINORS},
        params,
        prelude::*,
        task,
        text::{CName, Dir, Out},
        user,
    },
};

/// A mount in a user namespace leaves this many minors, so that the host can still set binder up.
const SPARE_MINORS: u32 = 4;

/// All mounts have these in common.
#[derive(Clone)]
pub(crate) struct Common {
    pub(crate) shared: Shared,
    pub(crate) major: Arc<Major>,
}

pub(crate) struct Options {
    max: u32,
    stats: Option<Stats>,
}

/// The `stats` option says whose processes the logs show: those of all mounts, or of this one.
#[derive(Clone, Copy, PartialEq)]
enum Stats {
    Global,
    Local,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max: MINORS,
            stats: None,
        }
    }
}

/// This is the state of one mount.
pub(crate) struct Binderfs {
    shared: Shared,
    major: Arc<Major>,
    spare_minors: u32,
    root: fs::Dir<Self>,
    /// This limit and the count below are `Relaxed`, because neither guards any other data.
    /// This is the minor of the superblock's device number.
    id: u32,
    max_devices: AtomicU32,
    /// This counts the devices that have a name or are open.
    devices: Arc<AtomicU32>,
    stats: Option<Stats>,
    /// This differs from `stats` if the parameter `local_logs` has overruled it.
    asked_stats: Option<Stats>,
    logs: Option<MountLogs<fs::Dir<Self>>>,
    _control: DeviceNumber,
    _features: Vec<<fs::Dir<Self> as Dir<Text>>::File>,
}

/// A device in binderfs holds these of its mount.
pub(crate) struct Mounted {
    /// This is the mount's list of processes, which it has only if it has logs.
    pub(crate) mount: Option<Arc<Mount>>,
    pub(crate) mount_id: u32,
    _number: DeviceNumber,
    _count: DeviceCount,
}

/// This counts one device in [`Binderfs::devices`] until it is dropped.
struct DeviceCount(Arc<AtomicU32>);

impl DeviceCount {
    fn take(taken: &Arc<AtomicU32>, max: u32) -> Result<Self> {
        let mut count = taken.load(Relaxed);
        while count < max {
            match taken.compare_exchange_weak(count, count + 1, Relaxed, Relaxed) {
                Ok(_) => return Ok(Self(taken.clone())),
                Err(newer) => count = newer,
            }
        }
        Err(ENOSPC)
    }
}

impl Drop for DeviceCount {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Binderfs {
    /// Adds a device. `report` gets its number before the device can be seen, and may fail it.
    fn add_device(&self, name: &CName, report: impl FnOnce(&DeviceNumber) -> Result) -> Result {
        let count = DeviceCount::take(&self.devices, self.max_devices.load(Relaxed))?;
        let number = DeviceNumber::allocate(&self.major, self.spare_minors)?;
        report(&number)?;
        let raw_number = number.raw();
        let mounted = Mounted {
            mount: self.logs.as_ref().map(|logs| logs.mount.clone()),
            mount_id: self.id,
            _number: number,
            _count: count,
        };
        let device = Device::new(&self.shared, name.as_bytes(), Some(mounted))?;
        self.root.device(name, raw_number, device)
    }

    fn add_features(
        shared: &Shared,
        root: &fs::Dir<Self>,
    ) -> Result<Vec<<fs::Dir<Self> as Dir<Text>>::File>> {
        let features: [(&[u8], bool); 5] = [
            (b"oneway_spam_detection", true),
            (b"extended_error", true),
            (b"freeze_notification", true),
            (b"call_timeout", true),
            (
                b"transaction_report",
                shared.driver.history.reports.is_registered(),
            ),
        ];
        let dir = root.subdir(&CName::new(names::FEATURES))?;
        let mut files = Vec::new();
        for (name, is_on) in features {
            files.push(dir.file(&CName::new(name), Text::Feature(is_on))?)?;
        }
        Ok(files)
    }
}

impl FileSystem for Binderfs {
    const NAME: &'static [u8] = b"binder\0";
    const MAGIC: usize = 0x6c6f_6f70;

    type Shared = Common;
    type Options = Options;
    type File = BinderFile;
    type Text = Text;

    fn parse(options: &mut Options, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        match (key, value) {
            (b"max", Some(max)) => options.max = fs::parse_u32(max)?,
            // The logs show the processes of every mount.
            (b"stats", Some(b"global")) if !task::is_admin() => {
                let mounter = log::current();
                debug!(
                    UserError,
                    "{mounter}: stats=global is for the host's root: use stats=local"
                );
                return Err(EPERM);
            }
            (b"stats", Some(b"global")) => options.stats = Some(Stats::Global),
            (b"stats", Some(b"local")) => options.stats = Some(Stats::Local),
            (b"max" | b"stats", _) => return Err(EINVAL),
            _ => return Ok(false),
        }
        if options.max > MINORS {
            options.max = MINORS;
            return Err(EINVAL);
        }
        Ok(true)
    }

    fn mount(
        common: &Common,
        options: &Options,
        root: fs::Dir<Self>,
        is_trusted: bool,
    ) -> Result<Self> {
        let Common { shared, major } = common;
        let spare_minors = if is_trusted { 0 } else { SPARE_MINORS };
        let control = DeviceNumber::allocate(major, spare_minors)?;
        root.control(&CName::new(names::CONTROL), control.raw())?;
        let stats = options.stats.map(|asked| {
            if params::local_logs() {
                Stats::Local
            } else {
                asked
            }
        });
        let add_logs = |stats| {
            let dir = root.subdir(&CName::new(names::LOGS))?;
            dir.numbered_subdir(&CName::new(PROC))?;
            MountLogs::new(&shared.driver, stats == Stats::Local, &dir)
        };
        let mount = Self {
            shared: shared.clone(),
            major: major.clone(),
            spare_minors,
            id: root.minor_of_superblock()?,
            max_devices: AtomicU32::new(options.max),
            devices: Arc::new(AtomicU32::new(0), heap::flags())?,
            stats,
            asked_stats: options.stats,
            logs: stats.map(add_logs).transpose()?,
            _control: control,
            _features: Self::add_features(shared, &root)?,
            root,
        };
        for name in names::device_names(params::devices()) {
            mount.add_device(&CName::new(name), |_| Ok(()))?;
        }
        Ok(mount)
    }

    fn remount(&self, options: &Options) -> Result {
        if ![self.stats, self.asked_stats].contains(&options.stats) {
            return Err(EINVAL);
        }
        self.max_devices.store(options.max, Relaxed);
        Ok(())
    }

    fn show_options(&self, out: &mut Out<'_>) -> fmt::Result {
        let stats = match self.stats {
            Some(Stats::Global) => ",stats=global",
            Some(Stats::Local) => ",stats=local",
            None => "",
        };
        write!(out, ",max={}{stats}", self.max_devices.load(Relaxed))
    }

    /// Handles `BINDER_CTL_ADD`, which takes and returns a `struct binderfs_device`.
    fn control(&self, command: u32, argument: u64) -> Result {
        if command != ioctl::CTL_ADD {
            let caller = log::current();
            debug!(
                UserError,
                "{caller}: made the unknown ioctl {command:#x} on binder-control"
            );
            return Err(EINVAL);
        }
        let mut device = fetch!(BinderfsDevice, argument)?;
        device.name[names::LONGEST] = 0;
        self.add_device(&CName::new(&device.name), |number| {
            device.major = number.major();
            device.minor = number.minor();
            user::write(argument, &device.to_bytes())
        })
    }
}

/// The numbered directory is `binder_logs/proc/`.
impl Numbered for Binderfs {
    fn numbers(&self) -> Result<Vec<u32>> {
        self.logs.as_ref().ok_or(ENOENT)?.pids()
    }

    fn contents(&self, pid: u32) -> Option<Text> {
        self.logs.as_ref()?.file_of(pid)
    }
}
