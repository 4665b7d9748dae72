// SPDX-License-Identifier: GPL-2.0

//! Counting blocks, so that whatever has been promised can be allocated.

use super::Allocator;
use crate::engine::base::{Error, Platform, Result};
use crate::engine::format::Geometry;
use crate::engine::transaction::{Priority, Store};

/// Enough to split a preallocated volume into single blocks, up to ext4's own limit. Whoever asks
/// for a small journal wants little overhead, and gets a small pool too.
pub(super) fn pool_for(geometry: &Geometry) -> u64 {
    (geometry.blocks / 64).min(geometry.journal.blocks * 3 / 4).clamp(32, 4096)
}

/// Calls `attempt` with `blocks`, then with half as many while there is no space.
pub(crate) fn most_that_fits<R>(
    mut blocks: u64,
    mut attempt: impl FnMut(u64) -> Result<R>,
) -> Result<R> {
    loop {
        match attempt(blocks) {
            Err(Error::NoSpace) if blocks > 1 => blocks /= 2,
            result => return result,
        }
    }
}

impl<P: Platform> Allocator<P> {
    /// How many blocks must stay available after a reservation that includes `metadata` blocks.
    #[inline]
    fn floor(&self, store: &Store<P>, metadata: u64, priority: Priority) -> u64 {
        let pool = self.pool;
        match priority {
            // A worst case seldom happens, so it may overlap the pool. `df` then reaches zero.
            Priority::Ordinary => pool.saturating_sub(metadata).max(pool / 2),
            Priority::Rearranging => pool / 3,
            // Under a snapshot, removing uses blocks up for good. Writeback must still find some.
            Priority::Removing if store.has_snapshots() => pool / 4,
            Priority::Removing | Priority::Prepaid => 0,
        }
    }

    /// Reserves `data` blocks that will be used and `metadata` blocks that may be.
    #[inline]
    pub(crate) fn try_reserve(
        &self,
        store: &Store<P>,
        data: u64,
        metadata: u64,
        priority: Priority,
    ) -> Result {
        let blocks = data + metadata;
        (blocks == 0 || self.available.take(blocks, self.floor(store, metadata, priority)))
            .then_some(())
            .ok_or(Error::NoSpace)
    }

    /// Whether that would succeed if no block were held.
    #[inline]
    pub(crate) fn could_reserve(
        &self,
        store: &Store<P>,
        data: u64,
        metadata: u64,
        priority: Priority,
    ) -> bool {
        // Blocks become available before they stop being held, so this order misses none.
        self.held.get() + self.available.get()
            >= data + metadata + self.floor(store, metadata, priority)
    }

    /// Returns reserved blocks.
    #[inline]
    pub(crate) fn give_back(&self, blocks: u64) {
        if blocks > 0 {
            self.available.add(blocks);
        }
    }

    /// Notes that `blocks` reserved blocks are for file data, which `df` counts as used.
    pub(crate) fn delay(&self, blocks: u64) {
        self.delayed.add(blocks);
    }

    /// Undoes [`Allocator::delay`], once the blocks are allocated or given back.
    pub(crate) fn end_delay(&self, blocks: u64) {
        self.delayed.subtract(blocks);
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
