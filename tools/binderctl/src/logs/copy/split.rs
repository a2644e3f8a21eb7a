// SPDX-License-Identifier: GPL-2.0

//! Sorts the lines of one text into the logs that they came from.
//!
//! A bug report or a snapshot has a title before each log. In any other text, a line is known by
//! its own form, or by the heading before it.

use std::{collections::HashMap, path::Path};

use super::Copy;
use crate::{
    logs::{classic::Line, trim, FILES},
    name::Name,
    units::count,
};

/// `state` for only some processes: a `proc/<pid>` file, or lines that were cut out of a file.
pub const PARTIAL_STATE: &str = "proc";
/// Lines of `failed_transaction_log` or of `transaction_log`. Android 7 writes both alike.
pub const UNMARKED_LOG: &str = "unmarked_log";
/// This file is empty, and is there if dumpstate wrote the text.
pub const BUG_REPORT: &str = "dumpstate";

/// No log is nearly this long. The limit is for a section whose end is missing.
const LONGEST_LOG: usize = 48 << 20;

#[derive(Default)]
pub struct Splitter {
    /// The log that the file is named after. It decides only what the content cannot.
    named: Option<&'static str>,
    texts: HashMap<&'static str, String>,
    /// The log that the next line belongs to, unless its form says otherwise.
    current: Option<&'static str>,
    has_titles: bool,
    stray_lines: u64,
    problems: Vec<String>,
}

impl Splitter {
    pub fn new(path: &Path) -> Self {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        Self { named: FILES.into_iter().find(|log| name.ends_with(log)), ..Self::default() }
    }

    pub fn has_files(&self) -> bool {
        !self.texts.is_empty()
    }

    pub fn take(&mut self, bytes: &[u8]) {
        // Nearly all of a bug report leaves here.
        if self.has_titles && self.current.is_none() && !bytes.trim_ascii_start().starts_with(b"--")
        {
            return;
        }
        let line = String::from_utf8_lossy(bytes);
        let line = trim(&line);
        if let Some(title) = line.strip_prefix("------ ").and_then(|it| it.strip_suffix(" ------"))
        {
            return self.begin_section(title);
        }
        let log = match self.current {
            _ if line.is_empty() => return,
            _ if !self.has_titles => self.classify(line),
            Some(_) if line.starts_with("======") || line.starts_with("------") => None,
            Some(log) if line.starts_with("*** ") => {
                self.texts.remove(log);
                let error = Name::of_bytes(line[4..].as_bytes());
                self.problems.push(format!("dumpstate could not copy `{log}`: {error}."));
                None
            }
            current => current,
        };
        self.current = log;
        match log {
            Some(log) => self.append(log, line),
            None => self.stray_lines += 1,
        }
    }

    fn begin_section(&mut self, title: &str) {
        let title = title.split(" (").next().unwrap_or_default();
        let name = title.strip_prefix("BINDER ").map(|name| name.to_lowercase().replace(' ', "_"));
        let mut known = FILES.into_iter().chain([PARTIAL_STATE, UNMARKED_LOG, "tasks", "names"]);
        self.has_titles = true;
        self.current = match title {
            "PROCESSES AND THREADS" => Some("ps"),
            _ => known.find(|&log| Some(log) == name.as_deref()),
        };
        if title.contains(" was the duration of ") {
            self.texts.entry(BUG_REPORT).or_default();
        }
        if let Some(log) = self.current {
            self.start_log(log);
        }
    }

    /// Two copies of a log are from different times, and would make no sense together.
    fn start_log(&mut self, log: &'static str) {
        if self.texts.insert(log, String::new()).is_some_and(|earlier| !earlier.is_empty()) {
            self.problems.push(format!("There is more than one `{log}`. The last one is used."));
        }
    }

    fn classify(&mut self, line: &str) -> Option<&'static str> {
        let words = Line::new(line);
        let whole = ["state", "transactions", "stats"];
        if let Some(log) = whole.into_iter().find(|log| words.is(&["binder", log])) {
            self.start_log(log);
            return Some(log);
        }
        if line.starts_with("== dumpstate") {
            self.texts.entry(BUG_REPORT).or_default();
        }
        let is_classic = matches!(self.current, Some("state" | "transactions" | "stats"));
        Some(match line.split_once('=').map(|(key, _)| key) {
            Some("time") if line.contains(" queue_us=") => "slow_calls",
            Some("time") => "failures",
            Some("kind") => "waits",
            Some("pid") => "processes",
            Some("context") => "devices",
            _ if words.is(&["binder", "proc", "state"]) => PARTIAL_STATE,
            _ if words.is_log_entry() => match (words.after("ret"), self.named) {
                (Some("0/0"), _) | (None, Some("transaction_log")) => "transaction_log",
                (Some(_), _) | (None, Some("failed_transaction_log")) => "failed_transaction_log",
                (None, _) => UNMARKED_LOG,
            },
            _ if !is_classic && (words.pid().is_some() || words.role().is_some()) => PARTIAL_STATE,
            _ => return self.current,
        })
    }

    fn append(&mut self, log: &'static str, line: &str) {
        let text = self.texts.entry(log).or_default();
        if text.len() + line.len() < LONGEST_LOG {
            text.extend([line, "\n"]);
        } else {
            self.problems.push(format!("`{log}` is too long, and only its start is used."));
            (self.current, self.has_titles) = (None, true);
        }
    }

    pub fn finish(mut self, copy: &mut Copy) {
        if !self.has_titles {
            // A part of `stats` starts as a part of `state` does.
            if self.texts.get(PARTIAL_STATE).is_some_and(|text| text.contains("\nthreads:")) {
                let text = self.texts.remove(PARTIAL_STATE).unwrap_or_default();
                self.texts.entry("stats").or_insert(text);
            }
            match (self.stray_lines, self.named) {
                // An empty log has only its name.
                (0, Some(log)) if self.texts.is_empty() => self.start_log(log),
                (0, _) => {}
                (_, _) if self.texts.is_empty() => {}
                (lines, _) => {
                    let lines = count(lines, "line");
                    self.problems.push(format!("Skipped {lines} before the first log."));
                }
            }
        }
        // dumpstate and `binderctl snapshot` end each log with a line of their own.
        if let (true, Some(log)) = (self.has_titles, self.current.filter(|&log| log != "ps")) {
            self.problems.push(format!("The file ends within `{log}`, and may be cut off."));
        }
        copy.problems.append(&mut self.problems);
        copy.files.extend(self.texts.into_iter().map(|(log, text)| (log, text.into())));
    }
}
