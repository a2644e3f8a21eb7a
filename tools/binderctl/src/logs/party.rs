// SPDX-License-Identifier: GPL-2.0

//! Who takes part in a call.

use std::fmt;

use serde_json::{json, Value};

use super::tasks::ThreadFacts;
use crate::name::Name;

pub type Pid = u32;

/// A process, and perhaps one of its threads. What is unknown is 0, or empty.
#[derive(Clone, Default)]
pub struct Party {
    pub pid: Pid,
    pub tid: Pid,
    /// The name is from the command line if that is known, and else that of the main thread.
    pub name: Name,
    pub state: RunState,
    pub uid: Option<u32>,
    pub cgroup: Name,
    pub is_android: bool,
    pub thread: ThreadFacts,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum RunState {
    /// The process runs, or is not known not to.
    #[default]
    Running,
    Frozen,
    Stopped,
    /// The process has exited, and another has its open file of the device.
    Exited,
}

impl RunState {
    pub fn named(word: Option<&str>) -> Self {
        let mut states = [Self::Frozen, Self::Stopped, Self::Exited].into_iter();
        states.find(|state| state.word() == word).unwrap_or_default()
    }

    pub fn word(self) -> Option<&'static str> {
        match self {
            Self::Running => None,
            Self::Frozen => Some("frozen"),
            Self::Stopped => Some("stopped"),
            Self::Exited => Some("exited"),
        }
    }
}

impl Party {
    pub fn of(pid: Pid) -> Self {
        Self { pid, ..Self::default() }
    }

    pub fn is_unknown(&self) -> bool {
        self.pid == 0 && self.name.is_empty()
    }

    /// Names the process, and the thread too unless that is the main one.
    pub fn with_thread(&self) -> String {
        if self.tid == 0 || self.tid == self.pid {
            return self.to_string();
        }
        format!("{self} {}", self.thread_label())
    }

    /// Returns `thread 12`, with the thread's name if that says more than the process's.
    pub fn thread_label(&self) -> String {
        match &self.thread.name {
            name if name.is_empty() || *name == self.name => format!("thread {}", self.tid),
            name => format!("thread {} ({name})", self.tid),
        }
    }

    /// Returns the command that shows the stack of the thread, or else those of the process.
    pub fn debugger(&self) -> String {
        match self.tid {
            _ if self.is_android => format!("`debuggerd -b {}`", self.pid),
            0 => format!("`gdb -p {}`", self.pid),
            tid => format!("`gdb -p {tid}`"),
        }
    }

    pub fn json(&self) -> Value {
        json!({
            "pid": self.pid, "tid": self.tid, "name": self.name.json(), "state": self.state.word(),
            "uid": self.uid, "cgroup": self.cgroup.json_if_known(),
            "thread_name": self.thread.name.json_if_known(), "thread_state": self.thread.state,
            "wchan": self.thread.wchan.json_if_known(),
        })
    }
}

/// Root's uid is left out.
impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.name.is_empty(), self.pid, self.uid) {
            (true, 0, _) => f.write_str("an unknown process"),
            (true, pid, _) => write!(f, "process {pid}"),
            (false, 0, _) => write!(f, "{}", self.name),
            (false, pid, None | Some(0)) => write!(f, "{} ({pid})", self.name),
            (false, pid, Some(uid)) => write!(f, "{} ({pid}, uid {uid})", self.name),
        }
    }
}
