// SPDX-License-Identifier: GPL-2.0

//! A line of `key=value` fields.

use std::str::FromStr;

use super::party::{Party, RunState};
use crate::name::Name;

pub struct Record<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Record<'a> {
    pub fn new(line: &'a str) -> Self {
        Self(line.split_whitespace().filter_map(|field| field.split_once('=')).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn fields(&self) -> impl Iterator<Item = (&'a str, &'a str)> + '_ {
        self.0.iter().copied()
    }

    pub fn text(&self, key: &str) -> Option<&'a str> {
        self.0.iter().find(|field| field.0 == key).map(|field| field.1)
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Option<T> {
        self.text(key)?.parse().ok()
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.number::<u8>(key).map(|flag| flag != 0)
    }

    pub fn name(&self, key: &str) -> Option<Name> {
        self.text(key).map(Name::of_log)
    }

    /// Reads a time in seconds.
    pub fn time(&self, key: &str) -> Option<f64> {
        self.number::<f64>(key).filter(|time| time.is_finite())
    }

    /// Reads two hexadecimal digits for each byte.
    pub fn bytes(&self, key: &str) -> Option<Vec<u8>> {
        let byte = |pair| u8::from_str_radix(std::str::from_utf8(pair).ok()?, 16).ok();
        self.text(key)?.as_bytes().chunks_exact(2).map(byte).collect()
    }

    /// Reads the fields that start with `role`, such as `from`.
    pub fn party(&self, role: &str) -> Option<Party> {
        Some(Party {
            pid: self.number(&format!("{role}_pid"))?,
            tid: self.number(&format!("{role}_tid")).unwrap_or(0),
            name: self.name(&format!("{role}_name"))?,
            state: RunState::named(self.text(&format!("{role}_state"))),
            ..Party::default()
        })
    }
}
