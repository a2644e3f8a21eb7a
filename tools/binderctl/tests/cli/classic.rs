// SPDX-License-Identifier: GPL-2.0

//! The five files that every driver has, which are all that a bug report has.

use serde_json::{json, Value};

use crate::support::*;

#[test]
fn the_c_drivers_files_are_read_and_what_they_lack_is_said() {
    let logs = sample("c");
    for command in COMMANDS {
        assert_has(&logs.complaints(command), "only rust_binder has");
        assert!(logs.json(command)["notes"][0].is_string());
    }
    let waits = logs.json("waits");
    let calls = &waits["trees"][0]["calls"];
    assert_eq!([0, 1].map(|call| &calls[call]["state"]), ["handling", "queued"]);
    assert_eq!((&calls[0]["code"], &waits["oneway"][0]["waiting"]), (&json!(6), &json!(2)));
    assert_has(&logs.text("failures"), "has no room for 1,056,768 bytes");
    let processes = logs.json("top")["processes"].as_array().unwrap().clone();
    let service = processes.iter().find(|it| it["pid"] == calls[0]["to"]["pid"]).unwrap();
    assert_eq!([&service["max_threads"], &service["mapping"]], [16, 1_040_384]);
    assert_has(
        &logs.text("graph"),
        &format!("p{} -> p{} [label=\"1 object", calls[0]["from"]["pid"], service["pid"]),
    );
}

/// Returns the part of a thread that has this `l` and these transactions, the newest first. Each is
/// its line's first word, its id, its sender and its receiver.
fn thread(tid: u32, looper: &str, stack: &[(&str, u32, &str, &str)]) -> String {
    let line = |(role, id, from, to): &(&str, u32, &str, &str)| {
        format!("    {role} transaction {id}: 0000000000000000 from {from} to {to} code 2 flags 10 pri 0 a0 r0 elapsed 5000ms\n")
    };
    format!(
        "  thread {tid}: l {looper} need_return 0 tr 0\n{}",
        String::from_iter(stack.iter().map(line))
    )
}

fn transactions(opens: &[(u32, &str, String)]) -> String {
    let open = |(pid, context, lines): &(u32, &str, String)| {
        format!("proc {pid}\ncontext {context}\n{lines}")
    };
    format!("binder transactions:\n{}", String::from_iter(opens.iter().map(open)))
}

fn trees(text: &str) -> Value {
    Folder::new(&[("transactions", text)]).json("waits")["trees"].clone()
}

fn ids(tree: &Value) -> Vec<u64> {
    tree["calls"].as_array().unwrap().iter().map(|call| call["id"].as_u64().unwrap()).collect()
}

#[test]
fn a_chain_is_followed_through_the_stacks_and_not_by_its_ids() {
    let (first, second) = ((900, "10:10", "20:21"), (300, "20:21", "30:31"));
    let line = |role, (id, from, to)| (role, id, from, to);
    let trees = trees(&transactions(&[
        (30, "binder", thread(31, "01", &[line("incoming", second)])),
        (20, "binder", thread(21, "11", &[line("outgoing", second), line("incoming", first)])),
        (10, "binder", thread(10, "10", &[line("outgoing", first)])),
    ]));
    assert_eq!(
        (ids(&trees[0]), &trees[0]["threads"], &trees[1]),
        (vec![300, 900], &json!([31]), &Value::Null)
    );
}

#[test]
fn a_chain_goes_on_from_one_device_to_another() {
    let trees = trees(&transactions(&[
        (30, "hwbinder", thread(31, "02", &[("incoming", 3, "20:21", "30:31")])),
        (20, "hwbinder", thread(21, "10", &[("outgoing", 3, "20:21", "30:31")])),
        (20, "binder", thread(21, "01", &[("incoming", 9, "10:10", "20:21")])),
        (10, "binder", thread(10, "10", &[("outgoing", 9, "10:10", "20:21")])),
    ]));
    assert_eq!((ids(&trees[0]), &trees[1]), (vec![3, 9], &Value::Null));
}

#[test]
fn a_deadlock_is_found_whatever_the_order_of_its_ids() {
    // Each of two services has one looper, whose handler calls the other service.
    let text = |more: &str| {
        transactions(&[
            (
                20,
                "binder",
                thread(
                    21,
                    "12",
                    &[("outgoing", 5, "20:21", "30:0"), ("incoming", 800, "10:10", "20:21")],
                ) + more,
            ),
            (
                30,
                "binder",
                thread(
                    31,
                    "12",
                    &[("outgoing", 6, "30:31", "20:0"), ("incoming", 900, "11:11", "30:31")],
                ),
            ),
            (10, "binder", thread(10, "10", &[("outgoing", 800, "10:10", "20:21")])),
            (11, "binder", thread(11, "10", &[("outgoing", 900, "11:11", "30:31")])),
        ])
    };
    let found = trees(&text(""));
    assert_eq!(
        (&found[0]["cause"], ids(&found[0]).len(), &found[1]),
        (&json!("deadlock"), 4, &Value::Null)
    );
    assert_has(
        found[0]["summary"].as_str().unwrap(),
        "process 20 and process 30 wait for each other",
    );
    // Another looper may be in a oneway handler, and come back.
    assert_eq!(trees(&text("  buffer 77: 0 size 8:0:0 delivered\n"))[0]["cause"], "cycle");
    let other = thread(22, "01", &[("incoming", 70, "0:0", "20:22")]);
    assert_eq!(trees(&text(&other))[0]["threads"], json!([22]));
}

#[test]
fn upstreams_rust_format_is_read() {
    let transactions = "binder transactions:\nproc 70\ncontext binder\n  thread 70: l 10 need_return false\n    \
        outgoing transaction 51: from 70:70 to 60 code 4 flags 12 elapsed 3100ms node 8 size 16:0\n\n\
        proc 60\ncontext binder\n  thread 61: l 01 need_return false\n    \
        incoming transaction 51: from 70:70 to 60 code 4 flags 12 elapsed 3100ms node 8 size 16:0\n  \
        node 9: u0000000000001000 c0000000000002000 hs true hw true cs 1 cw 1 proc 70\n    \
        pending async transaction 55: from 70:71 to 60 code 5 flags 11 elapsed 2000ms node 9 size 8:0\n  \
        buffer 0: 0 size 16 pid 70 oneway false allocated\n";
    let stats = "binder stats:\nproc 60\ncontext binder\n  threads: 1\n  requested threads: 0+1/15\n  \
        free oneway space: 520000\n  buffers: 2\n  nodes: 2\n  refs: 1 s 1 w 1\n  BR_TRANSACTION: 7\n";
    let logs = Folder::new(&[("transactions", transactions), ("stats", stats)]);
    let text = logs.text("waits");
    assert_has(&text, "process 70 has waited 3.1 s for process 60 thread 61, code 4");
    assert_has(&text, "process 60 holds up 1 oneway call\n");
    assert_eq!(logs.json("waits")["complete"], true);
    assert_eq!(logs.json("top")["processes"][0]["calls_in"], 7);
}

#[test]
fn android_7s_files_are_read() {
    let logs = Folder::new(&[
        ("failed_transaction_log", "11: async from 70:70 to 60:0 node 8 handle 1 size 100:0\n12: reply from 60:61 to 70:70 node 0 handle -1 size 0:0\n"),
        ("stats", "binder stats:\nproc 60\n  threads: 2\n  requested threads: 0+1/15\n  ready threads 1\n  free async space 520192\n  nodes: 4\n  refs: 6 s 6 w 6\n  BC_TRANSACTION: 3\n"),
        ("transactions", "binder transactions:\nproc 70\n  thread 70: l 10\n    outgoing transaction 13: c0de0000 from 70:70 to 60:61 code 1 flags 10 pri 0 r1 node 8 size 4:0 data e1000000\n"),
    ]);
    assert_eq!(logs.text("failures").matches("this kernel's log does not say why").count(), 2);
    assert_has(
        &logs.text("top"),
        " 60 -    -       0   3    -    1   -      -      -     4       6\n",
    );
    assert_has(&logs.text("waits"), "process 70 waits for process 60 thread 61, code 1");
}

const SERVER: &str = "binder proc state:\nproc 60\ncontext binder\n  thread 61: l 01 need_return 0 tr 0\n    \
    incoming transaction 1: 0000000000000000 from 81:81 to 60:61 code 5f434d44 flags 10 pri 0:120 r1 elapsed 90000ms node 8 size 9:0 offset 0\n  \
    thread 62: l 02 need_return 0 tr 0\n    \
    incoming transaction 2: 0000000000000000 from 82:82 to 60:62 code 5f444d50 flags 10 pri 0:120 r1 elapsed 70000ms node 8 size 9:0 offset 10\n  \
    pending transaction 3: 0000000000000000 from 70:70 to 60:0 code 1a flags 12 pri 0:120 r1 elapsed 40000ms node 9 size 8:0 offset 20\n";

#[test]
fn the_servers_side_alone_shows_its_calls() {
    let logs = Folder::new(&[("60", SERVER)]);
    let text = logs.shell("mkdir proc; cp 60 proc; binderctl waits --logs .");
    assert_has(&text, "process 81 has waited 1 min 30 s for process 60 thread 61, SHELL_COMMAND\n");
    assert_has(&text, "process 60 thread 62, DUMP\n");
    assert_has(&text, "process 70 has waited 40.0 s for a free thread of process 60, code 26\n");
    assert_has(&text, "`debuggerd -b 60`");
    assert_eq!(logs.text("waits --logs 60"), text);
}

#[test]
fn a_call_whose_caller_has_gone_is_the_cause() {
    let whole = SERVER.replace("proc state", "transactions").replace("81:81", "0:0");
    let text = Folder::new(&[("transactions", whole)]).text("waits");
    assert_has(
        &text,
        "thread 61 has been stuck for 1 min 30 s in a call, SHELL_COMMAND, whose caller has gone\n",
    );
    assert_has(&text, "whose caller process 82 has gone, or is missing from the file\n");
    assert_has(&text, "Start with thread 61");
}

#[test]
fn a_reply_in_a_todo_list_is_no_call() {
    for marks in ["pri 0 a0 r1", "pri 0:120 r0"] {
        let reply = format!("    pending transaction 9: 0 from 60:61 to 70:70 code 0 flags 0 {marks} elapsed 9000ms size 4:0 offset 0\n");
        let text = transactions(&[(70, "binder", thread(70, "10", &[]) + &reply)]);
        assert_eq!(Folder::new(&[("transactions", text)]).text("waits"), "Nobody is waiting.\n");
    }
}

#[test]
fn lines_that_are_not_understood_never_mean_that_all_is_well() {
    let cases = [
        ("waits", "transactions", "binder transactions:\nproc 60\n  txn 51 blocked for 9 s\n"),
        (
            "waits",
            "transactions",
            "binder transactions:\nproc 60\n    outgoing transaction 51: 0 from 70:70 to 6",
        ),
        ("waits", "waits", "kind=future id=1\n"),
        ("failures", "failures", "time=1.0 id=1 kind=call cont"),
        ("failures", "failed_transaction_log", "51 failed somehow\n"),
    ];
    for (command, name, text) in cases {
        let logs = Folder::new(&[(name, text)]);
        assert_has(
            &logs.text(command),
            "was found, but the logs are incomplete or not all understood.",
        );
        assert_has(&logs.complaints(command), &format!("Skipped 1 line of `{name}`"));
        assert_eq!(logs.json(command)["complete"], false);
    }
}

#[test]
fn a_damaged_heading_does_not_give_one_processs_figures_to_another() {
    let logs = Folder::of("c", |text| text.replace("proc 129\n", "pr?c 129\n").into());
    let processes = logs.json("top")["processes"].as_array().unwrap().clone();
    assert_eq!(processes.iter().find(|it| it["pid"] == 134).unwrap()["calls_in"], 0);
    assert_eq!(logs.json("waits")["complete"], false);
}
