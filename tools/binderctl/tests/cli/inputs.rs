// SPDX-License-Identifier: GPL-2.0

//! What `--logs` takes, and `binderctl snapshot`.

use std::fs;

use crate::support::*;

#[test]
fn line_ends_encodings_and_unknown_keys_change_nothing() {
    let utf16 = |text: String| {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    let changes: [fn(String) -> Vec<u8>; 6] = [
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', " \r\r\n\n").into(),
        |text| text.trim_end().into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace(" context=", " new=1 newer= context=").into(),
        utf16,
    ];
    for (name, command) in ["ours", "c"].into_iter().flat_map(|name| COMMANDS.map(|it| (name, it)))
    {
        let expected = sample(name).json(command);
        changes
            .iter()
            .for_each(|change| assert_eq!(Folder::of(name, change).json(command), expected));
    }
}

#[test]
fn a_file_may_be_cut_off_anywhere() {
    for (name, command) in ["ours", "c"].into_iter().flat_map(|name| COMMANDS.map(|it| (name, it)))
    {
        for percent in (20..100).step_by(7) {
            Folder::of(name, |text| text[..text.len() * percent / 100].into()).json(command);
        }
    }
    let logs = Folder::of("ours", |text| text.replace(" starved=0 deadlock=0\n", " sta\n").into());
    assert_has(&logs.complaints("waits"), "Skipped 1 line of `waits`: cut off");
    assert_has(&logs.text("waits"), "DEADLOCK");
}

#[test]
fn what_cannot_be_read_is_named() {
    let logs = Folder::new(&[("failures", "<html>Not found</html>")]);
    fs::create_dir(logs.0.join("waits")).unwrap();
    assert_has(&logs.complaints("waits"), "/waits: Is a directory");
    assert_has(&logs.complaints("failures"), "/failures is not a binder log");
    assert_has(&logs.complaints("top"), "has no `processes` or `stats`");
    assert!(COMMANDS.iter().all(|command| logs.run(command).status.code() == Some(1)));
}

#[test]
fn a_bug_report_is_read_with_the_names_from_its_ps() {
    let logs = sample("phone");
    let waits = logs.text("waits --logs bugreport.txt");
    assert_has(&waits, "org.maps (5200, uid 1010077) has waited 12.0 s for system_server (900, uid 1000) thread 931, code 12");
    assert_has(&waits, "thread 931 (Binder:900 x) is in uninterruptible sleep in io_schedule");
    assert_has(
        &waits,
        "The cause is in thread 931: look at its stack, as with `debuggerd -b 900`.",
    );
    assert_has(&waits, "org.mail (5300, uid 10031) is frozen, and holds up 2 oneway calls");
    let failures = logs.text("failures --logs bugreport.txt");
    assert_has(&failures, "[id 610] A oneway call from system_server (900, uid 1000) to org.mail (5300, uid 10031) failed");
    assert_eq!(failures.lines().count(), 1);
    assert_has(&logs.complaints("top --logs bugreport.txt"), "has no `processes` or `stats`");
    assert_has(
        &logs.complaints("waits --logs bugreport.txt"),
        "could not copy `stats`: Error dumping",
    );
}

#[test]
fn a_bug_report_may_be_compressed_or_piped() {
    let logs = sample("phone");
    // The zip's other files are not the report, even if they look like logs.
    logs.shell("printf bugreport.txt >main_entry.txt; echo 'binder transactions:' >a.txt; zip -q report.zip a.txt bugreport.txt main_entry.txt");
    for command in ["waits", "failures"] {
        let expected = logs.text(&format!("{command} --logs bugreport.txt"));
        assert_eq!(logs.text(&format!("{command} --logs report.zip")), expected);
        for source in [
            "cat report.zip",
            "cat bugreport.txt",
            "gzip <bugreport.txt",
            "iconv -t utf-16 bugreport.txt",
            r"tr '\n' '\r' <bugreport.txt",
        ] {
            assert_eq!(
                logs.shell(&format!("{source} | binderctl {command} --logs -")),
                expected,
                "{source}"
            );
        }
        assert_eq!(logs.shell(&format!("binderctl {command} --logs - <report.zip")), expected);
    }
    logs.shell("head -c 300 report.zip >cut.zip");
    assert_has(&logs.complaints("waits --logs cut.zip"), "cannot read cut.zip");
}

#[test]
fn android_7s_ps_is_read() {
    let logs = sample("phone");
    let report = fs::read_to_string(logs.0.join("bugreport.txt")).unwrap();
    let old = "------ PROCESSES AND THREADS (ps -Z -t -p -P) ------\n\
        LABEL USER PID PPID VSIZE RSS PRIO NICE RTPRI SCHED PCY WCHAN PC NAME\n\
        u:r:system_server:s0 system 900 500 1 1 18 -2 0 0 fg SyS_epoll_ 00f0 S system_server\n\
        u:r:system_server:s0 system 931 900 1 1 20 0 0 0 fg pipe_wait 00f0 S Binder_3\n";
    fs::write(
        logs.0.join("old"),
        format!("{old}{}", &report[report.find("------ 0.1").unwrap()..]),
    )
    .unwrap();
    assert_has(
        &logs.text("waits --logs old"),
        "In system_server (900, uid 1000), thread 931 (Binder_3) is sleeping in pipe_wait.",
    );
}

#[test]
fn a_bug_report_of_300_megabytes_is_read_in_100() {
    let logs = sample("phone");
    let text = logs.shell(
        "noise() { head -c 100M < <(yes '01-01 10:00:00.000  900  931 I Tag: kind=call proc 1'); }
        { echo '------ SYSTEM LOG (logcat) ------'; noise; head -c 100M /dev/zero; echo; cat bugreport.txt; noise; } |
        (ulimit -v 100000; binderctl waits --logs -)",
    );
    assert_eq!(text, logs.text("waits --logs bugreport.txt"));
}

#[test]
fn one_file_is_known_by_its_content() {
    let files = [
        ("c", "transactions", "waits"),
        ("c", "state", "waits"),
        ("c", "stats", "top"),
        ("c", "failed_transaction_log", "failures"),
        ("ours", "waits", "waits"),
        ("ours", "failures", "failures"),
        ("ours", "processes", "top"),
        ("farm", "slow_calls", "slow"),
    ];
    for (name, file, command) in files {
        let text = fs::read(format!("tests/samples/{name}/{file}")).unwrap();
        let logs = Folder::new(&[(file, &text)]);
        assert_eq!(
            logs.shell(&format!("binderctl {command} --logs - <{file}")),
            logs.text(command),
            "{file}"
        );
    }
    let logs = sample("c");
    logs.shell("cat stats failed_transaction_log state transactions >all; mkdir d; cp s* f* t* d; zip -qr d.zip d");
    for (command, file) in
        COMMANDS.into_iter().flat_map(|command| ["all", "d.zip"].map(|file| (command, file)))
    {
        assert_eq!(logs.text(&format!("{command} --logs {file}")), logs.text(command));
    }
}

#[test]
fn a_log_of_sends_is_not_taken_for_one_of_failures() {
    let old = "9: call  from 70:70 to 60:0 node 8 handle 1 size 4:0\n";
    let sent = "9: call  from 70:70 to 60:0 context binder node 8 handle 1 size 4:0 ret 0/0 l=0\n";
    let logs = Folder::new(&[("sent", sent), ("transaction_log.txt", old), ("unnamed", old)]);
    for file in ["sent", "transaction_log.txt"] {
        assert_has(&logs.complaints(&format!("failures --logs {file}")), "has no `failures` or");
    }
    assert_has(
        &logs.complaints("failures --logs unnamed"),
        "These lines do not say whether they failed.",
    );
}

#[test]
fn a_file_without_logs_is_refused() {
    let denied =
        "------ BINDER STATE (/d/binder/state) ------\n*** /d/binder/state: Permission denied\n";
    let logs = Folder::new(&[
        ("empty", ""),
        ("page", "<html>\nbinder\n"),
        ("denied", denied),
        ("failures", ""),
    ]);
    for file in ["empty", "page", "denied"] {
        let output = logs.run(&format!("waits --logs {file}"));
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert_has(&String::from_utf8(output.stderr).unwrap(), "is not a binder log");
    }
    assert_has(&logs.complaints("waits --logs denied"), "Permission denied");
    assert_eq!(logs.text("failures --logs failures"), "No call has failed.\n");
}

#[test]
fn a_snapshot_gives_the_answers_of_what_it_was_made_from() {
    let all = ["waits", "failures", "top", "graph", "slow", "metrics", "show 400"];
    for (name, source, commands) in
        [("farm", ".", &all[..]), ("c", ".", &all[..4]), ("phone", "bugreport.txt", &all[..2])]
    {
        let logs = sample(name);
        logs.shell(&format!("binderctl snapshot --logs {source} >saved"));
        for command in commands {
            assert_eq!(
                logs.text(&format!("{command} --logs saved")),
                logs.text(&format!("{command} --logs {source}"))
            );
        }
    }
}

#[test]
fn a_snapshot_has_no_private_bytes_and_shows_when_it_is_cut_off() {
    let logs = sample("farm");
    let saved = logs.text("snapshot");
    assert_has(&saved, "interface=android.os.IPowerManager");
    assert_lacks(&saved, "head=");
    let cut = &saved[..saved.find("time=").unwrap()];
    fs::write(logs.0.join("cut"), cut).unwrap();
    assert_lacks(&logs.text("failures --logs cut"), "No call has failed.");
}
