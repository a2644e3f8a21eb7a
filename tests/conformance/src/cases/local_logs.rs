// SPDX-License-Identifier: GPL-2.0

//! `stats=local`: the logs of one mount, with pids as the reader sees them.

use crate::support::{logs::*, *};
use std::os::fd::AsRawFd;
use std::{collections::BTreeSet, fs, path::Path, ptr};

struct Local(Binderfs);

impl Local {
    fn mount() -> Self {
        differs_from_c("has no stats=local");
        Self(Binderfs::mount("stats=local").unwrap())
    }

    fn process(&self, options: Options) -> Process {
        process_in(&Context::at(self.0.path("binder")), options)
    }

    fn pair(&self) -> (Process, Process) {
        (make_manager(self.process(Options::default()), 0), self.process(Options::default()))
    }

    fn read(&self, log: &str) -> String {
        fs::read_to_string(self.0.path("binder_logs").join(log)).expect(log)
    }

    fn record(&self, log: &str) -> Record {
        let text = self.read(log);
        assert_eq!(text.lines().count(), 1, "{text}");
        Record(text.trim_end().into())
    }

    fn listed(&self) -> BTreeSet<String> {
        names_in(self.0.path("binder_logs/proc"))
    }

    fn everything(&self) -> String {
        let files = names_in(self.0.path("binder_logs")).into_iter().filter(|name| name != "proc");
        let of_processes = self.listed().into_iter().map(|pid| format!("proc/{pid}"));
        files.chain(of_processes).map(|name| self.read(&name)).collect()
    }
}

fn names_in(folder: impl AsRef<Path>) -> BTreeSet<String> {
    let entries = fs::read_dir(folder).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

fn pids(processes: &[&Process]) -> BTreeSet<String> {
    processes.iter().map(|process| process.pid().to_string()).collect()
}

/// Runs `body` as pid 1 of a container that has no privilege outside.
fn in_a_container(body: impl FnOnce()) {
    differs_from_c("has no stats=local");
    let namespaces = libc::CLONE_NEWUSER | libc::CLONE_NEWPID | libc::CLONE_NEWNS;
    let mut container = Child::fork_into(namespaces, || {
        for (file, text) in [("setgroups", "deny"), ("uid_map", "0 0 1"), ("gid_map", "0 0 1")] {
            fs::write(format!("/proc/self/{file}"), text).unwrap();
        }
        let (kind, target) = (c"proc".as_ptr(), c"/proc".as_ptr());
        // SAFETY: All are C strings, and the options may be null.
        check(unsafe { libc::mount(kind, target, kind, 0, ptr::null()) }).unwrap();
        assert_eq!(Binderfs::mount("stats=global").err(), Some(Errno(EPERM)));
        body();
    });
    assert!(container.wait().success());
}

/// Memory whose first touch waits for good.
struct Tarpit {
    address: u64,
    faults: i32,
}

impl Tarpit {
    fn dig(_: Device) -> (u64, i32) {
        const UFFDIO_API: libc::c_ulong = 0xc018_aa3f;
        const UFFDIO_REGISTER: libc::c_ulong = 0xc020_aa00;
        let (protection, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: The mapping replaces nothing, and each array has the size of its request.
        unsafe {
            let faults = libc::syscall(libc::SYS_userfaultfd, 0) as i32;
            let address = libc::mmap(ptr::null_mut(), page_size(), protection, flags, -1, 0) as u64;
            if faults != -1 {
                check(libc::ioctl(faults, UFFDIO_API, &mut [0xaa_u64, 0, 0])).unwrap();
                check(libc::ioctl(
                    faults,
                    UFFDIO_REGISTER,
                    &mut [address, page_size() as u64, 1, 0],
                ))
                .unwrap();
            }
            (address, faults)
        }
    }

    fn in_process_of(thread: &Thread) -> Self {
        let (address, faults) = thread.run(Self::dig);
        if faults == -1 {
            skip("needs userfaultfd");
        }
        Self { address, faults }
    }

    /// Has a new thread make the system call on `fd`, and returns once that is stuck.
    fn trap(&self, process: &Process, call: libc::c_long, fd: i32) {
        let Self { address, faults } = *self;
        // SAFETY: Both calls write at most this many bytes to the address.
        drop(process.thread().start(move |_| unsafe { libc::syscall(call, fd, address, 1024) }));
        // SAFETY: A message has 32 bytes.
        assert_eq!(
            process.run(move |_| unsafe { libc::read(faults, [0u64; 4].as_mut_ptr().cast(), 32) }),
            32
        );
    }
}

tests!(
    fn a_container_has_every_file_with_its_own_pids() {
        differs_from_c("has no stats=local");
        let global = Binderfs::mount("stats=global").unwrap();
        in_a_container(|| {
            let local = Local::mount();
            assert_eq!(names_in(local.0.path("binder_logs")), names_in(global.path("binder_logs")));
            assert!(fs::read_to_string("/proc/mounts").unwrap().contains(",stats=local "));
            let (server, client) = local.pair();
            let (caller, handler) = (client.thread(), looper(&server));
            assert!(handler.tid() < 10);
            caller.call(0, &Message::new());
            handler.receive();

            let (from, to) = (party(&caller), party(&handler));
            let end = format!("end_pid={} end_tid={}", server.pid(), handler.tid());
            local
                .record("waits")
                .has(&format!("from_tid={} chain={from}>{to} {end}", caller.tid()));
            let (state, own) = (local.read("state"), local.read(&format!("proc/{}", client.pid())));
            for text in [&state, &own, &local.read("transactions_hashed")] {
                assert!(text.contains(&format!("\nproc {}\n", client.pid())), "{text}");
                assert!(text.contains(&format!("  thread {}: ", caller.tid())), "{text}");
                assert!(text.contains(&format!(" from {from} to {to} ")), "{text}");
            }
            let sent = format!(" from {from} to {}:0 ", server.pid());
            assert!(local.read("transaction_log").contains(&sent));
            assert!(local.read("stats").contains(&format!("\nproc {}\n", server.pid())));
            assert!(local.read("processes").starts_with(&format!("pid={} ", server.pid())));
            assert_eq!(local.listed(), pids(&[&server, &client]));

            let owner = local.process(Options::default());
            publish(&owner, NODE, 0, &server);
            assert!(local.read("state").contains(&format!(" tr 1 proc {}\n", server.pid())));
        });
    }

    fn a_failure_keeps_the_pids_of_processes_that_have_exited() {
        in_a_container(|| {
            let local = Local::mount();
            let (server, client) = local.pair();
            let (flooder, message) = (client.thread(), of_size(300 << 10).flags(TF_ONE_WAY));
            flooder.post(0, &message);
            flooder.fails(Call(0, &message), ENOSPC);
            let (from, tid, to) = (client.pid(), flooder.tid(), server.pid());
            drop((server, client));
            wait_until(|| local.listed().is_empty());
            let fields = format!("from_pid={from} from_tid={tid} to_pid={to} holder1_pid={from}");
            let failures = local.read("failures");
            Record(failures.lines().next().unwrap().into()).has(&fields);
            // The other files keep the pids of processes, and not those of their other threads.
            // The kernel frees the last thread's id only after it has told the parent.
            let parties = format!(" {from}:0 to {to}:0 ");
            wait_until(|| local.read("failed_transaction_log").contains(&parties));
        });
    }

    fn each_reader_sees_its_own_pids_and_no_others() {
        let local = Local::mount();
        std::env::set_current_dir(local.0.path("binder_logs")).unwrap();
        let server = make_manager(local.process(inside(libc::CLONE_NEWPID)), 0);
        let client = local.process(Options::default());
        client.call(0, &Message::new());
        server.receive();
        local.record("waits").has(&format!("chain={}>{}", party(&client), party(&server)));
        assert_eq!(local.listed(), pids(&[&server, &client]));
        let hosts_name = server.pid();
        server.run(move |_| {
            let read = |name| fs::read_to_string(name).unwrap();
            Record(read("waits")).has("from_pid=0 from_tid=0 to_pid=1 chain=0:0>1:1");
            assert_eq!(Vec::from_iter(names_in("proc")), ["1"]);
            assert!(read("proc/1").contains("\nproc 1\n"));
            for name in [&hosts_name.to_string(), "0", "01", "+1", "-1", "x", "4294967297"] {
                assert!(!Path::new("proc").join(name).exists(), "{name}");
            }
        });
        assert!(!Path::new("proc/1").exists());
    }

    fn nothing_of_another_mount_is_shown_or_pushes_a_record_out() {
        let (local, other) = (Local::mount(), Local::mount());
        let (server, client) = local.pair();
        round_trip(&client, 0, &server);
        client.fails(Call(9, &Message::new()), EINVAL);
        assert!(read_log("failures").ends_with(&local.read("failures")));
        assert!(read_log("transaction_log").ends_with(&local.read("transaction_log")));
        let before = local.everything();
        assert!(
            before.contains("\nBC_REPLY: 1\n") && before.contains("\nproc: active 2 total 2\n")
        );

        let outsiders = [pair(), other.pair()];
        for (server, client) in &outsiders {
            (0..70).for_each(|code| client.fails(Call(9, &Message::new().code(code)), EINVAL));
            client.call(0, &Message::new());
            server.receive();
        }
        // One of its own processes is at work elsewhere too.
        client.using(client.open(context().path(), 0).unwrap()).call(0, &Message::new());
        assert_eq!(local.everything(), before);
        drop(outsiders);
        assert_eq!(local.everything(), before);
        drop((server, client));
        wait_until(|| local.read("stats").contains("\nproc: active 0 total 2\n"));
        assert!(local.read("stats").contains("\nBC_REPLY: 1\n"));
    }

    fn a_remount_keeps_the_kind_of_logs() {
        let local = Local::mount();
        local.0.remount("stats=local,max=9").unwrap();
        for options in ["", "stats=global"] {
            assert_eq!(local.0.remount(options), Err(Errno(EINVAL)));
        }
        assert_eq!(
            Binderfs::mount("stats=global").unwrap().remount("stats=local"),
            Err(Errno(EINVAL))
        );
    }

    fn a_reader_that_is_stuck_in_a_page_fault_holds_up_nobody() {
        let local = Local::mount();
        let (server, client) = local.pair();
        client.fails(Call(9, &Message::new()), EINVAL);
        // A reader touches its memory only if the file has something in it.
        let slow = deliver(&client, &server, Message::new());
        std::thread::sleep(std::time::Duration::from_millis(150));
        server.free(&slow);
        client.call(0, &Message::new());
        let logs = local.0.path("binder_logs");
        let names =
            names_in(&logs).into_iter().chain([format!("proc/{}", client.pid()), ".".into()]);
        let files: Vec<_> = names.map(|name| fs::File::open(logs.join(name)).unwrap()).collect();
        let reader = process();
        let tarpit = Tarpit::in_process_of(&reader);
        for file in &files {
            let is_folder = file.metadata().unwrap().is_dir();
            let call = if is_folder { libc::SYS_getdents64 } else { libc::SYS_read };
            tarpit.trap(&reader, call, file.as_raw_fd());
        }

        server.answer(&server.receive(), &Message::new());
        client.free(&client.reply());
        let newcomer = local.process(Options::default());
        round_trip(&newcomer, 0, &server);
        client.kill();
        wait_until(|| local.listed() == pids(&[&server, &newcomer]));
        local.0.add("added").unwrap();
        assert!(local.everything().contains("bad-target") && read_log("state").contains("proc "));
        let (server, client) = pair();
        round_trip(&client, 0, &server);
        reclaim();
    }

    fn a_mount_has_its_own_slow_calls_and_devices() {
        let (threshold, local, other) =
            (Parameter::named("slow_call_ms"), Local::mount(), Local::mount());
        std::env::set_current_dir(local.0.path("binder_logs")).unwrap();
        let server = make_manager(local.process(inside(libc::CLONE_NEWPID)), 0);
        let client = local.process(Options::default());
        threshold.set(1);
        let call = deliver(&client, &server, Message::new().bytes(b"name"));
        std::thread::sleep(std::time::Duration::from_millis(5));
        server.free(&call);

        let mount = format!("mount={}", mount_id(&local.0.path("binder")));
        local.record("slow_calls").has(&mount).has(&head_field(b"name"));
        assert_eq!(other.read("slow_calls"), "");
        let devices = local.read("devices");
        assert!(devices.starts_with(&format!("context=binder {mount} calls=1 slow_calls=1 ")));
        assert!(devices.lines().all(|line| line.contains(&mount)), "{devices}");
        // The client is outside the server's pid namespace.
        server.run(|_| {
            let record = Record(fs::read_to_string("slow_calls").unwrap());
            assert_eq!(record.has("from_pid=0 to_pid=1").get("head"), None);
        });
    }

    fn a_parameter_makes_the_logs_of_every_new_mount_local() {
        let (parameter, _outsider) = (Parameter::named("local_logs"), process());
        let before = Local(Binderfs::mount("stats=global").unwrap());
        parameter.set(1);
        let after = Local(Binderfs::mount("stats=global").unwrap());
        let insider = after.process(Options::default());
        after.record("processes").has(&format!("pid={}", insider.pid()));
        assert!(fs::read_to_string("/proc/mounts").unwrap().contains(",stats=local "));
        assert!(before.read("processes").lines().count() >= 2);
        for mount in [before, after] {
            assert_eq!(mount.0.remount("stats=global,max=9"), Ok(()));
        }
    }
);
