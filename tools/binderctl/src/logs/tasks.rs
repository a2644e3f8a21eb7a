// SPDX-License-Identifier: GPL-2.0

//! What is known of processes and threads besides what the driver says: from `/proc`, from a
//! snapshot's `tasks`, or from a bug report's `ps`.

pub mod procfs;
mod ps;

use std::{cell::RefCell, collections::BTreeMap, fmt::Write};

use super::{copy::BUG_REPORT, lines, mounts, party::Pid, record::Record, Logs};
use crate::name::Name;

#[derive(Clone, Default)]
pub struct ProcessFacts {
    pub name: Name,
    pub uid: Option<u32>,
    pub cgroup: Name,
    /// When it started, on the logs' clock. An older record is of another process with this pid.
    pub started: Option<f64>,
    pub is_android: bool,
    pub has_exited: bool,
}

#[derive(Clone, Default)]
pub struct ThreadFacts {
    pub name: Name,
    /// The state is the letter that `ps` shows.
    pub state: Option<char>,
    /// The function of the kernel in which it sleeps.
    pub wchan: Name,
}

/// For a running system, these tables are filled as they are asked.
#[derive(Default)]
pub struct Tasks {
    /// Whether the logs' pids are those of `/proc`.
    pub is_live: bool,
    /// Whether all its processes are Android's.
    is_android: bool,
    processes: RefCell<BTreeMap<Pid, ProcessFacts>>,
    threads: RefCell<BTreeMap<Pid, ThreadFacts>>,
    /// For each device, the processes that have an fd of it which they have not opened.
    keepers: RefCell<BTreeMap<Name, Vec<Pid>>>,
}

impl Logs {
    pub fn tasks(&self) -> &Tasks {
        self.tasks.get_or_init(|| {
            let is_live =
                self.is_live && (procfs::has_hosts_pids() || mounts::is_local(&self.path));
            let mut tasks = Tasks { is_live, ..Tasks::default() };
            if !self.is_live {
                let read = |name| self.read(name).ok().flatten();
                tasks.is_android = read(BUG_REPORT).is_some();
                read("ps").inspect(|text| ps::parse(text, &mut tasks));
                read("tasks").inspect(|text| tasks.parse(text));
            }
            tasks
        })
    }
}

impl Tasks {
    pub fn process(&self, pid: Pid) -> ProcessFacts {
        let mut facts = look_up(&self.processes, pid, self.is_live, procfs::process);
        facts.is_android |= self.is_android;
        facts
    }

    pub fn thread(&self, pid: Pid, tid: Pid) -> ThreadFacts {
        look_up(&self.threads, tid, self.is_live, |tid| procfs::thread(pid, tid))
    }

    /// `opens` says how often the logs list a process with that device.
    pub fn keepers(&self, context: &Name, opens: impl Fn(Pid) -> usize) -> Vec<Pid> {
        let find = || {
            let pids = procfs::pids().filter(|_| self.is_live);
            pids.filter(|&pid| procfs::fds_of_device(pid, context).len() > opens(pid)).collect()
        };
        self.keepers.borrow_mut().entry(context.clone()).or_insert_with(find).clone()
    }

    /// Returns all that has been looked up, as the records that [`Self::parse`] reads.
    pub(super) fn save(&self) -> String {
        let mut text = String::new();
        let known = |key: &str, value: Option<String>| {
            value.map(|value| format!(" {key}={value}")).unwrap_or_default()
        };
        for (pid, facts) in self.processes.borrow().iter() {
            let (name, cgroup) = (facts.name.escaped(), facts.cgroup.escaped());
            let [android, exited] =
                [facts.is_android || self.is_android, facts.has_exited].map(u8::from);
            let uid = known("uid", facts.uid.map(|uid| uid.to_string()));
            let started = known("started", facts.started.map(|time| format!("{time:.2}")));
            _ = write!(text, "kind=process pid={pid} name={name} cgroup={cgroup} ");
            _ = writeln!(text, "android={android} exited={exited}{uid}{started}");
        }
        for (tid, facts) in self.threads.borrow().iter() {
            let (name, wchan) = (facts.name.escaped(), facts.wchan.escaped());
            let state = known("state", facts.state.map(String::from));
            _ = writeln!(text, "kind=thread tid={tid} name={name} wchan={wchan}{state}");
        }
        for (context, pids) in self.keepers.borrow().iter() {
            for pid in pids {
                _ = writeln!(text, "kind=keeper pid={pid} context={}", context.escaped());
            }
        }
        text
    }

    fn parse(&mut self, text: &str) {
        for record in lines(text).map(Record::new) {
            let name = |key| record.name(key).unwrap_or_default();
            match (record.text("kind"), record.number("pid").or(record.number("tid"))) {
                (Some("process"), Some(pid)) => {
                    let facts = ProcessFacts {
                        name: name("name"),
                        uid: record.number("uid"),
                        cgroup: name("cgroup"),
                        started: record.time("started"),
                        is_android: record.flag("android") == Some(true),
                        has_exited: record.flag("exited") == Some(true),
                    };
                    self.processes.get_mut().insert(pid, facts);
                }
                (Some("thread"), Some(tid)) => {
                    let state = record.text("state").and_then(state_letter);
                    let facts = ThreadFacts { name: name("name"), state, wchan: name("wchan") };
                    self.threads.get_mut().insert(tid, facts);
                }
                (Some("keeper"), Some(pid)) => {
                    self.keepers.get_mut().entry(name("context")).or_default().push(pid);
                }
                _ => {}
            }
        }
    }
}

fn look_up<T: Clone + Default>(
    table: &RefCell<BTreeMap<Pid, T>>,
    pid: Pid,
    is_live: bool,
    read: impl FnOnce(Pid) -> T,
) -> T {
    match pid {
        0 => T::default(),
        _ if is_live => table.borrow_mut().entry(pid).or_insert_with(|| read(pid)).clone(),
        _ => table.borrow().get(&pid).cloned().unwrap_or_default(),
    }
}

fn state_letter(word: &str) -> Option<char> {
    word.chars().next().filter(char::is_ascii_alphabetic)
}

impl ThreadFacts {
    /// A thread that waits on a futex waits for a mutex or a condition variable.
    pub fn waits_on_futex(&self) -> bool {
        self.wchan.as_str().contains("futex")
    }

    pub fn is_frozen(&self) -> bool {
        ["do_freezer", "__refrigerator"].iter().any(|name| self.wchan.as_str().starts_with(name))
    }

    /// Says what it is doing, as in `is sleeping in pipe_write`.
    pub fn activity(&self) -> Option<String> {
        let state = match self.state? {
            'R' => return Some("is running".into()),
            'S' | 'I' => "is sleeping".into(),
            'D' => "is in uninterruptible sleep".into(),
            'T' | 't' => "is stopped".into(),
            letter => format!("is in state {letter}"),
        };
        Some(if self.wchan.is_empty() { state } else { format!("{state} in {}", self.wchan) })
    }
}
