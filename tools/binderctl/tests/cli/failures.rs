// SPDX-License-Identifier: GPL-2.0

//! `binderctl failures`.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::Stdio,
};

use serde_json::Value;

use crate::support::*;

#[test]
fn each_failure_blames_the_right_process() {
    let text = sample("ours").text("failures");
    let reasons = [
        "app (400) to system server (200), code 2, failed: 1,056,768 bytes can never fit in the receiver's 1,040,384 bytes. Send",
        "534,232 bytes can never fit in the receiver's 520,192 bytes for oneway calls",
        "A reply from vold (300) to system server (200), code 9, failed: 1,800,000 bytes can never",
        "because the receiver is frozen. Thaw",
        "because the receiver has read 10 buffers and left 1,024,000 bytes unfreed",
        "failed 64 times: it needs 16,000 bytes of oneway space and finds 8,192 bytes, because flooder (197) has taken 512,000 bytes in 32 buffers",
        "from app (400), code 1, failed: the device binder has no context manager. Start servicemanager",
        "a file descriptor that is not open (object 2)",
        "limit of 262144 on handles",
        "the driver says from-the-future (who-knows)",
    ];
    assert_eq!(text.lines().count(), reasons.len());
    text.lines().zip(reasons).for_each(|(line, reason)| assert_has(line, reason));
}

#[test]
fn following_shows_what_is_new_and_ends_with_its_pipe() {
    let logs = sample("ours");
    let mut child =
        logs.command("failures --follow --json").stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut objects = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(objects.nth(9).unwrap()["cause"], "from-the-future");
    let old = fs::read_to_string(logs.0.join("failures")).unwrap();
    fs::write(logs.0.join("new"), old.replace("count=64", "count=65")).unwrap();
    fs::rename(logs.0.join("new"), logs.0.join("failures")).unwrap();
    assert_eq!(objects.next().unwrap()["count"], 65);
    drop(objects);
    assert!(child.wait().unwrap().success());
}

fn explain(fields: &str) -> String {
    Folder::new(&[("failures", failure(fields))]).text("failures")
}

fn explain_classic(line: &str) -> String {
    Folder::new(&[("failed_transaction_log", line)]).text("failures")
}

#[test]
fn open_calls_that_fill_the_mapping_are_their_senders_doing() {
    let full = "cause=mapping-full detail=no-gap-large-enough needed=300000 mapping=1040384 \
                largest_gap=140384 oneway_free=520192 holder1_pid=40 holder1_name=app \
                holder1_bytes=900000 holder1_buffers=3 unfreed_bytes=900000 unfreed_buffers=3";
    let open = explain(&format!("{full} handling_bytes=900000 handling_buffers=3"));
    assert_has(&open, "because app (40) has taken 900,000 bytes in 3 buffers, for calls that are still being handled");
    assert_lacks(&open, "unfreed");
    let kept = explain(&format!("{full} handling_bytes=0 handling_buffers=0"));
    assert_has(&kept, "left 900,000 bytes unfreed. Look in the receiver");
    assert_has(
        &explain(full),
        "still open, app (40) sends too much at once. If not, look in the receiver",
    );
}

#[test]
fn the_newer_records_are_put_in_words() {
    let cases = [
        ("kind=oneway cause=frozen detail=receiver-is-frozen count=70 several_nodes=1", "failed 70 times, for several nodes: the receiver is frozen"),
        ("kind=oneway cause=dead detail=died-unread unread=3", "server (20) ended with 3 oneway calls unread. The oldest was from app (40), code 2."),
        (
            "kind=freeze cause=busy detail=outgoing-call peer_pid=30 peer_tid=0 peer_name=hal age_ms=4000 count=5",
            "app (40) failed 5 times to freeze server (20): it waits for a call to hal (30), code 2, sent 4.0 s before.",
        ),
        ("cause=timed-out detail=queued", "before a thread had read it. It was withdrawn, so it is safe to send again."),
        ("cause=timed-out detail=handling", "while it was being handled. The work may still be done"),
    ];
    cases.iter().for_each(|(fields, words)| assert_has(&explain(fields), words));
}

#[test]
fn a_missing_mapping_is_not_always_a_missing_mmap() {
    let exited = explain("cause=dead detail=no-mapping to_state=exited");
    assert_has(
        &exited,
        "the receiver has exited. Another process, such as a child that it forked, keeps its fd",
    );
    assert_lacks(&exited, "mmap");
    assert_has(
        &explain("cause=dead detail=no-mapping"),
        "has exited while a child keeps its fd open, or it has not called mmap",
    );
}

#[test]
fn each_device_has_its_own_manager() {
    let managers = [
        ("vndbinder", "vndservicemanager"),
        ("anbox-hwbinder", "hwservicemanager"),
        ("binder", "servicemanager"),
    ];
    for (device, manager) in managers {
        let words = format!("the device {device} has no context manager. Start {manager} on it.");
        assert_has(
            &explain(&format!("context={device} cause=dead detail=no-context-manager")),
            &words,
        );
        let line = format!(
            "1: call  from 9:9 to 0:0 context {device} node 0 handle 0 size 0:0 ret 29189/-22 l=1"
        );
        assert_has(&explain_classic(&line), &words);
    }
}

#[test]
fn a_reply_to_a_dead_caller_says_that_the_caller_is_gone() {
    let classic =
        "5: reply from 20:21 to 0:0 context binder node 0 handle -1 size 4:0 ret 29189/0 l=2900";
    for text in [explain("kind=reply cause=dead detail=died-meanwhile"), explain_classic(classic)] {
        assert_has(&text, "failed: the caller is gone.");
        assert_lacks(&text, "servicemanager");
    }
}

#[test]
fn the_size_tells_whom_to_blame_for_a_full_space_in_the_classic_log() {
    let full = |kind, size| {
        explain_classic(&format!("5: {kind} from 20:21 to 40:0 context binder node 9 handle 2 size {size}:0 ret 29201/-28 l=3"))
    };
    assert_has(&full("async", 4000), "The receiver is not reading its oneway calls");
    assert_has(
        &full("async", 300_000),
        "Either that is too much for one transaction, or others have filled",
    );
    assert_has(&full("async", 600_000), "Send it in pieces");
    assert_has(&full("call ", 600_000), "Either that is too much");
}
