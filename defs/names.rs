// SPDX-License-Identifier: GPL-2.0

//! Names that people type, and names that the driver prints.

use core::fmt::{self, Write};

/// The longest name of a device, which is that of a file.
pub(crate) const LONGEST: usize = 255;

/// What binderfs has in its root besides devices.
pub(crate) const CONTROL: &[u8] = b"binder-control";
pub(crate) const FEATURES: &[u8] = b"features";
pub(crate) const LOGS: &[u8] = b"binder_logs";

/// Splits the `devices` parameter. Quotes often reach the module, as no shell removed them.
pub(crate) fn device_names(list: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let is_padding = |byte: &u8| byte.is_ascii_whitespace() || b"\"'".contains(byte);
    list.split(|&byte| byte == b',').filter_map(move |name| {
        let first = name.iter().position(|byte| !is_padding(byte))?;
        let last = name.iter().rposition(|byte| !is_padding(byte))?;
        name.get(first..=last)
    })
}

/// Returns the first name in the list that no device can have, and what is wrong with it.
pub(crate) fn first_bad_name(list: &[u8]) -> Option<(&[u8], &'static str)> {
    let names = device_names(list);
    names.clone().enumerate().find_map(|(index, name)| {
        let problem = match name {
            _ if name.len() > LONGEST => "is longer than 255 bytes",
            _ if name.contains(&b'/') => "has a slash",
            b"." | b".." | CONTROL | FEATURES | LOGS => "is reserved",
            _ if names.clone().take(index).any(|earlier| earlier == name) => "is listed twice",
            _ => return None,
        };
        Some((name, problem))
    })
}

/// Prints a name as one word of ASCII that cannot be mistaken for the punctuation of a log.
pub(crate) struct Escaped<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| {
            if byte.is_ascii_graphic() && !b"\\=\"',".contains(&byte) {
                f.write_char(byte.into())
            } else {
                write!(f, "\\x{byte:02x}")
            }
        })
    }
}

/// The first `N` bytes of a name, for records that outlive what they name.
#[derive(Clone, Copy)]
pub(crate) struct ShortName<const N: usize>(pub(crate) [u8; N]);

impl<const N: usize> ShortName<N> {
    pub(crate) fn new(name: &[u8]) -> Self {
        Self(core::array::from_fn(|at| {
            name.get(at).copied().unwrap_or(0)
        }))
    }
}

impl<const N: usize> Default for ShortName<N> {
    fn default() -> Self {
        Self([0; N])
    }
}

impl<const N: usize> fmt::Display for ShortName<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(self.0.split(|&byte| byte == 0).next().unwrap_or(&[])).fmt(f)
    }
}
