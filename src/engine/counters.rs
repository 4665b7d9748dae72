// SPDX-License-Identifier: GPL-2.0

//! The state block's counters while a volume is open.
//!
//! Transactions change them in memory, and each commit stores them. That keeps the state block
//! off the path of every operation.

use super::{format::State, Epoch};
use core::sync::atomic::{AtomicU64, Ordering};

/// A number that any task may read. A lock named at its use serialises [`Counter::set`].
#[derive(Debug, Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub(super) const fn new(value: u64) -> Self {
        Self(AtomicU64::new(value))
    }

    #[inline]
    pub(super) fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    #[inline]
    pub(super) fn set(&self, value: u64) {
        self.0.store(value, Ordering::Release);
    }

    /// Adds `amount` and returns the sum.
    #[inline]
    pub(super) fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Ordering::AcqRel).wrapping_add(amount)
    }

    /// Subtracts `amount`, stopping at zero, which only a count from a damaged disk can reach.
    #[inline]
    pub(super) fn subtract(&self, amount: u64) {
        self.update(|value| Some(value.saturating_sub(amount)));
    }

    /// Subtracts `amount` if at least `floor` would remain.
    #[inline]
    pub(super) fn take(&self, amount: u64, floor: u64) -> bool {
        self.update(|value| value.checked_sub(amount).filter(|left| *left >= floor))
    }

    pub(super) fn raise_to(&self, value: u64) {
        self.0.fetch_max(value, Ordering::AcqRel);
    }

    #[inline]
    fn update(&self, change: impl Fn(u64) -> Option<u64>) -> bool {
        let mut seen = self.get();
        while let Some(value) = change(seen) {
            match self.0.compare_exchange_weak(seen, value, Ordering::AcqRel, Ordering::Acquire) {
                Ok(_) => return true,
                Err(newer) => seen = newer,
            }
        }
        false
    }

    #[inline]
    pub(super) fn epoch(&self) -> Epoch {
        Epoch(self.get() as u32)
    }

    pub(super) fn set_epoch(&self, epoch: Epoch) {
        self.set(epoch.0.into());
    }
}

/// The fields of [`State`]. The epochs change only while no other transaction runs.
#[derive(Debug, Default)]
pub(super) struct Counters {
    pub(super) free_blocks: Counter,
    pub(super) free_inodes: Counter,
    pub(super) inode_blocks: Counter,
    pub(super) tallest: Counter,
    pub(super) epoch: Counter,
    pub(super) latest: Counter,
    pub(super) deleting: Counter,
    pub(super) rollback: Counter,
}

impl Counters {
    pub(super) fn get(&self) -> State {
        State {
            free_blocks: self.free_blocks.get(),
            free_inodes: self.free_inodes.get() as u32,
            inode_blocks: self.inode_blocks.get() as u32,
            tallest: self.tallest.get() as u32,
            epoch: self.epoch.epoch(),
            latest: self.latest.epoch(),
            deleting: self.deleting.epoch(),
            rollback: self.rollback.epoch(),
        }
    }

    pub(super) fn set(&self, state: &State) {
        self.free_blocks.set(state.free_blocks);
        self.free_inodes.set(state.free_inodes.into());
        self.inode_blocks.set(state.inode_blocks.into());
        self.tallest.set(state.tallest.into());
        self.epoch.set_epoch(state.epoch);
        self.latest.set_epoch(state.latest);
        self.deleting.set_epoch(state.deleting);
        self.rollback.set_epoch(state.rollback);
    }
}
