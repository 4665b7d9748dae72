// SPDX-License-Identifier: GPL-2.0

//! What earlier searches of a directory have learnt.

use crate::engine::base::Counter;

/// Readers share the inode's lock, so these are atomic.
#[derive(Default)]
pub(crate) struct Hints {
    /// The first index key of a hash that the index lacks, or 0. Adding a name clears it.
    pub(crate) absent: Counter,
    /// Twice the position last found, plus one if it was in order.
    pub(crate) last: Counter,
}

impl Hints {
    pub(crate) fn name_added(&self) {
        self.absent.set(0);
    }
}
