// SPDX-License-Identifier: GPL-2.0

//! Which of a file's blocks a write must leave alone.
//!
//! A snapshot reads nothing from the blocks of its unwritten extents, so the live file is written
//! there in place, and preallocation keeps its promise. The extent keeps its birth, since the
//! snapshot still owns the blocks: a rollback makes them unwritten again.
//!
//! Only the newest snapshot is asked. An extent never becomes unwritten while a snapshot or a clone
//! reads it, so blocks that are unwritten there are read by no other file or older snapshot.

use crate::engine::base::{Platform, Result};
use crate::engine::format::Extent;
use crate::engine::inode::Body;
use crate::engine::transaction::View;
use crate::engine::volume::Volume;

impl<P: Platform> Volume<P> {
    /// Whether a snapshot or a clone reads the start of `part`, and for how many blocks that holds.
    #[inline]
    pub(super) fn sharing(&self, view: View, body: &Body<P>, part: &Extent) -> Result<(bool, u64)> {
        let mut part = *part;
        if view != View::Live {
            return Ok((true, part.region.blocks));
        } else if !part.unwritten && self.store.snapshots_see(part.birth) {
            let (is_read, blocks) = self
                .ask_newest_snapshot(|view| self.snapshot_reads(view, body, &part))
                .unwrap_or((true, part.region.blocks));
            if is_read {
                return Ok((true, blocks));
            }
            part = part.prefix(blocks);
        }
        self.ledger.sharing(self.reader(View::Live), &part)
    }

    /// Whether `view` may read the start of `part`, which it owns, and for how many blocks.
    fn snapshot_reads(&self, view: View, body: &Body<P>, part: &Extent) -> Result<(bool, u64)> {
        let range = part.start..part.end();
        Ok(
            match body.first_extent(self.reader(view), range.clone())?.map(|old| old.within(range))
            {
                None => (true, part.region.blocks),
                Some(old) if old.start > part.start => (true, old.start - part.start),
                Some(old) => {
                    (!old.unwritten || old.region.start != part.region.start, old.region.blocks)
                }
            },
        )
    }
}
