// SPDX-License-Identifier: GPL-2.0

//! Percentiles in bounded memory, however long the watch is.

use std::collections::BTreeMap;

/// A value is rounded down to this many significant bits, and so by less than 1%.
const PRECISION: u32 = 8;

#[derive(Default)]
pub struct Histogram(BTreeMap<u64, u64>);

impl Histogram {
    pub fn add(&mut self, value: u64) {
        let dropped = (u64::BITS - value.leading_zeros()).saturating_sub(PRECISION);
        *self.0.entry(value >> dropped << dropped).or_default() += 1;
    }

    pub fn count(&self) -> u64 {
        self.0.values().sum()
    }

    /// Returns the least value that `percent` of all are not above.
    pub fn percentile(&self, percent: u64) -> Option<u64> {
        let (rank, mut seen) = ((self.count() * percent).div_ceil(100), 0);
        self.0.iter().find_map(|(&value, count)| {
            seen += count;
            (seen >= rank).then_some(value)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_slow_calls_show_in_the_99th_percentile_of_a_hundred() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.percentile(50), None);
        (1..=98).chain([800_000; 2]).for_each(|value| histogram.add(value));
        assert_eq!(
            [50, 98, 99].map(|percent| histogram.percentile(percent)),
            [50, 98, 798_720].map(Some)
        );
    }
}
