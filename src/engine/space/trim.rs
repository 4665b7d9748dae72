// SPDX-License-Identifier: GPL-2.0

//! Discarding free blocks. Those that the device is working on are held, and no lock that an
//! allocation needs.

use super::bitmap::Bitmap;
use super::runs::{length, Busy};
use super::Allocator;
use crate::engine::base::{BlockNumber, Lock, Platform, Result};
use crate::engine::format::GROUP_BITS;
use crate::engine::transaction::Reader;
use core::ops::Range;

impl<P: Platform> Allocator<P> {
    /// Calls `discard` on each free run of at least `least` blocks in `range`, and returns the sum.
    pub(crate) fn trim(
        &self,
        reader: Reader<'_, P>,
        range: Range<BlockNumber>,
        least: u64,
        mut discard: impl FnMut(BlockNumber, u64) -> Result,
    ) -> Result<u64> {
        let bitmap = Bitmap::of_blocks(reader.geometry());
        let end = self.bit_of(range.end).min(self.data.blocks);
        let (mut from, mut total) = (self.bit_of(range.start), 0);
        // Where the run ends that the last discard was part of.
        let mut run_end = 0;
        while from < end {
            let _discarding = self.discarding.write();
            let mut runs = self.runs.write();
            let group_end = end.min(bitmap.bits_of(from / GROUP_BITS).end);
            let (stop, least) = if from < run_end { (run_end, 1) } else { (group_end, least) };
            let run = bitmap.read_group(reader, from / GROUP_BITS, |bits| {
                runs.best_run(bits, from..stop, least, GROUP_BITS)
            })?;
            // Most of what is available stays so.
            let blocks = length(&run).min(self.available.get().div_ceil(4));
            if length(&run) < least.max(1) || blocks == 0 || !self.hold_available(blocks) {
                from = stop;
                continue;
            }
            let piece = run.start..run.start + blocks;
            runs.busy.insert(piece.clone(), Busy::Claimed)?;
            drop(runs);
            let outcome = discard(self.region_of(piece.clone()).start, blocks);
            let mut runs = self.runs.write();
            runs.busy.remove(piece.clone())?;
            self.stop_holding(&mut runs, blocks);
            outcome?;
            (from, run_end, total) = (piece.end, run_end.max(run.end), total + blocks);
        }
        Ok(total)
    }

    fn hold_available(&self, blocks: u64) -> bool {
        self.held.add(blocks);
        let is_taken = self.available.take(blocks, 0);
        if !is_taken {
            self.held.subtract(blocks);
        }
        is_taken
    }

    /// Waits for the discard that is under way, and keeps another from starting.
    pub(crate) fn pause_discards(&self) -> impl Sized + '_ {
        self.discarding.read()
    }
}
