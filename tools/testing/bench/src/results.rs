// SPDX-License-Identifier: GPL-2.0

//! Measurements and their statistics. In every one, less is better.

use crate::ratio::Ratio;
use crate::volume::{Counters, Volume};
use crate::workloads::{ONE_THREAD, TWO_THREADS};
use anyhow::Result;
use std::time::Instant;

/// The subject whose ratios are reported.
pub const OURS: &str = "simplefs";
/// The subject that the headline ratio is against.
pub const BASELINE: &str = "ext4";
/// The subject that is a disk without a filesystem.
pub const RAW: &str = "raw";
/// The unit of a workload's duration.
pub const SECONDS: &str = "s";

/// All the rounds of one workload on one subject.
pub struct Series {
    pub subject: String,
    pub values: Vec<f64>,
    counters: Vec<Counters>,
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut sorted: Vec<f64> = values.collect();
    sorted.sort_by(f64::total_cmp);
    Some((sorted.get(sorted.len() / 2)? + sorted[(sorted.len() - 1) / 2]) / 2.0)
}

impl Series {
    pub fn median(&self) -> f64 {
        median(self.values.iter().copied()).unwrap_or(f64::NAN)
    }

    /// Half the distance from the least value to the greatest, as a share of the median.
    pub fn spread(&self) -> f64 {
        let extreme = |pick: fn(f64, f64) -> f64| self.values.iter().copied().fold(f64::NAN, pick);
        let distance = extreme(f64::max) - extreme(f64::min);
        if distance == 0.0 {
            0.0
        } else {
            distance / 2.0 / self.median().abs()
        }
    }

    /// The median of each counter, if they were read.
    pub fn counters(&self) -> Option<Counters> {
        let of = |field: fn(&Counters) -> f64| median(self.counters.iter().map(field));
        Some(Counters {
            kib_read: of(|counters| counters.kib_read)?,
            kib_written: of(|counters| counters.kib_written)?,
            requests: of(|counters| counters.requests)?,
            flushes: of(|counters| counters.flushes)?,
        })
    }
}

/// One workload on every subject.
pub struct Row {
    pub workload: String,
    pub unit: &'static str,
    pub series: Vec<Series>,
}

impl Row {
    pub fn of(&self, subject: &str) -> Option<&Series> {
        self.series.iter().find(|series| series.subject == subject)
    }

    /// How many times as good as `other` the `subject` is.
    pub fn ratio(&self, subject: &str, other: &str) -> Option<Ratio> {
        Ratio::of(&self.of(other)?.values, &self.of(subject)?.values)
    }

    /// Our ratio to the best of the other filesystems.
    pub fn ratio_to_best(&self) -> Option<Ratio> {
        let peers = self.series.iter().filter(|series| ![OURS, RAW].contains(&&*series.subject));
        peers
            .filter_map(|peer| self.ratio(OURS, &peer.subject))
            .min_by(|a, b| a.estimate.total_cmp(&b.estimate))
    }
}

pub struct Table {
    pub suite: String,
    pub subjects: Vec<String>,
    pub rows: Vec<Row>,
}

impl Table {
    /// How many times as fast `subject` is with two threads as with one.
    pub fn thread_gain(&self, subject: &str) -> Option<Ratio> {
        let series = |name: &str| self.rows.iter().find(|row| row.workload == name)?.of(subject);
        Ratio::of(&series(ONE_THREAD)?.values, &series(TWO_THREADS)?.values)
    }

    /// The geometric mean of `subject`'s ratios to `other`, if every row is a duration with one.
    pub fn mean_ratio(&self, subject: &str, other: &str) -> Option<f64> {
        let logarithm = |row: &Row| {
            row.ratio(subject, other)
                .filter(|_| row.unit == SECONDS)
                .map(|ratio| ratio.estimate.ln())
        };
        Some((self.rows.iter().map(logarithm).sum::<Option<f64>>()? / self.rows.len() as f64).exp())
    }
}

#[derive(Default)]
pub struct Results {
    pub tables: Vec<Table>,
}

fn find_or_add<T>(
    list: &mut Vec<T>,
    is_it: impl Fn(&T) -> bool,
    new: impl FnOnce() -> T,
) -> &mut T {
    let index = list.iter().position(is_it).unwrap_or_else(|| {
        list.push(new());
        list.len() - 1
    });
    &mut list[index]
}

/// Adds one subject's measurements to one suite.
pub struct Recorder<'a> {
    results: &'a mut Results,
    suite: String,
    pub subject: String,
}

impl<'a> Recorder<'a> {
    pub fn new(results: &'a mut Results, suite: &str, subject: &str) -> Self {
        Self { results, suite: suite.into(), subject: subject.into() }
    }

    pub fn record(
        &mut self,
        workload: &str,
        unit: &'static str,
        value: f64,
        counters: Option<Counters>,
    ) {
        let Self { results, suite, subject } = self;
        let new_table = || Table { suite: suite.clone(), subjects: Vec::new(), rows: Vec::new() };
        let table = find_or_add(&mut results.tables, |table| table.suite == *suite, new_table);
        find_or_add(&mut table.subjects, |own| own == subject, || subject.clone());
        let new_row = || Row { workload: workload.into(), unit, series: Vec::new() };
        let row = find_or_add(&mut table.rows, |row| row.workload == workload, new_row);
        let new_series =
            || Series { subject: subject.clone(), values: Vec::new(), counters: Vec::new() };
        let series = find_or_add(&mut row.series, |series| series.subject == *subject, new_series);
        series.values.push(value);
        series.counters.extend(counters);
    }

    /// Records how long `work` and a `syncfs` take.
    pub fn time(
        &mut self,
        workload: &str,
        volume: &Volume,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (seconds, counters) = measure(volume, work)?;
        self.record(workload, SECONDS, seconds, Some(counters));
        Ok(())
    }
}

/// The seconds that `work` and a `syncfs` take, and their I/O.
pub fn measure(volume: &Volume, work: impl FnOnce() -> Result<()>) -> Result<(f64, Counters)> {
    let (before, start) = (volume.disk.counters()?, Instant::now());
    work()?;
    volume.sync()?;
    Ok((start.elapsed().as_secs_f64(), volume.disk.counters()?.since(before)))
}

#[test]
fn ratios_are_against_the_right_subjects() {
    let mut results = Results::default();
    let samples = [
        (OURS, [1.0, 4.0, 2.0], 1.0),
        (BASELINE, [4.0, 4.0, 4.0], 8.0),
        ("xfs", [1.0, 1.0, 1.0], 3.0),
        (RAW, [0.1; 3], 0.1),
    ];
    for (subject, first, second) in samples {
        let mut recorder = Recorder::new(&mut results, "core", subject);
        first.iter().for_each(|value| recorder.record(ONE_THREAD, SECONDS, *value, None));
        recorder.record(TWO_THREADS, SECONDS, second, None);
    }
    let table = &results.tables[0];
    assert_eq!(table.rows[0].of(OURS).unwrap().spread(), 0.75);
    assert_eq!(table.rows[0].ratio(OURS, BASELINE).unwrap().estimate, 2.0);
    assert_eq!(table.rows[0].ratio_to_best().unwrap().estimate, 0.5);
    assert_eq!(table.thread_gain(BASELINE).unwrap().estimate, 0.5);
    assert!((table.mean_ratio(OURS, BASELINE).unwrap() - 4.0).abs() < 1e-9);
    assert_eq!(table.mean_ratio(OURS, "btrfs"), None);
}
