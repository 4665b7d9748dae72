// SPDX-License-Identifier: GPL-2.0

//! Counting blocks, so that whatever has been promised can be allocated.

use crate::engine::counters::Counter;
use crate::engine::{Cost, Error, Geometry, Platform, Priority, Result, Volume};

/// Free blocks are available, reserved or held: the three always add up to the free count.
pub(in crate::engine) struct Reservations {
    /// Free blocks that nobody has been promised.
    pub(in crate::engine) available: Counter,
    /// Freed blocks that wait for a commit or a checkpoint.
    pub(super) held: Counter,
    /// The reserved blocks that are for file data.
    pub(in crate::engine) delayed: Counter,
    /// Blocks that `df` does not show, so that a full volume can still be tidied.
    pub(in crate::engine) pool: u64,
}

impl Reservations {
    pub(in crate::engine) fn new(geometry: &Geometry) -> Self {
        // Enough to split a preallocated volume into single blocks, up to ext4's own limit. Whoever
        // asks for a small journal wants little overhead, and gets a small pool too.
        let pool = (geometry.blocks / 64).min(geometry.journal.blocks * 3 / 4).clamp(32, 4096);
        Self { available: Counter::new(0), held: Counter::new(0), delayed: Counter::new(0), pool }
    }
}

/// Calls `attempt` with `blocks`, then with half as many while there is no space.
pub(in crate::engine) fn most_that_fits<R>(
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

impl<P: Platform> Volume<P> {
    /// How many blocks must stay available after a reservation that includes `metadata` blocks.
    #[inline]
    fn floor(&self, metadata: u64, priority: Priority) -> u64 {
        let pool = self.reservations.pool;
        match priority {
            // A worst case seldom happens, so it may overlap the pool. `df` then reaches zero.
            Priority::Ordinary => pool.saturating_sub(metadata).max(pool / 2),
            Priority::Rearranging => pool / 3,
            // Under a snapshot, removing uses blocks up for good. Writeback must still find some.
            Priority::Removing if self.has_snapshots() => pool / 4,
            Priority::Removing | Priority::Prepaid => 0,
        }
    }

    /// Reserves `data` blocks that will be used and `metadata` blocks that may be.
    #[inline]
    pub(in crate::engine) fn try_reserve(
        &self,
        data: u64,
        metadata: u64,
        priority: Priority,
    ) -> Result {
        let blocks = data + metadata;
        (blocks == 0 || self.reservations.available.take(blocks, self.floor(metadata, priority)))
            .then_some(())
            .ok_or(Error::NoSpace)
    }

    /// Returns reserved blocks.
    #[inline]
    pub(in crate::engine) fn give_back(&self, blocks: u64) {
        if blocks > 0 {
            self.reservations.available.add(blocks);
        }
    }

    /// Calls `attempt`, and again after making freed blocks reusable if there is no space.
    ///
    /// That commits, so the caller holds no lock.
    #[inline]
    pub(in crate::engine) fn reclaiming<R>(
        &self,
        mut attempt: impl FnMut() -> Result<R>,
    ) -> Result<R> {
        let mut remedies = [Self::commit, Self::checkpoint].into_iter();
        loop {
            // Read first: a commit that ends during the attempt makes it worth repeating too.
            let had_held = self.reservations.held.get() > 0;
            match (attempt(), remedies.next()) {
                (Err(Error::NoSpace), Some(remedy))
                    if had_held || self.reservations.held.get() > 0 =>
                {
                    remedy(self)?
                }
                (result, _) => return result,
            }
        }
    }

    /// Reserves what a transaction needs, and returns how many blocks that is.
    #[inline]
    pub(in crate::engine) fn reserve_for_transaction(
        &self,
        cost: &Cost,
        metadata: u64,
    ) -> Result<u64> {
        let attempt = || self.try_reserve(cost.data, metadata, cost.priority);
        // On a full volume, commits that cannot help would make every task queue for the log.
        // Blocks become available before they stop being held, so this order misses none.
        let obtainable = self.reservations.held.get() + self.reservations.available.get();
        let could_help = cost.priority == Priority::Prepaid
            || obtainable >= cost.data + metadata + self.floor(metadata, cost.priority);
        match if could_help { self.reclaiming(attempt) } else { attempt() } {
            Err(Error::NoSpace) if cost.priority == Priority::Prepaid => Ok(0),
            result => result.map(|()| cost.data + metadata),
        }
    }
}
