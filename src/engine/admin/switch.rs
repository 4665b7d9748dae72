// SPDX-License-Identifier: GPL-2.0

//! Turning checksums on or off. Both superblocks change in the journal, together with the bitmap.

use crate::engine::format::{Features, Superblock};

impl Superblock {
    /// This superblock, but with what `later` says of checksums.
    ///
    /// The commit that switches them may still be in the log, so a replayed superblock overrules
    /// its home. Otherwise data could be written without the checksums that a checkpoint promises.
    pub fn with_checksums_of(mut self, later: &Self) -> Self {
        if later.geometry == self.geometry {
            self.features.read_only &= !Features::CHECKSUMS;
            self.features.read_only |= later.features.read_only & Features::CHECKSUMS;
            self.set_checksum_table(&later.checksum_table());
        }
        self
    }
}
