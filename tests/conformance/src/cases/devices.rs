// SPDX-License-Identifier: GPL-2.0

//! `devices`: what has happened on each device.

use crate::support::{logs::*, *};

fn devices_of(mount: u32) -> Vec<Record> {
    Record::all_in("devices").into_iter().filter(|it| it.number("mount") == mount.into()).collect()
}

tests!(
    fn a_devices_counters_outlive_its_processes_and_go_with_its_mount() {
        let (threshold, mount) = (Parameter::named("slow_call_ms"), Binderfs::mount("").unwrap());
        threshold.set(0);
        let (id, device) = (mount_id(&mount.path("binder")), Context::at(mount.path("binder")));
        let open = || process_in(&device, Options::default());
        let (server, client) = (make_manager(open(), 0), open());
        round_trip(&client, 0, &server);
        let oneway = deliver(&client, &server, Message::new());
        threshold.set(1);
        std::thread::sleep(std::time::Duration::from_millis(5));
        server.free(&oneway);
        (0..2).for_each(|_| client.fails(Call(9, &Message::new()), EINVAL));
        client.fails(Call(0, &of_size(2 * MAPPING_SIZE)), ENOSPC);
        let before = devices_of(id);
        before[0].has("context=binder calls=5 slow_calls=1 failed_bad_target=2 failed_too_large=1 failed_dead=0");
        before[1].has("context=hwbinder calls=0 slow_calls=0 failed_bad_target=0");

        drop((server, client));
        wait_until(|| Record::all_in("processes").iter().all(|it| it.number("mount") != id.into()));
        assert_eq!(devices_of(id), before);
        mount.unmount(0).unwrap();
        wait_until(|| devices_of(id).is_empty());
    }

    fn a_device_in_dev_has_no_mount() {
        let names =
            Vec::from_iter(devices_of(0).iter().map(|it| it.get("context").unwrap().to_owned()));
        if offers_takeover() {
            assert!(names.is_empty(), "after a takeover, only binderfs has devices: {names:?}");
        } else {
            assert_eq!(names, ["binder", "hwbinder", "vndbinder"]);
        }
    }
);
