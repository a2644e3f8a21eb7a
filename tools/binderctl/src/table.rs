// SPDX-License-Identifier: GPL-2.0

//! Tables whose columns are as wide as their cells, and give way on a narrow terminal.

use std::io::{self, Write};

use anstyle::Style;
use textwrap::core::display_width;

use crate::{
    output::{Output, STRONG},
    terminal,
};

/// A column of text is not cut to less than this.
const NARROWEST: usize = 6;

pub enum Column {
    /// Text is set to the left, and may be cut.
    Text(&'static str),
    /// A figure is set to the right.
    Figure(&'static str),
    /// The last column may be a sentence, which is never cut.
    Sentence(&'static str),
}

pub struct Table {
    columns: Vec<Column>,
    lines: Vec<(Vec<String>, Style)>,
}

impl Table {
    pub fn new(columns: impl Into<Vec<Column>>) -> Self {
        let columns = columns.into();
        let heading = columns.iter().map(
            |(Column::Text(title) | Column::Figure(title) | Column::Sentence(title))| {
                title.to_string()
            },
        );
        Self { lines: vec![(heading.collect(), STRONG)], columns }
    }

    pub fn add(&mut self, cells: impl Into<Vec<String>>, style: Style) {
        self.lines.push((cells.into(), style));
    }

    pub fn show(&self, out: &mut Output) -> io::Result<()> {
        let widest =
            |column: usize| self.lines.iter().map(|line| display_width(&line.0[column])).max();
        let mut widths =
            Vec::from_iter((0..self.columns.len()).map(|column| widest(column).unwrap_or(0)));
        if let (Some(Column::Sentence(_)), Some(width)) = (self.columns.last(), widths.last_mut()) {
            *width = NARROWEST;
        }
        let room = if out.is_terminal { terminal::size().columns } else { usize::MAX };
        while widths.iter().sum::<usize>() + widths.len() - 1 > room {
            let texts =
                widths.iter_mut().zip(&self.columns).filter(|it| matches!(it.1, Column::Text(_)));
            match texts.map(|it| it.0).max() {
                Some(width) if *width > NARROWEST => *width -= 1,
                _ => break,
            }
        }
        for (cells, style) in &self.lines {
            let cells =
                cells.iter().zip(&widths).zip(&self.columns).map(|((cell, &width), column)| {
                    match column {
                        Column::Text(_) => fit(cell, width),
                        Column::Sentence(_) => cell.clone(),
                        Column::Figure(_) => format!("{cell:>width$}"),
                    }
                });
            let line = out.paint(*style, Vec::from_iter(cells).join(" ").trim_end());
            writeln!(out, "{line}")?;
        }
        Ok(())
    }
}

/// Returns the cell of a value that may be unknown.
pub fn cell(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).filter(|text| !text.is_empty()).unwrap_or("-".into())
}

/// Pads the text, or cuts it and marks that with `+`. Names on Android differ most at their ends,
/// so it is the start that is cut.
fn fit(text: &str, width: usize) -> String {
    let mut text = text.to_owned();
    if display_width(&text) > width {
        let mut ends = text.char_indices().map(|(start, _)| &text[start..]);
        text = format!("+{}", ends.find(|end| display_width(end) < width).unwrap_or_default());
    }
    let padding = " ".repeat(width.saturating_sub(display_width(&text)));
    text + &padding
}
