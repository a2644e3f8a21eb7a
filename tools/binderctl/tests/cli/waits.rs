// SPDX-License-Identifier: GPL-2.0

//! `binderctl waits`, on rust_binder's records.

use serde_json::{json, Value};

use crate::support::*;

#[test]
fn waits_are_trees_with_the_worst_cause_first() {
    let expected = "\
DEADLOCK: alpha (124) and beta (125) wait for each other
└─ alpha (124) has waited 3.8 s for a free thread of beta (125), code 1
   ├─ beta (125) has waited 3.7 s for a free thread of alpha (124), code 1
   └─ shell (130) has waited 900 ms for a free thread of alpha (124), code 2
beta (125) was asked for another thread 5.0 s ago, and has started none. \
Give one of them another thread, or make one of the calls oneway.

player (500) is stopped
└─ remote (501) has waited 20 ms for a free thread of player (500), code 3
Run `kill -CONT 500`, or let its debugger go on.

vold (300) has not answered
└─ system server (200) thread 204 has waited 1 min 1 s for vold (300) thread 301, code 9
   ├─ app (400) has waited 1 min 2 s for system server (200) thread 204, code 7
   └─ launcher (410) has waited 6.2 s for a free thread of system server (200), code 8
The cause is in thread 301: look at its stack, as with `gdb -p 301`.

cached (600) is frozen, and holds up 32 oneway calls
First in line is code 6, sent by system server (200) 2.0 s ago. \
Thaw it, and send it nothing while it is frozen.

leaky (700) has read 10 buffers and left that space unfreed
That is 1,024,000 bytes of its 1,040,384 bytes, and calls to it fail when the rest is gone. \
Look in it for a Parcel that is kept, or a missing BC_FREE_BUFFER.
";
    let logs = sample("ours");
    assert_eq!(logs.text("waits"), expected);
    let trees = &logs.json("waits")["trees"];
    assert_eq!([0, 1, 2].map(|tree| &trees[tree]["cause"]), ["deadlock", "stopped", "handling"]);
    assert_eq!(trees[2]["calls"][1]["waits_for"], trees[2]["calls"][0]["id"]);
    assert_eq!(Folder::new(&[("waits", "")]).text("waits"), "Nobody is waiting.\n");
}

#[test]
fn calls_back_and_forth_are_one_chain_however_long() {
    let line = |id: u32| {
        let (from, to) = (1 + id % 2, 2 - id % 2);
        let next = if id < 4999 { format!(" next_id={}", id + 1) } else { String::new() };
        format!(
            "kind=call id={id} context=b from_pid={from} from_tid={from} from_name=a to_pid={to} \
             to_tid={to} to_name=a node=1 code=1 age_ms=5 state=handling chain=1:1>2:2 end_pid=1 \
             end_tid=1 end_name=a starved=0 deadlock=0{next}\n"
        )
    };
    let logs = Folder::new(&[("waits", (0..5000).map(line).collect::<String>())]);
    let trees = &logs.json("waits")["trees"];
    assert_eq!((&trees[0]["calls"][4999]["depth"], &trees[1]), (&json!(4999), &Value::Null));
    assert!(logs.text("waits").lines().all(|line| line.chars().count() <= 80));
}

fn thread(tid: u32, wchan: &str) -> String {
    format!("kind=thread tid={tid} name=binder:20_{tid} wchan={wchan} state=S\n")
}

fn waits(records: &[String], tasks: &[String]) -> Folder {
    Folder::new(&[("waits", records.concat()), ("tasks", tasks.concat())])
}

#[test]
fn threads_that_are_stuck_for_killed_callers_are_the_cause() {
    let stuck = [
        call(1, "old:31:31", "server:20:21", 90_000, "kind=abandoned code=7"),
        call(2, "old:32:32", "server:20:22", 80_000, "kind=abandoned code=8"),
    ];
    let text = waits(&stuck, &[]).text("waits");
    assert_has(
        &text,
        "thread 21 has been stuck for 1 min 30 s in a call, code 7, whose caller old (31) has gone",
    );
    assert_has(&text, "thread 22 has been stuck for 1 min 20 s in a call, code 8");
    let logs = waits(&[stuck.concat(), call(3, "new:40:40", "server:20:0", 2000, "")], &[]);
    let trees = &logs.json("waits")["trees"];
    assert_eq!((&trees[0]["threads"], &trees[1]), (&json!([21, 22]), &Value::Null));
    assert_eq!(
        [0, 1, 2].map(|call| &trees[0]["calls"][call]["caller"]),
        ["gone", "gone", "waiting"]
    );
}

#[test]
fn oneway_calls_are_folded_by_receiver() {
    let queued = |node| {
        call(node, "server:20:21", "app:40:0", 2000, "kind=oneway waiting=0 to_state=frozen")
    };
    assert_has(
        &waits(&[queued(1)], &[]).text("waits"),
        "app (40) is frozen, and holds up 1 oneway call\n",
    );
    let text = waits(&Vec::from_iter((1..=130).map(queued)), &[]).text("waits");
    assert_has(&text, "app (40) is frozen, and holds up 130 oneway calls to 130 nodes\n");
    assert_eq!(text.lines().count(), 2);
}

#[test]
fn a_stuck_oneway_handler_is_shown_with_nothing_behind_it() {
    let stuck = call(1, "app:40:40", "server:20:21", 9000, "kind=oneway waiting=0 state=unfreed");
    let text = waits(&[stuck], &[thread(21, "pipe_read")]).text("waits");
    assert_has(&text, "server (20) has not finished 1 oneway call\n");
    assert_has(&text, "thread 21 (binder:20_21), which is sleeping in pipe_read");
}

#[test]
fn a_handler_that_waits_on_a_futex_is_the_victim_of_an_older_call_to_a_hal() {
    let records = [
        call(1, "a:41:41", "server:20:21", 9000, "next_id=2"),
        call(2, "server:20:21", "hal:30:31", 5000, ""),
        call(3, "b:42:42", "server:20:22", 8000, ""),
        call(4, "c:43:43", "server:20:23", 7000, ""),
    ];
    let threads = [
        thread(21, "binder_thread_read"),
        thread(22, "futex_do_wait"),
        thread(23, "futex_wait_queue"),
    ];
    let logs = waits(&records, &threads);
    let trees = &logs.json("waits")["trees"];
    assert_eq!((&trees[0]["threads"], &trees[1]), (&json!([31]), &Value::Null));
    assert_has(&logs.text("waits"), "thread 22 (binder:20_22) is sleeping in futex_do_wait, probably for a lock that thread 21 holds");

    // Without `wchan`, it could be either.
    let text = waits(&records, &[]).text("waits");
    assert_has(&text, "Thread 22 is stuck itself, or waits for a lock that thread 21 holds while that waits for hal (30)");
    assert_lacks(&text, "The cause is in thread 22");
}

#[test]
fn the_handler_that_writes_to_a_full_pipe_is_blamed_and_not_those_on_the_futex() {
    let records = |ages: [u64; 2]| {
        [
            call(1, "a:41:41", "server:20:22", ages[0], ""),
            call(2, "b:42:42", "server:20:21", ages[1], ""),
        ]
    };
    let threads = [thread(21, "pipe_write"), thread(22, "futex_do_wait")];
    assert_has(
        &waits(&records([5000, 9000]), &threads).text("waits"),
        "The cause is in thread 21: look",
    );
    let text = waits(&records([9000, 5000]), &threads).text("waits");
    assert_has(&text, "The cause is in thread 21, or in what the older calls wait for on a futex");
    assert_lacks(&text, "probably");

    let oneway = call(2, "b:42:42", "server:20:21", 9000, "kind=oneway waiting=0 state=unfreed");
    let logs = waits(&[records([5000, 0])[0].clone(), oneway], &threads);
    assert_eq!(logs.json("waits")["trees"][0]["threads"], json!([21]));
}

#[test]
fn a_receiver_that_has_exited_is_not_sent_to_a_debugger() {
    let tasks = ["kind=keeper pid=25 context=binder\nkind=process pid=25 name=child\n".into()];
    let text = waits(&[call(1, "app:40:40", "server:20:21", 9000, "to_state=exited")], &tasks)
        .text("waits");
    assert_has(&text, "server (20) has exited\n");
    assert_has(&text, "child (25) keeps its fd of the device open");
    assert_lacks(&text, "gdb");
}

#[test]
fn a_receiver_without_loopers_has_no_thread_pool() {
    let records = call(1, "server:20:21", "app:40:0", 2000, "kind=oneway waiting=2")
        + &call(2, "b:42:42", "app:40:0", 2000, "");
    let process = |idle| {
        format!(
            "pid=40 name=app context=binder state=running calls_in=0 calls_out=1 busy=0 idle={idle} \
             max_threads=15 mapping=4096 used=8 oneway_free=2040"
        )
    };
    let text =
        |idle| Folder::new(&[("waits", &records), ("processes", &process(idle))]).text("waits");
    assert_has(&text(0), "app (40) has no thread pool\n");
    assert_has(&text(0), "app (40) has no thread pool, and holds up 3 oneway calls\n");
    assert_lacks(&text(1), "has no thread pool\n");
}

#[test]
fn nobody_is_blamed_for_a_young_call() {
    let logs = waits(
        &[
            call(1, "app:40:40", "server:20:21", 22, ""),
            call(2, "app:40:40", "b:30:0", 22, "kind=oneway waiting=0"),
        ],
        &[],
    );
    let text = logs.text("waits");
    assert_has(&text, "app (40) has waited 22 ms for server (20) thread 21");
    assert_has(&text, "less than 500 ms, so nothing is blamed");
    ["gdb", "has not answered", "holds up"].iter().for_each(|blame| assert_lacks(&text, blame));
    assert_has(&logs.text("waits --min-age 0.02"), "server (20) has not answered");
}

#[test]
fn a_long_wait_is_not_blamed_on_whoever_has_only_just_got_the_call() {
    let chain = [
        call(1, "app:40:40", "server:20:21", 9000, "next_id=2"),
        call(2, "server:20:21", "hal:30:31", 3, ""),
    ];
    let trees = &waits(&chain, &[]).json("waits")["trees"];
    assert_eq!((&trees[0]["threads"], &trees[1]["cause"]), (&json!([21]), &json!("young")));
    let just_read = [
        call(1, "app:40:40", "server:20:21", 9000, "handling_ms=2"),
        call(2, "b:42:42", "server:20:0", 8000, ""),
    ];
    assert_has(&waits(&just_read, &[]).text("waits"), "it may have more than it can handle");
}

#[test]
fn a_handler_that_is_working_through_old_oneway_calls_is_not_stuck() {
    let behind = call(
        1,
        "app:40:40",
        "server:20:21",
        9000,
        "kind=oneway waiting=40 state=unfreed handling_ms=3",
    );
    let text = waits(&[behind], &[]).text("waits");
    assert_has(&text, "the calls come faster than they are handled");
    assert_lacks(&text, "stuck");
}
