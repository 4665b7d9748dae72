// SPDX-License-Identifier: GPL-2.0

//! Trying again before saying that the volume is full.
//!
//! The engine waits for its own transactions and for freed blocks. What it cannot do is write data
//! back, which returns the space that dirty files hold for their worst case.

use super::SuperBlock;
use crate::vfs;
use kernel::prelude::*;

/// Each round in which free space does not fall waits a millisecond longer: two seconds in all.
const MOST_IDLE_ROUNDS: u32 = 64;

impl SuperBlock {
    /// Calls `attempt`, and again while it gives `ENOSPC` and space is on its way.
    ///
    /// No folio may be locked.
    #[inline]
    pub(super) fn retrying<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let mut result = attempt();
        if matches!(result, Err(ENOSPC)) {
            self.retry_deletions();
            self.retry_while_full(&mut || {
                result = attempt();
                matches!(result, Err(ENOSPC))
            });
        }
        result
    }

    /// Writes back and calls `is_refused`, until that says no or more writeback would not help.
    ///
    /// Others may take the space first. That goes on only while they fill the volume, or for some
    /// rounds, so it ends.
    #[cold]
    pub(super) fn retry_while_full(&self, is_refused: &mut dyn FnMut() -> bool) {
        let engine = &self.volume().engine;
        let (mut least_free, mut idle_rounds) = (u64::MAX, 0);
        while idle_rounds < MOST_IDLE_ROUNDS {
            self.write_all_data();
            let postponements = engine.postponements();
            if !is_refused() || engine.postponements() == postponements {
                return;
            }
            let free = engine.usage().free_blocks;
            idle_rounds = if free < least_free { 0 } else { idle_rounds + 1 };
            least_free = least_free.min(free);
            if vfs::fatal_signal_pending() {
                return;
            }
            // Writeback does not wait for direct writes, nor for a write that is still copying.
            vfs::sleep(idle_rounds);
        }
    }
}
