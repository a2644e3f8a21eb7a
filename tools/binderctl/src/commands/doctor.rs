// SPDX-License-Identifier: GPL-2.0

//! `binderctl doctor`. Its checks are in the order in which a user meets them.

mod building;
mod loading;
mod machine;
mod priority;
#[cfg(test)]
mod tests;
mod unloading;
mod using;

use std::io::{self, Write};

use serde_json::{json, Value};

use crate::{
    error::{Error, Result},
    logs::Logs,
    output::{Output, BAD, DOUBTFUL, GOOD, STRONG},
};
use loading::Driver;
use machine::{Machine, ThisMachine};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Status {
    Ok,
    /// Worth knowing, and no obstacle.
    Note,
    Problem,
}

#[derive(Debug)]
struct Finding {
    check: &'static str,
    status: Status,
    text: String,
    /// What to type.
    command: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, text: impl Into<String>) -> Self {
        Self { check, status: Status::Ok, text: text.into(), command: None }
    }

    fn note(check: &'static str, text: impl Into<String>) -> Self {
        Self { status: Status::Note, ..Self::ok(check, text) }
    }

    fn problem(check: &'static str, text: impl Into<String>, command: impl Into<String>) -> Self {
        Self { status: Status::Problem, ..Self::ok(check, text) }.run(command)
    }

    fn run(self, command: impl Into<String>) -> Self {
        Self { command: Some(command.into()), ..self }
    }

    fn is_problem(&self) -> bool {
        self.status == Status::Problem
    }

    fn word(&self) -> &'static str {
        match self.status {
            Status::Ok => "ok",
            Status::Note => "note",
            Status::Problem => "problem",
        }
    }

    fn json(&self) -> Value {
        json!({"check": self.check, "status": self.word(), "text": self.text, "command": self.command})
    }
}

pub fn run(logs: Result<Logs>, out: &mut Output) -> Result {
    let machine = ThisMachine;
    let mut findings = examine(&machine);
    if Driver::of(&machine).is_some() {
        findings.push(using::logs(logs));
    }
    let next = findings.iter().find(|finding| finding.is_problem());
    let next = next.and_then(|finding| finding.command.as_deref());
    if out.wants_json {
        let checks = Vec::from_iter(findings.iter().map(Finding::json));
        out.document(json!({"works": next.is_none(), "next": next, "checks": checks}), &[])?;
    } else {
        show(&findings, next, out)?;
    }
    next.map_or(Ok(()), |_| Err(Error::Unwell))
}

fn examine(machine: &impl Machine) -> Vec<Finding> {
    let Some(driver) = Driver::of(machine) else { return steps_to_load(machine) };
    let mut findings = vec![driver.describe(machine)];
    match driver {
        Driver::Ours(name) => findings.extend(loading::parameters(machine, name)),
        // Binder works without them, so they are no obstacle.
        _ => findings.extend(steps_to_load(machine).into_iter().find(Finding::is_problem).map(
            |step| Finding {
                status: Status::Note,
                text: format!("For rust_binder: {}", step.text),
                ..step
            },
        )),
    }
    // Every ioctl would wait for good.
    if !findings.iter().any(Finding::is_problem) {
        findings.extend(using::devices(machine));
    }
    findings.extend(using::waydroid(machine, driver));
    if let Driver::Ours(name) = driver {
        findings.extend(priority::check(machine));
        findings.extend(unloading::check(machine, name));
    }
    findings
}

/// The last of them is a problem: the module is not loaded.
fn steps_to_load(machine: &impl Machine) -> Vec<Finding> {
    let module = loading::Module::find(machine);
    let mut findings = match module {
        Some(_) => Vec::new(),
        None => building::check(machine),
    };
    findings.extend(loading::check(machine, module.as_ref()));
    findings
}

fn show(findings: &[Finding], next: Option<&str>, out: &mut Output) -> io::Result<()> {
    let margin = " ".repeat(21);
    for finding in findings {
        let style = match finding.status {
            Status::Ok => GOOD,
            Status::Note => DOUBTFUL,
            Status::Problem => BAD,
        };
        let start =
            format!("{} {:13}", out.paint(style, format!("{:7}", finding.word())), finding.check);
        out.paragraph(&start, &margin, &finding.text)?;
        // A command is never wrapped, so that it can be copied.
        if let Some(command) = finding.command.as_deref().filter(|&command| Some(command) != next) {
            writeln!(out, "        $ {command}")?;
        }
    }
    match next {
        Some(command) => {
            writeln!(
                out,
                "\nBinder does not work yet. Next:\n\n    {}",
                out.paint(STRONG, command)
            )?;
        }
        None => writeln!(out, "\nBinder works.")?,
    }
    out.flush()
}
