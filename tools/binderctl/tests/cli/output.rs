// SPDX-License-Identifier: GPL-2.0

//! Tables, graphs, terminals and pipes.

use std::{
    fs,
    io::Write,
    process::{Command, Stdio},
};

use serde_json::{json, Value};

use crate::support::*;

#[test]
fn top_shows_a_copy_with_totals() {
    let expected = "\
PID NAME          DEVICE   IN OUT BUSY IDLE MAX BUFFER ONEWAY NODES HANDLES STATE
200 system server binder 9000 400    1    0   1     1%     0%     -       - busy
600 cached        binder   12   3    0    2  16    50%    99%     -       - frozen
700 leaky         binder   10   0    0    1   1    99%     0%     -       -
";
    assert_eq!(sample("ours").text("top"), expected);
}

#[test]
fn the_graph_has_holders_and_waits() {
    let graph = sample("ours").text("graph");
    assert_has(&graph, r#"p400 -> p200 [label="2 objects"];"#);
    assert_has(&graph, r#"p400 -> dead [label="1 object"];"#);
    assert_has(&graph, r#"p124 -> p125 [label="1 call, 3.8 s\ndeadlock", color=red3"#);
    assert_has(&graph, r#"p600 [label="cached\n600, frozen""#);
}

#[test]
fn a_name_stays_text() {
    let name = r"\x1b[2J\x22]\x5cN&lt;\x0a\xc2\x9b\xe2\x80\xae\xff\xc3\xa9";
    let logs =
        Folder::of("ours", |text| text.replace("name=cached", &format!("name={name}")).into());
    let shown = r#"\x1b[2J"]\N&lt;\x0a\u{9b}\u{202e}\xffé"#;
    for command in ["waits", "failures", "top"] {
        assert_has(&logs.text(command), shown);
        assert!(logs.text(&format!("{command} --json")).is_ascii());
    }
    assert_eq!(logs.json("top")["processes"][1]["name"], "\x1b[2J\"]\\N&lt;\n\u{9b}\u{202e}\\xffé");

    let mut dot = Command::new("dot");
    let mut dot = dot.arg("-Tjson").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    dot.stdin.take().unwrap().write_all(logs.text("graph").as_bytes()).unwrap();
    let drawn: Value = serde_json::from_slice(&dot.wait_with_output().unwrap().stdout).unwrap();
    let node = drawn["objects"].as_array().unwrap().iter().find(|node| node["name"] == "p600");
    let strokes = node.unwrap()["_ldraw_"].as_array().unwrap();
    assert!(strokes.iter().any(|stroke| stroke["text"] == shown), "{strokes:?}");
}

#[test]
fn only_a_terminal_gets_colour_and_all_fits_it() {
    let logs = Folder::of("ours", |text| {
        text.replace("=cached", &format!("={}", r"\x01".repeat(15))).into()
    });
    for command in ["waits", "failures", "top"] {
        assert!(!logs.text(command).contains('\x1b'));
        assert!(on_a_terminal(logs.command(command)).contains('\x1b'));
        let mut plain = logs.command(command);
        plain.env("NO_COLOR", "1").env("LANG", "C");
        for line in on_a_terminal(plain).lines() {
            assert!(line.len() <= 80 && line.is_ascii() && !line.contains('\x1b'), "{line}");
        }
    }
}

#[test]
fn a_closed_pipe_is_no_error_and_a_full_disk_is() {
    let logs = sample("ours");
    for command in COMMANDS {
        let mut reader = Command::new("true").stdin(Stdio::piped()).spawn().unwrap();
        let closed = reader.stdin.take().unwrap();
        reader.wait().unwrap();
        let output = logs.command(command).stdout(closed).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        let full = fs::File::create("/dev/full").unwrap();
        assert_eq!(logs.command(command).stdout(full).output().unwrap().status.code(), Some(1));
    }
}

#[test]
fn show_has_a_processs_threads_and_its_largest_holdings_first() {
    let logs = sample("farm");
    let expected = "\
org.maps (400, uid 10077), cgroup /farm/one/apps, mount 41

TID NAME     DEVICE S WCHAN              BINDER
400 org.maps binder S binder_thread_read waiting 9.0 s for system_server (200, uid 1000), code 3 (android.app.IActivityManager, service activity)

It holds 4 handles to others' nodes
HANDLES OWNER                         DEVICE SERVICES
      3 system_server (200, uid 1000) binder activity power
      1 dead processes                binder

Others hold 1 handle to its nodes
HANDLES HOLDER                        DEVICE SERVICES
      1 system_server (200, uid 1000) binder
";
    assert_eq!(logs.text("show 400"), expected);
    assert_eq!(logs.json("show 200")["threads"][0]["role"], "handling");
    assert_has(&logs.complaints("show 5"), "process 5 has no binder device open");
    let app = &logs.json("top --mount 41")["processes"][1];
    assert_eq!([&app["nodes"], &app["handles"]], [&json!(1), &json!(4)]);
}

#[test]
fn slow_says_where_the_time_went() {
    let logs = sample("farm");
    let expected = "\
[70.250] [mount 41, cgroup /farm/one] A call of 96 bytes from org.maps (400, uid 10077) to system_server \
(200, uid 1000) thread 204 (binder:200_1), code 2 (android.os.IPowerManager, service power), took 812 ms: 1.5 ms \
in the queue and 811 ms in the handler. It is the slowest of 3 slow calls, from 60.000 to 75.000.
";
    assert_eq!(logs.text("slow --pid 400"), expected);
    assert_eq!(logs.json("slow")["slow_calls"][1]["kind"], "oneway");
    assert_eq!(logs.text("slow --pid 5"), "No slow call matches.\n");
    assert_has(&sample("c").complaints("slow"), "has no `slow_calls`");
    assert_has(&logs.complaints("calls"), "cannot use a copy");
}
