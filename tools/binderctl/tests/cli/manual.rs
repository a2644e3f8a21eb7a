// SPDX-License-Identifier: GPL-2.0

//! The manual page's examples run, and it has every field of the JSON.

use std::{collections::BTreeSet, fs};

use serde_json::Value;

use crate::support::*;

fn keys(value: &Value, all: &mut BTreeSet<String>) {
    match value {
        Value::Object(fields) => {
            all.extend(fields.keys().cloned());
            fields.values().for_each(|value| keys(value, all));
        }
        Value::Array(items) => items.iter().for_each(|item| keys(item, all)),
        _ => {}
    }
}

fn page(name: &str) -> String {
    let folder = Folder::new(&[("README", "")]);
    folder.shell(&format!("binderctl-manuals .; cat {name}.1"))
}

#[test]
fn each_commands_page_has_its_fields() {
    for command in ["waits", "failures", "slow", "top", "show 400", "graph", "metrics"] {
        let mut all = BTreeSet::new();
        keys(&sample("farm").json(command), &mut all);
        if COMMANDS.contains(&command) {
            keys(&sample("ours").json(command), &mut all);
        }
        let page = page(&format!("binderctl-{}", command.split(' ').next().unwrap()));
        let section = page.split_once(".SH JSON").unwrap().1;
        let words = BTreeSet::from_iter(
            section.split(|symbol: char| !symbol.is_alphanumeric() && symbol != '_'),
        );
        all.retain(|key| !words.contains(key.as_str()));
        assert!(all.is_empty(), "the page of {command} lacks {all:?}");
    }
}

/// Those of `doctor` and `calls` need a driver, and are run in the guest.
#[test]
fn the_examples_run() {
    let (page, logs) = (page("binderctl"), sample("farm"));
    fs::copy("tests/samples/phone/bugreport.txt", logs.0.join("bugreport.txt")).unwrap();
    logs.shell("zip -q bugreport.zip bugreport.txt; mkdir -p frameworks/base; touch frameworks/base/I.aidl");
    let examples = page.lines().filter_map(|line| line.strip_prefix(".B binderctl "));
    let examples = Vec::from_iter(
        examples.filter(|line| !line.starts_with("doctor") && !line.starts_with("calls")),
    );
    assert_eq!(examples.len(), 8);
    for example in examples {
        let with_logs = r#"binderctl() { [[ $* == *--logs* ]] || set -- "$@" --logs .; command binderctl "$@"; }"#;
        logs.shell(&format!("{with_logs}; binderctl {}", example.replace("\\-", "-")));
    }
}
