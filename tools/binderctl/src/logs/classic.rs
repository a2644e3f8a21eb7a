// SPDX-License-Identifier: GPL-2.0

//! The files that every binder driver has: `state`, `transactions`, `stats` and the two logs.
//!
//! Their lines differ from kernel to kernel, so a value is found by the word before it.

use std::{fs, rc::Rc, str::FromStr};

use super::{
    copy::PARTIAL_STATE,
    party::{Party, Pid},
    read_in, Logs,
};
use crate::{
    error::{Error, Result},
    name::Name,
};

/// The bits of a thread's `l`.
const LOOPER: u32 = 0x01 | 0x02;
const EXITED: u32 = 0x04;
const WAITING_OR_POLLING: u32 = 0x10 | 0x20;

/// One of the files that have a section for each open of a device.
pub struct Classic {
    pub name: &'static str,
    text: Rc<str>,
}

/// What a file says of one open of a device.
#[derive(Default)]
pub struct Section<'a> {
    /// It is 0 for the lines before the first `proc` line.
    pub pid: Pid,
    /// Android 7 has only one device, and does not name it.
    pub context: Name,
    pub lines: Vec<Line<'a>>,
}

#[derive(Clone, Copy)]
pub struct Line<'a>(&'a str);

/// Where a transaction's line says that it is.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// A thread waits for its reply.
    Outgoing,
    /// A thread is handling it.
    Incoming,
    /// It is in the todo list of a thread or a process.
    Pending,
    /// It is in a node's `async_todo` list.
    PendingAsync,
}

/// A `thread` line and the thread's transaction stack, from the top down.
pub struct Thread<'a> {
    pub tid: Pid,
    looper: u32,
    pub stack: Vec<Line<'a>>,
}

impl Logs {
    pub(super) fn classic(&self, name: &'static str) -> Result<Option<Classic>> {
        let Some(text) = self.read(name)? else { return Ok(None) };
        let is_binders = |line: Line<'_>| {
            line.starts(&["binder"]) || line.pid().is_some() || line.role().is_some()
        };
        if !super::lines(&text).map(Line::new).any(is_binders) {
            return Err(Error::Foreign(self.path.join(name)));
        }
        Ok(Some(Classic { name, text }))
    }

    /// Returns `state`, or else what there is of it in `proc/<pid>` files.
    pub(super) fn state(&self) -> Result<Option<Classic>> {
        if let Some(state) = self.classic("state")? {
            return Ok(Some(state));
        }
        if self.files.is_some() {
            return self.classic(PARTIAL_STATE);
        }
        let (folder, mut text) = (self.path.join("proc"), String::new());
        for file in fs::read_dir(&folder).into_iter().flatten().flatten() {
            text.extend(read_in(&folder, &file.file_name().to_string_lossy())?.as_deref());
        }
        Ok((!text.is_empty()).then(|| Classic { name: PARTIAL_STATE, text: text.into() }))
    }
}

impl Classic {
    pub fn new(name: &'static str, text: Rc<str>) -> Self {
        Self { name, text }
    }

    /// Whether its heading says that it has every process.
    pub fn is_whole(&self) -> bool {
        super::lines(&self.text).any(|line| Line::new(line).is(&["binder", self.name]))
            && self.name != PARTIAL_STATE
    }

    /// The first section has the lines that are in no process's.
    pub fn sections(&self) -> Vec<Section<'_>> {
        let (mut sections, mut section) = (Vec::new(), Section::default());
        for line in super::lines(&self.text).map(Line::new) {
            if let Some(pid) = line.pid() {
                sections.push(section);
                section = Section { pid, ..Section::default() };
            } else if line.starts(&["context"]) {
                // If a `proc` line has been damaged, what follows must not count for the one before.
                if !section.context.is_empty() {
                    sections.push(std::mem::take(&mut section));
                }
                section.context = Name::of_log(line.0["context".len()..].trim());
            } else {
                section.lines.push(line);
            }
        }
        sections.push(section);
        sections
    }

    pub fn processes(&self) -> Vec<Section<'_>> {
        self.sections().split_off(1)
    }
}

impl<'a> Section<'a> {
    pub fn starting<'s>(&'s self, start: &'s [&str]) -> impl Iterator<Item = Line<'a>> + 's {
        self.lines.iter().copied().filter(move |line| line.starts(start))
    }

    /// Returns the word that follows `start`, in the first line that begins with it.
    pub fn value(&self, start: &[&str]) -> Option<&'a str> {
        self.starting(start).next()?.words().nth(start.len())
    }

    pub fn number(&self, start: &[&str]) -> Option<u64> {
        self.value(start)?.parse().ok()
    }

    pub fn threads(&self) -> Vec<Thread<'a>> {
        let mut threads: Vec<Thread<'a>> = Vec::new();
        for &line in &self.lines {
            if let (true, Some(tid)) = (line.starts(&["thread"]), line.number("thread")) {
                let looper = line.hexadecimal("l").unwrap_or(0);
                threads.push(Thread { tid, looper, stack: Vec::new() });
            } else if matches!(line.role(), Some(Role::Incoming | Role::Outgoing)) {
                // Lines that were cut out of a file may lack their thread's.
                if threads.is_empty() {
                    threads.push(Thread { tid: 0, looper: 0, stack: Vec::new() });
                }
                threads.last_mut().into_iter().for_each(|thread| thread.stack.push(line));
            }
        }
        threads
    }
}

impl Thread<'_> {
    pub fn is_looper(&self) -> bool {
        self.looper & LOOPER != 0 && self.looper & EXITED == 0
    }

    pub fn is_idle(&self) -> bool {
        self.looper & WAITING_OR_POLLING != 0 && self.stack.is_empty()
    }
}

impl<'a> Line<'a> {
    pub fn new(line: &'a str) -> Self {
        Self(line)
    }

    pub fn words(self) -> impl Iterator<Item = &'a str> {
        self.0.split_whitespace().map(|word| word.trim_end_matches(':'))
    }

    pub fn starts(self, start: &[&str]) -> bool {
        self.words().take(start.len()).eq(start.iter().copied())
    }

    pub fn is(self, words: &[&str]) -> bool {
        self.words().eq(words.iter().copied())
    }

    pub fn after(self, word: &str) -> Option<&'a str> {
        self.words().skip_while(|&own| own != word).nth(1)
    }

    pub fn number<T: FromStr>(self, word: &str) -> Option<T> {
        self.after(word)?.parse().ok()
    }

    pub fn hexadecimal(self, word: &str) -> Option<u32> {
        u32::from_str_radix(self.after(word)?, 16).ok()
    }

    /// Reads `pid:tid`, or the bare pid that upstream's Rust driver prints for a receiver.
    pub fn party(self, word: &str) -> Option<Party> {
        let pair = self.after(word)?;
        let (pid, tid) = pair.split_once(':').unwrap_or((pair, "0"));
        Some(Party { pid: pid.parse().ok()?, tid: tid.parse().ok()?, ..Party::default() })
    }

    /// Returns the pid if this line starts a process's section.
    pub fn pid(self) -> Option<Pid> {
        let pid = self.0.strip_prefix("proc")?;
        pid.starts_with(char::is_whitespace).then(|| pid.trim().parse().ok())?
    }

    pub fn role(self) -> Option<Role> {
        let mut words = self.words();
        Some(match (words.next()?, words.next()?) {
            ("outgoing", "transaction") => Role::Outgoing,
            ("incoming", "transaction") => Role::Incoming,
            ("pending", "transaction") => Role::Pending,
            ("pending", "async") => Role::PendingAsync,
            _ => return None,
        })
    }

    /// Whether it is a line of `state` that says nothing of a transaction in flight.
    pub fn is_other_state(self) -> bool {
        let mut words = self.words();
        match words.next().unwrap_or_default() {
            "thread" => self.hexadecimal("l").is_some(),
            "transaction" => matches!(words.next(), Some("complete" | "error")),
            word => ["binder", "dead", "node", "ref", "buffer", "has"].contains(&word),
        }
    }

    /// Whether it is a line of `transaction_log` or `failed_transaction_log`.
    pub fn is_log_entry(self) -> bool {
        let mut words = self.words();
        words.next().is_some_and(|id| id.parse::<i64>().is_ok())
            && matches!(words.next(), Some("call" | "async" | "reply"))
            && words.next() == Some("from")
    }
}
