// SPDX-License-Identifier: GPL-2.0

//! Which figures go in which table of `make bench` and docs/performance.md.
//!
//! lab/bench puts `2cpus/` before a count of `android` or `calls` on two CPUs, and `kvm/` or `tcg/`
//! before a figure of `times`.

use crate::columns::*;
use crate::figures::Figures;
use crate::markdown::Table;

/// A figure's name, and its label. A name with `{a,b}` in it stands for one figure with each of
/// those words, and their values share a cell.
pub type Row = (&'static str, &'static str);

pub const ANDROID: [Row; 13] = [
    ("android/pool", "`pool`: call to a pool"),
    ("android/nice", "`nice`: call from nice -10"),
    ("android/hidl", "`hidl`: HIDL call with two strings"),
    ("android/nested", "`nested`: call with a nested callback"),
    ("android/epoll", "`epoll`: call to a server that uses epoll"),
    ("android/objects", "`objects`: call with 8 binders"),
    ("android/mix", "`mix`: Android's mix of calls"),
    ("android/yield", "`yield`: oneway to an idle pool, and a yield"),
    ("android/burst", "`burst`: oneway, in bursts of 64"),
    ("android/open", "`open`: open, register a callback, close"),
    ("android/open-crowd", "`open-crowd`: the same beside 1,000 processes"),
    ("android/freeze", "`freeze`: freeze and thaw"),
    ("android/freeze-crowd", "`freeze-crowd`: the same beside 1,000 processes"),
];

const CALLS: [Row; 7] = [
    ("calls/64", "`64`: call of 64 bytes"),
    ("calls/4k", "`4k`: of 4 KiB"),
    ("calls/256k", "`256k`: of 256 KiB"),
    ("calls/fd", "`fd`: with an fd, which is closed"),
    ("calls/binder", "`binder`: with a binder"),
    ("calls/oneway", "`oneway`: in bursts of 64"),
    ("calls/defer", "`defer`: with `TF_DEFER_COMPLETE`"),
];

const STOCK: [Row; 2] = [
    ("stock/pool", "`pool`: call to a pool"),
    ("stock/labelled", "`labelled`: under SELinux, with a secctx"),
];

const PLACEMENT: [Row; 5] = [
    ("placement/idle", "a call on an idle machine"),
    ("placement/works-on", "its handler works on for 2 ms after the reply"),
    ("placement/works-on-pinned", "the same, with the caller pinned to one CPU"),
    ("placement/apart", "caller and pool pinned to different CPUs"),
    ("placement/pairs", "two pairs, in streams of 100 µs calls"),
];

const URGENT: [Row; 2] = [("urgent/call/p50", "median"), ("urgent/call/p99", "99th percentile")];

const EVENTS: [Row; 4] = [
    ("events/{pool,64}/allocations", "heap allocations"),
    ("events/{pool,64}/driver-locks", "locks that the driver takes"),
    ("events/{pool,64}/all-locks", "locks in the whole kernel"),
    ("events/{pool,64}/switches", "context switches"),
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

const GROWTH: [Row; 5] = [
    ("growth/handles/{10,1000,100000}", "call, with 10 / 1,000 / 100,000 nodes and handles"),
    ("growth/binder/{10,1000,100000}", "the same, carrying one binder"),
    ("growth/buffers/{10,10000}", "call, with 10 / 10,000 outstanding buffers"),
    ("growth/threads/{10,1000}", "call, with 10 / 1,000 idle loopers"),
    ("growth/waiting/{10,100,10000}", "queuing a call, with 10 / 100 / 10,000 waiting"),
];

const TEARDOWN: [Row; 6] = [
    ("teardown/nodes/{1000,10000,100000}", "1,000 / 10,000 / 100,000 nodes"),
    ("teardown/handles/{1000,10000,100000}", "as many handles"),
    ("teardown/stopped/{1000,10000,100000}", "the same, owner stopped"),
    ("teardown/reading/{1000,10000,100000}", "the same, until the owner has read"),
    ("teardown/buffers/{1000,10000}", "1,000 / 10,000 buffers"),
    ("teardown/threads/{100,1000}", "100 / 1,000 threads"),
];

const FRESH: [Row; 2] = [
    ("fresh/open", "open, mmap and the first ioctl"),
    ("fresh/call", "first call between two fresh mappings"),
];

const MEMORY: [Row; 3] = [
    ("memory/{idle,used}", "idle process, before / after one call"),
    ("memory/node", "node"),
    ("memory/handle", "handle"),
];

const THROUGHPUT: [Row; 4] = [
    ("throughput/1", "1 client and its server"),
    ("throughput/4", "4 clients, each with a server"),
    ("throughput/16", "16 clients, each with a server"),
    ("one-server/16", "16 clients of one pool"),
];

/// Expands the `{a,b}` of a name, as a shell would.
fn expand(name: &str) -> Vec<String> {
    let Some((head, rest)) = name.split_once('{') else { return vec![name.into()] };
    let (words, tail) = rest.split_once('}').expect("a closing brace");
    words.split(',').map(|word| format!("{head}{word}{tail}")).collect()
}

/// The cell is empty if none of its figures was measured.
fn cell(figures: &Figures, column: &Column, name: &str) -> String {
    let values: Vec<_> = expand(name).iter().map(|name| column.1(figures, name)).collect();
    if values.iter().all(Option::is_none) {
        return String::new();
    }
    values.iter().map(|value| value.as_deref().unwrap_or("-")).collect::<Vec<_>>().join(" / ")
}

/// What one table shows.
struct Layout<'a> {
    title: &'a str,
    /// Each row's name takes the place of the `*` in this.
    names: &'a str,
    rows: &'a [Row],
    columns: &'a [Column],
}

impl Layout<'_> {
    /// Rows and columns that have no figure are left out, and so is a table that has none.
    fn fill(&self, figures: &Figures) -> Option<Table> {
        let cell = |column, row: &Row| cell(figures, column, &self.names.replace('*', row.0));
        let is_filled = |column: &_| self.rows.iter().any(|row| !cell(*column, row).is_empty());
        let columns: Vec<&Column> = self.columns.iter().filter(is_filled).collect();
        let headings = columns.iter().map(|column| column.0);
        let mut lines = vec![[self.title].into_iter().chain(headings).map(String::from).collect()];
        for row in self.rows {
            let cells: Vec<String> = columns.iter().map(|column| cell(column, row)).collect();
            if cells.iter().any(|cell| !cell.is_empty()) {
                lines.push([vec![row.1.into()], cells].concat());
            }
        }
        (lines.len() > 1).then_some(Table(lines))
    }
}

const fn layout<'a>(
    title: &'a str,
    names: &'a str,
    rows: &'a [Row],
    columns: &'a [Column],
) -> Layout<'a> {
    Layout { title, names, rows, columns }
}

const BESIDE_C: &[Column] = &[OURS, C, OURS_OVER_C];
const ALL_DRIVERS: &[Column] = &[OURS, C, UPSTREAM, OURS_OVER_C, UPSTREAM_OVER_C];
const HEADLINE: &[Column] = &[OURS, C, UPSTREAM, OURS_OVER_C, CHANGES_CPU[0], CHANGES_CPU[1]];
const RATES: &[Column] = &[WITH_SPREAD[0], WITH_SPREAD[1], WITH_SPREAD[2], OURS_OVER_C, OFF_OVER_C];
const TIMES: &[Column] = &[MICROSECONDS[0], MICROSECONDS[1], MICROSECONDS[2], OURS_OVER_C];

const DOCUMENTED: [Layout; 10] = [
    layout("Instructions on two CPUs", "2cpus/*", &ANDROID, HEADLINE),
    layout("Instructions on one CPU", "*", &ANDROID, ALL_DRIVERS),
    layout("Instructions on two CPUs / one", "{2cpus/,}*", &CALLS, ALL_DRIVERS.split_at(4).0),
    layout("Instructions on Debian's kernel", "*", &STOCK, BESIDE_C),
    layout("Counted µs: median / mean / 99th", "*/{p50,mean,p99}", &PLACEMENT, &MICROSECONDS),
    layout("Counted µs of the urgent call", "*", &URGENT, TIMES),
    layout("The server's most-held lock", "*", &LOCK, BESIDE_C),
    layout("Instructions under load", "*", &GROWTH, &[OURS, C]),
    layout("Bytes of kernel memory", "*", &MEMORY, BESIDE_C),
    layout("Emulated calls per second", "*", &THROUGHPUT, RATES),
];

const ONLY_PRINTED: [Layout; 5] = [
    layout("Per warm call to a pool / one thread", "*", &EVENTS, &TENTHS),
    layout("Instructions in the longest call", "*", &LATENCY, BESIDE_C),
    layout("Instructions to release each of", "*", &TEARDOWN, &[OURS, C, STALLS[0], STALLS[1]]),
    layout("Instructions from cold", "*", &FRESH, BESIDE_C),
    layout("A busy task on one CPU", "*", &NEIGHBOUR, BESIDE_C),
];

/// The tables of docs/performance.md that have at least one figure.
pub fn documented(figures: &Figures) -> Vec<Table> {
    DOCUMENTED.iter().filter_map(|layout| layout.fill(figures)).collect()
}

/// The tables that are only printed. Times hold only for the machine that they were measured on.
pub fn undocumented(figures: &Figures) -> Vec<Table> {
    let mut tables = Vec::from(ONLY_PRINTED.map(|layout| layout.fill(figures)));
    for (accelerator, unit) in [("kvm", "Real µs"), ("tcg", "Emulated µs")] {
        let mut add = |title: &str, names: &str, rows: &[Row], columns: &[Column]| {
            let (title, names) = (format!("{unit}: {title}"), format!("{accelerator}/{names}"));
            tables.push(layout(&title, &names, rows, columns).fill(figures));
        };
        add("median / 90th / 99th", "*/{p50,p90,p99}", &ANDROID, TIMES);
        add("the same calls", "*", &ANDROID, &CHANGES_CPU);
        add("median / mean / 99th", "*/{p50,mean,p99}", &PLACEMENT, &MICROSECONDS);
    }
    tables.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cells(tables: Vec<Table>) -> Vec<String> {
        tables.iter().flat_map(|table| &table.0).map(|line| line.join("|")).collect()
    }

    #[test]
    fn leaves_out_what_was_not_measured() {
        let figures = Figures::parse("ours calls/64 150\nc calls/64 100\nc 2cpus/calls/64 2000\n");
        assert_eq!(
            cells(documented(&figures)),
            [
                "Instructions on two CPUs / one|Ours|C|Ours / C",
                "`64`: call of 64 bytes|- / 150|2,000 / 100|- / 1.50"
            ]
        );
    }

    #[test]
    fn only_times_under_kvm_are_called_real() {
        let figures = Figures::parse(
            "ours kvm/android/pool/p50 4000\nours kvm/android/pool/p50/off 9000\n\
             c kvm/android/pool/p50 16000\nc tcg/android/nice/p99 250000\n",
        );
        assert!(documented(&figures).is_empty());
        assert_eq!(
            cells(undocumented(&figures)),
            [
                "Real µs: median / 90th / 99th|Ours|Ours, off|C|Ours / C",
                "`pool`: call to a pool|4.0 / - / -|9.0 / - / -|16.0 / - / -|0.25 / - / -",
                "Emulated µs: median / 90th / 99th|C",
                "`nice`: call from nice -10|- / - / 250",
            ]
        );
    }

    #[test]
    fn the_page_has_a_place_for_each_table() {
        let page = include_str!("../../../../docs/performance.md");
        for layout in DOCUMENTED {
            assert_ne!(Table(vec![vec![layout.title.into()]]).replace_in(page), page);
        }
    }
}
