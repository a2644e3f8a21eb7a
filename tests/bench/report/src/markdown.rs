// SPDX-License-Identifier: GPL-2.0

//! A Markdown table, and how it takes the place of an older one in a document.

use std::fmt;

/// The headings, and then the rows. The first column is aligned left, and the others right.
pub struct Table(pub Vec<Vec<String>>);

impl Table {
    /// Replaces the table of `document` whose first heading is the same as this one's.
    pub fn replace_in(&self, document: &str) -> String {
        let title = &self.0[0][0];
        let is_start = |&(index, _): &(usize, &str)| {
            document[index + 2..].split('|').next().is_some_and(|cell| cell.trim() == title)
        };
        let start = document.match_indices("\n|").find(is_start);
        let start = start.unwrap_or_else(|| panic!("no table is headed '{title}'")).0 + 1;
        let lines = document[start..].split_inclusive('\n');
        let length: usize = lines.take_while(|line| line.starts_with('|')).map(str::len).sum();
        format!("{}{self}{}", &document[..start], &document[start + length..])
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let lines = &self.0;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replaces_only_its_own_table() {
        let lines = [["Bytes", "C"], ["node", "100"]];
        let table = Table(lines.map(|line| line.map(String::from).into()).into());
        let before = "Text.\n| Bytes of another |\n\n| Bytes   | x |\n|---|---|\n\nText.\n";
        let after = "Text.\n| Bytes of another |\n\n\
            | Bytes |   C |\n\
            |-------|----:|\n\
            | node  | 100 |\n\nText.\n";
        assert_eq!(table.replace_in(before), after);
    }
}
