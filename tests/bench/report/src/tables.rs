// SPDX-License-Identifier: GPL-2.0

//! The Markdown tables of `make bench` and docs/performance.md.

use crate::figures::{grouped, Figures};
use std::fmt;

/// A figure's name, its label, and the most that ours may cost as a share of C.
pub const CALLS: [(&str, &str, Option<f64>); 7] = [
    ("calls/64", "call, 64 B", Some(0.65)),
    ("calls/4k", "call, 4 KiB", Some(0.65)),
    ("calls/256k", "call, 256 KiB", Some(0.80)),
    ("calls/fd", "call with one fd", Some(0.70)),
    ("calls/binder", "call with one binder", Some(0.70)),
    ("calls/oneway", "oneway, 64 B", Some(0.50)),
    ("calls/defer", "call, 64 B, TF_DEFER_COMPLETE", None),
];

/// A figure's name, its label, and the most that ours may count.
const EVENTS: [(&str, &str, Option<f64>); 4] = [
    ("events/allocations", "heap allocations", Some(0.0)),
    ("events/driver-locks", "locks that the driver takes", Some(16.0)),
    ("events/all-locks", "locks in the whole kernel", None),
    ("events/switches", "context switches", Some(2.0)),
];

/// A series of figures, its label, and its sizes, the small case first.
type Series = (&'static str, &'static str, &'static [u32]);

const GROWTH: [Series; 4] = [
    ("growth/handles", "call, live nodes and handles", &[10, 1000, 100_000]),
    ("growth/binder", "call with one binder, live nodes and handles", &[10, 1000, 100_000]),
    ("growth/buffers", "call, outstanding buffers", &[10, 10_000]),
    ("growth/threads", "call, idle threads", &[10, 1000]),
];
const MOST_GROWTH: f64 = 1.2;

const TEARDOWN: [Series; 4] = [
    ("nodes", "nodes", &[1000, 10_000, 100_000]),
    ("handles", "handles", &[1000, 10_000, 100_000]),
    ("buffers", "buffers", &[1000, 10_000]),
    ("threads", "threads", &[100, 1000]),
];

const FRESH: [(&str, &str, Option<f64>); 2] = [
    ("fresh/open", "open, mmap and the first ioctl", None),
    ("fresh/call", "first call between two fresh mappings", None),
];

const MEMORY: [(&str, &str, Option<f64>); 4] = [
    ("memory/idle", "idle process", Some(1.0)),
    ("memory/used", "idle process, after one call", Some(1.0)),
    ("memory/node", "node", Some(1.0)),
    ("memory/handle", "handle", Some(1.0)),
];

const WORKERS: [u32; 3] = [1, 4, 16];

type Cell = Option<String>;

pub struct Table {
    header: Vec<&'static str>,
    rows: Vec<(String, Vec<Cell>)>,
}

impl Table {
    /// Rows and columns that have no figure are left out.
    fn lines(&self) -> Vec<Vec<&str>> {
        let is_filled = |column: &usize| self.rows.iter().any(|row| row.1[*column].is_some());
        let columns: Vec<usize> = (0..self.header.len() - 1).filter(is_filled).collect();
        let mut lines = vec![vec![self.header[0]]];
        lines[0].extend(columns.iter().map(|column| self.header[column + 1]));
        for (label, cells) in self.rows.iter().filter(|row| row.1.iter().any(Option::is_some)) {
            let cells = columns.iter().map(|&column| cells[column].as_deref().unwrap_or(""));
            lines.push([label.as_str()].into_iter().chain(cells).collect());
        }
        lines
    }

    /// Replaces the table of `document` whose first heading is the same as this one's.
    pub fn replace_in(&self, document: &str) -> String {
        let heading = format!("\n| {} ", self.header[0]);
        let start = document.find(&heading).unwrap_or_else(|| panic!("no table has{heading}")) + 1;
        let lines = document[start..].split_inclusive('\n');
        let length: usize = lines.take_while(|line| line.starts_with('|')).map(str::len).sum();
        format!("{}{self}{}", &document[..start], &document[start + length..])
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let lines = self.lines();
        let width = |column: usize| lines.iter().map(|it| it[column].chars().count()).max();
        let widths: Vec<usize> = (0..lines[0].len()).filter_map(width).collect();
        for (index, line) in lines.iter().enumerate() {
            write!(f, "| {:1$} |", line[0], widths[0])?;
            for (cell, width) in line.iter().zip(&widths).skip(1) {
                write!(f, " {cell:>width$} |")?;
            }
            if index == 0 {
                write!(f, "\n|-{}-|", "-".repeat(widths[0]))?;
                for width in &widths[1..] {
                    write!(f, "-{}:|", "-".repeat(*width))?;
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

fn ratio(value: Option<f64>) -> Cell {
    value.map(|value| format!("{value:.2}"))
}

fn target(value: Option<f64>, most: Option<f64>, decimals: usize) -> Cell {
    let (value, most) = (value?, most?);
    let verdict = if value <= most { "met" } else { "missed" };
    Some(format!("{most:.decimals$}, {verdict}"))
}

fn beside_c(figures: &Figures, title: &'static str, rows: &[(&str, &str, Option<f64>)]) -> Table {
    let row = |&(name, label, most): &(&str, &str, Option<f64>)| {
        let figure = |driver| figures.median(driver, name).map(grouped);
        let over_c = figures.over_c("ours", name);
        let cells = vec![
            figure("ours"),
            figure("c"),
            figure("upstream"),
            ratio(over_c),
            ratio(figures.over_c("upstream", name)),
            target(over_c, most, 2),
        ];
        (label.into(), cells)
    };
    Table {
        header: vec![title, "Ours", "C", "Upstream Rust", "Ours / C", "Upstream / C", "Target"],
        rows: rows.iter().map(row).collect(),
    }
}

fn events(figures: &Figures) -> Table {
    let row = |(name, label, most): (&str, &str, Option<f64>)| {
        let count = |driver| figures.median(driver, name).map(|count| format!("{count:.1}"));
        let verdict = target(figures.median("ours", name), most, 1);
        (label.into(), vec![count("ours"), count("c"), verdict])
    };
    Table {
        header: vec!["Per warm 64-byte call", "Ours", "C", "Target"],
        rows: EVENTS.map(row).into(),
    }
}

fn growth(figures: &Figures) -> Table {
    let mut rows = Vec::new();
    for (name, label, sizes) in GROWTH {
        let cost = |driver, size: u32| figures.median(driver, &format!("{name}/{size}"));
        for &size in sizes {
            let is_large = size != sizes[0];
            let growth = |driver| Some(cost(driver, size)? / cost(driver, sizes[0])?);
            let growth = |driver| growth(driver).filter(|_| is_large);
            let cells = vec![
                cost("ours", size).map(grouped),
                ratio(growth("ours")),
                cost("c", size).map(grouped),
                ratio(growth("c")),
                target(growth("ours"), Some(MOST_GROWTH), 2),
            ];
            rows.push((format!("{label}: {}", grouped(size.into())), cells));
        }
    }
    let header = vec!["Instructions under load", "Ours", "Growth", "C", "C's growth", "Target"];
    Table { header, rows }
}

fn teardown(figures: &Figures) -> Table {
    let mut rows = Vec::new();
    for (name, label, sizes) in TEARDOWN {
        for &size in sizes {
            let figure = |kind, driver| figures.median(driver, &format!("{kind}/{name}/{size}"));
            let cells =
                [("teardown", "ours"), ("teardown", "c"), ("stall", "ours"), ("stall", "c")]
                    .map(|(kind, driver)| figure(kind, driver).map(grouped));
            rows.push((format!("{} {label}", grouped(size.into())), cells.into()));
        }
    }
    let header = vec![
        "Instructions to release",
        "Ours, each",
        "C, each",
        "Ours, longest stall",
        "C, longest stall",
    ];
    Table { header, rows }
}

fn throughput(figures: &Figures) -> Table {
    let row = |workers| {
        let name = format!("throughput/{workers}");
        let rate = |driver| {
            let (least, most) = figures.range(driver, &name)?;
            let [median, least, most] = [figures.median(driver, &name)?, least, most].map(grouped);
            Some(format!("{median} ({least} to {most})"))
        };
        let cells = vec![rate("ours"), rate("c"), ratio(figures.over_c("ours", &name))];
        (format!("clients, each with a server: {workers}"), cells)
    };
    Table {
        header: vec!["Calls per second", "Ours", "C", "Ours / C"],
        rows: WORKERS.map(row).into(),
    }
}

/// The tables that have at least one figure.
pub fn all(figures: &Figures) -> Vec<Table> {
    let mut tables = vec![
        beside_c(figures, "Instructions per operation", &CALLS),
        events(figures),
        growth(figures),
        teardown(figures),
        beside_c(figures, "Instructions from cold", &FRESH),
        beside_c(figures, "Bytes of kernel memory", &MEMORY),
        throughput(figures),
    ];
    tables.retain(|table| table.lines().len() > 1);
    tables
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replaces_only_its_own_table() {
        let tables = all(&Figures::parse("ours memory/node 150\nc memory/node 100\n"));
        let before = "| Other |\n\n| Bytes of kernel memory | x |\n|---|---|\n\nText.\n";
        let after = "| Other |\n\n\
            | Bytes of kernel memory | Ours |   C | Ours / C |       Target |\n\
            |------------------------|-----:|----:|---------:|-------------:|\n\
            | node                   |  150 | 100 |     1.50 | 1.00, missed |\n\nText.\n";
        assert_eq!(tables.len(), 1);
        assert_eq!(tables[0].replace_in(before), after);
    }
}
