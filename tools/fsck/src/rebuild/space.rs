// SPDX-License-Identifier: GPL-2.0

//! Finds blocks for a repair.
//!
//! The engine's allocator relies on the bitmap, which may be what is damaged. So blocks come from
//! the survey's claims instead.

use crate::check::bitmaps::Allocated;
use crate::check::claims::{Claims, Holder};
use crate::disk::Disk;
use crate::runs::between;
use simplefs_engine::engine::{Error, Region, Result};

/// The blocks that nothing has claimed. Nothing becomes free before the next survey.
pub(super) struct Space {
    /// Last first.
    free: Vec<Region>,
    taken: Vec<Region>,
    /// Those of the free that are not reserved.
    pub blocks: u64,
    reserved: u64,
}

impl Space {
    pub fn new(disk: &Disk, claims: &Claims) -> Result<Self> {
        let allocated = Allocated::read(disk)?;
        let pieces = claims.holders.pieces(disk.geometry.data);
        let unclaimed = pieces.filter_map(|(piece, holder)| holder.is_none().then_some(piece));
        let mut free: Vec<_> = unclaimed.flat_map(|run| allocated.pieces(run)).collect();
        // What the bitmap has in use may be all that is left of a lost file, so it goes last.
        free.sort_by_key(|(_, is_free)| !is_free);
        let free: Vec<_> = free.into_iter().rev().map(|(run, _)| run).collect();
        let blocks = free.iter().map(|region| region.blocks).sum();
        Ok(Self { free, taken: Vec::new(), blocks, reserved: 0 })
    }

    /// Takes between one and `most` consecutive blocks.
    pub fn take(&mut self, most: u64) -> Result<Region> {
        let run = (self.blocks > 0).then(|| self.free.pop()).flatten().ok_or(Error::NoSpace)?;
        let taken = Region { blocks: run.blocks.min(most).min(self.blocks), ..run };
        self.free.extend((taken != run).then(|| between(taken.end(), run.end())));
        self.blocks -= taken.blocks;
        self.taken.push(taken);
        Ok(taken)
    }

    /// Keeps `blocks` back until [`Space::release`].
    pub fn reserve(&mut self, blocks: u64) -> Result {
        self.blocks = self.blocks.checked_sub(blocks).ok_or(Error::NoSpace)?;
        self.reserved += blocks;
        Ok(())
    }

    pub fn release(&mut self) {
        self.blocks += std::mem::take(&mut self.reserved);
    }

    /// Claims everything that has been taken.
    pub fn claim_taken(&self, claims: &mut Claims) {
        self.taken.iter().for_each(|region| claims.holders.set(*region, Holder::Repair));
    }
}
