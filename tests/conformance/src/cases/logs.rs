// SPDX-License-Identifier: GPL-2.0

//! The C driver's logs, in the formats that Android's tools parse.

use crate::support::{logs::*, traffic::*, *};
use std::{fs, path::PathBuf};

const FILES: [&str; 7] = [
    "state",
    "state_hashed",
    "stats",
    "transactions",
    "transactions_hashed",
    "transaction_log",
    "failed_transaction_log",
];

/// Runs `check` on the folder in debugfs, and on that of a binderfs mount.
fn in_each_folder(check: impl Fn(PathBuf)) {
    check(DEBUGFS.into());
    if Binderfs::is_available() {
        check(Binderfs::mount("stats=global").unwrap().path("binder_logs"));
    }
}

/// The log is the same in each folder.
#[track_caller]
fn assert_part(log: &str, process: &Process, patterns: &[String]) {
    in_each_folder(|folder| {
        assert_fits(&part_of(&fs::read_to_string(folder.join(log)).unwrap(), process), patterns);
    });
}

/// The lines about one process, without its heading.
fn part_of(log: &str, process: &Process) -> String {
    let heading = format!("\nproc {}\ncontext {}\n", process.pid(), context_name());
    let part = log.split_once(&heading).map_or("", |(_, rest)| rest);
    part.split_inclusive('\n').take_while(|line| line.starts_with(' ')).collect()
}

/// Everything that can be read about `process`.
fn every_log(process: &Process) -> String {
    let files = FILES.into_iter().chain(
        ["waits", "failures", "slow_calls", "devices", "processes"]
            .into_iter()
            .filter(|_| is_ours()),
    );
    files.map(read_log).chain([read_log(&format!("proc/{}", process.pid()))]).collect()
}

fn node_line(node: Node, counts: &str) -> String {
    // Android's kernels have this field, and Android's parser needs it.
    let priority = if is_ours() { " pri #:#" } else { "" };
    format!("  node #: u{:016x} c{:016x}{priority} {counts}", node.ptr, node.cookie)
}

/// The owner of [`NODE`] handles a call from its holder. Another call and a oneway call wait, the
/// latter behind a buffer that is not freed.
struct Busy {
    holder: Process,
    owner: Process,
    second: Thread,
}

impl Busy {
    fn new() -> Self {
        let (holder, owner) = holder_and_owner();
        holder.write(&[RequestDeath(1, COOKIE)]);
        holder.post(1, &of_size(8).flags(TF_ONE_WAY));
        holder.post(1, &of_size(16).flags(TF_ONE_WAY).code(0x1a));
        owner.receive();
        holder.call(1, &of_size(24).code(0x2b));
        owner.receive();
        let second = holder.thread();
        second.call(1, &of_size(32).code(0x3c));
        Self { holder, owner, second }
    }

    fn handled(&self) -> String {
        let (from, to) = (party(&self.holder), party(&self.owner));
        format!("transaction #: % from {from} to {to} code 2b flags 0 pri 0 a0 r0 elapsed #ms")
    }

    fn queued(&self) -> String {
        let (from, to) = (party(&self.second), self.owner.pid());
        format!("transaction #: % from {from} to {to}:0 code 3c flags 0 pri 0 a0 r0 elapsed #ms")
    }

    fn owners_lines(&self) -> [String; 9] {
        let (from, to) = (party(&self.holder), self.owner.pid());
        let oneway = format!("from {from} to {to}:0 code 1a flags 1 pri 0 a1 r0 elapsed #ms");
        let users = format!("hs 1 hw 1 ls 4 lw 0 is 1 iw 1 tr 1 proc {}", self.holder.pid());
        [
            format!("  thread {to}: l 02 need_return 0 tr 0"),
            format!("    incoming {} node # size 24:0 offset 18", self.handled()),
            node_line(NODE, &users),
            format!("    pending async transaction #: % {oneway} node # size 16:0 offset 8"),
            "  buffer #: 0 size 8:0:0 delivered".into(),
            "  buffer #: 8 size 16:0:0 active".into(),
            "  buffer #: 18 size 24:0:0 active".into(),
            "  buffer #: 30 size 32:0:0 active".into(),
            format!("  pending {} node # size 32:0 offset 30", self.queued()),
        ]
    }
}

fn last_lines(log: &str, count: usize) -> String {
    let lines: Vec<_> = log.split_inclusive('\n').collect();
    lines[lines.len() - count..].concat()
}

/// The figure after `title`, in the part of `stats` that is about all processes.
fn total(title: &str) -> u32 {
    let stats = read_log("stats");
    let line = stats.lines().find_map(|line| line.strip_prefix(title));
    line.map_or(0, |line| line.rsplit(' ').next().unwrap().parse().unwrap())
}

tests!(
    fn each_file_is_read_only_and_starts_with_its_title() {
        differs_from_android("has no hashed files");
        use std::os::unix::fs::PermissionsExt;

        in_each_folder(|folder| {
            for name in FILES {
                let (path, title) = (folder.join(name), name.trim_end_matches("_hashed"));
                assert_eq!(fs::metadata(&path).unwrap().permissions().mode(), 0o100444, "{name}");
                let text = fs::read_to_string(path).unwrap();
                assert!(name.ends_with("log") || text.starts_with(&format!("binder {title}:\n")));
            }
        });
    }

    fn a_receiver_shows_its_calls_nodes_and_buffers() {
        differs_from_android("prints priorities in another form");
        let busy = Busy::new();
        assert_part("state", &busy.owner, &busy.owners_lines());
        assert_part("transactions", &busy.owner, &busy.owners_lines());
    }

    fn a_caller_shows_its_calls_and_only_in_state_its_handles() {
        differs_from_android("prints priorities in another form");
        let busy = Busy::new();
        let mut lines = vec![
            format!("  thread {}: l 02 need_return 0 tr 0", busy.holder.tid()),
            format!("    outgoing {}", busy.handled()),
            "    transaction complete".into(),
            format!("  thread {}: l 00 need_return 0 tr 0", busy.second.tid()),
            format!("    outgoing {}", busy.queued()),
            "    transaction complete".into(),
        ];
        assert_part("transactions", &busy.holder, &lines);
        lines.push(node_line(MANAGER, "hs 1 hw 1 ls 1 lw 1 is 0 iw 0 tr 1"));
        lines.push("  ref #: desc 1 node # s 1 w 0 d %".into());
        assert_part("state", &busy.holder, &lines);
    }

    fn an_idle_process_is_only_in_state() {
        let server = manager();
        block(&server);
        let _waiting = server.block(&[]);
        let thread = format!("  thread {}: l 12 need_return 0 tr 0\n", server.tid());
        assert!(part_of(&read_log("state"), &server).starts_with(&thread));
        assert!(!read_log("transactions").contains(&format!("proc {}\n", server.pid())));
    }

    fn a_dead_node_is_listed_while_a_handle_names_it() {
        differs_from_android("prints priorities in another form");
        let (holder, owner) = holder_and_owner();
        kill_owner(owner, &holder, 1);
        let state = read_log("state");
        let node =
            node_line(NODE, &format!("hs # hw # ls 0 lw 0 is 1 iw 1 tr 1 proc {}", holder.pid()));
        // The C driver may also list managers' nodes that it has leaked.
        let is_relevant = |line: &&str| is_ours() || !line.contains(&format!("{:x}", MANAGER.ptr));
        let start: String = state.split_inclusive('\n').filter(is_relevant).take(3).collect();
        assert_fits(&start, &["binder state:", "dead nodes:", &node]);
        let handle = "  ref #: desc 1 dead node # s 1 w 0 d 0000000000000000";
        assert_fits(&last_lines(&part_of(&state, &holder), 1), &[handle]);
        holder.write(&[Release(1)]);
        let trace = if is_ours() { "dead node".into() } else { format!("u{:016x}", NODE.ptr) };
        wait_until(|| !read_log("state").contains(&trace));
    }

    fn a_process_has_one_file_for_all_its_opens() {
        let (process, other) = (process(), process());
        process.open("/dev/vndbinder".as_ref(), 0).unwrap();
        let (file, pid) = (format!("proc/{}", process.pid()), process.pid());
        let text = read_log(&file);
        assert_eq!(text.matches(&format!("binder proc state:\nproc {pid}\ncontext ")).count(), 2);
        assert!(text.contains("\ncontext vndbinder\n"), "{text}");
        assert_eq!(part_of(&text, &process), part_of(&read_log("state"), &process));
        assert_eq!(part_of(&text, &other), "");
        process.kill();
        wait_until(|| !PathBuf::from(DEBUGFS).join(&file).exists());
    }

    fn a_process_has_its_file_in_its_own_binderfs() {
        if !Binderfs::is_available() {
            skip("needs binderfs");
        }
        let mount = Binderfs::mount("stats=global").unwrap();
        let process = process_in(&Context::at(mount.path("binder")), Options::default());
        let pid = process.pid();
        let text = fs::read_to_string(mount.path(&format!("binder_logs/proc/{pid}"))).unwrap();
        let thread = format!("  thread {pid}: l 02 need_return 0 tr 0");
        assert_fits(
            &text,
            &["binder proc state:", &format!("proc {pid}"), "context binder", &thread],
        );
    }

    fn the_hashed_files_hide_where_a_node_is() {
        differs_from_android("has no hashed files");
        let busy = Busy::new();
        let pointers = format!("u{:016x} c{:016x}", NODE.ptr, NODE.cookie);
        let lines = busy.owners_lines().map(|line| line.replace(&pointers, "u% c%"));
        for log in ["state_hashed", "transactions_hashed"] {
            assert_part(log, &busy.owner, &lines);
            let text = read_log(log);
            assert!(!pointers.split(' ').any(|pointer| text.contains(pointer)), "{text}");
        }
    }

    fn no_file_shows_a_kernel_address() {
        differs_from_android("has no hashed files");
        let busy = Busy::new();
        busy.owner.thread().fails(Call(9, &Message::new()), EINVAL);
        let text = every_log(&busy.holder);
        let words = text.split(|c: char| !c.is_ascii_hexdigit());
        let long: Vec<_> = words.filter(|word| word.len() >= 16).collect();
        assert!(long.len() > 10, "{text}");
        // The `c` before a cookie is a digit too.
        assert!(!long.iter().any(|word| word[word.len() - 16..].starts_with("ff")), "{text}");
    }

    /// Android's app freezer finds `free async space` by counting lines.
    fn stats_has_the_figures_of_a_process_in_order() {
        let busy = Busy::new();
        busy.owner.set_max_threads(7).unwrap();
        let lines = [
            "  threads: 1",
            "  requested threads: 0+0/7",
            "  ready threads 0",
            &format!("  free async space {}", MAPPING_SIZE / 2 - 24),
            "  nodes: 1",
            "  refs: 0 s 0 w 0",
            "  buffers: 4",
            &format!("  pages: 1:0:{}", MAPPING_SIZE / page_size() - 1),
            "  pages high watermark: 1",
            "  pending transactions: 1",
            "  BC_TRANSACTION: 1",
            "  BC_INCREFS_DONE: 1",
            "  BC_ACQUIRE_DONE: 1",
            "  BC_ENTER_LOOPER: 1",
            "  BR_TRANSACTION: 2",
            "  BR_TRANSACTION_COMPLETE: 1",
            "  BR_INCREFS: 1",
            "  BR_ACQUIRE: 1",
        ];
        assert_part("stats", &busy.owner, &lines.map(String::from));
        assert!(part_of(&read_log("stats"), &busy.holder).contains("\n  refs: 1 s 1 w 0\n"));
    }

    fn the_totals_in_stats_outlive_the_processes() {
        let totals = || ["BC_REPLY:", "BR_REPLY:", "proc:", "transaction:"].map(total);
        let (before, counts) = (totals(), counts::Counts::read());
        let (server, client) = pair();
        (0..3).for_each(|_| round_trip(&client, 0, &server));
        let expected = [before[0] + 3, before[1] + 3, before[2] + 2, before[3] + 6];
        assert_eq!(totals(), expected);
        drop((server, client));
        counts.wait_for_return().unwrap();
        assert_eq!(totals(), expected);
    }

    fn the_transaction_log_has_each_kind_of_send() {
        let (holder, owner) = holder_and_owner();
        round_trip(&holder, 1, &owner);
        holder.post(1, &Message::oneway().object(Object::Fd(1)));
        let (from, to, name) = (party(&holder), owner.pid(), context_name());
        let lines = [
            format!("#: call  from {from} to {to}:0 context {name} node # handle 1 size 4:0"),
            format!("#: reply from {to}:{to} to {from} context {name} node 0 handle 0 size 4:0"),
            format!("#: async from {from} to {to}:0 context {name} node # handle 1 size 24:8"),
        ]
        .map(|line| line + " ret 0/0 l=0");
        in_each_folder(|folder| {
            let log = fs::read_to_string(folder.join("transaction_log")).unwrap();
            assert_fits(&last_lines(&log, 3), &lines);
        });
    }

    fn a_failed_send_is_in_both_logs() {
        let (server, client) = pair();
        client.fails(Call(0, &Message { data_size: Some(2 << 20), ..Message::new() }), ENOSPC);
        round_trip(&client, 0, &server);
        let (from, to, name) = (party(&client), server.pid(), context_name());
        let line = format!(
            "#: call  from {from} to {to}:0 context {name} node # handle 0 size 2097152:0 \
             ret {BR_FAILED_REPLY}/-{ENOSPC} l=#"
        );
        in_each_folder(|folder| {
            let read = |name| fs::read_to_string(folder.join(name)).unwrap();
            let failed = last_lines(&read("failed_transaction_log"), 1);
            assert_fits(&failed, &[&line]);
            assert!(last_lines(&read("transaction_log"), 3).starts_with(&failed));
        });
    }

    fn both_logs_keep_the_last_32_in_order() {
        let client = process();
        (1..=40).for_each(|handle| client.fails(Call(handle, &Message::new()), EINVAL));
        for log in ["transaction_log", "failed_transaction_log"].map(read_log) {
            let handle =
                |line: &str| line.split(" handle ").nth(1)?.split(' ').next()?.parse().ok();
            let handles: Vec<u32> = log.lines().filter_map(handle).collect();
            assert_eq!(handles, Vec::from_iter(9..=40));
        }
    }

    fn a_file_of_many_pages_has_each_line_once() {
        const NODES: u64 = 300;
        let (server, client) = pair();
        let nodes = (1..=NODES).map(|number| Object::Binder(node(number), 0));
        client.call(0, &nodes.fold(Message::oneway(), Message::object));
        let state = read_log("state");
        for (process, start) in [(&client, "  node "), (&server, "  ref ")] {
            let part = part_of(&state, process);
            let lines = Vec::from_iter(part.lines().filter(|line| line.starts_with(start)));
            let distinct = std::collections::BTreeSet::from_iter(&lines).len();
            assert_eq!([lines.len(), distinct], [NODES as usize; 2]);
        }
    }

    fn the_files_are_read_while_calls_run_and_processes_die() {
        differs_from_android("has no hashed files");
        let server = manager();
        let pool = [looper(&server), looper(&server)];
        pool.iter().for_each(echo_forever);
        let blocking = Options { blocking: true, ..Options::default() };
        let (steady, mut readings) = (process_with(blocking), 0);
        let calls = steady.start(|device| checked_calls(device, 150, 100));
        while readings < 8 || !calls.is_finished() {
            let victim = process_with(blocking);
            drop(victim.start(|device| {
                let with_node = |number| Message::new().object(Object::Binder(node(number), 0));
                for number in 1.. {
                    step(&device, &[Call(0, &with_node(number).flags(TF_ONE_WAY))]);
                    call(device, 0, &Message::new()).unwrap();
                }
            }));
            vary_timing(readings % 4);
            let while_alive = every_log(&server);
            victim.child.signal(libc::SIGKILL);
            for text in [while_alive, every_log(&server)] {
                assert!(text.is_ascii() && text.ends_with('\n'), "{text}");
                assert!(part_of(&text, &server).contains("  node "), "{text}");
                assert!(!text.contains("deadlock=1"), "{text}");
            }
            readings += 1;
        }
        calls.finish();
    }

    fn processes_has_the_figures_of_each_open() {
        let busy = Busy::new();
        rename(&busy.owner, c"owner");
        busy.owner.set_max_threads(7).unwrap();
        let idle = looper(&busy.holder);
        block(&idle);
        let _waiting = idle.block(&[]);
        let records = Record::all_in("processes");
        let of = |process: &Process| {
            records.iter().find(|record| record.number("pid") == process.pid().into()).unwrap()
        };
        let line = format!(
            "pid={} name=owner context={} state=running calls_in=2 calls_out=1 busy=1 idle=0 \
             max_threads=8 mapping={MAPPING_SIZE} used=80 oneway_free={} nodes=# handles=# {}",
            busy.owner.pid(),
            context_name(),
            MAPPING_SIZE / 2 - 24,
            mount_field()
        );
        assert_fits(&of(&busy.owner).0, &[line]);
        for process in [&busy.owner, &busy.holder] {
            let state = read_log(&format!("proc/{}", process.pid()));
            let [nodes, handles] =
                ["\n  node ", "\n  ref "].map(|line| state.matches(line).count());
            of(process).has(&format!("nodes={nodes} handles={handles}"));
        }
        of(&busy.holder).has("calls_in=1 calls_out=4 busy=1 idle=1 max_threads=2 used=0");
    }
);
