// SPDX-License-Identifier: GPL-2.0

//! The names of methods, from `.aidl` files.
//!
//! A method's code is 1 more than its place in its interface, or than the id that it is given. So
//! this follows only packages, braces and semicolons, and checks nothing else of the language.

use std::{collections::HashMap, path::Path};

use walkdir::WalkDir;

use crate::{
    error::{Error, Result},
    name::Name,
};

#[derive(Clone, Default)]
pub struct Aidl {
    /// Files may disagree, as versions of an interface do. Then each name is kept.
    methods: HashMap<(String, u32), Vec<String>>,
}

/// A pair of braces.
struct Scope {
    /// The full name of the type, if they are a type's.
    name: String,
    /// If it is an interface: the name that calls carry.
    descriptor: Option<String>,
    methods: u32,
}

impl Aidl {
    /// Reads every `.aidl` file under `folder`.
    pub fn add(&mut self, folder: &Path) -> Result {
        let mut has_files = false;
        for entry in WalkDir::new(folder).sort_by_file_name() {
            let entry = entry.map_err(|error| {
                let path = error.path().unwrap_or(folder).into();
                Error::Unreadable(
                    path,
                    error.into_io_error().unwrap_or(std::io::ErrorKind::Other.into()),
                )
            })?;
            let path = entry.path();
            if path.extension().is_some_and(|ending| ending == "aidl") && path.is_file() {
                let text = crate::logs::read_text(path)
                    .map_err(|error| Error::Unreadable(path.into(), error))?;
                self.parse(&text);
                has_files = true;
            }
        }
        has_files.then_some(()).ok_or(Error::Lacks(folder.into(), ".aidl file"))
    }

    pub fn method(&self, interface: &Name, code: u32) -> Option<Name> {
        let names = self.methods.get(&(interface.as_str().into(), code))?;
        Some(names.join("|").as_str().into())
    }

    fn parse(&mut self, text: &str) {
        let mut scopes = vec![Scope { name: String::new(), descriptor: None, methods: 0 }];
        let (mut tokens, mut statement, mut descriptor) =
            (tokens(text).peekable(), Vec::new(), None);
        while let (Some(token), Some(scope)) = (tokens.next(), scopes.last_mut()) {
            match token {
                "@" => {
                    let annotation = tokens.next();
                    if tokens.next_if_eq(&"(").is_some() {
                        let arguments = skip_to_closing(&mut tokens, ["(", ")"]);
                        let value = arguments.iter().find_map(|token| token.strip_prefix('"'));
                        if annotation == Some("Descriptor") {
                            descriptor = value.map(|value| value.trim_end_matches('"').to_owned());
                        }
                    }
                }
                // These braces are around a constant's value.
                "{" if statement.contains(&"=") => _ = skip_to_closing(&mut tokens, ["{", "}"]),
                "{" => {
                    let is_keyword =
                        |word: &&str| ["interface", "parcelable", "union", "enum"].contains(word);
                    let mut words = statement.drain(..).skip_while(|word| !is_keyword(word));
                    let (keyword, name) = (words.next(), words.next().unwrap_or_default());
                    let name = format!("{}.{name}", scope.name).trim_start_matches('.').to_owned();
                    let descriptor = descriptor.take().unwrap_or_else(|| name.clone());
                    let descriptor = (keyword == Some("interface")).then_some(descriptor);
                    scopes.push(Scope { name, descriptor, methods: 0 });
                }
                "}" => {
                    statement.clear();
                    scopes.pop();
                }
                ";" => {
                    self.end_statement(&statement, scope);
                    statement.clear();
                }
                _ => statement.push(token),
            }
        }
    }

    fn end_statement(&mut self, statement: &[&str], scope: &mut Scope) {
        if let ["package", name] = statement {
            scope.name = name.to_string();
        }
        let name = statement.windows(2).find(|pair| pair[1] == "(").map(|pair| pair[0]);
        let (Some(descriptor), Some(name), false) =
            (&scope.descriptor, name, statement.contains(&"const"))
        else {
            return;
        };
        let id = match statement {
            [.., ")", "=", id] => id.parse().ok(),
            _ => Some(scope.methods),
        };
        scope.methods += 1;
        let Some(code) = id.and_then(|id: u32| id.checked_add(1)) else { return };
        let names = self.methods.entry((descriptor.clone(), code)).or_default();
        if !names.iter().any(|known| known == name) {
            names.push(name.into());
        }
    }
}

/// Takes the tokens up to the bracket that closes one which is open, and returns them.
fn skip_to_closing<'a>(
    tokens: impl Iterator<Item = &'a str>,
    [open, close]: [&str; 2],
) -> Vec<&'a str> {
    let mut depth = 1;
    let is_inside = |&token: &&str| {
        depth += i32::from(token == open) - i32::from(token == close);
        depth != 0
    };
    tokens.take_while(is_inside).collect()
}

/// Returns words with their dots, literals with their quotes, and single signs, but no comments.
fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    let is_of_word = |symbol: char| symbol.is_alphanumeric() || "._".contains(symbol);
    let all = std::iter::from_fn(move || {
        text = text.trim_start();
        let first = text.chars().next()?;
        let length = match first {
            '/' if text.starts_with("//") => text.find(['\n', '\r']),
            '/' if text.starts_with("/*") => text[2..].find("*/").map(|end| end + 4),
            '"' | '\'' => {
                let mut is_escaped = true;
                let is_end = |symbol| {
                    let is_end = symbol == first && !is_escaped;
                    is_escaped = symbol == '\\' && !is_escaped;
                    is_end
                };
                text.find(is_end).map(|end| end + 1)
            }
            _ if is_of_word(first) => text.find(|symbol| !is_of_word(symbol)),
            _ => Some(first.len_utf8()),
        };
        let (token, rest) = text.split_at(length.unwrap_or(text.len()));
        text = rest;
        Some(token)
    });
    all.filter(|token| !token.starts_with("//") && !token.starts_with("/*"))
}
