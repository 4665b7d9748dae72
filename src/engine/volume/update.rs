// SPDX-License-Identifier: GPL-2.0

//! Starting transactions: reserving their blocks and their room in the log.

use super::Volume;
use crate::engine::base::{Error, Platform, Result};
use crate::engine::transaction::{Cost, Estimate, Needs, Priority, Transaction};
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

/// Takes a closer look at what a transaction needs. No lock is held.
type Estimator<'a> = &'a dyn Fn() -> Result<Estimate>;

/// The blocks that are reserved for a transaction.
struct Grant {
    blocks: u64,
    /// They are only those of its [`Estimate`].
    is_estimate: bool,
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
        self.update_under(cost, None, || self.journal().enter(), operation)
    }

    /// The same, but settles for `estimate` if the volume has no room for the worst case.
    #[inline]
    pub(in crate::engine) fn update_estimated<R>(
        &self,
        cost: Cost,
        estimate: Estimator<'_>,
        operation: impl FnOnce(&mut Update<'_, P>) -> Result<R>,
    ) -> Result<R> {
        self.update_under(cost, Some(estimate), || self.journal().enter(), operation)
    }

    /// Runs `operation` as a transaction while no other runs.
    pub(in crate::engine) fn update_alone<R>(
        &self,
        cost: Cost,
        operation: impl FnOnce(&mut Update<'_, P>) -> Result<R>,
    ) -> Result<R> {
        self.update_under(cost, None, || self.journal().enter_alone(), operation)
    }

    #[inline]
    fn update_under<G, R>(
        &self,
        cost: Cost,
        estimate: Option<Estimator<'_>>,
        lock_barrier: impl Fn() -> G,
        operation: impl FnOnce(&mut Update<'_, P>) -> Result<R>,
    ) -> Result<R> {
        let (barrier, grant, credits) = self.begin(&cost, estimate, lock_barrier)?;
        let mut transaction = Transaction::new(&self.store, self, grant.blocks);
        transaction.is_thrifty = grant.is_estimate && self.store.has_snapshots();
        let mut update = Update { volume: self, transaction };
        let result = operation(&mut update);
        self.allocator.give_back(update.space);
        update.end(credits, result.as_ref().err());
        drop(barrier);
        result
    }

    /// Returns the barrier, the blocks that are reserved, and the room that is promised.
    fn begin<G>(
        &self,
        cost: &Cost,
        estimate: Option<Estimator<'_>>,
        lock_barrier: impl Fn() -> G,
    ) -> Result<(G, Grant, u64)> {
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
            let grant = match self.allocator.try_reserve(
                store,
                cost.data,
                needs.blocks,
                cost.priority.into(),
            ) {
                Ok(()) => Grant { blocks: cost.data + needs.blocks, is_estimate: false },
                Err(_) => self.reserve_when_short(cost, needs.blocks, estimate)?,
            };
            let barrier = lock_barrier();
            // A new snapshot would raise the cost.
            if store.counters.latest.get() <= latest && journal.take_room(credits) {
                return Ok((barrier, grant, credits));
            }
            drop(barrier);
            self.allocator.give_back(grant.blocks);
            journal.make_room(self, credits)?;
        }
    }

    /// Reserves for a transaction whose worst case, `metadata` blocks, did not fit at once.
    #[cold]
    fn reserve_when_short(
        &self,
        cost: &Cost,
        metadata: u64,
        estimate: Option<Estimator<'_>>,
    ) -> Result<Grant> {
        let Estimate { blocks, reach } = match estimate {
            Some(estimate) => estimate()?,
            None => Estimate { blocks: metadata, reach: cost.priority.into() },
        };
        let grant = Grant { blocks: cost.data + blocks, is_estimate: estimate.is_some() };
        let attempt = || self.allocator.try_reserve(&self.store, cost.data, blocks, reach);
        if cost.priority != Priority::Prepaid {
            return self.reclaiming(attempt).map(|()| grant);
        }
        // It goes ahead in any case, and takes from the pool what its spare lacks.
        let _paused = self.release_held_blocks()?;
        Ok(attempt().map_or(Grant { blocks: 0, ..grant }, |()| grant))
    }

    /// Makes freed blocks reusable, and keeps a discard from holding others meanwhile.
    fn release_held_blocks(&self) -> Result<Option<impl Sized + '_>> {
        if !self.allocator.holds_blocks() {
            return Ok(None);
        }
        self.checkpoint().map(|()| Some(self.allocator.pause_discards()))
    }

    /// Calls `attempt`, which reserves blocks, until it has them or they are not on their way.
    ///
    /// A round is lost only to a task that got its own blocks. The caller holds no lock.
    #[inline]
    pub(in crate::engine) fn reclaiming<R>(
        &self,
        mut attempt: impl FnMut() -> Result<R>,
    ) -> Result<R> {
        let (mut result, mut has_waited) = (attempt(), false);
        while matches!(result, Err(Error::Busy)) {
            self.journal().check_writable()?;
            // Waiting for the worst cases of running transactions is cheaper than a checkpoint.
            let _paused = if has_waited { self.release_held_blocks()? } else { None };
            let _alone = self.journal().enter_alone();
            (result, has_waited) = (attempt(), true);
        }
        result
    }

    /// How often [`Error::NoSpace`] was due only to what pending writes hold until they complete.
    ///
    /// If this rose during a call that failed so, write data back and call again.
    pub fn postponements(&self) -> u64 {
        self.allocator.postponements()
    }
}
