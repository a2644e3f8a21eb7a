// SPDX-License-Identifier: GPL-2.0

//! The trace events, with the names and fields that Perfetto and atrace look for.

use crate::support::{logs::*, tracing::Instance, *};
use std::fs;

const EVENTS: &str = "/sys/kernel/tracing/events/binder";

struct Recording(Instance);

impl Recording {
    fn of(events: &[&str]) -> Self {
        requires(EVENTS, "trace events");
        let instance = Instance::create();
        instance.set("trace_clock", "counter");
        for event in events {
            instance.set(&format!("events/binder/binder_{event}/enable"), "1");
        }
        Self(instance)
    }

    /// The events that fired in `thread`, each without `binder_`.
    fn events_in(&self, thread: &Thread) -> String {
        let (trace, task) = (self.0.read(), format!("-{} ", thread.tid()));
        let events = trace.split_inclusive('\n').filter_map(|line| line.split_once(": binder_"));
        events.filter(|(origin, _)| origin.contains(&task)).map(|(_, event)| event).collect()
    }
}

/// The names of an event's own fields.
fn fields(event: &str) -> String {
    let format = fs::read_to_string(format!("{EVENTS}/binder_{event}/format")).unwrap();
    let fields = format.lines().filter_map(|line| line.strip_prefix("\tfield:")?.split(';').next());
    let names = fields.filter_map(|field| field.rsplit(' ').next());
    names.filter(|name| !name.starts_with("common_")).flat_map(|name| [name, " "]).collect()
}

/// The id of the last send.
fn last_id(thread: &Thread) -> u32 {
    thread.extended_error().unwrap().id
}

tests!(
    fn the_fields_have_their_names() {
        requires(EVENTS, "trace events");
        for (event, first) in [
            ("transaction", "debug_id target_node to_proc to_thread reply code flags "),
            ("transaction_received", "debug_id "),
            ("transaction_alloc_buf", "debug_id data_size offsets_size extra_buffers_size "),
            ("command", "cmd "),
            ("return", "cmd "),
            ("ioctl", "cmd arg "),
            ("wait_for_work", "proc_work transaction_stack thread_todo "),
        ] {
            assert!(fields(event).starts_with(first), "{event}: {}", fields(event));
        }
    }

    fn a_call_and_its_reply_fire_in_the_threads_that_send_and_receive() {
        let (server, client) = pair();
        let (handler, caller) = (looper(&server), client.thread());
        let recording =
            Recording::of(&["transaction", "transaction_received", "command", "return"]);
        caller.call(0, &Message::new().code(0x2a).flags(TF_ACCEPT_FDS));
        handler.answer(&handler.receive(), &Message::new());
        caller.reply();

        let (call, reply) = (last_id(&caller), last_id(&handler));
        let to_server = format!("dest_node=# dest_proc={} dest_thread=0", server.pid());
        let to_caller =
            format!("dest_node=0 dest_proc={} dest_thread={}", caller.pid(), caller.tid());
        assert_fits(
            &recording.events_in(&caller),
            &[
                "command: cmd=0x40406300 BC_TRANSACTION",
                &format!(
                    "transaction: transaction={call} {to_server} reply=0 flags=0x10 code=0x2a"
                ),
                "return: cmd=0x7206 BR_TRANSACTION_COMPLETE",
                &format!("transaction_received: transaction={reply}"),
                "return: cmd=0x80407203 BR_REPLY",
            ],
        );
        assert_fits(
            &recording.events_in(&handler),
            &[
                format!("transaction_received: transaction={call}").as_str(),
                "return: cmd=0x80407202 BR_TRANSACTION",
                "command: cmd=0x40086303 BC_FREE_BUFFER",
                "command: cmd=0x40406301 BC_REPLY",
                &format!("transaction: transaction={reply} {to_caller} reply=1 flags=0x0 code=0x0"),
                "return: cmd=0x7206 BR_TRANSACTION_COMPLETE",
            ],
        );
    }

    fn buffers_and_fds_are_traced_from_their_start_to_their_end() {
        let (server, client) = pair();
        let events = ["alloc_buf", "buffer_release", "failed_buffer_release", "fd_send", "fd_recv"];
        let events = events.map(|event| format!("transaction_{event}"));
        let recording = Recording::of(&events.each_ref().map(String::as_str));
        let call = deliver(&client, &server, of_size(8).object(Object::Fd(1)));
        let (good, objects) = (last_id(&client), server.objects(&call));
        let [Object::Fd(fd)] = objects[..] else { panic!("{objects:?}") };
        server.free(&call);
        assert_eq!(client.transact(&[Call(0, &of_size(8).object(Object::Fd(-1)))]), [FailedReply]);

        let (bad, sizes) = (last_id(&client), "data_size=32 offsets_size=8 extra_buffers_size=0");
        assert_fits(
            &recording.events_in(&client),
            &[
                format!("transaction_alloc_buf: transaction={good} {sizes}"),
                format!("transaction_fd_send: transaction={good} src_fd=1 offset=16"),
                format!("transaction_alloc_buf: transaction={bad} {sizes}"),
                format!("transaction_failed_buffer_release: transaction={bad} {sizes}"),
            ],
        );
        assert_fits(
            &recording.events_in(&server),
            &[
                format!("transaction_fd_recv: transaction={good} dest_fd={fd} offset=16"),
                format!("transaction_buffer_release: transaction={good} {sizes}"),
            ],
        );
    }

    fn an_ioctl_is_traced_with_the_outcome_of_each_half() {
        let process = process();
        let recording =
            Recording::of(&["ioctl", "write_done", "wait_for_work", "read_done", "ioctl_done"]);
        process.transact(&[EnterLooper]);
        assert_fits(
            &recording.events_in(&process),
            &[
                "ioctl: cmd=0xc0306201 arg=0x%",
                "write_done: ret=0",
                "wait_for_work: proc_work=1 transaction_stack=0 thread_todo=0",
                "read_done: ret=-11",
                "ioctl_done: ret=-11",
            ],
        );
    }

    fn an_inherited_priority_and_its_restoring_are_traced() {
        differs_from_c("has no binder_set_priority");
        let (server, client) = pair();
        let recording = Recording::of(&["set_priority"]);
        assert_eq!(fields("set_priority"), "proc thread old_prio new_prio desired_prio ");
        // SAFETY: Takes no pointer.
        client.run(|_| check(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -5) })).unwrap();
        round_trip(&client, 0, &server);
        let event = format!("set_priority: proc={0} thread={0}", server.pid());
        assert_fits(
            &recording.events_in(&server),
            &[
                format!("{event} old=120 => new=115 desired=115"),
                format!("{event} old=115 => new=120 desired=120"),
            ],
        );
    }

    fn each_transaction_is_freed_once_where_it_ends() {
        let (server, client) = pair();
        let recording = Recording::of(&["txn_latency_free"]);
        let event = |sender: &Thread, from: &str, to: &str, flags: u32| {
            let id = last_id(sender);
            format!(
                "txn_latency_free: transaction={id} from {from} to {to} flags=0x{flags:x} code=0x%"
            )
        };
        let any_thread = format!("{}:0", server.pid());
        deliver(&client, &server, Message::new());
        let oneway = event(&client, "0:0", &any_thread, TF_ONE_WAY);
        round_trip(&client, 0, &server);
        let call = event(&client, "0:0", &party(&server), 0);
        let reply = event(&server, "0:0", &party(&client), 0);
        assert_eq!(client.transact(&[Call(0, &of_size(2 * MAPPING_SIZE))]), [FailedReply]);
        let failed = event(&client, &party(&client), &any_thread, 0);
        assert_fits(&recording.events_in(&server), &[oneway, call]);
        assert_fits(&recording.events_in(&client), &[reply, failed]);
        let names = "debug_id from_proc from_thread to_proc to_thread code flags ";
        assert_eq!(fields("txn_latency_free"), names);
    }
);
