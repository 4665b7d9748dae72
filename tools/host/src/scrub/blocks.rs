// SPDX-License-Identifier: GPL-2.0

//! A set of blocks, kept as runs.

use simplefs_engine::engine::{BlockNumber, Region};
use std::collections::BTreeMap;
use std::ops::Range;

/// The end of each run, by its start. No two touch.
#[derive(Default)]
pub(super) struct Blocks(BTreeMap<u64, u64>);

impl Blocks {
    pub fn add(&mut self, region: Region) {
        let (mut start, mut end) = (region.start.0, region.end().0);
        while let Some((&own, &own_end)) =
            self.0.range(..=end).next_back().filter(|run| *run.1 >= start)
        {
            self.0.remove(&own);
            (start, end) = (start.min(own), end.max(own_end));
        }
        self.0.insert(start, end);
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|(start, end)| end - start).sum()
    }

    /// The blocks in `range`, in order.
    pub fn within(&self, range: Range<BlockNumber>) -> impl Iterator<Item = BlockNumber> + '_ {
        let (from, to) = (range.start.0, range.end.0);
        let first = self.0.range(..=from).next_back().map_or(from, |run| *run.0);
        self.0
            .range(first..to)
            .flat_map(move |(&start, &end)| start.max(from)..end.min(to))
            .map(BlockNumber)
    }
}
