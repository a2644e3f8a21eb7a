// SPDX-License-Identifier: GPL-2.0

//! The columns that the tables are made of.

use crate::figures::{grouped, Figures};

/// A heading, and what the column shows for a figure's name, if that was measured.
pub type Column = (&'static str, fn(&Figures, &str) -> Option<String>);

pub const OURS: Column = ("Ours", |figures, name| count(figures, "ours", name));
pub const C: Column = ("C", |figures, name| count(figures, "c", name));
pub const UPSTREAM: Column = ("Upstream", |figures, name| count(figures, "upstream", name));
pub const OURS_OVER_C: Column = ("Ours / C", |figures, name| over_c(figures, "ours", name));
pub const UPSTREAM_OVER_C: Column =
    ("Upstream / C", |figures, name| over_c(figures, "upstream", name));

pub const CHANGES_CPU: [Column; 2] = [
    ("Ours changes CPU", |figures, name| changes_cpu(figures, "ours", name)),
    ("C changes CPU", |figures, name| changes_cpu(figures, "c", name)),
];

pub const TENTHS: [Column; 2] = [
    ("Ours", |figures, name| Some(format!("{:.1}", figures.median("ours", name)?))),
    ("C", |figures, name| Some(format!("{:.1}", figures.median("c", name)?))),
];

pub const STALLS: [Column; 2] = [
    ("Ours, longest stall", |figures, name| stall(figures, "ours", name)),
    ("C, longest stall", |figures, name| stall(figures, "c", name)),
];

pub const MICROSECONDS: [Column; 3] = [
    ("Ours", |figures, name| microseconds(figures, "ours", name)),
    ("Ours, off", |figures, name| microseconds(figures, "ours", &off(name))),
    ("C", |figures, name| microseconds(figures, "c", name)),
];

pub const WITH_SPREAD: [Column; 3] = [
    ("Ours", |figures, name| with_spread(figures, "ours", name)),
    ("Ours, off", |figures, name| with_spread(figures, "ours", &off(name))),
    ("C", |figures, name| with_spread(figures, "c", name)),
];

pub const OFF_OVER_C: Column = ("Off / C", |figures, name| {
    Some(format!("{:.2}", figures.median("ours", &off(name))? / figures.median("c", name)?))
});

/// The name that `guest/on-and-off` gives a figure while the module's parameter is off.
fn off(name: &str) -> String {
    format!("{name}/off")
}

fn count(figures: &Figures, driver: &str, name: &str) -> Option<String> {
    figures.median(driver, name).map(grouped)
}

fn over_c(figures: &Figures, driver: &str, name: &str) -> Option<String> {
    Some(format!("{:.2}", figures.over_c(driver, name)?))
}

fn changes_cpu(figures: &Figures, driver: &str, name: &str) -> Option<String> {
    Some(format!("{:.0}%", figures.median(driver, &format!("{name}/changes-cpu"))?))
}

fn stall(figures: &Figures, driver: &str, name: &str) -> Option<String> {
    count(figures, driver, &name.replace("teardown/", "stall/"))
}

fn microseconds(figures: &Figures, driver: &str, name: &str) -> Option<String> {
    let value = figures.median(driver, name)? / 1000.0;
    Some(if value < 100.0 { format!("{value:.1}") } else { grouped(value) })
}

fn with_spread(figures: &Figures, driver: &str, name: &str) -> Option<String> {
    let (least, most) = figures.range(driver, name)?;
    let [median, least, most] = [figures.median(driver, name)?, least, most].map(grouped);
    Some(format!("{median} ({least} to {most})"))
}
