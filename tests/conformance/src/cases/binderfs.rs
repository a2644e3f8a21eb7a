// SPDX-License-Identifier: GPL-2.0

//! The `binder` filesystem.

use crate::support::*;
use binder_client::os::c_path;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::{fs, os::fd::AsRawFd, path::Path};

/// What every mount starts with, given the lab's three default devices.
const ENTRIES: [&str; 5] = ["binder", "binder-control", "features", "hwbinder", "vndbinder"];

fn try_mount(options: &str) -> Result<Binderfs> {
    if !Binderfs::is_available() {
        assert!(!is_ours(), "the driver has not registered binderfs");
        skip("needs binderfs");
    }
    Binderfs::mount(options)
}

fn mount(options: &str) -> Binderfs {
    try_mount(options).unwrap()
}

fn entries(folder: impl AsRef<Path>) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
    names.sort();
    names
}

fn errno<T>(result: std::io::Result<T>) -> Result {
    result.map(drop).map_err(Errno::from)
}

fn pair_on(device: impl AsRef<Path>) -> (Process, Process) {
    let context = Context::at(device.as_ref());
    (make_manager(context.process(), 0), context.process())
}

fn carries_calls(device: impl AsRef<Path>) {
    let (server, client) = pair_on(device);
    round_trip(&client, 0, &server);
}

fn shown_options(mount: &Binderfs) -> String {
    let folder = format!(" {} ", mount.path("").to_str().unwrap().trim_end_matches('/'));
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
    mounts
        .lines()
        .find(|line| line.contains(&folder))
        .unwrap()
        .split(' ')
        .nth(3)
        .unwrap()
        .to_owned()
}

fn as_root_of_a_user_namespace(_: Device) {
    // SAFETY: Neither takes a pointer.
    check(unsafe { libc::setresgid(0, 0, 0) | libc::setresuid(0, 0, 0) }).unwrap();
    // SAFETY: Takes no pointer.
    check(unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 1) }).unwrap();
    assert_eq!(Binderfs::mount("stats=global").err(), Some(Errno(EPERM)));
    let mount = mount("");
    mount.add("added").unwrap();
    for name in ["binder-control", "binder", "added"] {
        let file = fs::metadata(mount.path(name)).unwrap();
        assert_eq!((file.uid(), file.gid()), (0, 0), "{name}");
    }
    carries_calls(mount.path("added"));
}

tests!(
    fn a_mount_has_the_control_file_the_default_devices_and_nothing_else() {
        let mount = mount("");
        assert_eq!(entries(mount.path("")), ENTRIES);
        for name in ["binder-control", "binder"] {
            let file = fs::metadata(mount.path(name)).unwrap();
            assert_eq!(
                (file.mode(), file.uid(), file.gid()),
                (libc::S_IFCHR | 0o600, 0, 0),
                "{name}"
            );
        }
        assert_eq!(fs::metadata(mount.path("")).unwrap().mode(), libc::S_IFDIR | 0o755);
        carries_calls(mount.path("vndbinder"));
    }

    fn the_magic_is_the_c_drivers() {
        let mount = mount("");
        // SAFETY: Zeroes are a valid `statfs`, and it outlives the call.
        let status = unsafe {
            let mut status: libc::statfs = std::mem::zeroed();
            check(libc::statfs(c_path(mount.path("")).as_ptr(), &mut status)).unwrap();
            status
        };
        assert_eq!(status.f_type as u32, BINDERFS_SUPER_MAGIC);
    }

    fn every_feature_is_on() {
        differs_from_android("has no transaction_report");
        let mount = mount("");
        let features = [
            "extended_error",
            "freeze_notification",
            "oneway_spam_detection",
            "transaction_report",
        ];
        let mut listed = entries(mount.path("features"));
        // `timeouts::binderfs_announces_it` checks the one that only this driver has.
        listed.retain(|feature| !is_ours() || feature != "call_timeout");
        assert_eq!(listed, features);
        for path in features.map(|feature| mount.path("features").join(feature)) {
            assert_eq!(fs::read_to_string(&path).unwrap(), "1\n");
            assert_eq!(fs::metadata(&path).unwrap().mode(), libc::S_IFREG | 0o444);
            assert_eq!(errno(fs::remove_file(&path)), Err(Errno(EPERM)));
        }
    }

    fn an_added_device_has_the_numbers_that_were_returned() {
        let mount = mount("");
        let (first, second) = (mount.add("first").unwrap(), mount.add("second").unwrap());
        let file = fs::metadata(mount.path("first")).unwrap();
        assert!(file.file_type().is_char_device());
        assert_eq!(
            (file.rdev(), file.mode() & 0o777),
            (libc::makedev(first.major, first.minor), 0o600)
        );
        assert!(first.major == second.major && first.minor != second.minor);
        carries_calls(mount.path("first"));
    }

    fn names_must_be_new_and_fit_a_folder() {
        let mount = mount("");
        for name in ["binder", "binder-control", "features"] {
            assert_eq!(mount.add(name).err(), Some(Errno(libc::EEXIST)), "{name}");
        }
        for name in ["", ".", "..", "a/b"] {
            assert_eq!(mount.add(name).err(), Some(Errno(libc::EACCES)), "{name}");
        }
        assert_eq!(entries(mount.path("")), ENTRIES);
    }

    fn an_unterminated_name_is_cut_to_255_bytes() {
        let mount = mount("");
        assert_eq!(mount.add(&"n".repeat(256)).unwrap().name[254..], *b"n\0");
        carries_calls(mount.path(&"n".repeat(255)));
    }

    fn the_control_file_takes_one_request() {
        let mount = mount("");
        let file = fs::File::open(mount.path("binder-control")).unwrap();
        let control = Device(file.as_raw_fd());
        assert_eq!(control.version(), Err(Errno(EINVAL)));
        assert_eq!(control.raw_ioctl(BINDER_CTL_ADD, BAD_ADDRESS), Err(Errno(EFAULT)));
    }

    fn the_control_file_stays_and_nothing_else_can_be_created() {
        let mount = mount("");
        let (control, device, new) =
            (mount.path("binder-control"), mount.path("binder"), mount.path("new"));
        for result in
            [fs::remove_file(&control), fs::rename(&control, &new), fs::rename(&device, &control)]
        {
            assert_eq!(errno(result), Err(Errno(EPERM)));
        }
        for result in [
            fs::create_dir(&new),
            fs::hard_link(&device, &new),
            fs::remove_dir(mount.path("features")),
        ] {
            assert_eq!(errno(result), Err(Errno(EPERM)));
        }
        assert_eq!(errno(fs::File::create(&new)), Err(Errno(libc::EACCES)));
    }

    fn a_renamed_device_keeps_its_context() {
        let mount = mount("");
        let (server, _client) = pair_on(mount.path("binder"));
        fs::rename(mount.path("binder"), mount.path("hwbinder")).unwrap();
        round_trip(&Context::at(mount.path("hwbinder")).process(), 0, &server);
    }

    fn chmod_opens_a_device_to_other_users() {
        let (mount, user) = (mount(""), process());
        set_euid(&user, 1000);
        assert_eq!(user.open(&mount.path("binder"), 0), Err(Errno(libc::EACCES)));
        fs::set_permissions(mount.path("binder"), fs::Permissions::from_mode(0o666)).unwrap();
        assert_eq!(user.using(user.open(&mount.path("binder"), 0).unwrap()).version(), Ok(8));
    }

    fn nothing_crosses_between_mounts_or_devices() {
        let (first, second) = (mount(""), mount(""));
        first.add("added").unwrap();
        assert_eq!(entries(second.path("")), ENTRIES);
        let _manager = make_manager(Context::at(first.path("binder")).process(), 0);
        for device in [second.path("binder"), first.path("added"), "/dev/binder".into()] {
            Context::at(device).process().finds_dead(Call(0, &Message::new()), EINVAL);
        }
    }

    fn max_limits_the_devices_that_exist_at_once() {
        assert_eq!(try_mount("max=2").err(), Some(Errno(ENOSPC)));
        let mount = mount("max=4");
        assert!(shown_options(&mount).ends_with(",max=4"), "{}", shown_options(&mount));
        mount.add("fourth").unwrap();
        assert_eq!(mount.add("fifth").err(), Some(Errno(ENOSPC)));
        fs::remove_file(mount.path("binder")).unwrap();
        mount.add("fifth").unwrap();
        mount.remount("max=5").unwrap();
        mount.add("sixth").unwrap();
        assert_eq!(mount.add("seventh").err(), Some(Errno(ENOSPC)));
    }

    fn bad_options_are_invalid() {
        for options in ["unknown", "max", "max=many", "max=-1", "max=1048577", "stats=all"] {
            assert_eq!(try_mount(options).err(), Some(Errno(EINVAL)), "{options}");
        }
        assert_eq!(mount("").remount("stats=global"), Err(Errno(EINVAL)));
        assert_eq!(mount("stats=global").remount(""), Err(Errno(EINVAL)));
    }

    fn global_stats_add_the_logs() {
        let mount = mount("stats=global");
        assert!(shown_options(&mount).ends_with(",stats=global"), "{}", shown_options(&mount));
        let logs = entries(mount.path("binder_logs"));
        for log in
            ["failed_transaction_log", "proc", "state", "stats", "transaction_log", "transactions"]
        {
            assert!(logs.iter().any(|name| name == log), "{log} is not in {logs:?}");
        }
        let process = Context::at(mount.path("binder")).process();
        assert_eq!(entries(mount.path("binder_logs/proc")), [process.pid().to_string()]);
        process.kill();
        wait_until(|| entries(mount.path("binder_logs/proc")).is_empty());
    }

    fn a_user_namespace_can_mount_and_owns_the_devices() {
        drop(mount(""));
        let container = process_with(inside(libc::CLONE_NEWUSER | libc::CLONE_NEWNS));
        for map in ["uid_map", "gid_map"] {
            fs::write(format!("/proc/{}/{map}", container.pid()), "0 1000 1").unwrap();
        }
        container.run(as_root_of_a_user_namespace);
    }

    /// Invariant 8: A context outlives its open files, and failed set-up returns its minor number.
    fn open_devices_survive_unlink_and_unmount_and_failures_cost_no_minor() {
        let mount = mount("max=5");
        let (server, client) = pair_on(mount.path("binder"));
        fs::remove_file(mount.path("binder")).unwrap();
        round_trip(&client, 0, &server);

        let minor = mount.add("probe").unwrap().minor;
        fs::remove_file(mount.path("probe")).unwrap();
        (0..10).for_each(|_| assert_eq!(mount.add("hwbinder").err(), Some(Errno(libc::EEXIST))));
        assert!(mount.add("binder").unwrap().minor <= minor);
        carries_calls(mount.path("binder"));

        assert_eq!(mount.unmount(0), Err(Errno(EBUSY)));
        mount.unmount(libc::MNT_DETACH).unwrap();
        round_trip(&client, 0, &server);
    }

    fn only_devices_can_be_renamed_and_only_within_the_root() {
        differs_from_c("lets any of them move");
        let mount = mount("stats=global");
        let moves = [("features", "new"), ("binder_logs", "new"), ("binder", "features/new")];
        for (old, new) in moves {
            assert_eq!(errno(fs::rename(mount.path(old), mount.path(new))), Err(Errno(EPERM)));
        }
    }
);
