// SPDX-License-Identifier: GPL-2.0

//! Runs of consecutive blocks or inodes: finding them in a bitmap, and putting them in words.

use std::ops::Range;

/// Sorted ranges that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Runs(Vec<Range<u64>>);

impl Runs {
    /// Adds a run that starts no earlier than the last one.
    fn push(&mut self, run: Range<u64>) {
        match self.0.last_mut() {
            _ if run.is_empty() => {}
            Some(last) if run.start <= last.end => last.end = last.end.max(run.end),
            _ => self.0.push(run),
        }
    }

    /// Adds the set bits of `bytes`, whose bits stand for `numbers`, which follow all earlier runs.
    pub fn push_bits(&mut self, bytes: impl Iterator<Item = u8>, numbers: Range<u64>) {
        for (byte, first) in bytes.zip(numbers.clone().step_by(8)) {
            let end = numbers.end.min(first + 8);
            match byte {
                0 => {}
                0xff => self.push(first..end),
                _ => (first..end)
                    .filter(|number| (byte >> (number - first)) & 1 != 0)
                    .for_each(|number| self.push(number..number + 1)),
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.0.iter().cloned()
    }

    /// How many numbers of `range` the runs hold.
    pub fn count_in(&self, range: Range<u64>) -> u64 {
        let first = self.0.partition_point(|run| run.end <= range.start);
        let inside = self.0[first..].iter().take_while(|run| run.start < range.end);
        inside.map(|run| run.end.min(range.end) - run.start.max(range.start)).sum()
    }

    pub fn count(&self) -> u64 {
        self.count_in(0..u64::MAX)
    }

    /// The numbers that `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = Self::default();
        for mut run in self.iter() {
            let first = other.0.partition_point(|gap| gap.end <= run.start);
            for gap in other.0[first..].iter().take_while(|gap| gap.start < run.end) {
                rest.push(run.start..gap.start);
                run.start = gap.end;
            }
            rest.push(run);
        }
        rest
    }
}

impl FromIterator<Range<u64>> for Runs {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_unstable_by_key(|range| range.start);
        let mut runs = Self::default();
        ranges.into_iter().for_each(|range| runs.push(range));
        runs
    }
}

/// `7`, or `7-9` with both ends included.
pub(crate) fn span(run: Range<u64>) -> String {
    match run.end - run.start {
        0 | 1 => run.start.to_string(),
        _ => format!("{}-{}", run.start, run.end - 1),
    }
}

/// `block 7` or `blocks 7-9`.
pub(crate) fn numbered(noun: &str, run: Range<u64>) -> String {
    format!("{noun}{} {}", if run.end - run.start > 1 { "s" } else { "" }, span(run))
}

/// `1 block` or `3 blocks`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_cross_bytes_and_stop_at_the_last_number() {
        let mut runs = Runs::default();
        runs.push_bits([0b1100_0001, 0xff, 0, 0xff].into_iter(), 100..127);
        assert_eq!(runs.0, [100..101, 106..116, 124..127]);
        assert_eq!((runs.count(), runs.count_in(101..125)), (14, 11));
    }

    #[test]
    fn subtracts() {
        let runs = Runs::from_iter([20..30, 0..6, 4..10]);
        assert_eq!(runs.without(&Runs::from_iter([2..3, 8..22, 29..40])).0, [0..2, 3..8, 22..29]);
    }
}
