// SPDX-License-Identifier: GPL-2.0

//! What was measured: lines of `DRIVER NAME VALUE`. A name that repeats has several samples.

use std::collections::HashMap;

pub struct Figures(HashMap<(String, String), Vec<f64>>);

impl Figures {
    pub fn parse(text: &str) -> Self {
        let mut figures: HashMap<_, Vec<f64>> = HashMap::new();
        for line in text.lines() {
            let [driver, name, value] = line.split_whitespace().collect::<Vec<_>>()[..] else {
                panic!("not a figure: {line}");
            };
            let value = value.parse().unwrap_or_else(|_| panic!("not a figure: {line}"));
            figures.entry((driver.into(), name.into())).or_default().push(value);
        }
        figures.values_mut().for_each(|samples| samples.sort_by(f64::total_cmp));
        Figures(figures)
    }

    fn samples(&self, driver: &str, name: &str) -> Option<&Vec<f64>> {
        self.0.get(&(driver.into(), name.into()))
    }

    pub fn median(&self, driver: &str, name: &str) -> Option<f64> {
        let samples = self.samples(driver, name)?;
        Some((samples[(samples.len() - 1) / 2] + samples[samples.len() / 2]) / 2.0)
    }

    pub fn range(&self, driver: &str, name: &str) -> Option<(f64, f64)> {
        let samples = self.samples(driver, name)?;
        Some((samples[0], samples[samples.len() - 1]))
    }

    /// A driver's figure over the C driver's.
    pub fn over_c(&self, driver: &str, name: &str) -> Option<f64> {
        Some(self.median(driver, name)? / self.median("c", name)?)
    }
}

/// A whole number with commas between the thousands.
pub fn grouped(value: f64) -> String {
    let mut text = format!("{value:.0}");
    let sign = usize::from(text.starts_with('-'));
    for position in (sign + 1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(position, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_thousands() {
        let texts = [7.0, 999.0, 1000.0, -123456.0, 1234567.4].map(grouped);
        assert_eq!(texts, ["7", "999", "1,000", "-123,456", "1,234,567"]);
    }

    #[test]
    fn compares_medians() {
        let figures = Figures::parse("ours x 9\nours x 1\nours x 2\nc x 3\nc x 5\n");
        assert_eq!(figures.over_c("ours", "x"), Some(0.5));
        assert_eq!(figures.range("ours", "x"), Some((1.0, 9.0)));
        assert_eq!(figures.over_c("upstream", "x"), None);
    }
}
