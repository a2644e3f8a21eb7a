// SPDX-License-Identifier: GPL-2.0

//! `debug_mask` and `stop_on_user_error`.

use crate::support::{logs::*, priority::*, *};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

/// The kernel's log, from now on.
struct KernelLog(File);

impl KernelLog {
    fn open() -> Self {
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg");
        let mut file = file.unwrap();
        file.seek(SeekFrom::End(0)).unwrap();
        Self(file)
    }

    /// The driver's new lines that have this number in them.
    fn about(&mut self, pid: i32) -> Vec<String> {
        let (mut lines, mut entry, pid) = (Vec::new(), [0; 4096], pid.to_string());
        while let Ok(length) = self.0.read(&mut entry) {
            let entry = String::from_utf8_lossy(&entry[..length]);
            let Some((_, line)) = entry.trim_end().split_once(": ") else { continue };
            if entry.contains("binder") && line.split(|c: char| !c.is_numeric()).any(|n| n == pid) {
                lines.push(line.to_owned());
            }
        }
        lines
    }
}

fn free_nothing(thread: &Thread) {
    thread.write(&[FreeBuffer(BAD_ADDRESS)]);
}

/// `provoke` gets a new process, which is logged with `bit` alone and not without it. Returns
/// the lines. The driver's lines are rate-limited, so this may take several tries.
fn lines_of(mask: &Parameter, bit: u32, provoke: impl Fn(&Thread)) -> Vec<String> {
    let mut log = KernelLog::open();
    let mut with = |value| {
        mask.set(value);
        let process = process();
        provoke(&process);
        mask.set(0);
        log.about(process.pid())
    };
    loop {
        assert_eq!(with(0), [""; 0], "bit {bit}");
        match with(1 << bit) {
            lines if lines.is_empty() => std::thread::sleep(std::time::Duration::from_millis(200)),
            lines => return lines,
        }
    }
}

tests!(
    fn each_bit_of_the_mask_logs_its_topic() {
        let (mask, _server) = (Parameter::named("debug_mask"), manager());
        assert_eq!(mask.get(), 7);
        let too_large = Message { data_size: Some(2 << 20), ..of_size(256) };
        lines_of(&mask, 0, free_nothing);
        let failed = lines_of(&mask, 1, |client| client.fails(Call(0, &too_large), ENOSPC));
        // The call's first bytes are private, and stay out of the kernel's log.
        let record = || Record::all_in("failures").pop().unwrap().0;
        assert!(!is_ours() || failed == [record().split_once(" head=").unwrap().0], "{failed:?}");
        // Opening, and joining the pool.
        lines_of(&mask, 3, |_| {});
        lines_of(&mask, 8, |_| {});
        lines_of(&mask, 9, |client| client.post(0, &Message::oneway()));
    }

    fn a_flood_of_errors_does_not_flood_the_log() {
        let (mut log, client) = (KernelLog::open(), process());
        client.write(&[FreeBuffer(BAD_ADDRESS); 500]);
        assert!(log.about(client.pid()).len() <= 20);
    }

    fn a_user_error_stops_every_ioctl_until_the_parameter_is_reset() {
        let stop = Parameter::named("stop_on_user_error");
        let (server, client) = pair();
        free_nothing(&client);
        assert_eq!(stop.get(), 0);
        stop.set(1);
        round_trip(&client, 0, &server);
        assert_eq!(stop.get(), 1);

        let culprit = client.start_exchange(&[FreeBuffer(BAD_ADDRESS)], 0);
        assert!(culprit.sleeps());
        let bystander = server.start(|device| device.version());
        assert!(bystander.sleeps());
        assert_eq!(stop.get(), 2);
        assert!(read_log("state").contains(&format!("proc {}\n", client.pid())));
        stop.set(0);
        assert_eq!((culprit.finish().result, bystander.finish()), (Ok(()), Ok(8)));
        round_trip(&client, 0, &server);
    }

    fn a_malformed_call_stops_the_driver_and_a_stopped_process_can_be_killed() {
        let stop = Parameter::named("stop_on_user_error");
        let (_server, client) = pair();
        stop.set(1);
        let message = Message::new().object(Object::Handle(9));
        assert!(client.start_exchange(&[Call(0, &message)], 0).sleeps());
        client.kill();
        assert_eq!(stop.get(), 2);
    }

    fn each_refusal_of_an_ioctl_or_a_mapping_is_logged() {
        let (mask, _server) = (Parameter::named("debug_mask"), manager());
        let says = |words: &str, provoke: fn(Device) -> bool| {
            let lines = lines_of(&mask, 0, |client| assert!(client.run(provoke)));
            assert!(lines.iter().any(|line| line.contains(words)), "{lines:?}");
        };
        differs_from_c("logs these whatever the mask, and in other words");
        says("ioctl", |device| device.raw_ioctl(0x1234, 0).is_err());
        says("manager", |device| device.set_context_manager().is_err());
        says("mapped", |device| device.map(MAPPING_SIZE).is_err());
        says("writ", |device| {
            device
                .map_with(MAPPING_SIZE, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE)
                .is_err()
        });
    }

    fn a_handler_without_rlimit_nice_is_logged_once_for_its_process() {
        differs_from_c("logs it for every call");
        let (mut log, server, client) = (KernelLog::open(), unprivileged_server(0, 0), process());
        Priority::Normal(-10).give_to(client.tid());
        let mut lines_after_a_call = || {
            round_trip(&client, 0, &server);
            log.about(server.pid()).into_iter().filter(|line| line.contains("RLIMIT_NICE")).count()
        };
        // The line is put off while the log's rate limit is reached.
        wait_until(|| lines_after_a_call() == 1);
        assert_eq!((0..20).map(|_| lines_after_a_call()).sum::<usize>(), 0);
    }
);
