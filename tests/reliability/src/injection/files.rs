// SPDX-License-Identifier: GPL-2.0

//! Opening, mapping and closing a device, and all that binderfs does.

use super::*;
use binder_client::os::c_path;
use libc::ENOMEM;
use std::ffi::CStr;
use std::io::{BufRead, Read};

const SIZE: usize = 64 << 10;

/// The minor that the next device gets, which is the lowest free one.
fn next_minor(mount: &Binderfs) -> u32 {
    let minor = mount.add("probe").unwrap().minor;
    fs::remove_file(mount.path("probe")).unwrap();
    minor
}

fn opens_fail_cleanly(context: &Context) {
    // The processes are forked after this, and so have the path too.
    let path: &CStr = Box::leak(c_path(context.path()).into());
    let server = make_manager(process_in(context, Options::default()), 0);
    let client = context.process();
    unmap(&client, client.mapping).unwrap();
    close(&client, client.device.0);
    let before = Counts::read();
    sweep(&[ENOMEM, EFAULT], |fault| {
        let open = move |_| Device::open(path, libc::O_NONBLOCK);
        let result = fault.run(&client, open);
        let client = client.using(result.or_else(|_| client.run(open)).unwrap());
        let open = Open { mapping: client.map(SIZE).unwrap(), thread: client };
        round_trip(&*open, 0, &server);
        drop(open);
        assert_eq!(Counts::read().of("proc"), before.of("proc"));
        result.map(drop)
    });
}

tests!(
    fn opening_a_device_in_dev() {
        opens_fail_cleanly(&Context::at("/dev/binder"));
    }

    fn opening_a_device_in_binderfs() {
        let mount = Binderfs::mount("stats=global").unwrap();
        opens_fail_cleanly(&Context::at(mount.path("binder")));
        assert_eq!(fs::read_dir(mount.path("binder_logs/proc")).unwrap().count(), 0);
    }

    fn mapping() {
        let (server, client) = pair();
        sweep(&[ENOMEM], |fault| {
            let client = client.using(client.open(context().path(), libc::O_NONBLOCK).unwrap());
            let result = fault.run(&client, |device| device.map(SIZE));
            let mapping = result.or_else(|_| client.map(SIZE)).expect("mapping again");
            round_trip(&*Open { thread: client, mapping }, 0, &server);
            result.map(drop)
        });
    }

    fn touching_a_message() {
        let ((server, client), mut faults) = (pair(), 0);
        sweep(&[], |fault| {
            // So large that it shares no page table with its neighbours.
            let client = client.using(client.open(context().path(), libc::O_NONBLOCK).unwrap());
            let client = Open { mapping: client.map(64 << 20).unwrap(), thread: client };
            client.call(0, &Message::new());
            server.answer(&server.receive(), &Message::new().bytes(&[0x5a]));
            let address = client.reply().buffer as usize;
            // SAFETY: The byte is in a buffer that the thread has been given.
            let touch = move |_| unsafe { (address as *const u8).read_volatile() };
            assert_eq!(fault.run(&client, touch), 0x5a);
            faults += u32::from(fault.has_struck.get());
            Ok(())
        });
        assert_ne!(faults, 0);
    }

    fn closing_tells_callers_and_watchers() {
        sweep_with_cast(&[], |fault, Cast { server, owner, .. }| {
            let victim = std::mem::ManuallyDrop::new(Open::by(owner));
            let handle = publish(&victim, NODE, 0, server);
            server.write(&[RequestDeath(handle, COOKIE), Call(handle, &Message::new())]);
            unmap(&victim, victim.mapping).unwrap();
            let result = fault.run(&victim, Device::close);
            wait_for_releases();
            assert_eq!(unread_work(server), [DeadReply, DeadBinder(COOKIE)]);
            server.write(&[DeadBinderDone(COOKIE), Release(handle)]);
            result
        });
    }

    fn mounting() {
        let observer = Binderfs::mount("").unwrap();
        let (first_minor, folder) = (next_minor(&observer), c"/tmp/injected-mount");
        fs::create_dir(folder.to_str().unwrap()).unwrap();
        sweep(&[ENOMEM, EFAULT], |fault| {
            let (kind, options) = (c"binder".as_ptr(), c"stats=global,max=9".as_ptr().cast());
            // SAFETY: All are C strings.
            let mount = || check(unsafe { libc::mount(kind, folder.as_ptr(), kind, 0, options) });
            let result = fault.here(mount).map(drop);
            if result.is_ok() {
                // The last that a mount makes.
                Binder::open("/tmp/injected-mount/vndbinder", SIZE).unwrap().version().unwrap();
                // SAFETY: The path is a C string.
                check(unsafe { libc::umount(folder.as_ptr()) }).unwrap();
            }
            assert_eq!(next_minor(&observer), first_minor, "after fault {}", fault.nth);
            result
        });
    }

    fn adding_a_device() {
        // There is room for one beside the default three, so a seat that is not given back shows.
        let (process, mount) = (process(), Binderfs::mount("max=4").unwrap());
        let (first_minor, control) = (next_minor(&mount), mount.path("binder-control"));
        let process = process.using(process.open(&control, 0).unwrap());
        let mut request = BinderfsDevice::default();
        request.name[..3].copy_from_slice(b"new");
        sweep(&[ENOMEM, EFAULT], |fault| {
            let result = fault.on(&process).ioctl(BINDER_CTL_ADD, request);
            assert_eq!(mount.path("new").exists(), result.is_ok());
            if result.is_ok() {
                Binder::open(mount.path("new"), SIZE).unwrap().version().unwrap();
                fs::remove_file(mount.path("new")).unwrap();
            }
            assert_eq!(next_minor(&mount), first_minor);
            result.map(drop)
        });
    }

    fn reading_the_logs() {
        let mount = Binderfs::mount("stats=global").unwrap();
        let (server, owner) = holder_and_owner();
        owner.fails(Call(7, &Message::new()), EINVAL);
        server.write(&[RequestDeath(1, COOKIE), Call(1, &Message::new())]);
        owner.receive();
        let logs = ["state", "stats", "transactions", "transaction_log", "failures", "waits"];
        for path in logs.map(|name| mount.path("binder_logs").join(name)) {
            // Ages change from one reading to the next.
            let lines = fs::read_to_string(&path).unwrap().lines().count();
            assert_ne!(lines, 0, "{path:?}");
            let mut text = vec![1; 1 << 16];
            sweep(&[ENOMEM, EFAULT], |fault| {
                let mut file = fs::File::open(&path).unwrap();
                let length = fault.here(|| file.read(&mut text))?;
                assert_eq!(text[..length].lines().count(), lines, "{path:?} was cut short");
                Ok(())
            });
        }
    }
);
