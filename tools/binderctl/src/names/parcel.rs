// SPDX-License-Identifier: GPL-2.0

//! Finds the name of the interface at the start of a call's data.
//!
//! The data is private and may be anything, so only what has the form of such a name is returned.

use crate::name::Name;

/// This many bytes hold any name in use.
pub const HEAD_SIZE: usize = 512;

/// Since Android 11, one of these is the third word of an AIDL call.
pub const HEADERS: [&[u8; 4]; 4] = [b"SYST", b"VNDR", b"RECO", b"UNKN"];

/// A name that goes on after the end of `head` ends in `...`.
pub fn interface(head: &[u8]) -> Option<Name> {
    let has_header = word(head, 8).is_some_and(|word| HEADERS.contains(&&word.to_be_bytes()));
    // AIDL's name follows the StrictMode policy, since Android 10 also a uid, and then the header.
    let aidl = match has_header {
        true => string16(head.get(12..)?, true),
        false => [8, 4].into_iter().find_map(|start| string16(head.get(start..)?, false)),
    };
    // Without the header, a dot is what tells a name from a method's first argument.
    let aidl = aidl.filter(|name| is_made_of(name, "._$") && (has_header || name.contains('.')));
    aidl.or_else(|| hidl(head)).map(|name| name.as_str().into())
}

pub fn word(data: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*data.get(at..)?.first_chunk()?))
}

/// Reads a length, that many UTF-16 units, and a zero.
pub fn string16(data: &[u8], may_be_cut: bool) -> Option<String> {
    let length = word(data, 0)? as usize;
    let mut units = data[4..].chunks_exact(2).map(|pair| u16::from_le_bytes([pair[0], pair[1]]));
    let text = Vec::from_iter(units.by_ref().take(length));
    let is_whole = text.len() == length;
    let text = String::from_utf16(&text).ok()?;
    match units.next() {
        Some(0) => Some(text),
        None if may_be_cut && is_whole => Some(text),
        None if may_be_cut && length < HEAD_SIZE => Some(text + "..."),
        _ => None,
    }
}

/// HIDL's name is a C string, such as `android.hardware.light@2.0::ILight`.
fn hidl(head: &[u8]) -> Option<String> {
    let name = std::str::from_utf8(&head[..head.iter().position(|&byte| byte == 0)?]).ok()?;
    let (package, interface) = name.split_once("::")?;
    let (package, version) = package.split_once('@')?;
    let is_version = version.split('.').all(|number| number.parse::<u16>().is_ok());
    (is_made_of(package, "._") && is_version && is_made_of(interface, "_")).then(|| name.into())
}

fn is_made_of(name: &str, signs: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.chars().all(|symbol| symbol.is_ascii_alphanumeric() || signs.contains(symbol))
}
