// SPDX-License-Identifier: GPL-2.0

//! Counting blocks, so that whatever has been promised can be allocated.

use super::Allocator;
use crate::engine::base::{Error, Platform, Result};
use crate::engine::format::Superblock;
use crate::engine::transaction::{Reach, Store};

/// Enough to split a preallocated volume into single blocks, up to ext4's own limit. Whoever asks
/// for a small journal wants little overhead, and gets a small pool too.
///
/// The table of checksums comes out of it as far as it can, so that `df` shows as much as without.
pub(super) fn pool_for(superblock: &Superblock) -> u64 {
    let geometry = &superblock.geometry;
    let pool = (geometry.blocks / 64).min(geometry.journal.blocks * 3 / 4);
    (pool - superblock.checksum_table().region.blocks.min(pool / 3)).clamp(32, 4096)
}

/// Calls `attempt` with `blocks`, then with half as many while there is no space.
pub(crate) fn most_that_fits<R>(
    mut blocks: u64,
    mut attempt: impl FnMut(u64) -> Result<R>,
) -> Result<R> {
    loop {
        match attempt(blocks) {
            Err(Error::NoSpace | Error::Busy) if blocks > 1 => blocks /= 2,
            result => return result,
        }
    }
}

impl<P: Platform> Allocator<P> {
    /// How many blocks must stay available after a reservation that includes `metadata` blocks.
    #[inline]
    fn floor(&self, store: &Store<P>, metadata: u64, reach: Reach) -> u64 {
        let (pool, has_snapshots) = (self.pool, store.has_snapshots());
        // A step of a removal that copies nothing may split the orphans, the reference counts and
        // the retained blocks. Twice that also covers one that must copy a directory's paths.
        let one_step = (2 + u64::from(has_snapshots)) * store.longest_path();
        let for_freeing = 2 * one_step + 4;
        // Under a snapshot, even a `chmod` or an `unlink` uses blocks up for good.
        let (preallocated, removing, rearranging) = if has_snapshots {
            let kept = for_freeing.max(pool / 8);
            (kept, kept + pool / 3, kept + pool / 3)
        } else {
            (for_freeing.max(pool / 3), for_freeing, for_freeing.max(pool / 3))
        };
        match reach {
            // A worst case seldom happens, so it may overlap the pool. `df` then reaches zero.
            Reach::Ordinary => pool.saturating_sub(metadata).max(pool / 2).max(rearranging),
            Reach::Rearranging => rearranging,
            Reach::Removing => removing,
            Reach::Preallocated => preallocated,
            Reach::Uncloning => one_step,
            Reach::Everything => 0,
        }
    }

    /// Reserves `data` blocks that will be used and `metadata` blocks that may be.
    ///
    /// Fails with [`Error::Busy`] if only running transactions and held blocks are in the way.
    #[inline]
    pub(crate) fn try_reserve(
        &self,
        store: &Store<P>,
        data: u64,
        metadata: u64,
        reach: Reach,
    ) -> Result {
        let (blocks, floor) = (data + metadata, self.floor(store, metadata, reach));
        if blocks == 0 || self.available.take(blocks, floor) {
            return Ok(());
        }
        Err(self.refusal(blocks + floor))
    }

    #[cold]
    fn refusal(&self, wanted: u64) -> Error {
        let unused = self.unused.get();
        if unused >= wanted + self.spares.get() {
            return Error::Busy;
        } else if unused + self.replacing.get() >= wanted {
            self.postponements.add(1);
        }
        Error::NoSpace
    }

    /// Notes that `blocks` of a pending write replace others, which completing it may free.
    pub(crate) fn begin_replacing(&self, blocks: u64) {
        self.replacing.add(blocks);
    }

    /// Undoes [`Allocator::begin_replacing`].
    pub(crate) fn end_replacing(&self, blocks: u64) {
        self.replacing.subtract(blocks);
    }

    pub(crate) fn postponements(&self) -> u64 {
        self.postponements.get()
    }

    /// Returns reserved blocks.
    #[inline]
    pub(crate) fn give_back(&self, blocks: u64) {
        if blocks > 0 {
            self.available.add(blocks);
        }
    }

    /// Notes that reserved blocks now belong to a pending write. `df` counts its `data` as used.
    #[inline]
    pub(crate) fn delay(&self, data: u64, spare: u64) {
        self.unused.subtract(data);
        if spare > 0 {
            self.spares.add(spare);
        }
    }

    /// Returns blocks that were reserved for the data of a pending write.
    pub(crate) fn give_back_data(&self, blocks: u64) {
        self.unused.add(blocks);
        self.give_back(blocks);
    }

    /// Notes that `blocks` of a spare have been allocated, or are about to be given back.
    #[inline]
    pub(crate) fn reduce_spares(&self, blocks: u64) {
        if blocks > 0 {
            self.spares.subtract(blocks);
        }
    }

    /// Whether a checkpoint, or the end of a discard, would make more blocks available.
    #[inline]
    pub(crate) fn holds_blocks(&self) -> bool {
        self.held.get() > 0
    }

    /// Whether so many are held that new files would get worse places, or a sparse image grow.
    pub(crate) fn holds_many_blocks(&self) -> bool {
        const PLENTY: u64 = 16384;
        self.held.get() > (self.available.get() / 2).clamp(self.pool, PLENTY)
    }
}
