// SPDX-License-Identifier: GPL-2.0

//! Text that somebody else chose, such as the name of a process.

use std::{
    fmt::{self, Write},
    os::unix::ffi::OsStrExt,
    path::Path,
};

use serde_json::{json, Value};

/// Displaying it spells out whatever could steer a terminal or reorder a line.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(String);

impl Name {
    /// A byte that is not UTF-8 becomes `\xNN`.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        let mut text = String::new();
        for chunk in bytes.utf8_chunks() {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().escape_ascii().map(char::from));
        }
        Self(text)
    }

    pub fn of_path(path: &Path) -> Self {
        Self::of_bytes(path.as_os_str().as_bytes())
    }

    /// Undoes the driver's `\xNN`.
    pub fn of_log(word: &str) -> Self {
        let mut pieces = word.split("\\x");
        let mut bytes = Vec::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            let digits = piece.get(..2).filter(|digits| !digits.starts_with('+'));
            match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
                Some(byte) => bytes.extend([byte].into_iter().chain(piece[2..].bytes())),
                None => bytes.extend(b"\\x".iter().copied().chain(piece.bytes())),
            }
        }
        Self::of_bytes(&bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn json(&self) -> Value {
        json!(self.0)
    }

    pub fn json_if_known(&self) -> Value {
        json!((!self.is_empty()).then_some(&self.0))
    }

    /// Returns the text as it is, for comparing. It is not safe to print.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Spells it as a record's value, which [`Self::of_log`] reads.
    pub fn escaped(&self) -> String {
        let escape = |byte: u8| match byte {
            b'!'..=b'~' if !br#"\="',"#.contains(&byte) => char::from(byte).to_string(),
            _ => format!("\\x{byte:02x}"),
        };
        self.0.bytes().map(escape).collect()
    }
}

impl From<&str> for Name {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|symbol| match symbol {
            ' '..='~' => f.write_char(symbol),
            '\0'..='\x7f' => write!(f, "\\x{:02x}", u32::from(symbol)),
            // This leaves alone what is printable by itself.
            _ => write!(f, "{}", symbol.escape_debug()),
        })
    }
}
