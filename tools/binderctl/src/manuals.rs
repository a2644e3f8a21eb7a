// SPDX-License-Identifier: GPL-2.0

//! `binderctl-manuals FOLDER` writes the man pages and the shells' completions, for a package.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
};

use clap_complete::Shell;

/// In both, a line that starts with `.\" ` names the commands that the entries after it are for.
const SECTIONS: [(&str, &str); 2] = [
    ("EXAMPLES", include_str!("manuals/examples.roff")),
    ("JSON", include_str!("manuals/json.roff")),
];

fn main() -> io::Result<()> {
    let folder = PathBuf::from(std::env::args_os().nth(1).unwrap_or_else(|| ".".into()));
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut binderctl::cli::command(), "binderctl", &folder)?;
    }
    clap_mangen::generate_to(binderctl::cli::command(), &folder)?;
    add_sections(&folder.join("binderctl.1"), None)?;
    for command in binderctl::cli::command().get_subcommands().map(|command| command.get_name()) {
        add_sections(&folder.join(format!("binderctl-{command}.1")), Some(command))?;
    }
    Ok(())
}

/// Appends the parts that are about `command`, or else all of them.
fn add_sections(page: &Path, command: Option<&str>) -> io::Result<()> {
    let mut page = File::options().append(true).open(page)?;
    for (title, text) in SECTIONS {
        let parts = text.split("\n.\\\" ").skip(1).filter_map(|part| part.split_once('\n'));
        let is_wanted = |commands: &str| {
            command.is_none_or(|command| commands.split(' ').any(|it| it == command))
        };
        let parts =
            Vec::from_iter(parts.filter(|part| is_wanted(part.0)).map(|part| part.1.trim_end()));
        if !parts.is_empty() {
            writeln!(page, ".SH {title}\n{}", parts.join("\n"))?;
        }
    }
    Ok(())
}
