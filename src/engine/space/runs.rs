// SPDX-License-Identifier: GPL-2.0

//! Choosing runs of free blocks.
//!
//! A file continues where it left off if it can. Everything else goes to a rotor that moves
//! forwards, so what is written together lies together and its requests merge. Each size of
//! request has a rotor, so that the holes which a large one passes are left for smaller ones, and
//! the long runs further on stay whole.

use super::bitmap::{Bitmap, Bits};
use crate::engine::base::{BlockNumber, Error, Platform, RangeMap, Result, SpanValue};
use crate::engine::format::GROUP_BITS;
use crate::engine::transaction::Reader;
use core::ops::Range;

/// A run of this many blocks is long enough that no longer one is looked for.
const LONG_RUN: u64 = 2048;
/// One for each power of two up to [`LONG_RUN`].
const ROTORS: usize = LONG_RUN.ilog2() as usize + 1;
/// A search for a long run settles for the best in this many groups.
const SEARCHED_GROUPS: u32 = 8;
/// The most clear bits that a summary can vouch for in a group that is partly used.
const HALF_GROUP: u64 = GROUP_BITS.next_power_of_two() / 2;

/// Why blocks that are clear in the bitmap cannot be chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Busy {
    /// Data is being written to them, or they are being discarded.
    Claimed,
    /// This commit freed them, and is still in the log. Replay could write over them, and damage
    /// to the log could give them back to their last owner.
    Freed(u64),
}

impl SpanValue for Busy {
    fn advanced(self, _distance: u64) -> Self {
        self
    }
}

/// Where a growing file would like its next blocks.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    /// The block after its last.
    pub(crate) block: BlockNumber,
    /// How many blocks it has so far.
    pub(crate) file_blocks: u64,
}

/// Positions are bits of the block bitmap.
pub(super) struct Runs<P: Platform> {
    pub(super) busy: RangeMap<P, Busy>,
    rotors: [u64; ROTORS],
    /// The longest run worth searching for, until more blocks are freed.
    longest_run: u64,
}

impl<P: Platform> Default for Runs<P> {
    fn default() -> Self {
        Self { busy: RangeMap::default(), rotors: [0; ROTORS], longest_run: LONG_RUN }
    }
}

pub(super) fn length(run: &Range<u64>) -> u64 {
    run.end - run.start
}

fn rotor_for(blocks: u64) -> usize {
    blocks.clamp(1, LONG_RUN).ilog2() as usize
}

impl<P: Platform> Runs<P> {
    /// The first run in `range` that is clear and not busy, cut to `most` bits.
    fn next_run(&self, bits: &Bits<'_>, mut range: Range<u64>, most: u64) -> Option<Range<u64>> {
        loop {
            let start = bits.find(range.clone(), false)?;
            let limit = range.end.min(start.saturating_add(most));
            match self.busy.first_in(start..range.end) {
                Some(busy) if busy.start == start => range.start = busy.end,
                busy => {
                    let limit = busy.map_or(limit, |busy| busy.start.min(limit));
                    return Some(start..bits.find(start..limit, true).unwrap_or(limit));
                }
            }
        }
    }

    /// The first run of `enough` bits in `range`, or else the longest; cut to `most` bits.
    pub(super) fn best_run(
        &self,
        bits: &Bits<'_>,
        mut range: Range<u64>,
        enough: u64,
        most: u64,
    ) -> Range<u64> {
        let mut best = 0..0;
        while let Some(start) = bits.find_clear_run(range.clone(), length(&best) + 1) {
            let Some(run) = self.next_run(bits, start..range.end, most) else { break };
            range.start = run.end;
            best = core::cmp::max_by_key(run, best, length);
            if length(&best) >= enough {
                break;
            }
        }
        best
    }

    /// The best run from the rotor on, in groups that may have `clear` clear bits.
    fn search(&self, reader: Reader<'_, P>, clear: u64, most: u64) -> Result<Range<u64>> {
        let bitmap = Bitmap::of_blocks(reader.geometry());
        let enough = most.min(self.longest_run);
        let (mut best, mut searched) = (0..0, 0);
        let all = bitmap.groups();
        let rotor = self.rotors[rotor_for(most)];
        let first = (rotor / GROUP_BITS).min(all);
        for (mut groups, from) in [(first..all, rotor), (0..all.min(first + 1), 0)] {
            while let Some(group) = bitmap.next_group(reader, groups.clone(), clear)? {
                let own = bitmap.bits_of(group);
                let range = own.start.max(from)..own.end;
                let run = bitmap
                    .read_group(reader, group, |bits| self.best_run(bits, range, enough, most))?;
                best = core::cmp::max_by_key(run, best, length);
                searched += 1;
                if length(&best) >= enough || (searched >= SEARCHED_GROUPS && !best.is_empty()) {
                    return Ok(best);
                }
                groups.start = group + 1;
            }
        }
        Ok(best)
    }

    /// The run that starts exactly at `bit`, if there is one.
    fn run_at(&self, reader: Reader<'_, P>, bit: u64, most: u64) -> Result<Option<Range<u64>>> {
        let bitmap = Bitmap::of_blocks(reader.geometry());
        if bit >= reader.geometry().data.blocks {
            return Ok(None);
        }
        let range = bit..bitmap.bits_of(bit / GROUP_BITS).end.min(bit + most);
        let run =
            bitmap.read_group(reader, bit / GROUP_BITS, |bits| self.next_run(bits, range, most))?;
        Ok(run.filter(|run| run.start == bit))
    }

    /// Chooses between one and `most` blocks in one group. The caller has reserved them.
    pub(super) fn choose(
        &mut self,
        reader: Reader<'_, P>,
        goal: Option<Goal>,
        most: u64,
    ) -> Result<Range<u64>> {
        if let Some(goal) = goal {
            if let Some(run) =
                self.run_at(reader, goal.block - reader.geometry().data.start, most)?
            {
                return Ok(run);
            }
        }
        let enough = most.min(self.longest_run);
        // The emptier a group, the longer its runs tend to be. A large request starts with such
        // groups, and no request settles for a short run before it has tried them.
        let clear_bits = match enough {
            LONG_RUN => [most.min(HALF_GROUP), GROUP_BITS, enough],
            _ => [enough, HALF_GROUP, GROUP_BITS],
        };
        let mut run = 0..0;
        for clear in clear_bits {
            if length(&run) < enough {
                run = core::cmp::max_by_key(self.search(reader, clear, most)?, run, length);
            }
        }
        if run.is_empty() {
            run = self.search(reader, 1, most)?;
        }
        if run.is_empty() {
            return Err(Error::corrupt(reader.geometry().state, "the free block count is wrong"));
        } else if length(&run) < enough {
            self.longest_run = length(&run);
        }
        // Something else took this file's next block. Leave it room to double before that recurs.
        let next = run.end + goal.map_or(0, |goal| goal.file_blocks.min(LONG_RUN));
        // What this request passed is of no use to larger ones either.
        let (own, larger) = self.rotors[rotor_for(most)..].split_at_mut(1);
        own.fill(next);
        larger.iter_mut().for_each(|rotor| *rotor = next.max(*rotor));
        Ok(run)
    }

    /// Ends the wait of the blocks that commits before `sequence` freed, and returns their number.
    pub(super) fn release_freed(&mut self, sequence: u64) -> u64 {
        let mut released = 0;
        self.busy.retain(|span| {
            let is_over = matches!(span.value, Busy::Freed(commit) if commit < sequence);
            if is_over && span.length() >= LONG_RUN / 8 {
                // Reusing long runs keeps a sparse image from growing to its full size.
                self.rotors = self.rotors.map(|rotor| rotor.min(span.start));
            }
            released += if is_over { span.length() } else { 0 };
            !is_over
        });
        released
    }

    /// Notes that `blocks` more can be chosen, which may have made longer runs.
    pub(super) fn gained(&mut self, blocks: u64) {
        self.longest_run = (self.longest_run + blocks).min(LONG_RUN);
    }
}
