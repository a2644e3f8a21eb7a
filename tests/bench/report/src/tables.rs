// SPDX-License-Identifier: GPL-2.0

//! The Markdown tables of `make bench` and docs/performance.md.

use crate::figures::{grouped, Figures};
use std::fmt;

/// A figure's name, and its label.
pub type Row = (&'static str, &'static str);

pub const ANDROID: [Row; 12] = [
    ("android/pool", "call to a pool"),
    ("android/nice", "call from nice -10"),
    ("android/hidl", "HIDL call with two strings"),
    ("android/nested", "call with a nested callback"),
    ("android/epoll", "call to a server that uses epoll"),
    ("android/objects", "call with 8 binders"),
    ("android/yield", "oneway to an idle pool, and a yield"),
    ("android/burst", "oneway, in bursts of 64"),
    ("android/open", "open, register a callback, close"),
    ("android/open-crowd", "the same beside 1,000 processes"),
    ("android/freeze", "freeze and thaw"),
    ("android/freeze-crowd", "the same beside 1,000 processes"),
];

pub const CALLS: [Row; 7] = [
    ("calls/64", "call, 64 B"),
    ("calls/4k", "call, 4 KiB"),
    ("calls/256k", "call, 256 KiB"),
    ("calls/fd", "call with one fd"),
    ("calls/binder", "call with one binder"),
    ("calls/oneway", "oneway, 64 B"),
    ("calls/defer", "call, 64 B, TF_DEFER_COMPLETE"),
];

const EVENTS: [Row; 4] = [
    ("allocations", "heap allocations"),
    ("driver-locks", "locks that the driver takes"),
    ("all-locks", "locks in the whole kernel"),
    ("switches", "context switches"),
];

/// A series of figures, its label, and its sizes, the small case first.
type Series = (&'static str, &'static str, &'static [u32]);

const GROWTH: [Series; 4] = [
    ("growth/handles", "call, live nodes and handles", &[10, 1000, 100_000]),
    ("growth/binder", "call with one binder, live nodes and handles", &[10, 1000, 100_000]),
    ("growth/buffers", "call, outstanding buffers", &[10, 10_000]),
    ("growth/threads", "call, idle threads", &[10, 1000]),
];

const TEARDOWN: [Series; 6] = [
    ("nodes", "nodes", &[1000, 10_000, 100_000]),
    ("handles", "handles", &[1000, 10_000, 100_000]),
    ("stopped", "handles, owner stopped", &[1000, 10_000, 100_000]),
    ("reading", "handles, until the owner has read", &[1000, 10_000, 100_000]),
    ("buffers", "buffers", &[1000, 10_000]),
    ("threads", "threads", &[100, 1000]),
];

const FRESH: [Row; 2] = [
    ("fresh/open", "open, mmap and the first ioctl"),
    ("fresh/call", "first call between two fresh mappings"),
];

const MEMORY: [Row; 4] = [
    ("memory/idle", "idle process"),
    ("memory/used", "idle process, after one call"),
    ("memory/node", "node"),
    ("memory/handle", "handle"),
];

const STOCK: [Row; 2] = [
    ("stock/pool", "call to a pool"),
    ("stock/labelled", "the same under SELinux, with a security context"),
];

const LOCK: [Row; 3] = [
    ("lock/holds", "times taken in a call"),
    ("lock/instructions", "instructions held in a call"),
    ("lock/calls-per-second", "most calls a second"),
];

const LATENCY: [Row; 2] =
    [("latency/mapping", "beside `mmap` and `munmap`"), ("latency/reclaim", "beside reclaim")];

const NEIGHBOUR: [Row; 3] = [
    ("neighbour/share", "its share of the CPU beside a stream of calls, in percent"),
    ("neighbour/call", "instructions until the reply, for a call after a pause"),
    ("neighbour/oneway", "instructions until a oneway call that it sends is handled"),
];

const THROUGHPUT: [Row; 4] = [
    ("throughput/1", "1 client and its server"),
    ("throughput/4", "4 clients, each with a server"),
    ("throughput/16", "16 clients, each with a server"),
    ("one-server/16", "16 clients of one pool"),
];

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

fn beside_c(figures: &Figures, title: &'static str, rows: &[Row]) -> Table {
    let row = |&(name, label): &Row| {
        let figure = |driver| figures.median(driver, name).map(grouped);
        let cells = vec![
            figure("ours"),
            figure("c"),
            figure("upstream"),
            ratio(figures.over_c("ours", name)),
            ratio(figures.over_c("upstream", name)),
        ];
        (label.into(), cells)
    };
    Table {
        header: vec![title, "Ours", "C", "Upstream Rust", "Ours / C", "Upstream / C"],
        rows: rows.iter().map(row).collect(),
    }
}

fn events(figures: &Figures) -> Table {
    let row = |(name, label): Row| {
        let count = |(row, driver)| figures.median(driver, &format!("events/{row}/{name}"));
        let counts = [("pool", "ours"), ("pool", "c"), ("64", "ours"), ("64", "c")].map(count);
        (label.into(), counts.map(|count| Some(format!("{:.1}", count?))).into())
    };
    Table {
        header: vec!["Per warm call", "Ours, pool", "C, pool", "Ours, one thread", "C, one thread"],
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
            ];
            rows.push((format!("{label}: {}", grouped(size.into())), cells));
        }
    }
    let header = vec!["Instructions under load", "Ours", "Growth", "C", "C's growth"];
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
    let row = |(name, label): Row| {
        let rate = |driver| {
            let (least, most) = figures.range(driver, name)?;
            let [median, least, most] = [figures.median(driver, name)?, least, most].map(grouped);
            Some(format!("{median} ({least} to {most})"))
        };
        let cells = vec![rate("ours"), rate("c"), ratio(figures.over_c("ours", name))];
        (label.into(), cells)
    };
    Table {
        header: vec!["Calls per second", "Ours", "C", "Ours / C"],
        rows: THROUGHPUT.map(row).into(),
    }
}

/// The tables that have at least one figure.
pub fn all(figures: &Figures) -> Vec<Table> {
    let mut tables = vec![
        beside_c(figures, "Instructions per operation", &ANDROID),
        beside_c(figures, "Instructions, one thread each", &CALLS),
        beside_c(figures, "Instructions on Debian's kernel", &STOCK),
        events(figures),
        beside_c(figures, "The server's most-held lock", &LOCK),
        beside_c(figures, "Instructions in the longest call", &LATENCY),
        beside_c(figures, "A busy task on the same CPU", &NEIGHBOUR),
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
            | Bytes of kernel memory | Ours |   C | Ours / C |\n\
            |------------------------|-----:|----:|---------:|\n\
            | node                   |  150 | 100 |     1.50 |\n\nText.\n";
        assert_eq!(tables.len(), 1);
        assert_eq!(tables[0].replace_in(before), after);
    }
}
