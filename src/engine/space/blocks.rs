// SPDX-License-Identifier: GPL-2.0

//! Claiming, allocating and freeing blocks of the data region.

use super::bitmap::Bitmap;
use super::runs::{length, Busy, Goal, Runs};
use super::Allocator;
use crate::engine::base::{BlockNumber, Error, Lock, Platform, Result};
use crate::engine::format::{Region, GROUP_BITS};
use crate::engine::transaction::{Reader, Transaction};
use core::ops::Range;

impl<P: Platform> Allocator<P> {
    pub(super) fn bit_of(&self, block: BlockNumber) -> u64 {
        block - self.data.start
    }

    fn bits_of(&self, region: Region) -> Range<u64> {
        self.bit_of(region.start)..self.bit_of(region.end())
    }

    pub(super) fn region_of(&self, bits: Range<u64>) -> Region {
        Region { start: self.data.start + bits.start, blocks: length(&bits) }
    }

    /// How many blocks from `block` on lie in its group.
    pub(crate) fn group_room(&self, block: BlockNumber) -> u64 {
        GROUP_BITS - self.bit_of(block) % GROUP_BITS
    }

    /// Chooses up to `most` reserved blocks for data, in memory only.
    pub(crate) fn claim(
        &self,
        reader: Reader<'_, P>,
        goal: Option<Goal>,
        most: u64,
    ) -> Result<Region> {
        let mut runs = self.runs.write();
        let run = runs.choose(reader, goal, most)?;
        runs.busy.insert(run.clone(), Busy::Claimed)?;
        Ok(self.region_of(run))
    }

    /// Gives up claimed blocks, which are then merely reserved.
    pub(crate) fn unclaim(&self, region: Region) -> Result {
        self.runs.write().busy.remove(self.bits_of(region))
    }

    fn mark_allocated(&self, transaction: &mut Transaction<'_, P>, bits: Range<u64>) -> Result {
        self.free_blocks.subtract(length(&bits));
        Bitmap::of_blocks(transaction.geometry()).flip(transaction, bits, true)
    }

    /// Allocates up to `most` of the blocks that `transaction` reserved.
    pub(crate) fn allocate(
        &self,
        transaction: &mut Transaction<'_, P>,
        goal: Option<Goal>,
        most: u64,
    ) -> Result<Region> {
        let mut runs = self.runs.write();
        let run = runs.choose(transaction.reader(), goal, most)?;
        transaction.space = transaction.space.checked_sub(length(&run)).ok_or(Error::NoSpace)?;
        self.unused.subtract(length(&run));
        self.mark_allocated(transaction, run.clone()).map(|()| self.region_of(run))
    }

    /// Allocates one block, from the pool if the reservation has run out.
    pub(crate) fn allocate_metadata(
        &self,
        transaction: &mut Transaction<'_, P>,
    ) -> Result<BlockNumber> {
        if transaction.space == 0 {
            self.available.take(1, 0).then_some(()).ok_or(Error::NoSpace)?;
            transaction.space = 1;
        }
        Ok(self.allocate(transaction, None, 1)?.start)
    }

    /// Allocates claimed blocks, which lie in one group.
    pub(crate) fn allocate_claimed(
        &self,
        transaction: &mut Transaction<'_, P>,
        region: Region,
    ) -> Result {
        let (bits, mut runs) = (self.bits_of(region), self.runs.write());
        runs.busy.remove(bits.clone())?;
        self.mark_allocated(transaction, bits)
    }

    /// Frees blocks that lie in one group. They are held until [`Allocator::checkpointed`].
    pub(crate) fn free(&self, transaction: &mut Transaction<'_, P>, region: Region) -> Result {
        let (bits, mut runs) = (self.bits_of(region), self.runs.write());
        Bitmap::of_blocks(transaction.geometry()).flip(transaction, bits.clone(), false)?;
        self.free_blocks.add(region.blocks);
        self.held.add(region.blocks);
        self.unused.add(region.blocks);
        runs.busy.insert(bits, Busy::Freed(transaction.store().journal.running()))
    }

    /// Makes the blocks reusable that commits before `sequence` freed.
    pub(crate) fn checkpointed(&self, sequence: u64) {
        if self.holds_blocks() {
            let mut runs = self.runs.write();
            let released = runs.release_freed(sequence);
            self.stop_holding(&mut runs, released);
        }
    }

    pub(super) fn stop_holding(&self, runs: &mut Runs<P>, blocks: u64) {
        runs.gained(blocks);
        self.give_back(blocks);
        self.held.subtract(blocks);
    }
}
