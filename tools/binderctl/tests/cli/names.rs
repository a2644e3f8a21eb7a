// SPDX-License-Identifier: GPL-2.0

//! The names of processes, interfaces and methods.

use serde_json::{json, Value};

use crate::support::*;

fn string16(text: &str) -> Vec<u8> {
    let units = text.encode_utf16().chain([0]).flat_map(u16::to_le_bytes);
    (text.len() as u32).to_le_bytes().into_iter().chain(units).collect()
}

/// Returns the start of an AIDL call since Android 11.
fn token(interface: &str) -> Vec<u8> {
    [&b"\0\0\0\x80\xff\xff\xff\xffTSYS"[..], &string16(interface)].concat()
}

fn failure_with(head: &[u8], code: u32) -> String {
    let head = String::from_iter(head.iter().map(|byte| format!("{byte:02x}")));
    failure(&format!("cause=frozen detail=receiver-is-frozen code={code} head={head}"))
}

fn interface(head: &[u8]) -> Value {
    Folder::new(&[("failures", failure_with(head, 1))]).json("failures")["failures"][0]["interface"]
        .clone()
}

#[test]
fn the_interface_is_found_in_each_versions_header() {
    let name = "android.app.IActivityManager";
    let headers: [&[u8]; 4] = [
        b"\0\0\x40\0",
        b"\0\0\0\x80\xff\xff\xff\xff",
        b"\0\0\0\x80\x05\0\0\0",
        b"\0\0\0\x80\xff\xff\xff\xffRDNV",
    ];
    for header in headers {
        assert_eq!(interface(&[header, &string16(name), b"\0\0secret"].concat()), name);
    }
    assert_eq!(
        interface(b"android.hardware.light@2.0::ILight\0\0secret"),
        "android.hardware.light@2.0::ILight"
    );
    assert_eq!(interface(&token(name)[..16 + 22]), "android.app...");
}

#[test]
fn data_that_is_no_interface_is_never_printed() {
    let password = [&b"\0\0\0\0"[..], &string16("hunter2")].concat();
    let heads = [
        password,
        b"user@example.org\0".into(),
        token("a\x1b[2J.b"),
        token("two words"),
        token(""),
        vec![0xff; 64],
        vec![],
    ];
    for head in heads {
        assert_eq!(interface(&head), Value::Null, "{head:?}");
    }
}

#[test]
fn reserved_codes_have_names() {
    let codes = [
        (1598311760, "DUMP"),
        (1598246212, "SHELL_COMMAND"),
        (1599098439, "PING"),
        (1598968902, "INTERFACE"),
        (256067662, "HIDL_DESCRIPTOR_CHAIN"),
    ];
    for (code, name) in codes {
        let logs = Folder::new(&[("failures", failure_with(b"", code))]);
        assert_has(&logs.text("failures"), &format!("to server (20), {name}, failed"));
        assert_eq!(logs.json("failures")["failures"][0]["code"], code);
    }
}

const AIDL: &str = r#"
/* interface IComment { void no(); } */
package org.lab; // void neither();
import org.lab.Thing;

@JavaPassthrough(annotation="@a.b(c = {1, 2}); \" }")
interface IOuter {
    const int MASK = (1 << 2) | (1 << 3);
    const int[] LIST = {1, 2};
    const String TEXT = "void nor();";
    /** @deprecated {@link #second} */
    @UnsupportedAppUsage(maxTargetSdk = 30) @nullable List<Map<String, Thing>> first(in int[] a);
    parcelable Nested { int[] field = {3}; int size = (4); }
    @Backing(type="int") enum Kind { A = 1, B = (2), }
    oneway interface IInner { void inner(); }
    oneway void second(@utf8InCpp String name);
}
@Descriptor(value="org.old.IName") interface IRenamed { void b() = 9; void a() = 0; }
"#;

#[test]
fn aidl_files_name_the_methods() {
    let calls = [
        ("org.lab.IOuter", 1),
        ("org.lab.IOuter", 2),
        ("org.lab.IOuter", 3),
        ("org.lab.IOuter.IInner", 1),
        ("org.old.IName", 10),
        ("org.old.IName", 1),
    ];
    let failures =
        String::from_iter(calls.map(|(interface, code)| failure_with(&token(interface), code)));
    let logs = Folder::new(&[("failures", failures.as_str()), ("IOuter.aidl", AIDL)]);
    let methods = || {
        let failures = logs.json("failures --aidl .")["failures"].clone();
        Value::from_iter(
            failures.as_array().unwrap().iter().map(|failure| failure["method"].clone()),
        )
    };
    assert_eq!(methods(), json!(["first", "second", null, "inner", "b", "a"]));
    assert_has(&logs.text("failures --aidl ."), "code 2 (org.lab.IOuter.second), failed");

    logs.shell("mkdir empty old; sed s/second/renamed/ IOuter.aidl >old/IOuter.aidl");
    assert_eq!(methods()[1], "second|renamed");
    assert_has(&logs.complaints("failures --aidl empty"), "empty has no .aidl file");
    assert_has(&logs.complaints("failures --aidl missing"), "cannot read missing");
}

#[test]
fn a_pid_that_has_been_used_again_does_not_lend_its_name() {
    let name = |started| {
        let tasks = format!("kind=process pid=20 name=gpuservice uid=1072 started={started}");
        Folder::new(&[("failures", failure_with(b"", 1)), ("tasks", tasks)]).text("failures")
    };
    assert_has(&name("9.4"), "to gpuservice (20, uid 1072),");
    assert_has(&name("9.6"), "to server (20),");
}

#[test]
fn every_kind_of_name_stays_text() {
    let evil = r"\x1b[2J\x22\x5c\x0a}\xe2\x80\xae";
    let logs = Folder::of("farm", |text| {
        let keys = ["name=", "service=", "interface=", "wchan=", "cgroup=/", "context="];
        keys.iter().fold(text, |text, key| text.replace(key, &format!("{key}{evil}"))).into()
    });
    for command in ["waits", "failures", "slow", "top", "show 400", "graph", "metrics", "snapshot"]
    {
        let text = logs.text(command);
        assert!(text.contains("x1b[2J") && !text.contains(['\x1b', '\u{202e}']), "{text}");
    }
    logs.shell(
        "binderctl metrics --logs . | promtool check metrics; binderctl graph --logs . | dot -Tsvg",
    );
}
