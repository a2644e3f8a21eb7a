// SPDX-License-Identifier: GPL-2.0

//! What ends a command early.

use std::{
    fmt,
    io::{self, ErrorKind::PermissionDenied},
    path::PathBuf,
};

use crate::name::Name;

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Debug)]
pub enum Error {
    NoLogs,
    /// The folder has none of the files that could answer.
    Lacks(PathBuf, &'static str),
    /// The file has no log of binder's. The sentences say why, if that is known.
    NoLogsIn(PathBuf, Vec<String>),
    Unreadable(PathBuf, io::Error),
    /// The file has text, and nothing that belongs in it.
    Foreign(PathBuf),
    /// The command cannot do what was asked, for this reason.
    Cannot(String),
    Output(io::Error),
    /// `doctor` has already said why.
    Unwell,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoLogs => f.write_str(
                "found no binder logs. Mount debugfs, or binderfs with stats=global\n\
                 (stats=local in a container), or name a copy with --logs PATH.\n\
                 `binderctl doctor` says whether there is a driver.",
            ),
            Self::Lacks(folder, files) => write!(f, "{} has no {files}", Name::of_path(folder)),
            Self::Unreadable(path, error) => {
                write!(f, "cannot read {}: {}", Name::of_path(path), reason(error))?;
                if error.kind() == PermissionDenied && path.starts_with("/sys/kernel/debug") {
                    f.write_str("\nRun it with sudo, or mount binderfs with stats=global ")?;
                    f.write_str("(stats=local in a\ncontainer), whose logs anyone may read.")?;
                }
                Ok(())
            }
            Self::Foreign(path) => write!(f, "{} is not a binder log", Name::of_path(path)),
            Self::NoLogsIn(path, reasons) => {
                write!(
                    f,
                    "{} is not a binder log, nor a bug report with one",
                    Name::of_path(path)
                )?;
                reasons.iter().try_for_each(|reason| write!(f, "\n{reason}"))
            }
            Self::Cannot(reason) => f.write_str(reason),
            Self::Output(error) => write!(f, "cannot write the output: {}", reason(error)),
            Self::Unwell => f.write_str("binder does not work"),
        }
    }
}

/// Without the number that `io::Error` adds.
pub fn reason(error: &io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().into()
}
