// SPDX-License-Identifier: GPL-2.0

//! Reading the driver's logs, and setting its parameters.

use super::*;
use std::io::Read;
use std::os::unix::{fs::MetadataExt, net::UnixStream};
use std::path::{Path, PathBuf};
use std::{fmt::Display, fs, mem};

pub const DEBUGFS: &str = "/sys/kernel/debug/binder";

pub fn read_log(name: &str) -> String {
    fs::read_to_string(Path::new(DEBUGFS).join(name)).expect(name)
}

/// What the logs call [`context`].
pub fn context_name() -> &'static str {
    context().path().file_name().unwrap().to_str().unwrap()
}

/// Returns the number by which the logs know the binderfs that has `path`, or 0 if none has it.
pub fn mount_id(path: &Path) -> u32 {
    let is_in_binderfs = path.with_file_name("binder-control").exists();
    let device = fs::metadata(path).unwrap().dev();
    // The minor is split in two, around the major.
    let minor = (device & 0xff) | ((device >> 12) & 0xffff_ff00);
    if is_in_binderfs {
        minor as u32
    } else {
        0
    }
}

/// Returns the field that ends each record about [`context`].
pub fn mount_field() -> String {
    format!("mount={}", mount_id(context().path()))
}

/// Returns the field that has these first bytes of a call.
pub fn head_field(bytes: &[u8]) -> String {
    format!("head={}", String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))))
}

/// `pid:tid`, as in the C driver's logs.
pub fn party(thread: &Thread) -> String {
    format!("{}:{}", thread.pid(), thread.tid())
}

/// Sets the name that the logs show for the process.
pub fn rename(process: &Process, name: &'static std::ffi::CStr) {
    // SAFETY: The name is a C string.
    process.run(move |_| check(unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) })).unwrap();
}

/// In `pattern`, `#` stands for a decimal number and `%` for a hexadecimal one.
pub fn fits(mut line: &str, pattern: &str) -> bool {
    let all_found = pattern.chars().all(|symbol| {
        let rest = match symbol {
            '#' => line.trim_start_matches(|c: char| c.is_ascii_digit()),
            '%' => line.trim_start_matches(|c: char| c.is_ascii_hexdigit()),
            _ => line.strip_prefix(symbol).unwrap_or(line),
        };
        mem::replace(&mut line, rest) != rest
    });
    all_found && line.is_empty()
}

/// Each line [`fits`] its line of `patterns`.
#[track_caller]
pub fn assert_fits(text: &str, patterns: &[impl AsRef<str>]) {
    let patterns: Vec<_> = patterns.iter().map(AsRef::as_ref).collect();
    let each_fits = text.lines().zip(&patterns).all(|(line, pattern)| fits(line, pattern));
    let is_whole = text.lines().count() == patterns.len();
    assert!(each_fits && is_whole, "got\n{text}\nexpected\n{}", patterns.join("\n"));
}

/// A line of one of the logs that have `key=value` fields.
#[derive(Clone, Debug, PartialEq)]
pub struct Record(pub String);

impl Record {
    pub fn all_in(log: &str) -> Vec<Self> {
        differs_from_c(&format!("has no {log} log"));
        read_log(log).lines().map(|line| Self(line.into())).collect()
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.split(' ').find_map(|field| field.strip_prefix(key)?.strip_prefix('='))
    }

    #[track_caller]
    pub fn number(&self, key: &str) -> i64 {
        self.get(key).and_then(|value| value.parse().ok()).expect(key)
    }

    /// It has each of these `key=value` fields.
    #[track_caller]
    pub fn has(&self, fields: &str) -> &Self {
        for field in fields.split(' ') {
            assert!(self.0.split(' ').any(|own| own == field), "no {field} in {}", self.0);
        }
        self
    }
}

/// A parameter of the module. It gets its old value back when the test ends, however it ends.
pub struct Parameter(PathBuf);

impl Parameter {
    pub fn named(name: &str) -> Self {
        let module = our_module().unwrap_or_else(|| {
            // Debian renames the C driver.
            if fs::metadata("/sys/module/binder").is_ok() {
                "binder"
            } else {
                "binder_linux"
            }
        });
        let parameter = Self(format!("/sys/module/{module}/parameters/{name}").into());
        if !parameter.0.exists() {
            differs_from_c(&format!("has no parameter {name}"));
        }
        let (old, (mut watch, alive)) = (parameter.text(), UnixStream::pair().unwrap());
        let mut alive = Some(alive);
        // The runner starts the next test only once this open has been released.
        let _delay = fs::File::open("/dev/hwbinder").unwrap();
        let restorer = Child::fork(|| {
            drop(alive.take());
            let _end_of_test = watch.read(&mut [0]);
            parameter.try_set(&old).unwrap();
        });
        // SAFETY: Takes no pointer. A group of its own is not killed with the test's.
        check(unsafe { libc::setpgid(restorer.pid(), restorer.pid()) }).unwrap();
        mem::forget((restorer, alive));
        parameter
    }

    pub fn text(&self) -> String {
        fs::read_to_string(&self.0).unwrap().trim().into()
    }

    pub fn get(&self) -> u32 {
        match self.text().as_str() {
            "N" => 0,
            "Y" => 1,
            number => number.parse().unwrap(),
        }
    }

    pub fn try_set(&self, value: impl Display) -> Result {
        Ok(fs::write(&self.0, value.to_string())?)
    }

    pub fn set(&self, value: u32) {
        self.try_set(value).unwrap();
    }
}
