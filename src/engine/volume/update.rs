// SPDX-License-Identifier: GPL-2.0

//! Starting transactions: reserving their blocks and their room in the log.

use super::Volume;
use crate::engine::base::{Error, Platform, Result};
use crate::engine::transaction::{Cost, Needs, Priority, Transaction};
use core::ops::{Deref, DerefMut};

/// A transaction, with the volume that it changes.
pub(crate) struct Update<'v, P: Platform> {
    pub(crate) volume: &'v Volume<P>,
    transaction: Transaction<'v, P>,
}

impl<'v, P: Platform> Deref for Update<'v, P> {
    type Target = Transaction<'v, P>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.transaction
    }
}

impl<P: Platform> DerefMut for Update<'_, P> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.transaction
    }
}

impl<P: Platform> Volume<P> {
    /// Runs `operation` as a transaction, beside others.
    #[inline]
    pub fn transact<R>(
        &self,
        cost: Cost,
        operation: impl FnOnce(&mut Transaction<'_, P>) -> Result<R>,
    ) -> Result<R> {
        self.update(cost, |update| operation(update))
    }

    /// The same, for the engine's own operations.
    #[inline]
    pub(in crate::engine) fn update<R>(
        &self,
        cost: Cost,
        operation: impl FnOnce(&mut Update<'_, P>) -> Result<R>,
    ) -> Result<R> {
        self.update_under(cost, || self.journal().enter(), operation)
    }

    /// Runs `operation` as a transaction while no other runs.
    pub(in crate::engine) fn update_alone<R>(
        &self,
        cost: Cost,
        operation: impl FnOnce(&mut Update<'_, P>) -> Result<R>,
    ) -> Result<R> {
        self.update_under(cost, || self.journal().enter_alone(), operation)
    }

    #[inline]
    fn update_under<G, R>(
        &self,
        cost: Cost,
        lock_barrier: impl Fn() -> G,
        operation: impl FnOnce(&mut Update<'_, P>) -> Result<R>,
    ) -> Result<R> {
        let (barrier, space, credits) = self.begin(&cost, lock_barrier)?;
        let transaction = Transaction::new(&self.store, self, space);
        let mut update = Update { volume: self, transaction };
        let result = operation(&mut update);
        self.allocator.give_back(update.space);
        update.end(credits, result.as_ref().err());
        drop(barrier);
        result
    }

    /// Returns the barrier, the blocks that are reserved, and the room that is promised.
    fn begin<G>(&self, cost: &Cost, lock_barrier: impl Fn() -> G) -> Result<(G, u64, u64)> {
        let (store, journal) = (&self.store, self.journal());
        loop {
            journal.check_writable()?;
            let latest = store.counters.latest.get();
            let needs = Needs::of(cost, store);
            // The worst case can exceed a small journal, but then the trees are small too. Only a
            // long value really fills that many blocks, and again as many when copied aside.
            let credits = needs.credits.min(journal.capacity());
            if cost.leaves << u32::from(store.has_snapshots()) > journal.capacity() * 2 / 3 {
                return Err(Error::NoSpace);
            }
            let space = self.reserve_for_transaction(cost, needs.blocks)?;
            let barrier = lock_barrier();
            // A new snapshot would raise the cost.
            if store.counters.latest.get() <= latest && journal.take_room(credits) {
                return Ok((barrier, space, credits));
            }
            drop(barrier);
            self.allocator.give_back(space);
            journal.make_room(self, credits)?;
        }
    }

    /// Reserves what a transaction needs, and returns how many blocks that is.
    #[inline]
    fn reserve_for_transaction(&self, cost: &Cost, metadata: u64) -> Result<u64> {
        let Cost { data, priority, .. } = *cost;
        let attempt = || self.allocator.try_reserve(&self.store, data, metadata, priority);
        // On a full volume, checkpoints that cannot help would make every task queue for the log.
        let could_help = priority == Priority::Prepaid
            || self.allocator.could_reserve(&self.store, data, metadata, priority);
        match if could_help { self.reclaiming(attempt) } else { attempt() } {
            Err(Error::NoSpace) if priority == Priority::Prepaid => Ok(0),
            result => result.map(|()| data + metadata),
        }
    }

    /// Calls `attempt`, and again after making freed blocks reusable if there is no space.
    ///
    /// That checkpoints, so the caller holds no lock.
    #[inline]
    pub(in crate::engine) fn reclaiming<R>(
        &self,
        mut attempt: impl FnMut() -> Result<R>,
    ) -> Result<R> {
        // Read first: a checkpoint that ends during the attempt makes it worth repeating too.
        let had_held = self.allocator.holds_blocks();
        match attempt() {
            Err(Error::NoSpace) if had_held || self.allocator.holds_blocks() => {
                self.checkpoint()?;
                let _paused = self.allocator.pause_discards();
                attempt()
            }
            result => result,
        }
    }
}
