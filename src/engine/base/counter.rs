// SPDX-License-Identifier: GPL-2.0

//! A number that tasks share without a lock.

use super::Epoch;
use core::sync::atomic::{AtomicU64, Ordering};

/// A number that any task may read. A lock named at its use serialises [`Counter::set`].
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) const fn new(value: u64) -> Self {
        Self(AtomicU64::new(value))
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Ordering::Release);
    }

    /// Adds `amount` and returns the sum.
    #[inline]
    pub(crate) fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Ordering::AcqRel).wrapping_add(amount)
    }

    /// Subtracts `amount`, stopping at zero, which only a count from a damaged disk can reach.
    #[inline]
    pub(crate) fn subtract(&self, amount: u64) {
        self.update(|value| Some(value.saturating_sub(amount)));
    }

    /// Subtracts `amount` if at least `floor` would remain.
    #[inline]
    pub(crate) fn take(&self, amount: u64, floor: u64) -> bool {
        self.update(|value| value.checked_sub(amount).filter(|left| *left >= floor))
    }

    pub(crate) fn raise_to(&self, value: u64) {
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
    pub(crate) fn epoch(&self) -> Epoch {
        Epoch(self.get() as u32)
    }

    pub(crate) fn set_epoch(&self, epoch: Epoch) {
        self.set(epoch.0.into());
    }
}
