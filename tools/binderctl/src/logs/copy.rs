// SPDX-License-Identifier: GPL-2.0

//! Reads one file, which may be a bug report of any size, and keeps only binder's logs from it.

mod split;

use std::{
    collections::HashMap,
    env,
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read, Seek},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    rc::Rc,
};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use zip::ZipArchive;

use super::FILES;
use crate::{error::reason, name::Name};
use split::Splitter;
pub(super) use split::{BUG_REPORT, PARTIAL_STATE, UNMARKED_LOG};

/// The text of each log, by the name that the driver gives it.
pub(super) type Files = HashMap<&'static str, Rc<str>>;

/// The rest of a longer line is dropped. A bug report may have megabytes without a line break.
const LONGEST_LINE: usize = 1 << 20;

/// In a zipped bug report, this file has the name of the text.
const MAIN_ENTRY: &str = "main_entry.txt";

#[derive(Default)]
pub(super) struct Copy {
    pub files: Files,
    /// A sentence for each part that could not be read.
    pub problems: Vec<String>,
}

impl Copy {
    pub fn has_logs(&self) -> bool {
        FILES.iter().chain(&[PARTIAL_STATE, UNMARKED_LOG]).any(|name| self.files.contains_key(name))
    }
}

pub(super) fn read(path: &Path) -> io::Result<Copy> {
    let mut copy = Copy::default();
    let mut file = match path.to_str() {
        // Opening it anew would fail for a socket, and for a pipe of another user's.
        Some("/dev/stdin") => {
            File::from(std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned()?)
        }
        _ => File::open(path)?,
    };
    let magic = first_bytes(&mut file)?;
    let mut whole = Cursor::new(magic.clone()).chain(&file);
    match magic[..] {
        [b'P', b'K', 3, 4] if file.metadata()?.is_file() => read_zip(&file, &mut copy)?,
        // A zip has its index at the end, so a pipe is saved first.
        [b'P', b'K', 3, 4] => {
            let mut options = File::options();
            options.read(true).write(true).mode(0o600).custom_flags(libc::O_TMPFILE);
            let mut saved = options.open(env::temp_dir())?;
            io::copy(&mut whole, &mut saved)?;
            read_zip(&saved, &mut copy)?;
        }
        [0x1f, 0x8b, ..] => read_text(MultiGzDecoder::new(whole), path, &mut copy)?,
        _ => read_text(whole, path, &mut copy)?,
    }
    Ok(copy)
}

/// Reads the text of a bug report, or else every file, as in a zipped folder of logs.
fn read_zip(file: impl Read + Seek, copy: &mut Copy) -> io::Result<()> {
    let mut archive = ZipArchive::new(file)?;
    let mut main = String::new();
    if let Ok(entry) = archive.by_name(MAIN_ENTRY) {
        entry.take(4096).read_to_string(&mut main)?;
    }
    let main = archive.index_for_name(main.trim());
    for index in main.map_or(0..archive.len(), |main| main..main + 1) {
        let entry = archive.by_index(index)?;
        let (name, mut part) = (entry.name().to_owned(), Copy::default());
        read_text(entry, name.as_ref(), &mut part)?;
        if part.has_logs() || main.is_some() {
            copy.problems.append(&mut part.problems);
        }
        for (log, text) in part.files {
            let known = copy.files.entry(log).or_insert_with(|| text.clone());
            if log == PARTIAL_STATE && *known != text {
                *known = format!("{known}{text}").into();
            }
        }
    }
    Ok(())
}

fn read_text(reader: impl Read, path: &Path, copy: &mut Copy) -> io::Result<()> {
    let mut reader = BufReader::with_capacity(1 << 16, decode(reader)?);
    let (mut splitter, mut line) = (Splitter::new(path), Vec::new());
    loop {
        let chunk = match reader.fill_buf() {
            Ok([]) => break,
            Ok(chunk) => chunk,
            // What came before the damage in a compressed file is still worth reading.
            Err(error) if splitter.has_files() => {
                let (name, reason) = (Name::of_path(path), reason(&error));
                copy.problems.push(format!("The end of {name} cannot be read: {reason}."));
                break;
            }
            Err(error) => return Err(error),
        };
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', chunk) {
            if line.is_empty() {
                splitter.take(&chunk[start..end]);
            } else {
                line.extend(&chunk[start..end]);
                splitter.take(&line);
                line.clear();
            }
            start = end + 1;
        }
        line.extend(&chunk[start..]);
        line.truncate(LONGEST_LINE);
        let length = chunk.len();
        reader.consume(length);
    }
    splitter.take(&line);
    splitter.finish(copy);
    Ok(())
}

/// The driver writes ASCII, but PowerShell's `>` makes UTF-16 of it, not always with a mark.
pub(super) fn decode(mut reader: impl Read) -> io::Result<impl Read> {
    let start = first_bytes(&mut reader)?;
    let encoding = match start[..] {
        [1..=0x7f, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7f, ..] => Some(UTF_16BE),
        _ => None,
    };
    Ok(DecodeReaderBytesBuilder::new().encoding(encoding).build(Cursor::new(start).chain(reader)))
}

fn first_bytes(reader: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(4).read_to_end(&mut bytes)?;
    Ok(bytes)
}
