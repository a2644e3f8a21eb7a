// SPDX-License-Identifier: GPL-2.0

//! The logs: a folder of the driver's, a copy of one, or the parts of a single file.

mod classic;
mod copy;
pub mod device;
pub mod failure;
pub mod holding;
pub mod mounts;
mod naming;
pub mod party;
pub mod process;
mod record;
pub mod slow;
pub mod snapshot;
pub mod tasks;
pub mod tenant;
pub mod transaction;
pub mod wait;

use std::{
    cell::{Cell, OnceCell, RefCell},
    fmt,
    fs::{self, File},
    io::{self, ErrorKind::NotFound, Read},
    path::{Path, PathBuf},
    rc::Rc,
};

use crate::{
    error::{Error, Result},
    name::Name,
    units::count,
};
use copy::Files;
use mounts::Mount;
pub use naming::Naming;
use record::Record;
use tasks::Tasks;

/// The driver's files that binderctl reads. A folder that has one of them is a folder of logs.
const FILES: [&str; 10] = [
    "waits",
    "failures",
    "slow_calls",
    "processes",
    "devices",
    "failed_transaction_log",
    "transaction_log",
    "transactions",
    "stats",
    "state",
];

pub struct Logs {
    path: PathBuf,
    /// The files' texts, if they are in memory and not in the folder `path`.
    files: Option<Files>,
    /// Whether `path` is the running driver's own folder.
    pub is_live: bool,
    pub naming: Naming,
    tasks: OnceCell<Tasks>,
    tenants: OnceCell<tenant::Tenants>,
    notes: RefCell<Vec<String>>,
    has_gaps: Cell<bool>,
}

impl Logs {
    /// Finds the folder that shows most, of those that can be read.
    pub fn find() -> Result<Self> {
        let mut refusal = None;
        for folder in mounts::log_folders(&Mount::all()) {
            match fs::read_dir(&folder) {
                Ok(_) => return Ok(Self::new(folder, None)),
                Err(error) if error.kind() == NotFound => {}
                Err(error) => _ = refusal.get_or_insert(Error::Unreadable(folder, error)),
            }
        }
        Err(refusal.unwrap_or(Error::NoLogs))
    }

    /// Opens a folder of logs, the folder above it, any single file, or standard input for `-`.
    pub fn at(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::of_file("/dev/stdin".as_ref(), "standard input".into());
        }
        if !path.is_dir() {
            return Self::of_file(path, path.into());
        }
        fs::read_dir(path).map_err(|error| Error::Unreadable(path.into(), error))?;
        let has_logs = |folder: &PathBuf| {
            FILES.into_iter().flat_map(spellings).any(|name| folder.join(name).exists())
        };
        let choices = [path.into(), path.join("binder_logs"), path.join("binder")];
        Ok(Self::new(choices.into_iter().find(has_logs).unwrap_or_else(|| path.into()), None))
    }

    fn of_file(path: &Path, title: PathBuf) -> Result<Self> {
        let copy = copy::read(path).map_err(|error| Error::Unreadable(title.clone(), error))?;
        if !copy.has_logs() {
            return Err(Error::NoLogsIn(title, copy.problems));
        }
        let logs = Self::new(title, Some(copy.files));
        copy.problems.into_iter().for_each(|problem| logs.note_gap(problem));
        Ok(logs)
    }

    fn new(path: PathBuf, files: Option<Files>) -> Self {
        Self {
            is_live: files.is_none() && mounts::is_the_kernels(&path),
            path,
            files,
            naming: Naming::default(),
            tasks: OnceCell::new(),
            tenants: OnceCell::new(),
            notes: RefCell::default(),
            has_gaps: Cell::new(false),
        }
    }

    /// Whether reading again may give more. A single file has been read once and for all.
    pub fn may_change(&self) -> bool {
        self.files.is_none()
    }

    /// Forgets what has been looked up, for a command that reads the logs again and again.
    pub fn refresh(&mut self) {
        self.tasks.take();
        self.tenants.take();
        self.naming.refresh();
    }

    /// Returns what the files that have been read could not tell.
    pub fn notes(&self) -> Vec<String> {
        self.notes.borrow().clone()
    }

    /// Whether all that has been read was understood. If not, finding nothing proves nothing.
    pub fn is_complete(&self) -> bool {
        !self.has_gaps.get()
    }

    pub fn note(&self, note: impl Into<String>) {
        let (note, mut notes) = (note.into(), self.notes.borrow_mut());
        if !notes.contains(&note) {
            notes.push(note);
        }
    }

    fn note_gap(&self, note: impl Into<String>) {
        self.has_gaps.set(true);
        self.note(note);
    }

    fn note_skipped(&self, name: &str, lines: usize, why: &str) {
        if lines != 0 {
            self.note_gap(format!("Skipped {} of `{name}`: {why}.", count(lines as u64, "line")));
        }
    }

    fn lacks(&self, files: &'static str) -> Error {
        Error::Lacks(self.path.clone(), files)
    }

    /// Returns nothing if there is no such file.
    fn read(&self, name: &str) -> Result<Option<Rc<str>>> {
        match &self.files {
            Some(files) => Ok(files.get(name).cloned()),
            None => read_in(&self.path, name),
        }
    }

    /// Returns what `parse` makes of each line of a `key=value` file whose `kind` is among `kinds`.
    fn records<T>(
        &self,
        name: &str,
        kinds: &[&str],
        parse: impl Fn(&Record<'_>) -> Option<T>,
    ) -> Result<Option<Vec<T>>> {
        let Some(text) = self.read(name)? else { return Ok(None) };
        let (mut values, mut damaged, mut unknown, mut has_fields) = (Vec::new(), 0, 0, false);
        for record in lines(&text).map(Record::new) {
            has_fields |= !record.is_empty();
            if record.text("kind").is_some_and(|kind| !kinds.contains(&kind)) {
                unknown += 1;
            } else if let Some(value) = parse(&record) {
                values.push(value);
            } else {
                damaged += 1;
            }
        }
        if damaged != 0 && !has_fields {
            return Err(Error::Foreign(self.path.join(name)));
        }
        self.note_skipped(name, damaged, "cut off or damaged");
        self.note_skipped(name, unknown, "of an unknown kind");
        Ok(Some(values))
    }
}

impl fmt::Display for Logs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Name::of_path(&self.path).fmt(f)
    }
}

fn read_in(folder: &Path, name: &str) -> Result<Option<Rc<str>>> {
    for path in spellings(name).map(|name| folder.join(name)) {
        match read_text(&path) {
            Ok(text) => return Ok(Some(text)),
            Err(error) if error.kind() == NotFound => {}
            Err(error) => return Err(Error::Unreadable(path, error)),
        }
    }
    Ok(None)
}

/// Reads a file in whichever encoding it has been saved.
pub fn read_text(path: &Path) -> io::Result<Rc<str>> {
    let mut bytes = Vec::new();
    copy::decode(File::open(path)?)?.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

/// Bug trackers take a file only if its name has an ending.
fn spellings(name: &str) -> impl Iterator<Item = String> + '_ {
    ["", ".txt", ".log"].into_iter().map(move |ending| format!("{name}{ending}"))
}

/// Returns the lines that are not blank, however they end.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\n', '\r']).map(trim).filter(|line| !line.is_empty())
}

/// Editors on Windows leave byte order marks and end-of-file marks.
fn trim(line: &str) -> &str {
    line.trim_matches(|symbol: char| symbol.is_whitespace() || "\u{feff}\x1a".contains(symbol))
}
