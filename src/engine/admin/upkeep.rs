// SPDX-License-Identifier: GPL-2.0

//! Finishing what a crash interrupted, the label, and discarding free space.

use crate::engine::base::{BlockNumber, Error, InodeNumber, Platform, Result};
use crate::engine::format::{BlockKind, Field, Header, Label, Superblock, BODY};
use crate::engine::transaction::{Cost, Priority, View};
use crate::engine::volume::Volume;
use core::ops::Range;

impl<P: Platform> Volume<P> {
    /// Finishes the deletions and truncations that a crash interrupted. No live inode is open.
    pub fn recover(&self) -> Result {
        self.finish_snapshot_deletion()?;
        let mut last = InodeNumber(0);
        while let Some(number) = self.next_orphan(last)? {
            let inode = self.inode(View::Live, number).map_err(|error| match error {
                Error::Stale => Error::corrupt(self.geometry().state, "an orphan is not in use"),
                other => other,
            })?;
            let has_names = inode.attributes().links > 0;
            match if has_names { self.finish_truncate(&inode) } else { self.delete(&inode) } {
                // Snapshots fill the volume. The orphan can wait until one is deleted.
                Ok(()) | Err(Error::NoSpace) => last = number,
                failure => return failure,
            }
        }
        Ok(())
    }

    /// The volume's label.
    pub fn label(&self) -> Result<Label> {
        let _ledger = self.ledger.read();
        self.reader(View::Live).read(BlockNumber(0), BlockKind::Superblock, |block| {
            Ok(Superblock::at(block, BODY.start).unwrap_or(*self.superblock()).label)
        })
    }

    /// Changes the label, and writes both superblocks home, where `blkid` and mount read them.
    pub fn set_label(&self, label: Label) -> Result {
        let superblock = Superblock { label, ..*self.superblock() };
        self.transact(Cost::new(Priority::Prepaid, 0, 0, 2), |transaction| {
            // Each block is zeroed before it is filled, which no reader may see.
            let _ledger = self.ledger.write();
            [BlockNumber(0), self.geometry().backup_superblock()].into_iter().try_for_each(|at| {
                let header = Header::new(BlockKind::Superblock, at);
                transaction.create(&header, |editor| editor.put(BODY.start, &superblock))
            })
        })?;
        self.checkpoint()
    }

    /// Calls `discard` on each free run of at least `least` blocks in `range`, and returns the sum.
    ///
    /// A long run may come in pieces. Meanwhile other blocks can be allocated, but not these.
    pub fn trim(
        &self,
        range: Range<BlockNumber>,
        least: u64,
        discard: impl FnMut(BlockNumber, u64) -> Result,
    ) -> Result<u64> {
        // Freed blocks count only once no crash can bring them back.
        self.journal().check_writable()?;
        self.checkpoint()?;
        self.allocator.trim(self.reader(View::Live), range, least, discard)
    }
}
