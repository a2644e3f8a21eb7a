// SPDX-License-Identifier: GPL-2.0

//! The README's bar chart: each operation's instructions on two CPUs, as a share of the C driver's.

use crate::figures::{grouped, Figures};
use crate::tables::{Row, ANDROID};

/// A driver's name, its label and its colour.
const DRIVERS: [(&str, &str, &str); 3] = [
    ("ours", "rust_binder", "#d95f02"),
    ("c", "C driver", "#4477aa"),
    ("upstream", "upstream Rust driver", "#aaaaaa"),
];

/// The call to a pool, and its variants.
const ROWS: &[Row] = ANDROID.split_at(9).0;

const WIDTH: usize = 760;
const MARGIN: usize = 16;
const BARS_LEFT: usize = 236;
const BARS_TOP: usize = 72;
const LONGEST_BAR: f64 = 410.0;
const BAR_PITCH: usize = 15;
const GROUP_PITCH: usize = 58;

fn text(x: usize, y: usize, attributes: &str, content: &str) -> String {
    format!("<text x=\"{x}\" y=\"{y}\"{attributes}>{content}</text>\n")
}

fn bar(x: usize, y: usize, width: usize, colour: &str) -> String {
    format!("<rect x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"13\" fill=\"{colour}\"/>\n")
}

pub fn svg(figures: &Figures) -> String {
    let on_two_cpus = |name| format!("2cpus/{name}");
    let share = |driver, name| {
        figures.over_c(driver, &on_two_cpus(name)).expect("a driver was not measured")
    };
    let shares = ROWS.iter().flat_map(|row| DRIVERS.map(|driver| share(driver.0, row.0)));
    let scale = LONGEST_BAR / shares.fold(0.0, f64::max);

    let title = "Instructions per operation on two CPUs, counted in QEMU (fewer is better)";
    let mut body = text(MARGIN, 28, " font-size=\"16\" font-weight=\"bold\"", title);
    for (index, (_, label, colour)) in DRIVERS.iter().enumerate() {
        let x = BARS_LEFT + index * 110;
        body += &(bar(x, 44, 13, colour) + &text(x + 19, 55, "", label));
    }
    for (group, &(name, label)) in ROWS.iter().enumerate() {
        let label = label.split_once(": ").map_or(label, |(_row, description)| description);
        let top = BARS_TOP + group * GROUP_PITCH;
        let weight = if group == 0 { " font-weight=\"bold\"" } else { "" };
        let style = format!(" text-anchor=\"end\"{weight}");
        body += &text(BARS_LEFT - 10, top + BAR_PITCH + 11, &style, label);
        for (index, (driver, _, colour)) in DRIVERS.iter().enumerate() {
            let (y, share) = (top + index * BAR_PITCH, share(driver, name));
            let width = (share * scale).round() as usize;
            let count = grouped(figures.median(driver, &on_two_cpus(name)).unwrap());
            body += &bar(BARS_LEFT, y, width, colour);
            body += &text(BARS_LEFT + width + 6, y + 11, "", &format!("{count} ({share:.2})"));
        }
    }
    let height = BARS_TOP + ROWS.len() * GROUP_PITCH;
    format!(
        "<!-- SPDX-License-Identifier: GPL-2.0 -->\n\
         <svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"#222\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
    )
}
